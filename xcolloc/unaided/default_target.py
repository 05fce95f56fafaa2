"""The grid that `estimate` makes when it is given no target."""

from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.places.map_coordinates import from_lon_lat
from xcolloc.data.results.target_builders import grid
from xcolloc.errors import CollocError, positive
from xcolloc.geometry import METRES_PER_DEGREE, Array, Box, Sites, lon_span, wrap
from xcolloc.pipeline.density import Density

_ROUND_SPACINGS = np.outer(10.0 ** np.arange(-6, 6), [1, 2, 2.5, 5]).ravel()
# A grid has no more nodes than this many, or than this many for each observation.
_MOST_NODES, _MOST_NODES_A_ROW = 250_000, 4
_FEWEST_ACROSS = 50
# Degrees of longitude. Data that span more lie around a pole or the world, and leave no real gap.
_ALL_AROUND = 320.0


def region_of(lon: Array, lat: Array) -> Box:
    """Of the positions that are not NaN, with longitudes in their own convention."""
    lon, lat = lon[np.isfinite(lon)], lat[np.isfinite(lat)]
    if not len(lon) or not len(lat):
        raise CollocError("No row has a position. Check the file.")
    west, east = lon_span(lon)
    shift = wrap(west) - west if lon.min() < 0 else 0.0
    return Box(west + shift, east + shift, float(lat.min()), float(lat.max()))


def on_whole_steps(box: Box, spacing: float) -> list[float]:
    """The smallest region around the box whose edges are multiples of the spacing."""
    west, east, south, north = np.round(np.array(box) / spacing, 9)
    edges = np.array([np.floor(west), np.ceil(east), np.floor(south), np.ceil(north)]) * spacing
    return [edges[0], min(edges[1], edges[0] + 360), *np.clip(edges[2:], -90, 90)]


def supported_spacing(box: Box, density: Density) -> float:
    """About the side of the square that holds one observation, where the data are.

    It is measured over thirty rows, so that it lies between the spacings along and across tracks.
    """
    spacing = density.radius_holding(30) * np.sqrt(np.pi / 30)
    sides = box.east - box.west, box.north - box.south
    most = max(_MOST_NODES, _MOST_NODES_A_ROW * density.row_count)
    spacing = max(min(spacing, max(sides) / _FEWEST_ACROSS), np.sqrt(np.prod(sides) / most), 1e-6)
    return _round(spacing)


def grid_over(
    places: Sites, density: Density, spacing: float | None = None, crs: Any = None
) -> tuple[xr.Dataset, str]:
    """The grid, and the call that makes it."""
    box = region_of(places.lon, places.lat)
    if box.east - box.west > _ALL_AROUND:
        west = -180.0 if box.west < 0 else 0.0
        box = box._replace(west=west, east=west + 360)
    if crs is not None and crs.is_projected and spacing is None:
        return _map_grid(places, supported_spacing(box, density), crs)
    spacing = supported_spacing(box, density) if spacing is None else positive("spacing", spacing)
    region = tuple(round(float(edge), 9) + 0.0 for edge in on_whole_steps(box, spacing))
    return grid(region, spacing), f"xc.grid({region}, {spacing})"


def _map_grid(places: Sites, degrees: float, crs: Any) -> tuple[xr.Dataset, str]:
    """In the data's own map coordinates."""
    size = degrees * METRES_PER_DEGREE / crs.axis_info[0].unit_conversion_factor
    spacing = _round(size)
    x, y = (each / spacing for each in from_lon_lat(crs, places.lon, places.lat))
    edges = np.floor(x.min()), np.ceil(x.max()), np.floor(y.min()), np.ceil(y.max())
    region, name = tuple(float(edge * spacing) for edge in edges), crs.to_string()
    return grid(region, spacing, crs=crs), f"xc.grid({region}, {spacing}, crs={name!r})"


def _round(spacing: float) -> float:
    return float(f"{_ROUND_SPACINGS[np.argmin(np.abs(np.log(_ROUND_SPACINGS / spacing)))]:.3g}")
