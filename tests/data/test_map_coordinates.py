import numpy as np
import pyproj
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, stations
from xcolloc.data.places.coordinate_systems import spelled
from xcolloc.data.places.map_coordinates import crs_of
from xcolloc.data.results.target import Target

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


def metres_apart(ds, lon, lat):
    return pyproj.Geod(ellps="WGS84").inv(ds.lon.item(), ds.lat.item(), lon, lat)[2]


def in_system(crs, lon, lat):
    return pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)


def table(**columns):
    return xr.Dataset({name: ("point", np.atleast_1d(each)) for name, each in columns.items()})


# Tokyo, NAD27, ED50, and the grads from Paris of NTF.
@pytest.mark.parametrize(
    ("code", "lon", "lat"), [(4301, 139.7, 35.7), (4267, -121, 38), (4230, -3, 40), (4807, 3, 47)]
)
def test_degrees_on_another_datum_are_shifted_once(code, lon, lat):
    x, y = in_system(code, lon, lat)
    declared = table(lon=x, lat=y).colloc.declare(crs=code)
    mapped = table(lon=x, lat=y).assign(crs=((), 0, pyproj.CRS(code).to_cf()))
    twice = declared.colloc.declare(crs=code)
    for ds in xc.points(x, y, crs=code), declared, twice, Target(mapped).dataset:
        assert metres_apart(ds, lon, lat) < 0.05
    assert metres_apart(declared.colloc.declare(crs=4326), x, y) < 0.05


def test_a_grid_on_another_datum_keeps_its_own_axes():
    grid = xc.grid((139, 140, 35, 36), 0.5).colloc.declare(crs=4301)
    np.testing.assert_allclose(
        in_system(4301, grid.lon[0], grid.lat[0])[0], grid.easting, atol=1e-6
    )
    assert xc.grid((-100, -99, 35, 36), 0.5, crs="EPSG:4269").lon.ndim == 1


@pytest.mark.parametrize(
    ("code", "lon", "lat"), [(31467, 9.2, 49.6), (2053, 29.3, -26.0), (3006, 15.5, 60.0)]
)
def test_a_column_x_that_can_only_be_the_northing(code, lon, lat):
    east, north = in_system(code, lon, lat)
    assert metres_apart(table(x=north, y=east).colloc.declare(crs=code), lon, lat) < 0.05
    assert metres_apart(table(x=east, y=north).colloc.declare(crs=code), lon, lat) < 0.05


def test_where_both_readings_fit_the_columns_must_be_named():
    east, north = in_system(2180, 21.8, 50.5)
    with pytest.raises(xc.CollocError, match="'x' may be the northing"):
        table(x=north, y=east).colloc.declare(crs=2180)
    named = table(easting=east, northing=north).colloc.declare(crs=2180)
    for each in named, named.colloc.declare(crs=2180):
        assert metres_apart(each, 21.8, 50.5) < 0.05


def test_the_wrong_hemisphere_is_outside_the_area_of_use():
    east, north = in_system(32619, -70, 40)
    xc.points(east, north, crs=32619)
    with pytest.warns(xc.CollocWarning, match="outside the area of use of ETRS89"):
        xc.points(east, north - 4e6, crs=25832)


def test_plain_metres_need_only_a_rough_place():
    east, north = np.array([1000.0, 1030.0]), np.array([2000.0, 2040.0])
    given = xc.points(east, north, crs="local:10.5,46.5")
    one_place = Target(table(x=east, y=north).assign_coords(lon=10.5, lat=46.5)).dataset
    for ds in given, one_place:
        azimuth, _, metres = pyproj.Geod(ellps="WGS84").inv(*np.c_[ds.lon, ds.lat].ravel())
        assert metres == pytest.approx(50, abs=1e-3) and azimuth == pytest.approx(36.87, abs=0.02)
    assert xc.points(5e5, 5e6, crs="local:10.5,46.5,5e5,5e6").lat.item() == pytest.approx(46.5)
    with pytest.warns(xc.CollocWarning, match="outside the area of use of local"):
        xc.points(5e5, 2e6, crs="local:10.5,46.5")
    with pytest.raises(xc.CollocError, match="local:LON,LAT"):
        xc.points(0, 0, crs="local:10.5")


@pytest.mark.parametrize("text", ["local:10.5,-46.123456", "local:-3,5,1000,-20.5", "EPSG:32632"])
def test_a_system_is_spelled_as_it_was_given(text):
    assert spelled(crs_of(xc.points(1000, 20, crs=text))) == text


@pytest.mark.parametrize(
    ("crs", "attrs", "metres", "surface"),
    [
        ("EPSG:26913+6360", {}, 1000 * 1200 / 3937, "sea_level"),
        ("EPSG:26913+6360", {"units": "m"}, 1000, "sea_level"),
        ("EPSG:26913+5715", {}, -1000, "sea_level"),
        (pyproj.CRS(26913).to_3d(), {}, 1000, "ellipsoid"),
        ("EPSG:26913", {"long_name": "Height above the ellipsoid"}, 1000, "ellipsoid"),
        ("EPSG:26913", {"comment": "The datum is WGS84."}, 1000, None),
    ],
)
def test_what_a_system_and_the_attributes_say_of_heights(crs, attrs, metres, surface):
    ds = table(easting=5e5, northing=4e6).assign(height=("point", [1000.0], attrs))
    target = Target(ds.colloc.declare(crs=crs))
    assert target.sites.height == pytest.approx([metres])
    assert target.layout.height_surface(target.dataset) == surface
    if not attrs:
        assert Target(xc.points(5e5, 4e6, 1000, crs=crs)).sites.height == pytest.approx([metres])


def test_declaring_heights():
    ds = xc.points(10, 45, 100)
    ds.height.attrs["standard_name"] = "height_above_reference_ellipsoid"
    declared = ds.colloc.declare(heights="sea_level")
    assert declared.height.counted_from == "sea_level"
    assert declared.height.standard_name == "height_above_mean_sea_level"
    assert "counted_from" not in ds.height.attrs
    for bad, options, message in (
        (ds, {"heights": "geoid"}, "Unknown heights"),
        (ds, {"heights": "ellipsoid", "noise": 1}, "describes a variable"),
        (ds.drop_vars("height"), {"heights": "ellipsoid"}, "needs heights"),
    ):
        with pytest.raises(xc.CollocError, match=message):
            bad.colloc.declare(**options)
