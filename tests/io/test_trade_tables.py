"""Geosoft XYZ, aligned tables, names with datums, and formats that are not read."""

import bz2
import csv
import gzip
import io
import sqlite3
import tarfile
import tracemalloc
import zipfile
from contextlib import closing

import numpy as np
import openpyxl
import pyproj
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import G


def read(tmp_path, text, name="a.txt", **options):
    (tmp_path / name).write_text(text + "\n", encoding="utf-8")
    return xc.read_table(tmp_path / name, **options)


FLIGHTS = """\
/ LAT and LONG are on GDA2020
/    LAT    LONG   GPS_Z     FA
/ ======  ======  ======  =====
//Flight 7
//Date 2020/03/01
Line 1010.1
  -36.40  145.60       *      *
  -36.41  145.61   321.5    7.3
//Flight 8
 TIE  90
  -36.50  145.60   322.5  -1.0E+32
Line 1020
Trend 5
  -36.51  145.62   323.5    6.5"""


@pytest.mark.parametrize(
    "text",
    [FLIGHTS, "\n".join(",".join(line.split()) + ",," for line in FLIGHTS.split("\n"))],
    ids=["as exported", "through a spreadsheet"],
)
def test_geosoft_lines_are_arcs_and_dummies_are_missing(tmp_path, text):
    ds = read(tmp_path, text)
    assert ds.arc.values.tolist() == [0, 0, 1, 2]
    assert ds.line_name.values.tolist() == ["Line 1010.1", "Line 1010.1", "Tie 90", "Trend 5"]
    assert ds.flight.values.tolist() == [7, 7, 8, 8]
    np.testing.assert_array_equal(ds.fa, [np.nan, 7.3, np.nan, 6.5])
    np.testing.assert_array_equal(ds.lon, [145.6, 145.61, 145.6, 145.62])


def test_geosoft_faults_name_their_line(tmp_path):
    with pytest.raises(xc.CollocError, match=r"line 8.*'7\.3x'"):
        read(tmp_path, FLIGHTS.replace("7.3", "7.3x"))
    with pytest.raises(xc.CollocError, match=r"map coordinates.*crs="):
        read(tmp_path, "/ X Y FA\nLine 1\n500000 5000000 1.5")


def test_a_title_or_a_base_station_is_no_survey_line(tmp_path):
    ds = read(tmp_path, "Line 3\nstation lon lat\nBase 10.5 46.5\nTest 10.6 46.6")
    assert "arc" not in ds and ds.station.values.tolist() == ["Base", "Test"]
    assert "arc" not in read(tmp_path, "Line 3\nTest 2\nlon lat\n10.5 46.5", "a.xyz")
    assert read(tmp_path, "photo,lon,lat\n/a.jpg,10.5,46.5").photo.item() == "/a.jpg"


def test_geosoft_lines_with_no_header(tmp_path):
    ds = read(tmp_path, "LINE 1\n10.5 46.5 *\nLINE 2\n10.5 46.6 2", columns=["lon", "lat", G])
    np.testing.assert_array_equal([ds.arc, ds[G]], [[0, 1], [np.nan, 2]])


@pytest.mark.slow
def test_east_victoria(data):
    file = data / "land" / "EastVicTest.xyz"
    ds, rows = xc.read_table(file), np.loadtxt(file, comments=["/", "Line"])
    np.testing.assert_array_equal(ds.arc, np.unique(rows[:, 0], return_inverse=True)[1])
    np.testing.assert_array_equal([ds.lon, ds.lat, ds.fa56s_grs80], rows.T[[10, 9, 30]])


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("Mark   Longitude   Latitude   Geoid height", "geoid_height"),
        ("Mark Longitude Latitude Geoid height (m)", "geoid_height"),
        ("# Mark no  Lon (deg)  Lat (deg)  N from GPS\n", "n_from_gps"),
        ("Mark Longitude Latitude    GPS less levelling\n" + 40 * "-", "gps_less_levelling"),
        ("# Columns: mark lon lat value", "value"),
    ],
)
def test_headings_with_blanks(tmp_path, header, name):
    ds = read(
        tmp_path, f"{header}\nA1       10.50    46.50      50.12\nA2       10.60    46.60      5.34"
    )
    assert [ds[k].values.tolist() for k in ("lat", name)] == [[46.5, 46.6], [50.12, 5.34]]


