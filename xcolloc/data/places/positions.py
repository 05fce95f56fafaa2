"""Which variables of a Dataset hold its positions."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.units import in_unit, size_of, split_unit, unit_factor
from xcolloc.data.places.heights import HeightScale, Surface, surface_attrs
from xcolloc.errors import CollocError
from xcolloc.geometry import RADIUS, Array, Sites, wrap

POSITION_ATTRS: dict[str, dict[str, str]] = {
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    "height": {"long_name": "height", "units": "m", "positive": "up"},
    "azimuth": {"long_name": "azimuth, clockwise from north", "units": "degree"},
    "baseline": {"long_name": "length over which the slope was differenced", "units": "m"},
}
_CF_UNITS = {"lon": r"degrees?_?e(ast)?", "lat": r"degrees?_?n(orth)?"}
_HEIGHT_NAMES = (
    "height",
    "altitude",
    "height_above_reference_ellipsoid",
    "height_above_mean_sea_level",
)
# Other names that leave no doubt, the surest first. An aircraft's table may have both of the last.
_OTHER_HEIGHT_NAMES = (
    r"upward|(ellipsoidal|orthometric|geometric|normal|flight|station)_(height|altitude|elevation)",
    r"height_(sea_level|geometric|ellipsoid|msl|m)|(altitude|alt)(_m)?",
    r"(elevation|elev)(_m)?",
)
# Metres. What lies higher beside sea surface heights is the satellite.
_ORBIT = 100e3
PACKING = "_FillValue", "missing_value", "scale_factor", "add_offset"
TIME_EPOCH = np.datetime64("2000-01-01")


def height_attrs(surface: Surface | None) -> dict[str, str]:
    """Return the attributes of heights in metres upward."""
    return POSITION_ATTRS["height"] | surface_attrs(surface)


def _only(role: str, names: list[Hashable]) -> str | None:
    if len(names) > 1:
        listed = " and ".join(repr(name) for name in names)
        raise CollocError(
            f"The {role} is ambiguous: {listed} could each be it. Drop or rename all but one."
        )
    return str(names[0]) if names else None


def _named(ds: xr.Dataset, *names: str) -> list[Hashable]:
    return [name for name in ds.variables if str(name).lower() in names]


def _with_attr(ds: xr.Dataset, key: str, value: str) -> list[Hashable]:
    return [name for name, item in ds.variables.items() if str(item.attrs.get(key)) == value]


def bounds_name(variable: xr.Variable) -> str | None:
    name = variable.attrs.get("bounds", variable.encoding.get("bounds"))
    return None if name is None else str(name)


def _candidates(ds: xr.Dataset, role: str) -> list[Hashable]:
    word = POSITION_ATTRS[role]["standard_name"]
    bounds = {bounds_name(variable) for variable in ds.variables.values()}
    by_attributes = [
        name
        for name, variable in ds.variables.items()
        if name not in bounds
        and (
            str(variable.attrs.get("standard_name")).lower() == word
            or re.fullmatch(_CF_UNITS[role], str(variable.attrs.get("units")).lower())
        )
    ]
    # A variable that was computed from a position inherits its attributes.
    coords = [name for name in by_attributes if name in ds.coords]
    if coords and all(
        name in coords or name not in _named(ds, role, word) for name in by_attributes
    ):
        return coords
    return by_attributes or _named(ds, role, word)


def has_lon_and_lat(ds: xr.Dataset) -> bool:
    return all(_candidates(ds, role) for role in ("lon", "lat"))


def map_axes(ds: xr.Dataset) -> tuple[str, str] | None:
    """Name the variables that are the easting and the northing, if there are such."""
    candidates = [
        _with_attr(ds, "standard_name", f"projection_{letter}_coordinate")
        or _named(ds, word)
        or _named(ds, letter)
        for letter, word in (("x", "easting"), ("y", "northing"))
    ]
    return (str(candidates[0][0]), str(candidates[1][0])) if all(candidates) else None


def _position(ds: xr.Dataset, role: str) -> str:
    word = POSITION_ATTRS[role]["standard_name"]
    name = _only(word, _candidates(ds, role))
    if name is None and (axes := map_axes(ds)):
        raise CollocError(
            f"No position found: there is no {word}, and {axes[0]!r} and {axes[1]!r} have no "
            'coordinate system. Give it with ds.colloc.declare(..., crs="EPSG:32719"), or if they '
            "are degrees, rename them to 'lon' and 'lat'."
        )
    if name is None:
        raise CollocError(
            f"No position found: there is no {word} among {list(map(str, ds.variables))}. "
            f"Rename it to {role!r} or give it the attribute standard_name={word!r}."
        )
    return name


def _heights(ds: xr.Dataset) -> list[Hashable]:
    """List what may be the height, by name first: in altimetry, CF marks the satellite's."""
    standard = {name: str(v.attrs.get("standard_name")) for name, v in ds.variables.items()}
    named = [
        name
        for name in _named(ds, "height")
        if "quantity" not in ds.variables[name].attrs
        and not standard[name].startswith(("geoid", "sea_surface"))
    ]
    if named or any(text.startswith("sea_surface_height") for text in standard.values()):
        return named
    others = [name for name, text in standard.items() if text in (*_HEIGHT_NAMES, "depth")]
    # New heights keep the name of the old ones, whatever that was, and get these attributes.
    labelled = _with_attr(ds, "long_name", POSITION_ATTRS["height"]["long_name"])
    others = others or [name for name in labelled if "positive" in ds.variables[name].attrs]
    for pattern in _OTHER_HEIGHT_NAMES:
        others = others or [n for n in ds.variables if re.fullmatch(pattern, str(n).lower())]
    return [name for name in others if _may_be_the_height(ds, name)]


