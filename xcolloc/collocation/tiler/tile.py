"""The work of one tile: one system of the cells around it, factorised once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xcolloc.collocation.tiler.bands import (
    BandedRows,
    Bands,
    scale_at,
    variances_under,
)
from xcolloc.collocation.tiler.overall import Overall, noise_of
from xcolloc.collocation.tiler.pyramid import Pyramid
from xcolloc.collocation.tiler.repeats import Repeats
from xcolloc.collocation.tiler.stack import Stack
from xcolloc.collocation.tiler.strength import StrengthMap
from xcolloc.collocation.tiler.unknowns import Unknowns
from xcolloc.collocation.tiler.varying_trend import (
    WithVaryingTrend,
    variances_of_change,
)
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.results.assembly import Columns
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Box, Sites
from xcolloc.pipeline.job import SCALE, USED
from xcolloc.pipeline.parameters import is_height_trend
from xcolloc.quantities import Functionals, Quantity
from xcolloc.solvers.plausibility import held_to_its_model
from xcolloc.solvers.system import GivenCovariances, System

_FINEST, _COARSEST = 0.05, 2.0


@dataclass(frozen=True, eq=False)
class TileWork:
    """`coarseness` is the greatest side of a cell over its distance. `limit` bounds the rows.

    A tile takes finer cells as long as it keeps within `cheap_rows`. For `faint`, see `Pyramid`.
    """

    bands: Bands
    unknowns: Unknowns
    quantities: tuple[Quantity, ...]
    errors: bool
    robust: bool
    coarseness: float
    limit: int
    cheap_rows: int
    faint: float
    refused: tuple[str, ...] = ()

    def cells(self, pyramids: list[Pyramid], core: Box, cap: float) -> Stack | None:
        choosers = [
            functools.partial(each.around, each.gaps_to(core), cap, self.faint) for each in pyramids
        ]
        chosen = self._chosen(lambda *sizes: [choose(*sizes) for choose in choosers], core)
        parts = [each.stack[rows] for each, rows in zip(pyramids, chosen, strict=True) if len(rows)]
        if not parts:
            return None
        stack = Stack.join(parts)
        order = stack.in_kinds()
        return stack if np.all(np.diff(order) > 0) else stack[order]

    def _chosen(self, around: Callable[[float, float], list[Array]], core: Box) -> list[Array]:
        """Over the limit, cells first grow faster with distance, and then within the tile."""
        coarseness, least, cheap = self.coarseness, 0.0, min(self.cheap_rows, self.limit)
        chosen = around(coarseness, least)
        while coarseness > _FINEST and _count(chosen) < 0.75 * cheap:
            coarseness /= 1.5
            if _count(finer := around(coarseness, least)) > cheap:
                return chosen
            chosen = finer
        while _count(chosen) > self.limit:
            if least > 360:
                raise CollocError(
                    f"Even at their coarsest, the data around a tile make over {self.limit:,} "
                    "rows. Raise max_tile_observations, or lower the cap."
                )
            if coarseness < _COARSEST:
                coarseness = min(1.5 * coarseness + 0.05, _COARSEST)
            else:
                least = max(1.5 * least, (core.north - core.south) / 250)
            chosen = around(coarseness, least)
        return chosen


def _count(chosen: list[Array]) -> int:
    return sum(map(len, chosen))


class TileSolution:
    """Call it on sites. It solves for what the overall parameters leave, and keeps their errors."""

    def __init__(
        self, work: TileWork, pyramids: list[Pyramid], overall: Overall, core: Box, cap: float
    ) -> None:
        maps = [each.strength.near(core) for each in pyramids]
        self._work = work
        self._strength = StrengthMap.join([StrengthMap.empty(work.bands.widths), *maps])
        stack = work.cells(pyramids, core, cap)
        in_rows = () if stack is None else stack.entries.design.names
        in_results = work.unknowns.overall.in_results(overall.names)
        self._names = (*in_rows, *(name for name in in_results if name not in in_rows))
        self._is_trend = np.array(list(map(is_height_trend, self._names)), dtype=bool)
        self._estimates, self._root = overall.of_some(self._names)
        self._system = (
            None
            if stack is None
            else held_to_its_model(self._system_of(stack), "widen", work.refused)
        )

    def _system_of(self, stack: Stack) -> System:
        work = self._work
        repeats = Repeats(work.bands.model, stack)
        design = np.pad(repeats.design, ((0, 0), (0, len(self._names) - repeats.design.shape[1])))
        rows = stack.cells.with_values(repeats.values - design @ self._estimates)
        given: GivenCovariances = BandedRows(
            work.bands, self._strength, rows.functionals, noise_of(stack, repeats), work.robust
        )
        if self._is_trend.any():
            heights = design[:, self._is_trend]
            given = WithVaryingTrend(given, rows.sites.vectors, heights, self._heights)
        doubts = (design @ self._root).T
        return System(
            work.bands.model, rows, work.unknowns.local, strict=False, given=given, doubts=doubts
        )

    def _trend(self, wanted: Functionals) -> Array:
        return self._work.unknowns.overall.trend(wanted, self._names)

    def _heights(self, wanted: Functionals) -> Array:
        return np.asarray(self._trend(wanted)[:, self._is_trend])

    def __call__(self, sites: Sites) -> Columns:
        work, system = self._work, self._system
        columns = {USED.name: np.full(len(sites), system.observation_count if system else 0)}
        if work.bands.widths:
            columns[SCALE.name] = scale_at(work.bands, self._strength, sites)
        for quantity in work.quantities:
            wanted = Functionals.of(quantity, sites)
            trend = self._trend(wanted)
            signal, errors = self._signal(wanted, trend @ self._root)
            columns[quantity.name] = signal + trend @ self._estimates
            if errors is not None:
                columns[error_name(quantity.name)] = errors
        return columns

    def _signal(self, wanted: Functionals, doubts: Array) -> tuple[Array, Array | None]:
        work, system = self._work, self._system
        if system is not None:
            local = np.zeros((len(wanted), len(system.design.names)))
            return system.predict(wanted, local, work.errors, doubts)
        if not work.errors:
            return np.zeros(len(wanted)), None
        prior = variances_under(work.bands, self._strength, wanted)
        prior += variances_of_change(self._heights(wanted)) + (doubts**2).sum(axis=1)
        return np.zeros(len(wanted)), np.sqrt(prior)
