"""What an expert knows about gravity stations, flight lines, deflections and benchmarks."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xcolloc.analysis.fit_covariance import every_nth, may_have_parts
from xcolloc.analysis.gravity_reduction import BELOW_THE_SEA, reduce_gravity
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.noise import Noise, parts_in
from xcolloc.data.conventions.variables import gravity_variables, observed, value_factor
from xcolloc.data.observed.first_rows import first_rows, has_arcs
from xcolloc.data.observed.observations import Observations, Source
from xcolloc.data.observed.reading import Input
from xcolloc.data.places.positions import Positions
from xcolloc.data.results.target import Target
from xcolloc.errors import warnings_to
from xcolloc.geometry import Array
from xcolloc.pipeline.parameters import Bias, HeightTrend
from xcolloc.quantities import ANOMALY, DISTURBANCE, EAST_DEFLECTION, NORTH_DEFLECTION, Quantity
from xcolloc.reference.field import ReferenceField
from xcolloc.reference.land import is_land
from xcolloc.terrain.interface import surface_heights
from xcolloc.terrain.model import Terrain
from xcolloc.tracks.flights import flown_rows
from xcolloc.tracks.oversampling import independent_step
from xcolloc.unaided.choices import Choices, keywords

GRAVITY_KINDS = (ANOMALY, DISTURBANCE)
# Errors that gravity alone cannot reveal, in mGal and metres. Base networks, heights read from maps
# and terrain models err alike over tens of kilometres. A datum, a normal gravity formula or a
# missing atmospheric correction shifts a whole survey.
_REGIONAL_ERROR, _REGIONAL_LENGTH, _SURVEY_OFFSET = 0.5, 20e3, 1.0
# Arcseconds by which deflections may be off as a whole, through their datum or star catalogue.
_DEFLECTION_OFFSET = 1.0
# Metres. GNSS and levelling together are hardly ever better.
_BEST_BENCHMARK = 0.01
_SURVEY_NAMES = ("survey", "source")


@dataclass(frozen=True)
class Survey:
    """`flown` are the variables that were measured in the air. `depths_as_heights` is whether
    negative heights at sea turned out to be the water's depth."""

    flown: tuple[str, ...] = ()
    depths_as_heights: bool = False


def prepare(choices: Choices, terrain: Terrain | None, atmosphere: bool) -> Survey:
    """Reduce observed gravity, and give flight lines variables and arcs of their own."""
    depths = _lift_ships(choices)
    flown = _find_flights(choices, terrain)
    for name in gravity_variables(choices.ds):
        reduced = _reduce(choices, name, name in flown, atmosphere)
        flown = [reduced if each == name else each for each in flown]
    for name in flown:
        _thin_lines(choices, name)
    return Survey(tuple(flown), depths)


def _lift_ships(choices: Choices) -> bool:
    """Archives give a ship's rows the depth as their height. Gravity itself tells if that is so."""
    ds, layout = choices.ds, Positions.of(choices.ds)
    if layout.height is None or len(dims := layout.dims(ds)) != 1 or not gravity_variables(ds):
        return False
    sites = Target(ds).sites
    is_low = sites.height < BELOW_THE_SEA
    if not is_low.any() or is_land(sites.lon, sites.lat)[is_low].mean() > 0.2:
        return False
    low, misfits = ds.isel({dims[0]: is_low}), []
    for each in low, low.assign_coords({layout.height: 0 * low[layout.height].variable}):
        with warnings_to(lambda message: None):
            rows = reduce_gravity(each, variable=gravity_variables(ds)[0])
        expected = ReferenceField.builtin(name="EGM2008").evaluate(ANOMALY.name, each)[ANOMALY.name]
        misfits.append(
            float(abs(rows[_reduced_name(rows, gravity_variables(ds)[0])] - expected).mean())
        )
    if not misfits[1] < misfits[0]:
        return False
    choices.ds = ds.assign_coords({layout.height: ds[layout.height].clip(min=0).variable})
    choices.code.append(f"ds = ds.assign_coords({layout.height}=ds[{layout.height!r}].clip(min=0))")
    choices.say("ships", f"{is_low.sum():,} negative heights at sea are water depths, and set to 0")
    return True


