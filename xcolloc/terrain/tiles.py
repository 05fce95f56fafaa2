"""A file or a DataArray as a tile of heights, of which nothing is read until it is needed."""

import functools
import importlib.util
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.netcdf import open_groups, reading_netcdf
from xcolloc.data.conventions.units import unit_factor
from xcolloc.data.observed.grid import Grid
from xcolloc.data.places.coordinate_systems import parsed_crs
from xcolloc.data.places.heights import HeightScale, vertical_attrs
from xcolloc.data.places.map_coordinates import in_unit_of, stated_crs
from xcolloc.data.places.positions import Positions, has_lon_and_lat, map_axes, numeric
from xcolloc.errors import CollocError, warn
from xcolloc.geometry import Array
from xcolloc.support.files import expand
from xcolloc.support.gravsoft_grid import grids_in
from xcolloc.support.rasters import WGS84, Band, Raster, Reader
from xcolloc.support.text import SIDECAR
from xcolloc.terrain.frames import Frame, degrees_in_unit, placed_raster, system_of_unnamed
from xcolloc.terrain.grid_files import (
    from_scripps_mercator,
    is_netcdf_grid,
    is_on_scripps_mercator,
    raster_or_text,
    require_modern_netcdf,
)

_HEIGHT_WORDS = (
    *("topography", "elevation", "height", "z", "altitude", "bathymetry", "dem", "band1"),
    *("depth", "band_data"),
)
_NOT_EVEN = (
    "The terrain is no evenly spaced grid of longitude and latitude, nor of map coordinates with "
    "a CRS. Interpolate it onto one first."
)
# Of a step. Coordinates that were printed to a few digits are this uneven.
_EVEN = 0.01


@dataclass(frozen=True, eq=False)
class Tile:
    """A grid not yet read. Unless it is rotated, x and y rise with the column and the row.

    `read` gives the values in their own unit and sign, and `scale` is what the tile says of those.
    The rest is for judging a unit or a sign that it does not state. `depth_word` is "depth" or
    "bathymetry" if its name or its attributes speak of either.
    """

    frame: Frame
    read: Reader
    scale: HeightScale
    name: str = "the terrain"
    states_unit: bool = False
    states_sign: bool = False
    depth_word: str | None = None
    has_axes_in_feet: bool = False
    is_bytes: bool = False


def declared(sources: list[Any], units: str | None, positive: str | None) -> list[Any]:
    """Apply the user's unit and sign to the tiles that state none, or to all if all do."""
    tiles = [source for source in sources if isinstance(source, Tile)]
    all_state_unit = all(tile.states_unit for tile in tiles)
    all_state_sign = all(tile.states_sign for tile in tiles)

    def told(tile: Tile) -> Tile:
        if units is not None and (all_state_unit or not tile.states_unit):
            size = np.sign(tile.scale.metres_up) * unit_factor(units, "m", tile.name)
            tile = replace(tile, scale=replace(tile.scale, metres_up=float(size)), states_unit=True)
        if positive is not None and (all_state_sign or not tile.states_sign):
            size = abs(tile.scale.metres_up) * (-1 if positive == "down" else 1)
            tile = replace(tile, scale=replace(tile.scale, metres_up=size), states_sign=True)
        return tile

    return [told(source) if isinstance(source, Tile) else source for source in sources]


def is_files(given: Any) -> bool:
    """Tell whether it is a path or a pattern, or a list of those."""
    items = given if isinstance(given, list | tuple) and given else [given]
    return all(isinstance(item, str | os.PathLike) for item in items)


def terrain_paths(name: str | os.PathLike[str]) -> list[Path]:
    """List a terrain's files or its folder, without the headers that a pattern matches too."""
    if (folder := Path(name).expanduser()).is_dir():
        return [folder]
    files = expand([os.fspath(name)])
    return [file for file in files if not SIDECAR.search(file.name)] or files


