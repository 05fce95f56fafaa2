"""Estimators that are a weighted sum of the observations, with weights that need no solving."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcolloc.covariance.linear_errors import LinearEstimates, nearby_batches
from xcolloc.covariance.model import Model
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.observed.observations import Observations
from xcolloc.data.results.assembly import Columns
from xcolloc.geometry import Sites
from xcolloc.pipeline.job import USED
from xcolloc.quantities import Functionals, Quantity
from xcolloc.support.threads import map_threads


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """The estimate Σ α l of one quantity, with its errors from `LinearEstimates`.

    `weights_at` gives a sparse or dense row of weights α for each site, and any more columns for
    the result. `batch` is how many nearby sites are treated at once.
    """

    observations: Observations
    quantity: Quantity
    weights_at: Callable[[Sites], tuple[Any, Columns]]
    model: Model | None
    batch: int

    def __call__(self, sites: Sites) -> Columns:
        return in_nearby_batches(self._batch, sites, self.batch)

    def _batch(self, sites: Sites) -> Columns:
        weights, columns = self.weights_at(sites)
        columns[self.quantity.name] = weights @ self.observations.values
        columns[USED.name] = (weights != 0).sum(axis=1)
        if self.model is not None:
            estimates = LinearEstimates(self.model, self.observations, weights)
            wanted = Functionals.from_quantity(self.quantity, sites)
            columns[error_name(self.quantity.name)] = estimates.errors(wanted)
        return columns


def in_nearby_batches(function: Callable[[Sites], Columns], sites: Sites, size: int) -> Columns:
    """Apply a function to compact groups of the sites, on the threads that are free."""
    groups = nearby_batches(sites.vectors, size)
    parts = map_threads(lambda rows: function(sites[rows]), groups)
    back = np.argsort(np.concatenate(groups))
    return {name: np.concatenate([part[name] for part in parts])[back] for name in parts[0]}
