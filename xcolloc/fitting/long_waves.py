"""How large the reference field's errors are, told from the long waves of a land survey.

Small patches cannot see those waves. Worse, where gravity follows the stations' heights, a fit on
patches explains that by the vertical gradient of enormous long waves, and the geoid goes wrong by
metres. So the errors are fitted apart, to means over cells, all taken at one height.

Just below the field's last degree the data often hold more than its errors: a smooth terrain
surface never quite matches the field there, and stations favour the valleys. That gets terms of its
own, or it would raise the errors of the longest waves too, which the field knows best.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.optimize import minimize

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.linear_errors import nearby_batches
from xcolloc.covariance.means import Means
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.covariance.potential_models import DegreeVariances
from xcolloc.data.observed.observations import Observations
from xcolloc.fitting.patches import nuisance
from xcolloc.geometry import Array, cell_numbers
from xcolloc.quantities import Functionals
from xcolloc.support.design_matrix import DesignMatrix

_MEANS_A_GROUP, _MOST_GROUPS = 400, 6
# Assumed: the added gravity degree variances grow with these powers of the degree.
_POWERS = 3, 12
# Assumed log-normal priors on the factors: on the published errors, and on each added term, whose
# unit is the sum of the published errors.
_TYPICAL, _SPREADS = np.log([1.0, 0.01, 0.1]), np.array([0.7, 3.0, 3.0])
# Values farther from the median than so many of the usual deviations are blunders.
_CLIP = 15.0


def fitted_errors(
    exact: CovarianceModel,
    published: Array,
    sample: Observations,
    design_of: Callable[[Observations], DesignMatrix],
) -> Array:
    """Gravity degree variances in place of the published ones. `exact` is the model with none."""
    degrees = np.arange(len(published)) / (len(published) - 1) * (np.arange(len(published)) > 1)
    terms = [published, *(degrees**p / np.sum(degrees**p) * published.sum() for p in _POWERS)]
    models = [DegreeVariances(each) for each in terms]
    level = int(np.floor(np.log2(90 / len(published) * 1.01)))
    sample = _without_blunders(sample)
    cells = cell_numbers(sample.sites.lon, sample.sites.lat, 2.0**level)
    _, firsts, owners = np.unique(
        cells * len(sample.sources) + sample.columns["source"],
        return_index=True,
        return_inverse=True,
    )
    groups = nearby_batches(sample.sites.vectors[firsts], _MEANS_A_GROUP)
    systems = []
    for group in groups[:: -(-len(groups) // _MOST_GROUPS)]:
        rows = np.flatnonzero(np.isin(owners, group))
        rows = rows[np.argsort(owners[rows], kind="stable")]
        sizes = np.unique(owners[rows], return_counts=True)[1]
        means = Means.from_runs(exact, sample[rows], sizes, np.full(len(sizes), level))
        systems.append(_contrasts(exact, models, means, design_of))
    starts = [_TYPICAL, _TYPICAL + np.array([0, 3, 5]), _TYPICAL + np.array([4, 0, 0])]
    options = {"args": (systems,), "jac": True, "bounds": [(-12, 14)] * 3, "tol": 1e-4}
    best = min((minimize(_cost, start, **options) for start in starts), key=lambda each: each.fun)
    return np.asarray(np.exp(np.round(best.x, 1)) @ np.array(terms))


def levelled(rows: Observations, sample: Observations) -> Observations:
    """Each variable at one height, and the lowest of them at 0. The sample's means decide."""
    levels = np.full(len(sample.sources), np.nan)
    for source, own in sample.by_source():
        levels[sample.sources.index(source)] = sample.sites.height[own].mean()
    heights = np.nan_to_num(np.round(levels - np.nanmin(levels), -2))[rows.columns["source"]]
    return replace(
        rows, functionals=Functionals(rows.functionals.codes, replace(rows.sites, height=heights))
    )


def _without_blunders(sample: Observations) -> Observations:
    values = sample.values.copy()
    for _, rows in sample.by_source():
        middle = np.median(values[rows])
        spread = _CLIP * np.median(np.abs(values[rows] - middle)) or np.inf
        values[rows] = np.clip(values[rows], middle - spread, middle + spread)
    return sample.with_values(values)


def _contrasts(
    exact: Model,
    terms: list[DegreeVariances],
    means: Means,
    design_of: Callable[[Observations], DesignMatrix],
) -> tuple[Array, Array]:
    """The means without their offsets, whitened under the exact model: values, and each term."""
    rest, *matrices = (
        Expansion(model, means.rows.functionals, as_caps=True).symmetric()
        for model in (exact, *terms)
    )
    least = 1e-6 * np.diag(rest + matrices[0])
    means.add_noise(rest)
    rest = np.tril(rest) + np.tril(rest, -1).T + np.diag(means.mismatch + least)

    def of_means(rows: Observations) -> DesignMatrix:
        design = design_of(means.members)
        return replace(design, matrix=means.matrix @ design.matrix)

    seen = scipy.linalg.null_space(nuisance(means.rows, of_means).T).T
    whitening = np.linalg.solve(np.linalg.cholesky(seen @ rest @ seen.T), seen)
    return whitening @ means.rows.values, whitening @ np.array(matrices) @ whitening.T


def _cost(point: Array, systems: list[tuple[Array, Array]]) -> tuple[float, Array]:
    """−2 log of the posterior of the factors' logarithms, and its gradient."""
    misses, factors = (point - _TYPICAL) / _SPREADS, np.exp(point)
    cost, slope = misses @ misses, 2 * misses / _SPREADS
    for values, matrices in systems:
        covariance = np.eye(len(values)) + np.tensordot(factors, matrices, 1)
        precision = np.linalg.inv(covariance)
        weights = precision @ values
        cost += np.linalg.slogdet(covariance)[1] + values @ weights
        slope += factors * np.tensordot(matrices, precision - np.outer(weights, weights))
    return float(cost), slope
