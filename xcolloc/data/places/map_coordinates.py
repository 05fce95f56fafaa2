"""Eastings and northings. A Dataset that has them gets longitudes and latitudes beside them."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.units import unit_factor
from xcolloc.data.places.positions import POSITION_ATTRS, has_lon_and_lat, map_axes, numeric
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.support.extras import optional

MAPPING = "crs"
AXIS_ATTRS = {
    "easting": {"standard_name": "projection_x_coordinate", "long_name": "easting"},
    "northing": {"standard_name": "projection_y_coordinate", "long_name": "northing"},
}
_MAPPING_ATTRS = ("crs_wkt", "spatial_ref", "grid_mapping_name")


def _pyproj() -> Any:
    return optional("pyproj", "gis", "Work in map coordinates")


def parsed_crs(crs: Any) -> Any:
    pyproj = _pyproj()
    try:
        return pyproj.CRS.from_cf(crs) if isinstance(crs, dict) else pyproj.CRS.from_user_input(crs)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise CollocError(
            f"The coordinate system {str(crs)[:80]!r} is not known ({error}). Give one such as "
            'crs="EPSG:32719".'
        ) from error


def axis_unit(crs: Any) -> str:
    name = str(parsed_crs(crs).axis_info[0].unit_name)
    return "m" if name == "metre" else name


def mapping_name(ds: xr.Dataset) -> str | None:
    """The variable that is a CF grid mapping."""
    found = [str(k) for k, v in ds.variables.items() if set(_MAPPING_ATTRS) & set(v.attrs)]
    used = {
        v.attrs.get("grid_mapping", v.encoding.get("grid_mapping")) for v in ds.variables.values()
    }
    return next(iter([name for name in found if name in used] or found), None)


def crs_of(ds: xr.Dataset) -> Any:
    """None unless the Dataset has map coordinates and says which."""
    if map_axes(ds) is None:
        return None
    if (name := mapping_name(ds)) is not None:
        return parsed_crs(dict(ds.variables[name].attrs))
    everywhere = [ds.attrs, *(variable.attrs for variable in ds.variables.values())]
    stated = [attrs["crs"] for attrs in everywhere if "crs" in attrs]
    return parsed_crs(stated[0]) if stated else None


def with_lon_lat(ds: Any) -> Any:
    """Unchanged if it has them already, or has no coordinate system."""
    if not isinstance(ds, xr.Dataset) or has_lon_and_lat(ds) or (crs := crs_of(ds)) is None:
        return ds
    return with_crs(ds, crs)


def with_crs(ds: xr.Dataset, crs: Any) -> xr.Dataset:
    """With that grid mapping, and the longitudes and latitudes on WGS84 that follow from it."""
    system, axes = parsed_crs(crs), map_axes(ds)
    if axes is None:
        raise CollocError(
            f"crs= needs map coordinates, and there are none among {list(map(str, ds.variables))}. "
            "Name them 'easting' and 'northing', or 'x' and 'y'."
        )
    x, y = (_in_unit_of(system, ds, name) for name in axes)
    if system.is_geographic:
        lon, lat = x, y
    else:
        y, x = (each.variable for each in xr.broadcast(xr.DataArray(y), xr.DataArray(x)))
        lon, lat = xr.apply_ufunc(
            functools.partial(to_lon_lat, system),
            *(x, y),
            output_core_dims=[[], []],
            dask="parallelized",
            output_dtypes=[float, float],
        )
    name = mapping_name(ds)
    is_stated = name is not None and parsed_crs(dict(ds.variables[name].attrs)) == system
    mapping = ds.variables[name] if is_stated else xr.Variable((), np.int32(0), system.to_cf())
    added = {
        role: xr.Variable(values.dims, values.data, POSITION_ATTRS[role])
        for role, values in (("lon", lon), ("lat", lat))
    }
    ds = ds.drop_vars([name or MAPPING, *added], errors="ignore").set_coords(axes)
    return ds.assign_coords(added | {name or MAPPING: mapping})


def _in_unit_of(system: Any, ds: xr.Dataset, name: str) -> xr.Variable:
    values, unit = numeric(ds.variables[name], name), ds.variables[name].attrs.get("units")
    if system.is_geographic or not unit or unit == system.axis_info[0].unit_name:
        return values
    factor = unit_factor(unit, "m", name) / system.axis_info[0].unit_conversion_factor
    # "ft" may well stand for the survey foot of the system.
    return values if abs(factor - 1) < 1e-5 else values * factor


def to_lon_lat(system: Any, x: Array, y: Array) -> tuple[Array, Array]:
    transformer = _pyproj().Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    lon, lat = map(np.asarray, transformer.transform(*np.broadcast_arrays(x, y)))
    is_given = np.isfinite(x + y)
    if not np.isfinite(lon + lat)[is_given].all():
        raise CollocError(
            f"Some positions lie outside {system.name}. Check crs=, and that easting and northing "
            "are not swapped."
        )
    return np.where(is_given, lon, np.nan), np.where(is_given, lat, np.nan)


def from_lon_lat(system: Any, lon: Array, lat: Array) -> tuple[Array, Array]:
    transformer = _pyproj().Transformer.from_crs("EPSG:4326", system, always_xy=True)
    x, y = transformer.transform(*np.broadcast_arrays(lon, lat))
    return np.asarray(x), np.asarray(y)