def height_name(ds: xr.Dataset) -> str | None:
    """Name the height. One above sea level beats one above the ellipsoid, as gravity needs it."""
    names = _heights(ds)
    surfaces = [
        HeightScale.from_attrs(ds.variables[n].attrs, str(n)).surface for n in names if names[1:]
    ]
    if sorted(map(str, surfaces)) == ["ellipsoid", "sea_level"]:
        names = [names[surfaces.index("sea_level")]]
    return _only("height", names)


def _may_be_the_height(ds: xr.Dataset, name: Hashable) -> bool:
    variable = ds.variables[name]
    if "quantity" in variable.attrs or variable.dtype.kind not in "fiu":
        return False
    held = [str(v.attrs.get("quantity", k)) for k, v in ds.data_vars.items()]
    is_at_sea = any(
        re.match("geoid_height|along_track_slope|ssh|sla$", quantity) for quantity in held
    )
    is_relief = str(name).lower().startswith("elev") and "standard_name" not in variable.attrs
    if not (is_at_sea or is_relief) or not variable.size:
        return True
    few = variable.isel({dim: slice(1000) for dim in variable.dims})
    factor = size_of(few.attrs.get("units"), "m") or 1
    values = numeric(few, str(name)).values * factor
    # Elevations that are mostly far below sea level are the sea floor under a ship or a grid.
    return not (np.any(values > _ORBIT) if is_at_sea else np.sum(values < -430) > 0.2 * values.size)


@dataclass(frozen=True)
class Positions:
    lon: str
    lat: str
    height: str | None
    azimuth: str | None
    baseline: str | None
    time: str | None
    arc: str | None

    @classmethod
    def from_dataset(cls, ds: Any) -> "Positions":
        if not isinstance(ds, xr.Dataset):
            raise CollocError(
                f"Expected a Dataset with positions, not {type(ds).__name__}. Make one with "
                "xc.points, xc.grid or xc.blocks."
            )
        return cls(
            _position(ds, "lon"),
            _position(ds, "lat"),
            height_name(ds),
            _only("azimuth", _named(ds, "azimuth")),
            _only("baseline", _named(ds, "baseline")),
            _only("time", _named(ds, "time") or _with_attr(ds, "standard_name", "time")),
            _only("arc", _named(ds, "arc") or _with_attr(ds, "cf_role", "trajectory_id")),
        )

    @property
    def roles(self) -> dict[str, str]:
        """Map each part of a site that the Dataset has to the name of its variable."""
        return {role: name for role in POSITION_ATTRS if (name := getattr(self, role))}

    def dims(self, ds: xr.Dataset) -> tuple[Hashable, ...]:
        """Return the dimensions that the positions span, in the order of the variables'."""
        names = [name for name in (self.height, self.lat, self.lon) if name]
        dims = tuple(dict.fromkeys(dim for name in names for dim in ds.variables[name].dims))
        return next((v.dims for v in ds.data_vars.values() if set(v.dims) == set(dims)), dims)

    def height_unit(self, ds: xr.Dataset) -> float:
        """Return the metres upward for each unit of the heights as they are stored."""
        if self.height is None:
            return 1.0
        return float(_position_factor(ds.variables[self.height], "height", self.height))

    def height_surface(self, ds: xr.Dataset) -> Surface | None:
        """Return what the heights say that they are counted from."""
        if self.height is None:
            return None
        return HeightScale.from_attrs(ds.variables[self.height].attrs, self.height).surface

    def has_bounds(self, ds: xr.Dataset) -> bool:
        return any(bounds_name(ds.variables[name]) for name in (self.lon, self.lat))

    def bounds_names(self, ds: xr.Dataset) -> dict[str, str]:
        names = {}
        for role, name in ("lon", self.lon), ("lat", self.lat):
            bounds = bounds_name(ds.variables[name])
            if bounds is None or bounds not in ds.variables:
                raise CollocError(
                    f"Block means need CF bounds on both positions, and those of {name!r} are "
                    "missing; selecting variables drops them. Keep the bounds variables, or remove "
                    "the attributes 'bounds' and 'cell_methods' to mean points."
                )
            names[role] = bounds
        return names

    def columns(
        self, ds: xr.Dataset, dims: tuple[Hashable, ...], blocks: bool
    ) -> dict[str, xr.Variable]:
        """Return what `sites_from` needs: numbers in degrees and metres, each spanning `dims`."""
        columns = {}
        for role, name in self.roles.items():
            variable = ds.variables[name]
            if role in ("azimuth", "baseline") and not set(variable.dims) <= set(dims):
                continue
            columns[role] = spanning(_in_own_unit(variable, role, name), dims, name)
        for role, name in self.bounds_names(ds).items() if blocks else ():
            variable = ds.variables[name]
            corners = [dim for dim in variable.dims if dim not in dims]
            if len(corners) != 1 or variable.sizes[corners[0]] not in (2, 4):
                raise CollocError(f"{name!r} must have one more dimension, of 2 or 4 edges.")
            factor = _position_factor(ds.variables[self.roles[role]], role, name)
            for k in range(variable.sizes[corners[0]]):
                edge = numeric(variable.isel({corners[0]: k}), name) * factor
                columns[f"{role}_edge{k}"] = spanning(edge, dims, name)
        return columns

    def track_columns(self, ds: xr.Dataset, dims: tuple[Hashable, ...]) -> dict[str, xr.Variable]:
        return {
            role: spanning(ds.variables[name], dims, name)
            for role, name in (("arc", self.arc), ("time", self.time))
            if name and set(ds.variables[name].dims) <= set(dims)
        }


