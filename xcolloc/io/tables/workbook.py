"""A sheet of a workbook as lines of text, so that it is read as any table is."""

import datetime
import zipfile
from pathlib import Path
from typing import Any

from xcolloc.errors import CollocError
from xcolloc.support.extras import optional
from xcolloc.support.text import TextFile

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4)
    names = zipfile.ZipFile(path).namelist() if zipfile.is_zipfile(path) else []
    if start == _OLD_EXCEL or "content.xml" in names:
        raise CollocError(f"{path} is an .xls or .ods workbook. Save it as .xlsx or .csv.")
    return "xl/workbook.xml" in names or path.suffix.lower() in (".xlsx", ".xlsm")


def sheet_as_text(path: Path, sheet: str | int | None) -> TextFile:
    """With tabs between the cells, and a line for each row."""
    openpyxl = optional("openpyxl", "excel", "Reading a workbook")
    try:
        with path.open("rb") as file:
            values, formulas = (
                openpyxl.load_workbook(file, data_only=each) for each in (True, False)
            )
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError) as error:
        raise CollocError(f"{path} is truncated or corrupt ({error}). Save it again.") from error
    chosen, lines = _chosen(path, values.worksheets, sheet), []
    for row, written in zip(chosen.iter_rows(), formulas[chosen.title].iter_rows(), strict=True):
        for cell, formula in zip(row, written, strict=True):
            if cell.value is None and formula.data_type == "f" and cell.data_type == "n":
                raise CollocError(
                    f"{path}: the formula in {cell.coordinate} has no stored value. Open the "
                    "workbook in a spreadsheet program, and save it."
                )
        lines.append("\t".join(_as_text(cell.value) for cell in row))
    return TextFile(path, lines)


def _chosen(path: Path, sheets: list[Any], wanted: str | int | None) -> Any:
    titles = [each.title for each in sheets]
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
    rows = sheet.iter_rows(max_row=min(sheet.max_row, 200), values_only=True)
    return any(sum(_is_number(cell) for cell in row) > 1 for row in rows)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float) or str(cell).strip(" -").replace(".", "").isdigit()


def _as_text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    text = " ".join(str(cell).split()).replace("\u2212", "-")
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
