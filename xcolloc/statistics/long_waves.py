"""How large the reference field's errors are, told from the long waves of a land survey.

Small patches cannot see those waves. Worse, where gravity follows the stations' heights, a fit on
patches explains that by the vertical gradient of enormous long waves, and the geoid goes wrong by
metres. So the errors are fitted apart, to means over cells, all taken at one height.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.model import Model
from xcolloc.data.observations import Observations
from xcolloc.geometry import Array, cell_numbers
from xcolloc.quantities import Functionals
from xcolloc.solvers.design_matrix import DesignMatrix
from xcolloc.solvers.linear_errors import nearby_batches
from xcolloc.solvers.means import Means
from xcolloc.statistics.patches import nuisance

_MEANS_A_GROUP, _MOST_GROUPS = 600, 6
# Of the logarithm of the factor on the published variances.
_PRIOR_SPREAD = 0.7
_FACTORS = np.exp(np.arange(-6, 14, 0.05))
# Values farther from the median than so many of the usual deviations are blunders.
_CLIP = 15.0


def error_scale(
    exact: Model,
    erring: Model,
    last_degree: int,
    sample: Observations,
    design_of: Callable[[Observations], DesignMatrix],
) -> float:
    """The factor on the errors. The models are those with none, and with the published ones."""
    level = int(np.floor(np.log2(90 / max(last_degree, 2))))
    sample = _levelled(sample)
    cells = cell_numbers(sample.sites.lon, sample.sites.lat, 2.0**level)
    _, firsts, owners = np.unique(
        cells * len(sample.sources) + sample.columns["source"],
        return_index=True,
        return_inverse=True,
    )
    groups = nearby_batches(sample.sites.vectors[firsts], _MEANS_A_GROUP)
    cost = (np.log(_FACTORS) / _PRIOR_SPREAD) ** 2
    for group in groups[:: -(-len(groups) // _MOST_GROUPS)]:
        rows = np.flatnonzero(np.isin(owners, group))
        rows = rows[np.argsort(owners[rows], kind="stable")]
        sizes = np.unique(owners[rows], return_counts=True)[1]
        means = Means.of(exact, sample[rows], sizes, np.full(len(sizes), level))
        cost += _costs(exact, erring, means, design_of)
    return float(_FACTORS[np.argmin(cost)])


def _levelled(sample: Observations) -> Observations:
    """Each variable at its mean height, and without gross blunders."""
    heights, values = sample.sites.height.copy(), sample.values.copy()
    for _, rows in sample.by_source():
        heights[rows], middle = np.round(heights[rows].mean(), -1), np.median(values[rows])
        spread = _CLIP * np.median(np.abs(values[rows] - middle)) or np.inf
        values[rows] = np.clip(values[rows], middle - spread, middle + spread)
    functionals = Functionals(sample.functionals.codes, replace(sample.sites, height=heights))
    return replace(sample, functionals=functionals, values=values)


def _costs(
    exact: Model, erring: Model, means: Means, design_of: Callable[[Observations], DesignMatrix]
) -> Array:
    """−2 log of the restricted likelihood, for each factor."""
    rest, whole = (
        Expansion(model, means.rows.functionals, as_caps=True).symmetric()
        for model in (exact, erring)
    )
    errors = whole - rest
    means.add_noise(rest, 1.0)
    rest = np.tril(rest) + np.tril(rest, -1).T + np.diag(means.mismatch + 1e-6 * np.diag(whole))

    def of_means(rows: Observations) -> DesignMatrix:
        design = design_of(means.members)
        return replace(design, matrix=means.matrix @ design.matrix)

    seen = scipy.linalg.null_space(nuisance(means.rows, of_means).T)
    if not seen.size:
        return np.zeros(len(_FACTORS))
    ratios, vectors = scipy.linalg.eigh(seen.T @ errors @ seen, seen.T @ rest @ seen)
    variances = 1 + _FACTORS[:, None] * np.maximum(ratios, 0)
    squares = (vectors.T @ (seen.T @ means.rows.values)) ** 2
    return np.asarray((np.log(variances) + squares / variances).sum(axis=1))
