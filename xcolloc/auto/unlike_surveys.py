"""A filter belongs to a survey. Surveys that were filtered differently become several variables."""

import numpy as np
import xarray as xr

from xcolloc.auto.steps.observations import find_lines, splitting_step
from xcolloc.auto.survey import survey_label
from xcolloc.auto.work import Draft
from xcolloc.data.conventions.metadata import Platform
from xcolloc.data.conventions.variables import line_label
from xcolloc.data.observed.first_rows import first_rows
from xcolloc.data.observed.observations import Source, groups_of, label_codes
from xcolloc.data.places.positions import Positions, labels
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.tracks.lines import Lines
from xcolloc.tracks.measured_filter import filter_of_lines

# Experiment (simulated flights): one filter is measured to within a factor of 1.5.
_UNLIKE = 1.8
# Fewer rows show no filter, and measuring more surveys would take longer than the fit.
_FEWEST_ROWS, _MOST_SURVEYS = 100, 12


def split_by_filter(draft: Draft, source: Source, platform: Platform) -> list[str]:
    """Return the variables that the source becomes. The finest surveys keep its name."""
    ds, name = draft.work.ds, source.name
    surveys = [] if source.resolution else _surveys_of(ds, name, platform)
    if not 1 < len(surveys) <= _MOST_SURVEYS:
        return [name]
    try:
        resolutions = np.array([_resolution(ds, source, rows) for rows in surveys])
    except CollocError:
        # Rows in no order have no lines.
        return [name]
    order = np.argsort(resolutions)[: np.isfinite(resolutions).sum()]
    cuts = 1 + np.flatnonzero(np.diff(np.log(resolutions[order])) > np.log(_UNLIKE))
    names = [name]
    for alike in np.split(order, cuts)[1:]:
        is_moved = np.zeros(ds[name].size, dtype=bool)
        is_moved[np.concatenate([surveys[k] for k in alike])] = True
        names.append(f"{name}_smoother" + f"_{len(names)}" * (len(names) > 1))
        draft.take(splitting_step(name, names[-1], is_moved, "filtered more heavily"))
    return names


def _surveys_of(ds: xr.Dataset, name: str, platform: Platform) -> list[Array]:
    """List the rows of each cruise, or of each survey that was flown."""
    label = Positions.from_dataset(ds).arc if platform == "ship" else survey_label(ds, name)
    if label is None or ds[label].dims != ds[name].dims:
        return []
    rows = np.flatnonzero(ds[name].notnull().values)
    groups = groups_of(label_codes(labels(ds[label].values[rows]))[1])
    return [rows[group] for group in groups if len(group) >= _FEWEST_ROWS]


def _resolution(ds: xr.Dataset, source: Source, numbers: Array) -> float:
    """Measure the shortest wave that these rows hold, in metres."""
    survey = find_lines(ds.isel({ds[source.name].dims[0]: numbers}), variable=source.name)
    rows = first_rows(survey, source)
    assert rows is not None
    lines = Lines.from_labels(rows, survey[line_label(source.name)].values[rows.columns["row"]])
    measured = filter_of_lines(lines, source.quantity) if lines.values else None
    return lines.step * (measured.rows if measured else 2.0)
