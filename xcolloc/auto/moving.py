"""The lines of a ship, an aircraft or a car, and what is known of the filtered noise along them."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xcolloc.auto.grids import noise_of_a_grid
from xcolloc.auto.priors import priors_of
from xcolloc.auto.steps.filters import filter_step
from xcolloc.auto.steps.observations import find_lines, splitting_step
from xcolloc.auto.unlike_surveys import UNLIKE_STEPS, split_unlike_surveys
from xcolloc.auto.work import Draft
from xcolloc.data.conventions.metadata import Platform
from xcolloc.data.conventions.variables import line_label
from xcolloc.data.observed.filtered import ROWS_A_RESOLUTION
from xcolloc.data.observed.first_rows import first_rows, is_track
from xcolloc.data.observed.observations import Observations, Source
from xcolloc.data.observed.reading import Input
from xcolloc.errors import CollocError
from xcolloc.fitting.families.base import Unknown
from xcolloc.fitting.families.noise import SharedParts
from xcolloc.geometry import Array
from xcolloc.pipeline.step import remark, step
from xcolloc.quantities import EARTH, GRAVITY_KINDS
from xcolloc.reference.catalogue import REBUILT
from xcolloc.reference.field import ReferenceField, field_reduction
from xcolloc.tracks.lines import (
    Lines,
    has_white_noise,
    is_lattice,
    is_smooth,
    meetings_with,
    steps_of_arcs,
    unbroken_runs,
)
from xcolloc.tracks.measured_filter import BESIDE_FINER, Leaning, MeasuredFilter, filter_of_lines

# Assumed: with the first share of its rows on lines a variable is all lines, and with the second it
# holds a survey from a boat or a car beside its stations.
_ALL, _MOST = 0.97, 0.5
# Assumed: so many crossings or repeated stretches tell the noise from the signal.
_ENOUGH_MEETINGS = 5
# Assumed: the noise of a line that shows no filter is alike over about so many rows.
_USUAL_ROWS = 3.0
# White noise that has passed a filter is correlated much as an `xc.Noise` with this many lengths
# in one resolution.
_LENGTHS_A_RESOLUTION = 6.0
# Assumed: so many cruises, whose steps are unlike, are of several ships and decades.
_MANY_CRUISES = 3
# Thinning leaves so many rows for the fit.
_FEWEST_KEPT = 20
_ROWS_FOR_A_FILTER = 200_000
# Assumed: no instrument on the move is better than this share of the usual noise.
_NOTHING_LEFT = 0.02
# Metres. The shortest wave of degree 2190 is 18 km long.
_NEAR_A_FIELDS_END = 12e3


def noise_along_lines(draft: Draft, platforms: dict[str, Platform]) -> dict[str, SharedParts]:
    """Find each variable's shared noise to fit. Those that are split off join `platforms`."""
    shared_parts, sources = {}, Input(draft.work.ds).sources
    for source in sources:
        name, platform = source.name, platforms[source.name]
        rows = first_rows(draft.work.ds, source)
        if platform == "grid":
            shared_parts[name] = noise_of_a_grid(draft, source)
            continue
        if platform == "satellite" or not source.quantity.radial_power or rows is None:
            continue
        if platform == "ground":
            is_free = not (source.platform or source.has_noise) and source.quantity in GRAVITY_KINDS
            if not (is_free and (vehicle := _vehicle_in(draft, name, rows))):
                continue
            name, platforms[vehicle] = vehicle, platform
        parted: dict[str, Platform] = {name: platform}
        if platform != "ground":
            parted = split_unlike_surveys(draft, source, platform)
        platforms.update(parted)
        names = [name for name, carrier in parted.items() if carrier == platform]
        is_above_others = platform == "aircraft" and any(
            other.quantity in GRAVITY_KINDS and platforms[other.name] in ("ground", "ship")
            for other in sources
        )
        for k, name in enumerate(names):
            parts = _parts_along(draft, name, platforms, is_beside_finer=k > 0 or is_above_others)
            if parts:
                shared_parts[name] = parts
    return shared_parts


def _are_unlike_ships(rows: Observations) -> bool:
    """Tell by each cruise's step whether the noise is to be fitted by cruise, at the crossings.

    A fit along lines would find the short filter of the densest, and take the rest for signal.
    """
    steps = steps_of_arcs(rows)
    return len(steps) >= _MANY_CRUISES and bool(steps.max() > UNLIKE_STEPS * steps.min())


def _vehicle_in(draft: Draft, name: str, rows: Observations) -> str | None:
    """Name the variable for the rows that lie densely along lines, if most do."""
    if not is_track(rows) or is_lattice(rows.sites.vectors):
        return None
    runs = unbroken_runs(rows.sites.vectors)
    share = sum(run.stop - run.start for run in runs) / len(rows)
    if share >= _ALL:
        return name
    if share < _MOST or not is_smooth(np.concatenate([rows.values[run] for run in runs])):
        return None
    rows = Input(draft.work.ds, [name]).load()
    rows = rows[np.argsort(rows.columns["row"])]
    is_moving = np.zeros(draft.work.ds[name].size, dtype=bool)
    for run in unbroken_runs(rows.sites.vectors):
        is_moving[rows.columns["row"][run]] = True
    draft.take(
        splitting_step(draft.work.ds, name, f"{name}_moving", is_moving, "measured on the move")
    )
    return f"{name}_moving"


