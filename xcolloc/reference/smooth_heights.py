"""The heights that a global field of full degree knows: means over cells of 5′, and 0 at sea.

They come from Mapzen's terrain tiles by way of pvlib, in steps of 28 m. On Greenland they are those
of the rock under the ice. sample_data/make_full_field.py writes the file.
"""

import functools
from importlib import resources

import numpy as np
from scipy import ndimage

from xcolloc.geometry import Array, Sites
from xcolloc.reference.land import is_land

FILE = "smooth_heights.npz"
_CELLS_A_DEGREE = 12
_STEP, _LOWEST = 28.0, -450.0
# Columns that are repeated beyond 180°, enough for the spline to have forgotten the edge.
_MARGIN = 16
_MOST_NODES = 12


def encoded(heights: Array, row_shifts: Array, column_shifts: Array) -> dict[str, Array]:
    """Pack heights from the north and 180° W. The shifts say by how many cells each is off."""
    codes = np.round((heights - _LOWEST) / _STEP).astype(np.uint8)
    changes = np.diff(codes, axis=1, prepend=np.uint8(0))
    return {"changes": changes, "shifts": np.array([row_shifts[[0, -1]], column_shifts[[0, -1]]])}


@functools.cache
def _spline() -> tuple[Array, Array]:
    with resources.files(__package__).joinpath(FILE).open("rb") as file, np.load(file) as data:
        codes, shifts = np.cumsum(data["changes"], axis=1, dtype=np.uint8), data["shifts"]
    codes = np.pad(codes, ((0, 0), (_MARGIN, _MARGIN)), "wrap")
    return ndimage.spline_filter(codes, output=np.float32, mode="mirror"), shifts


def smooth_heights(sites: Sites) -> Array:
    """Return the heights in metres above sea level. That of a block is its mean."""
    heights, blocks = _at(sites.lon, sites.lat), sites.is_block
    if blocks.any():
        widest = np.diff(sites[blocks].boxes)[:, ::2].max()
        count = int(min(np.ceil(2 * _CELLS_A_DEGREE * widest) + 1, _MOST_NODES))
        nodes, weights = sites[blocks].area_nodes(count, count)
        heights[blocks] = np.sum(_at(nodes.lon, nodes.lat).reshape(weights.shape) * weights, axis=1)
    return heights


def smooth_relief(sites: Sites) -> Array:
    """Return the range of the heights within two cells of each site."""
    east, north = (np.indices((5, 5)).reshape(2, -1, 1) - 2) / _CELLS_A_DEGREE
    lon, lat = sites.lon + east, np.clip(sites.lat + north, -90, 90)
    return np.asarray(np.ptp(_at(lon, lat), axis=0))


def _at(lon: Array, lat: Array) -> Array:
    spline, shifts = _spline()
    down, across = np.nan_to_num([(90 - lat) / 180, (lon + 180) % 360 / 360])
    rows = down * 180 * _CELLS_A_DEGREE - 0.5 - np.interp(down, [0, 1], shifts[0])
    columns = across * 360 * _CELLS_A_DEGREE - 0.5 - np.interp(across, [0, 1], shifts[1])
    codes = ndimage.map_coordinates(
        spline, [rows, columns + _MARGIN], float, mode="mirror", prefilter=False
    )
    return np.asarray(_LOWEST + _STEP * codes)


def mean_ground(sites: Sites) -> Array:
    """Return the world's heights as means over 5′, with 0 at sea."""
    return np.where(is_land(sites.lon, sites.lat), smooth_heights(sites), 0.0)
