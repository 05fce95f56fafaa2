"""The lines of a ship, an aircraft or a car, and what is known of the filtered noise along them."""

import numpy as np

from xcolloc.auto import noise_rules
from xcolloc.auto.steps.observations import find_lines, keep_every_nth, line_label, splitting_step
from xcolloc.auto.work import Draft
from xcolloc.data.conventions.metadata import Platform
from xcolloc.data.observed.first_rows import first_rows, is_track
from xcolloc.data.observed.observations import Observations
from xcolloc.data.observed.reading import Input
from xcolloc.errors import CollocError
from xcolloc.fitting.families.noise import SharedParts
from xcolloc.pipeline.step import remark, step
from xcolloc.quantities import GRAVITY_KINDS
from xcolloc.tracks.lines import (
    Filtering,
    Lines,
    harmless_step,
    is_lattice,
    is_smooth,
    steps_of_arcs,
    unbroken_runs,
)

# Assumed: with the first share of its rows on lines a variable is all lines, and with the second it
# holds a survey from a boat or a car beside its stations.
_ALL, _MOST = 0.97, 0.5


def noise_along_lines(draft: Draft, platforms: dict[str, Platform]) -> dict[str, SharedParts]:
    """Find each variable's shared noise to fit. Those that are split off join `platforms`."""
    shared_parts = {}
    for source in Input(draft.work.ds).sources:
        name, platform = source.name, platforms[source.name]
        rows = first_rows(draft.work.ds, source)
        if platform == "satellite" or not source.quantity.radial_power or rows is None:
            continue
        if platform == "ship" and noise_rules.are_unlike_ships(steps_of_arcs(rows)):
            continue
        if platform == "ground":
            is_free = not (source.platform or source.has_noise) and source.quantity in GRAVITY_KINDS
            if not (is_free and (vehicle := _vehicle_in(draft, name, rows))):
                continue
            name, platforms[vehicle] = vehicle, platform
        if parts := _parts_along(draft, name, platform, is_alone=len(platforms) == 1):
            shared_parts[name] = parts
    return shared_parts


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
    draft.take(splitting_step(name, f"{name}_moving", is_moving, "measured on the move"))
    return f"{name}_moving"


def _parts_along(draft: Draft, name: str, platform: Platform, is_alone: bool) -> SharedParts | None:
    try:
        ds = find_lines(draft.work.ds, variable=name)
    except CollocError:
        # The rows are in no order, so the noise can only be shared within the arcs.
        return None
    (source,) = Input(ds, [name]).sources
    rows = first_rows(ds, source)
    assert rows is not None
    first = int(np.argmax(ds[name].notnull().values))
    labels = ds[line_label(name)][first : first + rows.columns["row"].max() + 1].values
    lines = Lines.from_labels(rows, labels[rows.columns["row"]])
    if not lines.values:
        return None
    filtering = Filtering.from_lines(lines) if source.quantity in GRAVITY_KINDS else Filtering()
    is_mixed = platform == "ship" and len(rows.arcs("estimate")[0]) > 1
    if not noise_rules.may_thin(platform, lines, has_noise=source.has_noise, is_mixed=is_mixed):
        filtering = Filtering()
    if noise_rules.are_profiles(platform, lines, filtering):
        return None
    draft.add(step(find_lines, f"lines of {name}: split at gaps and turns", variable=name), ds=ds)
    if (every := harmless_step(lines, filtering, noise_rules.MOST_LOST)) > 1:
        reason = f"{name}: filtered along its lines, so one row in {every} is kept"
        draft.take(step(keep_every_nth, reason, variable=name, every=every))
    is_assumed = is_alone and noise_rules.is_assumed(platform, lines, source.quantity)
    if is_assumed and source.shared_noise is None:
        draft.take(remark(f"assumed of {name}: {noise_rules.assumption(platform, filtering)}"))
    return noise_rules.along_lines(line_label(name), lines, filtering, is_assumed=is_assumed)
