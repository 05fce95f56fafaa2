"""The white noise of single groups, such as cruises, once the model and the usual noise are known.

Each group is judged in a patch of its own rows and of their nearest neighbours in other groups.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations, groups_of, label_codes
from xcolloc.fitting.likelihood import FitPatch, with_nugget
from xcolloc.geometry import Array, as_text, position_hash
from xcolloc.support import lapack
from xcolloc.support.design_matrix import DesignMatrix

# Assumed: with fewer rows a group keeps the usual noise.
_FEWEST = 30
# A group is seen in so many runs of so many neighbours, among as many other rows.
_RUNS, _RUN = 4, 40
_MOST_GROUPS = 200
# Assumed: the logarithm of the factor on the variance has this spread, and must gain this much in
# −2 log likelihood, which is more than chance gives.
_SPREAD, _WORTH = 2.0, 8.0
_LOGARITHMS = np.linspace(-5, 9, 141)


def factors_by_group(
    model: Model,
    rows: Observations,
    labels: Array,
    source: int,
    design_of: Callable[[Observations], DesignMatrix],
) -> dict[str, float]:
    """On the white noise's standard deviation, for that source's groups that clearly differ."""
    names, codes = label_codes(labels)
    codes = np.where(rows.columns["source"] == source, codes, -1)
    groups = [group for group in groups_of(codes) if len(group) >= _FEWEST]
    found, tree = {}, KDTree(rows.sites.vectors)
    for group in sorted(groups, key=len)[-_MOST_GROUPS:] if len(groups) > 1 else ():
        own = _some_runs(rows, group)
        others = np.setdiff1d(tree.query(tree.data[own], min(24, tree.n))[1], group)
        others = others[:: len(others) // len(own) + 1]
        if (factor := _factor(model, rows, own, others, design_of)) != 1:
            found[str(as_text(names)[codes[group[0]]])] = factor
    return found


def _some_runs(rows: Observations, group: Array) -> Array:
    sites = rows.sites[group]
    centres = sites.vectors[np.argsort(position_hash(sites.lon, sites.lat))[:_RUNS]]
    return np.asarray(
        group[np.unique(KDTree(sites.vectors).query(centres, min(_RUN, len(group)))[1])]
    )


def _factor(
    model: Model,
    rows: Observations,
    own: Array,
    others: Array,
    design_of: Callable[[Observations], DesignMatrix],
) -> float:
    """Only those rows' variances change, so one eigenproblem gives the likelihood of any factor."""
    chosen = np.append(own, others)
    chosen = chosen[FitPatch.order_of(rows[chosen])]
    some, is_own = rows[chosen], np.isin(chosen, own)
    patch = FitPatch.of(some, design_of, sees_mean=False)
    usual = np.ones(len(rows.sources)), {k: each.noise for k, each in patch.shared.items()}
    signal = Expansion(model, some.functionals, as_caps=True).symmetric()
    covariance = patch.with_noise(with_nugget(signal), *usual)
    patch.weigh(covariance, *usual)
    if (terms := patch.terms(covariance)) is None:
        return 1.0
    taken = lapack.solve_rows(terms[2], terms[3], transposed=True)
    precision = lapack.inverse_from_factor(terms[2]) - taken.T @ taken
    noise = some.noise[is_own]
    sizes, patterns = np.linalg.eigh(precision[np.ix_(is_own, is_own)] * np.outer(noise, noise))
    pulls = (noise * (precision @ patch.values)[is_own] @ patterns) ** 2
    added = np.expm1(_LOGARITHMS)[:, None]
    growth = 1 + added * np.clip(sizes, 0, 1)
    costs = (np.log(growth) - added * pulls / growth).sum(axis=1) + (_LOGARITHMS / _SPREAD) ** 2
    return float(np.exp(_LOGARITHMS[np.argmin(costs)] / 2)) if costs.min() < -_WORTH else 1.0
