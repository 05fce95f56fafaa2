"""Tiles that share a lattice as one grid, and the windows of it that a region needs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from xcolloc.errors import warn
from xcolloc.geometry import Array, Box, wrap
from xcolloc.terrain.frames import Frame
from xcolloc.terrain.gaps import blank_voids, in_metres
from xcolloc.terrain.tiles import Tile

# A terrain of more cells is averaged. This many take 0.6 GB, and several times that in use.
MOST_CELLS = 150_000_000
# Around a region, cells keep their size for so many of them, and then grow by this factor. So a
# cell is at most a sixtieth of its distance, which is finer than the sums of attraction take it.
_CELLS_A_RING, _GROWTH = 500, 8
_CELLS_AT_ONCE = 2**24
# Of a cell. Tiles whose cells are offset by less share a lattice.
_ALIGNED = 0.02


@dataclass(frozen=True)
class Window:
    """Rows and columns of a mosaic. Those beyond either end of a global grid wrap around."""

    rows: range
    columns: range
    coarsening: int = 1

    @property
    def cell_count(self) -> int:
        return len(self.rows) * len(self.columns)


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Tiles as one grid. `starts` has each one's first cell. `keeps_voids` reads as 0.3 did."""

    frame: Frame
    tiles: tuple[Tile, ...]
    starts: Array
    keeps_voids: bool = False

    @classmethod
    def from_tiles(cls, tiles: Sequence[Tile]) -> "Mosaic":
        """Join tiles that lie on one lattice."""
        first = tiles[0].frame
        starts = np.round([_corners(tile.frame, first)[0] for tile in tiles]).astype(int)
        low, high = starts.min(axis=0), np.max(starts + [t.frame.shape for t in tiles], axis=0)
        return cls(
            first.part(range(low[0], high[0]), range(low[1], high[1])), tuple(tiles), starts - low
        )

    def scaled(self, factor: float) -> "Mosaic":
        """Take each tile's unit as so many times what it states."""
        scales = (replace(t.scale, metres_up=t.scale.metres_up * factor) for t in self.tiles)
        tiles = (replace(t, scale=scale) for t, scale in zip(self.tiles, scales, strict=True))
        return replace(self, tiles=tuple(tiles))

    @property
    def whole(self) -> Window:
        return Window(range(self.frame.shape[0]), range(self.frame.shape[1]))

    @property
    def _is_cyclic(self) -> bool:
        step = self.frame.steps[0]
        return self.frame.system is None and abs(self.frame.shape[1] * step - 360) < step / 2

    def windows_around(self, region: Box, reach: float) -> Iterator[Window]:
        """Yield windows from fine to coarse, out to `reach` degrees from the region."""
        cell = self.frame.steps[1]
        inner = self._windows(region.around(min(_CELLS_A_RING * cell, reach)))
        count = sum(window.cell_count for window in inner)
        finest = coarsening = max(math.ceil(math.sqrt(count / MOST_CELLS)), 1)
        if coarsening > 1:
            warn(
                f"The region has {count:,} cells of terrain, so they are averaged {coarsening} by "
                f"{coarsening}. For the full resolution, work on smaller regions."
            )
        margin, covered = 0.0, 0
        while margin < reach:
            margin = min(_CELLS_A_RING * coarsening * cell, reach)
            windows = self._windows(region.around(margin))
            count = sum(window.cell_count for window in windows)
            for window in windows if count > covered else []:
                # A surrounding window leaves out a last, partial mean, which would overhang.
                spare = [len(span) % coarsening for span in (window.rows, window.columns)]
                spare = [0, 0] if coarsening == finest else spare
                rows, columns = (
                    range(span.start, span.stop - less)
                    for span, less in zip((window.rows, window.columns), spare, strict=True)
                )
                if min(len(rows), len(columns)) > coarsening:
                    yield Window(rows, columns, coarsening)
            covered, coarsening = count, coarsening * _GROWTH

    def _windows(self, box: Box) -> list[Window]:
        """List the box's window, or two if it reaches both ends of a nearly global grid."""
        frame, extent, (rows, columns) = self.frame, self.frame.box, self.frame.shape
        south, north = max(box.south, extent.south), min(box.north, extent.north)
        turn = wrap(box.west, extent.west + 180) - box.west
        spans = [(box.west + turn + k, box.east + turn + k) for k in (0, -360)]
        if box.is_full_circle:
            spans = [(extent.west, extent.east)]
        elif extent.is_full_circle or self._is_cyclic:
            spans = spans[:1]
        else:
            spans = [(max(west, extent.west), min(east, extent.east)) for west, east in spans]
        windows = []
        for west, east in spans:
            if west >= east or south >= north:
                continue
            lon, lat = np.meshgrid(np.linspace(west, east, 65), np.linspace(south, north, 65))
            column, row = frame.places(lon, lat)
            if frame.system is None:
                column = (lon - extent.west) / frame.steps[0]
            across = _covering(column, -columns, 2 * columns)
            if not self._is_cyclic or len(across) >= columns:
                across = range(columns) if self._is_cyclic else _covering(column, 0, columns)
            windows.append(Window(_covering(row, 0, rows), across))
        return [window for window in windows if window.cell_count]

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return metres upward with NaN for no data, and whether some tile covers each cell."""
        size, rows = window.coarsening, window.rows
        if size == 1:
            return self._joined(rows, window.columns)
        count = max(_CELLS_AT_ONCE // (len(window.columns) * size), 1) * size
        strips = [
            _averaged(*self._joined(rows[start : start + count], window.columns), size)
            for start in range(0, len(rows), count)
        ]
        heights, is_covered = map(np.concatenate, zip(*strips, strict=True))
        return heights, is_covered

    def _joined(self, rows: range, columns: range) -> tuple[Array, Array]:
        """Read the cells from all tiles. Where they overlap, the first that has a height counts."""
        heights = np.full((len(rows), len(columns)), np.nan, dtype=np.float32)
        is_covered = np.zeros(heights.shape, dtype=bool)
        origin = np.array([rows.start, columns.start])
        turns = np.array([-1, 0, 1] if self._is_cyclic else [0]) * self.frame.shape[1]
        for tile, own_start in zip(self.tiles, self.starts, strict=True):
            for turn in turns:
                start = own_start + np.array([0, turn]) - origin
                low, high = (
                    np.maximum(start, 0),
                    np.minimum(start + tile.frame.shape, heights.shape),
                )
                if np.all(low < high):
                    stored = tile.read(*map(slice, (low - start).tolist(), (high - start).tolist()))
                    place = tuple(map(slice, low, high))
                    values = in_metres(stored, tile.scale.metres_up)
                    np.copyto(heights[place], values, where=np.isnan(heights[place]))
                    is_covered[place] = True
        if not self.keeps_voids:
            blank_voids(heights, self.frame.part(rows, columns), self.tiles[0].scale.metres_up)
        return heights, is_covered


def joined(tiles: Sequence[Tile]) -> list[Mosaic]:
    """Make a mosaic of each set of tiles that share a lattice and touch each other."""
    lattices: list[list[Tile]] = []
    for tile in tiles:
        fellows = next((group for group in lattices if _shares_lattice(tile, group[0])), None)
        if fellows is None:
            lattices.append([tile])
        else:
            fellows.append(tile)
    mosaics = []
    for alike in lattices:
        low, high = np.round([_corners(t.frame, alike[0].frame) for t in alike]).swapaxes(0, 1)
        reaches = np.all(low[:, None] <= high, axis=2)
        count, labels = connected_components(reaches & reaches.T)
        mosaics += [
            Mosaic.from_tiles([alike[k] for k in np.flatnonzero(labels == n)]) for n in range(count)
        ]
    return mosaics


def _corners(frame: Frame, lattice: Frame) -> Array:
    """Return the frame's first and last corner, each as a row and a column of the lattice."""
    corners = np.array(frame.coordinates(*np.outer(frame.shape[::-1], [0, 1])))
    offsets = corners - lattice.placement[:, 2:]
    return np.asarray(np.linalg.solve(lattice.placement[:, :2], offsets)[::-1].T)


