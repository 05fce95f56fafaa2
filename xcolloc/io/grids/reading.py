"""Grids in the formats of ICGEM's service, GTX and ISG, and the choice among grid readers."""

import contextlib
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.metadata import SURFACE, storable, value_attrs
from xcolloc.data.conventions.units import FOOT
from xcolloc.data.conventions.variables import observed
from xcolloc.data.observed.grid import as_grid_if_lattice
from xcolloc.data.places.heights import Surface
from xcolloc.data.places.positions import height_attrs
from xcolloc.data.results.target_builders import points, position_variable
from xcolloc.ellipsoids import ELLIPSOIDS, TIDE_C20
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.io.gravsoft import read_gravsoft
from xcolloc.io.grids.geoid_grids import GTX_UNKNOWN, gtx_description, isg_height_system
from xcolloc.io.grids.gmt import read_netcdf_grid
from xcolloc.io.grids.rasters import raster_dataset
from xcolloc.io.tables.table import GRID_SUFFIXES
from xcolloc.pipeline.geoid_checks import without_impossible_values
from xcolloc.quantities import GEOID, QUANTITIES
from xcolloc.support.files import PathLike, existing_file
from xcolloc.support.rasters import Raster
from xcolloc.support.text import TextFile
from xcolloc.terrain.grid_files import is_netcdf_grid, raster_or_text

# ICGEM's functionals that are ours. The others keep their names, and can be declared.
_FUNCTIONALS = {
    "geoid": "geoid_height",
    "height_anomaly": "height_anomaly",
    "height_anomaly_ell": "height_anomaly",
    "gravity_anomaly": "gravity_anomaly",
    "gravity_anomaly_cl": "gravity_anomaly",
    "gravity_anomaly_sa": "gravity_anomaly",
    "gravity_disturbance": "gravity_disturbance",
    "gravity_disturbance_sa": "gravity_disturbance",
}
_ON_THE_GEOID = "geoid", "gravity_anomaly_cl"
_GDF_SURFACES: dict[str, Surface] = {"h_over_ell": "ellipsoid", "h_over_geoid": "sea_level"}
_GTX_HEADER = struct.Struct(">4d2i")


def read_grid(path: PathLike, *, crs: Any = None) -> xr.Dataset:
    """Read a grid in any of the supported formats, which is told from the file.

    Parameters
    ----------
    path : str or path
        A ``.gdf`` grid from ICGEM's calculation service, a geoid as ``.gtx`` or ``.isg``, a netCDF
        grid, a GRAVSOFT grid, or any raster that GDAL reads, such as a GeoTIFF.
    crs : str or pyproj.CRS, optional
        The coordinate system of a raster or a netCDF grid that names none.

    Returns
    -------
    Dataset
        On "lat" and "lon" or on map coordinates, with NaN for no data. Where the file says what it
        holds, as PROJ's Geodetic TIFF does, the variable is named as that quantity. Otherwise say
        so with `declare`. A grid of over 100 million cells is lazy.

    Examples
    --------
    >>> import xcolloc as xc
    >>> geoid = xc.ReferenceField.builtin().evaluate("geoid_height", xc.grid((0, 2, 40, 41), 0.5))
    >>> geoid.colloc.write("geoid.gtx")
    >>> xc.read_grid("geoid.gtx").geoid_height.shape
    (3, 5)
    """
    file = Path(path).expanduser()
    ds = _read_by_format(file if file.is_dir() else existing_file(path), crs)
    for name in (name for name, quantity in observed(ds).items() if quantity.is_geoid):
        # A unit that is not known is for `declare` to mend.
        with contextlib.suppress(CollocError):
            ds = without_impossible_values(ds, name)
    return ds


def _read_by_format(file: Path, crs: Any) -> xr.Dataset:
    if file.suffix.lower() == ".gtx":
        return _read_gtx(file)
    if is_netcdf_grid(file):
        return read_netcdf_grid(file, crs)
    text = raster_or_text(file, np.float64)
    if isinstance(text, Raster):
        return raster_dataset(text, crs)
    end = next((k for k, line in enumerate(text.lines) if line.startswith("end_of_head")), None)
    if end is None and file.suffix.lower() in GRID_SUFFIXES:
        raise text.error(None, "no line 'end_of_head'. It is truncated, or of another format.")
    if end is None:
        return read_gravsoft(file, kind="grid")
    is_isg = any(line.lower().startswith("nrows") for line in text.lines[:end])
    return (_read_isg if is_isg else _read_gdf)(text, end)


def _on_axes(lon: Array, lat: Array, values: Array, name: str, **attrs: Any) -> xr.Dataset:
    axes = {
        role: position_variable(role, role, axis) for role, axis in (("lat", lat), ("lon", lon))
    }
    return xr.Dataset(
        {name: (("lat", "lon"), values, value_attrs(QUANTITIES[name]) | storable(attrs))}, axes
    )