def _find_flights(choices: Choices, terrain: Terrain | None) -> list[str]:
    ds, layout = choices.ds, Positions.of(choices.ds)
    names = [name for name, quantity in observed(ds).items() if quantity.radial_power]
    names += gravity_variables(ds)
    if layout.height is None or len(dims := layout.dims(ds)) != 1 or not names:
        return []
    sites, found = Target(ds).sites, []
    for name in (name for name in names if ds[name].dims == dims):
        present, flown = ds[name].notnull().values, np.zeros(len(sites), dtype=bool)
        own = sites[present]
        flown[present] = flown_rows(own, None if terrain is None else surface_heights(terrain, own))
        if flown.any():
            is_mixed = np.any(present & ~flown)
            found.append(_split_off(choices, name, flown) if is_mixed else name)
    return found


def _split_off(choices: Choices, name: str, flown: Array) -> str:
    """The flown rows as a variable of their own, since their noise is another."""
    ds, new = choices.ds, f"{name}_flown"
    mask = xr.DataArray(flown, dims=ds[name].dims)
    quantity = observed(ds)[name].name if name in observed(ds) else "gravity"
    changed = {new: ds[name].where(mask).assign_attrs(ds[name].attrs, quantity=quantity)}
    changed[name] = ds[name].where(~mask).assign_attrs(ds[name].attrs)
    edges = np.flatnonzero(np.diff(np.pad(flown, 1))).reshape(-1, 2)
    spans = ", ".join(f"{first}:{stop}" for first, stop in edges)
    choices.code += [
        f"flown = ds[{name!r}].copy(data=np.isin(np.arange({len(flown)}), np.r_[{spans}]))",
        f"ds = ds.assign({{{new!r}: ds[{name!r}].where(flown).assign_attrs(quantity={quantity!r}), "
        f"{name!r}: ds[{name!r}].where(~flown)}})",
    ]
    if error_name(name) in ds:
        changed[error_name(new)] = ds[error_name(name)]
        choices.code.append(f"ds[{error_name(new)!r}] = ds[{error_name(name)!r}]")
    choices.ds = ds.assign(changed)
    return new


def _reduced_name(ds: xr.Dataset, name: str) -> str:
    return str(ds[name].attrs["reduced_to"])


def _reduce(choices: Choices, name: str, is_flown: bool, atmosphere: bool) -> str:
    """Aircraft are placed by GNSS, and stations by levelling, unless the heights say otherwise."""
    height = Positions.of(choices.ds).height
    about = f"{height} {choices.ds[height].attrs}".lower() if height else ""
    is_geometric = "ellipsoid" in about or (is_flown and "sea_level" not in about)
    heights = "ellipsoid" if is_geometric else "sea_level"
    options = {"variable": name, "heights": heights, "atmosphere": atmosphere}
    choices.ds = reduce_gravity(choices.ds, **options)  # type: ignore[arg-type]
    choices.code.append(f"ds = ds.colloc.reduce_gravity({keywords(options)})")
    choices.say(
        name,
        f"observed gravity, with heights taken as above {'the ' * is_geometric}"
        f"{heights.replace('_', ' ')}; GRS80, {'with' if atmosphere else 'no'} atmospheric "
        "correction",
    )
    return _reduced_name(choices.ds, name)


def _thin_lines(choices: Choices, name: str) -> None:
    def rows() -> Observations | None:
        return first_rows(choices.ds, Input(choices.ds, [name]).sources[0])

    if not has_arcs(rows()):
        choices.split_arcs(variable=name)
    lines = rows()
    step = 1 if lines is None else independent_step(lines)
    if step > 1:
        choices.ds = every_nth(choices.ds, name, step)
        choices.code.append(
            f"ds = ds.isel({{{choices.ds[name].dims[0]!r}: ds[{name!r}].isnull().values | "
            f"(np.arange(ds[{name!r}].size) % {step} == 0)}})"
        )
    thinned = f"; they are filtered, so one row in {step} is kept" * (step > 1)
    choices.say("flights", f"{name} lies along flight lines{thinned}")


def use_height_trend(choices: Choices, stations: list[str]) -> None:
    """Gravity from gravity. Other quantities hold terrain that the trend could not take out."""
    others = [name for name in observed(choices.ds) if name not in stations]
    if others:
        choices.ds = choices.ds.drop_vars(others)
        choices.code.append(f"ds = ds.drop_vars({others})")
    choices.parameters += [HeightTrend(), Bias()]
    unused = f"; {', '.join(others)} not used" * bool(others)
    choices.say("terrain", f"none given, so gravity follows the stations' heights{unused}")


