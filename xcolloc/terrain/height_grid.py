"""A terrain model's grids, and which part of each counts where several overlap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcolloc.geometry import METRES_PER_DEGREE, Array, Box, Sites, wrap

# Of a cell. Edges that differ by less are the same edge.
_ROUND_OFF = 1e-3


@dataclass(frozen=True, eq=False)
class HeightGrid:
    """Heights of cells as (row, column), from the corner at `west` and `south`.

    With `parts`, only those rectangles count, which are in cells. The heights beyond them are made
    up, and serve interpolation only. `is_dry` marks the negative heights that have no water over
    them, and `is_unknown` the cells of a hole that lie far from any height.
    """

    west: float
    south: float
    lon_step: float
    lat_step: float
    heights: Array
    parts: tuple[Box, ...] = ()
    is_dry: Array | None = None
    is_unknown: Array | None = None

    @property
    def sea_floor(self) -> Array:
        """Return the heights that lie under water, and 0 elsewhere."""
        floor = np.minimum(self.heights, 0)
        return floor if self.is_dry is None else floor * ~self.is_dry

    @property
    def box(self) -> Box:
        rows, columns = self.heights.shape
        east, north = self.west + columns * self.lon_step, self.south + rows * self.lat_step
        return Box(self.west, east, self.south, north)

    @property
    def boxes(self) -> list[Box]:
        """Return the boxes of its parts, in degrees."""
        corner, steps = np.repeat([[self.west, self.south], [self.lon_step, self.lat_step]], 2, 1)
        return [Box(*(corner + steps * part)) for part in self.parts] or [self.box]

    @property
    def is_cyclic(self) -> bool:
        return self.box.east - self.west >= 360 - self.lon_step / 2

    @property
    def lon(self) -> Array:
        return self.west + (np.arange(self.heights.shape[1]) + 0.5) * self.lon_step

    @property
    def lat(self) -> Array:
        return self.south + (np.arange(self.heights.shape[0]) + 0.5) * self.lat_step

    @property
    def cell_size(self) -> float:
        """Return a cell's side in metres from south to north."""
        return float(self.lat_step * METRES_PER_DEGREE)

    def own_longitudes(self, lon: Array) -> Array:
        return np.asarray(wrap(lon, (self.west + self.box.east) / 2))

    def places(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        """Return positions in cells from the corner, eastward and northward."""
        east = (self.own_longitudes(lon) - self.west) / self.lon_step
        return east, (lat - self.south) / self.lat_step

    def holds(self, lon: Array, lat: Array) -> Array:
        box = self.box.widened(_ROUND_OFF * self.lon_step, _ROUND_OFF * self.lat_step)
        is_inside = box.holds_lat(lat) if self.is_cyclic else box.holds(lon, lat)
        if not self.parts:
            return is_inside
        rows, columns = self.cells(np.nan_to_num(lon), np.nan_to_num(lat))
        # The edges of the parts cut the grid into a few blocks, each of which is in or out.
        across, up = (np.unique([0, *np.array(self.parts)[:, k : k + 2].flat]) for k in (0, 2))
        counts = np.zeros((len(up), len(across)), dtype=bool)
        for west, east, south, north in self.parts:
            counts[np.ix_((up >= south) & (up < north), (across >= west) & (across < east))] = True
        blocks = np.searchsorted(up, rows, "right"), np.searchsorted(across, columns, "right")
        return np.asarray(is_inside & counts[blocks[0] - 1, blocks[1] - 1])

    def cells(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        """Return the row and column of the nearest cell."""
        (east, north), (rows, columns) = self.places(lon, lat), self.heights.shape
        return north.clip(0, rows - 1).astype(int), east.clip(0, columns - 1).astype(int)


def owners(grids: Sequence[HeightGrid], lon: Array, lat: Array) -> Array:
    """Return the number of the first grid that holds each position; −1 outside all."""
    numbers = np.full(len(lon), -1)
    for number, grid in reversed(list(enumerate(grids))):
        numbers[grid.holds(lon, lat)] = number
    return numbers


def windows(grid: HeightGrid, finer: Sequence[HeightGrid]) -> list[Box]:
    """Return rectangles, in cells, that cover what the finer grids leave of this one."""
    rows, columns = grid.heights.shape
    left = [
        Box(box.west, min(box.east, grid.west + 360), max(box.south, -90), min(box.north, 90))
        for box in grid.boxes
    ]
    for other in (box for finer_grid in finer for box in finer_grid.boxes):
        for turn in -360, 0, 360:
            hole = Box(other.west + turn, other.east + turn, other.south, other.north)
            left = [part for piece in left for part in _without(piece, hole)]
    origin, steps = (
        np.repeat([grid.west, grid.south], 2),
        np.repeat([grid.lon_step, grid.lat_step], 2),
    )
    cut = [
        np.clip((np.array(piece) - origin) / steps, 0, np.repeat([columns, rows], 2))
        for piece in left
    ]
    cut = [
        np.where(np.abs(edges - edges.round()) < _ROUND_OFF, edges.round(), edges) for edges in cut
    ]
    return [Box(*edges) for edges in cut if edges[1] > edges[0] and edges[3] > edges[2]]


def _without(box: Box, hole: Box) -> list[Box]:
    west, east = max(box.west, hole.west), min(box.east, hole.east)
    south, north = max(box.south, hole.south), min(box.north, hole.north)
    if west >= east or south >= north:
        return [box]
    parts = (
        Box(box.west, box.east, box.south, south),
        Box(box.west, box.east, north, box.north),
        Box(box.west, west, south, north),
        Box(east, box.east, south, north),
    )
    return [part for part in parts if part.east > part.west and part.north > part.south]


def ends_within(grids: Sequence[HeightGrid], sites: Sites, distance: float) -> bool:
    """Tell whether the grids leave ground uncovered within so many metres of some site."""
    angle = min(distance / METRES_PER_DEGREE, 180.0)
    if len(sites) > 20_000:
        # Only the outermost sites can be the first to reach an edge.
        cells = np.round(np.column_stack([sites.lon, sites.lat]) * 20 / angle)
        sites = sites[np.unique(cells @ [1.0, 1e7], return_index=True)[1]]
    across = angle / np.maximum(np.cos(np.radians(sites.lat)), 1e-3)
    for turn in np.radians(np.arange(0, 360, 45)):
        lat = np.clip(sites.lat + angle * np.cos(turn), -90, 90)
        if np.any(owners(grids, sites.lon + np.minimum(across, 180) * np.sin(turn), lat) < 0):
            return True
    return False
