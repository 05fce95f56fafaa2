"""The download of a dynamic topography. The file is simulated, in the layout of GMT's grids."""

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import N

ADDRESS = "https://oceania.generic-mapping-tools.org/server/earth/earth_mdt/earth_mdt_07m_g.grd"


def level(lon, lat):
    return np.cos(np.radians(2 * lat)) + 0.3 * np.sin(np.radians(lon))


def test_a_packed_global_grid_is_fetched_and_its_checksum_recorded(mirror):
    grid = xr.Dataset(coords={"lon": np.arange(-180.0, 181), "lat": np.arange(-90.0, 91)})
    grid["z"] = level(grid.lon, grid.lat).T.where(abs(grid.lat) < 80).assign_attrs(units="meter")
    packing = {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -32768, "zlib": True}
    grid.to_netcdf(mirror.path(ADDRESS), encoding={"z": packing})
    ds = xc.points([179.7, 180.2, 359.9, 20.0], [-30.0, 10.0, 55.0, 0.0])
    ds[N] = "point", np.zeros(4)
    removed = ds.colloc.remove(dynamic_topography="cnes-cls22")
    # It is counted from the level of the TOPEX ellipsoid, whose axis is 0.7 m shorter.
    assert removed[N].values == pytest.approx(0.7 - level(ds.lon, ds.lat).values, abs=1e-3)
    assert removed.colloc.dynamic_topography["name"] == "cnes-cls22"

    # The server replaces its files in place.
    (grid + 0.1).to_netcdf(next(mirror.cache.rglob("*.grd")))
    with pytest.raises(xc.CollocError, match="A different dynamic topography"):
        removed.colloc.restore(dynamic_topography="cnes-cls22")
    assert len(mirror.requests) == 2  # in the layout of GMT's mirrors, and in that of a cache
