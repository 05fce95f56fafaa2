"""One exact system or tiles; and for tiles, how far they reach and how they average."""

from dataclasses import replace
from typing import Any

import numpy as np

from xcolloc.covariance.interface import distance_to_fall, own_quantity
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.errors import CollocError, positive, whole_number
from xcolloc.estimators.collocation.method import Collocation
from xcolloc.estimators.collocation.overall_trend import OverallTrend
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.tile_rows import RowPlan
from xcolloc.pipeline.tiling import Tiling
from xcolloc.quantities import GEOID
from xcolloc.solvers.local_signal import SplitModel
from xcolloc.support.limits import MAX_EXACT_OBSERVATIONS, require_exact_system, require_memory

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


def wants_exact(problem: Problem, cap: Any, local_scale: bool = False) -> bool:
    """Decided from the Dataset's shape, so that it is the same for lazy and loaded values."""
    rows = problem.data.row_count
    if cap is None:
        if local_scale:
            raise CollocError('local_scale works tile by tile; give a cap, or cap="auto".')
        require_exact_system(problem.counts.get("observations_used", rows))
        return True
    if isinstance(cap, str) and cap == "auto":
        most = sum(int(np.prod(shape)) for shape in problem.data.shapes)
        return rows <= _CHEAP_ROWS and most <= _CHEAP_OBSERVATIONS and not local_scale
    if isinstance(cap, str) or not 1e-4 <= positive("cap", cap) <= 180:
        raise CollocError(f'cap is {cap!r}; give degrees from 0.0001 to 180, None or "auto".')
    return False


def in_tiles(
    problem: Problem,
    method: Collocation,
    cap: Any,
    limit: int | None = None,
    *,
    blocks: bool = False,
    averages: bool,
    local_scale: bool,
) -> tuple[Tiling, Collocation]:
    """The tiles, and the method as each of them applies it."""
    model, wanted = method.model, method.quantities
    integrates = problem.reaches_far(wanted)
    allowance = _BLOCK_ALLOWANCE if blocks else 1.0
    if limit is None:
        limit = round(_AUTOMATIC_TILE_LIMIT * allowance) if cap == "auto" else _TILE_LIMIT
    limit = whole_number("max_tile_observations", limit, 50, MAX_EXACT_OBSERVATIONS)
    require_memory(limit**2, f"A tile of {limit:,} observations", "Lower max_tile_observations.")
    if cap == "auto":
        far = _AVERAGED_INTEGRAL_REACH if averages else _INTEGRAL_REACH
        cap = _automatic_cap(problem, model, far if integrates else _REACH, limit, allowance)
    coarseness = _INTEGRAL_COARSENESS if integrates else _COARSENESS / allowance
    tiling = Tiling(float(cap), limit, problem.density, averages)
    overall = OverallTrend.of(problem, model, method.alpha, method.robust)
    return tiling, replace(
        method,
        parameters=overall.for_tiles() if overall else problem.parameters,
        overall=overall,
        plan=RowPlan(coarseness if averages else None, limit, problem.parameters.of_each_arc),
        split=SplitModel.of(model, tiling.size + 2 * tiling.cap) if local_scale else None,
    )


def _automatic_cap(
    problem: Problem, model: Model, lengths: float, limit: int, allowance: float
) -> float:
    """A few correlation lengths of the smoothest quantity, and more where data are few."""
    if isinstance(model, CovarianceModel):
        reach = lengths * _geoid_reach(model)
    else:
        reach = 8 * distance_to_fall(model, own_quantity(model), 0.5)
    affordable = problem.density.radius_holding(limit // 6)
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
    signal = model.above(len(model.low_degrees) - 1) if model.low_degrees else model
    return distance_to_fall(signal if signal.variance(GEOID.name) > 0 else model, GEOID, 0.5)