def _parts_along(
    draft: Draft, name: str, platforms: dict[str, Platform], *, is_beside_finer: bool
) -> SharedParts | None:
    platform = platforms[name]
    try:
        ds = find_lines(draft.work.ds, variable=name)
    except CollocError:
        # The rows are in no order, so the noise can only be shared within the arcs.
        return None
    (source,) = Input(ds, [name]).sources
    rows = first_rows(ds, source, _ROWS_FOR_A_FILTER)
    assert rows is not None
    if platform == "ship" and _are_unlike_ships(rows):
        return None
    first = int(np.argmax(ds[name].notnull().values))
    labels = ds[line_label(name)][first : first + rows.columns["row"].max() + 1].values
    labels = labels[rows.columns["row"]]
    lines = Lines.from_labels(rows, labels)
    if not lines.values:
        return None
    priors = priors_of(platform, source.quantity)
    measured = _filter_of(source, rows, labels, lines, priors.correlated, is_beside_finer)
    is_told = lines.meetings >= _ENOUGH_MEETINGS or (
        lines.meetings + _meetings_with_others(ds, name, rows, platforms) >= _ENOUGH_MEETINGS
    )
    if platform == "ground" and not (is_told or measured) and has_white_noise(lines):
        # Profiles of stations, where a fitted shared noise would take signal.
        return None
    draft.add(step(find_lines, f"lines of {name}: split at gaps and turns", variable=name), ds=ds)
    usual = spacing = lines.step
    if measured or source.resolution:
        longest = lines.step * len(rows) / _FEWEST_KEPT * ROWS_A_RESOLUTION
        resolution = source.resolution or min(
            measured.rows * lines.step if measured else 0, longest
        )
        sharpness = measured.sharpness if measured else source.sharpness
        draft.take(filter_step(source, resolution, sharpness, lines.step))
        spacing = max(resolution / ROWS_A_RESOLUTION, spacing)
        usual = resolution / _LENGTHS_A_RESOLUTION
    else:
        usual *= _USUAL_ROWS
    length = Unknown(float(f"{max(usual, spacing / 4):.2g}"), 1.5, spacing / 4, max(1e6, spacing))
    if is_told or priors.correlated is None or priors.offset is None:
        white = None
        if measured and measured.least_noise and priors.correlated:
            low = min(measured.least_noise, priors.correlated.typical)
            white = replace(priors.correlated, low=low, high=100.0).squared()
        return SharedParts(line_label(name), length, white=white)
    if not source.has_noise:
        carrier = "a ship" if platform == "ship" else "an aircraft"
        text = (
            f"no crossings tell noise from signal, so expect {priors.correlated.typical:g} "
            f"mGal of filtered noise, as is usual for {carrier}; an xc.Noise replaces that"
        )
        draft.take(remark(f"assumed of {name}: {text}"))
    # On one line the shortest waves that pass fit as signal or as noise, and a filter is set where
    # the noise takes over.
    least = lines.scatter(round(1.25 * spacing / lines.step)) if measured else 0.0
    noise = replace(
        priors.correlated, low=np.clip(least, priors.correlated.low, priors.correlated.typical)
    )
    if measured:
        return SharedParts(line_label(name), None, None, priors.offset.squared(), noise.squared())
    length = replace(length, spread=1.0, high=2 * length.typical)
    return SharedParts(line_label(name), length, noise.squared(), priors.offset.squared())


def _filter_of(
    source: Source,
    rows: Observations,
    labels: Array,
    lines: Lines,
    noise: Unknown | None,
    is_beside_finer: bool,
) -> MeasuredFilter | None:
    """Measure the filter of lines that have one sampling, under the prior of their `noise`."""
    if source.resolution:
        return filter_of_lines(lines, source.quantity, source.resolution)
    if lines.share <= _MOST:
        return None
    leaning = Leaning(noise.typical * np.exp(-2 * noise.spread), noise.high) if noise else None
    measured = filter_of_lines(
        lines, source.quantity, None, BESIDE_FINER if is_beside_finer else leaning
    )
    if measured is None or _is_edge_of_the_field(measured, rows, labels, lines):
        return None
    return _at_least_to_the_noise(measured, lines, noise.typical) if noise else measured


def _meetings_with_others(
    ds: xr.Dataset, name: str, rows: Observations, platforms: dict[str, Platform]
) -> int:
    """Count where the variable's `rows` cross the lines of the other ships and aircraft."""
    moving = [n for n, on in platforms.items() if on in ("ship", "aircraft") and n != name]
    others = (first_rows(ds, s, _ROWS_FOR_A_FILTER) for s in Input(ds).sources if s.name in moving)
    return sum(meetings_with(rows, some) for some in others if some)


def _at_least_to_the_noise(measured: MeasuredFilter, lines: Lines, noise: float) -> MeasuredFilter:
    """Lengthen a filter while the rows that it keeps are far smoother than the usual `noise`.

    Side lobes can hide an edge. Waves that weak are not there, so it is true that they were lost.
    """
    rows = measured.rows
    while 0 < lines.scatter(max(round(rows / ROWS_A_RESOLUTION), 1)) < _NOTHING_LEFT * noise:
        rows *= 1.2
    return replace(measured, rows=rows)


def _is_edge_of_the_field(
    measured: MeasuredFilter, rows: Observations, labels: Array, lines: Lines
) -> bool:
    """Tell whether the edge is only where a global field ends, as in data made from one."""
    quantity = rows.functionals.quantities[0]
    if measured.rows * lines.step < _NEAR_A_FIELDS_END or quantity.field != EARTH:
        return False
    field = field_reduction(ReferenceField.named(REBUILT)).effect(rows.functionals)
    rest = Lines.from_labels(rows.with_values(rows.values - field), labels)
    lag = round(measured.rows / 2)
    return rest.scatter(lag) < lines.scatter(lag) and filter_of_lines(rest, quantity) is None