def tiles_of(item: Any, crs: Any) -> list[Tile]:
    """Open a DataArray, a Dataset or files as tiles. `crs` is for grids that name none."""
    if isinstance(item, xr.DataArray):
        return [_tile_from_dataset(item.rename("heights").to_dataset(), crs, str(item.name))]
    if isinstance(item, xr.Dataset):
        return [_tile_from_dataset(item, crs)]
    if isinstance(item, str | os.PathLike):
        return [_named_after(path, _tile_from_file(path, crs)) for path in terrain_paths(item)]
    raise CollocError(
        f"The terrain is a {type(item).__name__}; give a DataArray on longitude and latitude, a "
        "file, or a list of those."
    )


def _named_after(path: Path, tile: Tile) -> Tile:
    word = tile.depth_word or (_depth_word(path.stem) and "bathymetry")
    return replace(tile, name=str(path), depth_word=word)


def _tile_from_file(path: Path, crs: Any) -> Tile:
    if is_netcdf_grid(path):
        with open_groups(path)[""] as ds:
            require_modern_netcdf(ds, path)
            tile = _tile_from_dataset(ds, crs)

        def read(rows: slice, columns: slice) -> Array:
            # xarray opens the file again.
            with ds, reading_netcdf(path):
                return tile.read(rows, columns)

        return replace(tile, read=read)
    opened = raster_or_text(path, np.float32)
    if isinstance(opened, Raster):
        return _tile_from_raster(opened, crs)
    if path.suffix.lower() in (".gdf", ".isg"):
        raise CollocError(f"{path} is a grid of ICGEM or ISG. Read it with xc.read_grid.")
    # Any further grids in a GRAVSOFT file are coarser copies, or errors.
    first = grids_in(opened)[0]
    (west, _, south, _), steps = first.region, first.steps
    frame = Frame.upright(first.values.shape, (west - steps[0] / 2, south - steps[1] / 2), steps)
    return Tile(frame, lambda rows, columns: first.values[rows, columns], HeightScale())


def _tile_from_raster(raster: Raster, crs: Any) -> Tile:
    band, (raster, system) = _band_of_heights(raster), placed_raster(raster, crs)
    frame, read = Frame(raster.shape, raster.placement), band.read
    if not raster.is_rotated:
        steps = np.abs(np.diag(raster.placement))
        frame, read = _along_axes(*raster.axes, read, steps)
    attrs = {"long_name": band.description} | band.tags
    attrs["units"] = band.unit or band.tags.get("units", "")
    return replace(_tile(frame, read, system, attrs, band.description), is_bytes=band.is_bytes)


def _band_of_heights(raster: Raster) -> Band:
    if "OFFSET" in raster.tags.get("TYPE", ""):
        raise CollocError(
            f"{raster.path} is a geoid or another grid of datum shifts, and no terrain. Read it "
            "with xc.read_grid."
        )
    named = (band for band in raster.bands if band.description.lower() in _HEIGHT_WORDS)
    return next(named, raster.bands[0])


def _tile_from_dataset(ds: xr.Dataset, crs: Any, label: str | None = None) -> Tile:
    ds = ds.squeeze()
    if is_on_scripps_mercator(ds):
        ds = from_scripps_mercator(ds).sortby("lat")
        lat = ds["lat"].values
        ds = ds.interp(
            lat=np.linspace(lat[0], lat[-1], round(np.ptp(lat) / np.diff(lat).min()) + 1)
        )
    name = _variable_of_heights(ds)
    variable, stated = ds.variables[name], stated_crs(ds)
    if variable.dtype.kind not in "fiu":
        numeric(variable, "the terrain")
    axes = map_axes(ds)
    is_in_degrees = has_lon_and_lat(ds.drop_vars(k for k, v in ds.variables.items() if v.ndim != 1))
    if stated is None and crs is not None and parsed_crs(crs).is_geographic:
        stated = crs
    system = _system_of_degrees(stated) if axes is None else stated and parsed_crs(stated)
    if axes is not None and (not is_in_degrees or (system and system.is_projected)):
        frame, read = on_a_map(ds, variable, axes, system)
        # GMT calls longitude and latitude x and y.
        system = system or system_of_unnamed(frame, crs, "The terrain", is_usual=True)
    elif system and degrees_in_unit(system) != 1:
        layout = Positions.from_dataset(ds.drop_vars(name))
        frame, read = on_a_map(ds, variable, (layout.lon, layout.lat), system)
    else:
        frame, read = _in_degrees(ds, name)
    return _tile(frame, read, system, variable.attrs, label or name)


