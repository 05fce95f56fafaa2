"""The factor on a model that suits the data of one tile."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.model import Model
from xcolloc.data.observations import Observations
from xcolloc.geometry import Array, position_hash
from xcolloc.solvers.design_matrix import DesignMatrix
from xcolloc.solvers.noise import add_noise
from xcolloc.statistics.patches import contrasts

_NEAREST = 400
# Standard deviation of the factor's logarithm before the data: a few points must not set it.
_PRIOR = 1.0
_BLUNDER = 5.0
_ROUNDS = 5


def local_scale_of(
    model: Model,
    observations: Observations,
    distance: Array,
    design_of: Callable[[Observations], DesignMatrix],
    alpha: float,
) -> float:
    """The posterior mean of the factor, from the observations nearest to the tile."""
    draw = position_hash(observations.sites.lon, observations.sites.lat, seed=2)
    near = observations[np.sort(np.lexsort([draw, np.round(distance, 9)])[:_NEAREST])]
    for _ in range(_ROUNDS):
        scale, ratios = _scale_and_ratios(model, near, design_of, alpha)
        # One blunder would raise the factor until the field could follow it.
        is_blunder = ratios > max(_BLUNDER, 0.6 * ratios.max())
        if not is_blunder.any():
            break
        near = near[~is_blunder]
    return scale


def _scale_and_ratios(
    model: Model,
    near: Observations,
    design_of: Callable[[Observations], DesignMatrix],
    alpha: float,
) -> tuple[float, Array]:
    """The factor, and with it each row's leave-one-out residual over its error."""
    basis = contrasts(near, design_of)
    if not basis.shape[1]:
        return 1.0, np.zeros(len(near))
    signal = Expansion(model, near.functionals).symmetric()
    total = signal + 1e-9 * np.diag(np.diag(signal))
    add_noise(total, near, alpha)
    # In this basis both matrices are diagonal, so every factor costs one sum.
    shares, vectors = scipy.linalg.eigh(basis.T @ signal @ basis, basis.T @ total @ basis)
    shares, vectors = np.clip(shares, 0, 1), basis @ vectors
    turned = near.values @ vectors
    logarithms = np.linspace(-7, 7, 561)
    variances = 1 + np.outer(np.expm1(logarithms), shares)
    costs = (np.log(variances) + turned**2 / variances).sum(axis=1) + (logarithms / _PRIOR) ** 2
    weights = np.exp((costs.min() - costs) / 2)
    scale = float(weights @ np.exp(logarithms) / weights.sum())
    precisions = 1 / (1 + (scale - 1) * shares)
    spreads = np.sqrt(vectors**2 @ precisions)
    return scale, np.abs(vectors @ (precisions * turned)) / np.maximum(
        spreads, 1e-6 * spreads.max()
    )
