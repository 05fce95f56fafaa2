"""One exact system or tiles; and for tiles, how far they reach and how they average."""

from collections.abc import Sequence
from dataclasses import replace

from xcolloc.collocation.method import Collocation
from xcolloc.collocation.overall_trend import OverallTrend
from xcolloc.covariance.interface import distance_to_fall, last_long_degree, own_quantity
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.data.observed.observations import Source
from xcolloc.data.observed.reading import Input
from xcolloc.geometry import METRES_PER_DEGREE
from xcolloc.pipeline.density import Density
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Settings
from xcolloc.pipeline.tile_rows import RowPlan
from xcolloc.pipeline.tiling import Tiling
from xcolloc.quantities import GEOID
from xcolloc.solvers.local_signal import SplitModel
from xcolloc.support.limits import require_exact_system, require_memory

_CHEAP_ROWS = 8_000
_CHEAP_OBSERVATIONS = 24_000
_TILE_LIMIT = 8_000
_AUTOMATIC_TILE_LIMIT = 4_000
_WIDEST_AUTOMATIC_CAP = 30.0
# Block means have small errors, beside which distant data count for more.
_BLOCK_ALLOWANCE = 1.75
# The greatest side of a cell over its distance from the tile. Going to a smoother quantity
# integrates, so distant data weigh more: they get finer cells, and are sought farther out.
_COARSENESS, _INTEGRAL_COARSENESS = 0.7, 0.2
_REACH, _INTEGRAL_REACH, _AVERAGED_INTEGRAL_REACH = 3, 8, 20
_STEPWISE_REACH = 8
# Degrees. So a local survey is seen whole, even if a fit has made too little of its long waves.
_LEAST_STEPWISE_CAP = 2.0
# In lengths of a correlated noise, where 9% of the correlation is left.
_NOISE_REACH = 4


def wants_exact(data: Input, settings: Settings) -> bool:
    """Decided from the Dataset's shape, so that it is the same for lazy and loaded values."""
    if settings.cap is None:
        require_exact_system(data.counts().get("observations_used", data.row_count))
        return True
    return is_cheap_exactly(data.row_count, data.value_count, settings)


def is_cheap_exactly(rows: int, values: int, settings: Settings) -> bool:
    """Whether an automatic cap means one exact system."""
    is_free_to_choose = settings.cap == "auto" and not (settings.local_scale or settings.stepwise)
    return is_free_to_choose and rows <= _CHEAP_ROWS and values <= _CHEAP_OBSERVATIONS


def tiling_for(
    density: Density, model: Model, settings: Settings, *, integrates: bool, blocks: bool
) -> Tiling:
    """`integrates` is whether the result is smoother than the data, and so needs distant ones."""
    allowance = _BLOCK_ALLOWANCE if blocks else 1.0
    cap, limit = settings.cap, _tile_limit(settings, allowance)
    if not isinstance(cap, float):
        far = _AVERAGED_INTEGRAL_REACH if settings.average_distant else _INTEGRAL_REACH
        cap = _automatic_cap(density, model, far if integrates else _REACH, limit, allowance)
    return Tiling(cap, limit, density, settings.average_distant)


def _tile_limit(settings: Settings, allowance: float) -> int:
    limit = settings.given_tile_limit
    if limit is None:
        limit = round(_AUTOMATIC_TILE_LIMIT * allowance) if settings.cap == "auto" else _TILE_LIMIT
    require_memory(limit**2, f"A tile of {limit:,} observations", "Lower max_tile_observations.")
    return limit


def coarseness_for(*, integrates: bool, blocks: bool) -> float:
    allowance = _BLOCK_ALLOWANCE if blocks else 1.0
    return _INTEGRAL_COARSENESS if integrates else _COARSENESS / allowance


def stepwise_tiling(
    cells: Density,
    model: Model,
    settings: Settings,
    sources: Sequence[Source],
    *,
    integrates: bool,
    blocks: bool,
) -> Tiling:
    """Far cells are few, so an automatic cap takes in all that the signal or the noise reaches."""
    cap, limit = settings.cap, _tile_limit(settings, _BLOCK_ALLOWANCE if blocks else 1.0)
    if not isinstance(cap, float):
        lengths = _AVERAGED_INTEGRAL_REACH if integrates or blocks else _STEPWISE_REACH
        noises = [each.shared_noise.length or 0.0 for each in sources if each.shared_noise]
        of_noise = _NOISE_REACH * max(noises, default=0.0) / METRES_PER_DEGREE
        reach = max(signal_reach(model) * lengths / _REACH, of_noise, _LEAST_STEPWISE_CAP)
        cap = float(f"{min(reach, _WIDEST_AUTOMATIC_CAP):.2g}")
    return Tiling(cap, limit, cells, averages=True, is_stepwise=True)


def in_tiles(
    problem: Problem, method: Collocation, settings: Settings, *, blocks: bool = False
) -> tuple[Tiling, Collocation]:
    """The tiles, and the method as each of them applies it."""
    model, integrates = method.model, problem.reaches_far(method.quantities)
    tiling = tiling_for(problem.density, model, settings, integrates=integrates, blocks=blocks)
    coarseness = coarseness_for(integrates=integrates, blocks=blocks)
    overall = OverallTrend.of(problem, model, method.alpha, method.robust)
    width = tiling.size + 2 * tiling.cap
    return tiling, replace(
        method,
        parameters=overall.for_tiles() if overall else problem.parameters,
        overall=overall,
        plan=RowPlan(
            coarseness if tiling.averages else None, tiling.limit, problem.parameters.of_each_arc
        ),
        split=SplitModel.of(model, width) if settings.local_scale else None,
    )


def _automatic_cap(
    density: Density, model: Model, lengths: float, limit: int, allowance: float
) -> float:
    """A few correlation lengths of the smoothest quantity, and more where data are few."""
    if isinstance(model, CovarianceModel):
        reach = lengths * _geoid_reach(model)
    else:
        reach = 8 * distance_to_fall(model, own_quantity(model), 0.5)
    affordable = density.radius_holding(limit // 6)
    return float(
        f"{min(max(min(reach * allowance, _WIDEST_AUTOMATIC_CAP), affordable, 1e-3), 180):.2g}"
    )


def signal_reach(model: Model) -> float:
    """Degrees beyond which an observation says next to nothing about the signal."""
    if isinstance(model, CovarianceModel):
        return float(f"{_REACH * _geoid_reach(model):.2g}")
    return float(f"{8 * distance_to_fall(model, own_quantity(model), 0.5):.2g}")


def _geoid_reach(model: CovarianceModel) -> float:
    """Where the geoid's covariance is halved, without a reference field's long-wave errors."""
    signal = model.above(last_long_degree(model)) if model.low_degrees else model
    return distance_to_fall(signal if signal.variance(GEOID.name) > 0 else model, GEOID, 0.5)
