"""The true errors of any linear estimator, whatever its weights.

Equation numbers are those of Hofmann-Wellenhof and Moritz (2006).
"""

from typing import Any

import numpy as np
from scipy import sparse

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.model import Model
from xcolloc.covariance.noise import noise_covariance
from xcolloc.data.observed.observations import Observations
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.quantities import Functionals
from xcolloc.support.threads import batches

_BLOCK = 2_000


class LinearEstimates:
    """Weighted sums of observations, a row of `weights` (sparse or dense) for each."""

    def __init__(self, model: Model, observations: Observations, weights: Any) -> None:
        weights = sparse.csc_array(weights)
        used = np.flatnonzero(np.diff(weights.indptr))
        self._model, self._observations, self._weights = model, observations[used], weights[:, used]
        self._blocks = [
            (
                self._dense_if_full(self._weights[:, rows]),
                Expansion(model, self._observations.functionals[rows]),
            )
            for rows in batches(len(used), _BLOCK)
        ]

    @staticmethod
    def _dense_if_full(weights: Any) -> Any:
        is_full = weights.nnz > 0.05 * weights.shape[0] * weights.shape[1]
        return weights.toarray() if is_full else weights.tocsr()

    def covariance(self) -> Array:
        """Compute the estimates' covariance with one another, α (C + D) αᵀ with D the noise."""
        noise = self._weights @ noise_covariance(self._observations) @ self._weights.T
        half = np.asarray(noise.toarray()) / 2
        for k, (weights, expansion) in enumerate(self._blocks):
            lower = expansion.lower_triangle()
            lower = np.tril(lower)
            lower.reshape(-1)[:: len(lower) + 1] /= 2
            half += weights @ (weights @ lower).T
            for other_weights, other in self._blocks[:k]:
                half += other_weights @ (weights @ expansion.against(other)).T
        return np.asarray(half + half.T)

    def covariance_with(self, wanted: Expansion) -> Array:
        """Compute the estimates' covariance α C with the wanted, of shape (estimate, wanted)."""
        total = np.zeros((self._weights.shape[0], len(wanted)))
        for weights, expansion in self._blocks:
            total += weights @ wanted.against(expansion).T
        return total

    def errors(self, wanted: Functionals) -> Array:
        """Compute standard errors by (9-52): m² = C₀ − 2 Σ α C + Σ Σ α α C."""
        expansion = Expansion(self._model, wanted)
        prior, of_estimates = expansion.variances(), np.diag(self.covariance())
        variances = prior - 2 * np.diag(self.covariance_with(expansion)) + of_estimates
        return np.sqrt(not_negative(variances, prior + of_estimates))


def nearby_batches(vectors: Array, size: int) -> list[Array]:
    """Split rows into compact groups of at most `size`, which share most of their data."""
    done, waiting = [], [np.arange(len(vectors))]
    while waiting:
        rows = waiting.pop()
        if len(rows) <= size:
            done.append(rows)
            continue
        along = vectors[rows, np.argmax(np.ptp(vectors[rows], axis=0))]
        waiting += np.array_split(rows[np.argsort(along, kind="stable")], 2)
    return done


def not_negative(variances: Array, prior: Array) -> Array:
    """Clear round-off below zero, and refuse more than that, since the digits are then lost."""
    if np.any(variances < -1e-6 * prior):
        raise CollocError(
            "Some error variances came out negative, so the system is too close to singular. "
            "Declare a larger noise, thin the data, or use a less smooth model."
        )
    return np.maximum(variances, 0.0)
