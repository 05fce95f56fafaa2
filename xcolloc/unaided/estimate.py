"""From raw observations to a map, with nothing to set."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.analysis.fit_covariance import may_have_parts, with_parts_to_fit
from xcolloc.covariance.model import CovarianceModel, Model, checked_model
from xcolloc.data.metadata import MODEL, error_name
from xcolloc.data.noise import Noise, parts_in
from xcolloc.data.observations import Source
from xcolloc.data.reading import Input
from xcolloc.data.reduction import FIELD
from xcolloc.data.request import Request
from xcolloc.data.target import Chunks
from xcolloc.errors import CollocError
from xcolloc.estimators.collocation.planning import signal_reach
from xcolloc.estimators.collocation.predict import predict
from xcolloc.geometry import Box
from xcolloc.pipeline.problem import Problem
from xcolloc.quantities import ANOMALY, quantities_named
from xcolloc.reference.field import BUILTIN_FIELDS, ReferenceField
from xcolloc.statistics.families import RealField
from xcolloc.statistics.fitting import FitOptions
from xcolloc.statistics.noise_family import NoiseToFit
from xcolloc.support.limits import memory_size
from xcolloc.support.progress import Progress, checked_progress, dask_progress
from xcolloc.unaided import sea
from xcolloc.unaided.choices import Choices
from xcolloc.unaided.default_target import grid_over, region_of
from xcolloc.unaided.flags import FAR, flags_at, occupied_places

# The fit looks this many degrees beyond the target, if it finds so many observations there.
_FIT_MARGIN, _FEWEST_TO_FIT = 3.0, 20_000
_WITH_TOPOGRAPHY = (
    "From sea surface heights, so it includes the dynamic topography of the ocean, which is up to "
    "2 m. Subtract a mean dynamic topography for the geoid itself."
)


def estimate(
    ds: xr.Dataset,
    quantity: str | list[str],
    at: xr.Dataset | None = None,
    *,
    reference: ReferenceField | str | None = "auto",
    terrain: None = None,
    covariance: Model | None = None,
    errors: bool = True,
    chunks: Chunks = None,
    progress: Progress = "auto",
    spacing: float | None = None,
) -> xr.Dataset:
    """The best estimate from raw observations, with true errors and nothing to set.

    It finds passes and cruises, removes a reference field, fits the signal and the noise, and calls
    `predict` with ``robust=True`` and ``local_scale=True``. Whatever you have declared, it keeps.

    Parameters
    ----------
    quantity : str or list of str
        Names from the table of quantities.
    at : Dataset, optional
        The target. By default a grid over the data, at a spacing that they support.
    reference : ReferenceField, None or "auto"
        "auto" is the built-in EGM2008, or the field that is already removed.
    terrain : None
        Terrain models are not supported yet.
    covariance : covariance model, optional
        By default one is fitted to the data around the target.
    errors, chunks
        As for `predict`. The result is lazy if the input is, or if `chunks` is given.
    progress : True, False or "auto"
        False also leaves out the lines that say what was chosen.
    spacing : float, optional
        Of the default grid, in degrees.

    Returns
    -------
    Dataset
        That of `predict`, with the flags ``far_from_data`` and, at sea, ``on_land``. The attribute
        ``choices`` says what was chosen, and ``same_as`` is the code that gives the same values
        from `predict`.

    Examples
    --------
    >>> import xcolloc as xc
    >>> gravity = xc.open_sample().colloc.estimate("gravity_anomaly")  # doctest: +SKIP
    """
    if terrain is not None:
        raise CollocError(
            "Terrain models are not supported yet. Subtract the terrain's effect first."
        )
    if at is not None and spacing is not None:
        raise CollocError("spacing is that of the default grid. Give at= or spacing=, not both.")
    wanted, progress = quantities_named(quantity), checked_progress(progress)
    request = None if at is None else Request(quantity, at, errors, chunks)
    sources = Input(ds).sources
    if covariance is not None:
        checked_model(covariance, *wanted, *(source.quantity for source in sources))
    field, field_code = _reference(reference, sources)
    choices = Choices(_read_once(ds, progress))
    choices.say("reference", f"{field.name} to degree {field.max_degree}" if field else "none")

    heights, cruises = sea.find_arcs(choices)
    if heights:
        sea.take_up_offset(choices)
    survey = Problem(choices.ds, field, progress=progress)
    # Each tile would take up another offset, which would leave steps in a geoid.
    keeps_offset = bool(heights) and any(each.radial_power == 0 for each in wanted)
    keeps_offset &= covariance is None and survey.field_errors is not None
    model = _fit(choices, field, covariance, heights + cruises, bool(heights), request, progress)
    if keeps_offset:
        choices.parameters.pop()

    reach = signal_reach(model)
    places = occupied_places(survey, reach / 8)
    if at is None:
        at, call = grid_over(places, survey.density, spacing)
        choices.say("target", call)
        choices.code.append(f"at = {call}")
    options: dict[str, Any] = {"robust": True, "local_scale": True, "errors": errors}
    given = {"covariance": model, "reference": field, "parameters": choices.parameters}
    result = predict(choices.ds, quantity, at, chunks=chunks, progress=progress, **given, **options)  # type: ignore[arg-type]
    choices.say(
        "solution", f"robust, local signal strength, {result.tiles:,} tiles, cap {result.cap}°"
    )

    request = request or Request(quantity, at, errors, chunks)
    result = result.assign(
        flags_at(request, places, reach, bool(heights + cruises), bool(result.chunks))
    )
    result[FAR.name].attrs["distance"] = reach
    for each in (each for each in wanted if heights and each.radial_power == 0):
        result[each.name].attrs["comment"] = _WITH_TOPOGRAPHY
        choices.say(each.name, "includes the dynamic topography of the ocean")
    if covariance is None:
        result[MODEL].attrs["origin"] = "fitted to the observations"
    parameters = ", ".join(f"xc.{each!r}" for each in choices.parameters)
    choices.code.append(
        f"same = ds.colloc.predict({quantity!r}, at, covariance=result.colloc.covariance, "
        f"reference={field_code}, parameters=[{parameters}], robust=True, local_scale=True)"
    )
    if progress is not False:
        print("\n".join(choices.lines), flush=True)
    return result.assign_attrs(choices="\n".join(choices.lines), same_as="\n".join(choices.code))


def _reference(given: Any, sources: tuple[Source, ...]) -> tuple[ReferenceField | None, str]:
    """The field, and the code for it."""
    if not isinstance(given, str):
        return given, "None" if given is None else "reference"
    if given != "auto":
        raise CollocError(f'reference is {given!r}; give an xc.ReferenceField, None or "auto".')
    marks = {source.removed[FIELD] for source in sources if FIELD in source.removed}
    for name in BUILTIN_FIELDS[::-1]:
        field = ReferenceField.builtin(name=name)
        if marks <= {field.checksum}:
            return field, f"xc.ReferenceField.builtin(name={name!r})"
    # Residuals of another field stay residuals.
    return None, "None"


def _read_once(ds: xr.Dataset, progress: Progress) -> xr.Dataset:
    """The fit and the tiles each go through the data, which should not open every file again."""
    if not any(variable.chunks for variable in ds.variables.values()):
        return ds
    needed = ds.drop_vars(Input(ds).unused_variables)
    if needed.nbytes > memory_size() / 8:
        return ds
    with dask_progress("reading", progress):
        return ds.assign(needed.persist().variables)


def _fit(
    choices: Choices,
    field: ReferenceField | None,
    given: Model | None,
    on_tracks: list[str],
    at_sea: bool,
    request: Request | None,
    progress: Progress,
) -> Model:
    """The model. The noise that was fitted is declared."""
    ds, sources = choices.ds, Input(choices.ds).sources
    in_parts = [s.name for s in sources if s.name in on_tracks and _lacks_parts(ds, s)]
    problem = Problem(
        with_parts_to_fit(ds, in_parts), field, parameters=choices.parameters, progress=progress
    )
    wanted = NoiseToFit(
        tuple(k for k, source in enumerate(sources) if not source.has_noise),
        {k: "arc" for k, source in enumerate(sources) if source.name in in_parts},
    )
    errors, model = problem.field_errors, given
    noises: dict[str, Noise] = {}
    if given is not None and errors is not None:
        model = given._given_reference(errors)
    if wanted or model is None:
        long_waves = (
            sea.dynamic_topography(len(errors) - 1) if at_sea and errors is not None else None
        )
        options = FitOptions(noise=wanted, robust=True, real=RealField(long_waves))
        options = options if model is None else dataclasses.replace(options, kind=model)
        model, noises = problem.fit(options, _around(request, problem))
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
    return not is_declared and may_have_parts(ds, source) and sea.has_arcs(ds, source)


def _around(request: Request | None, problem: Problem) -> Box | None:
    """The area to fit, or None for all. Each variable must be seen, so several need all."""
    if request is None or len(problem.data.sources) > 1:
        return None
    lon, lat = (request.target.along_axis(role) for role in ("lon", "lat"))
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
