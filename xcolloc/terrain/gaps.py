"""What a grid lacks: undeclared marks for no data, and the holes and depths that others fill."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import ndimage

from xcolloc.errors import warn
from xcolloc.geometry import HIGHEST_TERRAIN, Array, Box, Sites
from xcolloc.reference.land import is_all, is_land
from xcolloc.reference.smooth_heights import smooth_heights
from xcolloc.terrain.frames import Frame
from xcolloc.terrain.height_grid import HeightGrid
from xcolloc.terrain.smoothing import filled_from_nearest, resampled

_DEEPEST = -11_500.0
_COMMON_FILL = -9_999.0
_USUAL_FILLS = np.array(
    [-32768, -32767, -9999, -9998, -8888, -999.9, -999, -99.99, -99, 999, 8888, 9999, 32767, 65535]
)
# Assumed: the rim of a fill is a step of at least so many metres, and so many times as high as the
# next step outward. A coast or a crater is steep on both.
_LEAST_STEP, _STEEPER = 50.0, 5.0
# Assumed: the same for a flat patch of any size, and the step for one of under nine cells.
_VOID_STEP, _VOID_STEEPER, _SPIKE, _LEAST_PATCH = 20.0, 3.0, 150.0, 9
# A flat that takes more of a grid than this may be the plain around a simulated body.
_LARGEST_VOID = 0.4
# The outline of a grid is followed to this share of its size. Each step costs time at every site.
_STEPS_A_SIDE = 64
# Assumed: ground that is really at 0 is not so in a whole square of this many cells a side.
_SEA_SQUARE = 3
# Assumed: the nearest heights say nothing of a hole's cells that lie more cells from them.
_BRIDGED = 10


def is_possible(heights: Array) -> Array:
    return np.asarray((heights > _DEEPEST) & (heights < HIGHEST_TERRAIN))


def in_metres(stored: Array, metres_up: float) -> Array:
    """Convert to metres, with NaN for impossible heights and for a usual fill far from the rest."""
    with np.errstate(over="ignore"):
        heights = np.array(stored * metres_up, dtype=np.float32, order="C")
    heights[~is_possible(heights)] = np.nan
    if not np.any((heights < 0.8 * _COMMON_FILL) & (heights != _COMMON_FILL)):
        heights[heights == _COMMON_FILL] = np.nan
    for extreme in np.fmin, np.fmax:
        value = extreme.reduce(heights, axis=None)
        if np.isclose(value / metres_up, _USUAL_FILLS, rtol=1e-6).any():
            is_fill = heights == value
            is_apart = not np.any((np.abs(heights - value) < _LEAST_STEP) & ~is_fill)
            is_alone = value / metres_up < -900 and np.all(is_fill | np.isnan(heights))
            if is_alone or (is_apart and _has_a_rim(heights, is_fill)):
                heights[is_fill] = np.nan
    return heights


def blank_voids(heights: Array, frame: Frame, metres_up: float) -> None:
    """Set to NaN the patches of 0, the lowest value or a usual fill that have cliffs around."""
    lowest = min(float(np.fmin.reduce(heights, axis=None)), 0.0)
    fills = (_USUAL_FILLS * metres_up).astype(np.float32)
    for value in {0.0, lowest, *fills[is_possible(fills)].tolist()}:
        is_flat = heights == value
        if is_flat.any():
            heights[_voids(heights, is_flat, frame, value in fills)] = np.nan


def _voids(heights: Array, is_flat: Array, frame: Frame, is_usual_fill: bool) -> Array:
    cells, steps, next_steps = _rim(heights, is_flat)
    if not np.any(np.abs(steps) > np.maximum(_VOID_STEP, _VOID_STEEPER * next_steps)):
        return np.zeros_like(is_flat)
    patches, count = ndimage.label(is_flat, np.ones((3, 3)))
    sizes = np.bincount(patches[is_flat], minlength=count + 1)
    lon, lat = frame.lon_lat(cells[1] + 0.5, cells[0] + 0.5)
    rims = pd.DataFrame({"step": steps, "next": next_steps, "land": is_land(lon, lat)})
    by_patch = rims.groupby(numbers := patches[*cells])
    # Three quarters of the rim must be cliffs, and lead the same way.
    up, down = by_patch.step.quantile(0.25), -by_patch.step.quantile(0.75)
    on_land = by_patch.land.mean()
    # Flat ground under cliffs may be the sea, and flat ground over them an island.
    may_be_pit = is_usual_fill | (on_land > 0.9)
    may_be_pillar = is_usual_fill | ((on_land == 0) & (heights[is_flat][0] == 0))
    cliff = np.maximum(up * may_be_pit, down * may_be_pillar)
    least = np.where(sizes[cliff.index] < _LEAST_PATCH, _SPIKE, _VOID_STEP)
    is_void = np.zeros(count + 1, dtype=bool)
    is_void[cliff.index] = cliff > np.maximum(least, _VOID_STEEPER * by_patch.next.median())
    if not is_usual_fill and sizes[is_void].sum() > _LARGEST_VOID * heights.size:
        # What is left of a real grid is about as high as the Earth there.
        at_rim = is_void[numbers] & np.isfinite(lon + lat)
        known = np.median(smooth_heights(Sites.at(lon[at_rim], lat[at_rim])))
        is_real = np.ptp(steps[at_rim]) > 0 and 0.6 < np.median(steps[at_rim]) / known < 1.5
        is_void &= is_real
    return np.asarray(is_void[patches])


def _rim(heights: Array, is_inside: Array) -> tuple[Array, Array, Array]:
    """Return the outermost cells' rows and columns, the steps out of them, and the next steps."""
    cells, steps, next_steps = [], [], []
    for axis, way in itertools.product((0, 1), (1, -1)):
        values, inside = (np.moveaxis(a, axis, 0)[::way] for a in (heights, is_inside))
        along, across = np.nonzero(inside[:-2] & ~inside[1:-1] & ~inside[2:])
        within, beside, beyond = (values[along + k, across] for k in range(3))
        is_known = np.isfinite(beside + beyond)
        along = along if way == 1 else len(values) - 1 - along
        cells.append(np.array([across, along] if axis else [along, across])[:, is_known])
        steps.append((beside - within)[is_known])
        next_steps.append(np.abs(beyond - beside)[is_known])
    return np.hstack(cells), np.hstack(steps), np.hstack(next_steps)


