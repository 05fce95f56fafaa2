"""The terrain models that have a name. They are downloaded by the tile, and joined."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xcolloc.errors import CollocError, warn
from xcolloc.geometry import Array, Box
from xcolloc.reference.land import is_land
from xcolloc.support.downloads import GMT_SERVER, fetched
from xcolloc.support.progress import Progress
from xcolloc.support.rasters import quiet_gdal, require_gdal
from xcolloc.terrain.height_grid import HeightGrid
from xcolloc.terrain.mosaic import MOST_CELLS

# The south-west corner of a tile, in whole degrees east and north.
Corner = tuple[int, int]

_MOST_TILES = 1_000
# They divide the rows and the columns of every tile.
_COARSENINGS = (1, 2, 4, 8, 20, 40)


@dataclass(frozen=True)
class TiledModel:
    """A model to download. `addresses` finds the tiles that exist, and `side` is in degrees.

    With `has_nodes`, the first value of a tile lies on its north-west corner, and not half a cell
    within it. Without `has_sea_floor`, the sea is 0 and what lies lower is dry land.
    """

    addresses: Callable[[list[Corner]], dict[Corner, str]]
    side: int
    has_nodes: bool = False
    has_sea_floor: bool = False
    scale: float = 1.0
    suffix: str = ".tif"


def _corner_words(corner: Corner) -> tuple[str, str]:
    lon, lat = (corner[0] + 180) % 360 - 180, corner[1]
    return f"{'S' if lat < 0 else 'N'}{abs(lat):02}", f"{'W' if lon < 0 else 'E'}{abs(lon):03}"


def _copernicus(metres: int, corners: list[Corner]) -> dict[Corner, str]:
    bucket = f"https://copernicus-dem-{metres}m.s3.amazonaws.com"
    pattern = f"Copernicus_DSM_COG_{metres // 3}_{{}}_00_{{}}_00_DEM"
    names = {corner: pattern.format(*_corner_words(corner)) for corner in corners}
    listed = fetched(f"{bucket}/tileList.txt", lambda path: _tile_names(path, names))
    missing = [corner for corner, name in names.items() if name not in listed]
    if metres == 30 and missing and (withheld := list(_copernicus(90, missing))):
        raise CollocError(
            f"copernicus-30 has not released the land at {''.join(_corner_words(withheld[0]))}. "
            "Use copernicus-90."
        )
    return {corner: f"{bucket}/{n}/{n}.tif" for corner, n in names.items() if n in listed}


def _tile_names(path: Path, wanted: dict[Corner, str]) -> set[str]:
    """Read the list of tiles, and refuse one that is cut short: what it lacks is taken for sea."""
    names = set(path.read_text(encoding="ascii", errors="replace").split())
    if not names or not all(re.fullmatch(r"Copernicus_DSM_\w+_DEM", name) for name in names):
        raise CollocError(f"{path} is no whole list of Copernicus tiles.")
    last, within = max(names), (np.arange(20) + 0.5) / 20
    for (lon, lat), name in wanted.items():
        if name > last and is_land(lon + within, lat + within[:, None]).mean() > 0.02:
            raise CollocError(
                f"{path} is cut short, or Copernicus has not released the land at "
                f"{''.join(_corner_words((lon, lat)))}."
            )
    return names


def _srtm15(corners: list[Corner]) -> dict[Corner, str]:
    folder = f"{GMT_SERVER}/server/earth/earth_relief/earth_relief_15s_p"
    return {c: f"{folder}/{''.join(_corner_words(c))}.earth_relief_15s_p.jp2" for c in corners}


TILED_MODELS = {
    "copernicus-90": TiledModel(lambda corners: _copernicus(90, corners), 1, has_nodes=True),
    "copernicus-30": TiledModel(lambda corners: _copernicus(30, corners), 1, has_nodes=True),
    "srtm15": TiledModel(_srtm15, 10, has_sea_floor=True, scale=0.5, suffix=".jp2"),
}


def downloaded_heights(name: str, box: Box, progress: Progress) -> HeightGrid:
    """Download the cells that cover the box, with 0 where there is no tile."""
    model = TILED_MODELS[name]
    require_gdal(f"The terrain model {name}", model.suffix)
    addresses = _addresses(name, box)
    mosaic: _JoinedTiles | None = None
    # Tiles have fewer columns towards the poles, so the one with the most comes first.
    for corner in sorted(addresses, key=lambda corner: abs(corner[1] + model.side / 2)):
        tile = fetched(addresses[corner], _tile_heights, progress=progress) * model.scale
        mosaic = mosaic or _JoinedTiles.covering(box, model, tile.shape)
        mosaic.add(corner, tile)
    assert mosaic is not None
    return mosaic.grid


def _addresses(name: str, box: Box) -> dict[Corner, str]:
    side = TILED_MODELS[name].side
    lons, lats = (
        range(side * math.floor(low / side), side * math.ceil(high / side), side)
        for low, high in (box[:2], box[2:])
    )
    addresses = TILED_MODELS[name].addresses([(lon, lat) for lon in lons for lat in lats])
    if not addresses:
        raise CollocError(f"{name} has no land in the region {tuple(box)}. At sea, use srtm15.")
    if len(addresses) > _MOST_TILES:
        raise CollocError(
            f"The region needs {len(addresses):,} tiles of {name}, and the most is "
            f"{_MOST_TILES:,}. Narrow it, or use srtm15."
        )
    return addresses


def _tile_heights(path: Path) -> Array:
    """Read a tile's heights, with rows from the north. Its name says where it lies."""
    with quiet_gdal() as rasterio:
        try:
            with rasterio.open(path) as file:
                return np.asarray(file.read(1, masked=True).astype(np.float32).filled(np.nan))
        except rasterio.errors.RasterioError as error:
            raise CollocError(f"{path} is truncated or corrupt ({error}).") from error


