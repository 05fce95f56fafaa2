"""The rasters in text that GDAL misreads: GXF, and lists of x, y and z.

Of GXF it drops the rotation, the unit of length and the transform of the values, and it repeats a
row where a compressed one is missing. It refuses a list whose coordinates were rounded.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcolloc.support.rasters import NO_UNIT, Band, Raster, open_raster
from xcolloc.support.text import TextFile, first_text

# For each #SENSE: whether the stored rows run upward, and then the way of y and of x.
_SENSES = {
    1: (False, 1, 1), -2: (False, -1, 1), 3: (False, -1, -1), -4: (False, 1, -1),
    -1: (True, 1, 1), 2: (True, -1, 1), -3: (True, -1, -1), 4: (True, 1, -1),
}  # fmt: skip
_DUMMY = -1e32
_HEADINGS = (
    r"x(?!yz)|(.*_)?(lon|east|länge|e$)",
    r"y(?!ear)|(.*_)?(lat|north|breite)|.*_n$",
    r"z$|elev|height|depth|value",
)
_TWO_NUMBERS = re.compile(r'(?:^|[\s,;"])[-+]?[\d.]*\d\.?(?:[eE][-+]?\d+)?[\s,;"]+[-+.]*\d')
# A remark or an empty row. A spreadsheet's "#N/A" is a value.
_NO_ROW = re.compile(r'[\s,;"]*(#(?!N/A|[A-Z/0]+[!?])|/|$)')


def _raster(file: TextFile, values: NDArray[Any], axes: Any, origin: Any, unit: str = "") -> Raster:
    """Make a raster. The columns of `axes` step from `origin` to the next column and row."""
    placement = np.column_stack([axes, origin - np.sum(axes, axis=1) / 2])
    band = Band(lambda rows, columns: values[rows, columns].copy(), unit=unit)
    return Raster(file.path, values.shape, placement, None, (band,), "text")


def is_gxf(path: Path) -> bool:
    return {"POIN", "ROWS"} <= set(re.findall(r"(?m)^#(....)", first_text(path)))


def gxf_raster(file: TextFile, precision: type) -> Raster:
    """Read a Grid eXchange File. Its origin is the lower left node, whichever comes first."""
    labels = {line[1:5]: k for k, line in enumerate(file.lines) if re.match("#[A-Z]{3}", line)}
    if "GRID" not in labels:
        raise file.error(None, "it has no #GRID. It is truncated.")

    def words(label: str) -> list[str]:
        lines = file.lines[labels[label] : labels[label] + 5] if label in labels else []
        return re.findall(r'[^\s,"]+', " ".join([*filter(str.strip, lines)][:2]).split(" #")[0])[1:]

    def number(label: str, default: float = 0.0, place: int = 0) -> float:
        given = words(label)[place : place + 1]
        return file.number(labels[label] + 1, given[0]) if given else default

    if (sense := int(number("SENS", 1))) not in _SENSES:
        raise file.error(labels["SENS"], f"#SENSE is none of {sorted(_SENSES)}. Correct it.")
    is_upward, y_way, x_way = _SENSES[sense]
    shape, start = (int(number("ROWS")), int(number("POIN"))), labels["GRID"] + 1
    if width := int(number("GTYP")):
        file = replace(file, lines=[*file.lines[:start], *_expanded(file.lines[start:], width)])
    else:
        file = replace(file, lines=[line.replace("*", str(_DUMMY)) for line in file.lines])
    values = file.table(start, *shape)
    values[values == (_DUMMY if width else number("DUMM", _DUMMY))] = np.nan
    values = values * number("TRAN", 1) + number("TRAN", 0, 1)
    values = (values.T if is_upward else values)[::y_way, ::x_way]
    steps = [number("PTSE", 1), number("RWSE", 1)][:: -1 if is_upward else 1]
    cos, sin = np.cos(turn := np.radians(number("ROTA"))), np.sin(turn)
    # GDAL knows the projections, and gives one the file's unit of length.
    crs = open_raster(file.path).crs if "#MAP_PROJECTION" in map(str.strip, file.lines) else None
    has_unit = crs is None and not re.match("deg|m?$", " ".join(words("UNIT")))
    metres = file.number(labels["UNIT"] + 1, words("UNIT")[-1]) if has_unit else 1.0
    axes, origin = np.array([[cos, -sin], [sin, cos]]) * steps, [number("XORI"), number("YORI")]
    unit = " ".join(word for word in words("TRAN")[2:] if word.lower() not in NO_UNIT)
    raster = _raster(file, values.astype(precision), metres * axes, metres * np.array(origin), unit)
    return replace(raster, crs=crs, is_in_metres=has_unit)


def _expanded(lines: list[str], width: int) -> Iterator[str]:
    """Decode numbers of so many digits to the base 90. ! is no data, and " starts a repeat."""

    def number(word: str) -> int:
        return sum((ord(digit) - 37) * 90**power for power, digit in enumerate(word[::-1]))

    text = "".join(line.strip() for line in lines if not line.startswith("$"))
    for count, word in re.findall(f'(?:"{{{width}}}(.{{{width}}}))?(.{{{width}}})', text):
        yield f"{_DUMMY if word[0] == '!' else number(word)} " * (number(count) if count else 1)