def _has_a_rim(heights: Array, is_inside: Array) -> bool:
    _, steps, next_steps = _rim(heights, is_inside)
    return bool(
        len(steps) and np.median(np.abs(steps)) > max(_LEAST_STEP, _STEEPER * np.median(next_steps))
    )


def with_depths(grid: HeightGrid, coarser: Sequence[HeightGrid]) -> HeightGrid:
    """Replace the 0 that a model of the land has for the sea by the depths of other grids."""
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
            depths = resampled(other, grid.lon, grid.lat, order=1)
            np.copyto(heights, depths, where=covered & (depths < 0))
    return replace(grid, heights=heights)


def without_gaps(
    grid: HeightGrid,
    is_covered: Array | None,
    coarser: Sequence[HeightGrid],
    knows_the_sea: bool = True,
) -> tuple[HeightGrid, str]:
    """Fill the grid's holes, and say how. Without `knows_the_sea`, do so as 0.3 did.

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
            heights[covered] = resampled(other, grid.lon, grid.lat, order=1)[covered]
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
    """Find the holes that are sea in a model of the land. A simulated one ignores the coast."""
    at_sea = is_all("sea", grid.lon, grid.lat)
    is_above = grid.heights > 0
    follows_the_coast = np.sum(is_above & at_sea) < 0.3 * is_above.sum()
    return np.asarray(holes & at_sea & (nearest > 0) & follows_the_coast)


def _rectangles_over(is_covered: Array) -> tuple[Box, ...]:
    """Cover the cells with boxes, and one more all around, which the source may cover in part."""
    blocks, edges = ndimage.maximum_filter(is_covered, 3), []
    for axis, length in enumerate(is_covered.shape):
        starts = np.arange(0, length, -(-length // _STEPS_A_SIDE))
        blocks = np.logical_or.reduceat(blocks, starts, axis)
        edges.append([*starts.tolist(), length])
    if blocks.all():
        return ()
    boxes: list[Box] = []
    for row, south, north in zip(blocks, edges[0], edges[0][1:], strict=False):
        for first, stop in np.flatnonzero(np.diff(row, prepend=False, append=False)).reshape(-1, 2):
            box = Box(edges[1][first], edges[1][stop], south, north)
            below = next((b for b in boxes if b[:2] == box[:2] and b.north == south), None)
            if below is not None:
                boxes.remove(below)
            boxes.append(box if below is None else below._replace(north=north))
    return tuple(boxes)
