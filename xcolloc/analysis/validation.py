"""Observations checked against their own prediction: cross-validation and blunders."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.covariance.model import Model
from xcolloc.data.observations import Observations
from xcolloc.data.write_back import on_rows
from xcolloc.errors import one_of, positive
from xcolloc.estimators.collocation.method import Collocation
from xcolloc.estimators.collocation.planning import tiling_for, wants_exact
from xcolloc.geometry import Array, cell_numbers, rms
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.tile_rows import InReach
from xcolloc.pipeline.tiling import Tile, Tiling
from xcolloc.reference.field import ReferenceField
from xcolloc.solvers.system import System
from xcolloc.support.runner import Progress


@dataclass(frozen=True)
class _Check:
    """What is left out together: "points", "arcs" or "blocks". With a threshold, blunders too."""

    by: str
    block_size: Any = None
    threshold: float | None = None

    def groups(self, observations: Observations) -> Array | None:
        if self.by == "blocks":
            return cell_numbers(observations.sites.lon, observations.sites.lat, self.block_size)
        return observations.arcs("cross_validate")[1] if self.by == "arcs" else None

    def __call__(self, system: System, groups: Array | None) -> Array:
        """Rows of source, row, residual and error."""
        if self.threshold is None:
            found = system.left_out(groups)
        else:
            found = _without_blunders(self.threshold, system)
        columns = system.observations.columns
        return np.array([columns["source"], columns["row"], *found])


def cross_validate(
    ds: xr.Dataset,
    *,
    by: str = "blocks",
    block_size: float | None = None,
    covariance: Model | None = None,
    reference: ReferenceField | None = None,
    parameters: Any = (),
    cap: float | str | None = "auto",
    local_scale: bool = False,
    average_distant: bool = True,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Predict each group of observations from all the others, with one factorisation a tile.

    Parameters
    ----------
    by : "blocks", "arcs" or "points"
        An arc's own bias and tilt, if among the parameters, are fitted to its residuals.
    block_size : degrees; by default the width that holds about 25 observations

    Other arguments are those of `predict`.

    Returns
    -------
    For each observed variable ``_residual``, ``_residual_error`` and ``_ratio``, on the Dataset's
    own dimensions. The attribute ``rms_ratio`` is near 1 if the stated errors are right; each
    residual has its ``rms`` as an attribute.
    """
    one_of("by", by, ("blocks", "arcs", "points"))
    problem = Problem(ds, reference, parameters=parameters, progress=progress)
    if by == "arcs":
        problem.data.require_arcs('by="arcs"')
    if by == "blocks":
        block_size = 1.8 * problem.density.radius_holding(25) if block_size is None else block_size
        block_size = max(positive("block_size", block_size), 1e-6)
    check = _Check(by, block_size)
    result = _checked(problem, covariance, cap, local_scale, average_distant, check)
    ratios = np.concatenate(
        [result[f"{s.name}_ratio"].values.ravel() for s in problem.data.sources]
    )
    attrs = problem.attrs("cross-validation", by=by, block_size=block_size, rms_ratio=rms(ratios))
    return result.assign_coords(problem.carriers()).assign_attrs(attrs)


