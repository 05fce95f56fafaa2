"""Geoid heights from gridded or block-mean gravity anomalies by Stokes' formula."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.interpolate import RectBivariateSpline

from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.covariance.noise import is_correlated
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.observed.grid import Grid, as_grid_if_lattice
from xcolloc.data.observed.observations import Observations
from xcolloc.data.places.positions import own_target
from xcolloc.data.results.assembly import Columns
from xcolloc.data.results.request import Request
from xcolloc.data.results.target import Chunks, Target
from xcolloc.errors import CollocError, one_of, positive, warn, whole_number
from xcolloc.estimators.stokes.kernel import StokesKernel
from xcolloc.estimators.stokes.sums import DirectSum, ParallelSum, cell_bounds
from xcolloc.geometry import (
    HIGHEST_TERRAIN,
    Array,
    Sites,
    block_areas,
    block_sides,
    lon_span,
    near_blocks,
    wrap,
)
from xcolloc.pipeline.job import Job
from xcolloc.quantities import ANOMALY, GEOID, Functionals
from xcolloc.reference.field import ReferenceField
from xcolloc.support.limits import MAX_FIELD_DEGREE
from xcolloc.support.progress import Progress
from xcolloc.terrain.model import Terrain

_FEWEST_ANCHORS, _MOST_ANCHORS = 8, 25


def stokes(
    ds: xr.Dataset,
    at: xr.Dataset,
    *,
    cap: float | None = None,
    kernel: Literal["stokes", "wong_gore"] = "stokes",
    degree: int | None = None,
    fft: bool = True,
    covariance: Model | None = None,
    reference: ReferenceField | None = None,
    terrain: Terrain | None = None,
    errors: bool = True,
    chunks: Chunks = None,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Compute geoid heights from gridded gravity anomalies or block means, by Stokes' formula.

    Cells near the target, its own included, are integrated in closed form. Holes are taken as the
    reference field, with a warning. Heights are ignored in the sum, which on the terrain gives the
    quasigeoid to first order. Points that form a complete lattice count as a grid.

    The errors include the noise, the holes, the cell size, and all that lies outside the data or
    the cap (Hofmann-Wellenhof and Moritz 2006, eq. 9-52). On a large target they are interpolated
    between 25 × 25 anchors, and the attribute ``error_method`` says so.

    Parameters
    ----------
    at : Dataset
        Where to estimate: `points`, a `grid`, `blocks`, or any Dataset with positions.
    cap : float, optional
        The degrees around the target over which to sum. By default all the data count.
    kernel : {"stokes", "wong_gore"}, default "stokes"
        "wong_gore" is the function without its low degrees, which leaves the long waves to the
        reference field, which is Wong and Gore's kernel.
    degree : int, optional
        The last degree that "wong_gore" leaves out. By default it is 90 over the radius of the cap
        or of the data in degrees, and at most a third of the reference field's degree.
    fft : bool, default True
        False sums directly also on a regular grid. The values are the same.
    covariance : covariance model, optional
        It gives only the errors. By default one is fitted to the observations.
    reference : ReferenceField, optional
        A global field to remove from the observations and restore to the result.
    terrain : Terrain, optional
        A terrain model whose short waves are removed and restored.
    errors : bool, default True
        False skips the errors, which are most of the work on a large target.
    chunks : "auto" or dict, optional
        Chunk lengths along the target's dimensions, for a lazy result.
    progress : bool or "auto", default "auto"
        Whether to show progress bars; "auto" does on a terminal or in a notebook.

    Returns
    -------
    Dataset
        ``geoid_height`` and its ``_error``, in metres.

    Examples
    --------
    >>> import xcolloc as xc
    >>> model, region = xc.TscherningRapp(s=0.99).above(90), (10, 11, 45, 46)
    >>> stations = xc.simulate(model, xc.grid(region, 0.1), "gravity_anomaly", noise=1)
    >>> geoid = stations.colloc.stokes(xc.points(10.5, 45.5), covariance=model)
    >>> round(geoid.geoid_height_error.item(), 1)
    0.1
    """
    name = one_of("kernel", str(kernel).lower().replace("-", "_"), ("stokes", "wong_gore"))
    ds = as_grid_if_lattice(ds)
    request = Request(GEOID.name, at, errors, chunks)
    job = Job(ds, request, reference, progress, terrain=terrain, only=[ANOMALY])
    _require_ground(job.target.columns.get("height", 0.0))
    variable = job.data.only_source("stokes").name
    grid, bounds = _cells(ds, variable)
    resolution = float(np.maximum(*block_sides(bounds)).min())
    reach = 180.0 if cap is None else min(positive("cap", cap), 180.0)
    method = StokesKernel(resolution, _modified_degree(job, name, degree, bounds, reach), reach)
    model = job.model_for_errors(covariance)
    sizes = (
        grid is not None and grid.lon.step is not None,
        len(bounds),
        len(grid.lat) if grid else 0,
    )
    anchors = (
        _Anchors.for_target(job.target, bounds, grid, _affordable_errors(*sizes)) if model else None
    )
    shared = job.runner.share(
        "method", (method, grid, None if grid else bounds, fft, model, anchors)
    )
    holes = {} if job.data.is_lazy else {"holes": job.counts["observations_left_out"]}
    if model is not None and anchors is None:
        # The covariances of the data are the cost, and they serve all targets of a patch.
        pieces = job.whole(_prepare, shared, size=max(job.target.axes) ** 2)
    else:
        pieces = job.whole(_prepare, shared, size=200_000, whole_parallels=True)
    how = None if model is None else "exact" if anchors is None else "interpolated between anchors"
    settings = {
        "kernel": name,
        "kernel_degree": method.degree,
        "cap": "none" if cap is None else reach,
    }
    return job.result("Stokes' formula", pieces, error_method=how, **settings, **holes)


