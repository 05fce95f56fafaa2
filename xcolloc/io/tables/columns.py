"""Columns of text cells as numbers or text, with an error wherever a cell is ambiguous."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from xcolloc.data.conventions.no_data import is_no_data
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.io.tables.headings import Notes
from xcolloc.io.tables.text_table import TextTable

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_MISSING = {"", "nan", "-nan", "nat", "na", "n/a", "#n/a", "null", "none", "--", *"-—–?."}
_OTHER_MARK = {".": ",", ",": "."}
# By the decimal mark. It cannot end a number whose digits are grouped, as in "49.517,".
_NUMBER = {
    mark: re.compile(
        rf"([+-] ?)?([0-9]+([{mark}][0-9]*)?|([1-9][0-9]{{0,2}}([{other} '’][0-9]{{3}})+)?"
        rf"([{mark}][0-9]+)?(?<=[0-9]))([eEdD][+-]?[0-9]+)?"
    )
    for mark, other in _OTHER_MARK.items()
}


def _as_plain_numbers(cells: pd.Series) -> Array | None:
    """Read digits, a sign and a point, as programs write them. Most cells need no closer look."""
    try:
        is_plain = not re.search(r"[^-+.0-9]", "".join(cells.tolist()))
        return cells.to_numpy(dtype=object).astype(float) if is_plain else None
    except ValueError:
        return None


def _marks_shown(cells: pd.Series) -> dict[str, int]:
    """Return for each decimal mark the row of the first cell that can only be read with it."""
    texts, rows = cells.tolist(), {}
    marks = "." if _as_plain_numbers(cells) is not None else ".,"
    for mark in marks if re.search("[.,]", "".join(texts)) else "":
        fits, other = _NUMBER[mark].fullmatch, _NUMBER[_OTHER_MARK[mark]].fullmatch
        rows[mark] = next((k for k, text in enumerate(texts) if fits(text) and not other(text)), -1)
    return {mark: row for mark, row in rows.items() if row >= 0}


@dataclass(frozen=True, eq=False)
class ColumnReader:
    """A reader of a table's columns, whose `notes` say what was put right.

    `missing` is None if no number is a mark for no data.
    """

    table: TextTable
    decimal: str | None = None
    missing: tuple[Any, ...] | None = ()
    dayfirst: bool | None = None
    notes: Notes = field(default_factory=lambda: defaultdict(list), init=False)

    def error(self, cells: pd.Series, wrong: Any, name: str, problem: str) -> CollocError:
        row = int(cells.index[np.argmax(np.asarray(wrong))])
        return self.table.file.error(
            int(self.table.lines[row]),
            f"{self.table.cells.iat[row, cells.name][:40]!r} in {name!r} {problem}",
        )

    def present(self, column: int) -> pd.Series:
        cells = self.table.cells[column]
        words = _MISSING | {word.lower() for word in self.missing or () if isinstance(word, str)}
        return cells[np.array([cell.lower() not in words for cell in cells.tolist()])]

    def is_numeric(self, column: int) -> bool:
        """Tell whether most cells are numbers. A few faults then get reported, and make no text."""
        if _as_plain_numbers(cells := self.present(column)) is not None:
            return True
        fits = cells.str.fullmatch(f"{_NUMBER['.'].pattern}|{_NUMBER[','].pattern}")
        return bool(fits.all() or (fits.mean() >= 0.5 and cells[fits].str.contains("[.,]").any()))

    def _decimal_mark(self, cells: pd.Series, name: str) -> str:
        used = set(_OTHER_MARK) & set("".join(cells.tolist()))
        if len(shown := _marks_shown(cells)) > 1:
            wrong = np.arange(len(cells)) == max(shown.values())
            raise self.error(cells, wrong, name, "has another decimal mark than the rows above it.")
        if shown or not used or not cells.str.fullmatch(_NUMBER["."].pattern).any():
            return next(iter(shown), ".")
        numeric = filter(self.is_numeric, self.table.cells)
        marks = {mark for column in numeric for mark in _marks_shown(self.present(column))}
        # "1.234" is a decimal unless something speaks for commas; "1,234" only if something does.
        if (used == {"."} and "," not in marks) or used == marks == {","}:
            return used.pop()
        if used == {","} and marks == {"."} and self.table.delimiter == ",":
            return "."
        problem = (
            "could have a decimal mark or a thousands mark. Say which with decimal='.' or ','."
        )
        raise self.error(cells, cells.str.contains("[.,]"), name, problem)

    def numbers(self, cells: pd.Series, name: str, kind: str = "", unit_size: float = 1.0) -> Array:
        """Return a value for each row. Only a column with a `kind` is searched for marks."""
        mark = self.decimal or self._decimal_mark(cells, name)
        if mark != "." or (numbers := _as_plain_numbers(cells)) is None:
            if not (fits := cells.str.fullmatch(_NUMBER[mark].pattern)).all():
                problem = "is not a number. Correct it, or name it in missing=."
                raise self.error(cells, ~fits, name, problem)
            plain = str.maketrans(f"{mark}dD", ".ee", f"{_OTHER_MARK[mark]} '’")
            numbers = cells.str.translate(plain).to_numpy(dtype=object).astype(float)
        declared = [*(self.missing or ()), self.table.nulls.get(cells.name, np.nan)]
        is_mark = np.isin(numbers, [level for level in declared if not isinstance(level, str)])
        if kind and self.missing is not None:
            is_mark |= is_no_data(np.where(is_mark, np.nan, numbers), kind, unit_size)
        values = np.full(len(self.table.lines), np.nan)
        for level, count in zip(*np.unique(numbers[is_mark], return_counts=True), strict=True):
            self.notes[name].append(f"{level:.10g} is no data in {count:,} of {len(values):,} rows")
        values[cells.index[~is_mark]] = numbers[~is_mark]
        return values

    def text(self, column: int) -> Array:
        guards = tuple(f"'{start}" for start in FORMULA_STARTS)
        return np.array(
            [cell[cell.startswith(guards) :] for cell in self.table.cells[column].tolist()]
        )
