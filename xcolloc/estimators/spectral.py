"""One scalar quantity from another on a global grid, degree by degree (Rummel 1978)."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from scipy.special import roots_legendre

from xcolloc.covariance.engine.legendre import cap_mean_factors, legendre_moments, legendre_sum
from xcolloc.covariance.engine.series import DegreeFilter, Series, damped
from xcolloc.covariance.interface import potential_variances
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.covariance.noise import is_correlated
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.observed.grid import Grid
from xcolloc.data.observed.observations import Observations, groups_of
from xcolloc.data.results.assembly import Columns
from xcolloc.data.results.request import Request
from xcolloc.data.results.target import Chunks
from xcolloc.errors import CollocError, positive, whole_number
from xcolloc.estimators.stokes.sums import cell_bounds
from xcolloc.geometry import RADIUS, Array, Sites, block_areas
from xcolloc.pipeline.job import Job
from xcolloc.quantities import BY_CODE, POTENTIAL, Functionals, Quantity
from xcolloc.reference.field import ReferenceField
from xcolloc.reference.synthesis import Potential
from xcolloc.reference.transforms import SurfaceHarmonics
from xcolloc.support.limits import require_memory
from xcolloc.support.progress import Progress
from xcolloc.terrain.model import Terrain

# G of (7), the mean of normal gravity over the ellipsoid, in m/s².
MEAN_GRAVITY = 9.7976432
_SCALARS = [quantity for quantity in BY_CODE.values() if quantity.is_scalar]


def spectral(
    ds: xr.Dataset,
    quantity: str | list[str],
    at: xr.Dataset,
    *,
    covariance: Model | None = None,
    max_degree: int | None = None,
    alpha: float = 1.0,
    variable: str | None = None,
    reference: ReferenceField | None = None,
    terrain: Terrain | None = None,
    errors: bool = True,
    chunks: Chunks = None,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Convert a whole global grid of one scalar quantity into others, by spherical harmonics.

    The grid must be even and at one height, of points or block means, and its rows must lie on the
    poles or half a step from them. With noise, each degree is damped by a Wiener filter (Rummel
    1978). Like the paper it takes normal gravity as constant, and degree 1 is lost in gravity
    anomalies. The errors include the noise, the filter, aliasing and the degrees beyond
    `max_degree`.

    Parameters
    ----------
    quantity : str or list of str
        Names from the table of quantities, such as "gravity_anomaly" or "geoid_height".
    at : Dataset
        Where to estimate: `points`, a `grid`, `blocks`, or any Dataset with positions.
    covariance : covariance model, optional
        By default one is fitted to the observations.
    max_degree : int, optional
        The last degree used. By default it is the highest that the grid determines.
    alpha : float, default 1
        A factor on the noise variance. With 0 nothing is damped.
    variable : str, optional
        The observed variable to use, if there are several.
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
        Each quantity and its ``_error``.

    Examples
    --------
    >>> import xcolloc as xc
    >>> world = xc.grid((0, 355, -90, 90), 5)
    >>> anomalies = xc.ReferenceField.builtin(20).evaluate("gravity_anomaly", world)
    >>> geoid = anomalies.colloc.spectral("geoid_height", xc.points(78, 5), errors=False)
    >>> round(geoid.geoid_height.item(), -1)
    -100.0
    """
    alpha = positive("alpha", alpha, or_zero=True)
    request = Request(quantity, at, errors, chunks)
    job = Job(
        ds, request, reference, progress, terrain=terrain, only=[variable] if variable else _SCALARS
    )
    if not all(kind.is_scalar for kind in job.quantities + job.data.quantities):
        raise CollocError(
            f"spectral converts {', '.join(kind.name for kind in _SCALARS)}. For others use "
            "predict."
        )
    source = job.data.only_source("spectral")
    grid = Grid.regular(ds, source.name, "spectral").once_around()
    highest = _highest_degree(grid)
    last = highest if max_degree is None else whole_number("max_degree", max_degree, 0, highest)
    model = job.model_for_errors(covariance)
    if (
        model is None
        and alpha
        and source.has_noise
        and (covariance is not None or _has_noise(ds, source.name))
    ):
        model = job.use_model(covariance, job.quantities)
    if not isinstance(model, CovarianceModel | None):
        raise CollocError(
            "spectral needs degree variances; give a model such as xc.TscherningRapp."
        )
    method = job.runner.share(
        "method", _Method(grid, last, model, alpha, job.quantities, job.errors)
    )
    return job.result(
        "spectral", job.whole(_Transform, method, size=2**21), max_degree=last, alpha=alpha
    )


