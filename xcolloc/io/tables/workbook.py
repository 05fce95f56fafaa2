"""A sheet of a workbook as lines of text, so that it is read as any table is."""

import datetime
import io
import itertools
import zipfile
import zlib
from pathlib import Path
from typing import Any

from xcolloc.errors import CollocError
from xcolloc.support.extras import optional
from xcolloc.support.text import TextFile, archive_members

# A row's formatting may go on for 16,384 columns. No table of stations does.
_MOST_COLUMNS, _ROWS_TO_TELL = 1024, 200


def is_workbook(path: Path) -> bool:
    return "xl/workbook.xml" in archive_members(path)


def sheet_as_text(path: Path, sheet: str | int | None) -> TextFile:
    """Return a line for each row, with tabs between its cells."""
    load = optional("openpyxl", "excel", "Reading a workbook").load_workbook
    try:
        values, formulas = (
            load(io.BytesIO(path.read_bytes()), read_only=True, data_only=flag)
            for flag in (True, False)
        )
        title = _chosen(path, values.worksheets, sheet)
        cells, written = _filled_cells(values[title]), _filled_cells(formulas[title])
    except (zipfile.BadZipFile, zlib.error, LookupError, OSError, SyntaxError) as error:
        raise CollocError(f"{path} is truncated or corrupt ({error}). Save it again.") from error
    if unsaved := written.keys() - cells.keys():
        raise CollocError(
            f"{path}: the formula in {written[min(unsaved)].coordinate} has no stored value. Open "
            "the workbook in a spreadsheet program, and save it."
        )
    lines = [""] * (max(cells, default=(0, 0))[0] + 1)
    columns = range(max((column for _, column in cells), default=0) + 1)
    for row in {row for row, _ in cells}:
        lines[row] = "\t".join(_as_text(getattr(cells.get((row, k)), "value", "")) for k in columns)
    return TextFile(path, lines)


def _filled_cells(sheet: Any, rows: int | None = None) -> dict[tuple[int, int], Any]:
    # The stated size counts cells that are only formatted, and some programs state it wrongly.
    sheet.reset_dimensions()
    return {
        (row, column): cell
        for row, cells in enumerate(itertools.islice(sheet.iter_rows(), rows))
        for column, cell in enumerate(cells[:_MOST_COLUMNS])
        if cell.value is not None or cell.data_type != "n"
    }


def _chosen(path: Path, sheets: list[Any], wanted: str | int | None) -> str:
    titles = [str(sheet.title) for sheet in sheets]
    if not titles:
        raise CollocError(f"{path} has no sheet of cells. Save it as an ordinary .xlsx, or as CSV.")
    if wanted is None:
        tables = [str(s.title) for s in sheets if s.sheet_state == "visible" and _has_numbers(s)]
        if len(tables) > 1:
            raise CollocError(f"{path} has numbers in the sheets {tables}. Choose one with sheet=.")
        return (tables or titles)[0]
    if wanted not in (*titles, *range(len(titles))):
        raise CollocError(f"{path} has no sheet {wanted!r}; use one of {titles}.")
    return wanted if isinstance(wanted, str) else titles[wanted]


def _has_numbers(sheet: Any) -> bool:
    cells = _filled_cells(sheet, _ROWS_TO_TELL).items()
    rows = [
        row for (row, _), cell in cells if str(cell.value).strip(" -").replace(".", "").isdigit()
    ]
    return len(set(rows)) < len(rows)


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    text = " ".join(str("" if cell is None else cell).split()).replace("\u2212", "-")
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
