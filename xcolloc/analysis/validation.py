"""Observations checked against their own prediction: cross-validation and blunders."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.covariance.model import Model
from xcolloc.data.observations import Observations
from xcolloc.data.write_back import on_rows
from xcolloc.errors import one_of, positive
from xcolloc.estimators.collocation.predict import Collocation, tiling_for, wants_exact
from xcolloc.geometry import Array, Box, cell_numbers, rms
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.tiling import Tile, Tiling
from xcolloc.reference.field import ReferenceField
from xcolloc.solvers.system import System
from xcolloc.support.runner import Progress

# From a system: each of its rows' residual and error.
Check = Callable[[System], tuple[Array, Array]]

_WHOLE_SPHERE = Tile(Box(0, 360, -90, 90))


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
    check = functools.partial(_left_out, by, block_size)
    result = _checked(problem, covariance, cap, local_scale, check)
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
    check = functools.partial(_without_blunders, positive("threshold", threshold))
    problem = Problem(ds, reference, parameters=parameters, progress=progress)
    names = [source.name for source in problem.data.sources]
    result = _checked(problem, covariance, cap, local_scale, check)
    for _ in range(2 if covariance is None else 0):
        flags = {name: abs(result[f"{name}_ratio"]) > threshold for name in names}
        if not any(flag.any() for flag in flags.values()):
            break
        clean = ds.assign({n: ds[n].where(~flags[n]).assign_attrs(ds[n].attrs) for n in names})
        refitted = Problem(clean, reference, parameters=parameters).use_model(None)
        result = _checked(problem, refitted, cap, local_scale, check)
    for name in names:
        attrs = {"long_name": f"{name} is a blunder", "threshold": threshold}
        result[f"{name}_blunder"] = (
            result[f"{name}_ratio"].dims,
            abs(result[f"{name}_ratio"].values) > threshold,
            attrs,
        )
    return ds.assign({name: variable.variable for name, variable in result.data_vars.items()})


def _checked(
    problem: Problem, covariance: Any, cap: Any, local_scale: bool, check: Check
) -> xr.Dataset:
    is_exact = wants_exact(problem, cap, local_scale)
    model, runner = problem.use_model(covariance), problem.runner
    method = Collocation(model, problem.parameters.for_tiles(), 1.0, local_scale=local_scale)
    if is_exact:
        refs = [runner.call("check", _in_tile, problem.joined(), 0, (method, check), _WHOLE_SPHERE)]
    else:
        tiling = tiling_for(problem, model, problem.data.quantities, cap, None)
        tiles = _tiles_with_data(problem, tiling)
        shared = runner.share("method", (method, check))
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


def _in_tile(
    observations: Observations | None, dropped: int, work: tuple[Collocation, Check], tile: Tile
) -> Array:
    """Rows of source, row, residual and error, for the observations that the tile owns."""
    if observations is None:
        return np.zeros((4, 0))
    system = work[0].tile_system(observations, tile)
    used = system.observations
    table = np.array([used.columns["source"], used.columns["row"], *work[1](system)])
    return table[:, tile.owns(used.sites.lon, used.sites.lat)]


def _left_out(by: str, block_size: Any, system: System) -> tuple[Array, Array]:
    observations = system.observations
    if by == "points":
        return system.left_out()
    if by == "arcs":
        return system.left_out(observations.arcs("cross_validate")[1])
    return system.left_out(cell_numbers(observations.sites.lon, observations.sites.lat, block_size))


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
