"""Single rows that are missing from a line, as after editing.

A filter and a flight are told from evenly spaced values. For that alone the holes are filled.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import percentile_filter

from xcolloc.geometry import Array, dot, normalised

# Assumed: more missing rows in a row make a gap.
_MOST_MISSING = 5
# The logger's step is the lower quartile of so many steps, so that half the rows may be missing.
_WINDOW = 21
# In steps: how far a hole may be from a whole number of them.
_TOLERANCE = 0.25
# The cosine of 11°.
_STRAIGHT_ON = 0.98
# Smooth values change twice as much across a hole as across a step, or more.
_ACROSS_A_HOLE = 1.4
# So small a share of holes leaves stretches that are long enough.
_HARMLESS = 0.005


@dataclass(frozen=True, eq=False)
class Dropouts:
    """`numbers` counts the rows of a track as its logger did, so it skips the missing ones."""

    numbers: Array

    @classmethod
    def from_track(cls, vectors: Array) -> "Dropouts":
        if len(vectors) < _WINDOW:
            return cls(np.arange(len(vectors)))
        moves = np.diff(vectors, axis=0)
        steps, ahead = np.linalg.norm(moves, axis=1), normalised(moves)
        multiples = steps / (percentile_filter(steps, 25, _WINDOW, mode="mirror") + 1e-15)
        whole = np.round(multiples)
        is_straight = dot(ahead[1:], ahead[:-1]) > _STRAIGHT_ON
        is_hole = np.append(is_straight, False) & np.append(False, is_straight)
        is_hole &= (np.abs(multiples - whole) < _TOLERANCE) & (whole <= _MOST_MISSING + 1)
        counts = np.where(is_hole & (whole > 1), whole, 1).astype(int)
        return cls(np.append(0, np.cumsum(counts)))

    def are_shown_by(self, values: Array) -> bool:
        """Tell holes from the uneven steps of rounded positions, by the values' changes."""
        changes, is_hole = np.abs(np.diff(values)), np.diff(self.numbers) > 1
        if np.sum(is_hole) <= _HARMLESS * len(is_hole):
            return False
        return bool(np.median(changes[is_hole]) > _ACROSS_A_HOLE * np.median(changes[~is_hole]))

    def stretches(self, values: Array) -> list[Array]:
        """Cut the values at the holes."""
        return np.split(values, 1 + np.flatnonzero(np.diff(self.numbers) > 1))

    @property
    def rows_before(self) -> Array:
        """For each row of the filled track, the last real one."""
        return np.searchsorted(self.numbers, np.arange(self.numbers[-1] + 1), side="right") - 1

    def filled(self, column: Array) -> Array:
        """Fill a column that changes evenly, such as the time."""
        return np.asarray(np.interp(np.arange(self.numbers[-1] + 1), self.numbers, column))

    def filled_vectors(self, vectors: Array) -> Array:
        return normalised(np.column_stack([self.filled(axis) for axis in vectors.T]))

    def filled_smoothly(self, values: Array) -> Array:
        if self.numbers[-1] < len(values):
            return values
        return np.asarray(CubicSpline(self.numbers, values)(np.arange(self.numbers[-1] + 1)))
