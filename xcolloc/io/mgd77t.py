"""MGD77T, the tab-separated format of ship geophysics."""

import numpy as np
import pandas as pd
import xarray as xr

from xcolloc.data.combining import POINT
from xcolloc.data.metadata import value_attrs
from xcolloc.data.positions import POSITION_ATTRS
from xcolloc.geometry import Array
from xcolloc.io.columns import ColumnReader
from xcolloc.io.text_table import read_cells
from xcolloc.quantities import ANOMALY
from xcolloc.support.text import TextFile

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
_UNITS = {"corr_depth": "m", "bat_ttime": "s", "gra_obs": "mGal", "eotvos": "mGal"}


def _is_header(cells: list[str]) -> bool:
    return [cell.lower() for cell in cells[:6]] == _FIELDS[:6]


def is_mgd77t(file: TextFile) -> bool:
    return file.path.suffix.lower() == ".m77t" or any(
        _is_header(line.split()) for line in file.lines[:5]
    )


def read_mgd77t(file: TextFile) -> xr.Dataset:
    """FREEAIR becomes `gravity_anomaly`; other fields that hold something keep their names."""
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
        name: reader.text(k, name) if name in _TEXT else reader.numbers(k, name, [])
        for k, name in filled
    }
    coords = {role: (POINT, values.pop(role), POSITION_ATTRS[role]) for role in ("lon", "lat")}
    coords["time"] = (
        POINT,
        _times(reader, *(values.pop(name) for name in _FIELDS[1:4])),
        {"standard_name": "time"},
    )
    variables = {
        ANOMALY.name: (
            POINT,
            values.pop("freeair", np.full(len(table.lines), np.nan)),
            value_attrs(ANOMALY),
        )
    }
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