def _shares_lattice(tile: Tile, other: Tile) -> bool:
    first, last = _corners(tile.frame, other.frame)
    offsets = np.append(first - first.round(), last - first.round() - tile.frame.shape)
    return bool(
        np.abs(offsets).max() <= _ALIGNED
        and (tile.scale.surface == "ellipsoid") == (other.scale.surface == "ellipsoid")
        and tile.frame.system == other.frame.system
    )


def _covering(places: Array, least: int, most: int) -> range:
    """Return the range of cells that holds the places, with two to spare for interpolation."""
    places = places[np.isfinite(places)]
    if not places.size:
        return range(0)
    return range(max(math.floor(places.min()) - 2, least), min(math.ceil(places.max()) + 2, most))


def _averaged(heights: Array, is_covered: Array, size: int) -> tuple[Array, Array]:
    def sums(values: Array, dtype: type) -> Array:
        rows = np.add.reduceat(values, np.arange(0, len(values), size), 0, dtype)
        return np.asarray(np.add.reduceat(rows, np.arange(0, rows.shape[1], size), 1))

    is_known = ~np.isnan(heights)
    with np.errstate(invalid="ignore"):
        means = sums(np.where(is_known, heights, 0), np.float64) / sums(is_known, np.int32)
    return means.astype(np.float32), sums(is_covered, np.int32) > 0
