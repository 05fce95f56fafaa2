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
from xcolloc.geometry import Array, Sites
from xcolloc.pipeline.job import THINNED, USED
from xcolloc.pipeline.parameter_results import parameter_notes
from xcolloc.pipeline.parameters import Parameters
from xcolloc.pipeline.tile_rows import InReach, RowPlan
from xcolloc.pipeline.tiling import Tile
from xcolloc.quantities import Functionals, Quantity
from xcolloc.solvers.system import System
from xcolloc.statistics.local_scale import local_scale_of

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
    local_scale: bool = False
    plan: RowPlan | None = None
    notes_parameters: bool = False

    @staticmethod
    def exact(observations: Observations, method: "Collocation") -> Any:
        system = System(method.model, observations, method.parameters, alpha=method.alpha)
        return functools.partial(method.estimate, system.check())

    def tile_system(
        self, near: InReach, tile: Tile, apart: Array | None = None
    ) -> tuple[System, int]:
        """Also how many observations were dropped. No mean mixes different labels in `apart`."""
        assert self.plan is not None
        scale, observations = 1.0, near.observations
        if self.local_scale:
            observations = observations.in_order()
            distance = tile.box.distance(observations.sites.lon, observations.sites.lat)
            scale = local_scale_of(self.model, observations, distance, self.parameters, self.alpha)
        rows, dropped = self.plan.rows(self.model, near, self.alpha, apart)
        system = System(
            self.model, rows, self.parameters, alpha=self.alpha, scale=scale, strict=False
        )
        return system, dropped

    def in_tile(self, near: InReach | None, tile: Tile) -> Any:
        if near is None:
            return self._prior
        system, dropped = self.tile_system(near, tile)
        return functools.partial(self.estimate, system.check(), dropped=dropped)

    def estimate(self, system: System, sites: Sites, dropped: int = 0) -> Columns:
        columns = {
            USED.name: np.full(len(sites), system.observation_count),
            THINNED.name: np.full(len(sites), dropped),
            SCALE.name: np.full(len(sites), system.scale),
        }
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
