"""Least-squares collocation, in one exact system or tile by tile."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.data.assembly import Columns, Output
from xcolloc.data.metadata import error_name
from xcolloc.data.observations import Observations
from xcolloc.data.request import Request
from xcolloc.data.target import Chunks
from xcolloc.errors import CollocError, positive, warn, whole_number
from xcolloc.geometry import Sites
from xcolloc.pipeline.job import THINNED, USED, Job
from xcolloc.pipeline.parameters import Parameters
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.tiling import Tile, Tiling
from xcolloc.quantities import GEOID, Functionals, Quantity
from xcolloc.reference.field import ReferenceField
from xcolloc.solvers.system import System
from xcolloc.statistics.local_scale import local_scale_of
from xcolloc.support.limits import MAX_EXACT_OBSERVATIONS, require_exact_system, require_memory
from xcolloc.support.runner import Progress

SCALE = Output(
    "covariance_scale", {"long_name": "local factor on the covariance model", "units": "1"}
)
PATCH_SIZE = 2_500

_CHEAP_ROWS = 8_000
_CHEAP_OBSERVATIONS = 24_000
_TILE_LIMIT = 8_000
_AUTOMATIC_TILE_LIMIT = 4_000
_WIDEST_AUTOMATIC_CAP = 30.0
# Block means have small errors, beside which distant data count for more.
_BLOCK_ALLOWANCE = 1.75


def predict(
    ds: xr.Dataset,
    quantity: str | list[str],
    at: xr.Dataset,
    *,
    covariance: Model | None = None,
    parameters: Any = (),
    cap: float | str | None = "auto",
    alpha: float = 1.0,
    reference: ReferenceField | None = None,
    errors: bool = True,
    local_scale: bool = False,
    max_tile_observations: int | None = None,
    chunks: Chunks = None,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Estimate any quantities from any mix of observations by least-squares collocation.

    The estimate is cᵀ (C + αD)⁻¹ y and its error variance C₀ − cᵀ (C + αD)⁻¹ c (Rapp 1978, eq. 4,
    5).

    Parameters
    ----------
    quantity : a name from the table of quantities, or a list
    at : the target
    covariance : a model; None fits one to the data
    parameters : such as ``[xc.Bias()]``; a tiled run estimates them in each tile
    cap : degrees, None or "auto"
        A number solves tile by tile, each target seeing at least the data within that distance.
        None is one exact system. "auto" is exact up to 8,000 rows, else a cap from the model.
    alpha : multiplies the noise covariance
    reference : a field to remove and restore; None is the ellipsoid alone
    errors : False skips the errors, which are most of the work on a large target
    local_scale : let the model's amplitude follow the data from tile to tile
    max_tile_observations : a tile with more drops its most distant data first, and counts them
        The default is 8,000, or with an automatic cap 4,000 (7,000 for block means).
    chunks : "auto" or a mapping over the target's dimensions, for a lazy result
    progress : True, False or "auto"

    Returns
    -------
    The quantities, their errors and ``observation_count``; from tiles also ``thinned_count``.
    """
    alpha = positive("alpha", alpha, or_zero=True)
    job = Job(ds, Request(quantity, at, errors, chunks), reference, progress, parameters=parameters)
    job.data.require_noise()
    is_exact = wants_exact(job, cap, local_scale)
    model = job.use_model(covariance, job.quantities)
    attrs: dict[str, Any] = {"alpha": alpha, "parameters": str(job.parameters)}
    if is_exact:
        method = Collocation(model, job.parameters, alpha, job.quantities, job.errors)
        pieces = job.whole(Collocation.exact, job.runner.share("method", method), size=PATCH_SIZE)
        return job.result("collocation", pieces, [USED], solver="exact", cap="none", **attrs)
    tiling = tiling_for(
        job, model, job.quantities, cap, max_tile_observations, job.target.has_blocks
    )
    method = Collocation(
        model, job.parameters.for_tiles(), alpha, job.quantities, job.errors, local_scale
    )
    pieces = job.tiled(tiling, method.in_tile)
    attrs |= {"cap": tiling.cap, "tiles": len(pieces), "max_tile_observations": tiling.limit}
    more = [USED, THINNED, SCALE] if local_scale else [USED, THINNED]
    result = job.result(
        "collocation", pieces, more, solver="tiled", local_scale=local_scale, **attrs
    )
    is_promised = cap != "auto" and max_tile_observations is None and not job.runner.is_lazy
    if is_promised and result[THINNED.name].any():
        warn(
            f"Some tiles had over {tiling.limit:,} observations within the cap and dropped distant "
            "ones; thinned_count says how many. Lower the cap, thin the data, or set "
            "max_tile_observations."
        )
    return result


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


