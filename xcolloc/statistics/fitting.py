"""A covariance model from the observations, with no starting values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse.linalg import lsqr

from xcolloc.covariance.model import Model
from xcolloc.covariance.tscherning_rapp import TscherningRapp
from xcolloc.data.observations import Observations
from xcolloc.errors import CollocError, one_of
from xcolloc.geometry import Array
from xcolloc.solvers.design_matrix import DesignMatrix
from xcolloc.statistics.families import Family
from xcolloc.statistics.likelihood import fit_likelihood, prepared
from xcolloc.statistics.pairs import PlacedValues, binned_products, natural_bins
from xcolloc.statistics.patches import patches_of, sample_of
from xcolloc.support.runner import Ref, Runner

# In −2 log likelihood; more than the added unknowns gain by chance.
_WORTH_A_CUT = 4.0
_WORTH_A_SHARP_CUT = 2.0
_WORTH_A_TAPER = 20.0


def fit_model(
    runner: Runner,
    pieces: Sequence[Ref],
    rows: int,
    field_errors: Array | None,
    design_of: Callable[[Observations], DesignMatrix],
    *,
    kind: Any = TscherningRapp,
    method: str = "likelihood",
    fit_noise: bool = False,
    **fixed: Any,
) -> tuple[Model, dict[str, float]]:
    """The model, and the rms noise of each variable in the unit of its quantity."""
    is_empirical = one_of("method", method, ("likelihood", "empirical")) == "empirical"
    groups = (
        [sample_of(runner, pieces, rows)[0]] if is_empirical else patches_of(runner, pieces, rows)
    )
    if fit_noise:
        groups = _with_some_noise(groups)
    sample = Observations.join(groups)
    family = Family(kind, field_errors, sample, **fixed)
    if is_empirical:
        design = design_of(sample).matrix
        effects = (
            design @ lsqr(design, sample.values, atol=1e-10, btol=1e-10)[0]
            if design.shape[1]
            else 0
        )
        logarithms, factors = _fit_to_empirical(
            family, sample.with_values(sample.values - effects), fit_noise
        )
    else:
        patches = prepared(groups, design_of)
        logarithms, factors, cost = fit_likelihood(family, patches, fit_noise)

        # Cutting low degrees or tapering high ones takes away error, so each must earn its place.
        def try_instead(other: Family | None, handicap: float) -> None:
            nonlocal family, logarithms, factors, cost
            if other is not None:
                found = fit_likelihood(other, patches, fit_noise)
                if found[2] + handicap < cost:
                    family, (logarithms, factors, cost) = other, found

        try_instead(family.sharply_cut(), _WORTH_A_SHARP_CUT)
        try_instead(family.uncut(), -_WORTH_A_CUT)
        try_instead(family.tapered(logarithms), _WORTH_A_TAPER)
    noise = {
        source.name: float(np.sqrt(factors[number] * np.mean(sample.noise[rows] ** 2)))
        for number, source in enumerate(sample.sources)
        if (rows := sample.columns["source"] == number).any()
    }
    # Rounded, so that round-off in the data, which chunks can change, does not change the model.
    return family.model(np.round(logarithms, 3)), noise


def _with_some_noise(groups: list[Observations]) -> list[Observations]:
    """A factor on zero finds nothing, so variables with no noise start from a guess."""
    sample = Observations.join(groups)
    guesses = np.zeros(len(sample.sources))
    for source, rows in sample.by_source():
        if not sample.noise[rows].any():
            guesses[sample.sources.index(source)] = 0.05 * np.std(sample.values[rows])
    return [replace(each, noise=each.noise + guesses[each.columns["source"]]) for each in groups]


def _fit_to_empirical(family: Family, sample: Observations, fit_noise: bool) -> tuple[Array, Array]:
    """Least squares on the empirical function of the most numerous variable, as COVFIT does."""
    source, rows = max(sample.by_source(), key=lambda each: len(each[1]))
    some = sample[rows]
    if some.sites.is_block.any():
        raise CollocError(
            'Block means are smoother than the field; fit them with method="likelihood".'
        )
    field = PlacedValues.of(some)
    table = binned_products(field, field, *natural_bins(field))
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
        model = family.model(point[: len(mean)])
        return field.expected(model, distances[used], height)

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
    start = min(starts, key=lambda each: float(np.sum(misfits(each) ** 2)))
    point = least_squares(misfits, start, bounds=bounds, diff_step=1e-4, xtol=1e-5, ftol=1e-5).x
    factors = np.ones(len(sample.sources))
    factors[sample.sources.index(source)] = np.exp(point[-1] if fit_noise else 0.0)
    return point[: len(mean)], factors
