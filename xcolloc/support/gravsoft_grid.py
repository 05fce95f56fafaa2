"""The text of a GRAVSOFT grid as arrays, for the reader of Datasets and that of terrain models."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcolloc.support.text import TextFile, is_number

UNKNOWN = 9999.0
# The south-west corner, the two steps, the two counts, and 1.
_NGS_HEADER = re.compile(r"(-?[\d.]+ ){2}(0?\.\d+(E-\d+)? ){2}(\d+ ){2}1")


@dataclass(frozen=True, eq=False)
class TextGrid:
    """Nodes from edge to edge of the region, with the rows from the south and NaN for no data."""

    region: tuple[float, float, float, float]
    values: NDArray[Any]

    @property
    def steps(self) -> tuple[float, float]:
        (west, east, south, north), (rows, columns) = self.region, self.values.shape
        return (east - west) / (columns - 1), (north - south) / (rows - 1)


def is_unknown(values: NDArray[Any], may_be_large: bool = False) -> NDArray[Any]:
    """Find GRAVSOFT's no data: all from 9999 up, except in flight heights or observed gravity."""
    is_mark = np.trunc(np.abs(values)) == UNKNOWN
    is_nines = np.isin(np.trunc(values), (99_999, 999_999, 9_999_999))
    others = values[np.isfinite(values) & ~is_mark & ~is_nines]
    if may_be_large or (len(others) and np.median(others) >= UNKNOWN):
        return np.asarray(is_mark | is_nines)
    return np.asarray(is_mark | (values >= UNKNOWN))


def _rows(file: TextFile) -> Iterator[list[str]]:
    """Yield the words of each line. A remark has none."""
    return (line.partition("#")[0].replace(";", " ").split() for line in file.lines)


def _shape(header: Sequence[float]) -> tuple[int, int] | None:
    south, north, west, east, lat_step, lon_step = header
    if not (
        -90 <= south < north <= 90
        and west < east <= west + 360.5
        and min(lat_step, lon_step) > 1e-7
    ):
        return None
    counts = np.array([(north - south) / lat_step, (east - west) / lon_step])
    fits = np.all((np.abs(counts - np.round(counts)) <= 0.05 + 1e-4 * counts) & (counts > 0.5))
    return (round(counts[0]) + 1, round(counts[1]) + 1) if fits else None


def looks_like_grid(file: TextFile) -> bool:
    """Tell whether six numbers describe a lattice. If they may be a station, the count decides."""
    head = list(islice(chain.from_iterable(_rows(file)), 7))
    if len(head) < 6 or not all(map(is_number, head[:6])):
        return False
    shape = _shape([file.number(0, word) for word in head[:6]])
    if shape is None and not _NGS_HEADER.fullmatch(" ".join(head)):
        return False
    counts = [len(words) for words in _rows(file) if words]
    if shape is None:
        return len(set(counts)) > 1
    is_whole = sum(counts) == 6 + shape[0] * shape[1]
    return is_whole or not head[0].isdigit() or len(set(counts[:-1])) > 1


def grids_in(file: TextFile) -> list[TextGrid]:
    """Read the grids of a file, which may hold several, one after another."""
    file = replace(file, lines=list(map(" ".join, _rows(file))))
    filled = [k for k, line in enumerate(file.lines) if line] or [0]
    if _NGS_HEADER.fullmatch(file.lines[filled[0]]):
        raise file.error(
            filled[0],
            "it is a grid in the text format of NOAA's National Geodetic Survey. Take the same "
            "model as .bin, GTX or GeoTIFF.",
        )
    numbers, grids = file.numbers(), list[TextGrid]()
    while len(numbers) or not grids:
        shape = _shape(numbers[:6].tolist()) if len(numbers) >= 6 else None
        if shape is None and not grids:
            raise file.error(
                filled[0],
                "the header is not south, north, west, east and two steps in degrees. UTM grids "
                "are not read.",
            )
        if shape is None or len(numbers) < (end := 6 + shape[0] * shape[1]):
            raise file.error(
                filled[-1],
                f"its last {len(numbers):,} numbers are not a header and as many values as that "
                "asks for. It is truncated or corrupt.",
            )
        south, north, west, east = numbers[:4].tolist()
        values = numbers[6:end].reshape(shape)[::-1]
        grids.append(
            TextGrid((west, east, south, north), np.where(is_unknown(values), np.nan, values))
        )
        numbers = numbers[end:]
    return grids