def _read_gtx(path: Path) -> xr.Dataset:
    data = path.read_bytes()
    south, west, lat_step, lon_step, rows, columns = _GTX_HEADER.unpack(
        data[: _GTX_HEADER.size].ljust(_GTX_HEADER.size, b"\0")
    )
    if min(rows, columns) < 1 or len(data) != _GTX_HEADER.size + 4 * rows * columns:
        raise CollocError(f"{path} is truncated, or no GTX file. Fetch it again.")
    values = (
        np.frombuffer(data, ">f4", offset=_GTX_HEADER.size).reshape(rows, columns).astype(float)
    )
    values[np.abs(values - GTX_UNKNOWN) < 1e-5] = np.nan
    lon, lat = west + lon_step * np.arange(columns), south + lat_step * np.arange(rows)
    return _on_axes(lon, lat, values, GEOID.name, **gtx_description(path, data))


def _datum(ellipsoid: str, tides: str) -> dict[str, str | None]:
    body, tides = re.sub(r"\W", "", ellipsoid).upper(), re.sub(r"[- ]", "_", tides.lower())
    return {
        "ellipsoid": body if body in ELLIPSOIDS else None,
        "tide_system": tides if tides in TIDE_C20 else None,
    }


def _read_isg(file: TextFile, end: int) -> xr.Dataset:
    pairs = (
        (k, re.split(r"\s*[:=]\s*", line.strip(), maxsplit=1))
        for k, line in enumerate(file.lines[:end])
    )
    header = {pair[0].lower(): (k, pair[1]) for k, pair in pairs if len(pair) == 2}

    def word(key: str, default: str = "") -> str:
        return header.get(key, (0, default))[1].lower()

    def number(key: str) -> float:
        if key not in header:
            raise file.error(end, f"the header has no {key!r}. Only geodetic ISG grids are read.")
        index, text = header[key]
        parts = [file.number(index, part) for part in re.split(r"[°'\"\s]+", text) if part] or [
            np.nan
        ]
        return float(np.copysign(np.abs(parts) @ 60.0 ** -np.arange(len(parts)), parts[0]))

    ordering = word("data ordering", "n-to-s, w-to-e").replace(" ", "")
    if word("data format", "grid") != "grid" or ordering not in ("n-to-s,w-to-e", "---"):
        raise file.error(
            None, "only ISG grids that run from north to south are read. Use read_table."
        )
    values = file.table(end + 1, int(number("nrows")), int(number("ncols")))
    axes = []
    for role, count in zip(("lat", "lon"), values.shape, strict=True):
        low, high, step = number(f"{role} min"), number(f"{role} max"), number(f"delta {role}")
        steps = round((high - low) / step) if step > 0 else -1
        if abs(steps - count + 0.5) > 0.5 + 0.002 * count:
            raise file.error(
                header[f"{role} min"][0], "the limits do not fit the step and the count."
            )
        # The limits are those of the nodes, or of the cells around them.
        inset = (high - low) / count / 2 if steps >= count else 0.0
        axes.append(np.linspace(low + inset, high - inset, count))
    if word("nodata", "---") != "---":
        values[values == number("nodata")] = np.nan
    values *= FOOT if word("data units", word("units")).startswith("f") else 1.0
    is_quasigeoid = "quasi" in word("data type")
    surface = (
        "hybrid " * (word("model type") in ("hybrid", "geometric"))
        + "quasi" * is_quasigeoid
        + "geoid"
    )
    attrs = _datum(word("ref ellipsoid", word("reference")), word("tide system"))
    attrs[SURFACE] = None if surface == "quasigeoid" else surface
    attrs |= isg_height_system(header.get("height datum", (0, ""))[1])
    name = "height_anomaly" if is_quasigeoid else GEOID.name
    return _on_axes(axes[1], axes[0], values[::-1], name, **attrs)


def _read_gdf(file: TextFile, end: int) -> xr.Dataset:
    rows = [line.split() for line in file.lines[:end]]
    header = {words[0]: words[1] for words in rows if len(words) > 1}
    names = next((words for words in rows if words[:2] == ["longitude", "latitude"]), None)
    if names is None or len(names) not in (3, 4):
        raise file.error(end, "the header does not name the columns, so this is no grid of ICGEM.")
    numbers = file.numbers(end + 1)
    count = int(header.get("number_of_gridpoints", len(numbers) // len(names)))
    if not count or len(numbers) != count * len(names):
        raise file.error(None, f"it does not hold {count:,} whole rows. It is truncated.")
    lon, lat, *heights, values = numbers.reshape(count, -1).T
    if "gapvalue" in header:
        values = np.where(values == file.number(0, header["gapvalue"]), np.nan, values)
    height = heights[0] if heights else file.number(0, header.get("height_over_ell", "0"))
    name, attrs = _FUNCTIONALS.get(names[-1], names[-1]), {}
    if name in QUANTITIES:
        attrs = value_attrs(QUANTITIES[name])
    if name in QUANTITIES and QUANTITIES[name].is_geoid:
        attrs |= _datum(header.get("refsysname", ""), header.get("tide_system", ""))
    attrs |= {"units": header.get("unit"), "source": header.get("modelname")}
    table = points(lon, lat, height).assign({name: ("point", values, storable(attrs))})
    grid = as_grid_if_lattice(table)
    grid = grid if heights else grid.assign_coords(height=position_variable("height", (), height))
    surface = _GDF_SURFACES.get(names[2]) if heights else None
    if not heights and "height_over_ell" in header and names[-1] not in _ON_THE_GEOID:
        surface = "ellipsoid"
    return grid.assign_coords(height=grid["height"].assign_attrs(height_attrs(surface)))
