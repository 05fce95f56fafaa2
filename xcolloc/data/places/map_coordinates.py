"""A Dataset in any coordinate system gets longitudes and latitudes on WGS84."""

import functools
import importlib.util
import warnings
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.units import unit_factor
from xcolloc.data.places.coordinate_systems import (
    area_of_use,
    degrees_outside,
    from_lon_lat,
    horizontal,
    local_crs,
    lon_lat_if_any,
    names_the_northing_x,
    parsed_crs,
    to_lon_lat,
)
from xcolloc.data.places.heights import with_vertical
from xcolloc.data.places.positions import (
    POSITION_ATTRS,
    Positions,
    bounds_name,
    has_lon_and_lat,
    height_name,
    map_axes,
    numeric,
)
from xcolloc.errors import CollocError, warn
from xcolloc.geometry import METRES_PER_DEGREE, Array, wrap

MAPPING = "crs"
AXIS_ATTRS = {
    "easting": {"standard_name": "projection_x_coordinate", "long_name": "easting"},
    "northing": {"standard_name": "projection_y_coordinate", "long_name": "northing"},
}
_MAPPING_ATTRS = ("crs_wkt", "spatial_ref", "grid_mapping_name")
# The attribute of longitudes that were moved to WGS84. It holds the system that they came in.
_SHIFTED_FROM = "shifted_from"
# Metres. NAD83, ETRS89 and their like are closer than this to WGS84, and are taken for it.
SAME_DATUM = 2.5
# Metres. Assumed: degrees beside map coordinates are rounded by less.
_SAME_PLACE = 100.0
# Degrees. Assumed: maps commonly stretch a system so far beyond its area, as Norway does UTM 33.
_STRETCH = 5.0
# Degrees. Assumed: a survey that is this near to the area may well be meant.
_NEAR_THE_AREA = 0.3


def mapping_name(ds: xr.Dataset) -> str | None:
    """Name the variable that is a CF grid mapping."""
    names = [str(k) for k, v in ds.variables.items() if set(_MAPPING_ATTRS) & set(v.attrs)]
    used = {
        v.attrs.get("grid_mapping", v.encoding.get("grid_mapping")) for v in ds.variables.values()
    }
    return next(iter([name for name in names if name in used] or names), None)


def stated_crs(ds: xr.Dataset) -> Any:
    """Return the coordinate system as it is written, or None."""
    if (name := mapping_name(ds)) is not None:
        return dict(ds.variables[name].attrs)
    everywhere = [ds.attrs, *(variable.attrs for variable in ds.variables.values())]
    return next((attrs["crs"] for attrs in everywhere if "crs" in attrs), None)


def crs_of(ds: xr.Dataset) -> Any:
    """Return the system of the Dataset's map coordinates, or None if either is missing."""
    stated = None if map_axes(ds) is None else stated_crs(ds)
    return None if stated is None else parsed_crs(stated)


def with_lon_lat(ds: Any) -> Any:
    """Add all that follows from the Dataset's coordinate system, if it states one."""
    if not isinstance(ds, xr.Dataset):
        return ds
    if not has_lon_and_lat(ds):
        return ds if (crs := crs_of(ds)) is None else with_crs(ds, crs)
    if (stated := stated_crs(ds)) is None:
        return _around_one_place(ds)
    # Degrees can be used without PROJ, and beside a system that it does not know.
    if importlib.util.find_spec("pyproj") is None:
        return ds
    try:
        system = parsed_crs(stated)
    except CollocError:
        return ds
    return _with_heights_of(system, ds) if map_axes(ds) else with_crs(ds, system)


def _around_one_place(ds: xr.Dataset) -> xr.Dataset:
    """Place a survey in plain metres that has one longitude and one latitude for the whole."""
    if (axes := map_axes(ds)) is None or any(ds[name].size < 2 for name in axes):
        return ds
    layout = Positions.from_dataset(ds)
    if ds[layout.lon].ndim or ds[layout.lat].ndim:
        return ds
    x, y = (ds[name].mean().item() * _metres(ds, name) for name in axes)
    system = local_crs(ds[layout.lon].item(), ds[layout.lat].item(), round(x), round(y))
    return with_crs(ds.drop_vars([layout.lon, layout.lat]), system)


def with_crs(ds: xr.Dataset, crs: Any) -> xr.Dataset:
    """Add longitudes and latitudes on WGS84, and label heights as the system describes them.

    Degrees that a table has beside its map coordinates are kept.
    """
    system, axes = parsed_crs(crs), map_axes(ds)
    ds = _with_heights_of(system, ds)
    has_own_degrees = has_lon_and_lat(ds) and (axes is None or mapping_name(ds) is None)
    if has_own_degrees and system.is_geographic:
        return _on_wgs84(ds, system)
    if axes is None:
        return ds if has_own_degrees else require_map_axes(ds)
    placed = _from_axes(ds, system, axes)
    return _with_own_degrees(placed, ds, system) if has_own_degrees else placed


