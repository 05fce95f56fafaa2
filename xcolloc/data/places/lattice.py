"""A table of points that is a whole grid, as xyz files are, made into a grid again."""

import numpy as np
import xarray as xr

from xcolloc.data.places.positions import POSITION_ATTRS, Positions
from xcolloc.data.results.target import Target
from xcolloc.geometry import Array, lon_span, wrap


def as_grid_if_lattice(ds: xr.Dataset) -> xr.Dataset:
    """Make a grid of points that are each node of an even lattice once, in any order."""
    layout = Positions.from_dataset(ds)
    dims = layout.dims(ds)
    if len(dims) != 1 or layout.has_bounds(ds) or ds.sizes[dims[0]] < 4:
        return ds
    sites = Target(ds).sites
    if not sites.is_placed.all():
        return ds
    lon = sites.lon if np.ptp(sites.lon) >= 360 else wrap(sites.lon, np.mean(lon_span(sites.lon)))
    east, north = _axis(lon), _axis(sites.lat)
    if east is None or north is None:
        return ds
    rows = np.full((len(north[0]), len(east[0])), -1)
    rows[north[1], east[1]] = np.arange(len(sites))
    if rows.size != len(sites) or rows.min() < 0:
        return ds
    rest = ds.drop_vars([layout.lon, layout.lat, dims[0]], errors="ignore")
    axes = {"lat": north[0], "lon": east[0]}
    return rest.isel({dims[0]: xr.Variable(("lat", "lon"), rows)}).assign_coords(
        {role: (role, values, POSITION_ATTRS[role]) for role, values in axes.items()}
    )


def _axis(values: Array) -> tuple[Array, Array] | None:
    """Find the even axis that holds the values, to a text file's digits, and their indices."""
    gaps = np.diff(np.unique(values))
    if not len(gaps):
        return None
    count = int(np.sum(gaps > gaps.max() / 2)) + 1
    axis, step = np.linspace(values.min(), values.max(), count, retstep=True)
    places = np.round((values - axis[0]) / step).astype(int)
    return (axis, places) if np.abs(values - axis[places]).max() <= 0.05 * step else None
