"""The cells of a text table: its delimiter, its header, and which line each row came from."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xcolloc.data.conventions.units import is_usual_unit
from xcolloc.geometry import Array
from xcolloc.io.tables.aligned import cells_between_gaps, heading_words, possible_headings
from xcolloc.io.tables.angles import ANGLE
from xcolloc.support.formats import FORMATS_READ
from xcolloc.support.text import TextFile

BLANKS = " "
_DELIMITERS = ("\t", ";", "|", ",", BLANKS)
_COMMENT = ("#", "%", "//", "!")
_NUMBER_LIKE = re.compile(
    r"[+-]?(\d+([.,]\d{3})*([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)? ?°? ?[NSEW]?|nan", re.I
)
# A line under headings, or the fence around a table that was pasted from Markdown.
_RULE = re.compile(r"[\s|+:]*[-=_]{3}[-=_\s|+:]*|```\w*")
_BEFORE_HEADINGS = re.compile(r'^(\s*"?)([ #%/!]+(?:(?:columns?|fields?|format) ?[:=])?)', re.I)
_SAMPLE = 200


def looks_numeric(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(cell) is not None or _is_written_angle(cell)


def _is_written_angle(cell: str) -> bool:
    """Not 12:30, which is a time of day, nor N12, which is a label."""
    found = ANGLE.fullmatch(cell)
    if found is None:
        return False
    has_letter = found["after"] or (found["before"] and (found["minutes"] or "." in cell))
    is_clock = ":" in cell and not found["sign"]
    return bool(has_letter or "°" in cell or (found["seconds"] and not is_clock))


@dataclass(frozen=True)
class Record:
    line: int
    text: str

    @property
    def is_comment(self) -> bool:
        # A spreadsheet's "#N/A" in the first column is a value.
        return self.text.lstrip(' \t"').startswith(_COMMENT) and not self.text.startswith(
            ("#N/A", "#VALUE!", "#DIV/0!")
        )

    @property
    def is_segment(self) -> bool:
        return self.text.lstrip(' "').startswith(">")


@dataclass(frozen=True, eq=False)
class TextTable:
    """Text cells, stripped. `segments` numbers GMT's ">" segments, if there are any."""

    file: TextFile
    delimiter: str
    header: list[str] | None
    units: list[str] | None
    cells: pd.DataFrame
    lines: Array
    segments: Array | None


def split(text: str, delimiter: str) -> list[str]:
    if delimiter == BLANKS:
        text = re.sub(r"\s+(#|//)(?!N/A).*", "", text).replace("\t", " ").strip()
    if '"' not in text:
        return (
            text.split()
            if delimiter == BLANKS
            else [cell.strip() for cell in text.split(delimiter)]
        )
    return [
        cell.strip()
        for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    ]


def _records(file: TextFile) -> list[Record]:
    """Lines that hold something. One whose quotes are open goes on in the next."""
    records, index = [], 0
    while index < len(file.lines):
        first, text = index, file.lines[index]
        opens = (
            '"' in text
            and re.search(r'(^|[\t;,| ])\s*"', text)
            and not Record(first, text.lstrip('"')).is_comment
        )
        while opens and text.count('"') % 2:
            index += 1
            if index == len(file.lines) or index - first > 20:
                raise file.error(first, "a quotation mark is never closed. Remove or close it.")
            text += " " + file.lines[index]
        if text.strip(' \t;,|"') and not _RULE.fullmatch(text):
            records.append(Record(first, text))
        index += 1
    return records


