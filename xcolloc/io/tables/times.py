"""A table's times: dates, packed stamps, a clock beside a date, or numbers of seconds."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd

from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.io.tables.columns import ColumnReader
from xcolloc.io.tables.headings import Heading

_CLOCK = r"(\d\d?):(\d\d)(?::([\d.]+))? ?(?:([AaPp])[Mm])?"
# From yyyymmdd to yyyymmddHHMMSSfff.
_STAMP = r"(19|20)\d{6}([T_ ]?(\d{6}\.?\d*|\d{4}|\d\d))?(\.0*)?"
# By a word of the heading's unit. With any other, such as UTC, times count as seconds.
_SECONDS = {"ns": 1e-9, "[uµ]s": 1e-6, "ms(ec)?|millisecond": 1e-3, "min(ute)?": 60}
_SECONDS |= {"h|hr|hour": 3600, "d|day|doy|m?jd": 86_400, "week": 604_800, "yr|year": 31_557_600}
_UNIT = r"(decimal |dec\.? |utc |gps )?(%s)s?\b(?![:.]m)"
_DAY_ZERO = np.datetime64("1899-12-30", "ns")
# Over 3,000 years.
_MOST_SECONDS = 1e11


def is_sexagesimal(fields: Array) -> bool:
    """Tell whether the four digits before the point are minutes and seconds, beyond all chance."""
    whole = np.floor(np.abs(fields[np.isfinite(fields)]) + 1e-6)
    is_valid = np.all(whole % 100 < 60) and np.all(whole % 10_000 < 6000)
    return bool(is_valid and len(np.unique(whole % 100)) >= 25 and np.ptp(whole) > 200)


def times(reader: ColumnReader, column: int, heading: Heading, date: int | None) -> Array:
    """Return dates in UTC, or seconds. `date` is the column of the day, if there is one."""
    cells, unit = reader.present(column), (heading.unit or "").lower()
    if len(cells) and cells.str.fullmatch(_CLOCK).all():
        parts = cells.str.extract(_CLOCK).reindex(reader.table.cells.index)
        hours, minutes, seconds = parts[[0, 1, 2]].apply(pd.to_numeric, errors="coerce").values.T
        hours = np.where(parts[3].isna(), hours, hours % 12 + 12 * parts[3].isin(["P", "p"]))
        clock = 3600 * hours + 60 * minutes + np.nan_to_num(seconds)
        return _on_its_day(reader, clock, date, otherwise=reader.text(column))
    if _stamps(cells.iloc[:1000]).notna().mean() > 0.5 or not reader.is_numeric(column):
        return _dates(reader, cells)
    numbers = reader.numbers(cells, "time", "time")
    is_packed = unit in ("", "utc", "gmt") and np.all(~(numbers > 24e4)) and is_sexagesimal(numbers)
    if is_packed or re.match(r"hh\.?mm", unit):
        # Bring hhmm and hh.mmss to the form hhmmss.
        fields = len(re.findall("hh|mm|ss", unit.partition(".")[0]))
        packed = np.round(numbers * 100 ** (3 - (fields or 3)), 6)
        seconds = packed % 100 * (0.6 if unit.endswith("m") else 1)
        clock = 3600 * (packed // 10_000) + 60 * (packed // 100 % 100) + seconds
        reader.notes["time"].append("unpacked from hours, minutes and seconds")
        return _on_its_day(reader, clock, date, otherwise=clock)
    # A spreadsheet counts days, whose many decimals come out as whole seconds.
    is_whole = not np.any(np.abs(86_400 * numbers - np.round(86_400 * numbers)) > 0.01)
    is_fine = (np.abs(numbers - np.round(numbers, 4)) > 1e-6) & (numbers > 2e4) & (numbers < 6e4)
    if not unit and is_whole and is_fine.any():
        reader.notes["time"].append("from a spreadsheet's count of days")
        return np.asarray(_DAY_ZERO + np.round(86_400 * numbers).astype("m8[s]"))
    numbers *= next((s for word, s in _SECONDS.items() if re.match(_UNIT % word, unit)), 1)
    if np.any(is_large := numbers[cells.index] > _MOST_SECONDS):
        problem = 'is no date, and too large for seconds. Give its unit, as in "time (ms)".'
        raise reader.error(cells, is_large, "time", problem)
    return numbers


def _on_its_day(reader: ColumnReader, clock: Array, date: int | None, otherwise: Array) -> Array:
    """Put the clock on the row's date. A date that cannot be read stays a plain column."""
    with contextlib.suppress(CollocError):
        if date is not None and not np.isnat(days := _dates(reader, reader.present(date))).all():
            # A flight keeps the date on which it began.
            passes_midnight = pd.Series(np.diff(clock, prepend=0) < -86_000)
            runs = np.cumsum(np.r_[False, days[1:] != days[:-1]])
            later = (passes_midnight & (np.diff(runs, prepend=0) == 0)).groupby(runs).cumsum()
            reader.notes["time"].append("on the day of 'date'")
            return np.asarray(days + pd.to_timedelta(clock + 86_400 * later, "s").dt.round("us"))
    return otherwise


def _stamps(cells: pd.Series) -> pd.Series:
    digits = cells.where(cells.str.fullmatch(_STAMP), "").str.replace(r"\D", "", regex=True)
    fields = r"(....)(..)(..)(..)(..)(..)(.{6}).*", r"\1-\2-\3T\4:\5:\6.\7"
    stamps = digits.str.ljust(20, "0").str.replace(*fields, regex=True)
    return pd.to_datetime(stamps.where(digits != ""), format="ISO8601", utc=True, errors="coerce")


def _dates(reader: ColumnReader, cells: pd.Series) -> Array:
    cells = cells[~cells.str.fullmatch("-?9+|0")]
    readings = [_stamps(cells)]
    if readings[0].isna().all():
        orders = (True, False) if reader.dayfirst is None else (reader.dayfirst,)
        is_iso = cells.str.match(r"\d{4}[-/.]\d").all()
        readings = [_written_dates(cells, dayfirst) for dayfirst in ([False] if is_iso else orders)]
    if not (whole := [dates for dates in readings if dates.notna().all()]):
        wrong = min((dates.isna() for dates in readings), key=sum)
        raise reader.error(cells, wrong, "time", "is not a date. Write it as 2015-01-31T12:00:00.")
    if not whole[0].equals(whole[-1]):
        problem = "may have the day or the month first. Say which with dayfirst=."
        raise reader.error(cells, whole[0] != whole[-1], "time", problem)
    values = np.full(len(reader.table.lines), np.datetime64("NaT", "ns"))
    values[cells.index] = whole[0].dt.tz_localize(None).to_numpy("datetime64[ns]")
    return values


def _written_dates(cells: pd.Series, dayfirst: bool) -> pd.Series:
    # pandas swaps day and month in silence where only that fits; such a reading is none.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        dates = pd.to_datetime(cells, format="mixed", dayfirst=dayfirst, utc=True, errors="coerce")
    leading = pd.to_numeric(cells.str.extract(r"^(\d{1,2})[-/.]\d")[0])
    is_swapped = leading.notna() & (leading != (dates.dt.day if dayfirst else dates.dt.month))
    has_year = cells.str.contains(r"\d{4}|\d[-/.]\w+[-/.]\d\d")
    return dates.where(~is_swapped & has_year & dates.dt.year.between(1700, 2250))