def convert_to(choices: Choices, wanted: Quantity) -> None:
    """Anomalies to disturbances, or back, for a run with no reference field to tell them apart.

    They differ by 0.3 mGal for each metre of the geoid, which the built-in field knows well enough.
    """
    for source in Input(choices.ds).sources:
        if source.quantity in GRAVITY_KINDS and source.quantity != wanted and not source.removed:
            ds, name, kinds = choices.ds, source.name, [wanted.name, source.quantity.name]
            both = ReferenceField.builtin(name="EGM2008").evaluate(kinds, ds)
            unit = value_factor(ds, name, source.quantity)
            values = ds[name] + (both[kinds[0]] - both[kinds[1]]).variable / unit
            choices.ds = ds.assign(
                {name: values.assign_attrs(ds[name].attrs, quantity=wanted.name)}
            )
            choices.code += [
                f"both = xc.ReferenceField.builtin(name='EGM2008').evaluate({kinds}, ds)",
                f"values = ds[{name!r}] + (both.{kinds[0]} - both.{kinds[1]}).variable / {unit}",
                f"ds = ds.assign({{{name!r}: values.assign_attrs(ds[{name!r}].attrs, "
                f"quantity={wanted.name!r})}})",
            ]
            choices.say(name, f"converted to {wanted.name} with the geoid of EGM2008")


def take_up_datums(choices: Choices, on_land: list[Source]) -> None:
    quantities = {source.quantity for source in on_land}
    if benchmarks := [source for source in on_land if source.quantity.is_geoid]:
        choices.parameters.append(Bias(benchmarks[0].quantity.name, in_result=True))
        choices.say("benchmarks", "taken as height anomalies; the result has their datum's offset")
    for quantity in NORTH_DEFLECTION, EAST_DEFLECTION:
        if quantity in quantities and quantities & set(GRAVITY_KINDS):
            choices.parameters.append(Bias(quantity.name, sigma=_DEFLECTION_OFFSET))


def doubt_benchmarks(choices: Choices, on_land: list[Source]) -> None:
    """A handful of them may fit well by chance. `on_land` is as it was before the fit."""
    for source in (each for each in on_land if each.quantity.is_geoid and not each.has_noise):
        least = _BEST_BENCHMARK / value_factor(choices.ds, source.name, source.quantity)
        if float(choices.ds[error_name(source.name)].max()) < least:
            choices.declare_noise(source.name, Noise(least))
            choices.say(f"assumed of {source.name}", f"at least {_BEST_BENCHMARK:g} m of noise")


def stations_with_plain_noise(ds: xr.Dataset, on_land: list[Source]) -> list[Source]:
    """A declared xc.Noise is complete, even if it has no shared part."""
    return [
        source
        for source in on_land
        if source.quantity in GRAVITY_KINDS
        and may_have_parts(ds, source)
        and not (source.has_noise and parts_in(ds[error_name(source.name)].attrs))
    ]


def with_shared_errors(choices: Choices, source: Source, noise: Noise) -> Noise:
    """They hardly show in gravity, and they are most of the error of a geoid."""
    ds, name = choices.ds, source.name
    by = next((n for n in _SURVEY_NAMES if n in ds.variables and ds[n].dims == ds[name].dims), None)
    choices.say(
        f"assumed of {name}",
        f"errors of {_REGIONAL_ERROR:g} mGal shared over {_REGIONAL_LENGTH / 1e3:g} km, and an "
        f"offset of {_SURVEY_OFFSET:g} mGal{f' for each {by}' if by else ''}; declare an xc.Noise "
        "to replace them",
    )
    unit = value_factor(ds, name, source.quantity)
    sizes = {"correlated": _REGIONAL_ERROR / unit, "offset": _SURVEY_OFFSET / unit}
    return replace(noise, **sizes, length=_REGIONAL_LENGTH, by=by)  # type: ignore[arg-type]


def is_gravity(quantities: tuple[Quantity, ...]) -> bool:
    return all(each in GRAVITY_KINDS for each in quantities)