def is_block_mean(variable: xr.Variable) -> bool:
    methods = " ".join(str(variable.attrs.get("cell_methods", "")).lower().split())
    means = {name for names in re.findall(r"((?:\w+: )+)mean", methods) for name in names.split()}
    return "area:" in means or {name[:3] for name in means} >= {"lat", "lon"}


def own_target(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Return where a variable was observed: on blocks only if it says that it holds their means."""
    layout, at = Positions.from_dataset(ds), ds.copy()
    if is_block_mean(ds.variables[name]):
        layout.bounds_names(ds)
        return at
    for position in (at.variables[layout.lon], at.variables[layout.lat]):
        position.attrs.pop("bounds", None)
        position.encoding.pop("bounds", None)
    return at


def float_array(name: str, values: Any, unit: str | None = None) -> Array:
    """Copy to floats, with NaN for masked values. A pint or astropy array goes into `unit`."""
    values = values.data if isinstance(values, xr.DataArray) else values
    if unit is None and split_unit(values)[1] is not None:
        raise CollocError(
            f"{name} carries a unit; give plain numbers, in the unit that help() states."
        )
    values = values if unit is None else in_unit(values, unit, name)
    try:
        plain = values.toarray() if hasattr(values, "toarray") else values
        return np.array(
            np.ma.filled(plain.astype(float), np.nan) if np.ma.isMA(plain) else plain, dtype=float
        )
    except (TypeError, ValueError) as error:
        raise CollocError(f"{name} must be an array of numbers: {error}.") from error


def numeric(variable: xr.Variable, name: str) -> xr.Variable:
    if variable.dtype.kind not in "fiu":
        raise CollocError(f"{name!r} holds {variable.dtype}, not numbers. Convert it to floats.")
    attrs, values = variable.attrs, variable.to_base_variable().astype(float, copy=False)
    if not any(key in attrs for key in PACKING):
        return values
    # The file was opened without decoding.
    for fill in (
        mark for key in PACKING[:2] for mark in np.ravel(attrs.get(key, [])) if mark == mark
    ):
        values = values.where(variable != np.array(fill).astype(variable.dtype))
    values = values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    return xr.Variable(
        values.dims, values.data, {k: v for k, v in attrs.items() if k not in PACKING}
    )


def _position_factor(variable: xr.Variable, role: str, name: str) -> float:
    unit = variable.attrs.get("units")
    if role in _CF_UNITS and re.fullmatch(r"(deg(rees?)?|°)[_ ]?(e|east|n|north)", str(unit), re.I):
        return 1.0
    if role == "height":
        return HeightScale.from_attrs(variable.attrs, name).metres_up
    return unit_factor(unit, "m" if role == "baseline" else "degree", name)


def _in_own_unit(variable: xr.Variable, role: str, name: str) -> xr.Variable:
    factor = _position_factor(variable, role, name)
    return numeric(variable, name) if factor == 1 else numeric(variable, name) * factor


def spanning(variable: xr.Variable, dims: tuple[Hashable, ...], name: str) -> xr.Variable:
    """Return the variable with exactly these dimensions, those that it lacks having length one."""
    if not set(variable.dims) <= set(dims):
        raise CollocError(
            f"{name!r} has the dimensions {variable.dims}, which do not fit {dims}. Select along "
            "the extra dimension, or drop the variable."
        )
    spread: xr.Variable = variable.to_base_variable().set_dims(dims)
    return spread


def flattened(columns: Mapping[str, Array], shape: tuple[int, ...]) -> dict[str, Array]:
    return {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}


_MAP_HINT = "if these are map coordinates, name them 'easting' and 'northing' and give their crs=."


def check_positions(columns: Mapping[str, Array]) -> None:
    limits = {
        "lat": (-90, 90, "latitude", "are longitude and latitude swapped?"),
        "lon": (-720, 720, "longitude", _MAP_HINT),
        "height": (-0.9 * RADIUS, 5 * RADIUS, "height", "is it a fill value? Set those to NaN."),
    }
    for role, (low, high, word, hint) in limits.items():
        column = np.asarray(columns.get(role, 0.0))
        # A grid made by adding steps may pass the pole by round-off.
        outside = (column < low - 1e-9) | (column > high + 1e-9)
        if outside.any():
            hint = _MAP_HINT if role == "lat" and np.abs(column[outside]).max() > 720 else hint
            raise CollocError(
                f"A {word} of {column[outside].flat[0]:g} is outside {low:,.0f} to {high:,.0f} "
                f"({outside.sum():,} such values): {hint}"
            )


def sites_from(columns: Mapping[str, Array]) -> Sites:
    """Make sites from flat columns that are named as `Positions.columns` names them."""
    check_positions(columns)
    lon, lat = columns["lon"], np.clip(columns["lat"], -90, 90)
    height = columns["height"] if "height" in columns else np.zeros(len(lon))
    bounds = _bounds(columns, lon) if "lon_edge0" in columns else None
    if bounds is not None:
        centres, slack = np.column_stack([wrap(lon, bounds[:, :2].mean(axis=1)), lat]), 1e-4
        if np.any(
            outside := (centres < bounds[:, ::2] - slack) | (centres > bounds[:, 1::2] + slack)
        ):
            row = np.argmax(outside.any(axis=1))
            raise CollocError(
                f"The block {bounds[row].tolist()} does not hold its own position, {lon[row]:g}°, "
                f"{lat[row]:g}°. If you changed the positions, change their bounds too."
            )
    return Sites(lon, lat, height, columns.get("azimuth"), bounds, columns.get("baseline"))


def _bounds(columns: Mapping[str, Array], lon: Array) -> Array:
    lons, lats = (
        np.array([edge for name, edge in columns.items() if name.startswith(prefix)])
        for prefix in ("lon_edge", "lat_edge")
    )
    # Edges may be in either order and either convention; the block is the one around its centre.
    full = np.ptp(lons, axis=0) >= 360
    lons = np.where(full, lons, wrap(lons, lon))
    lats = np.clip(lats, -90, 90)
    bounds = np.stack([lons.min(0), lons.max(0), lats.min(0), lats.max(0)], axis=1)
    width, height = bounds[:, 1] - bounds[:, 0], bounds[:, 3] - bounds[:, 2]
    if np.any((width == 0) != (height == 0)):
        raise CollocError("A block has no width or no height. Correct its bounds.")
    bounds[~(width * height > 0)] = np.nan
    return bounds


def seconds(time: Array) -> Array:
    """Return times as numbers: seconds since 2000 for dates, unchanged for plain numbers."""
    if time.dtype.kind == "M":
        return np.asarray((time - TIME_EPOCH) / np.timedelta64(1, "s"))
    if time.dtype.kind == "m":
        return np.asarray(time / np.timedelta64(1, "s"))
    if time.size and hasattr(first := time.flat[0], "calendar"):
        epoch = first.replace(year=2000, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return np.array([(date - epoch).total_seconds() for date in time.flat]).reshape(time.shape)
    return time.astype(float) if time.dtype.kind in "fiu" else np.full(time.shape, np.nan)


def labels(arc: Array) -> Array:
    """Return arc labels as numbers or text, with NaN or "" where there is none."""
    if arc.dtype.kind in "fiuU":
        return arc
    arc = arc.astype(object)
    missing = xr.DataArray(arc).isnull().values
    return np.where(missing, "", arc.astype(str))