def _require_ground(heights: Any) -> None:
    if np.any(np.abs(heights) > HIGHEST_TERRAIN):
        raise CollocError(
            "stokes works on the ground, and some heights are over 9 km. Use predict."
        )


def _affordable_errors(is_regular: bool, cells: int, parallels: int) -> int:
    """Count the exact errors that can be computed in a few seconds."""
    return max(
        int(min(1e10 / (cells * (parallels if is_regular else cells / 5)), 5e7 / cells)),
        _FEWEST_ANCHORS**2,
    )


def _modified_degree(job: Job, kernel: str, degree: int | None, bounds: Array, cap: float) -> int:
    if kernel == "stokes":
        if degree is not None:
            raise CollocError('degree belongs to kernel="wong_gore"; give both or neither.')
        return 0
    if degree is None and job.field_errors is None:
        raise CollocError(
            "The Wong–Gore kernel leaves the low degrees to a reference field. Give reference= or "
            "degree=."
        )
    if degree is not None:
        return whole_number("degree", degree, 0, MAX_FIELD_DEGREE)
    # The residuals begin abruptly above the field's last degree. A kernel that ends there too, and
    # is cut off at the edge of the data, smears that step. So it leaves out only the waves that are
    # too long for the area, and stays well below the field's degree.
    last = len(job.field_errors) - 1
    radius = min(cap, np.degrees(np.arccos(max(1 - block_areas(bounds).sum() / (2 * np.pi), -1))))
    return last if radius > 170 else int(min(90 / radius, last / 3))


def _cells(ds: xr.Dataset, variable: str) -> tuple[Grid | None, Array]:
    if (grid := Grid.from_variable(ds, variable)) is not None:
        grid = grid.once_around()
        for steps in (
            () if grid.is_block_mean else (np.diff(grid.lon.centres), np.diff(grid.lat.centres))
        ):
            if np.any(np.abs(np.diff(np.log(steps))) > np.log(1.8)):
                raise CollocError(
                    f"{variable!r} lacks whole rows or columns. Put them back as NaN, with reindex."
                )
        return grid, cell_bounds(grid.lon.edges, grid.lat.edges)
    sites = Target(own_target(ds, variable)).sites
    if not sites.is_block.all() or len(sites) != ds.variables[variable].size:
        raise CollocError(
            f"stokes needs an area for each value, and {variable!r} is neither a grid nor block "
            "means. Grid it first: ds.colloc.predict('gravity_anomaly', at=xc.grid(...))."
        )
    i, j = near_blocks(sites, sites, 1.5)
    a, b = sites.boxes[i[i < j]], sites.boxes[j[i < j]]
    b[:, :2] += (wrap(b[:, :2].mean(axis=1), a[:, :2].mean(axis=1)) - b[:, :2].mean(axis=1))[
        :, None
    ]
    shared = np.minimum(a, b)[:, 1::2] - np.maximum(a, b)[:, ::2]
    if np.any(overlaps := np.all(shared > 0.02 * (a[:, 1::2] - a[:, ::2]), axis=1)):
        raise CollocError(
            f"The blocks {a[overlaps][0].tolist()} and {b[overlaps][0].tolist()} overlap and would "
            "count twice. Drop one."
        )
    return None, sites.boxes


