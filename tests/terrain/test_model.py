"""Reading terrain models, and removing and restoring them."""

import gzip

import numpy as np
import pytest
import rasterio
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, rms
from xcolloc.data.places.coordinate_systems import from_lon_lat, parsed_crs

AXES = {"lat": np.linspace(46, 47, 61), "lon": np.linspace(-72, -71, 61)}
SITES = xc.points([-71.7, -71.35], [46.6, 46.25])


def ramp(lon, lat):
    return 500 + 600 * (lon + 72) + 1200 * (lat - 46)


RAMP = xr.DataArray(ramp(AXES["lon"], AXES["lat"][:, None]), AXES)


def write_tiff(path, values, crs, west, north, step):
    place = rasterio.Affine(step, 0, west, 0, -step, north)
    shape = {"height": values.shape[0], "width": values.shape[1], "count": 1}
    with rasterio.open(path, "w", **shape, dtype="float32", crs=crs, transform=place) as file:
        file.write(values.astype("float32"), 1)


def in_utm(path):
    east, north = from_lon_lat(parsed_crs(32619), -71.5, 46.5)
    at = xc.grid((east - 4e4, east + 4e4, north - 5e4, north + 5e4), 1000, crs=32619)
    write_tiff(
        path, ramp(at.lon, at.lat).values[::-1], "EPSG:32619", east - 40_500, north + 50_500, 1000
    )


WRITERS = {
    "a.nc": lambda path: RAMP[::-1].T.rename("z").rename(lon="x", lat="y").to_netcdf(path),
    "feet.nc": lambda path: (RAMP / 0.3048).assign_attrs(units="ft").rename("z").to_netcdf(path),
    "a.gri": lambda path: RAMP.to_dataset(name="z").colloc.write(path),
    "N46W072.hgt.gz": lambda path: path.write_bytes(
        gzip.compress(RAMP.values[::-1].round().astype(">i2").tobytes())
    ),
    "a.tif": lambda path: write_tiff(
        path, RAMP.values[::-1], "EPSG:4326", -72 - 1 / 120, 47 + 1 / 120, 1 / 60
    ),
    "utm.tif": in_utm,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_puts_the_ground_in_its_place(tmp_path, name):
    WRITERS[name](tmp_path / name)
    heights = xc.Terrain(tmp_path / name).surface(SITES).height
    np.testing.assert_allclose(heights, ramp(SITES.lon, SITES.lat), atol=0.05)


def test_real_files(data):
    washington = xc.points(-71.3033, 44.2705)
    summit = xc.Terrain(data / "formats" / "N44W072.hgt.gz").surface(washington).height
    assert summit == pytest.approx(1917, abs=20)
    with rasterio.open(data / "formats" / "texas_dem.tif") as file:
        place, height = file.xy(100, 200), file.read(1)[100, 200]
    found = xc.Terrain(data / "formats" / "texas_dem.tif").surface(xc.points(*place)).height
    assert found == pytest.approx(height, abs=0.01)


def test_holes_are_counted_and_filled():
    holed = RAMP.copy()
    holed[35:38, 17:20] = -32768
    terrain = xc.Terrain([holed, RAMP[::4, ::4]])
    assert "9 holes filled from a coarser grid" in repr(terrain)
    assert terrain.surface(SITES).height[0] == pytest.approx(ramp(-71.7, 46.6), abs=0.1)


def test_a_grid_that_ends_too_soon_and_sites_in_the_rock_are_reported():
    ground = xc.Terrain(RAMP).surface(SITES)
    with pytest.warns(xc.CollocWarning, match="ends within 60 km"):
        xc.Terrain(RAMP, radius=60e3).evaluate(G, ground)
    with pytest.warns(xc.CollocWarning, match="inside the rock"):
        xc.Terrain(RAMP).evaluate(G, SITES)
    with pytest.raises(xc.CollocError, match="outside the terrain"):
        xc.Terrain(RAMP).surface(xc.points(0, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"density": 2.67}, "kg/m³"), ({"radius": 99}, "metres"), ({"smooth": 55e3}, "degrees")],
)
def test_wrong_units_are_refused(options, message):
    with pytest.raises(xc.CollocError, match=message):
        xc.Terrain(RAMP, **options)


