"""A filter belongs to a survey. Surveys that were measured differently become several variables."""

import numpy as np
import xarray as xr

from xcolloc.auto.steps.observations import find_lines, splitting_step
from xcolloc.auto.survey import survey_label
from xcolloc.auto.work import Draft
from xcolloc.data.conventions.metadata import Platform
from xcolloc.data.conventions.variables import line_label
from xcolloc.data.observed.first_rows import first_rows, is_track
from xcolloc.data.observed.observations import Source, groups_of, label_codes
from xcolloc.data.places.positions import Positions, labels
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.tracks.arcs import times_of
from xcolloc.tracks.lines import FEWEST_ROWS, Lines
from xcolloc.tracks.measured_filter import filter_of_lines
from xcolloc.tracks.patterns import are_mixed_up_lines

# Experiment (simulated flights): one filter is measured to within a factor of 1.5.
_UNLIKE = 1.8
# Assumed: steps that differ by this factor are of different ships or decades.
UNLIKE_STEPS = 3.0
# Measuring more surveys would take longer than the fit.
_MOST_SURVEYS = 12
# Seconds. Assumed: flights that lie half a year apart are two surveys.
_LONGEST_PAUSE = 180 * 86_400.0
# Metres. Assumed: sparser rows show no filter.
_SPARSE = 1_000.0
# Experiment (real cruises): those that show none are best fitted as one variable, which comes last.
_UNFILTERED = 1e6, 1e6
_UNKNOWN = np.nan, np.nan


def split_unlike_surveys(draft: Draft, source: Source, platform: Platform) -> dict[str, Platform]:
    """Return the variables that the source becomes. The shortest filter keeps its name."""
    ds, name = draft.work.ds, source.name
    surveys = [] if source.resolution else _surveys_of(ds, name, platform)
    platforms = {name: platform}
    if not 1 < len(surveys) <= _MOST_SURVEYS:
        return platforms
    resolutions, steps = np.transpose([_resolution_and_step(ds, source, rows) for rows in surveys])

    def split_off(suffix: str, chosen: Array, how: str, carrier: Platform) -> None:
        is_moved = np.zeros(ds[name].size, dtype=bool)
        is_moved[np.concatenate([surveys[k] for k in chosen])] = True
        draft.take(splitting_step(ds, name, f"{name}_{suffix}", is_moved, how))
        platforms[f"{name}_{suffix}"] = carrier

    order = np.array([k for k in np.argsort(resolutions) if resolutions[k] > 0], dtype=int)
    if len(order) and len(scattered := np.flatnonzero(resolutions == 0)):
        split_off("stations", scattered, "separate readings", "ground")
    for k, alike in enumerate(_alike(order, resolutions, steps)[1:]):
        split_off("smoother" + f"_{k + 1}" * bool(k), alike, "measured in another way", platform)
    return platforms


def _alike(order: Array, resolutions: Array, steps: Array) -> list[Array]:
    """Group the surveys, which `order` lists from the finest, that can share one filter."""
    groups = [order[:1]]
    for k in order[1:]:
        joined = np.append(groups[-1], k)
        has_like_steps = steps[joined].max() < UNLIKE_STEPS * steps[joined].min()
        if has_like_steps and resolutions[k] < _UNLIKE * resolutions[joined[-2]]:
            groups[-1] = joined
        else:
            groups.append(joined[-1:])
    return groups


def _surveys_of(ds: xr.Dataset, name: str, platform: Platform) -> list[Array]:
    """List the rows of each cruise, or of each survey that was flown."""
    label = Positions.from_dataset(ds).arc if platform == "ship" else survey_label(ds, name)
    rows = np.flatnonzero(ds[name].notnull().values)
    if label is not None and ds[label].dims == ds[name].dims:
        codes = label_codes(labels(ds[label].values[rows]))[1]
    else:
        codes = np.append(0, np.cumsum(np.abs(np.diff(times_of(ds)[rows])) > _LONGEST_PAUSE))
    return [rows[group] for group in groups_of(codes) if len(group) >= FEWEST_ROWS]


def _resolution_and_step(ds: xr.Dataset, source: Source, numbers: Array) -> tuple[float, float]:
    """Measure both in metres. They are 0 for stations, and NaN if the rows do not tell."""
    survey = ds.isel({ds[source.name].dims[0]: numbers})
    rows = first_rows(survey, source)
    if rows is None or len(rows) < FEWEST_ROWS:
        return _UNKNOWN
    if not is_track(rows):
        return _UNKNOWN if are_mixed_up_lines(rows.sites) else (0.0, 0.0)
    try:
        line_labels = find_lines(survey, variable=source.name)[line_label(source.name)].values
    except CollocError:
        return _UNKNOWN
    lines = Lines.from_labels(rows, line_labels[rows.columns["row"]])
    if not lines.values:
        return _UNKNOWN
    measured = filter_of_lines(lines, source.quantity) if lines.step < _SPARSE else None
    return (lines.step * measured.rows, lines.step) if measured else _UNFILTERED
