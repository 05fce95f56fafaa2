"""The method that `xcolloc predict` is told to use."""

from argparse import Namespace

import xarray as xr

from xcolloc import api
from xcolloc.cli.inputs import target
from xcolloc.cli.outputs import chunks_for, require_fits_format
from xcolloc.covariance.interface import model_kinds
from xcolloc.covariance.model import Model
from xcolloc.data.conventions.metadata import SEA_SURFACE_STANDARD_NAME, error_name
from xcolloc.data.conventions.variables import observed
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.request import is_on_land
from xcolloc.errors import CollocError, one_of, warn
from xcolloc.pipeline.problem import AlreadyFitted
from xcolloc.quantities import quantities_named

# Metres.
_BURIED = 100.0


def _model(words: list[str] | None) -> Model | None:
    if words is None:
        return None
    known = {
        name: kind
        for name, kind in model_kinds().items()
        if name in api.__all__ and name not in ("CovarianceModel", "DegreeVariances")
    }
    kind = known[one_of("covariance model", words[0], known)]
    try:
        return kind(**{key: float(value) for key, value in (word.split("=") for word in words[1:])})
    except (TypeError, ValueError) as error:
        raise CollocError(
            f"--covariance {' '.join(words)}: {error}. Give the arguments as name=number."
        ) from error


def _warn_if_buried(ds: xr.Dataset, at: xr.Dataset, quantities: list[str]) -> None:
    """A geoid may well be wanted at sea level, but gravity is hardly wanted inside the rock."""
    heights = Input(ds).heights
    is_smooth = quantities and all(q.radial_power == 0 for q in quantities_named(quantities))
    if heights is None or is_smooth or at["height"].any() or not is_on_land(heights):
        return
    if (usual := float(heights.mean())) > _BURIED:
        warn(
            f"The grid is at height 0, and the observations are at {usual:,.0f} m on average, so "
            "the field is continued down, perhaps through rock. Give --height or --terrain, or use "
            "xcolloc estimate, whose grid lies on the ground."
        )


def predicted(
    ds: xr.Dataset, field: api.ReferenceField | None, ground: api.Terrain | None, options: Namespace
) -> tuple[xr.Dataset, xr.Dataset]:
    """The result, and the observations as it used them."""
    method, at = options.method, target(ds, options)
    if not (options.at or options.height):
        at = ground.surface(at) if ground and method in ("collocation", "stokes") else at
        _warn_if_buried(ds, at, options.quantity or [])
    model: Model | AlreadyFitted | None = _model(options.covariance)
    fixed = {"stokes": "geoid_height", "inverse-stokes": "gravity_anomaly"}.get(method)
    quantities = options.quantity or [fixed or "gravity_anomaly"]
    if fixed and quantities != [fixed]:
        raise CollocError(f"--method {method} gives {fixed} only. Leave --quantity out.")
    if method != "collocation" and (
        options.bias
        or options.local_scale
        or options.robust
        or (options.cap and method != "stokes")
    ):
        raise CollocError(
            f"--bias, --robust, --local-scale and --cap do not apply to --method {method}. Leave "
            "them out."
        )
    require_fits_format(options, quantities, at)
    is_sea = any(
        v.attrs.get("standard_name") == SEA_SURFACE_STANDARD_NAME for v in ds.data_vars.values()
    )
    bias = options.bias or ("constant" if is_sea else "none")
    parameters = {
        "none": [],
        "constant": [api.Bias()],
        "arc": [api.ArcBias()],
        "arc-tilt": [api.ArcBias(), api.ArcTilt()],
    }[bias]
    needs_noise = method in ("collocation", "fourier") or not options.no_errors
    if needs_noise and (unknown := [name for name in observed(ds) if error_name(name) not in ds]):
        fitted, noise = ds.colloc.fit_covariance(
            field, terrain=ground, parameters=parameters, fit_noise=True, robust=options.robust
        )
        sees_the_same = method == "collocation" and unknown == list(observed(ds))
        # A model whose base was raised to the stations would not reach a lower target.
        sees_the_same &= not fitted.base_height
        if model is None and sees_the_same and not options.thin:
            model = AlreadyFitted(fitted)
        for name in unknown:
            print(f"fitted noise of {name}: {noise[name]:.3g} {ds[name].attrs['units']}")
            ds = ds.colloc.declare(name, noise=float(f"{noise[name]:.3g}"))
    if options.thin:
        ds = ds.colloc.thin(
            spacing=options.thin, by_arc=method == "fourier" or bias.startswith("arc")
        )
    common = {
        "covariance": model,
        "reference": field,
        "terrain": ground,
        "errors": not options.no_errors,
        "chunks": chunks_for(options),
    }
    if method == "collocation":
        cap = "auto" if options.cap is None else options.cap
        result = ds.colloc.predict(
            quantities,
            at,
            parameters=parameters,
            cap=cap,
            robust=options.robust,
            local_scale=options.local_scale,
            **common,
        )
    elif method in ("triangles", "nearest"):
        result = ds.colloc.interpolate(quantities, at, method=method, **common)
    elif method == "stokes":
        result = ds.colloc.stokes(at, cap=options.cap, **common)
    else:
        estimator = getattr(ds.colloc, method.replace("-", "_"))
        result = estimator(*([] if fixed else [quantities]), at, **common)
    assert isinstance(result, xr.Dataset)
    return result, ds
