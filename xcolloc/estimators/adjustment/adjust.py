"""Least-squares adjustment in a finite basis."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from xcolloc.covariance.model import Model
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.variables import noise_part
from xcolloc.data.results.assembly import Columns
from xcolloc.data.results.request import Request
from xcolloc.data.results.target import Chunks
from xcolloc.errors import CollocError, one_of, positive, warn
from xcolloc.estimators.adjustment.bases import Basis
from xcolloc.estimators.adjustment.normal_equations import (
    ENTRIES_AT_ONCE,
    Estimate,
    Normals,
    in_data_space,
    in_parameter_space,
)
from xcolloc.geometry import Array, Sites
from xcolloc.pipeline.job import Job, in_patches
from xcolloc.pipeline.parameter_results import ERROR, ESTIMATE, with_parameters
from xcolloc.pipeline.parameters import Parameters
from xcolloc.pipeline.settings import settings_record
from xcolloc.quantities import Functionals, Quantity
from xcolloc.reference.field import ReferenceField
from xcolloc.support.limits import require_memory
from xcolloc.support.progress import Progress
from xcolloc.support.runner import Ref
from xcolloc.support.threads import batches
from xcolloc.terrain.model import Terrain

_SUMMED_AT_ONCE = 4
_BASIS = "basis_function"


def adjust(
    ds: xr.Dataset,
    quantity: str | list[str],
    at: xr.Dataset,
    *,
    basis: Basis,
    prior: Any = None,
    parameters: Any = (),
    alpha: float = 1.0,
    space: Literal["auto", "parameter", "data"] = "auto",
    full_covariance: bool = False,
    reference: ReferenceField | None = None,
    terrain: Terrain | None = None,
    errors: bool = True,
    chunks: Chunks = None,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Estimate the coefficients of a basis by least squares, and the quantities from them.

    With a covariance model as the prior, and a basis that holds the whole field, this equals
    collocation (Tscherning 1978). The stated errors are those of the coefficients. They leave out
    whatever the basis cannot hold.

    Parameters
    ----------
    quantity : str or list of str
        Names from the table of quantities, such as "gravity_anomaly" or "geoid_height".
    at : Dataset
        Where to estimate: `points`, a `grid`, `blocks`, or any Dataset with positions.
    basis : AnomalyBlocks, PointMasses or Harmonics
        The functions whose coefficients are estimated.
    prior : covariance model, float or array, optional
        A model, or the inverse variances of the coefficients: one, one for each, or a matrix. By
        default there is no prior.
    parameters : list of parameters, default ()
        Unknowns to estimate with the signal, such as ``[xc.Bias()]``.
    alpha : float, default 1
        A factor on the noise covariance.
    space : {"auto", "parameter", "data"}, default "auto"
        Whether the system has a row for each coefficient or for each observation. "auto" takes the
        smaller, and the result is the same.
    full_covariance : bool, default False
        Also return ``coefficient_covariance``.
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
        Each quantity and its ``_error``, and ``coefficient`` and its error along "basis_function".
        With parameters, unless the observations are dask-backed, also ``parameter_estimate`` and
        its error.

    Examples
    --------
    >>> import xcolloc as xc
    >>> model = xc.DegreeVariances([0, 0, 8, 30, 20])
    >>> world = xc.simulate(model, xc.grid((0, 330, -75, 75), 30), noise=1)
    >>> world.colloc.adjust("geoid_height", world, basis=xc.Harmonics(4)).coefficient.size
    21
    """
    if not isinstance(basis, Basis):
        raise CollocError(
            f"basis is {basis!r}; give xc.AnomalyBlocks, xc.PointMasses or xc.Harmonics."
        )
    require_memory(
        8 * len(basis) ** 2,
        f"A basis of {len(basis):,} functions",
        "Use a smaller one, or predict.",
    )
    alpha = positive("alpha", alpha)
    weights = None if prior is None or isinstance(prior, Model) else _weights(prior, len(basis))
    one_of("space", space, ("auto", "parameter", "data"))
    request = Request(quantity, at, errors, chunks)
    job = Job(ds, request, reference, progress, terrain=terrain, parameters=parameters)
    job.data.require_noise()
    model = job.use_model(prior, job.quantities) if isinstance(prior, Model) else None
    if space == "auto":
        has_few_rows = sum(map(np.prod, job.data.shapes)) < len(basis)
        space = "data" if prior is not None and has_few_rows else "parameter"
    if space == "data" and prior is None:
        raise CollocError('space="data" needs a prior; give prior=, or leave space out.')
    runner = job.runner
    shared = runner.share("basis", basis)
    shared_parameters = runner.share("parameters", job.parameters)
    root = runner.call("prior", _prior_root, shared, model, weights)
    if space == "data":
        estimate = runner.call(
            "solve", in_data_space, job.joined(), shared, shared_parameters, root, alpha
        )
    else:
        estimate = runner.call(
            "solve", in_parameter_space, _normals(job, shared, shared_parameters), root, alpha
        )
    state = runner.call(
        "method", _Fitted, estimate, shared, shared_parameters, job.quantities, job.errors
    )
    kind = "none" if prior is None else "covariance model" if model else "weights"
    about = {
        "basis": repr(basis),
        "prior": kind,
        "alpha": alpha,
        "space": space,
        "parameters": str(job.parameters),
        **settings_record(job.parameters.items),
    }
    result = job.result(
        "least-squares adjustment", in_patches(runner, job.target, state, 5_000), **about
    )
    tables = runner.call("coefficients", _tables, estimate, len(basis))
    return _with_coefficients(result, job, basis, tables, full_covariance)


