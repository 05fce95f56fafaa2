"""Terrain models in any format, coordinate system and tiling, and of any size."""

import gzip
import sys
import zipfile

import harmonica
import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr

import xcolloc as xc
from tests.rasters import on_a_map, to_wgs84, write_raster
from tests.support import MODEL, G
from xcolloc.cli import main
from xcolloc.support import limits
from xcolloc.terrain import model, mosaic

D = "gravity_disturbance"
LON, LAT = 10 + (np.arange(50) + 0.5) / 50, 47 - (np.arange(50) + 0.5) / 50
SITES = xc.points([10.3, 10.72], [46.6, 46.25])


def ramp(lon, lat):
    return 500 + 600 * (lon - 10) + 1200 * (lat - 46)


def hills(lon, lat):
    return 1200 + 400 * np.sin(40 * lon) * np.cos(55 * lat) + 300 * np.sin(5 * lon + 3 * lat)


def ground(terrain, at=SITES):
    return terrain.surface(at).height.values


def in_degrees(heights, lon=LON, lat=LAT, **attrs):
    values = heights(lon, lat[:, None]) + np.zeros((len(lat), len(lon)))
    return xr.DataArray(values, {"lat": lat, "lon": lon}, attrs=attrs)


RAMP, ON_RAMP = ramp(LON, LAT[:, None]), ramp(SITES.lon.values, SITES.lat.values)


@pytest.fixture
def tiff(tmp_path):
    return write_raster(tmp_path / "dem.tif", RAMP, "EPSG:4326", (10, 47, 0.02))


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("a.asc", "AAIGrid"),
        ("a.grd", "GSAG"),
        ("a.grd", "GS7BG"),
        ("a.vrt", "VRT"),
        ("a.img", "HFA"),
        ("a.bil", "EHdr"),
        ("a.dat", "ENVI"),
        ("a.zarr", "Zarr"),
    ],
)
def test_formats_of_gdal(tiff, name, driver):
    rasterio.shutil.copy(tiff, path := tiff.with_name(name), driver=driver)
    assert ground(xc.Terrain(path)) == pytest.approx(ON_RAMP, abs=0.01)
    (values,) = xc.read_grid(path).data_vars.values()
    assert values.interp(lon=SITES.lon, lat=SITES.lat).values == pytest.approx(ON_RAMP, abs=0.01)


def test_packed_files(tiff, tmp_path):
    (tmp_path / "a.tif.gz").write_bytes(gzip.compress(tiff.read_bytes()))
    with zipfile.ZipFile(tmp_path / "aster.zip", "w") as archive:
        archive.write(write_raster(tmp_path / "n.tif", 0 * RAMP, 4326, (10, 47, 0.02)), "a_num.tif")
        archive.write(tiff, "a_dem.tif")
    nodes = ramp(np.linspace(10, 11, 61), np.linspace(47, 46, 61)[:, None])
    with zipfile.ZipFile(tmp_path / "nasadem.zip", "w") as archive:
        archive.writestr("n46e010.hgt", nodes.round().astype(">i2").tobytes())
        archive.writestr("n46e010.num", bytes(61 * 61))
    for name in "a.tif.gz", "aster.zip", "nasadem.zip":
        assert ground(xc.Terrain(tmp_path / name)) == pytest.approx(ON_RAMP, abs=0.01)


def test_a_grid_that_names_no_system(tmp_path):
    dem = on_a_map(ramp, "EPSG:32632", 10.5, 46.5, 2000)
    corner = dem.x.values[0] - 1000, dem.y.values[-1] + 1000, 2000
    path = write_raster(tmp_path / "a.asc", dem[::-1], None, corner, driver="AAIGrid")
    with pytest.raises(xc.CollocError, match=r"no coordinate system.*crs="):
        xc.Terrain(path)
    assert ground(xc.Terrain(path, crs=32632)) == pytest.approx(ON_RAMP, abs=0.1)
    plot = xr.DataArray(np.full((40, 40), 7.0), {"y": np.arange(40), "x": np.arange(40)})
    assert ground(xc.Terrain(plot, crs="local:10,46"), xc.points(10.0001, 46.0001)) == 7
    with pytest.raises(xc.CollocError, match="has a latitude of 5,"):
        xc.Terrain(dem.assign_attrs(crs="EPSG:4326"))
    rows = [f"{x:.2f} {y:.2f} {ramp(x, y):.2f}\n" for y in LAT for x in LON]
    (path := tmp_path / "a.xyz").write_text("".join(rows))
    with pytest.warns(xc.CollocWarning, match="taken as longitude and latitude"):
        assert ground(xc.Terrain(path)) == pytest.approx(ON_RAMP, abs=0.01)


