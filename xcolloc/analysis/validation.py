"""Observations checked against their own prediction: cross-validation and blunders."""

import functools
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xcolloc.analysis.blunders import screened
from xcolloc.analysis.row_checks import LEFT_OUT, RowCheck, checked, on_own_positions
from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations
from xcolloc.data.observed.write_back import on_rows
from xcolloc.errors import one_of, positive
from xcolloc.geometry import Array, cell_numbers, rms
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Cap, Settings
from xcolloc.reference.field import ReferenceField
from xcolloc.solvers.system import System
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
        to its residuals.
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
    groups: Any = None
    if by == "arcs":
        problem.data.require_arcs('by="arcs"')
        groups = _arcs
    if by == "blocks":
        block_size = 1.8 * problem.density.radius_holding(25) if block_size is None else block_size
        block_size = max(positive("block_size", block_size), 1e-6)
        groups = functools.partial(_blocks, block_size)
    result = _residuals(problem, settings, RowCheck(_left_out, 2, groups))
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
    check = RowCheck(functools.partial(screened, threshold, problem.parameters.for_tiles()), 2)
    names = [source.name for source in problem.data.sources]
    result = _residuals(problem, settings, check)
    for _ in range(2 if covariance is None else 0):
        flags = {name: abs(result[f"{name}_ratio"]) > threshold for name in names}
        if not any(flag.any() for flag in flags.values()):
            break
        clean = ds.assign({n: ds[n].where(~flags[n]).assign_attrs(ds[n].attrs) for n in names})
        refitted = settings.problem(clean).use_model(None)
        result = _residuals(problem, replace(settings, covariance=refitted), check)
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
    return robust_weights(ds, Settings.among(locals()), progress)


def robust_weights(ds: xr.Dataset, settings: Settings, progress: Progress) -> xr.Dataset:
    """The work of `weights`."""
    settings = replace(settings, robust=True)
    problem = settings.problem(ds, progress)
    variables = {
        f"{name}_weight": xr.Variable(
            ds[name].dims, found[0], {"long_name": f"robust weight of {name}", "units": "1"}
        )
        for name, found in checked(problem, settings, RowCheck(_weights, 1)).items()
    }
    result = on_own_positions(problem, variables).assign_coords(problem.carriers())
    return result.assign_attrs(problem.attrs("robust weights"))


def _weights(system: System, observations: Observations) -> list[Array]:
    return [system.weights]


def _left_out(system: System, observations: Observations) -> tuple[Array, Array]:
    return system.left_out(system.observations.columns.get(LEFT_OUT))


def _arcs(observations: Observations) -> Array:
    return observations.arcs("cross_validate")[1]


def _blocks(size: float, observations: Observations) -> Array:
    return cell_numbers(observations.sites.lon, observations.sites.lat, size)


def _residuals(problem: Problem, settings: Settings, check: RowCheck) -> xr.Dataset:
    ds = problem.data.dataset
    variables: dict[str, xr.Variable] = {}
    found = checked(problem, settings, check)
    for source in problem.data.sources:
        name, rows = source.name, np.arange(ds[source.name].size)
        residuals, errors = (each.ravel() for each in found[name])
        residual = on_rows(ds, source, rows, residuals, f"{name} less its prediction from others")
        error = on_rows(ds, source, rows, errors, "standard error of the residual")
        residual.attrs["rms"] = rms(residual.values)
        attrs = {"long_name": "residual over its error", "units": "1"}
        variables |= {
            f"{name}_residual": residual,
            f"{name}_residual_error": error,
            f"{name}_ratio": xr.Variable(error.dims, residual.values / error.values, attrs),
        }
    return on_own_positions(problem, variables)