def _has_noise(ds: xr.Dataset, name: str) -> bool:
    return bool((ds[error_name(name)] > 0).any())


def _has_poles(grid: Grid) -> bool:
    return bool(grid.lat.centres[-1] > 90 - 0.1 * (grid.lat.step or 0))


def _highest_degree(grid: Grid) -> int:
    step, poles = grid.lat.step or 0, _has_poles(grid)
    ends = np.abs(grid.lat.centres[[0, -1]]) + (0 if poles else step / 2)
    if not grid.is_cyclic or np.abs(ends - 90).max() > 0.02 * step:
        raise CollocError(
            "spectral needs a grid of the whole globe, with its first and last rows on the poles "
            "or "
            "half a step from them. For a region use stokes, inverse_stokes or predict."
        )
    return min(len(grid.lat) - 1 - (poles or grid.is_block_mean), (len(grid.lon) - 1) // 2)


@dataclass(frozen=True, eq=False)
class _Method:
    grid: Grid
    last: int
    model: CovarianceModel | None
    alpha: float
    quantities: tuple[Quantity, ...]
    errors: bool


def _gains(quantity: Quantity, height: float, count: int) -> Array:
    """Compute by degree the quantity at that height, for each unit of T on the sphere R."""
    n, radius = np.arange(float(count)), RADIUS + height
    scale = (
        quantity.from_si
        / radius**quantity.radial_power
        / (_gravity(height) if quantity.is_geoid else 1.0)
    )
    return damped(scale * quantity.parts[0].degree_factors(n), n, np.log(radius / RADIUS))


def _gravity(height: Any) -> Any:
    return MEAN_GRAVITY * (RADIUS / (RADIUS + height)) ** 2


class _Transform:
    def __init__(self, observations: Observations, method: _Method) -> None:
        self._method, grid, rows = method, method.grid, observations.columns["row"]
        values, noise = (
            grid.filled(rows, column) for column in (observations.values, observations.noise)
        )
        if np.isnan(values).any():
            raise CollocError(
                f"The grid has {np.isnan(values).sum():,} holes (NaN). Fill them first, as predict "
                "does."
            )
        if np.ptp(observations.sites.height) > 0 or is_correlated(observations):
            raise CollocError(
                "spectral needs one height and uncorrelated noise. Otherwise use predict."
            )
        areas = block_areas(cell_bounds(grid.lon.edges, grid.lat.edges)).reshape(values.shape)
        density, count = noise**2 * areas, method.last + 1
        self._source = observations.sources[0].quantity, float(observations.sites.height[0])
        self._mean_area = float(np.average(areas, weights=areas))
        seen = _gains(*self._source, count)
        self._filter = (seen != 0).astype(float)
        # Block means have less of the short waves, so restoring those raises their noise.
        self._sharpening = (
            1 / cap_mean_factors(self._mean_area, method.last)
            if grid.is_block_mean
            else np.ones(count)
        )
        if method.model is not None and method.alpha * density.max() > 0:
            n = np.arange(float(count))
            signal = potential_variances(method.model, n) * seen**2
            white = (
                np.average(density, weights=areas) * (2 * n + 1) / (4 * np.pi) * self._sharpening**2
            )
            self._filter = signal / (signal + method.alpha * white)
        self._inverse = self._filter / np.where(seen != 0, seen, 1.0)
        nodes = _from_block_means(values, grid, areas) if grid.is_block_mean else values
        self._potential = Potential(self._analysis(nodes).filtered(self._inverse))
        self._density = self._analysis(density) if method.errors and density.any() else None

    def _analysis(self, values: Array) -> SurfaceHarmonics:
        grid = self._method.grid
        return SurfaceHarmonics.from_grid(
            values[::-1], _has_poles(grid), grid.lon.centres[0], self._method.last
        )

    def __call__(self, sites: Sites) -> Columns:
        columns = {}
        for quantity in self._method.quantities:
            values = self._potential(
                Functionals.from_quantity(POTENTIAL if quantity.is_geoid else quantity, sites)
            )
            columns[quantity.name] = (
                values / _gravity(sites.height) if quantity.is_geoid else values
            )
            if self._method.errors:
                columns[error_name(quantity.name)] = np.sqrt(self._variances(quantity, sites))
        return columns

    def _variances(self, quantity: Quantity, sites: Sites) -> Array:
        """Compute error variances, once for sites whose heights and areas agree to 2% and 10%."""
        areas = block_areas(sites.boxes)
        keys = np.round(np.arcsinh(sites.height / 1e3) * 50) * 1_000 + np.round(
            np.log(np.maximum(areas, 1e-20)) * 10
        )
        variances = np.empty(len(sites))
        for rows in groups_of(np.unique(keys, return_inverse=True)[1]):
            variances[rows] = self._of_one_kind(
                quantity, sites[rows], float(np.median(areas[rows]))
            )
        return variances

    def _of_one_kind(self, quantity: Quantity, sites: Sites, area: float) -> Array:
        model = self._method.model
        count = self._method.last + 1
        height = float(np.median(sites.height))
        assert model is not None
        lift = 2 * np.log1p(min(height, self._source[1]) / RADIUS)
        length = max(Series(model, DegreeFilter((-1, -1, -2, -2))).length(lift), count)
        require_memory(
            8 * length,
            f"The errors of a model that reaches to degree {length:,}",
            "Pass errors=False, or give a model whose sources lie deeper.",
        )
        signal = potential_variances(model, np.arange(float(length)))
        gains = _gains(quantity, height, length)
        if area > 0:
            gains = gains * cap_mean_factors(area, length - 1)
        missed = 1 - np.pad(self._filter, (0, length - count))
        through = gains[:count] * self._inverse * self._sharpening
        total = np.sum(signal * (gains * missed) ** 2) + np.sum(through**2 * self._aliased(signal))
        if self._density is None:
            return np.full(len(sites), total)
        # The noise's share is its density, convolved with the square of the kernel.
        t, weights = roots_legendre(2 * count)
        kernel = legendre_sum(through * (2 * np.arange(count) + 1) / (4 * np.pi), 2 - 2 * t)
        squared = 2 * np.pi * legendre_moments(weights * kernel**2, t, count - 1)
        return np.asarray(
            total + np.maximum(self._density.filtered(squared).at(sites.lon, sites.lat)[0], 0)
        )

    def _aliased(self, signal: Array) -> Array:
        """Compute by degree the power that the grid folds down, as a plane lattice would."""
        grid, count, length = self._method.grid, self._method.last + 1, len(signal)
        power = signal * _gains(*self._source, length) ** 2
        if grid.is_block_mean:
            power *= cap_mean_factors(self._mean_area, length - 1) ** 2
        n = np.arange(length)
        lattice = 360 / np.array([(grid.lon.step or 1) * np.pi / 4, grid.lat.step or 1])
        per_order, turns = np.append(power / (2 * n + 1), 0.0), np.radians(np.arange(5, 90, 10))
        folded = np.zeros(count)
        for image in itertools.product(range(-3, 4), repeat=2):
            east, north = (
                np.outer(n[:count], wave(turns)) + k * size
                for wave, k, size in zip((np.cos, np.sin), image, lattice, strict=True)
            )
            folded += any(image) * per_order[
                np.minimum(np.hypot(east, north).astype(int), length)
            ].mean(axis=1)
        rest = power[int(3.5 * lattice.mean()) :].sum() * self._mean_area / (4 * np.pi)
        return np.asarray((folded + rest) * (2 * n[:count] + 1))


def _from_block_means(means: Array, grid: Grid, areas: Array) -> Array:
    """Recover the values at the centres, by undoing the box filter on f · cos φ both ways.

    Over the poles, even orders of f continue evenly and odd ones oddly, and cos φ changes sign.
    """
    (rows, columns), step = means.shape, np.pi * np.array([2, 1]) / means.shape[::-1]
    orders = np.arange(columns // 2 + 1)
    spectrum = scipy.fft.rfft(means * areas / step.prod(), axis=1) / np.sinc(orders / columns)
    boxes = np.sinc(np.arange(rows + 1) / (2 * rows))[:, None]
    spectrum[:, ::2] = scipy.fft.idst(scipy.fft.dst(spectrum[:, ::2], axis=0) / boxes[1:], axis=0)
    spectrum[:, 1::2] = scipy.fft.idct(
        scipy.fft.dct(spectrum[:, 1::2], axis=0) / boxes[:-1], axis=0
    )
    return np.asarray(
        scipy.fft.irfft(spectrum, columns, axis=1) / np.cos(np.radians(grid.lat.centres))[:, None]
    )
