"""Where land is, to 1′, from NOAA's GLOBE elevation model (Hastings and Dunbar 1999).

Lakes and ice shelves mostly count as land. sample_data/make.py writes the file.
"""

import functools
from importlib import resources
from typing import Any

import numpy as np

from xcolloc.geometry import Array

_CELLS_A_DEGREE = 60


@functools.cache
def _changes() -> Array:
    """The cells at which sea turns to land or back, counted row by row from the south-west."""
    with (
        resources.files(__package__).joinpath("land.npz").open("rb") as file,
        np.load(file) as data,
    ):
        return np.asarray(np.cumsum(data["runs"], dtype=np.int64))


def is_land(lon: Any, lat: Any) -> Array:
    """False where the position is NaN."""
    is_placed = np.isfinite(lon + lat)
    row = np.floor((np.nan_to_num(lat) + 90) * _CELLS_A_DEGREE).clip(0, 180 * _CELLS_A_DEGREE - 1)
    column = np.floor((np.nan_to_num(lon) + 180) * _CELLS_A_DEGREE) % (360 * _CELLS_A_DEGREE)
    cells = (row * 360 * _CELLS_A_DEGREE + column).astype(np.int64)
    return np.asarray(is_placed & (np.searchsorted(_changes(), cells, side="right") % 2 == 1))
