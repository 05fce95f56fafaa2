"""Cells that grow with distance from a tile, whose observations are averaged.

They are the squares of a quadtree in an equal-area projection about the tile, so the poles and 180°
need no care.
"""

from dataclasses import dataclass

import numpy as np

from xcolloc.geometry import METRES_PER_DEGREE, Array, Box, Sites, heading_vectors, unit_vectors
from xcolloc.support.compiled import compiled

# The tree's root is 2**8 degrees wide, and its finest squares 2**-22 degrees, about 3 cm.
_ROOT_LEVEL, _DEPTH = 8, 30
# The origin is off the tile's centre, so that the rows and columns of a grid lie on no boundary.
_ORIGIN = 2.0 ** (_ROOT_LEVEL - 1) + np.array([0.01 * np.pi, 0.01 * np.e])


@dataclass(frozen=True, eq=False)
class Cells:
    """Rows in `order` make runs of `sizes` rows, each in one cell of 2**level degrees."""

    order: Array
    sizes: Array
    levels: Array


class Quadtree:
    """Rows with different `labels` never share a cell."""

    def __init__(self, core: Box, sites: Sites, labels: Array) -> None:
        lon, lat = (core.west + core.east) / 2, (core.south + core.north) / 2
        axes = np.vstack([heading_vectors(lon, lat, np.array([90, 0])), unit_vectors(lon, lat)])
        paths = _paths(sites.vectors, axes)
        order = np.argsort(paths, kind="stable")
        self._order = order[np.argsort(labels[order], kind="stable")] if labels.any() else order
        self._paths, self._labels = paths[self._order], labels[self._order]
        self._heights = sites.height[self._order]

    def cells(self, widest: Array) -> Cells:
        """The largest squares that are no wider than each of their rows allows, in degrees."""
        sizes, levels = _squares(self._paths, self._labels, widest[self._order])
        if np.ptp(self._heights) == 0:
            return Cells(self._order, sizes, levels)
        # A cell is at most half as tall as wide, which keeps a flight apart from the ground.
        square = np.repeat(np.arange(len(sizes)), sizes)
        lowest = np.minimum.reduceat(self._heights, np.cumsum(sizes) - sizes)
        thickness = METRES_PER_DEGREE * 2.0 ** (levels - 1)
        layer = np.floor((self._heights - lowest[square]) / thickness[square])
        if not layer.any():
            return Cells(self._order, sizes, levels)
        order = np.lexsort([layer, square])
        starts = np.flatnonzero(
            np.diff(square, prepend=-1) + np.abs(np.diff(layer[order], prepend=0))
        )
        return Cells(self._order[order], np.diff(starts, append=len(order)), levels[square[starts]])


@compiled
def _paths(vectors: Array, axes: Array) -> Array:
    """Each row's way down the tree, two bits a level."""
    paths = np.zeros(len(vectors), dtype=np.int64)
    for row in range(len(vectors)):
        x, y, z = vectors[row, 0], vectors[row, 1], vectors[row, 2]
        toward = x * axes[2, 0] + y * axes[2, 1] + z * axes[2, 2]
        stretch = np.degrees(np.sqrt(2 / max(1 + toward, 1e-12)))
        for k in range(2):
            place = stretch * (x * axes[k, 0] + y * axes[k, 1] + z * axes[k, 2]) + _ORIGIN[k]
            bits = np.int64(place * 2.0 ** (_DEPTH - _ROOT_LEVEL))
            # Spread the bits apart, to be interleaved with those of the other axis.
            bits = (bits | bits << 16) & 0x0000FFFF0000FFFF
            bits = (bits | bits << 8) & 0x00FF00FF00FF00FF
            bits = (bits | bits << 4) & 0x0F0F0F0F0F0F0F0F
            bits = (bits | bits << 2) & 0x3333333333333333
            paths[row] |= ((bits | bits << 1) & 0x5555555555555555) << k
    return paths


@compiled
def _squares(paths: Array, labels: Array, widest: Array) -> tuple[Array, Array]:
    sizes, levels = np.empty(len(paths), dtype=np.int64), np.empty(len(paths), dtype=np.int64)
    count = start = 0
    while start < len(paths):
        stop, depth = start + 1, _DEPTH
        for depth in range(_DEPTH + 1):
            shift, side = 2 * (_DEPTH - depth), 2.0 ** (_ROOT_LEVEL - depth)
            square, stop = paths[start] >> shift, start
            is_begun = start > 0 and paths[start - 1] >> shift == square
            if side > widest[start] or (is_begun and labels[start - 1] == labels[start]):
                continue
            fits = True
            while fits and stop < len(paths):
                if paths[stop] >> shift != square or labels[stop] != labels[start]:
                    break
                fits, stop = side <= widest[stop], stop + 1
            if fits:
                break
            stop = start
        sizes[count], levels[count] = max(stop - start, 1), _ROOT_LEVEL - depth
        start += sizes[count]
        count += 1
    return sizes[:count], levels[:count]
