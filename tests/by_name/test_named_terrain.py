"""Downloads of heights. The tiles are simulated: in the real layouts, but with fewer cells."""

import re

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine

import xcolloc as xc
from tests.support import MODEL, G, scatter
from xcolloc.cli import main
from xcolloc.support import downloads
from xcolloc.terrain import catalogue

SRTM = "https://oceania.generic-mapping-tools.org/server/earth/earth_relief/earth_relief_15s_p"


def hills(lon, lat):
    return 900 + 400 * np.sin(np.radians(360 * lon)) + 300 * np.cos(5 * lat)


def sea_floor(lon, lat):
    return -3000 + 500 * np.sin(np.radians(36 * lon)) + 400 * np.cos(lat)


def corner(lon, lat):
    return f"{'NS'[lat < 0]}{abs(lat):02}", f"{'EW'[lon < 0]}{abs(lon):03}"


def write_raster(path, heights, transform, **options):
    shape = {"height": len(heights), "width": heights.shape[1], "count": 1, "dtype": heights.dtype}
    with rasterio.open(path, "w", crs="EPSG:4326", transform=transform, **shape, **options) as file:
        file.write(heights, 1)


def serve_copernicus(mirror, corners, metres=90):
    """The first value lies on the tile's north-west corner. Beyond 50° there are fewer columns."""
    bucket, names = f"https://copernicus-dem-{metres}m.s3.amazonaws.com", []
    for west, south in corners:
        names.append(
            "Copernicus_DSM_COG_{}_{}_00_{}_00_DEM".format(metres // 3, *corner(west, south))
        )
        across, down = 1 / (120 if south < 50 else 80), 1 / 120
        lon, lat = west + np.arange(0, 1 - 1e-9, across), south + 1 - down * np.arange(120)
        write_raster(
            mirror.path(f"{bucket}/{names[-1]}/{names[-1]}.tif"),
            hills(lon, lat[:, None]).astype("f4"),
            Affine(across, 0, west - across / 2, 0, -down, south + 1 + down / 2),
            driver="GTiff",
            compress="deflate",
        )
    mirror.path(f"{bucket}/tileList.txt").write_bytes("\r\n".join(names).encode())


def serve_srtm(mirror, corners):
    """Cells within the tile's edges, as integers of half a metre."""
    centres = (np.arange(240) + 0.5) / 24
    for west, south in corners:
        write_raster(
            mirror.path(f"{SRTM}/{''.join(corner(west, south))}.earth_relief_15s_p.jp2"),
            np.round(2 * sea_floor(west + centres, south + 10 - centres[:, None])).astype("i2"),
            Affine(1 / 24, 0, west, 0, -1 / 24, south + 10),
            driver="JP2OpenJPEG",
            reversible="yes",
            quality=100,
        )


def ground(terrain, at):
    return terrain.surface(at.drop_vars("height")).height.values


@pytest.mark.parametrize(
    ("west", "south"), [(10, 46), (-1, -1), (179, -17), (7, 49)], ids=lambda each: f"{each}"
)
def test_copernicus_tiles_are_joined_in_their_places(mirror, west, south):
    corners = [((west + i + 180) % 360 - 180, south + j) for i, j in np.ndindex(2, 2)]
    serve_copernicus(mirror, corners)
    region = west + 0.3, west + 1.6, south + 0.4, south + 1.7
    terrain, at = xc.Terrain.named("Copernicus-90", region), scatter(300, region)
    # Half a cell out of place would be 10 m.
    misses = ground(terrain, at) - hills(at.lon.values, at.lat.values)
    assert np.quantile(abs(misses), 0.95) < 1


def test_where_there_is_no_tile_there_is_sea(mirror):
    serve_copernicus(mirror, [(10, 43)])
    terrain = xc.Terrain.named("copernicus-90", (9.2, 10.8, 43.2, 43.8))
    found = ground(terrain, xc.points([9.5, 10.5], [43.5, 43.5]))
    assert found == pytest.approx([0, hills(10.5, 43.5)], abs=0.5)
    with pytest.raises(xc.CollocError, match=r"no land in the region.*use srtm15"):
        xc.Terrain.named("copernicus-90", (-30, -29, 0, 1))


def test_land_that_is_withheld_at_30_m_is_not_taken_for_sea(mirror):
    serve_copernicus(mirror, [(44, 40), (45, 40)])
    serve_copernicus(mirror, [(44, 40)], 30)
    xc.Terrain.named("copernicus-30", (43.5, 44.5, 40.2, 40.8))
    with pytest.raises(xc.CollocError, match="not released the land at N40E045"):
        xc.Terrain.named("copernicus-30", (44.5, 45.5, 40.2, 40.8))


def test_the_sea_floor_of_srtm15_across_the_date_line(mirror):
    serve_srtm(mirror, [(170, -10), (-180, -10), (170, 0), (-180, 0)])
    cells = xc.grid((178 + 1 / 48, 182 - 1 / 48, -2 + 1 / 48, 2 - 1 / 48), 1 / 24)
    depths = sea_floor(cells.lon, cells.lat).rename("elevation").assign_attrs(units="m")
    at = scatter(20, (179.5, 180.5, -0.5, 0.5))
    found, expected = (
        each.evaluate(G, at, kind="topography")[G].values
        for each in (xc.Terrain.named("srtm15", (178, -178, -2, 2)), xc.Terrain(depths))
    )
    assert found == pytest.approx(expected, abs=0.02) and expected.max() < -150


def test_a_region_of_too_many_cells_is_averaged(mirror, monkeypatch):
    serve_copernicus(mirror, [(10, 46)])
    monkeypatch.setattr(catalogue, "MOST_CELLS", 5_000)
    with pytest.warns(xc.CollocWarning, match="averaged 2 by 2"):
        terrain = xc.Terrain.named("copernicus-90", (10, 11, 46, 47))
    at = scatter(50, (10.1, 10.9, 46.1, 46.9))
    assert ground(terrain, at) == pytest.approx(hills(at.lon.values, at.lat.values), abs=1.5)


def test_an_error_page_in_place_of_a_tile_is_not_kept(mirror):
    serve_copernicus(mirror, [(10, 46)])
    next(mirror.root.rglob("*.tif")).write_text("<html>Please log in</html>")
    with pytest.raises(xc.CollocError, match="what came cannot be read"):
        xc.Terrain.named("copernicus-90", (10, 11, 46, 47))
    assert mirror.cached() == ["tileList.txt"]


def cut(path, share=0.6):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])