def require_map_axes(ds: xr.Dataset) -> xr.Dataset:
    if map_axes(ds) is None:
        raise CollocError(
            f"crs= needs map coordinates, and there are none among {list(map(str, ds.variables))}. "
            "Name them 'easting' and 'northing', or 'x' and 'y'."
        )
    return ds


def _with_heights_of(system: Any, ds: xr.Dataset) -> xr.Dataset:
    if len(system.axis_info) < 3 or (name := height_name(ds)) is None:
        return ds
    ds = ds.copy()
    ds.variables[name].attrs = with_vertical(ds.variables[name].attrs, name, system)
    return ds


def _from_axes(ds: xr.Dataset, system: Any, axes: tuple[str, str]) -> xr.Dataset:
    if _are_swapped(ds, system, axes):
        axes = axes[1], axes[0]
        ds = ds.copy()
        for axis, attrs in zip(axes, AXIS_ATTRS.values(), strict=True):
            ds.variables[axis].attrs = ds.variables[axis].attrs | attrs
    x, y = (in_unit_of(system, ds, name) for name in axes)
    lon, lat = (x, y) if _is_wgs84(system, x, y) else _transformed(system, x, y)
    name = mapping_name(ds)
    is_stated = name is not None and parsed_crs(dict(ds.variables[name].attrs)) == system
    mapping = ds.variables[name] if is_stated else xr.Variable((), np.int32(0), _cf_attrs(system))
    added = {
        role: xr.Variable(values.dims, values.data, POSITION_ATTRS[role])
        for role, values in (("lon", lon), ("lat", lat))
    }
    ds = ds.drop_vars([name or MAPPING, *added], errors="ignore").set_coords(axes)
    return ds.assign_coords(added | {name or MAPPING: mapping})


def _on_wgs84(ds: xr.Dataset, system: Any) -> xr.Dataset:
    """Move the Dataset's longitudes and latitudes from that system to WGS84."""
    layout = Positions.from_dataset(ds)
    names = layout.lon, layout.lat
    x, y = (numeric(ds.variables[name], name) for name in names)
    if (earlier := ds.variables[layout.lon].attrs.get(_SHIFTED_FROM)) is not None:
        if parsed_crs(earlier) == horizontal(system):
            return ds
        x, y = _each_pair(functools.partial(from_lon_lat, parsed_crs(earlier)), x, y)
    elif _is_wgs84(system, x, y):
        return ds
    if x.dims != y.dims:
        if layout.has_bounds(ds):
            raise CollocError(
                f"A grid of blocks on {system.name} has no such edges on WGS84. Give its blocks as "
                "rows, or their edges on WGS84."
            )
        # On WGS84 the rows of the grid are no longer parallels.
        ds = ds.rename(dict(zip(names, AXIS_ATTRS, strict=True))).copy()
        for name, attrs in AXIS_ATTRS.items():
            ds.variables[name].attrs = attrs | {"units": "degree"}
        return _from_axes(ds, system, ("easting", "northing"))
    lon, lat = _transformed(system, x, y)
    moved = {}
    for role, name, new in ("lon", layout.lon, lon), ("lat", layout.lat, lat):
        attrs = POSITION_ATTRS[role] | {_SHIFTED_FROM: horizontal(system).to_string()}
        if (bounds := bounds_name(ds.variables[name])) in ds.variables:
            attrs["bounds"] = str(bounds)
            shift = (new - numeric(ds.variables[name], name) + 180) % 360 - 180
            moved[str(bounds)] = ds.variables[bounds] + shift
        moved[name] = xr.Variable(new.dims, new.data, attrs)
    return ds.drop_vars([*names, *filter(None, [mapping_name(ds)])]).assign_coords(moved)


def _with_own_degrees(placed: xr.Dataset, ds: xr.Dataset, system: Any) -> xr.Dataset:
    layout = Positions.from_dataset(ds)
    degrees = {name: ds.variables[name] for name in (layout.lon, layout.lat)}
    apart = _metres_apart(
        *_some(*degrees.values()), *_some(placed.lon.variable, placed.lat.variable)
    )
    if apart > _SAME_PLACE:
        raise CollocError(
            f"The longitudes and latitudes lie up to {apart:,.0f} m from where {system.name} puts "
            "the map coordinates. Correct crs=; or leave it out, to use the degrees; or drop the "
            "degrees."
        )
    return placed.drop_vars(["lon", "lat"]).assign_coords(degrees)


