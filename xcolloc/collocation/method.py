"""Collocation as the work of one task: a system from some rows, and estimates from it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcolloc.collocation.overall_trend import OverallTrend
from xcolloc.collocation.remedies import NO_REMEDIES, Remedies
from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.model import Model
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.observed.observations import Observations
from xcolloc.data.results.assembly import Columns
from xcolloc.geometry import Array, Box, Sites
from xcolloc.pipeline.job import SCALE, THINNED, USED
from xcolloc.pipeline.parameter_results import parameter_notes
from xcolloc.pipeline.parameters import Parameters
from xcolloc.pipeline.tile_rows import InReach, RowPlan
from xcolloc.pipeline.tiling import Tile
from xcolloc.quantities import Functionals, Quantity
from xcolloc.solvers.adaptation import Adaptation
from xcolloc.solvers.local_signal import SplitModel
from xcolloc.solvers.means import Means
from xcolloc.solvers.plausibility import (
    OnMisfit,
    has_outliers,
    has_sea_level_offset,
    held_to_its_model,
)
from xcolloc.solvers.system import System
from xcolloc.support.threads import threads_for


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
    overall: OverallTrend | None = None
    on_misfit: OnMisfit = "refuse"  # of one exact system
    remedies: Remedies = NO_REMEDIES  # for each system to apply by itself

    def system(
        self, rows: Observations | Means, area: Box | None = None, strict: bool = False
    ) -> System:
        is_adapted = self.robust or self.split is not None
        how = Adaptation(self.robust, self.split, area) if is_adapted else None
        with threads_for(len(rows.rows if isinstance(rows, Means) else rows)):
            return System(
                self.model, rows, self.parameters, alpha=self.alpha, adaptation=how, strict=strict
            )

    @staticmethod
    def exact(observations: Observations, method: "Collocation") -> Any:
        method, system, _ = method._remedied(lambda how: (how.system(observations, strict=True), 0))
        return functools.partial(method.estimate, held_to_its_model(system, method.on_misfit))

    def _remedied(
        self, build: Callable[["Collocation"], tuple[System, int]]
    ) -> tuple["Collocation", System, int]:
        """Build a system as `tile_system` does, and again with the remedy for what it finds."""
        method, built = self, build(self)
        if self.remedies.weighs_outliers and has_outliers(built[0]):
            built = build(method := replace(method, robust=True))
        if self.remedies.offset is not None and has_sea_level_offset(built[0]):
            built = build(method := replace(method, parameters=Parameters((self.remedies.offset,))))
        return method, *built

    def tile_system(
        self, near: InReach, tile: Tile, apart: Array | None = None
    ) -> tuple[System, int]:
        """Also how many observations were dropped. No mean mixes different labels in `apart`."""
        assert self.plan is not None
        if self.overall is not None:
            near = replace(near, observations=self.overall.removed_from(near.observations))
        rows, dropped = self.plan.rows(self.model, near, self.alpha, apart)
        return self.system(rows, tile.extent), dropped

    def in_tile(self, near: InReach | None, tile: Tile) -> Any:
        if near is None:
            return self._prior
        method, system, dropped = self._remedied(lambda how: how.tile_system(near, tile))
        system = held_to_its_model(system, "widen")
        return functools.partial(method.estimate, system, dropped=dropped)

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
        if self.notes_parameters:
            shifts = self.overall.shifts(system.design.names) if self.overall else 0.0
            columns |= parameter_notes(system, shifts)
        return self._with_overall(columns, sites, system.design.names)

    def _prior(self, sites: Sites) -> Columns:
        columns = {SCALE.name: np.ones(len(sites))}
        for quantity in self.quantities if self.errors else ():
            variances = Expansion(self.model, Functionals.of(quantity, sites)).variances()
            columns[error_name(quantity.name)] = np.sqrt(variances)
        return self._with_overall(columns, sites, ())

    def _with_overall(self, columns: Columns, sites: Sites, in_tile: tuple[str, ...]) -> Columns:
        if self.overall is None:
            return columns
        for quantity in self.quantities:
            wanted, error = Functionals.of(quantity, sites), error_name(quantity.name)
            columns[quantity.name] = columns.get(quantity.name, 0.0) + self.overall.values(wanted)
            if self.errors:
                columns[error] = np.sqrt(
                    columns[error] ** 2 + self.overall.variances(wanted, in_tile)
                )
        return columns
