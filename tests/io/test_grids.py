import shutil
import subprocess

import numpy as np
import pytest
import rasterio
import xarray as xr

import xcolloc as xc
from tests.support import PATIENCE, N
from xcolloc.cli import main

GDF = """modelname tiny
refsysname WGS84
tide_system tide_free
functional geoid
unit meter
number_of_gridpoints 4
gapvalue 999.0

longitude latitude geoid
[deg.] [deg.] [meter]
end_of_head ====
10 41 46.1
11 41 999.0
10 40 45.1
11 40 45.2
"""
# Limits of cells, in degrees and minutes.
ISG = """begin_of_head ====
data type : quasi-geoid
data units : meters
lat min = 39°30'00"
lat max = 41°30'00"
lon min = -11°30'00"
lon max = -9°30'00"
delta lat = 1°00'00"
delta lon = 1°00'00"
nrows = 2
ncols = 2
nodata = -9999.0
end_of_head ====
46.1 -9999.0
45.1 45.2
"""
VALUES = [[45.1, 45.2], [46.1, np.nan]]


def geoid(at=None):
    return xc.ReferenceField.builtin(60).evaluate(
        N, xc.grid((10, 11, 40, 41), 1 / 60) if at is None else at
    )


def test_icgems_service(tmp_path):
    (file := tmp_path / "a.gdf").write_text(GDF)
    found = xc.read_grid(file)[N].sortby("lat").transpose("lat", "lon")
    np.testing.assert_array_equal(found, VALUES)
    assert (found.ellipsoid, found.tide_system) == ("WGS84", "tide_free")
    with pytest.raises(xc.CollocError, match="read_grid"):
        xc.read_table(file)


@pytest.mark.parametrize(("column", "surface"), [("ell", "ellipsoid"), ("geoid", "sea_level")])
def test_icgems_heights_keep_their_surface(tmp_path, column, surface):
    head = f"unit mgal\nlongitude latitude h_over_{column} gravity_earth\nend_of_head\n"
    rows = "".join(f"{x} {y} 1000 980400\n" for x in (10, 11) for y in (45, 46))
    (file := tmp_path / "a.gdf").write_text(head + rows)
    assert xc.read_grid(file).height.counted_from == surface
    at_one_height = GDF.replace("geoid", "gravity_disturbance").replace("meter", "mgal")
    file.write_text("height_over_ell 4000.0 m\n" + at_one_height)
    assert xc.read_grid(file).height.counted_from == "ellipsoid"


def test_the_mercator_grids_of_scripps(tmp_path):
    lat = np.array([-50.0, -49.0])
    y = np.linspace(*np.degrees(np.log(np.tan(np.radians(45 + lat / 2)))), 30)
    about = {"long_name": "Spherical Mercator projected Latitude, -Jm1, length from 0"}
    axes = {"y": ("y", y, about), "x": np.linspace(145, 146, 30)}
    ds = xr.Dataset({"z": (("y", "x"), -4000 + 100 * (y[:, None] - y[0]) + np.zeros(30))}, axes)
    ds.to_netcdf(file := tmp_path / "a.nc")
    assert xc.read_grid(file).lat.values[[0, -1]] == pytest.approx(lat)
    floor = xc.Terrain(file, water_density=0).surface(xc.points(145.5, -49.5)).height
    middle = np.degrees(np.log(np.tan(np.radians(45 - 49.5 / 2))))
    assert floor == pytest.approx(-4000 + 100 * (middle - y[0]), abs=0.01)
    ds.assign_coords(x=ds.x - 145, y=("y", y - y[0], about)).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(xc.CollocError, match="counted from its own corner"):
        xc.read_grid(tmp_path / "b.nc")


def test_marks_that_a_grid_does_not_declare_are_counted(tmp_path):
    ds = geoid(xc.grid((10, 11, 40, 41), 0.25))
    ds[N][1, :2] = -99999
    ds.to_netcdf(tmp_path / "a.nc")
    found = xc.read_grid(tmp_path / "a.nc")
    assert found[N].isnull().sum() == 2 and "-99999 is no data in 2 cells" in found.as_read