def _are_swapped(ds: xr.Dataset, system: Any, axes: tuple[str, str]) -> bool:
    """Tell whether a table's column x is the northing. A grid's x is the easting everywhere."""
    x, y = (ds.variables[name] for name in axes)
    is_bare = axes[0].lower() == "x" and "standard_name" not in x.attrs
    if not (is_bare and system.is_projected and x.dims == y.dims and x.ndim < 2):
        return False
    x_values, y_values = _some(*(in_unit_of(system, ds, name) for name in axes))
    fits_as_given, fits_swapped = (
        _is_in_area(system, *pair) for pair in ((x_values, y_values), (y_values, x_values))
    )
    if fits_as_given == fits_swapped and names_the_northing_x(system):
        raise CollocError(
            f"{axes[0]!r} may be the northing, as {system.name} has it, or the easting, as a GIS "
            "writes it. Name the columns 'easting' and 'northing'."
        )
    return fits_swapped and not fits_as_given


def _is_in_area(system: Any, x: Array, y: Array) -> bool:
    area = area_of_use(system)
    if area is None or not len(x):
        return True
    return bool(np.median(degrees_outside(area, *lon_lat_if_any(system, x, y))) < _NEAR_THE_AREA)


def _is_wgs84(system: Any, x: xr.Variable, y: xr.Variable) -> bool:
    if not system.is_geographic:
        return False
    if str(system.datum.name).startswith("World Geodetic System 1984"):
        return True
    given = _some(x, y)
    return _metres_apart(*given, *to_lon_lat(system, *given)) < SAME_DATUM


def _metres_apart(lon: Array, lat: Array, other_lon: Array, other_lat: Array) -> float:
    if len(lon) != len(other_lon):
        return 0.0
    degrees = np.hypot(wrap(lon - other_lon) * np.cos(np.radians(lat)), lat - other_lat)
    return float(METRES_PER_DEGREE * degrees.max(initial=0))


def _some(x: xr.Variable, y: xr.Variable) -> tuple[Array, Array]:
    """Take a few pairs that are not NaN. Of values in files, only the first are read."""

    def few(variable: xr.Variable) -> xr.DataArray:
        if x.chunks or y.chunks:
            return xr.DataArray(variable.isel(dict.fromkeys(variable.dims, slice(30))))
        steps = {dim: slice(None, None, size // 30 + 1) for dim, size in variable.sizes.items()}
        return xr.DataArray(variable.isel(steps))

    first, second = (np.ravel(array.values) for array in xr.broadcast(few(x), few(y)))
    is_known = np.isfinite(first + second)
    return first[is_known], second[is_known]


def _transformed(system: Any, x: xr.Variable, y: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    return _each_pair(functools.partial(_checked_lon_lat, system), x, y)


def _each_pair(function: Any, x: xr.Variable, y: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    y, x = (array.variable for array in xr.broadcast(xr.DataArray(y), xr.DataArray(x)))
    first, second = xr.apply_ufunc(
        function,
        *(x, y),
        output_core_dims=[[], []],
        dask="parallelized",
        output_dtypes=[float, float],
    )
    return first, second


def _checked_lon_lat(system: Any, x: Array, y: Array) -> tuple[Array, Array]:
    lon, lat = to_lon_lat(system, x, y)
    if (area := area_of_use(system)) is None:
        return lon, lat
    is_outside = degrees_outside(area, lon, lat) > _STRETCH
    # The corners of a grid may reach far out.
    if is_outside.sum() > (lon.size / 2 if lon.ndim > 1 else 0):
        warn(
            f"Some positions lie outside the area of use of {system.name}, which is {area.west:g} "
            f"to {area.east:g} east and {area.south:g} to {area.north:g} north: one is at "
            f"{lon[is_outside][0]:.1f}, {lat[is_outside][0]:.1f}. Check crs=, the unit, and that "
            "easting and northing are not swapped."
        )
    return lon, lat


def _metres(ds: xr.Dataset, name: str) -> float:
    return unit_factor(ds.variables[name].attrs.get("units"), "m", name)


def in_unit_of(system: Any, ds: xr.Dataset, name: str) -> xr.Variable:
    values, unit = numeric(ds.variables[name], name), ds.variables[name].attrs.get("units")
    if system.is_geographic or not unit or unit == system.axis_info[0].unit_name:
        return values
    factor = _metres(ds, name) / system.axis_info[0].unit_conversion_factor
    # "ft" may well stand for the survey foot of the system.
    return values if abs(factor - 1) < 1e-5 else values * factor


def _cf_attrs(system: Any) -> dict[str, Any]:
    with warnings.catch_warnings():
        # Nothing is lost to us, since `crs_wkt` holds the whole system.
        warnings.filterwarnings("ignore", ".*lost in conversion to CF")
        return dict(system.to_cf())
