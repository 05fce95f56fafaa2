"""How far a map leaves its own data, at those of its sites that lie nearest to them."""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xcolloc.auto.check.sample import gathered
from xcolloc.collocation.leaving_out import SampleTile
from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations
from xcolloc.data.results.target import Target
from xcolloc.geometry import position_hash
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import Functionals, Quantity

# So many sites stand for a target.
TARGET_SITES = 40_000
# So many sites are compared, each with so many rows beside it. That makes one small system.
_SITES, _ROWS_A_SITE = 130, 3
# The median size of a normal deviate.
_MEDIAN_SIZE = 0.6745


def departure_of_map(
    result: xr.Dataset,
    target: Target,
    quantity: Quantity,
    problem: Problem,
    model: Model,
    settings: Settings,
) -> float:
    """Measure the departure in units of the noise and the error of stepping from rows to sites.

    A shift of the whole map does not count, since a bias may rightly have been removed.
    """
    some = target.some(TARGET_SITES)
    mapped = result[quantity.name].transpose(*target.dims).values.reshape(target.axes)
    mapped = mapped[np.ix_(*some.index)].ravel()
    sites, mapped = some.sites[np.isfinite(mapped)], mapped[np.isfinite(mapped)]
    if not len(sites):
        return 0.0
    tree = problem.coverage.tree
    gaps = tree.query(sites.vectors)[0].round(10)
    near = np.lexsort([position_hash(sites.lon, sites.lat), gaps])[:_SITES]
    reach = float(tree.query(sites.vectors[near], [min(_ROWS_A_SITE, tree.n)])[0].max()) + 1e-10
    wanted = Functionals.from_quantity(quantity, sites[near])
    rows = gathered(problem, _beside, wanted, reach)
    if len(rows := _beside(rows, wanted, reach)) < _ROWS_A_SITE:
        return 0.0
    system = SampleTile(problem.reductions.residuals(rows), problem, model, settings).system
    design, parameters = system.design, problem.parameters
    # Predict on the level of the largest group, so that the errors leave out the doubt of that.
    trend = parameters.trend(wanted, design.names)
    is_bias = ~np.isin(design.names, parameters.in_results(design.names))
    if (counts := np.isclose(design.matrix.toarray(), 1).sum(axis=0) * is_bias).any():
        trend[:, np.lexsort([design.sigmas, counts])[-1]] = 1.0
    values, errors = system.predict(wanted, trend)
    assert errors is not None
    differences = mapped[near] - problem.reductions(wanted) - values
    allowed = np.hypot(errors, np.median(rows.total_noise)) + 1e-100
    shift = np.quantile(differences, 0.5, weights=1 / allowed, method="inverted_cdf")
    return float(np.median(np.abs(differences - shift) / allowed) / _MEDIAN_SIZE)


def _beside(rows: Observations, wanted: Functionals, reach: float) -> Observations:
    """Select the nearest rows of the same quantity."""
    vectors = wanted.sites.vectors
    is_near = np.isfinite(KDTree(vectors).query(rows.sites.vectors, distance_upper_bound=reach)[0])
    rows = rows[is_near & (rows.functionals.codes == wanted.codes[0])]
    if not len(rows):
        return rows
    nearest = KDTree(rows.sites.vectors).query(vectors, min(_ROWS_A_SITE, len(rows)))[1]
    return rows[np.unique(nearest)]
