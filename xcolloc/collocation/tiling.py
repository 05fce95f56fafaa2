"""Tiles: a fixed lattice on the sphere, split where the data crowd, and blended where they meet.

The lattice depends on the cap and on the positions of the data, never on the target or on chunks.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xcolloc.data.observed.observations import groups_of
from xcolloc.data.results.target import Target, TargetPatch
from xcolloc.geometry import Array, Box, Sites, wrap
from xcolloc.pipeline.coverage import Coverage

# A tile also predicts this share of its size beyond each edge, and fades out over twice that.
# Tiles that average are many and small, and agree closely, so they overlap less.
_OVERLAP, _AVERAGED_OVERLAP = 0.1, 0.05
_LARGEST_TILE = 30.0
# A cap is wide even for a small survey, so its tiles start large and are split often.
_DEEPEST_SPLIT = 20
# With means, a tile of more rows spends its time in LAPACK, and a much smaller one in Python.
_MOST_OWN_ROWS, _TYPICAL_SHARE = 700, 0.5
# Data that fill no more tiles than this are not worth adjusting the size for.
_FEW_TILES = 20


@dataclass(frozen=True)
class Tile:
    """A box of the lattice. It also predicts a share `overlap` of its size beyond each edge."""

    box: Box
    overlap: float

    @property
    def size(self) -> float:
        return self.box.north - self.box.south

    @property
    def _lon_margin(self) -> float:
        return 0.0 if self.box.is_full_circle else self.overlap * (self.box.east - self.box.west)

    @property
    def extent(self) -> Box:
        return self.box.widened(self._lon_margin, self.overlap * self.size)

    def lon_weights(self, lon: Array) -> Array:
        if self.box.is_full_circle:
            return np.ones(len(lon))
        return _fade(self.box.lon_excess(lon) / self._lon_margin)

    def lat_weights(self, lat: Array) -> Array:
        excess = np.maximum(self.box.south - lat, lat - self.box.north)
        return _fade(excess / (self.overlap * self.size))

    def weights(self, sites: Sites) -> Array:
        return np.asarray(self.lon_weights(sites.lon) * self.lat_weights(sites.lat))

    def owns(self, lon: Array, lat: Array) -> Array:
        """Mark the places in the box. Every place belongs to exactly one tile."""
        west, east, south, north = self.box
        # Rounded as the cells are, so that a row and its cell have the same tile.
        lon = np.round(lon % 360, 10) % 360
        return np.asarray(
            (lon >= west) & (lon < east) & (lat >= south) & ((lat < north) | (north == 90))
        )

    def children(self) -> list["Tile"]:
        west, east, south, north = self.box
        halves = (south, (south + north) / 2), ((south + north) / 2, north)
        if self.box.is_full_circle:
            return [tile for half in halves for tile in _band(*half, self.overlap)]
        sides = (west, (west + east) / 2), ((west + east) / 2, east)
        return [Tile(Box(*side, *half), self.overlap) for half in halves for side in sides]

    def core(self, sites: Sites) -> Box:
        """Return the extent, widened so that blocks centred in it lie wholly inside."""
        if sites.bounds is None or not sites.is_block.any():
            return self.extent
        west, east, south, north = sites.bounds[sites.is_block].T
        lon, lat = sites.lon[sites.is_block], sites.lat[sites.is_block]
        lon_reach = np.maximum(np.abs(wrap(lon - west)), np.abs(wrap(east - lon))).max()
        return self.extent.widened(lon_reach, np.maximum(lat - south, north - lat).max())


def _fade(excess: Array) -> Array:
    """Fall from 1 at −1 to 0 at +1, with no kink."""
    x = np.clip((1 - excess) / 2, 0, 1)
    return np.asarray(np.where(x > 1e-9, x * x * (3 - 2 * x), 0.0))


def _tiles_in_band(south: float, north: float) -> int:
    """Count the tiles around a parallel. A polar cap is one, so the pole is an ordinary place."""
    if south <= -90 or north >= 90:
        return 1
    return max(round(360 * np.cos(np.radians((south + north) / 2)) / (north - south)), 3)


def _band(south: float, north: float, overlap: float, columns: Array | None = None) -> list[Tile]:
    count = _tiles_in_band(south, north)
    chosen = range(count) if columns is None else columns.tolist()
    return [
        Tile(Box(360 * k / count, 360 * (k + 1) / count, south, north), overlap) for k in chosen
    ]


@dataclass(frozen=True, eq=False)
class Tiling:
    """The lattice of tiles for one cap, split where the `coverage` is dense.

    `limit` bounds the rows of one tile's system. With `averages`, distant ones are means.
    """

    cap: float
    limit: int
    coverage: Coverage
    averages: bool
    is_stepwise: bool = False

    @functools.cached_property
    def size(self) -> float:
        """Return the side of the tiles in degrees, before any is split."""
        # With every row kept, a tile as large as the cap costs least for the area that it serves.
        size = min(self.cap, _LARGEST_TILE)
        if not self.averages:
            return size
        # With means, the best tile has a certain number of rows of its own. The size is adjusted so
        # that it is that, or halving leads to that, where the density of the data is typical.
        rows = round(self._own_rows * _TYPICAL_SHARE)
        best = self.coverage.radius_holding(rows) * np.sqrt(np.pi) / (1 + 2 * self.overlap)
        if best <= 0 or self.coverage.row_count < _FEW_TILES * rows:
            return size
        doublings = max(round(np.log2(size / best)), 0)
        return float(f"{min(best * 2.0**doublings, 2 * size, _LARGEST_TILE):.2g}")

    @property
    def overlap(self) -> float:
        return _AVERAGED_OVERLAP if self.averages and not self.is_stepwise else _OVERLAP

    @property
    def _own_rows(self) -> float:
        return min(self.limit / 3, _MOST_OWN_ROWS) if self.averages else self.limit / 3

    def over(self, target: Target) -> Iterator[tuple[Tile, TargetPatch]]:
        lon, lat = target.along_axis("lon"), target.along_axis("lat")
        for tile, across, up in self.cover(lon, lat, target.is_grid):
            index = (across,) if not target.is_grid else (across, up)[:: 1 - 2 * target.lon_axis]
            yield tile, target.patch(*index)

    def holding(self, sites: Sites) -> list[Tile]:
        lon, lat = sites.lon, sites.lat
        return [
            tile for tile, i, _ in self.cover(lon, lat, False) if tile.owns(lon[i], lat[i]).any()
        ]

    def cover(self, lon: Array, lat: Array, is_grid: bool) -> Iterator[tuple[Tile, Array, Array]]:
        """Yield the tiles, with the rising indices of the longitudes and the latitudes in each."""
        bands = int(np.ceil(180 / self.size - 1e-9))
        height, has_lon = 180 / bands, np.isfinite(lon)
        placed = np.flatnonzero(np.isfinite(lat) & (is_grid or has_lon))
        for band, up in _overlapping(placed, (lat[placed] + 90) / height, bands, cyclic=False):
            south, north = (
                band * height - 90,
                90.0 if band == bands - 1 else (band + 1) * height - 90,
            )
            count = _tiles_in_band(south, north)
            candidates = np.flatnonzero(has_lon) if is_grid else up
            for column, across in _overlapping(
                candidates, lon[candidates] * count / 360, count, True
            ):
                tile = _band(south, north, self.overlap, np.array([column]))[0]
                yield from self._refined(tile, lon, lat, across, up if is_grid else None, 0)

    def _refined(
        self, tile: Tile, lon: Array, lat: Array, across: Array, up: Array | None, depth: int
    ) -> Iterator[tuple[Tile, Array, Array]]:
        across = across[tile.lon_weights(lon[across]) > 0]
        rows = across if up is None else up
        rows = rows[tile.lat_weights(lat[rows]) > 0]
        across, up = (rows, None) if up is None else (across, rows)
        if not len(across) or not len(rows):
            return
        if depth < _DEEPEST_SPLIT and self._is_crowded(tile):
            for child in tile.children():
                yield from self._refined(child, lon, lat, across, up, depth + 1)
        else:
            yield tile, across, rows

    def _is_crowded(self, tile: Tile) -> bool:
        """Tell whether the tile's own data leave no room for some from around it."""
        exceeds = self.coverage.exceeds
        enough = min(self.limit, 2 * _MOST_OWN_ROWS) if self.averages else self.limit
        return exceeds(self._own_rows, tile.extent) and exceeds(enough, tile.extent, self.cap)


def _overlapping(
    rows: Array, place: Array, count: int, cyclic: bool
) -> Iterator[tuple[int, Array]]:
    """Yield each of a line of unit cells, with the rows that lie in it or in its overlap."""
    low, high = (np.floor(place + shift).astype(np.int64) for shift in (-_OVERLAP, _OVERLAP))
    low, high = ((c % count if cyclic else np.clip(c, 0, count - 1)) for c in (low, high))
    cells, members = (
        np.concatenate([low, high[high != low]]),
        np.concatenate([rows, rows[high != low]]),
    )
    for group in groups_of(cells):
        yield int(cells[group[0]]), np.sort(members[group])