def test_labels_with_blanks(tmp_path):
    ds = read(
        tmp_path, "Station name  Lon   Lat\nMount Hood    10.5  46.5\nBend          10.6  46.6"
    )
    assert ds.station_name.values.tolist() == ["Mount Hood", "Bend"]


@pytest.mark.parametrize(
    "text", ["lon lat some value\n10.5 46.5 1.5", "lon   lat   height  g\n10.5  46.5  1000.12345"]
)
def test_a_header_that_does_not_fit_is_blamed_and_can_be_replaced(tmp_path, text):
    with pytest.raises(xc.CollocError, match="line 1: the header has 4 words"):
        read(tmp_path, text)
    assert read(tmp_path, text, columns=["lon", "lat", G]).lat.item() == 46.5


@pytest.mark.parametrize(
    "text",
    [
        "lonWGS84,latWGS84\n-122.5,38.25",
        "GDA2020_Longitude,GDA2020_Latitude\n-122.5,38.25",
        "Dec Long (NAD83),Dec Lat (NAD83)\n-122.5,38.25",
        "LongW,LatN\n122.5,38.25",
        "LON_NAD27,LAT_NAD27,LON_NAD83,LAT_NAD83\n-122.4,38.2,-122.5,38.25",
        "lon_gps,lat_gps,lon,lat\n-122.4,38.2,-122.5,38.25",
    ],
)
def test_positions_with_more_in_their_names(tmp_path, text):
    ds = read(tmp_path, text)
    assert (ds.lon.item(), ds.lat.item()) == (-122.5, 38.25)


def test_corrections_are_no_positions(tmp_path):
    with pytest.raises(xc.CollocError, match="no header"):
        read(tmp_path, "lon_corr,lat_corr,g\n1.5,2.5,3.5")


@pytest.mark.parametrize(
    ("header", "code", "place"),
    [
        ("LON_NAD27,LAT_NAD27", 4267, (-122.5, 38.25)),
        ("Longitude (NAD 1927),Latitude", 4267, (-122.5, 38.25)),
        ("Lon (Pulkovo 1942),Lat (Pulkovo 1942)", 4284, (37.6, 55.7)),
        ("Lon (EPSG:4301),Lat (EPSG:4301)", 4301, (139.7, 35.7)),
    ],
)
def test_an_old_datum_in_a_heading_is_shifted_once(tmp_path, header, code, place):
    text = f"{header}\n{place[0]},{place[1]}"
    expected = pyproj.Transformer.from_crs(code, 4326, always_xy=True).transform(*place)
    ds = read(tmp_path, text)
    assert "shifted from" in ds.as_read
    others = read(tmp_path, text, crs=code), read(tmp_path, text, columns=["lon", "lat"])
    for table in ds, ds.colloc.declare(crs=code), *others:
        assert (table.lon.item(), table.lat.item()) == pytest.approx(expected, abs=1e-7)
    assert read(tmp_path, text, crs=4326).lon.item() == place[0]


def test_blocks_move_with_their_datum(tmp_path):
    text = "lon,lat,west,east,south,north,g\n139.5,35.5,139,140,35,36,1.5"
    ds = read(tmp_path, text, crs=4301)
    assert ds.lat.item() > 35.502
    np.testing.assert_allclose(ds.lat_bounds - ds.lat, [[-0.5, 0.5]])


@pytest.mark.parametrize(
    ("text", "crs", "message"),
    [
        ("Lon (NAD27),Lat (WGS84)\n-122.5,38.25", None, "different datums"),
        ("lon,lat,easting,northing\n-123,0.01,500000,0", 32610, "1,1.. m from"),
        ("station,lon,lat\n1,10.5,46.5\n#2,10.6,46.5", None, "line 3.*commented out"),
    ],
)
def test_what_can_be_read_in_two_ways_is_refused(tmp_path, text, crs, message):
    with pytest.raises(xc.CollocError, match=message):
        read(tmp_path, text, crs=crs)


