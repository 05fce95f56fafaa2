"""A surface in cells that double in size, for use at ever greater distances.

A coarse cell keeps four numbers: its mean height, its slopes to the east and north, and a twist.
At the cell's four Gauss points the surface is mean ± east ± north ± twist. Those four heights have
the mean, the tilt and the variance of all the fine cells within, so that the roughness of distant
mountains still attracts.
"""

from dataclasses import dataclass

import numpy as np

from xcolloc.geometry import Array
from xcolloc.support.compiled import compiled

# In standard deviations of position within a cell, the centre of a quarter is this far from its
# own.
_QUARTER = np.sqrt(3) / 2


@dataclass(frozen=True, eq=False)
class Pyramid:
    """A surface at every level. `levels` has each one's rows, columns and start in `coarse`."""

    fine: Array
    coarse: Array
    levels: Array

    @classmethod
    def from_heights(cls, heights: Array) -> "Pyramid":
        shapes = [heights.shape]
        while max(shapes[-1]) > 1:
            shapes.append(tuple((length + 1) // 2 for length in shapes[-1]))
        sizes = [0] + [rows * columns for rows, columns in shapes[1:]]
        levels = np.column_stack([shapes, np.cumsum(sizes) - sizes]).astype(np.int64)
        fine = np.ascontiguousarray(heights, dtype=np.float32)
        coarse, below = np.empty((sum(sizes), 4), dtype=np.float32), fine[:, :, None]
        for rows, columns, start in levels[1:]:
            level = coarse[start : start + rows * columns].reshape(rows, columns, 4)
            _merge(below, level)
            below = level
        return cls(fine, coarse, levels)


@compiled
def _merge(below: Array, out: Array) -> None:
    """Merge cells four into one. Beyond the edge the last ones repeat; their area is never used."""
    is_flat = below.shape[2] == 1
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            origin = np.float64(below[2 * row, 2 * column, 0])
            mean = east = north = twist = squares = 0.0
            for quarter in range(4):
                up, right = quarter // 2, quarter % 2
                cell = below[
                    min(2 * row + up, below.shape[0] - 1),
                    min(2 * column + right, below.shape[1] - 1),
                ]
                height, x, y = cell[0] - origin, 2 * right - 1, 2 * up - 1
                mean += height / 4
                east += height * x * _QUARTER / 4
                north += height * y * _QUARTER / 4
                twist += height * x * y
                squares += height * height / 4
                if not is_flat:
                    east += cell[1] / 8
                    north += cell[2] / 8
                    squares += (cell[1] ** 2 + cell[2] ** 2 + cell[3] ** 2) / 4
            rest = np.sqrt(max(squares - mean**2 - east**2 - north**2, 0.0))
            out[row, column, 0], out[row, column, 1] = origin + mean, east
            out[row, column, 2], out[row, column, 3] = north, rest if twist >= 0 else -rest