@dataclass(frozen=True, eq=False)
class _JoinedTiles:
    """Tiles being joined, in cells counted east from Greenwich and south from the equator.

    `first` is the row and column of the north-west cell, and `shape` that of a tile as it came.
    """

    model: TiledModel
    shape: tuple[int, int]
    coarsening: int
    first: Array
    heights: Array

    @classmethod
    def covering(cls, box: Box, model: TiledModel, shape: tuple[int, int]) -> "_JoinedTiles":
        cells = np.array([[-box.north, box.west], [-box.south, box.east]]) * shape / model.side
        count = np.prod(np.diff(cells, axis=0))
        coarsening = next((k for k in _COARSENINGS if count <= MOST_CELLS * k**2), _COARSENINGS[-1])
        if coarsening > 1:
            warn(
                f"The region has {count:,.0f} cells of terrain, so they are averaged {coarsening} "
                f"by {coarsening}. For the full resolution, work on smaller regions."
            )
        first, stop = np.floor(cells[0] / coarsening + 1e-6), np.ceil(cells[1] / coarsening - 1e-6)
        heights = np.zeros((stop - first).astype(int), dtype=np.float32)
        return cls(model, shape, coarsening, first.astype(int), heights)

    def add(self, corner: Corner, tile: Array) -> None:
        if tile.shape != self.shape:
            tile = _with_more_columns(tile, self.shape[1])
        (rows, columns), side = np.array(self.shape) // self.coarsening, self.model.side
        tile = tile.reshape(rows, self.coarsening, columns, self.coarsening).mean(axis=(1, 3))
        start = np.array([-(corner[1] + side) // side * rows, corner[0] // side * columns])
        start -= self.first
        low, high = np.maximum(start, 0), np.minimum(start + tile.shape, self.heights.shape)
        part = tile[tuple(map(slice, low - start, high - start))]
        self.heights[tuple(map(slice, low, high))] = part

    @property
    def grid(self) -> HeightGrid:
        steps = self.model.side / np.array(self.shape)
        down, west = (self.first * self.coarsening - self.model.has_nodes / 2) * steps
        lat_step, lon_step = (steps * self.coarsening).tolist()
        # Nodes leave half a cell in the east and the south, which is not worth further tiles.
        heights = np.pad(
            self.heights[::-1], int(self.model.has_nodes) * np.eye(2, dtype=int), "edge"
        )
        south = -down - len(heights) * lat_step
        return HeightGrid(float(west), float(south), lon_step, lat_step, heights)


def _with_more_columns(tile: Array, count: int) -> Array:
    places = np.arange(count) * tile.shape[1] / count
    return np.array([np.interp(places, np.arange(len(row)), row) for row in tile], dtype=np.float32)
