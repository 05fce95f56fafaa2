"""The text of a GRAVSOFT grid as arrays, for the reader of Datasets and that of terrain models."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcolloc.support.text import TextFile, is_number

UNKNOWN = 9999.0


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
    """GRAVSOFT takes all from 9999 up as no data. Flight heights and observed gravity pass that."""
    is_mark = np.trunc(np.abs(values)) == UNKNOWN
    is_nines = np.isin(np.trunc(values), (99_999, 999_999, 9_999_999))
    others = values[np.isfinite(values) & ~is_mark & ~is_nines]
    if may_be_large or (len(others) and np.median(others) >= UNKNOWN):
        return np.asarray(is_mark | is_nines)
    return np.asarray(is_mark | (values >= UNKNOWN))


def _words(file: TextFile) -> list[tuple[int, list[str]]]:
    lines = ((k, line.replace(";", " ").split()) for k, line in enumerate(file.lines))
    return [(k, words) for k, words in lines if words and not words[0].startswith("#")]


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


def is_ngs_header(words: list[str]) -> bool:
    """It has the south-west corner, the two steps, the two counts, and 1."""
    return (
        re.fullmatch(r"(-?[\d.]+ ){2}(0?\.\d+(E-\d+)? ){2}(\d+ ){2}1", " ".join(words)) is not None
    )


def looks_like_grid(file: TextFile) -> bool:
    """Six numbers that describe a lattice; if they could be a station too, the count decides."""
    lines = _words(file)
    head = [word for _, words in lines[:6] for word in words][:6]
    if len(head) < 6 or not all(map(is_number, head)):
        return False
    if is_ngs_header(lines[0][1]):
        return len({len(words) for _, words in lines}) > 1
    shape = _shape([file.number(lines[0][0], word) for word in head])
    if shape is None:
        return False
    is_whole = sum(len(words) for _, words in lines) == 6 + shape[0] * shape[1]
    return is_whole or not head[0].isdigit() or len({len(words) for _, words in lines[:-1]}) > 1


def grids_in(file: TextFile) -> list[TextGrid]:
    """A file may hold several, one after another."""
    lines = _words(file)
    numbers = np.array([file.number(k, word) for k, words in lines for word in words])
    grids: list[TextGrid] = []
    while len(numbers) or not grids:
        shape = _shape(numbers[:6].tolist()) if len(numbers) >= 6 else None
        if not grids and lines and is_ngs_header(lines[0][1]):
            raise file.error(
                lines[0][0],
                "it is a grid in the text format of NOAA's National Geodetic Survey. Take the same "
                "model as .bin, GTX or GeoTIFF.",
            )
        if shape is None and not grids:
            raise file.error(
                lines[0][0] if lines else 0,
                "the header is not south, north, west, east and two steps in degrees. UTM grids "
                "are not read.",
            )
        if shape is None:
            raise file.error(
                lines[-1][0],
                f"{len(numbers):,} numbers follow the grid, and they begin with no header of "
                "another. The file is corrupt.",
            )
        end = 6 + shape[0] * shape[1]
        if len(numbers) < end:
            raise file.error(
                lines[-1][0],
                f"the file ends after {len(numbers) - 6:,} values, and its header asks for "
                f"{shape[0]} × {shape[1]}. It is truncated or corrupt.",
            )
        south, north, west, east = numbers[:4].tolist()
        values = numbers[6:end].reshape(shape)[::-1]
        grids.append(
            TextGrid((west, east, south, north), np.where(is_unknown(values), np.nan, values))
        )
        numbers = numbers[end:]
    return grids