def screen(
    ds: xr.Dataset,
    *,
    threshold: float = 4.0,
    covariance: Model | None = None,
    reference: ReferenceField | None = None,
    parameters: Any = (),
    cap: float | str | None = "auto",
    local_scale: bool = False,
    average_distant: bool = True,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Flag blunders by their leave-one-out residuals. Nothing is deleted.

    The worst observation is set aside and the residuals are updated, until none is over the
    threshold, so a blunder does not condemn its neighbours. A fitted model is fitted again without
    the blunders.

    Parameters
    ----------
    threshold : on |residual| / its standard error

    Other arguments are those of `predict`.

    Returns
    -------
    The Dataset with, for each observed variable, ``_blunder`` (boolean), ``_residual``,
    ``_residual_error`` and ``_ratio``.
    """
    check = _Check("points", threshold=positive("threshold", threshold))
    problem = Problem(ds, reference, parameters=parameters, progress=progress)
    names = [source.name for source in problem.data.sources]
    result = _checked(problem, covariance, cap, local_scale, average_distant, check)
    for _ in range(2 if covariance is None else 0):
        flags = {name: abs(result[f"{name}_ratio"]) > threshold for name in names}
        if not any(flag.any() for flag in flags.values()):
            break
        clean = ds.assign({n: ds[n].where(~flags[n]).assign_attrs(ds[n].attrs) for n in names})
        refitted = Problem(clean, reference, parameters=parameters).use_model(None)
        result = _checked(problem, refitted, cap, local_scale, average_distant, check)
    for name in names:
        attrs = {"long_name": f"{name} is a blunder", "threshold": threshold}
        result[f"{name}_blunder"] = (
            result[f"{name}_ratio"].dims,
            abs(result[f"{name}_ratio"].values) > threshold,
            attrs,
        )
    return ds.assign({name: variable.variable for name, variable in result.data_vars.items()})


def _checked(
    problem: Problem, covariance: Any, cap: Any, local_scale: bool, averages: bool, check: _Check
) -> xr.Dataset:
    is_exact = wants_exact(problem, cap, local_scale)
    model, runner = problem.use_model(covariance), problem.runner
    method = Collocation(model, problem.parameters.for_tiles(), 1.0, local_scale=local_scale)
    if is_exact:
        refs = [runner.call("check", _at_once, problem.joined(), method, check)]
    else:
        tiling, plan = tiling_for(problem, model, (), cap, None, averages=averages)
        tiles = _tiles_with_data(problem, tiling)
        shared = runner.share("method", (replace(method, plan=plan), check))
        refs = problem.per_tile(
            tiling, [t.box for t in tiles], _in_tile, [(shared, t) for t in tiles]
        )
    sources, rows, residuals, errors = np.concatenate(runner.compute(refs), axis=1)
    ds = problem.data.dataset
    variables: dict[str, xr.Variable] = {}
    for number, source in enumerate(problem.data.sources):
        own, name = sources == number, source.name
        residual = on_rows(
            ds, source, rows[own], residuals[own], f"{name} less its prediction from others"
        )
        error = on_rows(ds, source, rows[own], errors[own], "standard error of the residual")
        residual.attrs["rms"] = rms(residual.values)
        ratio = xr.Variable(
            error.dims,
            residual.values / error.values,
            {"long_name": "residual over its error", "units": "1"},
        )
        variables |= {
            f"{name}_residual": residual,
            f"{name}_residual_error": error,
            f"{name}_ratio": ratio,
        }
    positions = [
        name for name in (*problem.data.layout.roles.values(), problem.data.layout.arc) if name
    ]
    return xr.Dataset(variables, ds.set_coords(positions).coords)


def _tiles_with_data(problem: Problem, tiling: Tiling) -> list[Tile]:
    runner, pieces, _ = problem.data.positions(problem.runner)
    shared = runner.share("tiling", tiling)
    found = runner.compute(
        runner.map("tiles", Tiling.holding, [(shared, piece) for piece in pieces])
    )
    return sorted({tile for tiles in found for tile in tiles}, key=lambda tile: tile.box)


def _at_once(observations: Observations, method: Collocation, check: _Check) -> Array:
    system = System(method.model, observations, method.parameters, strict=False)
    return check(system, check.groups(system.observations))


def _in_tile(near: InReach | None, work: tuple[Collocation, _Check], tile: Tile) -> Array:
    """The check of the observations that the tile owns."""
    if near is None:
        return np.zeros((4, 0))
    (method, check), sites = work, near.observations.sites
    groups = check.groups(near.observations)
    if groups is not None:
        # A group that is left out must leave the means too, so it has means of its own.
        groups = np.where(np.isin(groups, groups[tile.owns(sites.lon, sites.lat)]), groups, -1)
        columns = near.observations.columns | {"group": groups}
        near = replace(near, observations=replace(near.observations, columns=columns))
    system, _ = method.tile_system(near, tile, groups)
    used = system.observations
    is_own = tile.owns(used.sites.lon, used.sites.lat) & (used.columns.get("count", 1) == 1)
    return check(system, used.columns.get("group"))[:, is_own]


def _without_blunders(threshold: float, system: System) -> tuple[Array, Array]:
    """Setting row i aside takes p pᵀ / p_i off the precision matrix, p being its column."""
    residuals, errors = system.left_out()
    precisions, weights, taken = errors**-2, system.coefficients.copy(), np.zeros((0, len(system)))
    in_use = np.isfinite(errors)
    while in_use.sum() > max(len(system) // 2, 1):
        ratios = np.where(in_use, np.abs(residuals / errors), 0.0)
        worst = int(np.argmax(ratios))
        if ratios[worst] <= threshold:
            break
        column = (system.precision_column(worst) - taken[:, worst] @ taken) / np.sqrt(
            precisions[worst]
        )
        weights -= column * weights[worst] / column[worst]
        in_use[worst] = False
        in_use &= precisions - column**2 > 1e-9 * precisions
        precisions, taken = precisions - column**2, np.vstack([taken, column])
        residuals[in_use], errors[in_use] = (
            weights[in_use] / precisions[in_use],
            precisions[in_use] ** -0.5,
        )
    return residuals, errors
