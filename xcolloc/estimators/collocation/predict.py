"""Least-squares collocation, in one exact system or tile by tile."""

from typing import Any

import xarray as xr

from xcolloc.covariance.model import Model
from xcolloc.covariance.single_quantity import SingleQuantityModel
from xcolloc.data.assembly import Output
from xcolloc.data.request import Request
from xcolloc.data.target import Chunks, TargetPatch
from xcolloc.errors import CollocError, positive, warn
from xcolloc.estimators.collocation.method import SCALE, Collocation
from xcolloc.estimators.collocation.planning import in_tiles, signal_reach, wants_exact
from xcolloc.pipeline.doubts import doubt_place, doubt_reach, require_sound_cap
from xcolloc.pipeline.job import THINNED, USED, Job
from xcolloc.pipeline.parameter_results import combined, with_parameters
from xcolloc.reference.field import ReferenceField
from xcolloc.support.progress import Progress
from xcolloc.support.runner import Ref
from xcolloc.terrain.model import Terrain

PATCH_SIZE = 2_500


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
    terrain: Terrain | None = None,
    errors: bool = True,
    robust: bool = False,
    local_scale: bool = False,
    average_distant: bool = True,
    max_tile_observations: int | None = None,
    return_parameters: bool = False,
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
    robust : give the noise heavy tails, so that blunders get next to no weight
        ``ds.colloc.weights`` shows which rows are weighted down.
    local_scale : let the strength of the signal above the reference field follow the data
        Errors then grow over seamounts and shrink over plains. ``covariance_scale`` is the factor.
    average_distant : a tile takes distant observations as means over cells that grow with distance
        This is several times faster, and the errors stay true. False keeps each as a row.
    max_tile_observations : the most rows in a tile's system
        A tile with more averages more coarsely. As a last resort it drops distant rows, and counts
        them. The default is 8,000, or with an automatic cap 4,000 (7,000 for block means).
    return_parameters : add ``parameter_estimate`` and its error, along "parameter"
        From tiles it is the weighted mean of their estimates, with an error that errs on the large
        side. It is NaN for a parameter that no tile determines.
    chunks : "auto" or a mapping over the target's dimensions, for a lazy result
    progress : True, False or "auto"

    Returns
    -------
    The quantities, their errors and ``observation_count``; from tiles also ``thinned_count``.
    """
    alpha = positive("alpha", alpha, or_zero=True)
    job = Job(
        ds,
        Request(quantity, at, errors, chunks),
        reference,
        progress,
        terrain=terrain,
        parameters=parameters,
    )
    job.data.require_noise()
    is_exact = wants_exact(job, cap, local_scale)
    model = job.use_model(covariance, job.quantities, robust)
    if return_parameters and not job.parameters.items:
        raise CollocError("return_parameters needs some, such as parameters=[xc.Bias()].")
    attrs: dict[str, Any] = {"alpha": alpha, "parameters": str(job.parameters)}
    attrs["robust"] = True if robust else None
    method = Collocation(
        model,
        job.parameters,
        alpha,
        job.quantities,
        job.errors,
        robust,
        notes_parameters=return_parameters,
    )

    def result_of(pieces: list[tuple[TargetPatch, Ref]], more: list[Output]) -> xr.Dataset:
        result = job.result("collocation", pieces, more, **attrs)
        if not return_parameters:
            return result
        return with_parameters(result, job, *combined(job, [ref for _, ref in pieces]))

    if not isinstance(cap, str | None):
        require_sound_cap(job.density, job.target, float(cap))
        doubt_reach(job.density, job.target, 2.5 * float(cap), f"the cap is {cap:g}°")
    if isinstance(model, SingleQuantityModel) and not job.data.has_lazy_positions:
        metres = f"the model's distance is {model.correlation_length:.3g} m"
        doubt_reach(job.density, job.target, signal_reach(model), metres)
    if job.data.has_lazy_positions and not is_exact:
        doubt_place(job.density, job.target)
    if is_exact:
        attrs |= {"solver": "exact", "cap": "none"}
        shared = job.runner.share("method", method)
        return result_of(job.whole(Collocation.exact, shared, size=PATCH_SIZE), [USED])
    options = {
        "blocks": job.target.has_blocks,
        "averages": average_distant,
        "local_scale": local_scale,
    }
    tiling, method = in_tiles(job, method, cap, max_tile_observations, **options)
    pieces = job.tiled(tiling, method.in_tile)
    attrs |= {"solver": "tiled", "local_scale": local_scale, "average_distant": average_distant}
    attrs |= {"cap": tiling.cap, "tiles": len(pieces), "max_tile_observations": tiling.limit}
    result = result_of(pieces, [USED, THINNED, SCALE] if local_scale else [USED, THINNED])
    is_promised = cap != "auto" and max_tile_observations is None and not job.runner.is_lazy
    if is_promised and result[THINNED.name].any():
        warn(
            f"Some tiles had over {tiling.limit:,} rows within the cap and dropped distant "
            "ones; thinned_count says how many. Lower the cap, thin the data, or set "
            "max_tile_observations."
        )
    return result
