"""From what a user gives as a terrain to grids of longitude and latitude, in metres above the sea.

Tiles are joined, the windows that are needed are read, held against the Earth and warped, and then
gaps are filled.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcolloc.data.conventions.units import FOOT
from xcolloc.data.places.heights import Surface
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Box
from xcolloc.reference.undulation import undulation
from xcolloc.support.limits import require_memory
from xcolloc.terrain.earth_check import Sample, Verdict, judged
from xcolloc.terrain.frames import Frame, warped
from xcolloc.terrain.gaps import with_depths, without_gaps
from xcolloc.terrain.height_grid import HeightGrid
from xcolloc.terrain.mosaic import Mosaic, Window, joined
from xcolloc.terrain.smoothing import resampled
from xcolloc.terrain.tiles import Tile, tiles_of

# Degrees beyond a region: the 166.7 km of a terrain correction, and some room.
REACH = 2.0
# Degrees between the geoid's nodes, a tenth of its shortest wave; and the most along a side.
_GEOID_STEP, _GEOID_NODES = 0.1, 720


@dataclass(frozen=True, eq=False)
class Assembled:
    """Finished grids from fine to coarse. `conversions` says in words what was done to them."""

    grids: tuple[HeightGrid, ...]
    conversions: str = ""
    may_be_depths: bool = False


@dataclass(frozen=True, eq=False)
class _Piece:
    """A grid to be finished. `is_covered` is None for one made earlier, whose heights are final."""

    grid: HeightGrid
    is_covered: Array | None = None


@dataclass(frozen=True, eq=False)
class _Reading:
    """The windows of a mosaic, from fine to coarse, and the heights and the coverage of each."""

    mosaic: Mosaic
    windows: list[Window]
    cells: list[tuple[Array, Array]]

    @classmethod
    def from_mosaic(cls, mosaic: Mosaic, windows: list[Window]) -> "_Reading":
        for window in windows:
            count = window.cell_count // window.coarsening**2
            require_memory(
                2.0 * count,
                f"A terrain of {count:,} cells",
                "Say where the stations and the target are, with xc.Terrain(..., region=(west, "
                "east, south, north)), or give an estimator the file's name as terrain=.",
            )
        return cls(mosaic, windows, [mosaic.read(window) for window in windows])

    @property
    def frames(self) -> list[Frame]:
        return [self.mosaic.frame.part(w.rows, w.columns, w.coarsening) for w in self.windows]

    def sample(self) -> Sample:
        """Sample the widest window, keeping the values that are possible only as feet."""
        (heights, is_covered), tiles = self.cells[-1], self.mosaic.tiles
        # A tile that states its unit or its sign speaks for those that are joined to it.
        tile = max(tiles, key=lambda tile: tile.states_unit + tile.states_sign)
        if not tile.states_unit and np.isnan(heights[is_covered]).any():
            heights = self.mosaic.scaled(FOOT).read(self.windows[-1])[0] / FOOT
        return Sample.from_grid(tile, self.frames[-1], heights)

    def scaled(self, factor: float) -> "_Reading":
        return self if factor == 1 else self.from_mosaic(self.mosaic.scaled(factor), self.windows)


def opened_grids(given: Any, crs: Any = None) -> list[Tile | HeightGrid]:
    """Open the grids without reading them. `crs` is for those that name none."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise CollocError("The list of terrain grids is empty; give at least one.")
    return [
        source
        for item in items
        for source in ([item] if isinstance(item, Tile | HeightGrid) else tiles_of(item, crs))
    ]