def _variable_of_heights(ds: xr.Dataset) -> str:
    names = [str(name) for name, variable in ds.data_vars.items() if variable.ndim == 2]
    names = names if len(names) < 2 else [n for n in names if n.lower() in _HEIGHT_WORDS]
    names = [name for name in names if name.lower() != "depth"] or names
    if len(names) != 1:
        raise CollocError(
            f"The terrain must be one grid of heights, and this has {list(map(str, ds.data_vars))} "
            f"along {list(map(str, ds.dims))}. Give one two-dimensional DataArray."
        )
    return names[0]


def _system_of_degrees(stated: Any) -> Any:
    """Return the system of a grid in degrees, or None for WGS84, which needs no pyproj."""
    if stated is None or str(stated).upper() == WGS84:
        return None
    try:
        system = parsed_crs(stated)
    except CollocError:
        is_plain = re.search(r"(?i)wgs[ _]?(19)?84|4326|6378137", str(stated))
        if not is_plain or re.search(r"(?i)vert|4979|\d\+\d", str(stated)):
            has_pyproj = importlib.util.find_spec("pyproj") is not None
            warn(
                "The terrain's coordinate system is not understood, and is taken as WGS84. "
                + ("Correct it." if has_pyproj else "Install xcolloc with the extra [gis].")
            )
        return None
    return system if system.is_geographic else None


def _tile(frame: Frame, read: Reader, system: Any, attrs: dict[Any, Any], name: str) -> Tile:
    # A name such as dem_wgs84 speaks of the horizontal datum.
    label = name if "ellips" in name.lower() else "the terrain"
    scale = HeightScale.from_attrs(attrs, label, system)
    is_on_a_map = system is not None and system.is_projected
    is_in_feet = is_on_a_map and re.search("(?i)f(oo|ee)t", system.axis_info[0].unit_name)
    stated = vertical_attrs(system) | {k: v for k, v in attrs.items() if str(v).strip()}
    word = _depth_word(f"{name} {attrs.get('long_name')} {attrs.get('standard_name')}")
    frame = frame.in_system(system, "The terrain")
    if frame.system is None:
        # A last column that repeats the first, 360° on, is left out.
        around = int(np.ceil(360 / frame.steps[0] - _EVEN))
        frame = replace(frame, shape=(frame.shape[0], min(frame.shape[1], around)))
    return Tile(
        frame,
        read,
        scale,
        states_unit="units" in stated,
        states_sign="positive" in stated,
        depth_word=word,
        has_axes_in_feet=bool(is_in_feet),
    )


def _depth_word(text: str) -> str | None:
    """Return "depth" or "bathymetry", or None. "Heights and depths" counts as bathymetry."""
    if re.search(r"(?i)depth", text) and not re.search(r"(?i)height|elev|topo|alti", text):
        return "depth"
    return "bathymetry" if re.search(r"(?i)depth|bathy", text) else None


def _in_degrees(ds: xr.Dataset, name: str) -> tuple[Frame, Reader]:
    variable = ds.variables[name]
    axes = {k: v for k, v in ds.variables.items() if v.ndim == 1 and k != "height"}
    blank = variable.dims, np.broadcast_to(np.float32(0), variable.shape)
    bare = xr.Dataset({"heights": blank}, {k: _evened(v) for k, v in axes.items()})
    # Each axis is looked at beside two cells of the other, since the whole may be billions.
    strips = [bare.isel({dim: slice(2)}) for dim in variable.dims]
    first, second = (
        Grid.from_variable(strip, "heights") if has_lon_and_lat(bare) else None for strip in strips
    )
    if first is None or second is None:
        raise CollocError(_NOT_EVEN)
    lon, lat = (second.lon, first.lat) if first.lon_first else (first.lon, second.lat)
    if lon.step is None or lat.step is None:
        raise CollocError(_NOT_EVEN)
    corner, steps = (lon.edges[0, 0], lat.edges[0, 0]), (lon.step, lat.step)
    read = functools.partial(_decoded, variable, first.lon_first, np.float32)
    frame = Frame.upright((len(lat), len(lon)), corner, steps)
    return frame, functools.partial(_in_order, read, lat.order, lon.order)


