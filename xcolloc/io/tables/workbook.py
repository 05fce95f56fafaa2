"""A sheet of a workbook as lines of text, so that it is read as any table is."""

import datetime
import itertools
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from xcolloc.errors import CollocError
from xcolloc.support.extras import optional
from xcolloc.support.text import TextFile

# Up to here empty columns keep their places, which `columns=` may count on.
_KEPT_COLUMNS = 256
# Assumed: a table has no more gaps than this for each filled cell, beyond a first million.
_MOST_GAPS = 300
_ROWS_TO_TELL = 200


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def sheet_as_text(path: Path, sheet: str | int | None) -> TextFile:
    """With tabs between the cells, and a line for each row up to the last that is filled."""
    openpyxl = optional("openpyxl", "excel", "Reading a workbook")
    try:
        with ExitStack() as stack:
            # Only when it streams does openpyxl not make an object for every empty cell.
            values, formulas = (
                openpyxl.load_workbook(
                    stack.enter_context(path.open("rb")), read_only=True, data_only=each
                )
                for each in (True, False)
            )
            title = _chosen(path, values.worksheets, sheet).title
            rows = dict(_filled_rows(path, values[title], formulas[title]))
    except CollocError:
        raise
    except (zipfile.BadZipFile, zlib.error, LookupError, ValueError, OSError, SyntaxError) as error:
        raise CollocError(f"{path} is truncated or corrupt ({error}). Save it again.") from error
    return TextFile(path, _as_lines(path, rows))


def _stored_rows(sheet: Any, values_only: bool) -> Any:
    # The stated size counts cells that are only formatted, and some programs state it wrongly.
    sheet.reset_dimensions()
    return closing(sheet.iter_rows(values_only=values_only))


def _filled_places(row: tuple[Any, ...]) -> Iterator[int]:
    """It stops at the last, however far the row's formatting goes on."""
    places = (k for k, value in enumerate(row) if value is not None)
    return itertools.islice(places, len(row) - row.count(None))


def _filled_rows(path: Path, values: Any, formulas: Any) -> Iterator[tuple[int, dict[int, str]]]:
    with _stored_rows(values, False) as rows, _stored_rows(formulas, True) as written_rows:
        for number, (row, written) in enumerate(zip(rows, written_rows, strict=True)):
            if not written:
                continue
            cells = {k: row[k] for k in _filled_places(written)}
            for cell in cells.values():
                if cell.value is None and cell.data_type == "n":
                    raise CollocError(
                        f"{path}: the formula in {cell.coordinate} has no stored value. Open the "
                        "workbook in a spreadsheet program, and save it."
                    )
            if texts := {k: text for k, cell in cells.items() if (text := _as_text(cell.value))}:
                yield number, texts


def _as_lines(path: Path, rows: dict[int, dict[int, str]]) -> list[str]:
    used = {k for cells in rows.values() for k in cells}
    last_kept = max((k for k in used if k < _KEPT_COLUMNS), default=0)
    columns = sorted(used.union(range(last_kept)))
    if len(rows) * len(columns) > 1e6 + _MOST_GAPS * sum(map(len, rows.values())):
        raise CollocError(
            f"{path} has its cells scattered over {len(rows):,} rows and {len(used):,} columns. "
            "Copy the table to a sheet of its own."
        )
    lines = [""] * (max(rows, default=0) + 1)
    for number, cells in rows.items():
        lines[number] = "\t".join(cells.get(k, "") for k in columns)
    return lines


def _chosen(path: Path, sheets: list[Any], wanted: str | int | None) -> Any:
    titles = [each.title for each in sheets]
    if not sheets:
        raise CollocError(
            f"{path} has no sheet of cells, or is a Strict Open XML workbook. Save the table as an "
            "ordinary .xlsx or as .csv."
        )
    if wanted is not None:
        if wanted not in (*titles, *range(len(titles))):
            raise CollocError(f"{path} has no sheet {wanted!r}; use one of {titles}.")
        return sheets[titles.index(wanted) if isinstance(wanted, str) else wanted]
    tables = [each for each in sheets if each.sheet_state == "visible" and _has_numbers(each)]
    if len(tables) > 1:
        raise CollocError(
            f"{path} has numbers in the sheets {[each.title for each in tables]}. Choose one with "
            "sheet=."
        )
    return (tables or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    with _stored_rows(sheet, True) as rows:
        first = filter(None, itertools.islice(rows, _ROWS_TO_TELL))
        return any(sum(_is_number(row[k]) for k in _filled_places(row)) > 1 for row in first)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float) or str(cell).strip(" -").replace(".", "").isdigit()


def _as_text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    text = " ".join(str(cell).split()).replace("\u2212", "-")
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
