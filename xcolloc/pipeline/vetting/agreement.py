"""How probable a series of numbers is, if it is what was expected plus a smooth unknown rest.

The rest r is a Gaussian process with a level of its own: r ~ N(μ 1, σ² K). The length and the
noise in K, and σ, are those that suit r best, and μ is integrated over its prior. So a match counts
for as much as the series has independent features, and a chance likeness of two smooth surfaces
counts for little.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from xcolloc.geometry import Array

# Correlation lengths as shares of the group's width, and noises as shares of the variance.
_LENGTHS, _NOISES = (0.03, 0.13, 0.55, 2.5), (1e-4, 0.01, 0.3)
# Fewer rows cannot tell their own scatter.
FEWEST_ROWS = 6


@dataclass(frozen=True)
class LevelPrior:
    """A mixture of normal distributions about zero, with these standard deviations and weights."""

    sigmas: tuple[float, ...]
    weights: tuple[float, ...] | None = None

    def scaled(self, factor: float) -> "LevelPrior":
        return LevelPrior(tuple(abs(factor) * sigma for sigma in self.sigmas), self.weights)

    def log_density(self, levels: Array, variances: Array) -> Array:
        """Compute the log density of estimated levels, whose own errors have these variances."""
        totals = variances[..., None] + np.square(self.sigmas)
        terms = -(levels[..., None] ** 2 / totals + np.log(totals)) / 2
        return np.asarray(logsumexp(terms, -1, self.weights or 1 / len(self.sigmas)))


class CandidateCovariances:
    """The candidates for K at the places of one group, each factorised once."""

    def __init__(self, vectors: Array) -> None:
        distances, identity = cdist(vectors, vectors), np.eye(len(vectors))
        distances *= np.sqrt(3) / (distances.max() or 1.0)
        inverses = []
        for length, noise in itertools.product(_LENGTHS, _NOISES):
            matern = (1 + distances / length) * np.exp(-distances / length)
            factor = cholesky(matern + noise * identity, lower=True, check_finite=False)
            inverses.append(solve_triangular(factor, identity, lower=True, check_finite=False))
        self._whitening = np.array(inverses)

    def log_likelihood(self, rests: Array, prior: LevelPrior, least_sigma: float) -> Array:
        """Compute the best log likelihood of each row of `rests`, of shape (series, places)."""
        count, middles = rests.shape[1], np.median(rests, axis=1)
        if count < FEWEST_ROWS:
            return prior.log_density(middles, rests.var(axis=1))
        white, ones = self._whitening @ (rests.T - middles), self._whitening.sum(axis=2)
        weight = (ones**2).sum(axis=1, keepdims=True)
        levels = np.einsum("kn,kns->ks", ones, white) / weight
        variances = ((white**2).sum(axis=1) - weight * levels**2) / (count - 1)
        variances = np.maximum(variances, least_sigma**2)
        log_root = np.log(np.einsum("kii->ki", self._whitening)).sum(axis=1, keepdims=True)
        restricted = log_root - ((count - 1) * np.log(variances) + np.log(weight)) / 2
        whole = restricted + prior.log_density(levels + middles, variances / weight)
        return np.asarray(whole.max(axis=0))


def scatter(values: Array) -> Array:
    """Return the standard deviation along the last axis, which a few blunders hardly change."""
    deviations = np.abs(values - np.median(values, axis=-1, keepdims=True))
    return np.asarray(np.quantile(deviations, 0.8, axis=-1) / 1.28)
