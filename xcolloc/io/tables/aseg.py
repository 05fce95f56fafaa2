"""ASEG-GDF2: rows in a .dat file, whose names, widths, units and nulls are in a .dfn beside it."""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from xcolloc.data.places.heights import surface_named
from xcolloc.io.tables.headings import Heading, unit_within
from xcolloc.io.tables.height_headings import HeightHeading, height_note
from xcolloc.io.tables.position_headings import role_named
from xcolloc.io.tables.rows import BLANKS, split
from xcolloc.io.tables.text_table import TextTable
from xcolloc.support.files import existing_file
from xcolloc.support.text import TextFile, companion, is_number

_RECORD_TYPE = re.compile(r"\s*DEFN[^;]*?RT= *(\w*)[^;]*;(.*)", re.IGNORECASE)
# Such as "FREE_AIR:F9.2:NULL=-9999.99,UNIT=um/s2". A count before the letter makes an array.
_FIELD = re.compile(r"\s*([^:]+?)\s*:\s*(\d*)([AILFED])(\d+)[.\d]*(.*)", re.IGNORECASE)
_GRAVITY = re.compile(r"grav|anom|boug|free_?air|(^|_)(faa?|[cs]?ba|tc)(_|\d|$)|corr?$")
# Observed gravity in µm/s², however its digits are grouped.
_WHOLE_GRAVITY = r"9\D?[78]\d\d\D?\d{3}([.,]\d*)?"


@dataclass(frozen=True)
class _Field:
    name: str
    width: int
    is_text: bool
    remarks: str

    def stated(self, key: str) -> str:
        value = re.search(rf"\b{key}\s*=(.*?)(?:[,:]|\s\w+=|$)", self.remarks, re.IGNORECASE)
        return value[1].strip() if value else ""


def data_file(path: Path) -> Path:
    """Return the .dat file of a definition, and any other file as it is."""
    suffix = {".dfn": ".dat", ".DFN": ".DAT"}.get(path.suffix)
    return existing_file(path.with_suffix(suffix)) if suffix else path


def aseg_table(file: TextFile) -> TextTable | None:
    """Read the cells by the file's definition, or return None if it has none."""
    is_data = re.search(r"\.(dat(\.gz)?|zip)$", file.path.name, re.IGNORECASE)
    if not is_data or (definition := companion(file.path, ".dfn")) is None:
        return None
    records = [record for line in definition.lines if (record := _RECORD_TYPE.match(line))]
    others = tuple({"COMM", *(record[1].upper() for record in records)} - {"", "DATA"})
    lines = enumerate(line.removeprefix("DATA") for line in file.lines)
    rows = {k: line for k, line in lines if line.strip() and not line.startswith(others)}
    fields = [
        _Field(f"{name}_{k + 1}" if count else name, int(width), letter in "AaLl", remarks)
        for record in records
        if record[1].upper() not in others
        for entry in filter(None, map(_FIELD.match, record[2].split(";")))
        for name, count, letter, width, remarks in [entry.groups()]
        for k in range(int(count or 1) if name != "RT" else 0)
    ]
    # Some programs write the names above the rows.
    names = [field.name.upper() for field in fields]
    if rows and re.findall(r"[^\s,;]+", rows[min(rows)].upper()) == names:
        del rows[min(rows)]
    if not fields or not rows:
        raise file.error(None, "it has no rows, or its .dfn defines no fields. Fetch both again.")
    cells = _cells(file, rows, fields)
    units = [field.stated("UNITS?") or unit_within(field.remarks) for field in fields]
    # Australian gravity is in µm/s², and observed gravity shows that where no unit is stated.
    bare = [k for k, field in enumerate(fields) if _GRAVITY.search(field.name.lower())]
    bare = [k for k in bare if not (units[k] or Heading.from_text(fields[k].name).unit)]
    if any(cells[k].str.fullmatch(_WHOLE_GRAVITY).any() for k in bare):
        units = ["um/s2" if k in bare else unit for k, unit in enumerate(units)]
    stated = dict(enumerate(field.stated("NULL").lower().replace("d", "e") for field in fields))
    nulls = {k: float(null) for k, null in stated.items() if is_number(null)}
    header = list(map(_heading, fields, units))
    return TextTable(file, BLANKS, header, cells, np.array(list(rows)), nulls=nulls)


def _cells(file: TextFile, rows: dict[int, str], fields: list[_Field]) -> pd.DataFrame:
    """Split the rows. Many files keep to no widths, and part cells by blanks, tabs or commas."""
    texts = list(rows.values())
    widths = [field.width for field in fields]
    # A cut within the last number leaves as many cells, but no line break.
    is_cut = file.lines[-1].strip() and not fields[-1].is_text
    if is_cut and len(texts[-1]) < sum(widths) <= min(map(len, texts[:-1]), default=0):
        raise file.error(max(rows), "the last row ends early. It is truncated; fetch it again.")
    for delimiter in (mark for mark in ("\t", ",", ";", BLANKS) if mark in texts[0]):
        cells = split(texts, delimiter)
        if all(len(row) >= len(fields) and not any(row[len(fields) :]) for row in cells):
            return pd.DataFrame(cells, dtype=object).iloc[:, : len(fields)]
    ends = np.cumsum(widths) * [not field.is_text for field in fields]
    # The four characters of the record's type may be blank.
    offset = 4 * all(text[:4].isspace() and len(text) >= sum(widths) + 4 for text in texts)
    for line, text in rows.items():
        if len(text) < ends.max() or len(text.rstrip()) > sum(widths) + offset:
            raise file.error(
                line,
                f"the row has neither the {len(fields)} cells nor the {sum(widths)} characters "
                "that its .dfn defines. It is truncated, or the two files do not belong together.",
            )
    text = "\n".join(text[offset:] for text in texts)
    return pd.read_fwf(io.StringIO(text), widths=widths, header=None, dtype=object, na_filter=False)


def _heading(field: _Field, unit: str) -> str:
    """Make a field's heading. Its description may mark a latitude, or a height's surface."""
    described = field.stated("NAME")
    is_angle = [role_named(text) in ("lon", "lat") for text in (described, field.name)]
    name = described if is_angle == [True, False] else field.name
    if (height := HeightHeading.from_heading(Heading.from_text(name))) and not height.surface:
        if re.search("(?i)above (the )?(ground|terrain)", field.remarks):
            unit = f"{unit or 'm'} above ground"
        elif surface := surface_named(field.remarks):
            unit = height_note(unit or "m", surface, height.is_down)
    return f"{name} ({unit})" if unit else name
