import numpy as np
import pyproj
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, stations

UTM = pyproj.Transformer.from_crs(4326, 32633, always_xy=True)


def projected(ds):
    east, north = UTM.transform(ds.lon.values, ds.lat.values)
    return ds.drop_vars(["lon", "lat"]).assign(easting=("point", east), northing=("point", north))


def test_data_and_target_on_a_map(tmp_path):
    ds, at = stations(100), xc.grid((2e5, 3e5, 46e5, 47e5), 5e4, crs="EPSG:32633")
    result = projected(ds).colloc.declare(G, crs=32633).colloc.predict(G, at, covariance=MODEL)
    lon, lat = UTM.transform(*np.meshgrid(at.easting, at.northing), direction="INVERSE")
    expected = ds.colloc.predict(G, xc.points(lon, lat), covariance=MODEL)[G]
    np.testing.assert_allclose(result[G].values.ravel(), expected, atol=1e-6)
    assert result[G].dims == ("northing", "easting")
    result.colloc.write(tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc")
    assert pyproj.CRS.from_cf(stored[stored[G].grid_mapping].attrs).to_epsg() == 32633


def test_a_grid_mapping_and_kilometres_are_enough():
    ds = stations(100)
    on_map = projected(ds).assign(utm=((), 0, pyproj.CRS(32633).to_cf())).rename(easting="x")
    on_map["x"] = (on_map.x / 1e3).assign_attrs(units="km")
    found = on_map.chunk(40).colloc.predict(G, on_map, covariance=MODEL)
    np.testing.assert_allclose(found[G], ds.colloc.predict(G, ds, covariance=MODEL)[G], atol=1e-6)
    xr.testing.assert_equal(found.x.variable, on_map.x.variable)


def test_map_coordinates_need_their_system():
    with pytest.raises(xc.CollocError, match="crs="):
        projected(stations(20)).colloc.predict(G, xc.points(12, 42), covariance=MODEL)
    with pytest.raises(xc.CollocError, match="not known"):
        xc.points(0, 0, crs="EPSG:1")