def test_formats_that_are_not_read_are_not_taken_for_others(tmp_path, capsys):
    (tmp_path / "a.asc").write_text("40.0 255.0 0.1 0.1 4 4 1\n" + ("-20.1 " * 8 + "\n") * 2)
    xr.Dataset(attrs={"Conventions": "GGXF-1.0"}).to_netcdf(tmp_path / "a.ggxf")
    for name, words in ("a.asc", "National Geodetic Survey"), ("a.ggxf", "GGXF"):
        with pytest.raises(xc.CollocError, match=words):
            xc.read_grid(tmp_path / name)
        assert main(["info", str(tmp_path / name)]) == 1 and words in capsys.readouterr().err


def test_isg_with_the_limits_of_cells(tmp_path):
    (file := tmp_path / "a.isg").write_text(ISG, encoding="utf-8")
    found = xc.read_grid(file).height_anomaly
    np.testing.assert_array_equal(found, VALUES)
    assert (found.lon.values.tolist(), found.lat.values.tolist()) == ([-11, -10], [40, 41])


@pytest.mark.parametrize("suffix", [".gtx", ".isg"])
def test_geoid_grids_are_read_as_gdal_reads_them(tmp_path, suffix):
    geoid().colloc.write(file := tmp_path / f"a{suffix}")
    found = xc.read_grid(file)[N]
    with rasterio.open(file) as peer:
        np.testing.assert_allclose(found.values[::-1], peer.read(1), atol=1e-5)
        np.testing.assert_allclose([found.lon[0], found.lat[-1]], peer.xy(0, 0), atol=1e-5)
    file.write_bytes(file.read_bytes()[:-40])
    with pytest.raises(xc.CollocError, match="truncated"):
        xc.read_grid(file)


def test_gravsofts_stacked_grids(tmp_path):
    file = tmp_path / "a.gri"
    file.write_text("30 30.2 10 10.2 .1 .1\n1 2 3\n4 5 6\n7 8 9\n30 30.2 10 10.2 .2 .2\n1 3\n7 9\n")
    with pytest.warns(xc.CollocWarning, match="holds 2 grids"):
        assert xc.read_gravsoft(file).value.shape == (3, 3)
    with pytest.raises(xc.CollocError, match="is a GRAVSOFT grid"):
        xc.read_table(file)
    assert xc.read_gravsoft(file, grid=2).value.values.tolist() == [[7, 9], [1, 3]]


def test_gravsofts_touching_numbers_and_large_marks(tmp_path):
    (file := tmp_path / "a.dat").write_text(
        "1  35.50000-111.25000 1500.00 12.5\n2  35.50000-112.25000 1500.00 12345.6\n"
        "3  35.50000-113.25000 1500.00 13.5\n"
    )
    ds = xc.read_gravsoft(file)
    assert ds.lon.values.tolist() == [-111.25, -112.25, -113.25]
    np.testing.assert_array_equal(ds.value, [12.5, np.nan, 13.5])


def test_gdal_finds_the_coordinate_system(tmp_path):
    geoid().colloc.write(tmp_path / "a.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:{N}") as peer:
        assert peer.crs.to_epsg() == 4326
        np.testing.assert_allclose(peer.xy(0, 0), [10, 41])


def test_the_range_is_that_of_the_values_as_written(tmp_path):
    ds = geoid()
    ds[N].attrs["actual_range"] = [0.0, 1.0]
    ds.colloc.write(tmp_path / "a.nc")
    saved = xr.load_dataset(tmp_path / "a.nc")
    assert saved[N].actual_range.tolist() == [ds[N].min(), ds[N].max()]
    assert saved.lon.actual_range.tolist() == [10, 11]


@pytest.mark.skipif(not shutil.which("gmt"), reason="GMT is not installed")
@pytest.mark.parametrize(("target", "is_pixel"), [(xc.grid, 0), (xc.blocks, 1)])
def test_gmt_finds_the_registration(tmp_path, target, is_pixel):
    ds = geoid(target((10, 11, 40, 41), 1 / 60))
    ds.colloc.write(tmp_path / "a.nc")
    command = ["gmt", "grdinfo", "-Cn", f"a.nc?{N}"]
    info = np.array(
        subprocess.check_output(command, cwd=tmp_path, timeout=PATIENCE).split(), dtype=float
    )
    np.testing.assert_allclose(info[:6], [10, 11, 40, 41, ds[N].min(), ds[N].max()], rtol=1e-6)
    assert info[10] == is_pixel
