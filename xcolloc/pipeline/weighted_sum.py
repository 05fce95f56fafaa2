"""Estimators that are a weighted sum of the observations, with weights that need no solving."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcolloc.covariance.model import Model
from xcolloc.data.assembly import Columns
from xcolloc.data.metadata import error_name
from xcolloc.data.observations import Observations
from xcolloc.geometry import Sites
from xcolloc.pipeline.job import USED
from xcolloc.quantities import Functionals, Quantity
from xcolloc.solvers.linear_errors import LinearEstimates, nearby_batches
from xcolloc.support.threads import map_threads


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """`weights_at` gives a sparse or dense row of weights for each site; errors follow by (9-52).

    `batch` is how many nearby sites are treated at once.
    """

    observations: Observations
    quantity: Quantity
    weights_at: Callable[[Sites], Any]
    model: Model | None
    batch: int

    def __call__(self, sites: Sites) -> Columns:
        values, errors, counts = np.zeros((3, len(sites)))

        def one_batch(rows: Any) -> None:
            weights = self.weights_at(sites[rows])
            values[rows], counts[rows] = (
                weights @ self.observations.values,
                (weights != 0).sum(axis=1),
            )
            if self.model is not None:
                estimates = LinearEstimates(self.model, self.observations, weights)
                errors[rows] = estimates.errors(Functionals.of(self.quantity, sites[rows]))

        map_threads(one_batch, nearby_batches(sites.vectors, self.batch))
        return {
            self.quantity.name: values,
            error_name(self.quantity.name): errors,
            USED.name: counts,
        }
