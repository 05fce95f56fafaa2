"""Land below sea level has no water over it. The terrains are simulated, in real places."""

import harmonica
import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, R

D = "gravity_disturbance"
PLATE = 2 * np.pi * 6.6743e-11 * 1e5
pytestmark = pytest.mark.filterwarnings("ignore:The terrain model ends")


def profile(lons, heights, lat, step=0.02):
    """Heights that vary from west to east only, half a degree to either side of a latitude."""
    lon, lats = np.arange(lons[0], lons[-1], step), lat + np.arange(-0.5, 0.5, step)
    values = np.interp(lon, lons, heights) + 0 * lats[:, None]
    return xr.DataArray(values, {"lat": lats, "lon": lon})


# The Mediterranean, the hills of Samaria and the valley of the Jordan.
LEVANT = profile(
    [34.0, 34.5, 34.85, 35.2, 35.45, 35.65, 35.9], [-1200, -900, 0, 700, -330, -330, 800], 32.25
)
AT_SEA_AND_IN_THE_VALLEY = xc.points([34.4, 35.55], [32.25, 32.25], [0.0, -330.0])


def ground(terrain, lon, lat):
    return terrain.surface(xc.points(lon, lat)).height.values


def test_one_grid_has_both_the_sea_and_a_dry_valley():
    terrain = xc.Terrain(LEVANT, on_ground=False)
    assert ground(terrain, [34.4, 35.55], [32.25] * 2) == pytest.approx([0, -330])
    assert "found to be dry land" in repr(terrain)
    east, north = R * np.radians(1) * np.array([np.cos(np.radians(32.25)), 1])
    x, y = np.meshgrid(LEVANT.lon * east, LEVANT.lat * north)
    heights, at = LEVANT.values, AT_SEA_AND_IN_THE_VALLEY
    sides = x - 0.01 * east, x + 0.01 * east, y - 0.01 * north, y + 0.01 * north
    prisms = np.column_stack([a.ravel() for a in (*sides, heights.clip(max=0), heights.clip(0))])
    density = np.where(heights > 0, 2670, np.where(x < 35 * east, 1030 - 2670, -2670))
    place = at.lon.values * east, at.lat.values * north, at.height.values
    expected = harmonica.prism_gravity(place, prisms, density.ravel(), "g_z")
    found = terrain.evaluate(D, at, kind="topography")[D].values
    assert found == pytest.approx(expected, abs=0.35)


def test_a_dry_valley_gives_what_a_terrain_without_water_gives():
    valley, at = (
        LEVANT.sel(lon=slice(35.1, None)),
        xc.points([35.55, 35.3], [32.2] * 2, [-330, 290]),
    )
    found, expected = xc.Terrain(valley), xc.Terrain(valley, water_density=0)
    for name in G, "height_anomaly", "gradient_uu":
        np.testing.assert_allclose(
            found.evaluate(name, at)[name], expected.evaluate(name, at)[name]
        )
    # The sea, 60 km away, has little pull on the valley's floor.
    for terrain, tolerance in (found, 1e-9), (xc.Terrain(LEVANT), 0.3):
        corrections = (t.correction(at).terrain_correction for t in (terrain, expected))
        np.testing.assert_allclose(*corrections, atol=tolerance)


def test_the_residual_of_a_flat_dry_floor_is_nothing_though_the_grid_has_a_sea():
    flat = profile([34.0, 34.5, 34.85, 34.95, 35.05, 36.2], [-900, -900, 0, 50, -300, -300], 32.25)
    residual = xc.Terrain(flat, smooth=0.1).evaluate(G, xc.points(35.7, 32.25, -300))[G]
    assert abs(residual.item()) < 0.05 * PLATE * 1030 * 300


@pytest.mark.parametrize(
    ("lons", "heights", "lat", "lon", "expected"),
    [
        # The mask's coast is at 34.85°, and this sea reaches 20 km farther.
        ([34.4, 35.0, 35.1, 35.4], [-900, -50, 0, 700], 32.25, 35.0, 0),
        # A fjord that the mask lacks, and that the grid cuts off from the sea.
        ([6.7, 6.88, 6.92, 7.1], [900, -200, -200, 900], 60.75, 6.9, 0),
        # A polder, with no dike between it and the North Sea.
        ([3.8, 4.3, 4.5, 5.0], [-30, -15, -4, -4], 52.15, 4.76, -4),
        ([3.8, 4.3, 4.5, 5.0], [-30, -15, -4, -4], 52.15, 4.1, 0),
        # The mask counts the Caspian and Lake Superior as land. The Caspian's shore is dry.
        ([47.0, 48.4, 49.0, 50.0], [20, -26, -60, -600], 42.9, 49.6, 0),
        ([47.0, 48.4, 49.0, 50.0], [20, -26, -60, -600], 42.9, 48.05, -14.5),
        ([-88.0, -87.5, -87.0], [200, -150, 200], 47.5, -87.5, 0),
        # No valley is so deep, so this is a simulated ocean.
        ([10.0, 11.0], [-3000, -2000], 46.5, 10.5, 0),
    ],
)
def test_water_stays_where_the_mask_calls_it_land(lons, heights, lat, lon, expected):
    terrain = xc.Terrain(profile(lons, heights, lat))
    assert ground(terrain, lon, lat) == pytest.approx(expected, abs=0.01)


def test_a_density_of_water_floods_a_terrain_that_would_have_none():
    valley = LEVANT.sel(lon=slice(35.1, None))
    assert ground(xc.Terrain(valley, water_density=1000), 35.55, 32.25) == 0
    assert ground(xc.Terrain(LEVANT, water_density=1027), 35.55, 32.25) == pytest.approx(-330)


def test_a_saved_solution_keeps_its_dry_land(tmp_path):
    data = AT_SEA_AND_IN_THE_VALLEY.assign({G: ("point", [5.0, -60])}).colloc.declare(G, noise=1)
    (solution := data.colloc.fit(MODEL, terrain=xc.Terrain(LEVANT))).to_netcdf(tmp_path / "a.nc")
    at = xc.points(35.5, 32.3, -330)
    xr.testing.assert_allclose(
        xc.open_solution(tmp_path / "a.nc").predict(G, at), solution.predict(G, at)
    )
