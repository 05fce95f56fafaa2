"""What a grid lacks and others can give: holes, corners that it does not reach, and depths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from xcolloc.errors import warn
from xcolloc.geometry import Array, Box
from xcolloc.reference.land import is_all
from xcolloc.terrain.height_grid import HeightGrid
from xcolloc.terrain.smoothing import filled_from_nearest, sampled

# The outline of a grid is followed to this share of its size. Each step costs time at every site.
_STEPS_A_SIDE = 64
# Assumed: ground that is really at 0 is not so in a whole square of this many cells a side.
_SEA_SQUARE = 3
# Assumed: the nearest heights say nothing of a hole's cells that lie more cells from them.
_BRIDGED = 10


def with_depths(grid: HeightGrid, coarser: Sequence[HeightGrid]) -> HeightGrid:
    """A model of the land has 0 for the sea, which yields to the depths of other grids."""
    deep = [other for other in coarser if other.heights.min() < 0]
    is_zero = grid.heights == 0
    if not deep or not is_zero.any():
        return grid
    patches, count = ndimage.label(is_zero, np.ones((3, 3)))
    is_wide = np.zeros(count + 1, dtype=bool)
    is_wide[patches[ndimage.minimum_filter(is_zero, _SEA_SQUARE)]] = True
    heights, is_sea = grid.heights.copy(), is_wide[patches]
    for other in deep:
        covered = is_sea & (heights == 0) & other.holds(grid.lon, grid.lat[:, None])
        if covered.any():
            depths = sampled(other, grid.lon, grid.lat, order=1)
            np.copyto(heights, depths, where=covered & (depths < 0))
    return replace(grid, heights=heights)


def without_gaps(
    grid: HeightGrid,
    is_covered: Array | None,
    coarser: Sequence[HeightGrid],
    knows_the_sea: bool = True,
) -> tuple[HeightGrid, str]:
    """The grid with its holes filled, and words for that. Without `knows_the_sea`, as 0.3 did.

    Cells that are not covered are no holes. Most of them are left out of the grid's parts.
    """
    holes = np.isnan(grid.heights)
    if not holes.any():
        return grid, ""
    heights, notes = grid.heights.copy(), []
    if is_covered is not None and not is_covered.all():
        holes &= is_covered
        grid = replace(grid, parts=_rectangles_over(is_covered))
    for other in coarser:
        covered = np.isnan(heights) & other.holds(grid.lon, grid.lat[:, None])
        if covered.any():
            heights[covered] = sampled(other, grid.lon, grid.lat, order=1)[covered]
    left = np.isnan(heights)
    if count := np.sum(holes & ~left):
        notes.append(f"{count:,} holes filled from a coarser grid")
    heights, holes = filled_from_nearest(heights) if left.any() else heights, holes & left
    if knows_the_sea and holes.any() and (is_sea := _blank_sea(grid, holes, heights)).any():
        notes.append(f"{is_sea.sum():,} holes at sea set to 0")
        heights[is_sea], holes, left = 0, holes & ~is_sea, left & ~is_sea
    if holes.any():
        notes.append(f"{holes.sum():,} holes filled from the nearest heights")
        row, column = np.unravel_index(np.argmax(holes), holes.shape)
        warn(
            f"The terrain has {holes.sum():,} holes (no data, or impossible heights) among "
            f"{holes.size:,} cells, the first at {grid.lon[column]:.4f}°, {grid.lat[row]:.4f}°. "
            "They are filled from the nearest heights. For better ones, add a coarser grid, as in "
            "xc.Terrain([fine, coarse])."
        )
        is_far = holes & ndimage.minimum_filter(left, 2 * _BRIDGED + 1)
        grid = replace(grid, is_unknown=is_far if is_far.any() else None)
    return replace(grid, heights=heights), ", ".join(notes)


def _blank_sea(grid: HeightGrid, holes: Array, nearest: Array) -> Array:
    """A model of the land may have no data for the sea. A simulated one ignores the coast."""
    at_sea = is_all("sea", grid.lon, grid.lat)
    is_above = grid.heights > 0
    follows_the_coast = np.sum(is_above & at_sea) < 0.3 * is_above.sum()
    return np.asarray(holes & at_sea & (nearest > 0) & follows_the_coast)


def _rectangles_over(is_covered: Array) -> tuple[Box, ...]:
    """In cells. They take in one more all around, which the source may cover in part."""
    blocks, edges = ndimage.maximum_filter(is_covered, 3), []
    for axis, length in enumerate(is_covered.shape):
        starts = np.arange(0, length, -(-length // _STEPS_A_SIDE))
        blocks = np.logical_or.reduceat(blocks, starts, axis)
        edges.append([*starts.tolist(), length])
    if blocks.all():
        return ()
    found: list[Box] = []
    for row, south, north in zip(blocks, edges[0], edges[0][1:], strict=False):
        for first, stop in np.flatnonzero(np.diff(row, prepend=False, append=False)).reshape(-1, 2):
            box = Box(edges[1][first], edges[1][stop], south, north)
            below = next((b for b in found if b[:2] == box[:2] and b.north == south), None)
            if below is not None:
                found.remove(below)
            found.append(box if below is None else below._replace(north=north))
    return tuple(found)
