"""Ship geophysics in MGD77T, and in the fixed-width MGD77, which is rewritten as such."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xcolloc.data.conventions.metadata import value_attrs
from xcolloc.data.observed.write_back import POINT
from xcolloc.data.places.positions import POSITION_ATTRS
from xcolloc.geometry import Array
from xcolloc.io.cruises.cruise_gravity import FORMULAS, GravitySystem, modern_anomalies
from xcolloc.io.tables.angles import degrees
from xcolloc.io.tables.columns import ColumnReader
from xcolloc.io.tables.headings import Heading
from xcolloc.io.tables.text_table import read_cells
from xcolloc.quantities import ANOMALY
from xcolloc.support.text import TextFile, companion

_FIELDS = re.findall(
    r"\w+",
    "survey_id timezone date time lat lon pos_type nav_qualco bat_ttime corr_depth bat_cpco "
    "bat_typco bat_qualco mag_tot mag_tot2 mag_res mag_ressen mag_dicorr mag_sdepth mag_qualco "
    "gra_obs eotvos freeair gra_qualco lineid pointid",
)
_TEXT = ("survey_id", "lineid", "pointid")
_UNITS = dict.fromkeys(("gra_obs", "eotvos", "freeair"), "mGal")
_UNITS |= {"corr_depth": "m", "bat_ttime": "s"}
# The fields in which a mark for no data may stand, though the format leaves such cells empty.
_KINDS = dict.fromkeys(_UNITS, "value") | {"corr_depth": "height"}
# Quality codes: bad, and suspected by the originator or by the data centre.
_BAD = 4, 5, 6
# Places in a header record, from 0.
_FORMULA_CODE, _DATUM_CODE = 46, 48
_RECORD, _HEADER_LINES = 120, 24
# The fields of MGD77T in their order: first and last column, counted from 1, and decimal places.
# None is a field that the old format lacks.
_COLUMNS = (
    *((2, 9, None), (10, 12, 0), (13, 20, 0), (21, 27, 3), (28, 35, 5), (36, 44, 5)),
    *((45, 45, 0), (120, 120, 0), (46, 51, 4), (52, 57, 1), (58, 59, 0), (60, 60, 0), None),
    *((61, 66, 1), (67, 72, 1), (73, 78, 1), (79, 79, 0), (80, 84, 1), (85, 90, 0), None),
    *((91, 97, 1), (98, 103, 1), (104, 108, 1), None, (109, 113, None), (114, 119, None)),
)


def _is_header(cells: list[str]) -> bool:
    return [cell.lower() for cell in cells[:6]] == _FIELDS[:6]


def is_cruise(file: TextFile) -> bool:
    has_names = any(_is_header(line.split()) for line in file.lines[:5])
    return ".m77t" in file.path.name.lower() or has_names or is_mgd77(file)


def _systems(file: TextFile) -> tuple[TextFile, dict[str, GravitySystem]]:
    """Strip the surveys' headers, and read their gravity systems, here or in a .h77t file."""
    lines, systems = list(file.lines), {}
    for source in filter(None, [file, companion(file.path, ".h77t")]):
        for index, line in enumerate(source.lines):
            if "\tMGD77T\t" in line or "\tG_FORMU_CO\t" in line:
                cells = line.split("\t") + [""] * _DATUM_CODE
                systems[cells[0].strip()] = system_of(cells[_FORMULA_CODE], cells[_DATUM_CODE])
                if source is file:
                    lines[index] = ""
    return replace(file, lines=lines), systems


