"""The rival that any user has: a thin-plate spline, which knows neither heights nor physics."""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from xcolloc.data.observed.observations import groups_of
from xcolloc.geometry import Array

# Quantiles of the kernel's eigenvalues. Each smooths away about that share of the data's freedom.
_SMOOTHINGS = 0.0, 0.2, 0.5, 0.75, 0.9


def misses_of_splines(vectors: Array, values: Array, blocks: Array) -> Array:
    """By smoothing and row: each value less its prediction without its block."""
    misses = np.full((len(_SMOOTHINGS), len(values)), np.nan)
    offsets = vectors - vectors.mean(axis=0)
    places = offsets @ np.linalg.svd(offsets, full_matrices=False)[2][:2].T
    places /= np.abs(places).max() or 1.0
    curved = scipy.linalg.null_space(np.vstack([np.ones(len(values)), places.T]), rcond=1e-3)
    if curved.shape[1] < 3:
        return misses
    squares = cdist(places, places, "sqeuclidean")
    stiffness, modes = np.linalg.eigh(curved.T @ xlogy(squares, squares) @ curved)
    stiffness, modes = np.maximum(stiffness, 1e-12 * stiffness.max()), curved @ modes
    members = groups_of(blocks)
    by_size = [np.array([b for b in members if len(b) == n]) for n in set(map(len, members))]
    for own, smoothing in zip(misses, np.quantile(stiffness, _SMOOTHINGS), strict=True):
        precision = modes / (stiffness + smoothing) @ modes.T
        weighted = precision @ values
        for rows in by_size:
            inverses = np.linalg.pinv(precision[rows[:, :, None], rows[:, None]], hermitian=True)
            own[rows] = np.einsum("bij,bj->bi", inverses, weighted[rows])
    return misses
