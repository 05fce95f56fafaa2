"""GXF, lists of x, y and z, and raw grids that are cut short. The files are made up."""

import numpy as np
import pytest
import rasterio

import xcolloc as xc
from tests.rasters import to_wgs84, write_raster
from xcolloc.cli import main

# From the south.
VALUES = np.array([[1.0, 2, 3], [4, 5, -9]])
HEAD = "#POINTS\n{}\n#ROWS\n{}\n#PTSEPARATION\n{}\n#RWSEPARATION\n{}\n#XORIGIN\n{}\n#YORIGIN\n{}\n"
IN_METRES = HEAD.format(3, 2, 100, 200, 500_000, 5_000_000)
GRID = "#GRID\n1 2 3\n4 5 -9\n"


def read(tmp_path, text, crs=32632, name="a.gxf"):
    (path := tmp_path / name).write_text(text)
    return xc.read_grid(path, crs=crs)


@pytest.mark.parametrize(
    ("sense", "stored"),
    [
        (1, "1 2 3 4 5 -9"),
        (-2, "4 5 -9 1 2 3"),
        (3, "-9 5 4 3 2 1"),
        (-4, "3 2 1 -9 5 4"),
        (-1, "1 4 2 5 3 -9"),
        (2, "4 1 5 2 -9 3"),
        (-3, "-9 3 5 2 4 1"),
        (4, "3 -9 2 5 1 4"),
    ],
)
def test_each_sense_gives_the_same_grid(tmp_path, sense, stored):
    head = IN_METRES if sense in (1, -2, 3, -4) else HEAD.format(2, 3, 200, 100, 500_000, 5e6)
    ds = read(tmp_path, f"{head}#DUMMY\n-9999\n#SENSE\n{sense}\n#GRID\n{stored}\n")
    np.testing.assert_array_equal(ds.z, VALUES)
    assert ds.easting.values.tolist() == [500_000, 500_100, 500_200]
    assert ds.northing.values.tolist() == [5_000_000, 5_000_200]


def test_the_rotation_turns_the_grid_about_its_first_node(tmp_path):
    ds = read(tmp_path, f"{IN_METRES}#ROTATION\n90\n{GRID}")
    found = ds.easting.values[1, 2], ds.northing.values[1, 2], ds.z.values[1, 2]
    assert found == pytest.approx((499_800, 5_000_200, -9), abs=1e-6)


def test_the_transform_has_a_unit_and_spares_the_dummy(tmp_path):
    ds = read(tmp_path, f'{IN_METRES}#DUMMY\n-9\n#TRANSFORM\n0.5, 10, "mGal"\n{GRID}')
    np.testing.assert_array_equal(ds.z, [[10.5, 11, 11.5], [12, 12.5, np.nan]])
    assert ds.z.units == "mGal"


def test_the_unit_of_length_is_brought_to_that_of_the_map(tmp_path):
    text = f"{HEAD.format(3, 2, 1, 1, 500, 400)}#UNIT_LENGTH\nkm,1000\n{GRID}"
    assert read(tmp_path, text, 2258).easting[0] == pytest.approx(500e3 * 3937 / 1200)
    projection = (
        '#MAP_PROJECTION\n"WGS 84 / UTM zone 32N"\n"WGS 84",6378137,0.0818191908,0\n'
        '"Transverse Mercator",0,9,0.9996,500,0\n'
    )
    ds = read(tmp_path, projection + text, None)
    assert (ds.lon[0, 0], ds.lat[0, 0]) == pytest.approx(to_wgs84(32632, 500e3, 400e3), abs=1e-7)


def test_compressed_values_are_those_of_gdal(tmp_path):
    ds = read(tmp_path, f'{IN_METRES}#TRANSFORM\n0.1 -5\n#GTYPE\n2\n#GRID\n&%!!a~\n""%(3b\n')
    with rasterio.open(tmp_path / "a.gxf") as peer:
        expected = peer.read(1)[::-1]
    np.testing.assert_allclose(ds.z, np.where(expected < -1e11, np.nan, expected), rtol=1e-6)


def test_a_star_as_the_dummy_and_a_blank_line_before_a_value(tmp_path):
    ds = read(tmp_path, f"{IN_METRES}#DUMMY\n*\n#TRANSFORM\n\n2 0\n{GRID.replace('-9', '*')}")
    np.testing.assert_array_equal(ds.z, [[2, 4, 6], [8, 10, np.nan]])