@pytest.mark.parametrize("share", [0.5, 0.8], ids=["after a name", "within a name"])
def test_a_list_of_tiles_that_is_cut_short_is_not_kept(mirror, share):
    serve_copernicus(mirror, [(10, 46), (11, 46)])
    cut(next(mirror.root.rglob("*.txt")), share)
    with pytest.raises(xc.CollocError, match=r"cut short|no whole list"):
        xc.Terrain.named("copernicus-90", (10.2, 11.8, 46.2, 46.8))
    assert mirror.cached() == []


@pytest.mark.slow
def test_a_cut_tile_of_the_real_size_is_not_read_as_zeros(mirror, rng):
    """Only a tile of several blocks is read by threads."""
    tile = mirror.path(f"{SRTM}/N00E000.earth_relief_15s_p.jp2")
    heights = rng.integers(-8002, -7998, (2400, 2400)).astype("i2")
    write_raster(tile, heights, Affine(1 / 240, 0, 0, 0, -1 / 240, 10), driver="JP2OpenJPEG")
    cut(tile)
    for read in lambda: xc.Terrain.named("srtm15", (1, 2, 1, 2)), lambda: xc.read_grid(tile):
        with pytest.raises(xc.CollocError, match="truncated"):
            read()
    assert mirror.cached() == []


def test_a_cut_tile_in_the_cache_is_fetched_again(mirror):
    serve_srtm(mirror, [(0, 0)])
    xc.Terrain.named("srtm15", (1, 2, 1, 2))
    whole = (tile := next(mirror.cache.rglob("*.jp2"))).read_bytes()
    cut(tile)
    xc.Terrain.named("srtm15", (1, 2, 1, 2))
    assert tile.read_bytes() == whole


def test_a_mirror_in_the_layout_of_gmt(mirror):
    serve_srtm(mirror, [(0, 0)])
    next(mirror.root.glob("*/server")).rename(mirror.root / "server")
    xc.Terrain.named("srtm15", (1, 2, 1, 2))
    assert [path.split("/")[1] for path in mirror.requests] == ["server"]


def test_gmt_and_its_mirrors_are_asked_in_turn_over_https(mirror, monkeypatch):
    """Nothing is sent: the function that would is replaced."""
    asked = []
    monkeypatch.setattr(downloads, "_download", lambda source, *_: asked.append(source) or "down")
    monkeypatch.delenv("XCOLLOC_MIRROR")
    with pytest.raises(xc.CollocError, match="could not be fetched"):
        xc.Terrain.named("srtm15", (1, 2, 1, 2))
    assert len(set(asked)) == 8 and asked[0].startswith(SRTM)
    assert all(re.match(r"https://[\w-]+\.generic-mapping-tools\.org/server/", a) for a in asked)


def test_a_missing_driver_is_named_before_any_download(mirror, monkeypatch):
    monkeypatch.setattr(rasterio.Env, "drivers", lambda self: {"GTiff": "GeoTIFF"})
    with pytest.raises(xc.CollocError, match="libgdal-jp2openjpeg"):
        xc.Terrain.named("srtm15", (1, 2, 1, 2))
    assert not mirror.requests


@pytest.fixture
def survey(mirror):
    serve_copernicus(mirror, [(9 + i, 45 + j) for i, j in np.ndindex(3, 3)])
    at = scatter(40, (10.3, 10.7, 46.3, 46.7)).drop_vars("azimuth")
    at = at.assign_coords(height=hills(at.lon, at.lat).assign_attrs(at.height.attrs))
    ds = xc.simulate(MODEL, at, G, noise=0.5)[[G]].drop_vars("covariance_model")
    return ds.assign({G: ds[G] + xc.ReferenceField.builtin(name="EGM2008").evaluate(G, at)[G]})


@pytest.mark.slow
def test_the_command_needs_no_file_but_the_survey(mirror, survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey.to_dataframe().to_csv("survey.csv", index=False)
    words = "estimate survey.csv --terrain copernicus-90 -q height_anomaly --spacing 0.2 -o a.nc"
    assert main([*words.split(), "--no-plot"]) == 0
    result, count = xr.load_dataset("a.nc"), len(mirror.requests)
    assert "residual terrain of copernicus-90" in result.choices
    assert result.height.values == pytest.approx(hills(result.lon, result.lat).T.values, abs=1)
    again = result.colloc.plan_used.run(xc.read_table("survey.csv"), progress=False)
    assert again.height_anomaly.values == pytest.approx(result.height_anomaly.values)
    assert len(mirror.requests) == count


def test_what_was_removed_by_name_is_restored_by_name(survey):
    residuals = survey.colloc.remove(terrain="copernicus-90")
    assert abs(residuals[G] - survey[G]).max() > 5
    restored = residuals.isel(point=[0]).colloc.restore(terrain="copernicus-90")
    assert restored[G].item() == pytest.approx(survey[G].values[0])
