"""Columns of text cells as numbers, dates or text, with an error wherever a cell is ambiguous."""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from xcolloc.data.conventions.no_data import is_no_data
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.io.tables.angles import in_degrees
from xcolloc.io.tables.text_table import TextTable

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_MISSING = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "-",
    "--",
    "—",
    "–",
    "?",
    ".",
    "nat",
}
_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_FEW = 50
_MARKS = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), f"[{_MARKS[decimal]} '’]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+){_EXPONENT}"


def _are_plain(cells: pd.Series) -> bool:
    """Digits, a sign and a point only, as programs write them. Most cells need no closer look."""
    if re.search(r"[^-+.0-9]", "".join(cells.tolist())):
        return False
    try:
        cells.to_numpy(dtype=object).astype(float)
    except ValueError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class ColumnReader:
    """`notes` collects what was put right in each variable, by its name."""

    table: TextTable
    decimal: str | None = None
    missing: tuple[Any, ...] = ()
    dayfirst: bool | None = None
    finds_marks: bool = True
    notes: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list), init=False)
    _shown: dict[int, set[str]] = field(default_factory=dict, init=False)

    def error(self, cells: pd.Series, wrong: Any, name: str, problem: str) -> CollocError:
        row = int(cells.index[np.argmax(np.asarray(wrong))])
        return self.table.file.error(
            int(self.table.lines[row]),
            f"{self.table.cells.iat[row, cells.name][:40]!r} in {name!r} {problem}",
        )

    def present(self, column: int) -> pd.Series:
        cells = self.table.cells[column].astype(str)
        return cells[
            ~cells.str.lower().isin(
                _MISSING | {each.lower() for each in self.missing if isinstance(each, str)}
            )
        ]

    def is_numeric(self, column: int) -> bool:
        """Numbers with a few faults are still numbers, so that the faults are reported."""
        cells = self.present(column)
        if _are_plain(cells):
            return True
        fits = cells.str.fullmatch(f"{_number_pattern('.')}|{_number_pattern(',')}")
        return bool(fits.all() or (fits.mean() >= 0.5 and cells[fits].str.contains("[.,]").any()))

    def _evidence(self, cells: pd.Series) -> dict[str, pd.Series]:
        """For each mark, the cells that can only be read with it as the decimal mark."""
        if _are_plain(cells) and len(cells) > _FEW and self._evidence(cells.iloc[:_FEW])["."].any():
            # Plain cells cannot speak for a comma, so the first that speak for a point settle it.
            return self._evidence(cells.iloc[:_FEW])
        fits = {mark: cells.str.fullmatch(_number_pattern(mark)) for mark in _MARKS}
        return {mark: fits[mark] & ~fits[other] for mark, other in _MARKS.items()}

    def _marks_shown(self, column: int) -> set[str]:
        if column not in self._shown:
            evidence = self._evidence(self.present(column))
            self._shown[column] = {mark for mark in _MARKS if evidence[mark].any()}
        return self._shown[column]

    def _decimal_mark(self, cells: pd.Series, name: str, numeric: list[int]) -> str:
        if not re.search("[.,]", "".join(cells.tolist())):
            return "."
        own = self._evidence(cells)
        if own["."].any() and own[","].any():
            rare = min(own.values(), key=lambda each: each.sum())
            raise self.error(
                cells, rare, name, "has another decimal mark than the rest. Use one throughout."
            )
        if own["."].any() or own[","].any():
            return "." if own["."].any() else ","
        marks = set().union(*map(self._marks_shown, numeric))
        used = {mark for mark in _MARKS if cells.str.contains(mark, regex=False).any()}
        # "1.234" is a decimal unless something speaks for commas; "1,234" only if something does.
        if (used == {"."} and "," not in marks) or used == marks == {","}:
            return used.pop()
        if used == {","} and marks == {"."} and self.table.delimiter == ",":
            return "."
        raise self.error(
            cells,
            cells.str.contains("[.,]"),
            name,
            "could have a decimal mark or a thousands mark. Say which with decimal='.' or ','.",
        )

    def numbers(
        self, column: int, name: str, numeric: list[int], kind: str = "", unit_size: float = 1.0
    ) -> Array:
        """`numeric` are all the columns of numbers, which may show the file's decimal mark.

        Marks for no data are looked for if the column has a `kind`.
        """
        cells, written = self.present(column), pd.Series(dtype=float)
        if name in ("lon", "lat"):
            is_plain = cells.str.fullmatch(r"[+-]?[\d.,']*(?:[eEdD][+-]?\d+)?")
            written = cells[~is_plain].map(lambda cell: in_degrees(cell, name)).astype(float)
            if written.isna().any():
                raise self.error(
                    cells[~is_plain],
                    written.isna(),
                    name,
                    "is not a number, nor an angle such as -70.5, 70.5W, 70:30:15W or -70 30 15. "
                    "Correct it.",
                )
            cells = cells.where(is_plain, "0")
        mark = self.decimal or self._decimal_mark(cells, name, numeric)
        plain = cells if mark == "." and _are_plain(cells) else self._made_plain(cells, name, mark)
        found = plain.to_numpy(dtype=object).astype(float)
        found[cells.index.get_indexer(written.index)] = written.to_numpy()
        is_mark = np.isin(found, [mark for mark in self.missing if not isinstance(mark, str)])
        if kind and self.finds_marks:
            is_mark |= is_no_data(np.where(is_mark, np.nan, found), kind, unit_size)
        for level, count in zip(*np.unique(found[is_mark], return_counts=True), strict=True):
            self.notes[name].append(f"{level:.10g} is no data in {count:,} of {len(found):,} rows")
        found[is_mark] = np.nan
        limit = {"lat": 90, "lon": 720}.get(name, np.finfo(float).max)
        if np.any(np.abs(found) > limit):
            raise self.error(
                cells,
                np.abs(found) > limit,
                name,
                "is out of range. Are the columns in another order?",
            )
        values = np.full(len(self.table.lines), np.nan)
        values[cells.index] = found
        return values

    def _made_plain(self, cells: pd.Series, name: str, mark: str) -> pd.Series:
        fits = cells.str.fullmatch(_number_pattern(mark))
        if not fits.all():
            raise self.error(
                cells, ~fits, name, "is not a number. Correct it, or name it in missing=."
            )
        return (
            cells.str.replace(f"[{_MARKS[mark]} '’]", "", regex=True)
            .str.replace(mark, ".")
            .str.replace("[dD]", "e", regex=True)
        )

    def text(self, column: int, name: str) -> Array:
        cells = self.table.cells[column].astype(str)
        guarded = cells.str.startswith(tuple(f"'{start}" for start in FORMULA_STARTS))
        return np.array(cells.where(~guarded, cells.str[1:]), dtype=str)

    def dates(self, column: int, name: str) -> Array:
        """In UTC."""
        cells = self.present(column)
        is_iso = cells.str.match(r"\d{4}[-/.]\d").all()
        readings = []
        for dayfirst in (
            (False,) if is_iso else (True, False) if self.dayfirst is None else (self.dayfirst,)
        ):
            # pandas swaps day and month in silence where only that fits; such a reading is none.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                dates = pd.to_datetime(
                    cells, format="mixed", dayfirst=dayfirst, utc=True, errors="coerce"
                )
            leading = pd.to_numeric(cells.str.extract(r"^(\d{1,2})[-/.]\d")[0])
            is_swapped = leading.notna() & (
                leading != (dates.dt.day if dayfirst else dates.dt.month)
            )
            has_year = cells.str.contains(r"\d{4}|\d[-/.]\w+[-/.]\d\d")
            readings.append(dates.where(~is_swapped & has_year & dates.dt.year.between(1700, 2250)))
        whole = [each for each in readings if each.notna().all()]
        if not whole:
            wrong = min((each.isna() for each in readings), key=lambda each: each.sum())
            raise self.error(cells, wrong, name, "is not a date. Write it as 2015-01-31T12:00:00.")
        if not whole[0].equals(whole[-1]):
            raise self.error(
                cells,
                whole[0] != whole[-1],
                name,
                "may have the day or the month first. Say which with dayfirst=.",
            )
        values = np.full(len(self.table.lines), np.datetime64("NaT", "ns"))
        values[cells.index] = whole[0].dt.tz_localize(None).to_numpy("datetime64[ns]")
        return values