@pytest.fixture(scope="module")
def terrain():
    return xc.Terrain(xc.open_sample("terrain"))


@pytest.fixture(scope="module")
def survey(terrain):
    at = terrain.surface(xc.grid((10, 11, 46, 47), 0.1))
    ds = xc.simulate(MODEL, at, G, noise=0.2)[[G, f"{G}_error"]].drop_vars("covariance_model")
    return ds.assign({G: ds[G].copy(data=ds[G].values + terrain.evaluate(G, at)[G].values)})


ESTIMATORS = {
    "predict": lambda ds, at, **more: ds.colloc.predict(N, at, covariance=MODEL, **more),
    "tiles": lambda ds, at, **more: ds.colloc.predict(
        N, at, covariance=MODEL, cap=1, chunks=2, **more
    ),
    "fit": lambda ds, at, **more: ds.colloc.fit(MODEL, **more).predict(N, at),
    "stokes": lambda ds, at, **more: ds.colloc.stokes(at, errors=False, **more),
    "interpolate": lambda ds, at, **more: ds.colloc.interpolate(
        G, at, method="nearest", errors=False, **more
    ),
    "adjust": lambda ds, at, **more: ds.colloc.adjust(
        G, at, basis=xc.PointMasses(xc.grid((10, 11, 46, 47), 0.25, -30e3)), **more
    ),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_terrain_is_removed_and_restored(terrain, survey, name):
    at, estimator = (
        terrain.surface(xc.points([10.33, 10.61, 10.5], [46.42, 46.58, 46.5])),
        ESTIMATORS[name],
    )
    found = estimator(survey, at, terrain=terrain).compute()
    quantity = G if G in found else N
    by_hand = survey.assign({G: survey[G].copy(data=survey[G] - terrain.evaluate(G, survey)[G])})
    expected = estimator(by_hand, at)[quantity] + terrain.evaluate(quantity, at)[quantity]
    np.testing.assert_allclose(found[quantity], expected, atol=1e-6)
    assert found.colloc.terrain["density"] == 2670


def test_marks_survive_a_file_and_nothing_is_removed_twice(terrain, survey, tmp_path):
    field = xc.ReferenceField.builtin(90)
    whole = survey.colloc.restore(field)
    whole.colloc.remove(field, terrain=terrain).to_netcdf(tmp_path / "a.nc")
    residuals, at = xr.load_dataset(tmp_path / "a.nc"), terrain.surface(xc.points(10.33, 46.42))
    assert residuals.xcolloc_format == 4 and residuals.colloc.terrain["smooth"] == 2
    assert rms(residuals.colloc.restore(field, terrain=terrain)[G] - whole[G]) < 1e-9
    options = {"covariance": MODEL, "reference": field, "terrain": terrain}
    expected = whole.colloc.predict(N, at, **options)[N]
    np.testing.assert_allclose(residuals.colloc.predict(N, at, **options)[N], expected)
    in_steps = residuals.colloc.predict(N, at, covariance=MODEL).colloc.restore(
        field, terrain=terrain
    )
    np.testing.assert_allclose(in_steps[N], expected)
    with pytest.raises(xc.CollocError, match="different terrain"):
        residuals.colloc.restore(terrain=xc.Terrain(xc.open_sample("terrain"), density=2400))


def test_a_saved_solution_holds_its_terrain(terrain, survey, tmp_path):
    solution, at = (
        survey.colloc.fit(MODEL, terrain=terrain),
        terrain.surface(xc.points(10.33, 46.42)),
    )
    solution.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_allclose(
        xc.open_solution(tmp_path / "a.nc").predict(G, at), solution.predict(G, at)
    )
