"""From raw observations to a map, with nothing to set."""

from typing import Any

import xarray as xr

from xcolloc.covariance.model import Model, checked_model
from xcolloc.data.conventions.declaring import declared_noise
from xcolloc.data.conventions.metadata import MODEL, SURFACE
from xcolloc.data.conventions.reduction import FIELD, TERRAIN
from xcolloc.data.conventions.variables import BOUGUER, gravity_variables, observed
from xcolloc.data.observed.observations import Source
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.request import Request
from xcolloc.data.results.target import Chunks, Target
from xcolloc.errors import CollocError
from xcolloc.estimators.collocation.planning import signal_reach
from xcolloc.estimators.collocation.predict import predict
from xcolloc.pipeline.problem import Problem
from xcolloc.quantities import ANOMALY, quantities_named
from xcolloc.reference.field import BUILTIN_FIELDS, ReferenceField
from xcolloc.support.limits import memory_size
from xcolloc.support.progress import Progress, checked_progress, dask_progress
from xcolloc.terrain.interface import finest_cell_size
from xcolloc.terrain.model import Terrain, checked_terrain
from xcolloc.unaided import bouguer, land, sea
from xcolloc.unaided.choices import Choices, keywords
from xcolloc.unaided.flags import FAR, flags_at, occupied_places
from xcolloc.unaided.ground import KnownGround
from xcolloc.unaided.local_terrain import with_local_terrain
from xcolloc.unaided.model_and_noise import fit_what_is_unknown
from xcolloc.unaided.placing import default_grid, target_on_land

