"""Coordinate systems, by way of PROJ: reading one, and positions from it to WGS84 and back."""

import functools
from typing import Any

import numpy as np

from xcolloc.errors import CollocError
from xcolloc.geometry import Array, wrap
from xcolloc.support.extras import optional

_LOCAL = "local"
# Degrees. Assumed: so far from its origin a local system's scale is still true to 1e-4.
_LOCAL_REACH = 0.8


def _pyproj() -> Any:
    return optional("pyproj", "gis", "Work in map coordinates")


def parsed_crs(crs: Any) -> Any:
    pyproj = _pyproj()
    if isinstance(crs, str) and crs.lower().startswith(f"{_LOCAL}:"):
        return local_crs(*_local_numbers(crs))
    try:
        return pyproj.CRS.from_cf(crs) if isinstance(crs, dict) else pyproj.CRS.from_user_input(crs)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise CollocError(
            f"The coordinate system {str(crs)[:80]!r} is not known ({error}). Give one such as "
            'crs="EPSG:32719", or for plain metres near a longitude and latitude, '
            'crs="local:10.5,46.5".'
        ) from error


def _local_numbers(text: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.partition(":")[2].split(",")]
    except ValueError:
        numbers = []
    is_whole = len(numbers) in (2, 4) and np.isfinite(numbers).all()
    if not is_whole or abs(numbers[0]) > 360 or abs(numbers[1]) > 90:
        raise CollocError(
            f'crs is {text!r}; give "local:LON,LAT" in degrees, or "local:LON,LAT,X,Y" if that '
            "place is not at 0, 0."
        )
    return numbers


def local_crs(lon: float, lat: float, x: float = 0.0, y: float = 0.0) -> Any:
    """Make a system of metres to the east and north, in which that place has those coordinates."""
    lon = float(wrap(np.array(lon)))
    projection = f"+proj=tmerc +lon_0={lon} +lat_0={lat} +x_0={x} +y_0={y} +k=1 +datum=WGS84"
    description = _pyproj().CRS(projection).to_json_dict()
    across = min(_LOCAL_REACH / np.cos(np.radians(lat)), 179.0)
    west, east = wrap(lon + np.array([-across, across])).tolist()
    description["name"] = f"{_LOCAL} metres at {lon:g}, {lat:g}"
    description["bbox"] = {
        "west_longitude": west,
        "east_longitude": east,
        "south_latitude": max(lat - _LOCAL_REACH, -90),
        "north_latitude": min(lat + _LOCAL_REACH, 90),
    }
    return _pyproj().CRS.from_json_dict(description)


def spelled(system: Any) -> str:
    """Return as short a text as `parsed_crs` reads back."""
    if not system.name.startswith(f"{_LOCAL} metres at "):
        return str(system.to_string())
    stated = {parameter.name: parameter.value for parameter in system.coordinate_operation.params}
    origin = [stated[f"{axis} of natural origin"] for axis in ("Longitude", "Latitude")]
    shift = [stated[f"False {axis}"] for axis in ("easting", "northing")]
    return f"{_LOCAL}:" + ",".join(f"{number:.15g}" for number in origin + shift * any(shift))


def horizontal(system: Any) -> Any:
    return system.sub_crs_list[0] if system.is_compound else system.to_2d()


def axis_unit(crs: Any) -> str:
    name = str(parsed_crs(crs).axis_info[0].unit_name)
    return "m" if name == "metre" else name


def names_the_northing_x(system: Any) -> bool:
    """Tell whether x is the northing, as in Gauss-Krüger, Poland, Japan and South Africa."""
    first, second = system.axis_info[:2]
    if (first.direction, second.direction) == ("north", "east"):
        first, second = second, first
    return (first.abbrev.upper(), second.abbrev.upper()) == ("Y", "X")


def area_of_use(system: Any) -> Any:
    """Return the area of use, or None. Look it up for a system that lost it in a file."""
    plain = horizontal(system)
    if plain.area_of_use is None and (code := plain.to_json_dict().get("id")):
        return _registered_area(f"{code['authority']}:{code['code']}")
    return plain.area_of_use


@functools.cache
def _registered_area(code: str) -> Any:
    try:
        return parsed_crs(code).area_of_use
    except CollocError:
        return None


def degrees_outside(area: Any, lon: Array, lat: Array) -> Array:
    """Return how far beyond an area of use each position lies."""
    width = area.east - area.west + 360 * (area.east < area.west)
    sideways = np.abs((lon - area.west - width / 2 + 180) % 360 - 180) - width / 2
    along = np.maximum(area.south - lat, lat - area.north)
    return np.asarray(np.maximum(np.maximum(sideways * np.cos(np.radians(lat)), along), 0))


def lon_lat_if_any(system: Any, x: Array, y: Array) -> tuple[Array, Array]:
    """Transform to WGS84, with NaN where the system holds no such position."""
    transformer = _pyproj().Transformer.from_crs(horizontal(system), "EPSG:4326", always_xy=True)
    lon, lat = map(np.asarray, transformer.transform(*np.broadcast_arrays(x, y)))
    is_found = np.isfinite(x + y) & np.isfinite(lon) & np.isfinite(lat)
    return np.where(is_found, lon, np.nan), np.where(is_found, lat, np.nan)


def to_lon_lat(system: Any, x: Array, y: Array) -> tuple[Array, Array]:
    lon, lat = lon_lat_if_any(system, x, y)
    if np.any(np.isnan(lon) & np.isfinite(x + y)):
        raise CollocError(
            f"Some positions lie outside {system.name}. Check crs=, and that easting and northing "
            "are not swapped."
        )
    return lon, lat


def from_lon_lat(system: Any, lon: Array, lat: Array) -> tuple[Array, Array]:
    transformer = _pyproj().Transformer.from_crs("EPSG:4326", horizontal(system), always_xy=True)
    x, y = transformer.transform(*np.broadcast_arrays(lon, lat))
    return np.asarray(x), np.asarray(y)
