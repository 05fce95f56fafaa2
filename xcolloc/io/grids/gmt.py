"""GMT's netCDF grids."""

import xarray as xr

from xcolloc.data.conventions.netcdf import load_netcdf
from xcolloc.data.places.positions import POSITION_ATTRS
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.support.files import PathLike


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
        With the file's own variable, usually ``z``. Say what it holds with `declare`.

    Examples
    --------
    >>> import xcolloc as xc
    >>> xc.open_sample("terrain").colloc.write("heights.nc")
    >>> sorted(xc.read_gmt_grid("heights.nc").dims)
    ['lat', 'lon']
    """
    ds = load_netcdf(path)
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
    try:
        is_grid = Target(ds).is_grid
    except CollocError as error:
        raise CollocError(f"{path} is not a geographic grid. {error}") from error
    if not is_grid:
        raise CollocError(f"{path} is not a grid. Open tracks with xc.open_tracks.")
    return ds