@pytest.mark.parametrize(
    ("crs", "lon", "lat", "step"),
    [
        ("EPSG:32632", 11.9, 46.5, 500),
        ("EPSG:32660", 180, -17, 500),
        ("EPSG:3413", 0, 72, 500),  # turned by 45°
        ("EPSG:3031", 170, -78, 500),  # upside down
        ("EPSG:2053", 29, -26, 500),  # westings and southings
        ("EPSG:2065", 15, 50, 500),  # southings and westings
        ("EPSG:31467", 9, 50, 500),  # the northing comes first
        ("EPSG:27700", -3, 55, 500),
        ("EPSG:3857", 20, 65, 1000),
        ("EPSG:4301", 138, 36, 0.005),  # Tokyo, 450 m from WGS84
        ("+proj=longlat +ellps=intl +towgs84=200,-300,100", 179.95, -17, 0.005),
        ("EPSG:4807", 3, 45, 0.005),  # grads from Paris
    ],
)
def test_all_of_a_grid_is_in_its_place(rng, crs, lon, lat, step):
    def slope(x, y):
        return (
            2000 + 2000 * ((x - lon + 180) % 360 - 180) * np.cos(np.radians(lat)) + 3000 * (y - lat)
        )

    dem = on_a_map(slope, crs, lon, lat, step)
    terrain = xc.Terrain(dem)
    within = to_wgs84(crs, *(rng.uniform(*axis.values[[2, -3]], 200) for axis in (dem.x, dem.y)))
    assert ground(terrain, xc.points(*within)) == pytest.approx(slope(*within), abs=0.1)
    corners = to_wgs84(crs, dem.x.values[[0, 0, -1, -1]], dem.y.values[[0, -1, 0, -1]])
    assert ground(terrain, xc.points(*corners)) == pytest.approx(slope(*corners), abs=20)


def test_a_grid_around_the_pole(rng):
    dem = on_a_map(
        lambda lon, lat: 1000 * (90 + lat) * np.cos(np.radians(lon)) + 3000, 3031, 0, -90, 4000
    )
    lon, lat = rng.uniform(-180, 180, 100), rng.uniform(-89.9, -89.1, 100)
    expected = 1000 * (90 + lat) * np.cos(np.radians(lon)) + 3000
    for options in {}, {"region": (0, 10, -89.5, -89.4)}:
        assert ground(xc.Terrain(dem, **options), xc.points(lon, lat)) == pytest.approx(
            expected, abs=1
        )


def test_longitudes_and_latitudes_on_another_datum():
    lon, lat = 138 + LON - 10, LAT - 10
    dem = in_degrees(
        lambda x, y: ramp(*(to_wgs84(4301, x, y) - np.array([128, -10])[:, None, None])),
        lon,
        lat,
        crs="EPSG:4301",
    )
    at = xc.points(SITES.lon.values + 128, SITES.lat.values - 10)
    assert ground(xc.Terrain(dem), at) == pytest.approx(ON_RAMP, abs=0.02)


def test_a_rotated_raster(tmp_path):
    place = rasterio.Affine(0.016, 0.012, 9.66, 0.012, -0.016, 46.62)
    column, row = np.meshgrid(np.arange(60) + 0.5, np.arange(60) + 0.5)
    centres = 9.66 + 0.016 * column + 0.012 * row, 46.62 + 0.012 * column - 0.016 * row
    path = write_raster(tmp_path / "a.tif", ramp(*centres), 4326, place)
    assert ground(xc.Terrain(path)) == pytest.approx(ON_RAMP, abs=0.01)
    grid = xc.read_grid(path)
    np.testing.assert_allclose(grid.z, ramp(grid.lon, grid.lat), atol=0.001)


