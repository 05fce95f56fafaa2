"""The rivals that any user has: the reference field alone, and a thin-plate spline.

Each is linear, with a precision matrix P. The values y of a block b then differ from their
prediction without it by P[b, b]⁻¹ (P y)[b]. Offsets and trends are a part of the noise in P, so
they too are found without the block.
"""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from xcolloc.data.observed.observations import groups_of
from xcolloc.geometry import Array

# Quantiles of the kernel's eigenvalues. Each smooths away about that share of the data's freedom.
_SMOOTHINGS = 0.0, 0.2, 0.5, 0.75, 0.9


def misses_of_reference(residuals: Array, blocks: Array, noise: Array) -> Array:
    """Return the residuals less the offsets that the other blocks show in them."""
    if np.count_nonzero(noise) == len(noise):
        return residuals.copy()
    root = scipy.linalg.solve_triangular(np.linalg.cholesky(noise), np.eye(len(noise)), lower=True)
    return _left_out(root.T, np.ones((1, len(noise))), residuals[:, None], blocks)[:, 0, 0]


def misses_of_splines(vectors: Array, values: Array, blocks: Array, noise: Array) -> Array:
    """Return each value less its prediction without its block, by row, column and smoothing.

    Each column of `values` gets its own spline. `noise` is their covariance matrix.
    """
    places = vectors - vectors.mean(axis=0)
    places /= np.abs(places).max() or 1.0
    curved = scipy.linalg.null_space(np.vstack([np.ones(len(values)), places.T]), rcond=1e-3)
    if curved.shape[1] < 3:
        return np.full((*values.shape, len(_SMOOTHINGS)), np.nan)
    squares = cdist(places, places, "sqeuclidean")
    kernel = xlogy(squares, squares)
    stiffness, modes = scipy.linalg.eigh(curved.T @ kernel @ curved, curved.T @ noise @ curved)
    stiffness = np.maximum(stiffness, 1e-12 * stiffness.max())
    spectra = 1 / (stiffness + np.quantile(stiffness, _SMOOTHINGS)[:, None])
    return _left_out(curved @ modes, spectra, values, blocks)


def _left_out(modes: Array, spectra: Array, values: Array, blocks: Array) -> Array:
    """Apply the formula above, with P = modes · diag(spectrum) · modesᵀ for each spectrum."""
    misses, members = np.full((*values.shape, len(spectra)), np.nan), groups_of(blocks)
    amplitudes = modes.T @ values
    for size in set(map(len, members)):
        rows = np.array([block for block in members if len(block) == size])
        weighted = modes[rows] * spectra[:, None, None]
        precisions = weighted @ modes[rows].swapaxes(1, 2)
        # Without some blocks, the rest may not fix a plane.
        precisions += np.eye(size) * (1e-14 * precisions + 1e-100)
        misses[rows] = np.moveaxis(np.linalg.solve(precisions, weighted @ amplitudes), 0, -1)
    return misses
