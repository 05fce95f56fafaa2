"""Files of any supported kind, told apart by their contents."""

import re

import xarray as xr

from xcolloc.data.netcdf import is_netcdf, open_netcdf
from xcolloc.data.positions import Positions
from xcolloc.errors import CollocError
from xcolloc.io.altimetry import open_tracks
from xcolloc.io.gmt import read_gmt_grid
from xcolloc.io.gravsoft import read_gravsoft
from xcolloc.io.table import read_table
from xcolloc.support.files import expand


def open_files(
    paths: list[str], columns: list[str] | None = None, gravsoft: bool = False
) -> list[xr.Dataset]:
    """All track files as one Dataset, and each other file as its own."""
    tracks, others = [], []
    for file in expand(paths):
        if not is_netcdf(file):
            is_gravsoft = gravsoft or file.suffix.lower() == ".gri"
            others.append((read_gravsoft if is_gravsoft else read_table)(file, columns=columns))
            continue
        ds = open_netcdf(file)
        if "featureType" not in ds.attrs and ("xcolloc_format" in ds.attrs or _is_stations(ds)):
            others.append(ds)
        elif any(
            {x, y} <= {str(dim).lower() for dim in ds.dims}
            for x, y in (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))
        ):
            others.append(read_gmt_grid(file))
        else:
            tracks.append(file)
    return [open_tracks(tracks), *others] if tracks else others


def _is_stations(ds: xr.Dataset) -> bool:
    """Points or blocks, with nothing that makes them tracks."""
    try:
        layout = Positions.of(ds)
    except CollocError:
        return False
    is_timed = any(re.match("time|jday", str(name)) for name in ds.variables)
    return len(layout.dims(ds)) == 1 and not (layout.time or layout.arc or is_timed)
