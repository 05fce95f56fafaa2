"""Parameters that enter the result, estimated once for all tiles.

A tile may be flat, or hold no benchmark, or no data at all, and its targets need the parameter all
the same. So tiles work on what these estimates leave, and find only small changes to them.
"""

from dataclasses import dataclass, replace

import numpy as np

from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations
from xcolloc.fitting.patches import patches_by_variable
from xcolloc.geometry import Array
from xcolloc.pipeline.parameters import Bias, HeightTrend, Parameter, Parameters, is_height_trend
from xcolloc.pipeline.problem import Problem
from xcolloc.quantities import BY_CODE, Functionals, quantity_named
from xcolloc.solvers.adaptation import Adaptation
from xcolloc.solvers.system import System
from xcolloc.support.threads import threads_for

_MOST_ROWS = 3_000
# Assumed: mGal/m by which the trend may differ in a tile, which is a density of 240 kg/m³.
_LOCAL_TREND = 0.01
# Assumed: a tile's offset may differ from the overall one by so many of its errors.
_LOCAL_OFFSET = 3.0


@dataclass(frozen=True, eq=False)
class OverallTrend:
    parameters: Parameters
    names: tuple[str, ...]
    estimates: Array
    covariance: Array

    @classmethod
    def of(
        cls, problem: Problem, model: Model, alpha: float, robust: bool
    ) -> "OverallTrend | None":
        parameters = problem.parameters
        if not parameters.enter_results:
            return None
        rows, how = _some_rows(problem), Adaptation(robust=True) if robust else None
        with threads_for(len(rows)):
            system = System(
                model, rows, parameters.for_tiles(), alpha=alpha, adaptation=how, strict=False
            )
        names = system.design.names
        is_trend = np.array([is_height_trend(name) for name in names], dtype=bool)
        kept = np.flatnonzero(parameters.trend(rows.functionals, names).any(axis=0) | is_trend)
        covariance = system.parameter_covariance[np.ix_(kept, kept)]
        return cls(parameters, tuple(names[k] for k in kept), system.parameters[kept], covariance)

    def values(self, functionals: Functionals) -> Array:
        return np.asarray(self.parameters.trend(functionals, self.names) @ self.estimates)

    def removed_from(self, observations: Observations) -> Observations:
        design = self.parameters(observations)
        return observations.with_values(
            observations.values - design.matrix @ self.shifts(design.names)
        )

    def shifts(self, names: tuple[str, ...]) -> Array:
        """What a tile's estimates of these parameters are changes to."""
        known = dict(zip(self.names, self.estimates, strict=True))
        return np.array([known.get(name, 0.0) for name in names])

    def variances(self, wanted: Functionals, in_tile: tuple[str, ...]) -> Array:
        """From those parameters that the tile does not estimate again."""
        rows = self.parameters.trend(wanted, self.names) * ~np.isin(self.names, in_tile)
        return np.asarray(np.einsum("ij,jk,ik->i", rows, self.covariance, rows))

    def for_tiles(self) -> Parameters:
        """With priors on the changes."""
        errors = np.sqrt(np.diag(self.covariance))

        def error_of(start: str) -> float:
            own = [e for name, e in zip(self.names, errors, strict=True) if name.startswith(start)]
            return float(f"{max(own, default=0.0):.2g}")

        def with_prior(item: Parameter) -> Parameter:
            if isinstance(item, HeightTrend):
                sigma = float(np.hypot(error_of("height trend"), _LOCAL_TREND))
            elif isinstance(item, Bias) and item.in_result and item.quantity:
                quantity = BY_CODE[quantity_named(item.quantity).code]
                sigma = _LOCAL_OFFSET * error_of(f"bias of {quantity.name}")
            else:
                return item
            return replace(item, sigma=min(sigma, item.sigma or np.inf) or item.sigma)

        return Parameters(tuple(map(with_prior, self.parameters.items)))


def _some_rows(problem: Problem) -> Observations:
    """Dense patches, which show how gravity follows the height, and wide ones for the offsets."""
    data = problem.data
    if data.row_count <= _MOST_ROWS:
        rows = Observations.join(problem.runner.compute(problem.local_pieces))
        return rows.in_order()
    groups = patches_by_variable(
        problem.runner, problem.local_pieces, data.row_count, len(data.sources)
    )
    dense = max(10 // len(groups), 2)
    rows = Observations.join([patch for each in groups for patch in (*each[:dense], each[-1])])
    keys = rows.columns["row"] * len(data.sources) + rows.columns["source"]
    return rows[np.unique(keys, return_index=True)[1]].in_order()