@pytest.mark.parametrize("header", ["xWGS84_UTM10N,yWGS84_UTM10N", "UTM_E (m),UTM_N (m)"])
def test_map_coordinates_with_more_in_their_names(tmp_path, header):
    # The false easting lies on the central meridian.
    ds = read(tmp_path, f"{header}\n500000,0", crs="EPSG:32610")
    assert (ds.lon.item(), ds.lat.item()) == pytest.approx((-123, 0))


def test_a_table_that_was_placed_keeps_its_names(tmp_path):
    ds = read(tmp_path, "easting,northing,lonWGS84,latWGS84\n500000,0,-123,0")
    assert ds.lonwgs84.item() == ds.lon.item() == -123


def tarred():
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    return packed.getvalue()


def zipped(*names):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name in names:
            archive.writestr(name, "x")
    return packed.getvalue()


OTHERS = {
    "ESRI ASCII grid": b"NCOLS 2\nNROWS 1\nxllcorner 10\nyllcorner 45\ncellsize 1\n1 2\n",
    "Surfer grid": b"DSAA\r\n2 2\r\n0 1\r\n0 1\r\n1 4\r\n1 2\r\n3 4\r\n",
    "Geosoft database": b"!CBD" + bytes(60),
    "GeoJSON": b'{\n "type": "FeatureCollection", "features": []}',
    "KML": b'<?xml version="1.0"?>\n<kml></kml>',
    "web page": b"<!DOCTYPE html>\n<html>Log in</html>",
    "bzip2": bz2.compress(b"lon,lat\n1,2\n"),
    "tar archive": tarred(),
    "shapefile": zipped("a.shp", "a.dbf"),
    "xlsb": zipped("xl/workbook.bin"),
    "raw numbers": np.arange(100.0).tobytes(),
}


@pytest.mark.parametrize("name", OTHERS)
def test_another_format_is_told_what_is_read(tmp_path, name):
    (tmp_path / "a.dat").write_bytes(OTHERS[name])
    with pytest.raises(xc.CollocError, match=r"a.dat.*xcolloc reads tables.*read_grid"):
        xc.read_table(tmp_path / "a.dat")


def test_a_meters_own_dump_is_no_table_of_stations(tmp_path):
    with pytest.raises(xc.CollocError, match="Scintrex"):
        read(tmp_path, "/\tCG-5 SURVEY\n/\tLONG: 10.5 E\n 1.0 2.0 300.1 4012.345")


def test_every_reader_says_what_is_read(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.gpkg")) as database:
        database.execute("create table stations (lon, lat)")
    xr.Dataset({"g": ("x", [1.0])}).to_netcdf(tmp_path / "a.nc")
    (tmp_path / "b.nc").write_bytes(gzip.compress((tmp_path / "a.nc").read_bytes()))
    (tmp_path / "c.nc").write_text("lon,lat\n1,2\n")
    for reader, file in (
        (xc.read_gravsoft, "a.gpkg"),
        (xc.read_table, "a.nc"),
        (xc.open_tracks, "b.nc"),
        (xc.open_tracks, "c.nc"),
    ):
        with pytest.raises(xc.CollocError, match="xcolloc reads tables"):
            reader(tmp_path / file)


def test_empty_cells_of_a_workbook_cost_nothing(tmp_path):
    book = openpyxl.Workbook()
    for row in ["lon", "lat", None, G], [10.5, 46.5, None, 1.25]:
        book.active.append(row)
    book.active["XFD2"].font = book.active["H30000"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "a.xlsx")
    reader = xc.read_table
    tracemalloc.start()
    try:
        ds = reader(tmp_path / "a.xlsx", columns=["lon", "lat", None, G])
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
    assert ds[G].item() == 1.25


@pytest.mark.parametrize(("name", "delimiter"), [("a.csv", ","), ("a.tsv", "\t")])
def test_a_carriage_return_stays_in_its_cell(tmp_path, name, delimiter):
    remarks = ["calm\r@night", "dry"]
    ds = xc.points([10, 11], 46).assign({"remark": ("point", remarks), G: ("point", [np.nan, 2])})
    ds.colloc.write(tmp_path / name)
    with (tmp_path / name).open(newline="") as file:
        assert [row["remark"] for row in csv.DictReader(file, delimiter=delimiter)] == remarks
    np.testing.assert_array_equal(xc.read_table(tmp_path / name)[G], [np.nan, 2])
