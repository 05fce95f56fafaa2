"""The rasters in text that GDAL misreads: GXF, and lists of x, y and z.

Of GXF it drops the rotation, the unit of length and the transform of the values. It refuses a list
whose coordinates were rounded.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcolloc.support.rasters import NO_UNIT, Band, Raster, system_in
from xcolloc.support.text import TextFile, is_number

# For each #SENSE: whether the stored rows run upward, and then the way of y and of x.
_SENSES = {
    1: (False, 1, 1), -2: (False, -1, 1), 3: (False, -1, -1), -4: (False, 1, -1),
    -1: (True, 1, 1), 2: (True, -1, 1), -3: (True, -1, -1), 4: (True, 1, -1),
}  # fmt: skip
_AXIS_HEADINGS = r"x|lon|east", r"y|lat|north"


def _raster(file: TextFile, values: NDArray[Any], axes: Any, origin: Any, unit: str = "") -> Raster:
    """The columns of `axes` are the steps to the next column and row from the node at `origin`."""
    placement = np.column_stack([axes, origin - np.sum(axes, axis=1) / 2])
    band = Band(lambda rows, columns: values[rows, columns].copy(), unit=unit)
    return Raster(file.path, values.shape, placement, None, (band,), "text")


def is_gxf(lines: list[str]) -> bool:
    return {"#POIN", "#ROWS"} <= {line[:5] for line in lines}


def gxf_raster(file: TextFile, precision: type) -> Raster:
    """Read a Grid eXchange File. Its origin is the lower left node, whichever comes first."""
    labels = {line[1:5]: k for k, line in enumerate(file.lines) if re.match("#[A-Z]{3}", line)}
    if "GRID" not in labels:
        raise file.error(None, "it has no #GRID. It is truncated.")

    def words(label: str) -> list[str]:
        lines = file.lines[labels[label] : labels[label] + 2] if label in labels else []
        return re.findall(r'[^\s,"]+', " ".join(lines))[1:]

    def number(label: str, default: float = 0.0, place: int = 0) -> float:
        given = words(label)[place : place + 1]
        return file.number(labels[label] + 1, given[0]) if given else default

    shape, lines = (int(number("ROWS")), int(number("POIN"))), file.lines[labels["GRID"] + 1 :]
    if width := int(number("GTYP")):
        values = np.fromiter(_expanded(lines, width), float)
    else:
        numbered = enumerate(lines, labels["GRID"] + 1)
        values = np.array([file.number(k, word) for k, line in numbered for word in line.split()])
        values[values == number("DUMM", np.nan)] = np.nan
    if len(values) != shape[0] * shape[1] or number("SENS", 1) not in _SENSES:
        raise file.error(
            None,
            f"it has {len(values):,} values for {shape[0]} × {shape[1]} nodes, and #SENSE is "
            f"{number('SENS', 1):g}. It is truncated, or its header is wrong.",
        )
    is_upward, y_way, x_way = _SENSES[int(number("SENS", 1))]
    values = values.reshape(shape) * number("TRAN", 1) + number("TRAN", 0, 1)
    values = (values.T if is_upward else values)[::y_way, ::x_way].astype(precision)
    steps = [number("PTSE", 1), number("RWSE", 1)][:: -1 if is_upward else 1]
    cos, sin = np.cos(turn := np.radians(number("ROTA"))), np.sin(turn)
    # GDAL knows the projections, and gives one the file's unit of length.
    crs = system_in(file.path) if "#MAP_PROJECTION" in map(str.strip, file.lines) else None
    has_unit = crs is None and len(words("UNIT")) > 1 and not words("UNIT")[0].startswith("deg")
    metres = file.number(labels["UNIT"] + 1, words("UNIT")[-1]) if has_unit else 1.0
    axes, origin = np.array([[cos, -sin], [sin, cos]]) * steps, [number("XORI"), number("YORI")]
    unit = " ".join(word for word in words("TRAN")[2:] if word.lower() not in NO_UNIT)
    raster = _raster(file, values, metres * axes, metres * np.array(origin), unit)
    return replace(raster, crs=crs, is_in_metres=has_unit)


def _expanded(lines: list[str], width: int) -> Iterator[float]:
    """Decode numbers of so many digits to the base 90. ! is no data, and " starts a repeat."""

    def number(word: str) -> int:
        return sum((ord(digit) - 37) * 90**power for power, digit in enumerate(word[::-1]))

    text = "".join(line.strip() for line in lines if not line.startswith("$"))
    for count, word in re.findall(f'(?:"{{{width}}}(.{{{width}}}))?(.{{{width}}})', text):
        yield from [np.nan if word[0] == "!" else number(word)] * (number(count) if count else 1)


