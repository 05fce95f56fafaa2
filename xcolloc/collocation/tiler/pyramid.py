"""The cells of one bucket at every size. A tile takes near ones fine and far ones coarse."""

import functools
from dataclasses import dataclass

import numpy as np

from xcolloc.collocation.tiler import cube
from xcolloc.collocation.tiler.group_noise import CORRELATED
from xcolloc.collocation.tiler.resolution import roughness
from xcolloc.collocation.tiler.stack import Stack
from xcolloc.collocation.tiler.strength import StrengthMap
from xcolloc.covariance.model import Model
from xcolloc.geometry import Array, Box
from xcolloc.support.compiled import compiled

# A size that would save less than this share of the cells is passed over.
_WORTH_A_SIZE = 0.2
_COARSEST_DEPTH = 2


@dataclass(frozen=True, eq=False)
class Pyramid:
    """Cells of every size in one stack, from the finest upward.

    `parents` has the cell that each is a part of, or −1. The bucket's `strength` comes along.
    """

    stack: Stack
    parents: Array
    strength: StrengthMap

    def __sizeof__(self) -> int:
        return self.stack.__sizeof__()

    @classmethod
    def from_finest(
        cls, model: Model, finest: Stack, strength: StrengthMap, is_flat: bool = False
    ) -> "Pyramid":
        levels, top, numbers = [finest], finest, np.arange(len(finest))
        parents, total = np.full(2 * len(finest), -1), len(finest)
        for depth in () if is_flat else range(cube.DEPTH - 1, _COARSEST_DEPTH - 1, -1):
            squares = len(cube.run_starts(cube.squares(np.sort(top.column("key")), depth)))
            if squares > (1 - _WORTH_A_SIZE) * len(top):
                continue
            order, sizes = top.runs_at(depth)
            if len(sizes) > (1 - _WORTH_A_SIZE) * len(top):
                continue
            is_merged, sizes = np.repeat(sizes > 1, sizes), sizes[sizes > 1]
            sides = np.full(len(sizes), cube.side_at(depth))
            levels.append(top[order[is_merged]].merged(model, sizes, sides))
            new = total + np.arange(len(sizes))
            parents[numbers[order[is_merged]]] = np.repeat(new, sizes)
            top = Stack.join([top[order[~is_merged]], levels[-1]])
            numbers, total = np.append(numbers[order[~is_merged]], new), total + len(sizes)
        stack = Stack.join(levels)
        return cls(stack.with_columns(is_faint=_is_faint(model, stack)), parents[:total], strength)

    @property
    def finest(self) -> Stack:
        return self.stack[np.flatnonzero(~self._has_parts)]

    @functools.cached_property
    def _has_parts(self) -> Array:
        return np.bincount(self.parents + 1, minlength=len(self.parents) + 1)[1:] > 0

    def top(self, radius: float) -> "Pyramid":
        """Return it without the parts of cells whose radius is under so many degrees."""
        radii = np.append(self.stack.column("radius"), np.inf)
        kept = np.flatnonzero(radii[self.parents] > radius)
        numbers = np.full(len(radii), -1)
        numbers[kept] = np.arange(len(kept))
        return Pyramid(
            self.stack[kept], numbers[self.parents[kept]], self.strength.reaching(radius)
        )

    def near(self, core: Box, cap: float) -> "NearCells":
        """Find the cells whose rim lies within `cap` degrees of the box."""
        sites, radii = self.stack.cells.sites, self.stack.column("radius")
        centre, width = core.cap
        rows = _may_reach(sites.vectors, radii, centre, width + cap)
        gaps = np.maximum(core.distance(sites.lon[rows], sites.lat[rows]) - radii[rows], 0)
        rows, gaps = rows[gaps <= cap + 1e-9], gaps[gaps <= cap + 1e-9]
        parents = self.parents[rows]
        places = np.minimum(np.searchsorted(rows, parents), len(rows) - 1)
        return NearCells(
            rows,
            gaps,
            widths=cube.SIDE_BY_RADIUS * radii[rows],
            has_parts=self._has_parts[rows],
            is_faint=self.stack.column("is_faint")[rows],
            parents=np.where(rows[places] == parents, places, -1),
        )


@dataclass(frozen=True, eq=False)
class NearCells:
    """The `rows` of a pyramid that a tile may take. `parents` counts among those, or is −1.

    `gaps` are the degrees from each cell's rim to the tile.
    """

    rows: Array
    gaps: Array
    widths: Array
    has_parts: Array
    is_faint: Array
    parents: Array

    def chosen(self, faint: float, coarseness: float, least: Array | float) -> Array:
        """Choose cells that are no wider than `least` plus their gap times `coarseness`.

        One that hides less of the field than it has of noise may be `faint` times as wide.
        """
        widest = coarseness * self.gaps * np.where(self.is_faint, faint, 1.0) + least
        is_whole = ~self.has_parts | (self.widths < widest)
        is_open = ~is_whole
        _close_below_closed(is_open, self.parents)
        return np.asarray(self.rows[is_whole & np.append(is_open, True)[self.parents]])


@compiled
def _may_reach(vectors: Array, radii: Array, centre: Array, degrees: float) -> Array:
    """List the cells that may lie within so many degrees. No chord is longer than its arc."""
    rows, count = np.empty(len(radii), dtype=np.int64), 0
    for k in range(len(radii)):
        cosine = vectors[k, 0] * centre[0] + vectors[k, 1] * centre[1] + vectors[k, 2] * centre[2]
        if 2 - 2 * cosine <= np.radians(degrees + radii[k]) ** 2 + 1e-12:
            rows[count] = k
            count += 1
    return rows[:count]


@compiled
def _close_below_closed(is_open: Array, parents: Array) -> None:
    """Close each cell whose parent is closed. A parent comes after its parts."""
    for cell in range(len(parents) - 1, -1, -1):
        if parents[cell] >= 0 and not is_open[parents[cell]]:
            is_open[cell] = False


def _is_faint(model: Model, stack: Stack) -> Array:
    """Mark the cells that hide less of the field than they have of noise."""
    entries, sides = stack.entries, cube.SIDE_BY_RADIUS * stack.column("radius")
    noise = stack.sums(entries.shares**2 * (entries.variances + entries.noise[:, CORRELATED] ** 2))
    hidden = stack.column("strength") * roughness(model, stack.cells.functionals.codes, sides)
    return np.asarray(hidden < noise)
