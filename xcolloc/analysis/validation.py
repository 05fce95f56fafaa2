"""Observations checked against their own prediction: cross-validation and blunders."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xcolloc.collocation.leaving_out import By, LeftOut, leave_out
from xcolloc.covariance.model import Model
from xcolloc.data.observed.write_back import on_rows
from xcolloc.errors import one_of, positive
from xcolloc.geometry import rms
from xcolloc.pipeline.problem import AlreadyFitted, Problem
from xcolloc.pipeline.settings import Cap, Settings
from xcolloc.reference.field import ReferenceField
from xcolloc.support.progress import Progress
from xcolloc.terrain.model import Terrain


def cross_validate(
    ds: xr.Dataset,
    *,
    by: Literal["blocks", "arcs", "points"] = "blocks",
    block_size: float | None = None,
    covariance: Model | None = None,
    reference: ReferenceField | None = None,
    terrain: Terrain | None = None,
    parameters: Any = (),
    cap: Cap = "auto",
    alpha: float = 1.0,
    robust: bool = False,
    local_scale: bool = False,
    average_distant: bool = True,
    max_tile_observations: int | None = None,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Predict each group of observations from all the others, to test the stated errors.

    It takes one factorisation for each tile, however many groups there are.

    Parameters
    ----------
    by : {"blocks", "arcs", "points"}, default "blocks"
        What is left out at a time. An arc's own bias and tilt, if among the parameters, are fitted
        to its residuals, within each tile.
    block_size : float, optional
        In degrees. By default it is the width that holds about 25 observations.
    covariance : covariance model, optional
        By default one is fitted to the observations.
    reference : ReferenceField, optional
        A global field to remove from the observations and restore to the result.
    terrain : Terrain, optional
        A terrain model whose short waves are removed and restored.
    parameters : list of parameters, default ()
        Unknowns to estimate with the signal, such as ``[xc.Bias()]``.
    cap : float, None or "auto", default "auto"
        A number solves tile by tile, with at least the data within so many degrees. None is one
        exact system. "auto" is exact up to 8,000 rows, and else suits the model.
    alpha : float, default 1
        A factor on the noise covariance.
    robust : bool, default False
        Give the noise heavy tails, so that blunders get next to no weight.
    local_scale : bool, default False
        Let the signal's strength follow the data, so that errors grow over seamounts.
    average_distant : bool, default True
        A tile takes distant observations as means. False keeps each as a row, which is slower.
    max_tile_observations : int, optional
        The most rows in a tile's system, as in `predict`.
    progress : bool or "auto", default "auto"
        Whether to show progress bars; "auto" does on a terminal or in a notebook.

    Returns
    -------
    Dataset
        For each observed variable ``_residual`` and ``_residual_error`` in its unit, and their
        ``_ratio``. The attribute ``rms_ratio`` is near 1 if the stated errors are true.

    Examples
    --------
    >>> import xcolloc as xc
    >>> model, region = xc.TscherningRapp(s=0.99).above(90), (10, 11, 45, 46)
    >>> stations = xc.simulate(model, xc.grid(region, 0.1), "gravity_anomaly", noise=1)
    >>> round(stations.colloc.cross_validate(by="points", covariance=model).rms_ratio, 1)
    1.0
    """
    settings = Settings.among(locals())
    one_of("by", by, ("blocks", "arcs", "points"))
    problem = settings.problem(ds, progress)
    leaving: By = "row"
    if by == "arcs":
        problem.data.require_arcs('by="arcs"')
        leaving = "arc"
    if by == "blocks":
        block_size = default_block_size(problem) if block_size is None else block_size
        leaving = block_size = max(positive("block_size", block_size), 1e-6)
    result = _residuals(problem, leave_out(problem, settings, leaving))
    ratios = np.concatenate(
        [result[f"{s.name}_ratio"].values.ravel() for s in problem.data.sources]
    )
    attrs = problem.attrs("cross-validation", by=by, block_size=block_size, rms_ratio=rms(ratios))
    return result.assign_coords(problem.scalar_coords()).assign_attrs(attrs)


