"""Where land is, to 1′, from NOAA's GLOBE elevation model (Hastings and Dunbar 1999).

Lakes and ice shelves mostly count as land. sample_data/make.py writes the file.
"""

import functools
from importlib import resources
from typing import Any, Literal

import numpy as np
from scipy import ndimage

from xcolloc.geometry import Array

_CELLS_A_DEGREE = 60


@functools.cache
def _changes() -> Array:
    """Load the cells at which sea turns to land or back, counted by rows from the south-west."""
    with (
        resources.files(__package__).joinpath("land.npz").open("rb") as file,
        np.load(file) as data,
    ):
        return np.asarray(np.cumsum(data["runs"], dtype=np.int64))


def is_land(lon: Any, lat: Any) -> Array:
    """Tell which positions are on land. One that is NaN is not."""
    is_placed = np.isfinite(lon + lat)
    row, column = _cells(lon, lat)
    cells = row * 360 * _CELLS_A_DEGREE + column
    return np.asarray(is_placed & (np.searchsorted(_changes(), cells, side="right") % 2 == 1))


def is_all(kind: Literal["land", "sea"], lon: Array, lat: Array, within: float = 0.0) -> Array:
    """Tell for each node of a grid whether all within so many degrees is of that kind."""
    margin, width = round(within * _CELLS_A_DEGREE), 360 * _CELLS_A_DEGREE
    rows, columns = _cells(lon, lat)
    first, stop = max(rows.min() - margin, 0), min(rows.max() + margin + 1, width // 2)
    low, high = np.searchsorted(_changes(), [first * width, stop * width], side="right")
    runs = np.diff(_changes()[low:high], prepend=first * width, append=stop * width)
    band = np.repeat(np.arange(low, high + 1) % 2 == (kind == "land"), runs).reshape(-1, width)
    columns, order = np.unique(columns, return_inverse=True)
    along = np.ones((len(band), len(columns)), dtype=bool)
    for shift in range(-margin, margin + 1):
        along &= band[:, (columns + shift) % width]
    around = ndimage.minimum_filter1d(along, 2 * margin + 1, axis=0)
    return np.asarray(around[rows - first][:, order])


def _cells(lon: Any, lat: Any) -> tuple[Array, Array]:
    row = np.floor((np.nan_to_num(lat) + 90) * _CELLS_A_DEGREE).clip(0, 180 * _CELLS_A_DEGREE - 1)
    column = np.floor((np.nan_to_num(lon) + 180) * _CELLS_A_DEGREE) % (360 * _CELLS_A_DEGREE)
    return row.astype(np.int64), column.astype(np.int64)