@pytest.mark.slow
def test_nothing_is_made_up_beyond_a_turned_grid(tmp_path):
    """At 70° the scale of this projection is true. The box around the grid has twice its area."""
    dem = on_a_map(lambda lon, lat: 500 + 0 * lon, "EPSG:3413", 0, 70, 100, 300)
    terrain, aloft = xc.Terrain(dem), xc.points(0, 70, 20e3)
    found = terrain.evaluate(D, aloft, kind="topography")[D].item()
    prism = [-15e3, 15e3, -15e3, 15e3, 0, 500]
    assert found == pytest.approx(
        harmonica.prism_gravity((0, 0, 20e3), prism, 2670, "g_z"), rel=0.07
    )
    with pytest.raises(xc.CollocError, match="outside the terrain"):
        terrain.surface(xc.points(0.45, 70.15))

    data = aloft.assign({G: ("point", [5.0])}).colloc.declare(G, noise=1)
    (solution := data.colloc.fit(MODEL, terrain=terrain)).to_netcdf(tmp_path / "a.nc")
    at = xc.points(0.05, 70, 900)
    xr.testing.assert_allclose(
        xc.open_solution(tmp_path / "a.nc").predict(G, at), solution.predict(G, at)
    )


def test_tiles_give_what_their_mosaic_gives(tmp_path, rng):
    dem = on_a_map(hills, "EPSG:32632", 11.9, 46.5, 500)
    # They overlap, run both ways, and come as arrays and as files.
    tiles = [dem[:31, :30].T, dem[30:, :33][::-1], dem[:30, 30:]]
    corner = dem.x.values[30] - 250, dem.y.values[-1] + 250, 500
    tiles.append(write_raster(tmp_path / "a.tif", dem[30:, 30:][::-1], dem.crs, corner))
    at = xc.points(11.9 + rng.uniform(-0.1, 0.1, 300), 46.5 + rng.uniform(-0.1, 0.1, 300))
    assert ground(xc.Terrain(tiles), at) == pytest.approx(ground(xc.Terrain(dem), at), abs=0.001)
    assert ground(xc.Terrain(tiles[:3]), xc.points(11.8, 46.4)) == pytest.approx(
        hills(11.8, 46.4), abs=15
    )
    with pytest.raises(xc.CollocError, match="outside the terrain"):
        xc.Terrain(tiles[:3]).surface(xc.points(12, 46.6))


def test_tiles_of_two_zones_leave_no_gap(rng):
    tiles = [on_a_map(ramp, crs, lon, 46.5, 500) for crs, lon in ((32632, 11.83), (32633, 12.17))]
    at = xc.points(rng.uniform(11.9, 12.1, 300), rng.uniform(46.4, 46.6, 300))
    assert ground(xc.Terrain(tiles), at) == pytest.approx(ramp(at.lon.values, at.lat.values), abs=4)


@pytest.mark.parametrize(
    ("crs", "about", "stored"),
    [
        ("EPSG:4326+6360", {}, RAMP * 3937 / 1200),
        ("EPSG:4326+5715", {}, -RAMP),
        ("EPSG:4326", {"units": ["ft"]}, RAMP / 0.3048),
        ("EPSG:4326", {"scales": [0.5], "offsets": [100]}, 2 * (RAMP - 100)),
    ],
)
def test_the_unit_and_the_sign_of_a_raster(tmp_path, crs, about, stored):
    path = write_raster(tmp_path / "a.tif", stored, crs, (10, 47, 0.02), about=about)
    for given in path, xc.read_grid(path):
        assert ground(xc.Terrain(given)) == pytest.approx(ON_RAMP, abs=0.001)


def test_feet_on_a_map_are_converted_or_refused():
    dem = on_a_map(lambda lon, lat: 6000 + 0 * lon, "EPSG:6529+6360", -106, 35, 1000)
    assert ground(terrain := xc.Terrain(dem), xc.points(-106, 35)) == pytest.approx(1828.8037)
    assert "converted from units of 0.3048006 m" in repr(terrain)
    # The land there is some 2,000 m high, and Florida's is too low to tell.
    assert ground(
        xc.Terrain(dem.assign_attrs(crs="EPSG:6529")), xc.points(-106, 35)
    ) == pytest.approx(1828.8)
    florida = on_a_map(lambda lon, lat: 60 + 0 * lon, "EPSG:2236", -81, 27, 1000)
    with pytest.raises(xc.CollocError, match=r"its axes are in feet.*--terrain-units"):
        xc.Terrain(florida)
    assert ground(xc.Terrain(florida, units="m"), xc.points(-81, 27)) == pytest.approx(60)


