"""A covariance model by least squares on the empirical function."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse.linalg import lsqr

from xcolloc.data.observed.observations import Observations
from xcolloc.errors import CollocError
from xcolloc.fitting.families.base import Family
from xcolloc.fitting.likelihood import Best
from xcolloc.fitting.pairs import PlacedValues, binned_products, natural_bins
from xcolloc.geometry import Array
from xcolloc.support.design_matrix import DesignMatrix


def by_empirical_function(
    family: Family,
    sample: Observations,
    design_of: Callable[[Observations], DesignMatrix],
    white: Sequence[int],
    robust: bool,
) -> Best:
    """Fit the family, and a factor on the noise of the sources with the numbers `white`."""
    if robust or any(source.shared_noise for source in sample.sources):
        raise CollocError(
            'method="empirical" can allow neither for blunders nor for noise in parts. Use '
            'method="likelihood".'
        )
    design, effects = design_of(sample).matrix, 0.0
    if design.shape[1]:
        effects = design @ lsqr(design, sample.values, atol=1e-10, btol=1e-10)[0]
    without = sample.with_values(sample.values - effects)
    logarithms, factors = _fit_to_empirical(family, without, bool(white))
    return Best(family, logarithms, {f"white {k}": factors[k] for k in white})


def _fit_to_empirical(family: Family, sample: Observations, fit_noise: bool) -> tuple[Array, Array]:
    """Fit the empirical function of the most numerous variable, as COVFIT does."""
    source, rows = max(sample.by_source(), key=lambda pair: len(pair[1]))
    some = sample[rows]
    if some.sites.is_block.any():
        raise CollocError(
            'Block means are smoother than the field; fit them with method="likelihood".'
        )
    placed = PlacedValues.from_observations(some)
    table = binned_products(placed, placed, *natural_bins(placed))
    distances, covariances = table.mean_distances, table.covariances
    zero = np.flatnonzero(covariances < 0)
    used = (np.arange(len(distances)) < max(3 * zero[0] if len(zero) else len(distances), 6)) & (
        table.counts > 0
    )
    if used.sum() < 4 or not covariances[0] > 0:
        raise CollocError(
            'The empirical function has too few values to fit; use method="likelihood".'
        )
    height, noise = float(np.mean(some.sites.height)), float(np.mean(some.noise**2))
    # Only the products of rows with themselves hold the noise.
    noise_share = len(some) / table.counts[0] * (np.arange(len(distances)) == 0)
    weights = 30 / covariances[0] / np.sqrt(1 + np.arange(len(distances)))
    mean, spread = family.prior

    def curve(point: Array) -> Array:
        model = family.model(family.named(point[: len(mean)]))
        return placed.expected(model, distances[used], height)

    def misfits(point: Array) -> Array:
        extra = noise * np.exp(point[-1] if fit_noise else 0.0) * noise_share[used]
        misfit = (curve(point) + extra - covariances[used]) * weights[used]
        return np.append(misfit, (point[: len(mean)] - mean) / spread / 3)

    starts = [family.scaled(start, covariances[0] / curve(start)[0]) for start in family.starts()]
    starts = [np.append(start, [0.0] * fit_noise) for start in starts]
    bounds = [
        np.append(bound, [side * 25.0] * fit_noise)
        for bound, side in zip(family.bounds, (-1, 1), strict=True)
    ]
    start = min(starts, key=lambda point: float(np.sum(misfits(point) ** 2)))
    point = least_squares(misfits, start, bounds=bounds, diff_step=1e-4, xtol=1e-5, ftol=1e-5).x
    factors = np.ones(len(sample.sources))
    factors[sample.sources.index(source)] = np.exp(point[-1] if fit_noise else 0.0)
    return point[: len(mean)], factors
