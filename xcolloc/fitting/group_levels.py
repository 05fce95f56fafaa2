"""The white noise of single groups, such as cruises, once the model and the usual noise are known.

Each group is judged in a patch of its own rows and of their nearest neighbours in other groups.
"""

import numpy as np
from scipy.spatial import KDTree

from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations, groups_of, label_codes
from xcolloc.fitting.families.noise import NoiseFamily, NoiseToFit
from xcolloc.fitting.likelihood import DesignOf, Patch, signal_matrices
from xcolloc.geometry import Array, as_text, position_hash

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
    model: Model, rows: Observations, labels: Array, source: int, design_of: DesignOf
) -> dict[str, float]:
    """Return a factor on the white noise's standard deviation for each group that stands out."""
    names, codes = label_codes(labels)
    codes = np.where(rows.columns["source"] == source, codes, -1)
    groups = [group for group in groups_of(codes) if len(group) >= _FEWEST]
    factors, tree = {}, KDTree(rows.sites.vectors)
    for group in sorted(groups, key=len)[-_MOST_GROUPS:] if len(groups) > 1 else ():
        members = _some_runs(rows, group)
        others = np.setdiff1d(tree.query(tree.data[members], min(24, tree.n))[1], group)
        chosen = np.append(members, others[:: len(others) // len(members) + 1])
        chosen = chosen[Patch.order_of(rows[chosen])]
        if (factor := _factor(model, rows[chosen], np.isin(chosen, members), design_of)) != 1:
            factors[str(as_text(names)[codes[group[0]]])] = factor
    return factors


def _some_runs(rows: Observations, group: Array) -> Array:
    sites = rows.sites[group]
    centres = sites.vectors[np.argsort(position_hash(sites.lon, sites.lat))[:_RUNS]]
    return np.asarray(
        group[np.unique(KDTree(sites.vectors).query(centres, min(_RUN, len(group)))[1])]
    )


def _factor(model: Model, rows: Observations, is_member: Array, design_of: DesignOf) -> float:
    """Find the most probable factor on the standard deviations S of the members.

    Let λ and V be the eigenvalues and eigenvectors of S P S, and z = Vᵀ S P y, over the members.
    Multiplying their variances by 1 + t changes the cost of `likelihood` by

        Σ ln(1 + tλ) − t z² / (1 + tλ),

    so one factorisation gives the cost of every factor, and no search is needed.
    """
    patch, levels = Patch(rows, design_of(rows)), NoiseFamily(NoiseToFit(), rows).levels({})
    covariance = signal_matrices(model, [patch])[0] + patch.noise(levels)
    patch.find_blunders(covariance, levels)
    if (cholesky_factor := patch.factorised(covariance)) is None:
        return 1.0
    precision, noise = patch.precision(cholesky_factor), rows.noise[is_member]
    of_members = precision.matrix[np.ix_(is_member, is_member)]
    eigenvalues, vectors = np.linalg.eigh(of_members * np.outer(noise, noise))
    z, t = noise * precision.weighted[is_member] @ vectors, np.expm1(_LOGARITHMS)[:, None]
    growth = 1 + t * np.clip(eigenvalues, 0, 1)
    costs = (np.log(growth) - t * z**2 / growth).sum(axis=1) + (_LOGARITHMS / _SPREAD) ** 2
    return float(np.exp(_LOGARITHMS[np.argmin(costs)] / 2)) if costs.min() < -_WORTH else 1.0
