"""The water under a ship, which a Bouguer anomaly replaces by rock."""

import re

import numpy as np
import xarray as xr

from xcolloc.data.conventions.units import unit_factor
from xcolloc.data.places.positions import Positions
from xcolloc.geometry import Array
from xcolloc.reference.land import is_land

WATER_DEPTH = "water_depth"
_DEPTH_NAME = re.compile(r"(?i)((water|corr|corrected|sea_?floor)_?)?depth(_m)?|bathy(metry)?")
# Metres. What lies within this of sea level may be on a deck.
HIGHEST_DECK = 10.0
# Degrees. The land mask is good to a minute of arc.
_COAST = np.array([-1.5, 0, 1.5]) / 60


def depth_variable(ds: xr.Dataset) -> tuple[str, float] | None:
    """Return the name of the water's depth and its unit in metres. Its sign may be either."""
    layout = Positions.from_dataset(ds)
    for name, variable in ds.variables.items():
        is_labelled = str(variable.attrs.get("standard_name")).startswith("sea_floor_depth")
        is_column = variable.dtype.kind in "fiu" and set(variable.dims) <= set(layout.dims(ds))
        if (
            (is_labelled or _DEPTH_NAME.fullmatch(str(name)))
            and is_column
            and name != layout.height
        ):
            return str(name), unit_factor(variable.attrs.get("units"), "m", str(name))
    return None


def is_afloat(lon: Array, lat: Array, height: Array) -> Array:
    """Tell which positions are on the surface of the sea, and clear of any coast."""
    lon, lat, height = np.broadcast_arrays(lon, lat, height)
    is_clear = np.array(np.abs(height) <= HIGHEST_DECK)
    for east in _COAST:
        for north in _COAST:
            is_clear[is_clear] = ~is_land(lon[is_clear] + east, lat[is_clear] + north)
    return is_clear


def water_below(lon: Array, lat: Array, height: Array, depth: Array) -> Array:
    """Return the water's depth in metres: 0 ashore, and NaN afloat where `depth` is."""
    is_sounded = np.isfinite(depth) & (np.abs(height) <= HIGHEST_DECK)
    return np.where(is_sounded, np.abs(depth), np.where(is_afloat(lon, lat, height), np.nan, 0.0))
