"""The first stage of a plan: from raw variables to observations whose platforms are known."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xcolloc.auto import rules
from xcolloc.auto.benchmarks import look_at_benchmarks
from xcolloc.auto.grids import find_grids
from xcolloc.auto.known_ground import KnownGround
from xcolloc.auto.moving import noise_along_lines
from xcolloc.auto.options import Options
from xcolloc.auto.platforms import find_platforms, kind_of_heights
from xcolloc.auto.steps.heights import lower_observations
from xcolloc.auto.steps.observations import (
    copies_in,
    drop_copies,
    dropping_step,
    reduce_gravity,
    remove_dynamic_topography,
    splitting_step,
    vet,
)
from xcolloc.auto.survey import Survey, Variable, reduced_name
from xcolloc.auto.work import Draft
from xcolloc.data.conventions.fields import fields_in
from xcolloc.data.conventions.metadata import declared_platform, error_name
from xcolloc.data.conventions.noise import CORRELATED_BY, IN_PARTS
from xcolloc.data.conventions.variables import (
    gravity_variables,
    observed,
)
from xcolloc.data.observed.first_rows import first_rows, has_times
from xcolloc.data.observed.reading import Input
from xcolloc.data.places.heights import SURFACE_WORDS, Surface
from xcolloc.data.places.positions import Positions
from xcolloc.pipeline.step import remark, step
from xcolloc.pipeline.vetting.vet import use_for, vetted
from xcolloc.quantities import ANOMALY, DISTURBANCE, EARTH, GRAVITY_KINDS
from xcolloc.reference.undulation import GEOID_MODEL, counted_from
from xcolloc.tracks.flights import LOWEST_FLIGHT, flights_in
from xcolloc.tracks.stops import repeats_at_rest

_MOST_ROWS_WITH_STOPS = 1_000_000


def prepare(draft: Draft, options: Options) -> Survey:
    had_depths = _vet(draft, options)
    _drop_copies(draft)
    if (model := options.dynamic_topography) is not None:
        reason = f"dynamic topography: {model.name}, removed from the sea surface"
        draft.take(
            step(remove_dynamic_topography, reason, name=model.name, checksum=model.checksum)
        )
    if observed(draft.work.ds) and not gravity_variables(draft.work.ds):
        find_grids(draft)
    surface = Positions.from_dataset(draft.work.ds).height_surface(draft.work.ds)
    flown = _split_off_flights(draft)
    for name in gravity_variables(draft.work.ds):
        heights = kind_of_heights(surface, is_flown=name in flown)
        # The air's attraction belongs in a geoid, and by custom not in a map of gravity.
        is_map = options.field != EARTH or rules.is_gravity(options.quantities)
        _reduce(draft, name, heights, atmosphere=not is_map)
        flown = [reduced_name(draft.work.ds, name) if other == name else other for other in flown]
    if surface == "ellipsoid":
        # Gravity is reduced first, since that is exact with the heights as they were measured.
        layout = Positions.from_dataset(draft.work.ds)
        reason = f"heights: ellipsoidal, and brought to sea level with the geoid of {GEOID_MODEL}"
        unit = layout.height_unit(draft.work.ds)
        draft.take(step(lower_observations, reason, variable=str(layout.height), unit=unit))
    for name in flown:
        draft.take(remark(f"flights: {name} lies along flight lines"))
    _drop_rows_at_rest(draft)
    platforms = find_platforms(draft, flown)
    along_lines = noise_along_lines(draft, platforms)
    ds = draft.work.ds
    variables = tuple(
        Variable.from_source(ds, source, platforms[source.name]) for source in Input(ds).sources
    )
    stations = Survey(variables).names_on("ground")
    has_relief = KnownGround.from_stations(ds, stations, None).has_relief
    layout = Positions.from_dataset(ds)
    unit = layout.height_unit(ds)
    survey = Survey(variables, has_relief, had_depths, layout.height, unit, along_lines)
    are_moved = look_at_benchmarks(draft, survey)
    return replace(survey, was_ellipsoidal=surface == "ellipsoid", had_geoid_benchmarks=are_moved)


def _vet(draft: Draft, options: Options) -> bool:
    """Hold the variables that are used against the Earth. Tell whether heights were depths."""
    ds, at = draft.work.ds, draft.work.at
    used = EARTH if options.makes_bouguer else options.field
    others = [name for name, field in fields_in(ds).items() if field != used]
    if unused := tuple(dict.fromkeys(others + _gravity_beside_its_anomalies(ds))):
        reason = f"not used for {options.field}: {', '.join(unused)}"
        draft.take(replace(dropping_step(unused), reason=reason))
    use = use_for(draft.work.ds, options.quantities, at, options.terrain)
    needs_heights = use.needs_heights or options.makes_bouguer or bool(options.height)
    converts = use.converts or options.makes_bouguer
    use = replace(
        use, needs_heights=needs_heights, converts=converts, loads_full_field=used == EARTH
    )
    mending = vetted(draft.work.ds, use, options.terrain)
    notes = "\n".join(mending.notes)
    draft.add(step(vet, notes, needs_heights=needs_heights, converts=converts), ds=mending.ds)
    return mending.has_lifted_ships


def _gravity_beside_its_anomalies(ds: xr.Dataset) -> list[str]:
    """Name undeclared observed gravity whose rows have anomalies too, as a reduced table has."""
    anomalies = [ds[name] for name, kind in observed(ds).items() if kind in (ANOMALY, DISTURBANCE)]
    return [
        name
        for name in gravity_variables(ds)
        if "quantity" not in ds[name].attrs
        and any(
            anomaly.dims == ds[name].dims and (anomaly + ds[name]).count() > 0.9 * ds[name].count()
            for anomaly in anomalies
        )
    ]


def _reduce(draft: Draft, name: str, heights: Surface, atmosphere: bool) -> None:
    reason = (
        f"{name}: observed gravity, with heights taken as above {SURFACE_WORDS[heights]}; GRS80, "
        f"{'with' if atmosphere else 'no'} atmospheric correction"
    )
    draft.take(step(reduce_gravity, reason, variable=name, heights=heights, atmosphere=atmosphere))


def _drop_copies(draft: Draft) -> None:
    ds = draft.work.ds
    layout, measured = Positions.from_dataset(ds), [*observed(ds), *gravity_variables(ds)]
    dims = layout.dims(ds)
    if len(dims) != 1 or not measured or any(ds[name].dims != dims for name in measured):
        return
    # Rows of a noise matrix, or of differenced heights, are tied to their neighbours.
    if any(
        ds.get(error_name(name), ds).attrs.get(CORRELATED_BY, IN_PARTS) != IN_PARTS
        for name in measured
    ):
        return
    names = [*layout.roles.values(), *measured]
    columns = tuple(str(name) for name in dict.fromkeys(names) if name and ds[name].dims == dims)
    if count := len(copies_in(ds, columns)):
        reason = f"copies: {count:,} rows repeat others exactly, and count once"
        draft.take(step(drop_copies, reason, columns=columns))


def _drop_rows_at_rest(draft: Draft) -> None:
    """Keep one row of each long stop at sea. The others share its place and most of its noise."""
    is_timed = Positions.from_dataset(draft.work.ds).time is not None
    for source in Input(draft.work.ds).sources if is_timed else ():
        ds, name = draft.work.ds, source.name
        if source.quantity not in GRAVITY_KINDS or source.platform not in (None, "ship"):
            continue
        rows = first_rows(ds, source, _MOST_ROWS_WITH_STOPS)
        if rows is None or not has_times(rows) or np.median(rows.sites.height) > LOWEST_FLIGHT:
            continue
        if (is_repeat := repeats_at_rest(rows.sites.vectors)).any():
            first = int(np.argmax(ds[name].notnull().values))
            is_moved = np.isin(np.arange(ds[name].size), first + rows.columns["row"][is_repeat])
            draft.take(splitting_step(ds, name, f"{name}_at_rest", is_moved, "logged at rest"))
            reason = f"{name}_at_rest: not used, since one row stands for each stop"
            draft.take(replace(dropping_step((f"{name}_at_rest",)), reason=reason))


def _split_off_flights(draft: Draft) -> list[str]:
    """Give flown rows a variable of their own, and return the variables that were flown."""
    ds = draft.work.ds
    measured = [*observed(ds), *gravity_variables(ds)]
    names = [name for name in measured if declared_platform(ds[name].attrs) == "aircraft"]
    for name, is_flown in flights_in(counted_from("sea_level", ds), draft.work.terrain).items():
        if np.any(ds[name].notnull().values & ~is_flown):
            names.append(f"{name}_flown")
            draft.take(splitting_step(draft.work.ds, name, names[-1], is_flown, "flown"))
        else:
            names.append(name)
    return names
