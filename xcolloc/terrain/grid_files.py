"""Which reader a grid file needs. It is here because `Terrain` asks too, and not only `io`."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from xcolloc.data.conventions.netcdf import is_netcdf
from xcolloc.data.places.positions import POSITION_ATTRS
from xcolloc.errors import CollocError
from xcolloc.support.gravsoft_grid import looks_like_grid
from xcolloc.support.raster_text import gxf_raster, is_gxf, is_xyz, xyz_raster
from xcolloc.support.rasters import Raster, first_lines, is_raster, open_raster
from xcolloc.support.text import TextFile, is_number, read_text


def is_netcdf_grid(path: Path) -> bool:
    """A bathymetric attributed grid is HDF5 too, and GDAL reads it."""
    return path.is_file() and is_netcdf(path) and path.suffix.lower() != ".bag"


def raster_or_text(path: Path, precision: type) -> Raster | TextFile:
    """Text is a grid of GRAVSOFT, ICGEM or ISG, or is for their readers to refuse."""
    lines = None if path.is_dir() else first_lines(path)
    if lines and is_gxf(lines):
        return gxf_raster(read_text(path), precision)
    if lines is None or is_raster(path):
        return open_raster(path, precision)
    text, rows = (
        read_text(path),
        [line.replace(",", " ").replace(";", " ").split() for line in lines],
    )
    first = next((words for words in rows if words and words[0][0] != "#"), [])
    if looks_like_grid(text) or any(line.startswith("end_of_head") for line in text.lines):
        return text
    if not first:
        raise text.error(None, "it is empty. Fetch it again.")
    begins_as_gravsoft = len(first) == 6 and all(map(is_number, first))
    if begins_as_gravsoft or path.suffix.lower() in (".gri", ".gdf", ".isg"):
        return text
    return xyz_raster(text, precision) if is_xyz(lines) else open_raster(path, precision)


def unread_netcdf_format(ds: xr.Dataset) -> str | None:
    """Name the format and the remedy, if it is a grid that is not read."""
    if {"x_range", "y_range", "dimension"} <= set(ds.variables):
        return "GMT's old, one-dimensional netCDF format. Convert it with gmt grdconvert"
    is_ggxf = "GGXF" in str(ds.attrs.get("Conventions"))
    return "the format GGXF. Take the same model as GeoTIFF, GTX or ISG" if is_ggxf else None


def require_modern_netcdf(ds: xr.Dataset, path: Path) -> None:
    if words := unread_netcdf_format(ds):
        raise CollocError(f"{path} is not read, since it is a grid in {words}.")


def is_on_scripps_mercator(ds: xr.Dataset) -> bool:
    """GMT's img2grd -M gives x and y that look like degrees, and y is no latitude."""
    return "y" in ds.dims and "Spherical Mercator" in str(ds["y"].attrs)


def from_scripps_mercator(ds: xr.Dataset) -> xr.Dataset:
    """Put it on longitudes and latitudes. The latter are not evenly spaced."""
    x, y = ds["x"].values.astype(float), ds["y"].values.astype(float)
    starts_at_0 = all(0 <= axis.min() < np.ptp(axis) / (len(axis) - 1) for axis in (x, y))
    if starts_at_0 or re.search(r"from (?!0\b(?!\.))", f"{ds['x'].attrs} {ds['y'].attrs}"):
        raise CollocError(
            "The grid is on the Mercator map of Scripps, with x and y counted from its own corner. "
            "Cut it again with gmt img2grd, without -M."
        )
    lat = np.degrees(np.arctan(np.sinh(np.radians(y))))
    return ds.rename(x="lon", y="lat").assign_coords(
        lon=("lon", x, POSITION_ATTRS["lon"]), lat=("lat", lat, POSITION_ATTRS["lat"])
    )