@dataclass(frozen=True, eq=False)
class _Anchors:
    """A lattice over the target, densest at the edges of the data, where errors change fast."""

    sites: Sites
    axes: tuple[Array, Array]
    edges: Array  # of the data: (lon or lat, low or high)
    softness: float

    @classmethod
    def for_target(
        cls, target: Target, bounds: Array, grid: Grid | None, affordable: int
    ) -> "_Anchors | None":
        if target.size <= affordable:
            return None
        west, east = (
            lon_span(np.linspace(bounds[:, 0], bounds[:, 1], 3).ravel())
            if grid is None
            else (bounds[0, 0], bounds[-1, 1])
        )
        edges = np.array([[west, east], [bounds[:, 2].min(), bounds[:, 3].max()]])
        softness = float(np.ptp(edges, axis=1).min() / 40)
        shell = cls(Sites.at(0, 0), (np.zeros(0), np.zeros(0)), edges, softness)
        count, axes = min(int(np.sqrt(affordable)), _MOST_ANCHORS), []
        for axis, role in enumerate(("lon", "lat")):
            known = target.along_axis(role)
            known = np.unique(shell._unwrapped(axis, known[np.isfinite(known)]))
            places = shell._stretched(axis, known)
            wanted = np.linspace(
                places[0], places[-1], 1 if axis == 0 and grid and grid.is_cyclic else count
            )
            axes.append(
                known[np.unique(np.minimum(np.searchsorted(places, wanted - 1e-9), len(known) - 1))]
            )
        sites = Sites.at(axes[0][:, None], axes[1], np.nanmean(target.columns.get("height", 0.0)))
        if target.has_blocks:
            first = target.patch(*(range(1) for _ in target.axes)).sites
            boxes = sites.boxes + first.boxes - replace(first, bounds=None).boxes
            boxes[:, 2:] = np.clip(boxes[:, 2:], -90, 90)
            sites = replace(sites, bounds=boxes)
        return replace(shell, sites=sites, axes=(axes[0], axes[1]))

    def _unwrapped(self, axis: int, values: Array) -> Array:
        return np.asarray(wrap(values, self.edges[0].mean())) if axis == 0 else values

    def _stretched(self, axis: int, values: Array) -> Array:
        low, high = self.edges[axis]
        return np.asarray(
            np.arcsinh((values - low) / self.softness) + np.arcsinh((values - high) / self.softness)
        )

    def interpolator(self, variances: Array) -> Callable[[Sites], Array]:
        table = np.log(np.maximum(variances, 1e-30)).reshape(len(self.axes[0]), -1)
        knots = [self._stretched(axis, values) for axis, values in enumerate(self.axes)]
        for axis in (axis for axis in (0, 1) if len(knots[axis]) == 1):
            table, knots[axis] = np.repeat(table, 2, axis), knots[axis] + np.arange(2)
        spline = RectBivariateSpline(
            *knots, table, kx=min(len(knots[0]) - 1, 2), ky=min(len(knots[1]) - 1, 2)
        )
        return functools.partial(self._interpolate, spline)

    def _interpolate(self, spline: Any, sites: Sites) -> Array:
        places = self._stretched(0, self._unwrapped(0, sites.lon)), self._stretched(1, sites.lat)
        return np.asarray(np.exp(spline.ev(*places)))


def _prepare(observations: Observations, shared: tuple[Any, ...]) -> Callable[[Sites], Columns]:
    kernel, grid, bounds, fft, model, anchors = shared
    _require_ground(observations.sites.height)
    if model is not None and is_correlated(observations):
        raise CollocError(
            "stokes states errors for uncorrelated noise only. Use predict, or errors=False."
        )
    rows = observations.columns["row"]
    given = (observations.values, observations.noise, observations.sites.height)
    if grid is None:
        columns = np.full((3, len(bounds)), np.nan)
        columns[:, rows] = given
    else:
        bounds = cell_bounds(grid.lon.edges, grid.lat.edges)
        columns = np.array([grid.filled(rows, c).ravel() for c in given])
    holes = np.isnan(columns[0])
    if holes.any():
        warn(
            f"The gravity data have {holes.sum():,} holes (NaN), where the reference field stands "
            "in. "
            "To fill them from their neighbours, grid the data with ds.colloc.predict."
        )
    values, noise, height = np.nan_to_num(columns)
    if grid is None:
        sites = Sites(bounds[:, :2].mean(axis=1), bounds[:, 2:].mean(axis=1), height, None, bounds)
    else:
        nodes = Sites.at(grid.lon.centres, grid.lat.centres[:, None])
        sites = Sites(nodes.lon, nodes.lat, height, None, bounds if grid.is_block_mean else None)
    cells = Observations(
        Functionals.from_quantity(ANOMALY, sites), values, noise, {}, observations.sources
    )
    is_even = grid is not None and grid.lon.step is not None
    total = (
        ParallelSum(kernel, cells, bounds, holes, grid, fft)
        if is_even
        else DirectSum(kernel, cells, bounds, holes)
    )
    signal = (
        None
        if anchors is None
        else anchors.interpolator(total.variances(model, anchors.sites, whole=False))
    )
    return functools.partial(_evaluate, total, model, signal)


def _evaluate(
    total: DirectSum,
    model: CovarianceModel | None,
    signal: Callable[[Sites], Array] | None,
    sites: Sites,
) -> Columns:
    if model is None or signal is None:
        columns = {GEOID.name: total.sums(sites, [0])[0]}
        if model is not None:
            columns[error_name(GEOID.name)] = np.sqrt(total.variances(model, sites, whole=True))
        return columns
    wanted = [
        k for k, needed in enumerate((True, not total.has_even_noise, total.holes.any())) if needed
    ]
    sums = np.zeros((3, len(sites)))
    sums[wanted] = total.sums(sites, wanted)
    # Holes count as if all were wrong in the same direction, which bounds their effect.
    missed = sums[2] * np.sqrt(model.variance(ANOMALY.name))
    return {
        GEOID.name: sums[0],
        error_name(GEOID.name): np.sqrt(signal(sites) + np.maximum(sums[1], 0))
        + np.maximum(missed, 0),
    }
