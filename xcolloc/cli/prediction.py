"""The work of `xcolloc predict`, which does as its flags say."""

from argparse import Namespace
from dataclasses import replace

import xarray as xr

from xcolloc import api
from xcolloc.cli.models import covariance_model
from xcolloc.cli.outputs import chunks_for, require_fits_format
from xcolloc.data.conventions.metadata import SEA_SURFACE_STANDARD_NAME, error_name
from xcolloc.data.conventions.variables import observed
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.request import is_on_land
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError, warn
from xcolloc.pipeline.parameters import Parameter
from xcolloc.pipeline.problem import AlreadyFitted
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import quantities_named
from xcolloc.support.printing import say

# Metres.
_BURIED = 100.0
_ONLY_QUANTITY = {"stokes": "geoid_height", "inverse-stokes": "gravity_anomaly"}
_BIASES: dict[str, list[Parameter]] = {
    "none": [],
    "constant": [api.Bias()],
    "arc": [api.ArcBias()],
    "arc-tilt": [api.ArcBias(), api.ArcTilt()],
}


def predicted(
    ds: xr.Dataset, at: xr.Dataset, settings: Settings, options: Namespace
) -> tuple[xr.Dataset, xr.Dataset]:
    """The result, and the observations as it used them. `settings` have the reductions."""
    at, quantities = _with_heights(ds, at, settings, options), _quantities(options)
    settings = _with_method_flags(ds, settings, options)
    require_fits_format(options, ds, quantities, Target(at).is_grid, at)
    if options.method in ("collocation", "fourier") or not options.no_errors:
        ds, settings = _with_fitted_noise(ds, settings, options)
    if options.thin:
        by_arc = options.method == "fourier" or str(options.bias).startswith("arc")
        ds = ds.colloc.thin(spacing=options.thin, by_arc=by_arc)
    return _by_method(ds, quantities, at, settings, options), ds


def _with_heights(
    ds: xr.Dataset, at: xr.Dataset, settings: Settings, options: Namespace
) -> xr.Dataset:
    if options.at or options.height is not None:
        return at
    if settings.terrain and options.method in ("collocation", "stokes"):
        at = settings.terrain.surface(at)
    _warn_if_buried(ds, at, options.quantity or [])
    return at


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


def _quantities(options: Namespace) -> list[str]:
    only = _ONLY_QUANTITY.get(options.method)
    quantities: list[str] = options.quantity or [only or "gravity_anomaly"]
    if only and quantities != [only]:
        raise CollocError(f"--method {options.method} gives {only} only. Leave --quantity out.")
    return quantities


def _with_method_flags(ds: xr.Dataset, settings: Settings, options: Namespace) -> Settings:
    method = options.method
    has_own_flags = options.bias or options.local_scale or options.robust or options.stepwise
    if method != "collocation" and (has_own_flags or (options.cap and method != "stokes")):
        raise CollocError(
            f"--bias, --robust, --local-scale, --stepwise and --cap do not apply to --method "
            f"{method}. Leave them out."
        )
    standard_names = [each.attrs.get("standard_name") for each in ds.data_vars.values()]
    usual_bias = "constant" if SEA_SURFACE_STANDARD_NAME in standard_names else "none"
    return replace(
        settings,
        covariance=covariance_model(options.covariance),
        parameters=_BIASES[options.bias or usual_bias],
        cap=options.cap if method == "collocation" and options.cap is not None else "auto",
        robust=options.robust,
        local_scale=options.local_scale,
        stepwise=options.stepwise,
    )


def _with_fitted_noise(
    ds: xr.Dataset, settings: Settings, options: Namespace
) -> tuple[xr.Dataset, Settings]:
    """For the variables that have none. The model of that fit is kept if it suits the run."""
    unknown = [name for name in observed(ds) if error_name(name) not in ds]
    if not unknown:
        return ds, settings
    fitted, noise = ds.colloc.fit_covariance(
        settings.reference,
        terrain=settings.terrain,
        parameters=settings.parameters,
        fit_noise=True,
        robust=settings.robust,
    )
    sees_the_same = unknown == list(observed(ds)) and not options.thin
    # A model whose base was raised to the stations would not reach a lower target.
    suits = options.method == "collocation" and sees_the_same and not fitted.base_height
    if settings.covariance is None and suits:
        settings = replace(settings, covariance=AlreadyFitted(fitted))
    for name in unknown:
        say(f"fitted noise of {name}: {noise[name]:.3g} {ds[name].attrs['units']}")
        ds = ds.colloc.declare(name, noise=float(f"{noise[name]:.3g}"))
    return ds, settings


def _by_method(
    ds: xr.Dataset, quantities: list[str], at: xr.Dataset, settings: Settings, options: Namespace
) -> xr.Dataset:
    method, keywords = options.method, settings.keywords
    if method != "collocation":
        keywords = {name: keywords[name] for name in ("covariance", "reference", "terrain")}
    if method in ("triangles", "nearest"):
        keywords["method"] = method
    if method == "stokes":
        keywords["cap"] = options.cap
    names = {"collocation": "predict", "triangles": "interpolate", "nearest": "interpolate"}
    estimator = getattr(ds.colloc, names.get(method, method.replace("-", "_")))
    arguments = [at] if method in _ONLY_QUANTITY else [quantities, at]
    result: xr.Dataset = estimator(
        *arguments, errors=not options.no_errors, chunks=chunks_for(options), **keywords
    )
    return result