def _nodes(file: TextFile, rows: list[int]) -> Iterator[list[float]]:
    """Yield x, y and z from those lines. Headings may give them another order."""
    last = file.lines[rows[-1]].replace(", ", ",").strip(",; \t")
    mark = next((mark for mark in ";\t" if last.count(mark) > 1), None if last.split()[2:] else ",")
    # Commas are decimal marks if they part no cells, and no number has a point.
    comma = "," if mark == "," or any("." in file.lines[k] for k in rows) else "."

    def cells_of(line: str) -> list[str]:
        cells = line.replace('"', "").strip("#/,; \t").replace(",", comma).split(mark)
        return list(filter(None, cells))

    order, count = [0, 1, 2], len(cells_of(last))
    for line in file.lines[: rows[0]]:
        headings = cells_of(re.sub(r"\(.*?\)|\[.*?\]", "", line.lower()))
        x, y, z = ([k for k, h in enumerate(headings) if re.match(p, h.strip())] for p in _HEADINGS)
        if x and y and abs(x[0] - y[0]) == 1 and len(headings) > 2:
            # Blanks between thousands would make more cells than there are headings.
            count = min(count, len(headings))
            order = [x[0], y[0], z[0] if z and z[0] < count else min({0, 1, 2} - {x[0], y[0]})]
    for k in rows:
        cells = cells_of(file.lines[k])
        try:
            node = [float(cells[n]) for n in order]
        except (ValueError, IndexError):
            node = [math.nan]
        if len(cells) != count or not math.isfinite(sum(node[:2])):
            raise file.error(k, "it is not a row of plain numbers like the others. Correct it.")
        yield node


def xyz_raster(file: TextFile, precision: type) -> Raster | None:
    """Read x, y and z of the nodes of an even grid. Return None if it is no such list."""
    rows = [k for k, line in enumerate(file.lines) if not _NO_ROW.match(line)]
    numeric = [k for k in rows[:50] if _TWO_NUMBERS.search(file.lines[k])]
    if len(numeric) < 3:
        return None
    x, y, z = np.fromiter(_nodes(file, rows[rows.index(numeric[0]) :]), (float, 3)).T
    (column, x_step), (row, y_step) = _places(x), _places(y)
    shape, cells = (row.max() + 1, column.max() + 1), row * (column.max() + 1) + column
    slow = next((p for p in (row, column) if abs(np.diff(p)).sum() == p.max()), None)
    is_filled = shape[0] * shape[1] <= len(z) * (2 if slow is None else 1000)
    if not (x_step and y_step and is_filled and len(np.unique(cells)) == len(z)):
        raise file.error(
            None,
            "it is a table, and not one of x, y and z for an even grid. Read it with "
            "xc.read_table, and interpolate it onto a grid.",
        )
    lengths = np.zeros(0) if slow is None else np.bincount(abs(slow - slow[0]))
    if len(set(lengths[:-1])) == 1 and lengths[-1] < lengths[0]:
        raise file.error(rows[-1], "the last row of the grid ends early. It is truncated.")
    values = np.full(shape, np.nan, precision)
    values[row, column] = z
    return _raster(file, values, np.diag([x_step, y_step]), np.array([x.min(), y.min()]))


def _places(coordinates: NDArray[Any]) -> tuple[NDArray[Any], float]:
    """Return the indices on an even axis, and its step, which is 0 if there is no such axis."""
    nodes, places = np.unique(coordinates, return_inverse=True)
    if len(nodes) < 2:
        return places, 0.0
    counts = np.append(0, np.round(np.diff(nodes) / np.median(np.diff(nodes))).cumsum())
    step = float(np.ptp(nodes) / counts[-1])
    is_even = np.abs(nodes - nodes[0] - step * counts).max() <= 0.1 * step
    return (counts[places].astype(int), step) if is_even else (places, 0.0)
