"""Which reader a grid file needs. It is here because `Terrain` asks too, and not only `io`."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from xcolloc.data.conventions.netcdf import is_netcdf
from xcolloc.data.places.positions import POSITION_ATTRS
from xcolloc.errors import CollocError
from xcolloc.support.gravsoft_grid import looks_like_grid
from xcolloc.support.raster_text import gxf_raster, is_gxf, xyz_raster
from xcolloc.support.rasters import Raster, is_raster, open_raster
from xcolloc.support.text import TextFile, read_text


def is_netcdf_grid(path: Path) -> bool:
    """Tell a netCDF grid. A bathymetric attributed grid is HDF5 too, but GDAL reads it."""
    return path.is_file() and is_netcdf(path) and path.suffix.lower() != ".bag"


def raster_or_text(path: Path, precision: type) -> Raster | TextFile:
    """Open a raster, or return the text for the readers of GRAVSOFT, ICGEM and ISG."""
    if is_raster(path):
        return open_raster(path, precision)
    text = read_text(path)
    if is_gxf(path):
        return gxf_raster(text, precision)
    if (first := next(filter(str.strip, text.lines), None)) is None:
        raise text.error(None, "it is empty. Fetch it again.")
    is_gravsoft = re.fullmatch(r"([-\d.]+\s+){5}[\d.]+", first.strip()) or looks_like_grid(text)
    is_named = path.suffix.lower() in (".gri", ".gdf", ".isg")
    if is_gravsoft or is_named or any(line.startswith("end_of_head") for line in text.lines):
        return text
    return xyz_raster(text, precision) or open_raster(path, precision)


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
    """Recognise GMT's img2grd -M, whose x and y look like degrees, though y is no latitude."""
    return "y" in ds.dims and "Spherical Mercator" in str(ds["y"].attrs)


def from_scripps_mercator(ds: xr.Dataset) -> xr.Dataset:
    """Invert the Mercator projection, φ = atan(sinh y). The latitudes are not evenly spaced."""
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