_MOSTLY = 0.8
_ROWS_IN_A_CAP = 600
# Degrees.
_FARTHEST_ON_LAND = 0.5
# Metres. A terrain model with larger cells leaves out much of what a station feels.
_COARSE_TERRAIN = 2_000.0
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
    terrain: Terrain | None = None,
    covariance: Model | None = None,
    errors: bool = True,
    chunks: Chunks = None,
    progress: Progress = "auto",
    spacing: float | None = None,
) -> xr.Dataset:
    """Make the best estimate from raw observations, with true errors and nothing to set.

    It looks at the data and does what an expert would. It finds passes, cruises and flight lines,
    reduces observed gravity, removes a reference field and the terrain, fits the signal and the
    noise, and calls `predict` with ``robust=True`` and ``local_scale=True``. A declared `Noise` is
    kept as it is, and a plain number is kept as the independent part. It prints a few lines on what
    it chose.

    Parameters
    ----------
    quantity : str or list of str
        Names from the table of quantities, or "bouguer_anomaly" alone.
    at : Dataset, optional
        Where to estimate. By default it is a grid over the data, at a spacing that they support. On
        land, a target with no heights is put on the ground.
    reference : ReferenceField, None or "auto", default "auto"
        The global field to remove and restore. "auto" is the built-in EGM2008, or the field that is
        already removed.
    terrain : Terrain, optional
        A terrain model whose short waves are removed and restored.
    covariance : covariance model, optional
        By default one is fitted to the data around the target.
    errors : bool, default True
        False skips the errors, which are most of the work on a large target.
    chunks : "auto" or dict, optional
        Chunk lengths along the target's dimensions, for a lazy result.
    progress : bool or "auto", default "auto"
        Whether to show progress bars. False also leaves out the lines that say what was chosen.
    spacing : float, optional
        That of the default grid, in degrees. By default it suits the data.

    Returns
    -------
    Dataset
        Each quantity and its ``_error``, with the flags ``far_from_data`` and, at sea, ``on_land``.
        The attribute ``choices`` says what was chosen, and ``same_as`` is the code that gives the
        same values from `predict`.

    Examples
    --------
    >>> import xcolloc as xc
    >>> passes = xc.open_sample().isel(point=slice(300))
    >>> gravity = passes.colloc.estimate("gravity_anomaly", passes.isel(point=[9]), progress=False)
    >>> gravity.choices.splitlines()[0]
    'reference: EGM2008 to degree 360'
    """
    if at is not None and spacing is not None:
        raise CollocError("spacing is that of the default grid. Give at= or spacing=, not both.")
    wants_bouguer = _wants_bouguer(quantity)
    quantity = ANOMALY.name if wants_bouguer else quantity
    wanted, progress = quantities_named(quantity), checked_progress(progress)
    if at is not None:
        Request(quantity, at, errors, chunks)  # a wrong target is refused before any work
    choices, terrain = Choices(ds), checked_terrain(terrain)
    has_bouguer = wants_bouguer and bouguer.grid_as_given(choices)
    if has_bouguer:
        reference, terrain = None, None
    if not gravity_variables(choices.ds):
        choices.ds = _read_once(choices.ds, progress)

    flights = land.prepare(choices, terrain, atmosphere=not land.is_gravity(wanted))
    heights, cruises = sea.find_arcs(choices)
    sources = Input(choices.ds).sources
    if covariance is not None:
        checked_model(covariance, *wanted, *(source.quantity for source in sources))
    on_tracks = [*heights, *cruises, *flights.flown]
    on_land = [source for source in sources if source.name not in on_tracks]
    ground = KnownGround.of(choices.ds, [source.name for source in on_land], terrain)
    if on_land or flights.flown or terrain:
        at = target_on_land(choices, at, spacing, ground, flights, progress)

    stations = [source.name for source in on_land if source.quantity in land.GRAVITY_KINDS]
    follows_heights = (
        terrain is None
        and not has_bouguer
        and land.is_gravity(wanted)
        # Anomalies and disturbances together differ by the geoid, which needs a reference field.
        and (len(set(wanted)) == 1 or isinstance(reference, ReferenceField))
        and _may_follow_heights(choices.ds, stations, on_tracks, ground, at)
    )
    field, field_code = _reference(reference, sources, follows_heights and covariance is None)
    choices.say("reference", f"{field.name} to degree {field.max_degree}" if field else "none")
    if follows_heights:
        land.use_height_trend(choices, stations)
        if field is None:
            land.convert_to(choices, wanted[0])
        on_land = list(Input(choices.ds).sources)
    elif terrain is None and ground.has_relief and not has_bouguer:
        choices.say("terrain", "none given; with terrain= the errors would be smaller")
    land.take_up_datums(choices, on_land)
    if heights:
        sea.take_up_offset(choices)

    survey = Problem(choices.ds, field, terrain=terrain, progress=progress)
    if terrain is not None:
        about = survey.reductions.descriptions[TERRAIN]
        choices.say(
            "terrain", f"residual terrain, {about['density']:g} kg/m³, smooth: {about['smooth']}"
        )
    plain = land.stations_with_plain_noise(choices.ds, on_land)
    target = None if at is None else Target(at)
    model = fit_what_is_unknown(
        choices, field, terrain, covariance, on_tracks, bool(heights), target, progress
    )
    land.doubt_benchmarks(choices, on_land)
    for source in plain if any(each.radial_power == 0 for each in wanted) else ():
        noise = declared_noise(choices.ds)[source.name]
        choices.declare_noise(source.name, land.with_shared_errors(choices, source, noise))
    # Each tile would take up another offset, which would leave steps in a geoid.
    keeps_offset = bool(heights) and any(each.radial_power == 0 for each in wanted)
    if keeps_offset and covariance is None and survey.field_errors is not None:
        choices.parameters.pop()

    reach = signal_reach(model)
    if on_land and field is None:
        # Such a model's long waves reach far, but say nothing of the gravity of a place.
        reach = min(reach, _FARTHEST_ON_LAND)
    places = occupied_places(survey, reach / 8)
    at = default_grid(choices, places, survey.density, spacing) if at is None else at
    options: dict[str, Any] = {"robust": True, "local_scale": True}
    if on_land and field is None and land.is_gravity(wanted):
        # The automatic cap would follow the model's long waves, and one tile would span it all.
        options["cap"] = float(f"{max(survey.density.radius_holding(_ROWS_IN_A_CAP), 1e-3):.2g}")
    settings = keywords(options)
    options |= {"covariance": model, "reference": field, "terrain": terrain}
    options["parameters"] = choices.parameters
    result = predict(
        choices.ds, quantity, at, errors=errors, chunks=chunks, progress=progress, **options
    )
    choices.say(
        "solution", f"robust, local signal strength, {result.tiles:,} tiles, cap {result.cap}°"
    )
    parameters = ", ".join(f"xc.{each!r}" for each in choices.parameters)
    choices.code.append(
        f"same = ds.colloc.predict({quantity!r}, at, covariance=result.colloc.covariance, "
        f"reference={field_code}, {'terrain=terrain, ' * bool(terrain)}parameters=[{parameters}], "
        f"{settings})"
    )
    request, at_sea = Request(quantity, at, errors, chunks), bool(heights + cruises) and not on_land
    is_coarse = terrain is not None and finest_cell_size(terrain) > _COARSE_TERRAIN
    is_coarse = is_coarse and bool(stations) and land.is_gravity(wanted) and ground.bears(at)
    if errors and (follows_heights or is_coarse):
        own = [source for source in on_land if source.name in stations]
        result = with_local_terrain(choices, result, request, own, ground.stations, options)
    result = result.assign(flags_at(request, places, reach, at_sea, bool(result.chunks)))
    result[FAR.name].attrs["distance"] = reach
    for each in (each for each in wanted if heights and each.radial_power == 0):
        result[each.name].attrs["comment"] = _WITH_TOPOGRAPHY
        choices.say(each.name, "includes the dynamic topography of the ocean")
    for each in (e for e in wanted if result[e.name].attrs.get(SURFACE) == "quasigeoid"):
        choices.say(each.name, "on land this is the height anomaly; to_geoid gives the geoid")
    if covariance is None:
        result[MODEL].attrs["origin"] = "fitted to the observations"
    if wants_bouguer:
        result = bouguer.as_bouguer(choices, result, has_bouguer, terrain)
    if progress is not False:
        print("\n".join(choices.lines), flush=True)
    return result.assign_attrs(choices.attrs)


def _wants_bouguer(quantity: Any) -> bool:
    names = list(quantity) if isinstance(quantity, list | tuple) else [quantity]
    if BOUGUER in names and len(names) > 1:
        raise CollocError(
            f"Ask for {BOUGUER!r} alone, and for the other quantities in another call."
        )
    return BOUGUER in names


def _may_follow_heights(
    ds: xr.Dataset,
    stations: list[str],
    on_tracks: list[str],
    ground: KnownGround,
    at: xr.Dataset | None,
) -> bool:
    """A trend with height holds on the ground only, and is worth the loss of a few other rows."""
    if on_tracks or not stations or at is None or not ground.has_relief or not ground.bears(at):
        return False
    counts = {name: int(ds[name].count()) for name in observed(ds)}
    return sum(counts[name] for name in stations) >= _MOSTLY * sum(counts.values())


def _reference(
    given: Any, sources: tuple[Source, ...], follows_heights: bool
) -> tuple[ReferenceField | None, str]:
    """The field, and the code for it."""
    if not isinstance(given, str):
        return given, "None" if given is None else "reference"
    if given != "auto":
        raise CollocError(f'reference is {given!r}; give an xc.ReferenceField, None or "auto".')
    marks = {source.removed[FIELD] for source in sources if FIELD in source.removed}
    if follows_heights and not marks:
        # The field holds the terrain's long waves, and the trend would take them out again.
        return None, "None"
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