def assembled(
    sources: list[Tile | HeightGrid],
    region: Box | None = None,
    reach: float = REACH,
    *,
    as_in_0_3: bool = False,
) -> Assembled:
    """Read, check, warp and fill the grids, out to `reach` degrees from the region.

    With `as_in_0_3` nothing is held against the Earth, since stored checksums rest on that.
    """
    readings = []
    for mosaic in _mosaics([source for source in sources if isinstance(source, Tile)], region):
        windows = [mosaic.whole] if region is None else list(mosaic.windows_around(region, reach))
        if windows:
            readings.append(_Reading.from_mosaic(replace(mosaic, keeps_voids=as_in_0_3), windows))
    verdicts = [Verdict()] * len(readings) if as_in_0_3 else judged([r.sample() for r in readings])
    pieces, notes = [_Piece(source) for source in sources if isinstance(source, HeightGrid)], []
    for verdict in verdicts:
        reading = readings.pop(0).scaled(verdict.sign * verdict.unit)
        notes += verdict.notes + [n for tile in reading.mosaic.tiles for n in _conversions(tile)]
        for frame, cells in zip(reading.frames, reading.cells, strict=True):
            pieces.append(_piece(frame, *cells, reading.mosaic.tiles[0].scale.surface))
    if not pieces:
        raise CollocError(
            f"The terrain lies more than {reach:g}° from the region {tuple(region or ())}. Check "
            "both; the order is (west, east, south, north)."
        )
    empty = [part for part in pieces if np.isnan(part.grid.heights).all()]
    pieces = [part for part in pieces if part not in empty]
    if not pieces or min(min(part.grid.heights.shape) for part in pieces) < 2:
        raise CollocError(
            "The terrain has no heights between −11,500 and 9,000 m, or only one row. Check the "
            "grid and its unit."
        )
    notes += [f"{len(empty)} grids with no heights left out"] * bool(empty)
    pieces.sort(key=lambda piece: float(f"{piece.grid.lat_step:.2g}"))
    grids: list[HeightGrid] = []
    while pieces:
        piece = pieces.pop()
        grid = piece.grid if piece.is_covered is None else with_depths(piece.grid, grids)
        grid, note = without_gaps(grid, piece.is_covered, grids, knows_the_sea=not as_in_0_3)
        grids.insert(0, grid)
        notes.append(note)
    may_be_depths = any(verdict.may_be_depths for verdict in verdicts)
    return Assembled(tuple(grids), ", ".join(filter(None, dict.fromkeys(notes))), may_be_depths)


def _conversions(tile: Tile) -> list[str]:
    notes = []
    if tile.frame.system is not None:
        notes.append(f"resampled from {tile.frame.system.name}")
    if abs(tile.scale.metres_up) != 1:
        notes.append(f"converted from units of {abs(tile.scale.metres_up):.7g} m")
    if tile.scale.metres_up < 0:
        notes.append("depths made negative heights")
    if tile.scale.surface == "ellipsoid":
        notes.append("brought from the ellipsoid to sea level by EGM2008, to about a metre")
    return notes


def _mosaics(tiles: list[Tile], region: Box | None) -> list[Mosaic]:
    """Join tiles. Whole tiles in degrees stay apart, as the marks of residuals have them."""
    apart = [tile for tile in tiles if tile.frame.system is None and region is None]
    return [Mosaic.from_tiles([tile]) for tile in apart] + joined(
        [t for t in tiles if t not in apart]
    )


def _piece(frame: Frame, heights: Array, is_covered: Array, surface: Surface | None) -> _Piece:
    if frame.system is not None:
        frame, heights, is_covered = warped(frame, heights, is_covered)
    west, south = frame.placement[:, 2].tolist()
    grid = HeightGrid(west, south, *frame.steps, heights)
    return _Piece(_above_sea_level(grid) if surface == "ellipsoid" else grid, is_covered)


def _above_sea_level(grid: HeightGrid) -> HeightGrid:
    box = grid.box
    sides = np.array([box.north - box.south, box.east - box.west])
    shape = np.clip(np.ceil(sides / _GEOID_STEP), 16, _GEOID_NODES).astype(int)
    lat_step, lon_step = sides / shape
    geoid = HeightGrid(box.west, box.south, lon_step, lat_step, np.empty(shape))
    geoid.heights[:] = undulation(geoid.lon, geoid.lat[:, None].clip(-90, 90))
    return replace(grid, heights=grid.heights - resampled(geoid, grid.lon, grid.lat))
