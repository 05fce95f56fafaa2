"""What is no height though it looks like one, and where a terrain has none. All is simulated."""

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.rasters import write_raster

PLATEAU = np.full((100, 100), 1500)


def grid(heights, west, south, step, count):
    lon, lat = west + step * np.arange(count), south + step * np.arange(count)
    return xr.DataArray(heights(*np.meshgrid(lon, lat)), {"lat": lat, "lon": lon})


def with_corner(path, fill, **options):
    heights = PLATEAU.copy()
    heights[:30, :30] = fill
    return write_raster(path / "a.tif", heights, 4326, (10, 47, 0.01), dtype="int16", **options)


def test_pictures(tmp_path):
    with pytest.raises(xc.CollocError, match="colour image"):
        xc.Terrain(
            write_raster(tmp_path / "a.tif", [PLATEAU] * 3, 4326, (10, 47, 0.01), dtype="uint8")
        )
    with pytest.raises(xc.CollocError, match="8-bit"):
        xc.Terrain(write_raster(tmp_path / "a.tif", PLATEAU, 4326, (10, 47, 0.01), dtype="uint8"))


@pytest.mark.parametrize(
    ("fill", "unit"),
    [(-999, "m"), (-99, "m"), (-9999, "ft"), (9999, "ft"), (0, "m"), (-1, "m"), (-500, "m")],
)
def test_a_fill_is_a_hole(tmp_path, fill, unit):
    with pytest.warns(xc.CollocWarning, match="900 holes"):
        terrain = xc.Terrain(with_corner(tmp_path, fill, about={"units": [unit]}))
    expected = 1500 * (0.3048 if unit == "ft" else 1)
    assert terrain.surface(xc.points(10.1, 46.9)).height == pytest.approx(expected)


def test_voids_of_any_size_are_told_from_the_sea_of_the_same_grid():
    """The coast of Liguria, with the sea at 0 to the south of 44.3°."""
    true = grid(lambda lon, lat: np.clip(3000 * (lat - 44.3), 0, None), 8.6, 43.9, 0.01, 100)
    voided = true.copy()
    voided[70:74, 20:24], voided[85, 50], voided[60:63, 70:73] = 0, 0, 999
    with pytest.warns(xc.CollocWarning, match="26 holes"):
        terrain = xc.Terrain(voided)
    at = xc.points([8.81, 9.1, 9.31, 9.0], [44.61, 44.75, 44.51, 44.0])
    assert terrain.surface(at).height.values == pytest.approx([930, 1350, 630, 0], abs=61)


def test_zeros_in_the_deep_sea_are_holes():
    depths = grid(lambda lon, lat: 100 * lat - 5000, -30.5, 10, 0.01, 100)
    depths[50:53, 50:53] = 0
    with pytest.warns(xc.CollocWarning, match="9 holes"):
        terrain = xc.Terrain(depths, water_density=0)
    assert terrain.surface(xc.points(-29.99, 10.51)).height == pytest.approx(-3949, abs=3)


def test_a_simulated_block_keeps_the_plain_around_it():
    block = grid(
        lambda lon, lat: 1500.0 * (np.hypot(lon - 10.5, lat - 46.5) < 0.2), 10, 46, 0.01, 100
    )
    assert xc.Terrain(block).surface(xc.points(10.1, 46.1)).height == 0


def test_a_sea_with_no_data_is_not_filled_with_the_cliffs():
    land = grid(lambda lon, lat: np.where(lat > 44.42, 200.0, np.nan), 8.6, 43.9, 0.01, 100)
    with pytest.warns(xc.CollocWarning, match="holes"):
        terrain = xc.Terrain(land)
    assert terrain.surface(xc.points(9, 44.1)).height == 0 and "at sea set to 0" in repr(terrain)


@pytest.mark.filterwarnings("ignore:The terrain has .* holes")
def test_nothing_is_complete_where_the_terrain_has_no_heights():
    whole = grid(lambda lon, lat: 1500 + 0 * lon, 10, 46, 0.01, 100)
    stations = xc.points([10.3, 10.85, 11.5], [46.5] * 3, 1500.0)
    stations = stations.assign(gravity=("point", [980_350.0] * 3))
    with pytest.warns(xc.CollocWarning, match="outside the terrain model, or far within a hole"):
        reduced = stations.colloc.reduce_gravity(terrain=xc.Terrain(whole.where(whole.lon < 10.6)))
    for name in "terrain_correction", "bouguer_anomaly":
        assert reduced[name].isnull().values.tolist() == [False, True, True]
    assert reduced.gravity_anomaly.notnull().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The terrain model ends")
def test_a_complete_bouguer_map_ends_with_its_terrain():
    terrain = xc.Terrain(xc.open_sample("terrain").sel(lon=slice(None, 10.5)))
    stations = xc.open_sample("stations").isel(point=slice(150))
    with pytest.warns(xc.CollocWarning, match="outside the terrain model"):
        result = stations.colloc.estimate(
            "bouguer_anomaly", terrain=terrain, spacing=0.15, progress=False, check=False
        )
    for name in "bouguer_anomaly", "bouguer_anomaly_error":
        assert result[name].sel(lon=slice(10.52, None)).isnull().all()
        assert result[name].sel(lon=slice(10.1, 10.48), lat=slice(46.2, 46.8)).notnull().all()


def test_real_heights_are_not_taken_for_fills():
    scarp = grid(
        lambda lon, lat: np.round(-999 - 6000 * np.clip(lon + 30, -0.1, 0.1)), -30.5, 10, 0.01, 100
    )
    assert xc.Terrain(scarp, water_density=0).surface(xc.points(-30, 10.5)).height == pytest.approx(
        -999
    )
    island = grid(
        lambda lon, lat: 300.0 * (np.hypot(lon + 30, lat - 10.5) < 0.1), -30.5, 10, 0.01, 100
    )
    assert xc.Terrain(island).surface(xc.points(-30.3, 10.5)).height == 0


def test_zeros_at_sea_yield_to_depths():
    def relief(lon, lat):
        return np.clip((lon + 30) * 1e4, -2000, 1000)

    true, coarse = grid(relief, -30.5, 10, 0.01, 100), grid(relief, -32, 8.5, 0.05, 81)
    at = xc.points([-30.3, -30.05, -29.95], [10.5] * 3, [0, 0, 500])
    found, expected = (
        xc.Terrain([fine, coarse]).correction(at).terrain_correction.values
        for fine in (true.clip(min=0), true)
    )
    assert found == pytest.approx(expected, abs=0.01) and expected[0] > 100


def test_a_shore_at_zero_keeps_its_place():
    fine = grid(lambda lon, lat: np.round((lon + 30) * 1e4), -30.5, 10, 0.01, 100)
    terrain = xc.Terrain(
        [fine, grid(lambda lon, lat: lon - 470, -32, 8.5, 0.05, 81)], water_density=0
    )
    assert terrain.surface(xc.points(-30, 10.5)).height == pytest.approx(0, abs=1e-6)
