"""Which rows of a survey were flown, told from their positions alone."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from xcolloc.geometry import RADIUS, Array, Sites, dot, normalised

# A flight line goes straight on at an even speed for at least so many rows and metres.
_FEWEST_ROWS, _SHORTEST = 25, 10_000.0
# An aircraft's climb changes by less than this from step to step; the ground's changes more.
_BUMPINESS = 0.003
# Metres: above any deck, and above nearly all ground.
_LOWEST, _SURELY_ALOFT = 30.0, 5_000.0
_NEIGHBOURS = 8
# Turns between lines are shorter than this many rows.
_LONGEST_TURN = 300


def flown_rows(sites: Sites, ground: Array | None = None) -> Array:
    """In the order in which they are stored. `ground` is its height under each, where known."""
    flown = np.zeros(len(sites), dtype=bool)
    if len(sites) < _FEWEST_ROWS or not np.any(sites.height > _LOWEST):
        return flown
    vectors = np.nan_to_num(sites.vectors)
    steps = np.diff(vectors, axis=0)
    lengths, ahead = np.linalg.norm(steps, axis=1) * RADIUS, normalised(steps)
    is_even = np.abs(np.diff(lengths)) < 0.25 * lengths[1:]
    goes_on = np.pad(is_even & (dot(ahead[1:], ahead[:-1]) > 0.98), 1)
    for (line,) in ndimage.find_objects(ndimage.label(goes_on)[0]):
        if line.stop - line.start < _FEWEST_ROWS or lengths[line].sum() < _SHORTEST:
            continue
        heights = sites.height[line]
        is_level = np.median(np.abs(np.diff(heights, 2))) < _BUMPINESS * lengths[line].mean()
        is_aloft = is_level or heights.min() > _SURELY_ALOFT
        if ground is not None and np.isfinite(ground[line]).any():
            is_aloft = np.nanmedian(heights - ground[line]) > (_LOWEST if is_level else 300)
        flown[line.start - 1 : line.stop + 1] = is_aloft and heights.min() > _LOWEST
    if not flown.any() or _is_lattice(vectors[flown]):
        return np.zeros(len(sites), dtype=bool)
    padded = np.pad(flown, _LONGEST_TURN)
    joined = ndimage.binary_closing(padded, np.ones(_LONGEST_TURN))[_LONGEST_TURN:-_LONGEST_TURN]
    return np.asarray(joined | (joined.mean() > 0.9))


def _is_lattice(vectors: Array) -> bool:
    """A grid that is stored row by row has straight lines too, but they lie close together."""
    rows = np.arange(0, len(vectors), max(len(vectors) // 500, 1))
    near = KDTree(vectors).query(vectors[rows], _NEIGHBOURS)[1]
    return bool(np.mean(np.abs(near - rows[:, None]).max(axis=1) > _NEIGHBOURS) > 0.8)