def test_ellipsoidal_heights_are_brought_to_sea_level(tmp_path):
    cells = xc.grid((10.01, 10.99, 46.01, 46.99), 0.02)
    geoid = xc.ReferenceField.builtin(name="EGM2008").evaluate("geoid_height", cells).geoid_height
    path = write_raster(tmp_path / "a.tif", RAMP + geoid.values[::-1], "EPSG:4979", (10, 47, 0.02))
    assert ground(terrain := xc.Terrain(path)) == pytest.approx(ON_RAMP, abs=0.02)
    assert "brought from the ellipsoid to sea level" in repr(terrain)
    # The name of the horizontal datum says nothing of the heights.
    assert ground(xc.Terrain(in_degrees(ramp).rename("dem_wgs84"))) == pytest.approx(ON_RAMP)


def test_depths():
    depths, ship = in_degrees(lambda *_: 4000, LON - 40, LAT), xc.points(-29.5, 46.5)
    named = depths.assign_attrs(standard_name="sea_floor_depth_below_sea_level")
    assert ground(xc.Terrain(named, water_density=0), ship) == -4000
    for unsigned in (
        depths.rename("depth"),
        -depths.rename("depth"),
        (-depths).assign_attrs(named.attrs),
    ):
        assert ground(xc.Terrain(unsigned, water_density=0), ship) == -4000
    assert ground(xc.Terrain(depths.rename("depth").assign_attrs(positive="up")), ship) == 4000
    with pytest.raises(xc.CollocError, match=r"mountains.*open sea.*--terrain-positive down"):
        xc.Terrain(depths).evaluate(G, ship)
    assert ground(xc.Terrain(depths, positive="down", water_density=0), ship) == -4000


def test_axes_in_single_precision():
    lon, lat = 138 + np.arange(400) / 3600, 36 + np.arange(400) / 3600
    dem = in_degrees(lambda x, y: 1e4 * (x - 138), lon, lat)
    rounded = dem.assign_coords(lon=np.float32(lon), lat=np.float32(lat))
    assert ground(xc.Terrain(rounded), xc.points(138.05, 36.05)) == pytest.approx(500, abs=0.02)
    with pytest.raises(xc.CollocError, match="no evenly spaced"):
        xc.Terrain(rounded.drop_isel(lon=200))


def test_grids_in_degrees_need_no_gis(tmp_path, monkeypatch):
    dem = in_degrees(ramp).rename("z")
    dem.to_dataset().colloc.write(tmp_path / "a.nc")
    dem.to_dataset().colloc.write(tmp_path / "a.gri")
    tiff = write_raster(tmp_path / "a.tif", RAMP, 4326, (10, 47, 0.02))
    nodes = ramp(np.linspace(10, 11, 61), np.linspace(47, 46, 61)[:, None])
    nodes.round().astype(">i2").tofile(tmp_path / "N46E010.hgt")
    for package in "rasterio", "pyproj":
        monkeypatch.setitem(sys.modules, package, None)
    for name in "a.nc", "a.gri", "N46E010.hgt":
        terrain = xc.Terrain(tmp_path / name, region=(10.2, 10.8, 46.2, 46.8))
        assert ground(terrain) == pytest.approx(ON_RAMP, abs=0.01)
    with pytest.raises(xc.CollocError, match=r"a GeoTIFF.*\[gis\]"):
        xc.Terrain(tiff)


def test_a_region_keeps_the_masses_around_it(monkeypatch):
    monkeypatch.setattr(mosaic, "_CELLS_A_RING", 60)
    dem = in_degrees(hills, 7 + np.arange(1400) / 200, 44 + np.arange(1000) / 200)
    whole, part = xc.Terrain(dem), xc.Terrain(dem, region=(10.3, 10.72, 46.25, 46.6))
    stations = whole.surface(SITES)
    assert ground(part) == pytest.approx(stations.height.values)
    found, expected = (t.correction(stations).terrain_correction.values for t in (part, whole))
    assert found == pytest.approx(expected, abs=0.02)
    assert repr(part).count("cells") == 2 and "144 arcsec" in repr(part)
    with pytest.raises(xc.CollocError, match="more than 2° from the region"):
        xc.Terrain(dem, region=(46, 47, 10, 11))


@pytest.mark.parametrize("west", [-180, 0])
def test_a_region_across_the_seam_of_a_global_grid(west):
    def waves(lon, lat):
        return 2000 + 1000 * np.sin(np.radians(10 * lon)) + 10 * lat

    dem = in_degrees(waves, west + np.arange(721) / 2, np.arange(-90, 90.1, 0.5))
    at = xc.points(west + np.array([-0.5, 0, 0.5]), [10] * 3)
    terrain = xc.Terrain(dem, region=(west - 1, west + 1, 9, 11))
    assert ground(terrain, at) == pytest.approx(waves(at.lon.values, 10), abs=0.01)
    assert repr(terrain).count("cells") == 1


