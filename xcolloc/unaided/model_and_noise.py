"""The covariance model and each variable's noise, fitted as far as they are not given."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.analysis.fit_covariance import may_have_parts, with_parts_to_fit
from xcolloc.covariance.interface import beside_reference
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.noise import Noise, parts_in
from xcolloc.data.observed.first_rows import first_rows, has_arcs
from xcolloc.data.observed.observations import Source
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.geometry import Box
from xcolloc.pipeline.problem import Problem
from xcolloc.quantities import ANOMALY
from xcolloc.reference.field import ReferenceField
from xcolloc.statistics.families import RealField
from xcolloc.statistics.fitting import FitOptions
from xcolloc.statistics.noise_family import NoiseToFit
from xcolloc.support.progress import Progress
from xcolloc.terrain.model import Terrain
from xcolloc.unaided import sea
from xcolloc.unaided.choices import Choices
from xcolloc.unaided.default_target import region_of

# The fit looks this many degrees beyond the target, if it finds so many observations there.
_FIT_MARGIN, _FEWEST_TO_FIT = 3.0, 20_000


def fit_what_is_unknown(
    choices: Choices,
    field: ReferenceField | None,
    terrain: Terrain | None,
    given: Model | None,
    on_tracks: list[str],
    at_sea: bool,
    target: Target | None,
    progress: Progress,
) -> Model:
    """The model. The noise that was fitted is declared."""
    ds, sources = choices.ds, Input(choices.ds).sources
    in_parts = [s.name for s in sources if s.name in on_tracks and _lacks_parts(ds, s)]
    problem = Problem(
        with_parts_to_fit(ds, in_parts),
        field,
        terrain=terrain,
        parameters=choices.parameters,
        progress=progress,
    )
    wanted = NoiseToFit(
        tuple(k for k, source in enumerate(sources) if not source.has_noise),
        {k: "arc" for k, source in enumerate(sources) if source.name in in_parts},
    )
    errors, model = problem.field_errors, given
    noises: dict[str, Noise] = {}
    if given is not None and errors is not None:
        model = beside_reference(given, errors)
    if wanted or model is None:
        long_waves = (
            sea.dynamic_topography(len(errors) - 1) if at_sea and errors is not None else None
        )
        lowest = 0.0 if target is None else target.lowest
        real = RealField(long_waves)
        options = FitOptions(noise=wanted, robust=True, real=real, lowest_target=lowest)
        options = options if model is None else dataclasses.replace(options, kind=model)
        model, noises = problem.fit(options, _around(target, problem))
    choices.say("signal", _described(model) + (" (fitted)" if given is None else " (given)"))
    for source in sources:
        name, unit = source.name, ds[source.name].attrs.get("units", source.quantity.unit)
        if name not in in_parts and source.has_noise:
            choices.say(f"noise of {name}", "as declared")
            continue
        if name not in noises:
            raise CollocError(
                f"{name!r} has too few usable values to fit its noise. Give it with "
                f"ds.colloc.declare({name!r}, noise=...), or drop the variable."
            )
        noise = _rounded(noises[name], error_name(name) if source.has_noise else None)
        choices.declare_noise(name, noise)
        choices.say(f"noise of {name}", _described_noise(noise, unit))
    return model


def _lacks_parts(ds: xr.Dataset, source: Source) -> bool:
    """A declared xc.Noise is complete, even if it has no shared part."""
    is_declared = source.has_noise and parts_in(ds[error_name(source.name)].attrs) is not None
    return not is_declared and may_have_parts(ds, source) and has_arcs(first_rows(ds, source))


def _around(target: Target | None, problem: Problem) -> Box | None:
    """The area to fit, or None for all. Each variable must be seen, so several need all."""
    if target is None or len(problem.data.sources) > 1:
        return None
    lon, lat = (target.along_axis(role) for role in ("lon", "lat"))
    if not (np.isfinite(lon).any() and np.isfinite(lat).any()):
        return None
    box = region_of(lon, lat).around(_FIT_MARGIN)
    return box if problem.density.exceeds(_FEWEST_TO_FIT, box) else None


def _rounded(noise: Noise, white: str | None) -> Noise:
    """To three digits, so that round-off, which chunks can change, does not change the noise."""
    sizes = {name: getattr(noise, name) for name in ("white", "correlated", "length", "offset")}
    rounded: Any = {name: size and float(f"{size:.3g}") for name, size in sizes.items()}
    return dataclasses.replace(noise, **rounded | ({"white": white} if white else {}))


def _described(model: Model) -> str:
    if not isinstance(model, CovarianceModel):
        return repr(model)
    rms, length = model.variance(ANOMALY.name) ** 0.5, model.correlation_length / 1e3
    return f"{type(model).__name__}, {rms:.3g} mGal rms, correlation length {length:.3g} km"


def _described_noise(noise: Noise, unit: str) -> str:
    white = "white as declared" if isinstance(noise.white, str) else f"{noise.white:g} {unit} white"
    if not noise.length:
        return f"{white} (fitted)"
    along = f"{noise.correlated:g} {unit} over {noise.length / 1e3:g} km of an arc"
    return f"{white}, {along}, {noise.offset:g} {unit} an arc (fitted)"
