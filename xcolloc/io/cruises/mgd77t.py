"""MGD77T, the tab-separated format of ship geophysics."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xcolloc.data.conventions.metadata import value_attrs
from xcolloc.data.observed.combining import POINT
from xcolloc.data.places.positions import POSITION_ATTRS
from xcolloc.geometry import Array
from xcolloc.io.cruises.cruise_gravity import GravitySystem, modern_anomalies
from xcolloc.io.cruises.mgd77 import as_mgd77t, is_mgd77, system_of
from xcolloc.io.tables.columns import ColumnReader
from xcolloc.io.tables.text_table import read_cells
from xcolloc.quantities import ANOMALY
from xcolloc.support.text import TextFile, read_text

_FIELDS = [
    "survey_id",
    "timezone",
    "date",
    "time",
    "lat",
    "lon",
    "pos_type",
    "nav_qualco",
    "bat_ttime",
    "corr_depth",
    "bat_cpco",
    "bat_typco",
    "bat_qualco",
    "mag_tot",
    "mag_tot2",
    "mag_res",
    "mag_ressen",
    "mag_dicorr",
    "mag_sdepth",
    "mag_qualco",
    "gra_obs",
    "eotvos",
    "freeair",
    "gra_qualco",
    "lineid",
    "pointid",
]
_TEXT = ("survey_id", "lineid", "pointid")
_UNITS = {
    "corr_depth": "m",
    "bat_ttime": "s",
    "gra_obs": "mGal",
    "eotvos": "mGal",
    "freeair": "mGal",
}
# The fields in which a mark for no data may stand, though the format leaves such cells empty.
_KINDS = dict.fromkeys(_UNITS, "value") | {"lon": "lon", "lat": "lat", "corr_depth": "height"}
# Quality codes: bad, and suspected by the originator or by the data centre.
_BAD = 4, 5, 6
# Places in a header record, from 0.
_FORMULA_CODE, _DATUM_CODE = 46, 48


def _is_header(cells: list[str]) -> bool:
    return [cell.lower() for cell in cells[:6]] == _FIELDS[:6]


def is_cruise(file: TextFile) -> bool:
    has_names = any(_is_header(line.split()) for line in file.lines[:5])
    return ".m77t" in file.path.name.lower() or has_names or is_mgd77(file)


def _systems(file: TextFile) -> tuple[TextFile, dict[str, GravitySystem]]:
    """The file without any header of the survey, and what that says, here or in a .h77t file."""
    beside = file.path.with_suffix(".h77t")
    sources, lines, systems = (
        [file, *([read_text(beside)] if beside.is_file() else [])],
        list(file.lines),
        {},
    )
    for source in sources:
        for index, line in enumerate(source.lines):
            if "\tMGD77T\t" in line or "\tG_FORMU_CO\t" in line:
                cells = line.split("\t") + [""] * _DATUM_CODE
                systems[cells[0].strip()] = system_of(cells[_FORMULA_CODE], cells[_DATUM_CODE])
                if source is file:
                    lines[index] = ""
    return replace(file, lines=lines), systems


def read_cruise(file: TextFile, given: GravitySystem) -> xr.Dataset:
    """FREEAIR gives `gravity_anomaly`. All fields that hold something keep their names too."""
    file, systems = as_mgd77t(file) if is_mgd77(file) else _systems(file)
    if file.lines[-1].strip():
        # Rows may end early, so a cut is seen only by the missing end of the line.
        raise file.error(
            len(file.lines) - 1,
            "the last line does not end. It is truncated; if not, add a line break.",
        )
    table = read_cells(file, _is_header, "\t", ragged=len(_FIELDS))
    names, reader = [cell.lower() for cell in table.header or _FIELDS], ColumnReader(table, ".")
    filled = [
        (k, name)
        for k, name in enumerate(names)
        if len(reader.present(k)) or name in (*_FIELDS[1:6], "freeair")
    ]
    values = {
        name: reader.text(k, name)
        if name in _TEXT
        else reader.numbers(k, name, [], _KINDS.get(name, ""))
        for k, name in filled
    }
    coords = {role: (POINT, values.pop(role), POSITION_ATTRS[role]) for role in ("lon", "lat")}
    coords["time"] = (
        POINT,
        _times(reader, *(values.pop(name) for name in _FIELDS[1:4])),
        {"standard_name": "time"},
    )
    missing = np.full(len(table.lines), np.nan)
    is_bad = np.isin([values.get(name, missing) for name in ("nav_qualco", "gra_qualco")], _BAD)
    anomalies, notes = np.where(is_bad.any(axis=0), np.nan, values.get("freeair", missing)), []
    surveys = values.get("survey_id", np.full(len(missing), file.path.stem))
    for survey in dict.fromkeys(surveys.tolist()):
        rows, header = surveys == survey, systems.get(survey, GravitySystem())
        columns = coords["lon"][1], coords["lat"][1], anomalies, values.get("gra_obs", missing)
        lon, lat, free_air, observed = (column[rows] for column in columns)
        anomalies[rows], note = modern_anomalies(
            survey, lon, lat, free_air, observed, header, given
        )
        notes.append(note)
    notes += [f"{name}: {note}" for name, own in reader.notes.items() for note in own]
    coords["arc"] = POINT, surveys, {"long_name": "survey"}
    attrs = value_attrs(ANOMALY) | {"comment": "; ".join(notes)}
    variables = {ANOMALY.name: (POINT, anomalies, attrs)}
    variables |= {
        name: (POINT, column, {"units": _UNITS[name]} if name in _UNITS else {})
        for name, column in values.items()
    }
    return xr.Dataset(variables, coords)


def _times(reader: ColumnReader, zone: Array, date: Array, clock: Array) -> Array:
    """The clock is hhmm with decimal minutes, and the zone is the hours to add for UTC."""
    digits = pd.Series(np.nan_to_num(date)).map("{:08.0f}".format)
    days = pd.to_datetime(digits, format="%Y%m%d", errors="coerce")
    hours, minutes = np.divmod(clock, 100)
    wrong = (
        (days.dt.year.between(1900, 2200) != np.isfinite(date))
        | (hours > 24)
        | (hours < 0)
        | (minutes > 60)
        | (np.abs(zone) > 24)
    )
    if wrong.any():
        raise reader.error(
            reader.table.cells[2], wrong, "date", "or its time is not valid. Correct the row."
        )
    offsets = pd.to_timedelta(
        np.round((hours + np.nan_to_num(zone)) * 3.6e6 + minutes * 6e4), unit="ms"
    )
    return np.asarray((days + offsets).to_numpy("datetime64[ns]"))
