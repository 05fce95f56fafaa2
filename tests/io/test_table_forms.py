"""Positions, units and workbooks, as surveyors write them."""

import numpy as np
import openpyxl
import pytest

import xcolloc as xc
from tests.support import G


def read(tmp_path, text):
    (tmp_path / "a.txt").write_text(text + "\n", encoding="utf-8")
    return xc.read_table(tmp_path / "a.txt")


@pytest.mark.parametrize(
    "text",
    [
        "Longitude (DD),Latitude (DD),g\n-70.5125,-33.25,1",
        "Longitude (WGS84),Latitude (WGS84),g\n-70.5125,-33.25,1",
        "Lon (°W),Lat (°S),g\n70.5125,33.25,1",
        "lon,lat,g\ndd,dd,mGal\n-70.5125,-33.25,1",
        "lon,lat,g\n70:30:45W,33:15:00S,1",
        "lon,lat,g\nW70.5125,S33.25,1",
        "lon,lat,g\n-70 30 45,-33 15 00,1",
        "lon;lat;g\n70°30′45″W;33°15′S;1",
        "lat,ns,lon,ew,g\n33.25,S,70.5125,W,1",
        "lat_deg,lat_min,lon_deg,lon_min,g\n-33,15.0,-70,30.75,1",
        "lat_d lat_m lat_s lon_d lon_m lon_s g\n-33 15 0 -70 30 45 1",
    ],
)
def test_ways_to_write_one_position(tmp_path, text):
    ds = read(tmp_path, text)
    assert (ds.lon.item(), ds.lat.item()) == pytest.approx((-70.5125, -33.25))


@pytest.mark.parametrize("text", ["lon,lat,g\n-0:30:00,1,1", "lon_deg,lon_min,lat,g\n-0,30,1,1"])
def test_the_sign_of_zero_degrees(tmp_path, text):
    assert read(tmp_path, text).lon.item() == -0.5


@pytest.mark.parametrize("cells", ["70:75:00W,33S", "33N,70W", "-70.5W,33S"])
def test_impossible_angles_are_refused(tmp_path, cells):
    with pytest.raises(xc.CollocError, match="line 2"):
        read(tmp_path, f"lon,lat,g\n{cells},1")


def test_units_in_a_comment_and_labels_that_start_like_one(tmp_path):
    ds = read(tmp_path, f"# lon lat height {G}\n# deg deg ft uGal\n70.5 33.25 1200.5 1500")
    assert (ds.height.units, ds[G].units) == ("ft", "uGal")
    ds = read(tmp_path, "station,lon,lat,g\n#1,70.5,33.25,1.5\nB3,70.7,33.4,3.5")
    assert ds.station.values.tolist() == ["#1", "B3"]


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in [["Survey of 2020"], [], ["Lon", "Lat", "Gravity anomaly (mGal)"], *rows]:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def test_a_workbook(tmp_path):
    ds = xc.read_table(workbook(tmp_path, north=[[10.5, 46, 1.25], [10.6, "46.5", None]]))
    np.testing.assert_array_equal([ds.lat, ds[G]], [[46, 46.5], [1.25, np.nan]])
    two = workbook(tmp_path, north=[[10, 46, 1]], south=[[10, 44, 2]])
    with pytest.raises(xc.CollocError, match="sheet="):
        xc.read_table(two)
    assert xc.read_table(two, sheet="south")[G].item() == 2
    with pytest.raises(xc.CollocError, match="formula in C4"):
        xc.read_table(workbook(tmp_path, north=[[10, 46, "=1+1"]]))
