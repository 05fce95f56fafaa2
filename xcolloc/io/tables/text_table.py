"""The cells of a text table: where its header is, and which line each row came from."""

import itertools
import re
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from xcolloc.data.conventions.units import is_usual_unit
from xcolloc.geometry import Array
from xcolloc.io.tables import header as headers
from xcolloc.io.tables.headings import LABELS, name_and_unit
from xcolloc.io.tables.rows import BLANKS, REMARK, delimited, layouts, looks_numeric, split
from xcolloc.support.text import FORMATS_READ, TextFile

_SAMPLE, _LONGEST_TOP = 200, 1000
IsHeader = Callable[[list[str]], bool]


@dataclass(frozen=True, eq=False)
class TextTable:
    """Text cells, stripped. `segments` numbers GMT's ">" segments, if there are any.

    `nulls` has the number that means no data, for each column that declares one.
    """

    file: TextFile
    delimiter: str
    header: list[str]
    cells: pd.DataFrame
    lines: Array
    segments: Array | None = None
    nulls: dict[int, float] = field(default_factory=dict)


def read_cells(
    file: TextFile, is_header: IsHeader, delimiter: str | None, *, ragged: int = 0, named: int = 0
) -> TextTable:
    """Find a table's header, and split its rows into cells.

    With `ragged`, the number of columns, rows may end early; otherwise a row with too few cells is
    an error. `named` is the number of columns that the user has named.
    """
    records, delimiter = delimited(file, delimiter)
    try:
        header, rows = _Layout(file, records, delimiter, is_header, named).header_and_rows()
    except pd.errors.ParserError as error:
        raise file.error(None, f"it is not a table ({error}). {FORMATS_READ}") from error
    width = len(header) or ragged or statistics.mode(map(len, rows.values()))
    for line, cells in rows.items():
        is_short = len(cells) < width and (not header or any(header[len(cells) :]))
        if any(cells[width:]) or (is_short and not ragged):
            raise file.error(
                line,
                f"{len(cells)} cells where {width} are expected. Correct the row, write NaN for a "
                "missing value, or start a remark with #.",
            )
    marks = [line for line, text in records.items() if text.lstrip(' "').startswith(">")]
    lines = np.array(list(rows))
    segments = np.unique(np.searchsorted(marks, lines), return_inverse=True)[1] if marks else None
    frame = pd.DataFrame([(cells + [""] * width)[:width] for cells in rows.values()], dtype=object)
    return TextTable(file, delimiter, header, frame, lines, segments)


def _may_be_replaced(cells: list[str]) -> bool:
    """Tell a header whose columns the user has named from a title, which has other brackets."""
    units = [name_and_unit(cell)[1] for cell in cells]
    return all(map(is_usual_unit, filter(None, units))) and not any(map(is_usual_unit, cells[:2]))


