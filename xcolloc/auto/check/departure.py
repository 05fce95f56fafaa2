"""How far a map leaves its own data, at those of its sites that lie nearest to them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xcolloc.collocation.tiler.trial import Trial
from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import Array, Sites, position_hash
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import Functionals, Quantity

# So many sites are compared, each with so many rows beside it. That makes one small system.
_SITES, _ROWS_A_SITE = 130, 3
# The median size of a normal deviate.
_MEDIAN_SIZE = 0.6745


@dataclass(frozen=True, eq=False)
class Mapped:
    """The result's values of the checked quantity at some of its sites."""

    quantity: Quantity
    sites: Sites
    values: Array

    def departure(self, problem: Problem, model: Model, settings: Settings) -> float:
        """In units of the noise, and of the doubt in stepping from the rows to the sites.

        A shift of the whole map does not count, since a bias may rightly have been removed.
        """
        tree, runner = problem.density.tree, problem.runner
        gaps = tree.query(self.sites.vectors)[0].round(10)
        near = np.lexsort([position_hash(self.sites.lon, self.sites.lat), gaps])[:_SITES]
        sites = self.sites[near]
        reach = float(tree.query(sites.vectors, [min(_ROWS_A_SITE, tree.n)])[0].max()) + 1e-10
        wanted = Functionals.of(self.quantity, sites)
        calls = [(piece, wanted, reach) for piece in problem.data.pieces(runner)]
        rows = Observations.join(runner.compute(runner.map("beside", _beside, calls)))
        if len(rows := _beside(rows.in_order(), wanted, reach)) < _ROWS_A_SITE:
            return 0.0
        trial = Trial(model, problem.reductions.residuals(rows), problem.parameters, settings)
        values, errors = trial.predict(wanted)
        differences = self.values[near] - problem.reductions(wanted) - values
        allowed = np.hypot(errors, np.median(rows.total_noise)) + 1e-100
        shift = np.quantile(differences, 0.5, weights=1 / allowed, method="inverted_cdf")
        return float(np.median(np.abs(differences - shift) / allowed) / _MEDIAN_SIZE)


def _beside(rows: Observations, wanted: Functionals, reach: float) -> Observations:
    """The nearest rows of the same quantity."""
    vectors = wanted.sites.vectors
    is_near = np.isfinite(KDTree(vectors).query(rows.sites.vectors, distance_upper_bound=reach)[0])
    rows = rows[is_near & (rows.functionals.codes == wanted.codes[0])]
    if not len(rows):
        return rows
    nearest = KDTree(rows.sites.vectors).query(vectors, min(_ROWS_A_SITE, len(rows)))[1]
    return rows[np.unique(nearest)]