def _delimiter(records: list[Record]) -> str:
    """The one that lays bare the most numbers. Blanks must do better than any other to win."""
    sample = [r.text for r in records[-_SAMPLE:] if not r.is_comment and not r.is_segment]
    rows = {each: [split(text, each) for text in sample] for each in _DELIMITERS}
    scores = {
        each: sum(sum(map(looks_numeric, row)) for row in rows[each] if len(row) > 1)
        for each in _DELIMITERS
    }
    for each in _DELIMITERS[:-1]:
        # Given two numbers in every row, numbers inside text do not count against it.
        counts = [sum(map(looks_numeric, row)) for row in rows[each][len(sample) // 2 :]]
        is_clean = not any(
            all(map(looks_numeric, cell.split())) and " " in cell
            for row in rows[each][len(sample) // 2 :]
            for cell in row
            if not re.fullmatch(r"-?\d{1,3}( \d{3})+([.,]\d*)?", cell)
            and not re.fullmatch(r"-?\d{1,3} [0-5]?\d [0-5]?\d(\.\d+)?", cell)
        )
        if (
            counts
            and np.median(counts) >= 2
            and is_clean
            and scores[each] >= max(scores[d] for d in _DELIMITERS[:-1])
        ):
            return each
    return max(_DELIMITERS, key=scores.__getitem__)


Row = tuple[Record, list[str]]
IsHeader = Callable[[list[str]], bool]


def _header_text(record: Record) -> str:
    """Blanks take the place of a comment's mark, so that the words stay over their columns."""
    if not record.is_comment:
        return record.text
    return _BEFORE_HEADINGS.sub(lambda found: found[1] + " " * len(found[2]), record.text)


def _header_cells(record: Record, delimiter: str) -> list[str]:
    text = _header_text(record)
    if delimiter != BLANKS:
        return split(text, delimiter)
    if '"' in text:
        # "lat (deg)" is one name.
        text = re.sub(r"\s*([(\[][^)\]]*[)\]])", lambda found: found[1].replace(" ", "\0"), text)
        return [cell.replace("\0", " ") for cell in split(text, delimiter)]
    return heading_words(re.sub(r"(?<=\S)\s+(#|//)(?!N/A).*", "", text))


def _possible_headers(record: Record, delimiter: str, rows: list[Row]) -> Iterator[list[str]]:
    """Its cells as they are, and then with those joined that may be one heading with blanks."""
    yield (cells := _header_cells(record, delimiter))
    if record.is_comment and cells[:1] == [""]:
        # A spreadsheet gave the comment's mark a cell of its own.
        yield cells[1:]
    if delimiter == BLANKS:
        sample = [r.text for r, row in rows[:_SAMPLE] if len(r.text.split()) == len(row)]
        usual = [text for text in sample if len(text.split()) == len(sample[-1].split())]
        text = _header_text(record)
        # A remark that is not laid out in columns stands over them only by chance.
        is_prose = record.is_comment and len(cells_between_gaps(text)) == 1
        yield from possible_headings(text, [] if is_prose else usual)


def _fitted_header(
    heads: list[Record], rows: list[Row], delimiter: str, is_header: IsHeader
) -> tuple[list[str] | None, list[Row]]:
    """The last of the `heads` that can have a heading for each cell, and the rows to go with it."""
    widths = Counter(len(cells) for _, cells in rows)
    usual = widths.most_common(1)[0][0] if rows else 0

    def of_width(width: int) -> list[str] | None:
        found = (
            cells for head in heads[::-1] for cells in _possible_headers(head, delimiter, rows)
        )
        return next((cells for cells in found if len(cells) == width and is_header(cells)), None)

    header = of_width(usual)
    if delimiter == BLANKS and heads and (header is None or len(widths) > 1):
        # Labels such as "Mount Hood" hold blanks.
        spaced = [(record, cells_between_gaps(record.text)) for record, _ in rows]
        counts = {len(cells) for _, cells in spaced}
        if len(counts) == 1 and (over_gaps := of_width(counts.pop())):
            return over_gaps, spaced
    return header, rows


def _header_and_rows(
    file: TextFile, records: list[Record], delimiter: str, is_header: IsHeader, named: int | None
) -> tuple[list[str] | None, list[Row], int]:
    """Lastly the first record after the header and any titles."""
    heads, start = _find_header(records, delimiter, is_header)
    repeated = {head.text for head in heads}
    rows = [
        (r, split(r.text, delimiter))
        for r in records[start:]
        if not r.is_comment and not r.is_segment and r.text not in repeated
    ]
    header, rows = _fitted_header(heads, rows, delimiter, is_header)
    if header is not None or not heads or heads[-1].is_comment:
        return header, rows, start
    header, widths = _header_cells(heads[-1], delimiter), {len(cells) for _, cells in rows}
    if delimiter != BLANKS or len(widths) != 1 or len(header) < min(widths):
        return header, rows, start
    if named not in widths:
        raise file.error(
            heads[-1].line,
            f"the header has {len(header)} words, and every row has {min(widths)} cells. Put two "
            "blanks between the headings, or name the columns with columns=.",
        )
    return None, rows, start


def read_cells(
    file: TextFile,
    is_header: IsHeader,
    delimiter: str | None = None,
    *,
    ragged: int = 0,
    named: int | None = None,
) -> TextTable:
    """With `ragged`, the number of columns, rows may end early; otherwise a row with too few cells
    is an error. `named` is the number of columns that the user has named."""
    records = _records(file)
    if records and (hint := re.fullmatch(r'"?sep=(.)"?', records[0].text.strip(" "), re.I)):
        delimiter, records = delimiter or hint[1], records[1:]
    try:
        delimiter = delimiter or _delimiter(records)
        header, rows, start = _header_and_rows(file, records, delimiter, is_header, named)
    except csv.Error as error:
        raise file.error(None, f"it is not a table ({error}).") from error
    units = None
    if header is not None:
        rows = [
            (record, cells)
            for record, cells in rows
            if cells[:1] != header[:1]
            or not is_header(cells)
            or _differs(file, record, cells, header)
        ]
        if rows and _are_units(rows[0][1]):
            units, rows = [cell.strip("()[] -") for cell in rows[0][1]], rows[1:]
        elif rows:
            units = _units_in_comments(records, rows[0][0].line, delimiter, len(header))
        rows = sorted(
            rows + _labelled_like_comments(file, records[start:], delimiter, header),
            key=lambda row: row[0].line,
        )
    if header is None and rows and [cell for cell in rows[0][1] if cell] == [str(len(rows) - 1)]:
        rows = rows[1:]  # a count of the rows, as inversion programs write
    if not rows:
        raise file.error(None, f"there are no rows of numbers. {FORMATS_READ}")
    width = (
        len(header)
        if header is not None
        else ragged or int(np.bincount([len(cells) for _, cells in rows]).argmax())
    )
    for record, cells in rows:
        if any(cells[width:]) or (
            len(cells) < width and not ragged and (header is None or any(header[len(cells) :]))
        ):
            raise file.error(
                record.line,
                f"{len(cells)} cells where {width} are expected. Correct the row, write NaN for a "
                "missing value, or start a remark with #.",
            )
    if units is not None and len(units) != width and delimiter == BLANKS:
        raise file.error(
            rows[0][0].line - 1, "the units do not line up with the names. Write '-' for none."
        )
    lines = np.array([record.line for record, _ in rows])
    marks = [record.line for record in records if record.is_segment]
    segments = np.unique(np.searchsorted(marks, lines), return_inverse=True)[1] if marks else None
    frame = pd.DataFrame([(cells + [""] * width)[:width] for _, cells in rows], dtype=object)
    return TextTable(file, delimiter, header, units, frame, lines, segments)


def _are_units(cells: list[str]) -> bool:
    bare = [cell.strip("()[] -") for cell in cells]
    return all(
        not each or is_usual_unit(each) or re.match("deg|°|dd$|masl$", each.lower())
        for each in bare
    )


def _units_in_comments(
    records: list[Record], first_row: int, delimiter: str, width: int
) -> list[str] | None:
    for record in (r for r in records[:_SAMPLE] if r.is_comment and r.line < first_row):
        text = re.sub(r"(?i)^\s*units?\s*:", "", record.text.lstrip(" #%/!"))
        for cells in split(text, delimiter), text.split():
            if len(cells) == width and _are_units(cells) and any(c.strip("()[] -") for c in cells):
                return [cell.strip("()[] -") for cell in cells]
    return None


def _labelled_like_comments(
    file: TextFile, records: list[Record], delimiter: str, header: list[str]
) -> list[Row]:
    """Rows of stations named #1, #2. A row that was commented out has a # before its own label."""
    if not re.search(r"(?i)station|name|label|site|point|^id|^no\b|number", header[0]):
        return []
    found = [(r, split(r.text, delimiter)) for r in records if re.match(r'"?#\d', r.text)]
    found = [(r, cells) for r, cells in found if len(cells) == len(header)]
    others = (split(r.text, delimiter)[0] for r in records if not r.is_comment)
    if found and any(label.isdigit() for label in others):
        raise file.error(
            found[0][0].line,
            "this may be a station whose name begins with #, or a row that is commented out. "
            "Remove the # from a name, or put a blank after it to leave the row out.",
        )
    return found


def _differs(file: TextFile, record: Record, cells: list[str], header: list[str]) -> bool:
    """Files that were joined repeat their header, which must then be the same."""
    if cells != header:
        raise file.error(
            record.line, "a second header with other columns. Read each table from its own file."
        )
    return False


def _find_header(
    records: list[Record], delimiter: str, is_header: IsHeader
) -> tuple[list[Record], int]:
    """The header, or the comments that may be it; and the first record after it and any titles."""

    def names_positions(record: Record) -> bool:
        return any(map(is_header, _possible_headers(record, delimiter, [])))

    first_numbers, commented = None, []
    for k, record in enumerate(records[:_SAMPLE]):
        cells = _header_cells(record, delimiter)
        numbers = sum(map(looks_numeric, cells))
        if record.is_comment or record.is_segment:
            if first_numbers is None and names_positions(record):
                commented.append(record)
        elif numbers < 2 and names_positions(record):
            following = next((r for r in records[k + 1 :] if not r.is_comment), None)
            others = [] if following is None else _header_cells(following, delimiter)
            if first_numbers is not None and k - first_numbers > 3:
                break
            if not (is_header(others) and others != cells):
                return [record], k + 1
        elif (
            first_numbers is None
            and numbers >= 2
            and (
                2 * numbers > len(cells)
                or delimiter != BLANKS
                or (looks_numeric(cells[-1]) and looks_numeric(cells[-2]))
            )
        ):
            first_numbers = k
    if first_numbers is None:
        return [], next(
            (k for k, r in enumerate(records) if k >= _SAMPLE and not r.is_comment), len(records)
        )
    widths = len(split(records[first_numbers].text, delimiter))
    start = first_numbers
    # A row of data with values missing is no title.
    while (
        start
        and not records[start - 1].is_comment
        and len(row := split(records[start - 1].text, delimiter)) == widths
        and any(map(looks_numeric, row))
    ):
        start -= 1
    return commented, start
