"""Grids in the wrong unit, sign or place are put right or refused, and simulated ones pass."""

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from xcolloc.geometry import Sites
from xcolloc.reference.land import is_land
from xcolloc.reference.smooth_heights import smooth_heights

FOOT = 0.3048


def like_the_earth(west, south, side=1.5, step=0.025):
    """The package's own heights with simulated hills on them, and a simulated sea floor."""
    lon, lat = (start + np.arange(0, side, step) for start in (west, south))
    x, y = np.meshgrid(lon, lat)
    land = smooth_heights(Sites.at(x.ravel(), y.ravel())).reshape(x.shape).clip(1)
    land *= 1 + 0.1 * np.sin(70 * x) * np.cos(50 * y)
    return xr.DataArray(
        np.where(is_land(x, y), land, 100 * np.sin(9 * x) - 800), {"lat": lat, "lon": lon}
    )


def assert_reads_as(given, true, **options):
    at = xc.points(true.lon.values[5:-5:7], true.lat.values[5:-5:7][: len(true.lon[5:-5:7])])
    found = xc.Terrain(given, water_density=0, **options).surface(at).height
    np.testing.assert_allclose(found, true.sel(lon=at.lon, lat=at.lat), atol=0.01)


@pytest.fixture(scope="module")
def rockies():
    """Most of it is higher in feet than any mountain is in metres."""
    return like_the_earth(-107, 38)


@pytest.mark.parametrize("factor", [1, 1 / FOOT, -1, -1 / FOOT])
def test_the_unit_and_the_sign_are_found(rockies, factor):
    assert_reads_as(factor * rockies, rockies)
    assert ("found to be feet" in repr(xc.Terrain(factor * rockies))) == (abs(factor) > 1)


def test_a_declaration_overrules_the_earth():
    hills = like_the_earth(-83, 35) / FOOT
    assert_reads_as(hills.assign_attrs(units="m"), hills)
    assert_reads_as(hills, hills, units="m")
    assert_reads_as(-hills, -hills, units="m", positive="up")


def test_a_declared_unit_is_for_the_grids_that_state_none(rockies):
    fine, coarse = (rockies[20:40, 20:40] / FOOT), rockies[::2, ::2].assign_attrs(units="m")
    terrain = xc.Terrain([fine, coarse], units="ft")
    at = xc.points(rockies.lon.values[[4, 30]], rockies.lat.values[[4, 30]])
    np.testing.assert_allclose(terrain.surface(at).height, rockies.values[[4, 30], [4, 30]], 1e-5)


def test_a_tile_that_shows_nothing_follows_its_neighbour(rockies):
    strip = rockies[:, -3:] / FOOT
    terrain = xc.Terrain([rockies[:, :-3] / FOOT, strip])
    found = terrain.surface(xc.points(strip.lon.values[1], strip.lat.values[9])).height
    assert found == pytest.approx(rockies.values[9, -2])


def test_another_scale_is_refused(rockies):
    with pytest.raises(xc.CollocError, match=r"0\.001\d* times those of the Earth|0\.000\d+ times"):
        xc.Terrain(rockies / 1000)
    assert_reads_as(rockies / 1000, rockies, units="km")


@pytest.mark.filterwarnings("ignore:The terrain has .* holes")
def test_positive_depths_that_end_at_the_coast():
    coast = like_the_earth(8, 43.2)
    terrain = xc.Terrain((-coast).where(coast < 0), water_density=0)
    at = xc.points(coast.lon.values[40], coast.lat.values[5])
    assert terrain.surface(at).height == pytest.approx(coast.values[5, 40])


@pytest.mark.parametrize(
    ("misplaced", "cause"),
    [
        (lambda z: z.copy(data=z.values[::-1]), "rows run the other way"),
        (lambda z: z.assign_coords(lon=-z.lon), "longitudes change sign"),
        (lambda z: z.assign_coords(lon=z.lon - 6), "UTM zone to the east"),
    ],
)
def test_a_grid_in_the_wrong_place_is_refused(rockies, misplaced, cause):
    with pytest.raises(xc.CollocError, match=cause):
        xc.Terrain(misplaced(rockies))
    xc.Terrain(misplaced(rockies), units="m", positive="up")


def test_simulated_terrains_pass_anywhere(rng):
    sample = xc.open_sample("terrain").elevation[:60, :60].drop_attrs()
    for lon, lat in rng.uniform((-120, -30), (140, 60), (15, 2)):
        moved = sample.assign_coords(lon=sample.lon - 9.5 + lon, lat=sample.lat - 45.6 + lat)
        ashore = moved if is_land(lon, lat) else 0 * moved + 700
        assert_reads_as(ashore, ashore)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "factor"),
    [
        ("formats/texas_dem.tif", 1 / FOOT),
        ("land/south-africa-topography.nc", 1 / FOOT),
        ("land/south-africa-topography.nc", -1),
        ("south_atlantic/equator_depths.nc", -1),
    ],
)
def test_real_grids_with_no_name_and_no_unit(data, file, factor):
    true = next(v for v in xc.read_grid(data / file).data_vars.values() if v.ndim == 2)
    true = xr.DataArray(
        true.values.astype(float), {name[:3]: true[name].values for name in true.dims}
    )
    at = xc.points(true.lon.values[20:160:20], true.lat.values[20:160:20])
    found = xc.Terrain(factor * true, water_density=0).surface(at).height
    np.testing.assert_allclose(found, true.sel(lon=at.lon, lat=at.lat), atol=0.5)