def on_a_map(
    ds: xr.Dataset,
    variable: xr.Variable,
    axes: tuple[str, str],
    system: Any,
    precision: type = np.float32,
) -> tuple[Frame, Reader]:
    """Place a variable along the axes x and y. The frame is in the system's unit, but lacks it."""
    along = [ds.variables[name] for name in axes]
    if {axis.dims for axis in along} != {(dim,) for dim in variable.dims}:
        raise CollocError(_NOT_EVEN)
    even = xr.Dataset(coords={name: _evened(ds.variables[name]) for name in axes})
    x, y = (
        (in_unit_of(system, even, name) if system else numeric(even.variables[name], name)).values
        for name in axes
    )
    if system is None or system.is_geographic:
        x = np.unwrap(x, period=360) if np.ptp(x) <= 360 and abs(np.diff(x)).max() > 300 else x
    x_is_first = along[0].dims == variable.dims[:1]
    return _along_axes(x, y, functools.partial(_decoded, variable, x_is_first, precision))


def _evened(axis: xr.Variable) -> xr.Variable:
    """Return the even axis that was meant, if single precision has made a fine one uneven."""
    values = axis.values
    if values.dtype.kind != "f" or len(values) < 3 or not np.all(values == np.float32(values)):
        return axis
    values, count = values.astype(float), np.arange(len(values))
    if np.abs(values).max() <= 360:
        values = np.unwrap(values, period=360)
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    if np.abs(values - even).max() <= _EVEN * abs(step):
        return axis
    fitted = np.polyval(np.polyfit(count, values, 1), count)
    is_round_off = np.abs(values - fitted).max() <= np.spacing(np.float32(np.abs(values).max()))
    return xr.Variable(axis.dims, fitted, axis.attrs) if is_round_off else axis


def _along_axes(x: Array, y: Array, read: Reader, known_steps: Any = None) -> tuple[Frame, Reader]:
    """Place cells by their centres, in any order. Only a tile one cell wide needs `known_steps`."""
    columns, rows, corner, steps = np.argsort(x), np.argsort(y), [], []
    for k, centres in enumerate((x[columns], y[rows])):
        even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
        step = step if len(centres) > 1 else known_steps[k]
        if not (step > 0 and np.abs(centres - even).max() <= _EVEN * step):
            raise CollocError(_NOT_EVEN)
        corner.append(centres[0] - step / 2)
        steps.append(step)
    frame = Frame.upright((len(y), len(x)), corner, steps)
    return frame, functools.partial(_in_order, read, rows, columns)


def _in_order(read: Reader, row_order: Array, column_order: Array, *wanted: slice) -> Array:
    """Read rows and columns in rising order. The orders tell where each is stored."""
    indices = row_order[wanted[0]], column_order[wanted[1]]
    values = read(*(slice(int(index.min()), int(index.max()) + 1) for index in indices))
    for axis, index in enumerate(indices):
        if np.all(np.diff(index) == -1):
            values = np.flip(values, axis)
        elif np.any(np.diff(index) != 1):
            values = np.take(values, index - index.min(), axis)
    return values


def _decoded(
    variable: xr.Variable, x_is_first: bool, precision: type, rows: slice, columns: slice
) -> Array:
    """Read values, and decode them in case the file was opened without decoding."""
    stored = variable[columns, rows].values.T if x_is_first else variable[rows, columns].values
    heights: Array = stored.astype(precision)
    attrs = variable.attrs
    for fill in (attrs.get(key) for key in ("_FillValue", "missing_value", "nodata")):
        if fill is not None:
            heights[heights == fill] = np.nan
    return np.asarray(heights * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0))