def _fields(line: str) -> list[str]:
    """Commas part the fields, unless semicolons or blanks do, and then they are decimal marks."""
    has_blanks = len(words := line.split()) > 2 and not words[0].endswith(",")
    mark = next((mark for mark in ";\t" if mark in line), " " if has_blanks else ",")
    fields = [field.strip() for field in next(csv.reader([line[:10_000]], delimiter=mark))]
    return [field if mark == "," else field.replace(",", ".") for field in fields if field]


def _is_row(fields: list[str]) -> bool:
    return sum(map(is_number, fields)) > 1 and fields[0][0] not in "#/"


def is_xyz(lines: list[str]) -> bool:
    return sum(len(fields) > 2 and _is_row(fields) for fields in map(_fields, lines[:50])) > 2


def xyz_raster(file: TextFile, precision: type) -> Raster:
    """Read x, y and z of the nodes of an even grid. Headings may give them another order."""
    rows = [(k, fields) for k, line in enumerate(file.lines) if (fields := _fields(line))]
    first = next(n for n, (_, fields) in enumerate(rows) if _is_row(fields))
    headings = [word for word in rows[first - 1][1] if word.strip("#/")] if first else []
    rows = [(k, fields) for k, fields in rows[first:] if fields[0][0] not in "#/"]
    named = [
        [n for n, h in enumerate(headings) if re.match(p, h.lower().lstrip("#"))]
        for p in _AXIS_HEADINGS
    ]
    order = [places[0] for places in named] if all(named) else [0, 1]
    order.append(
        next((n for n, h in enumerate(headings) if h.lower() == "z"), min({0, 1, 2} - set(order)))
    )
    # Blanks between thousands would make more columns than there are headings.
    count = len(headings) if all(named) and len(headings) < len(rows[0][1]) else len(rows[0][1])
    for k, fields in rows:
        if len(fields) != count or len(fields) <= max(order):
            raise file.error(k, "it is not a row of plain numbers like the others. Correct it.")
    x, y, z = np.array(
        [
            [np.nan if f[n].lower() == "nan" else file.number(k, f[n]) for n in order]
            for k, f in rows
        ]
    ).T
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
        raise file.error(rows[-1][0], "the last row of the grid ends early. It is truncated.")
    values = np.full(shape, np.nan, precision)
    values[row, column] = z
    return _raster(file, values, np.diag([x_step, y_step]), np.array([x.min(), y.min()]))


def _places(coordinates: NDArray[Any]) -> tuple[NDArray[Any], float]:
    """Count them along an even axis, and return its step too, which is 0 if there is none."""
    nodes, places = np.unique(coordinates, return_inverse=True)
    if len(nodes) < 2 or np.isnan(nodes[-1]):
        return places, 0.0
    counts = np.append(0, np.round(np.diff(nodes) / np.median(np.diff(nodes))).cumsum())
    step = float(np.ptp(nodes) / counts[-1])
    is_even = np.abs(nodes - nodes[0] - step * counts).max() <= 0.1 * step
    return (counts[places].astype(int), step) if is_even else (places, 0.0)