def test_a_gxf_that_is_cut_short(tmp_path):
    with pytest.raises(xc.CollocError, match="truncated"):
        read(tmp_path, f"{IN_METRES}#GTYPE\n2\n#GRID\n&%!!a~\n")
    with pytest.raises(xc.CollocError, match=r"5 values for 2 × 3 nodes.*truncated"):
        read(tmp_path, IN_METRES + GRID[:-4])


NODES = [(10 + i / 60, 45 - j / 60, 100 * j + i) for j in range(8) for i in range(9)]


@pytest.mark.parametrize(
    ("heading", "form", "decimal"),
    [
        ("", "{0:.4f} {1:.4f} {2}", "."),
        ("lat,lon,depth\n", "{1:.4f},{0:.4f},{2}", "."),
        ("X;Y;Z\n", "{0:.4f};{1:.4f};{2}", ","),
        ("# lat (deg) lon (deg) height (m)\n", "{1:.4f} {0:.4f}\t{2}", "."),
        ("# lat and lon are on WGS84\n", "{0:.4f} {1:.4f} {2}", ","),
        ("id,lat,lon,elev\n,deg,deg,m\n", "7,{1:.4f},{0:.4f},{2}", "."),
    ],
)
def test_a_list_with_rounded_coordinates(tmp_path, heading, form, decimal):
    rows = [form.format(*node).replace(".", decimal) + "\n" for node in NODES]
    ds = read(tmp_path, heading + "".join(rows), 4326, "a.xyz")
    np.testing.assert_array_equal(ds.z[::-1].values.ravel(), [node[2] for node in NODES])
    np.testing.assert_allclose(ds.lon, 10 + np.arange(9) / 60, atol=5e-5)
    with pytest.raises(xc.CollocError, match="truncated"):
        read(tmp_path, heading + "".join(rows[:-3]), 4326, "a.xyz")


@pytest.mark.parametrize("first", ['10,46,"1,200.5"', "n/a,46,7", "#N/A,46,7", "10;46;1 200,5"])
def test_a_first_row_that_is_not_plain_is_no_heading(tmp_path, first):
    with pytest.raises(xc.CollocError, match="line 2"):
        read(
            tmp_path, f"x,y,z\n{first}\n11,46,7\n12,46,7\n10,47,7\n11,47,7\n12,47,7", 4326, "a.csv"
        )


def test_stations_are_no_grid(tmp_path, rng):
    rows = "".join(f"{x:.2f} {y:.2f} 5\n" for x, y in rng.uniform(10, 11, (30, 2)))
    with pytest.raises(xc.CollocError, match="read_table"):
        read(tmp_path, rows, 4326, "a.xyz")


@pytest.mark.parametrize(
    ("driver", "name", "values"),
    [("ERS", "a.ers", "a"), ("EHdr", "a.bil", "a.bil"), ("ENVI", "a.img", "a.img")],
)
def test_a_raw_grid_that_is_cut_short(tmp_path, driver, name, values):
    path = write_raster(
        tmp_path / name, np.full((20, 20), 735), 4326, (134, -24, 0.01), driver=driver
    )
    assert main(["info", str(path)]) == 0
    (tmp_path / values).write_bytes((tmp_path / values).read_bytes()[:-8])
    for reader in xc.read_grid, xc.Terrain:
        with pytest.raises(xc.CollocError, match="truncated"):
            reader(path)


def test_gdal_is_not_asked_about_a_table(tmp_path, monkeypatch):
    monkeypatch.delattr(rasterio, "DatasetReader")
    (path := tmp_path / "a.txt").write_text("lon lat faa\n10.5 46.5 3.5\n")
    assert main(["info", str(path)]) == 0


def test_raw_heights_that_pass_for_letters(tmp_path, rng):
    heights = rng.integers(35, 120, (20, 20))
    path = write_raster(tmp_path / "a.bil", heights, 4326, (134, -24, 0.01), driver="EHdr")
    path.with_suffix(".hdr").write_text(
        "NROWS 20\nNCOLS 20\nNBITS 16\nBYTEORDER I\nULXMAP 134\nULYMAP -24\nXDIM 0.01\nYDIM 0.01\n"
    )
    heights.astype("<i2").tofile(path)
    assert main(["info", str(path)]) == 0