def _weights(prior: Any, count: int) -> Array:
    try:
        weights = np.array(prior, dtype=float)
    except (TypeError, ValueError) as error:
        raise CollocError(
            f"prior is {prior!r}; give a covariance model, weights or None."
        ) from error
    if weights.shape not in ((), (count,), (count, count)):
        raise CollocError(
            f"prior has the shape {weights.shape}; give one weight, {count}, or a square matrix."
        )
    is_sound = np.isfinite(weights).all() and np.allclose(
        weights, weights.T, atol=1e-12 * np.abs(weights).max()
    )
    if not is_sound or np.min(np.linalg.eigvalsh(weights) if weights.ndim == 2 else weights) <= 0:
        raise CollocError(
            "The prior's weights must be positive, and a matrix symmetric and positive definite."
        )
    return weights


def _prior_root(basis: Basis, model: Model | None, weights: Array | None) -> Array | None:
    if weights is not None:
        if weights.ndim == 2:
            return np.linalg.inv(np.linalg.cholesky(weights)).T
        return np.diag(np.broadcast_to(weights**-0.5, len(basis)))
    if model is None:
        return None
    covariance = basis._covariance(model)
    sizes = np.sqrt(np.diag(covariance))
    divisors = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisors, divisors))
    return np.asarray(sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


def _normals(job: Job, basis: Ref, parameters: Ref) -> Ref:
    """Sum the normal equations piece by piece, unless arcs or correlated noise tie the pieces."""
    is_tied = job.parameters.needs_whole_arcs or any(
        s.correlation_length
        or s.shared_noise
        or s.noise_matrix is not None
        or noise_part(s.name, "sequence") in job.data.dataset
        for s in job.data.sources
    )
    pieces = [job.joined()] if is_tied else job.pieces
    calls = [(piece, basis, parameters) for piece in pieces]
    sums = job.runner.map("normals", Normals.from_observations, calls, long=True)
    while len(sums) > 1:
        sums = job.runner.map(
            "sum", Normals.total, [(sums[some],) for some in batches(len(sums), _SUMMED_AT_ONCE)]
        )
    return sums[0]


@dataclass(frozen=True, eq=False)
class _Fitted:
    estimate: Estimate
    basis: Basis
    parameters: Parameters
    quantities: tuple[Quantity, ...]
    errors: bool

    def __call__(self, sites: Sites) -> Columns:
        columns: Columns = {}
        for quantity in self.quantities:
            values, variances = np.zeros((2, len(sites)))
            for rows in batches(len(sites), ENTRIES_AT_ONCE / len(self.basis)):
                wanted = Functionals.from_quantity(quantity, sites[rows])
                design = np.hstack(
                    [self.basis._design(wanted), self.parameters.trend(wanted, self.estimate.names)]
                )
                if not (is_reached := design.any(axis=1)).all():
                    design[~is_reached] = np.nan
                    warn(
                        "The basis has no effect at some targets, which get NaN. Widen the basis, "
                        "or use predict."
                    )
                values[rows] = design @ self.estimate.values
                if self.errors:
                    variances[rows] = np.einsum(
                        "ij,ij->i", design @ self.estimate.covariance, design
                    )
            columns |= {
                quantity.name: values,
                error_name(quantity.name): np.sqrt(np.maximum(variances, 0)),
            }
        return columns


def _tables(estimate: Estimate, count: int) -> dict[str, Array]:
    """Split the estimate into arrays. Parameters are sorted by name, so chunks do not matter."""
    errors, order = np.sqrt(np.maximum(np.diag(estimate.covariance), 0)), np.argsort(estimate.names)
    return {
        "coefficient": estimate.values[:count],
        "coefficient_error": errors[:count],
        "coefficient_covariance": estimate.covariance[:count, :count],
        ESTIMATE: estimate.values[count:][order],
        ERROR: errors[count:][order],
    }


def _with_coefficients(
    result: xr.Dataset, job: Job, basis: Basis, tables: Ref, full_covariance: bool
) -> xr.Dataset:
    sizes = dict.fromkeys((_BASIS, f"other_{_BASIS}"), len(basis))
    wanted: dict[str, tuple[tuple[str, ...], str]] = {
        "coefficient": ((_BASIS,), basis._unit),
        "coefficient_error": ((_BASIS,), basis._unit),
    }
    coords = {f"basis_{name}": (_BASIS, *label) for name, label in basis._labels().items()}
    if full_covariance:
        wanted["coefficient_covariance"] = tuple(sizes), basis._unit + "2" * (basis._unit != "1")
    for name, (dims, unit) in wanted.items():
        array = job.runner.array(name, [tables], tuple((sizes[dim],) for dim in dims), float)
        attrs = {"long_name": name.replace("_", " ")} | ({"units": unit} if unit else {})
        result[name] = dims, array, attrs
    if job.parameters.items and not job.data.is_lazy:
        design = job.parameters(job.data.load())
        units = dict(zip(design.names, design.units, strict=True))
        result = with_parameters(result, job, units, tables)
    return result.assign_coords(coords)