def test_a_region_of_too_many_cells_is_averaged(monkeypatch):
    monkeypatch.setattr(mosaic, "MOST_CELLS", 700)
    monkeypatch.setattr(mosaic, "_CELLS_AT_ONCE", 300)
    with pytest.warns(xc.CollocWarning, match="averaged 2 by 2"):
        terrain = xc.Terrain(in_degrees(ramp), region=(10, 11, 46, 47))
    assert ground(terrain) == pytest.approx(ON_RAMP, abs=0.001)


def test_a_global_file_of_15_seconds(tiff, tmp_path, monkeypatch):
    """A virtual one, of 3.7 billion cells, with a ramp in the Alps and 700 m elsewhere."""
    (path := tmp_path / "world.vrt").write_text(
        f"""<VRTDataset rasterXSize="86400" rasterYSize="43200"><SRS>EPSG:4326</SRS>
        <GeoTransform>-180, {1 / 240}, 0, 90, 0, {-1 / 240}</GeoTransform>
        <VRTRasterBand dataType="Float32" band="1">
        <NoDataValue>700</NoDataValue><HideNoDataValue>1</HideNoDataValue>
        <SimpleSource resampling="bilinear"><SourceFilename>{tiff}</SourceFilename>
        <SrcRect xOff="0" yOff="0" xSize="50" ySize="50"/>
        <DstRect xOff="45600" yOff="10320" xSize="240" ySize="240"/></SimpleSource>
        </VRTRasterBand></VRTDataset>"""
    )
    monkeypatch.setattr(limits, "memory_size", lambda: 8e9)
    with pytest.raises(xc.CollocError, match=r"3,732,480,000 cells.*region="):
        xc.Terrain(path)
    stations = xc.points(SITES.lon.values, SITES.lat.values, ON_RAMP)
    stations = stations.assign({G: ("point", [10.0, 20.0])})
    residuals = stations.colloc.remove(terrain=path)
    assert residuals.colloc.terrain["region"] == pytest.approx([10.3, 10.72, 46.25, 46.6])
    # Fewer rows have another region, but the residuals say which was used.
    assert residuals.isel(point=[0]).colloc.restore(terrain=path)[G].item() == pytest.approx(10)
    assert xc.read_grid(path).z.sel(lon=10.3, lat=46.6, method="nearest") == pytest.approx(
        ON_RAMP[0], abs=4
    )


def test_a_global_netcdf_file_of_15_seconds(tmp_path):
    axes = {"lat": (np.arange(43200) + 0.5) / 240 - 90, "lon": (np.arange(86400) + 0.5) / 240 - 180}
    rows, columns = slice(32100, 33420), slice(44800, 46640)
    with netCDF4.Dataset(path := tmp_path / "world.nc", "w") as file:
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", [name])[:] = values
        heights = file.createVariable("elevation", "f4", list(axes), chunksizes=(256, 256))
        heights[rows, columns] = 3000 + ramp(axes["lon"][columns], axes["lat"][rows, None])
    terrain = xc.Terrain(path, region=(10.3, 10.72, 46.25, 46.6))
    assert ground(terrain) == pytest.approx(3000 + ON_RAMP, abs=0.01)
    assert xc.read_grid(path).elevation.chunks


@pytest.mark.slow
def test_the_command_and_a_stored_plan_take_a_file(tmp_path, monkeypatch, rng):
    monkeypatch.setattr(model, "_FEW_CELLS", 100)
    monkeypatch.chdir(tmp_path)
    write_raster("dem.tif", RAMP, "EPSG:4326", (10, 47, 0.02))
    lon, lat = rng.uniform(10.4, 10.6, 40), rng.uniform(46.4, 46.6, 40)
    ds = xc.points(lon, lat, ramp(lon, lat)).assign({G: ("point", rng.normal(size=40))})
    ds.colloc.write("a.nc")
    line = "estimate a.nc --terrain dem.tif --reference none --spacing 0.1 --skip-check --no-plot"
    assert main([*line.split(), "-o", "b.nc"]) == 0
    result = xr.load_dataset("b.nc")
    assert result.colloc.terrain["region"] == pytest.approx([10.4, 10.6, 46.4, 46.6], abs=0.02)
    np.testing.assert_allclose(result.colloc.plan_used.run(ds, terrain="dem.tif")[G], result[G])