def read_cruise(file: TextFile, given: GravitySystem) -> xr.Dataset:
    """Read a cruise. FREEAIR gives `gravity_anomaly`, and all filled fields keep their names."""
    file, systems = as_mgd77t(file) if is_mgd77(file) else _systems(file)
    if file.lines[-1].strip():
        # Rows may end early, so a cut is seen only by the missing end of the line.
        problem = "the last line does not end. It is truncated; if not, add a line break."
        raise file.error(len(file.lines) - 1, problem)
    table = read_cells(file, _is_header, "\t", ragged=len(_FIELDS))
    names, reader = [cell.lower() for cell in table.header or _FIELDS], ColumnReader(table, ".")
    places = {
        role: degrees(reader, names.index(role), Heading.from_text(role)) for role in ("lon", "lat")
    }
    coords = {role: (POINT, column, POSITION_ATTRS[role]) for role, column in places.items()}
    values = {
        name: reader.text(k) if name in _TEXT else reader.numbers(cells, name, _KINDS.get(name, ""))
        for k, (name, cells) in enumerate(zip(names, map(reader.present, table.cells), strict=True))
        if name not in coords and (len(cells) or name in (*_FIELDS[1:4], "freeair"))
    }
    times = _times(reader, *(values.pop(name) for name in _FIELDS[1:4]))
    coords["time"] = POINT, times, {"standard_name": "time"}
    missing = np.full(len(table.lines), np.nan)
    is_bad = np.isin([values.get(name, missing) for name in ("nav_qualco", "gra_qualco")], _BAD)
    anomalies, notes = np.where(is_bad.any(axis=0), np.nan, values.get("freeair", missing)), []
    surveys = values.get("survey_id", np.full(len(missing), file.path.stem))
    for survey in dict.fromkeys(surveys.tolist()):
        rows, header = surveys == survey, systems.get(survey, GravitySystem())
        columns = np.array([*places.values(), anomalies, values.get("gra_obs", missing)])[:, rows]
        anomalies[rows], note = modern_anomalies(survey, columns, header, given)
        notes.append(note)
    notes += [f"{name}: {note}" for name, of_column in reader.notes.items() for note in of_column]
    coords["arc"] = POINT, surveys, {"long_name": "survey"}
    attrs = value_attrs(ANOMALY) | {"comment": "; ".join(notes)}
    variables = {ANOMALY.name: (POINT, anomalies, attrs)}
    for name, column in values.items():
        variables[name] = POINT, column, {"units": _UNITS[name]} if name in _UNITS else {}
    return xr.Dataset(variables, coords)


def _times(reader: ColumnReader, zone: Array, date: Array, clock: Array) -> Array:
    """Make UTC from the date, hhmm with decimal minutes, and the zone's hours to add."""
    digits = pd.Series(np.nan_to_num(date)).map("{:08.0f}".format)
    days = pd.to_datetime(digits, format="%Y%m%d", errors="coerce")
    hours, minutes = np.divmod(clock, 100)
    is_wrong = (hours > 24) | (hours < 0) | (minutes > 60) | (np.abs(zone) > 24)
    if np.any(is_wrong := is_wrong | (days.dt.year.between(1900, 2200) != np.isfinite(date))):
        problem = "or its time is not valid. Correct the row."
        raise reader.error(reader.table.cells[2], is_wrong, "date", problem)
    milliseconds = np.round((hours + np.nan_to_num(zone)) * 3.6e6 + minutes * 6e4)
    offsets = pd.to_timedelta(milliseconds, unit="ms")
    return np.asarray((days + offsets).to_numpy("datetime64[ns]"))


def is_mgd77(file: TextFile) -> bool:
    first = next((line for line in file.lines if line.strip()), "")
    is_record = len(first) == _RECORD and re.match(r"5.{8}[-+ \d]{35}", first)
    return first[9:14] == "MGD77" or bool(is_record)


def system_of(formula: str, datum: str) -> GravitySystem:
    """Read the gravity system from the two codes of a header."""
    named = dict(zip("1234", FORMULAS, strict=True))
    return GravitySystem(named.get(formula.strip()), {"2": True, "3": False}.get(datum.strip()))


def as_mgd77t(file: TextFile) -> tuple[TextFile, dict[str, GravitySystem]]:
    """Rewrite the records as MGD77T, each on its line, and read each survey's gravity system."""
    lines, systems, header_end = [], {}, 0
    for index, line in enumerate(file.lines):
        if line[9:14] == "MGD77":
            if line[0] != "4":
                raise file.error(index, "this is MGD77 from before 1998. Fetch it again as MGD77T.")
            header_end, gravity = (
                index + _HEADER_LINES,
                "".join(file.lines[index + 13 : index + 14]),
            )
            systems[line[1:9].strip()] = system_of(gravity[5:6], gravity[23:24])
        if index < header_end or not line.strip():
            lines.append("")
        elif line[0] != "5" or len(line.rstrip()) > _RECORD or len(line) < _RECORD:
            raise file.error(
                index, "this is no MGD77 record of 120 characters. The file is corrupt."
            )
        else:
            lines.append(
                "\t".join("" if field is None else _cell(line, *field) for field in _COLUMNS)
            )
    return replace(file, lines=[*lines, ""]), systems


def _cell(line: str, first: int, last: int, places: int | None) -> str:
    """Cut a field from a record. One that is filled with nines has no value."""
    text = line[first - 1 : last]
    if re.fullmatch(r"[+-]?9+| +", text):
        return ""
    return f"{text.strip()}e-{places}" if places else text.strip()
