"""netCDF grids, as GMT and others write them."""

import re
from pathlib import Path
from typing import Any

import xarray as xr

from xcolloc.data.conventions.metadata import SEA_SURFACE_STANDARD_NAME
from xcolloc.data.conventions.netcdf import load_netcdf, open_groups
from xcolloc.data.conventions.variables import observed
from xcolloc.data.places.map_coordinates import crs_of, with_crs, with_lon_lat
from xcolloc.data.places.positions import POSITION_ATTRS, has_lon_and_lat, map_axes
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.io.grids.rasters import CHUNK_SIDE, MOST_CELLS_AT_ONCE, without_marks
from xcolloc.support.files import PathLike
from xcolloc.terrain.grid_files import (
    from_scripps_mercator,
    is_on_scripps_mercator,
    require_modern_netcdf,
)

_MEAN_SEA_SURFACE = re.compile(r"\bmssh?\b|mean sea surface(?! (temp|sal|slope))")
_NO_HEIGHT = re.compile(
    r"\b(err\w*|accuracy|uncertainty|std|sigma|diff\w*|anomal\w*|above (the )?geoid)\b"
)
_ELLIPSOIDS = {"TOPEX": r"topex|\bt/p\b", "WGS84": r"wgs ?84", "GRS80": r"grs ?80"}


def read_gmt_grid(path: PathLike) -> xr.Dataset:
    """Read a geographic grid of GMT, also one whose axes are called x and y.

    The coordinates of a pixel grid are its cells' centres already, so nothing is shifted.

    Parameters
    ----------
    path : str or path
        A netCDF file.

    Returns
    -------
    Dataset
        With the file's own variable, usually ``z``. Say what it holds with `declare`. A
        mean sea surface is known by its name, and counts as sea surface heights.

    Examples
    --------
    >>> import xcolloc as xc
    >>> xc.open_sample("terrain").colloc.write("heights.nc")
    >>> sorted(xc.read_gmt_grid("heights.nc").dims)
    ['lat', 'lon']
    """
    ds = _loaded(path)
    ds = from_scripps_mercator(ds) if is_on_scripps_mercator(ds) else ds
    plain = {
        old: new
        for old, new in (("x", "lon"), ("y", "lat"))
        if old in ds.dims and new not in ds.variables
    }
    ds = ds.rename(plain)
    for role in plain.values():
        ds[role].attrs = POSITION_ATTRS[role] | {
            k: v for k, v in ds[role].attrs.items() if k != "long_name"
        }
    axes = ds.drop_vars([name for name, values in ds.data_vars.items() if values.ndim > 1])
    steps = {dim: -(-n // CHUNK_SIDE) or 1 for dim, n in axes.sizes.items()}
    try:
        is_grid = Target(axes.thin(steps)).is_grid
    except CollocError as error:
        raise CollocError(f"{path} is not a geographic grid. {error}") from error
    if not is_grid:
        raise CollocError(f"{path} is not a grid. Open tracks with xc.open_tracks.")
    return _with_sea_surface(ds)


def read_netcdf_grid(path: Path, crs: Any = None) -> xr.Dataset:
    """Read a grid in degrees or on a map. `crs` is for one that names no system."""
    with open_groups(path)[""] as ds:
        require_modern_netcdf(ds, path)
        axes, system = None if is_on_scripps_mercator(ds) else map_axes(ds), crs_of(ds)
        is_on_a_map = axes is not None and not has_lon_and_lat(ds) and abs(ds[axes[1]]).max() > 90
    if system is not None and system.is_projected:
        return _with_sea_surface(with_lon_lat(_loaded(path)))
    if is_on_a_map and crs is None:
        raise CollocError(
            f"{path} has no coordinate system, and its coordinates are no degrees. Give it as "
            'crs="EPSG:32719" or --crs.'
        )
    return _with_sea_surface(with_crs(_loaded(path), crs)) if is_on_a_map else read_gmt_grid(path)


def _loaded(path: PathLike) -> xr.Dataset:
    """Load the file, or open it lazily if it is large."""
    with open_groups(path)[""] as ds:
        is_large = any(variable.size > MOST_CELLS_AT_ONCE for variable in ds.variables.values())
    return (
        open_groups(path, chunks=CHUNK_SIDE)[""] if is_large else without_marks(load_netcdf(path))
    )


def _with_sea_surface(ds: xr.Dataset) -> xr.Dataset:
    """Mark a mean sea surface as sea surface heights, unless other things are observed."""
    names = [str(k) for k, v in ds.data_vars.items() if v.ndim >= 2 and _is_mean_sea_surface(v)]
    is_product = any(re.fullmatch(r"(sla|ssha?|adt)(_\w+)?", str(name)) for name in ds.data_vars)
    if len(names) != 1 or is_product or set(observed(ds)) - set(names):
        return ds
    attrs = ds[names[0]].attrs
    # Only what follows the word counts, since the missions that were used are listed too.
    text = " ".join(f"{key} {value}" for key, value in (ds.attrs | attrs).items()).lower()
    near = " ".join(re.findall(r"(?=(.{0,20}ellipsoid.{0,20}))", text))
    named = [name for name, pattern in _ELLIPSOIDS.items() if re.search(pattern, near)]
    known = {"tide_system": "mean_tide"} | ({"ellipsoid": named[0]} if len(named) == 1 else {})
    kept = {k: v for k, v in attrs.items() if k != "ellipsoid" or v in _ELLIPSOIDS}
    marked = ds[names[0]].copy(deep=False)
    marked.attrs = known | kept | {"standard_name": SEA_SURFACE_STANDARD_NAME}
    return ds.assign({names[0]: marked})


def _is_mean_sea_surface(variable: xr.DataArray) -> bool:
    labels = variable.name, variable.attrs.get("long_name"), variable.attrs.get("standard_name")
    words = " ".join(map(str, labels)).lower().replace("_", " ")
    return bool(_MEAN_SEA_SURFACE.search(words)) and not _NO_HEIGHT.search(words)
