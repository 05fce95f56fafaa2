"""Collocation as the work of one task: a system from some rows, and estimates from it."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.model import Model
from xcolloc.data.assembly import Columns, Output
from xcolloc.data.metadata import error_name
from xcolloc.data.observations import Observations
from xcolloc.geometry import Array, Box, Sites
from xcolloc.pipeline.job import THINNED, USED
from xcolloc.pipeline.parameter_results import parameter_notes
from xcolloc.pipeline.parameters import Parameters
from xcolloc.pipeline.tile_rows import InReach, RowPlan
from xcolloc.pipeline.tiling import Tile
from xcolloc.quantities import Functionals, Quantity
from xcolloc.solvers.adaptation import Adaptation
from xcolloc.solvers.local_signal import SplitModel
from xcolloc.solvers.means import Means
from xcolloc.solvers.plausibility import with_warnings
from xcolloc.solvers.system import System

SCALE = Output(
    "covariance_scale", {"long_name": "local factor on the covariance model", "units": "1"}
)


@dataclass(frozen=True, eq=False)
class Collocation:
    model: Model
    parameters: Parameters
    alpha: float
    quantities: tuple[Quantity, ...] = ()
    errors: bool = True
    robust: bool = False
    split: SplitModel | None = None  # for a local scale
    plan: RowPlan | None = None
    notes_parameters: bool = False

    def system(
        self, rows: Observations | Means, area: Box | None = None, strict: bool = False
    ) -> System:
        is_adapted = self.robust or self.split is not None
        how = Adaptation(self.robust, self.split, area) if is_adapted else None
        return System(
            self.model, rows, self.parameters, alpha=self.alpha, adaptation=how, strict=strict
        )

    @staticmethod
    def exact(observations: Observations, method: "Collocation") -> Any:
        return functools.partial(
            method.estimate, with_warnings(method.system(observations, strict=True))
        )

    def tile_system(
        self, near: InReach, tile: Tile, apart: Array | None = None
    ) -> tuple[System, int]:
        """Also how many observations were dropped. No mean mixes different labels in `apart`."""
        assert self.plan is not None
        rows, dropped = self.plan.rows(self.model, near, self.alpha, apart)
        return self.system(rows, tile.extent), dropped

    def in_tile(self, near: InReach | None, tile: Tile) -> Any:
        if near is None:
            return self._prior
        system, dropped = self.tile_system(near, tile)
        return functools.partial(self.estimate, with_warnings(system), dropped=dropped)

    def estimate(self, system: System, sites: Sites, dropped: int = 0) -> Columns:
        columns = {
            USED.name: np.full(len(sites), system.observation_count),
            THINNED.name: np.full(len(sites), dropped),
        }
        if system.signal is not None:
            columns[SCALE.name] = system.signal.scale_at(sites)
        for quantity in self.quantities:
            wanted = Functionals.of(quantity, sites)
            trend = self.parameters.trend(wanted, system.design.names)
            columns[quantity.name], spread = system.predict(wanted, trend, self.errors)
            if spread is not None:
                columns[error_name(quantity.name)] = spread
        return columns | (parameter_notes(system) if self.notes_parameters else {})

    def _prior(self, sites: Sites) -> Columns:
        columns = {SCALE.name: np.ones(len(sites))}
        for quantity in self.quantities if self.errors else ():
            wanted = Functionals.of(quantity, sites)
            variances = Expansion(self.model, wanted).variances() + self.parameters.prior_variances(
                wanted
            )
            columns[error_name(quantity.name)] = np.sqrt(variances)
        return columns