def screen(
    ds: xr.Dataset,
    *,
    threshold: float = 4.0,
    covariance: Model | None = None,
    reference: ReferenceField | None = None,
    terrain: Terrain | None = None,
    parameters: Any = (),
    cap: Cap = "auto",
    alpha: float = 1.0,
    local_scale: bool = False,
    average_distant: bool = True,
    max_tile_observations: int | None = None,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Flag blunders by their leave-one-out residuals. Nothing is deleted.

    The worst observation is set aside and the residuals are updated, until none is over the
    threshold, so a blunder does not condemn its neighbours. Where the neighbours stand out too, the
    signal is allowed to be stronger, so that a seamount stays and a lone spike goes. A fitted model
    is fitted again without the blunders.

    Parameters
    ----------
    threshold : float, default 4
        The size of a residual over its standard error from which it is a blunder.
    covariance : covariance model, optional
        By default one is fitted to the observations.
    reference : ReferenceField, optional
        A global field to remove from the observations and restore to the result.
    terrain : Terrain, optional
        A terrain model whose short waves are removed and restored.
    parameters : list of parameters, default ()
        Unknowns to estimate with the signal, such as ``[xc.Bias()]``.
    cap : float, None or "auto", default "auto"
        A number solves tile by tile, with at least the data within so many degrees. None is one
        exact system. "auto" is exact up to 8,000 rows, and else suits the model.
    alpha : float, default 1
        A factor on the noise covariance.
    local_scale : bool, default False
        Let the signal's strength follow the data, so that errors grow over seamounts.
    average_distant : bool, default True
        A tile takes distant observations as means. False keeps each as a row, which is slower.
    max_tile_observations : int, optional
        The most rows in a tile's system, as in `predict`.
    progress : bool or "auto", default "auto"
        Whether to show progress bars; "auto" does on a terminal or in a notebook.

    Returns
    -------
    Dataset
        The input with, for each observed variable, ``_blunder`` (boolean), ``_residual``,
        ``_residual_error`` and ``_ratio``.

    Examples
    --------
    >>> import xcolloc as xc
    >>> model, region = xc.TscherningRapp(s=0.99).above(90), (10, 11, 45, 46)
    >>> stations = xc.simulate(model, xc.grid(region, 0.1), "gravity_anomaly", noise=1)
    >>> stations.gravity_anomaly[5, 5] += 300
    >>> int(stations.colloc.screen(covariance=model).gravity_anomaly_blunder.sum())
    1
    """
    settings = Settings.among(locals())
    threshold = positive("threshold", threshold)
    problem = settings.problem(ds, progress)
    names = [source.name for source in problem.data.sources]
    result = _screened(problem, settings, threshold)
    for _ in range(2 if covariance is None else 0):
        flags = {name: abs(result[f"{name}_ratio"]) > threshold for name in names}
        if not any(flag.any() for flag in flags.values()):
            break
        clean = ds.assign({n: ds[n].where(~flags[n]).assign_attrs(ds[n].attrs) for n in names})
        refitted = settings.problem(clean).use_model(None)
        result = _screened(problem, replace(settings, covariance=refitted), threshold)
    for name in names:
        attrs = {"long_name": f"{name} is a blunder", "threshold": threshold}
        result[f"{name}_blunder"] = (
            result[f"{name}_ratio"].dims,
            abs(result[f"{name}_ratio"].values) > threshold,
            attrs,
        )
    return ds.assign({name: variable.variable for name, variable in result.data_vars.items()})


def weights(
    ds: xr.Dataset,
    *,
    covariance: Model | None = None,
    reference: ReferenceField | None = None,
    terrain: Terrain | None = None,
    parameters: Any = (),
    cap: Cap = "auto",
    alpha: float = 1.0,
    local_scale: bool = False,
    average_distant: bool = True,
    max_tile_observations: int | None = None,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Find the weight that ``predict(robust=True)`` gives each observation.

    Parameters
    ----------
    covariance : covariance model, optional
        By default one is fitted to the observations.
    reference : ReferenceField, optional
        A global field to remove from the observations and restore to the result.
    terrain : Terrain, optional
        A terrain model whose short waves are removed and restored.
    parameters : list of parameters, default ()
        Unknowns to estimate with the signal, such as ``[xc.Bias()]``.
    cap : float, None or "auto", default "auto"
        A number solves tile by tile, with at least the data within so many degrees. None is one
        exact system. "auto" is exact up to 8,000 rows, and else suits the model.
    alpha : float, default 1
        A factor on the noise covariance.
    local_scale : bool, default False
        Let the signal's strength follow the data, so that errors grow over seamounts.
    average_distant : bool, default True
        A tile takes distant observations as means. False keeps each as a row, which is slower.
    max_tile_observations : int, optional
        The most rows in a tile's system, as in `predict`.
    progress : bool or "auto", default "auto"
        Whether to show progress bars; "auto" does on a terminal or in a notebook.

    Returns
    -------
    Dataset
        For each observed variable ``_weight``: the row's declared independent noise variance over
        that which it is given. It is 1 for nearly all rows, and close to 0 for a blunder.

    Examples
    --------
    >>> import xcolloc as xc
    >>> model, region = xc.TscherningRapp(s=0.99).above(90), (10, 11, 45, 46)
    >>> stations = xc.simulate(model, xc.grid(region, 0.1), "gravity_anomaly", noise=1)
    >>> stations.gravity_anomaly[5, 5] += 300
    >>> weights = stations.colloc.weights(covariance=model).gravity_anomaly_weight
    >>> round(weights[5, 5].item(), 2), weights[0, 0].item()
    (0.0, 1.0)
    """
    settings = replace(Settings.among(locals()), robust=True)
    problem = settings.problem(ds, progress)
    variables = {
        f"{name}_weight": xr.Variable(
            ds[name].dims, rows.weights, {"long_name": f"robust weight of {name}", "units": "1"}
        )
        for name, rows in leave_out(problem, settings).items()
    }
    result = _on_own_positions(problem, variables).assign_coords(problem.scalar_coords())
    return result.assign_attrs(problem.attrs("robust weights"))


def default_block_size(problem: Problem) -> float:
    """Return the degrees of a square that holds about 25 observations."""
    return max(1.8 * problem.coverage.radius_holding(25), 1e-6)


def _screened(problem: Problem, settings: Settings, threshold: float) -> xr.Dataset:
    """Find the blunders, and clear those that a stronger signal around them explains.

    A seamount raises the local strength, since several rows see it. A lone spike cannot, since it
    is weighted down first.
    """
    results = leave_out(problem, settings, threshold=threshold)
    suspects = {
        name: np.abs(rows.misses) > threshold * rows.errors for name, rows in results.items()
    }
    if not settings.local_scale and any(map(np.any, suspects.values())):
        assert problem.model is not None
        sites = problem.data.load(keep_all=True)
        is_suspect = np.zeros(len(sites), dtype=bool)
        for source, rows in sites.by_source():
            is_suspect[rows] = suspects[source.name].ravel()[sites.columns["row"][rows]]
        stronger = replace(
            settings, covariance=AlreadyFitted(problem.model), local_scale=True, robust=True
        )
        for name, again in leave_out(problem, stronger, near=sites.sites[is_suspect]).items():
            is_cleared = suspects[name] & (np.abs(again.misses) <= threshold * again.errors)
            for first, second in zip(results[name], again, strict=True):
                first[is_cleared] = second[is_cleared]
    return _residuals(problem, results)


def _on_own_positions(problem: Problem, variables: dict[str, xr.Variable]) -> xr.Dataset:
    layout = problem.data.layout
    positions = [name for name in (*layout.roles.values(), layout.arc) if name]
    return xr.Dataset(variables, problem.data.dataset.set_coords(positions).coords)


def _residuals(problem: Problem, results: dict[str, LeftOut]) -> xr.Dataset:
    ds = problem.data.dataset
    variables: dict[str, xr.Variable] = {}
    for source in problem.data.sources:
        name, rows = source.name, np.arange(ds[source.name].size)
        residuals, errors = results[name].misses.ravel(), results[name].errors.ravel()
        residual = on_rows(ds, source, rows, residuals, f"{name} less its prediction from others")
        error = on_rows(ds, source, rows, errors, "standard error of the residual")
        residual.attrs["rms"] = rms(residual.values)
        attrs = {"long_name": "residual over its error", "units": "1"}
        variables |= {
            f"{name}_residual": residual,
            f"{name}_residual_error": error,
            f"{name}_ratio": xr.Variable(error.dims, residual.values / error.values, attrs),
        }
    return _on_own_positions(problem, variables)
