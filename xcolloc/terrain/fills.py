"""Values that stand for no data, though the file does not declare them."""

import itertools

import numpy as np
import pandas as pd
from scipy import ndimage

from xcolloc.geometry import HIGHEST_TERRAIN, Array, Sites
from xcolloc.reference.land import is_land
from xcolloc.reference.smooth_heights import smooth_heights
from xcolloc.terrain.frames import Frame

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


def is_possible(heights: Array) -> Array:
    return np.asarray((heights > _DEEPEST) & (heights < HIGHEST_TERRAIN))


def in_metres(stored: Array, metres_up: float) -> Array:
    """With NaN for impossible heights, and for a usual fill that no other height comes near."""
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
    """The rows and columns of the outermost cells, the steps out of them, and the next steps."""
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