@dataclass(frozen=True)
class _Layout:
    file: TextFile
    records: dict[int, str]
    delimiter: str
    is_header: IsHeader
    named: int

    def header_and_rows(self) -> tuple[list[str], dict[int, list[str]]]:
        heads, start = self._heads_and_start()
        body = self._body(heads, start)
        texts = list(body.values())
        for rows in layouts(texts) if self.delimiter == BLANKS else ():
            if len(set(map(len, rows))) == 1:
                header = self._header(heads, start, len(rows[0]), texts)
                if header or self.named == len(rows[0]) or not (heads or self.named):
                    return header, dict(zip(body, rows, strict=True))
        rows = split(texts, self.delimiter)
        header = self._header(heads, start, width := statistics.mode(map(len, rows)), texts)
        if not header and heads and not REMARK.match(self.records[heads[-1]]):
            header = self._with_other_lines(self._cells(heads[-1]), heads[-1], start)
            if self.delimiter == BLANKS and len(header) > width:
                raise self.file.error(
                    heads[-1],
                    f"the header has {len(header)} words, and the rows have {width} cells. Put two "
                    "blanks between the headings, or name the columns with columns=.",
                )
        return header, dict(zip(body, rows, strict=True))

    def _cells(self, line: int) -> list[str]:
        return headers.cells_of(self.records[line], self.delimiter)

    def _numbers_in(self, line: int) -> list[bool]:
        """Tell of each cell whether it is a number. A remark has no cells."""
        return [] if REMARK.match(self.records[line]) else [*map(looks_numeric, self._cells(line))]

    def _heads_and_start(self) -> tuple[list[int], int]:
        """Return the header, or the remarks that may be it, and the line of the first row."""
        head, remarks, rows, end = -1, list[int](), list[int](), len(self.file.lines)
        for line, text in itertools.islice(self.records.items(), _LONGEST_TOP):
            if sum(numbers := self._numbers_in(line)) >= 2:
                is_prose = 2 * sum(numbers) <= len(numbers) and not all(numbers[-2:])
                is_prose = is_prose and len(re.findall(r"\d[.,]\d+(?!\S)", text)) < 2
                rows += [line] * (self.delimiter != BLANKS or not is_prose)
                # Up to three lines with numbers may stand above a header.
                if head >= 0 or len(rows) > 3:
                    break
            elif any(map(self.is_header, headers.possible_headings(text, self.delimiter, []))):
                head, remarks = (line, []) if numbers else (head, remarks + [line] * (not rows))
        if head >= 0:
            return [head], next((k for k in self.records if k > head and self._is_row(k)), end)
        start = rows[0] if rows else end
        # A row with values missing is no title. A count of the rows, as some programs write, is.
        for line in (line for line in reversed(self.records) if rows and line < start):
            numbers, count = self._numbers_in(line), str(sum(k > line for k in self.records))
            is_row = any(numbers) and len(numbers) == len(self._cells(start))
            if not is_row or self.records[line].strip(" \t,;") == count:
                break
            start = line
        return remarks, start

    def _is_row(self, line: int) -> bool:
        """Tell it from a header's further line, which has no numbers and is not a label alone."""
        numbers, is_indented = self._numbers_in(line), self.records[line][0] in " \t(["
        return any(numbers) or bool(numbers and not is_indented and not any(self._cells(line)[1:]))

    def _body(self, heads: list[int], start: int) -> dict[int, str]:
        """Return the rows. Files that were joined repeat their header."""
        top = {self.records.get(k, "").strip() for k in range(min(heads, default=start), start)}
        body = {k: text for k, text in self.records.items() if not REMARK.match(text)}
        body = {k: text for k, text in body.items() if k >= start and text.strip() not in top}
        width = len(first := self._cells(min(body)) if body else [])
        # Printed tables number their columns under the headings.
        if heads and width > 3 and len(body) > 1 and first == [str(k + 1) for k in range(width)]:
            del body[min(body)]
        if heads and LABELS.fullmatch(name_and_unit(self._cells(heads[-1])[0])[0]):
            hashed = (k for k, text in self.records.items() if re.match(r'"?#\d', text))
            named = [k for k in hashed if k > heads[-1] and width in (0, len(self._cells(k)))]
            if named and any(re.match(r'[ "]*\d+\b', text) for text in body.values()):
                raise self.file.error(
                    named[0],
                    "this may be a station whose name begins with #, or a row that is commented "
                    "out. Remove the # from a name, or put a blank after it to leave the row out.",
                )
            body = {line: self.records[line] for line in sorted([*body, *named])}
        if not body:
            raise self.file.error(None, f"there are no rows of numbers. {FORMATS_READ}")
        return body

    def _header(self, heads: list[int], start: int, width: int, rows: list[str]) -> list[str]:
        """Return the last of the `heads` that can have a heading for each cell, if any can."""
        is_header, sample = self.is_header, [r for r in rows[:_SAMPLE] if len(r.split()) == width]
        if self.named and not heads:
            heads, is_header = [k for k in self.records if k < start][-2:], _may_be_replaced
        for head in reversed(heads):
            for cells in headers.possible_headings(self.records[head], self.delimiter, sample):
                if len(cells) == width and is_header(cells):
                    return self._with_other_lines(cells, head, start)
        return []

    def _with_other_lines(self, header: list[str], head: int, start: int) -> list[str]:
        whole, is_known = header, self.is_header(header)
        for line in (line for line in self.records if line < start and line != head):
            cells = headers.in_line(self.records[line], self.records[head], header, self.delimiter)
            is_remark = REMARK.match(self.records[line]) is not None
            if cells and (line > head or is_remark):
                whole = headers.with_line_below(whole, cells)
            elif cells and line == head - 1 and not any(map(looks_numeric, cells)):
                whole = headers.with_line_above(whole, cells)
            if line > head and is_known and not (is_remark or (cells and self.is_header(whole))):
                problem = "this is no row of numbers, and does not line up with the headings."
                raise self.file.error(line, f"{problem} Write - for no unit, or # before a remark.")
        return whole