def tiling_for(
    problem: Problem,
    model: Model,
    wanted: Sequence[Quantity],
    cap: Any,
    limit: int | None,
    blocks: bool = False,
) -> Tiling:
    allowance = _BLOCK_ALLOWANCE if blocks else 1.0
    if limit is None:
        limit = round(_AUTOMATIC_TILE_LIMIT * allowance) if cap == "auto" else _TILE_LIMIT
    limit = whole_number("max_tile_observations", limit, 50, MAX_EXACT_OBSERVATIONS)
    require_memory(limit**2, f"A tile of {limit:,} observations", "Lower max_tile_observations.")
    if cap == "auto":
        cap = _automatic_cap(problem, model, wanted, limit, allowance)
    return Tiling(float(cap), limit, problem.density)


def _automatic_cap(
    problem: Problem, model: Model, wanted: Sequence[Quantity], limit: int, allowance: float
) -> float:
    """A few correlation lengths of the smoothest quantity, and more where data are few."""
    if isinstance(model, CovarianceModel):
        # Going to a smoother quantity integrates, and that reaches far.
        integrates = problem.integrates(wanted)
        reach = (8 if integrates else 3) * _geoid_reach(model)
    else:
        reach = 8 * model._falls_to(model._own_quantity, 0.5)
    affordable = problem.density.radius_holding(limit // 6)
    return float(
        f"{min(max(min(reach * allowance, _WIDEST_AUTOMATIC_CAP), affordable, 1e-3), 180):.2g}"
    )


def _geoid_reach(model: CovarianceModel) -> float:
    """Where the geoid's covariance is halved, without a reference field's long-wave errors."""
    signal = model.above(len(model.low_degrees) - 1) if model.low_degrees else model
    return (signal if signal.variance(GEOID.name) > 0 else model)._falls_to(GEOID, 0.5)


@dataclass(frozen=True, eq=False)
class Collocation:
    model: Model
    parameters: Parameters
    alpha: float
    quantities: tuple[Quantity, ...] = ()
    errors: bool = True
    local_scale: bool = False

    @staticmethod
    def exact(observations: Observations, method: "Collocation") -> Any:
        system = System(method.model, observations, method.parameters, alpha=method.alpha)
        return functools.partial(method.estimate, system.check())

    def tile_system(self, observations: Observations, tile: Tile) -> System:
        scale = 1.0
        if self.local_scale:
            distance = tile.box.distance(observations.sites.lon, observations.sites.lat)
            scale = local_scale_of(self.model, observations, distance, self.parameters, self.alpha)
        return System(
            self.model, observations, self.parameters, alpha=self.alpha, scale=scale, strict=False
        )

    def in_tile(self, observations: Observations | None, tile: Tile) -> Any:
        if observations is None:
            return self._prior
        return functools.partial(self.estimate, self.tile_system(observations, tile).check())

    def estimate(self, system: System, sites: Sites) -> Columns:
        columns = {
            USED.name: np.full(len(sites), len(system)),
            SCALE.name: np.full(len(sites), system.scale),
        }
        for quantity in self.quantities:
            wanted = Functionals.of(quantity, sites)
            trend = self.parameters.trend(wanted, system.design.names)
            columns[quantity.name], spread = system.predict(wanted, trend, self.errors)
            if spread is not None:
                columns[error_name(quantity.name)] = spread
        return columns

    def _prior(self, sites: Sites) -> Columns:
        columns = {SCALE.name: np.ones(len(sites))}
        for quantity in self.quantities if self.errors else ():
            wanted = Functionals.of(quantity, sites)
            variances = Expansion(self.model, wanted).variances() + self.parameters.prior_variances(
                wanted
            )
            columns[error_name(quantity.name)] = np.sqrt(variances)
        return columns
