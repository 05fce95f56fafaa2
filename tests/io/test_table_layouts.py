"""Station lists as they are typed and printed: their layouts, languages, angles and times."""

import numpy as np
import pandas as pd
import pytest

import xcolloc as xc
from tests.support import G
from xcolloc.cli import main
from xcolloc.data.places.positions import Positions
from xcolloc.data.results.target import Target

NAMES = ["name", "lon", "lat", "height", "faa"]


def read(tmp_path, text, name="a.txt", **options):
    (tmp_path / name).write_text(text + "\n", encoding="utf-8")
    return xc.read_table(tmp_path / name, **options)


@pytest.mark.parametrize("header", ["", "name lon lat height faa\n"])
@pytest.mark.parametrize(
    ("rows", "name", "height"),
    [
        ("Old Mill  -17.9  27.8   75  20.3\nQuarry    -17.8  27.9  403  22.9", "Old Mill", 75),
        ("Old Mill Road -17.9 27.8 75 20.3\nQuarry -17.8 27.9 403 22.9", "Old Mill Road", 75),
        ("BM 12 -17.9 27.8 75 20.3\nBM 13 -17.8 27.9 403 22.9", "BM 12", 75),
        ('"Old Mill" -17.9 27.8 75 20.3\nB -17.8 27.9 403 22.9', "Old Mill", 75),
        ("A -17.900 27.800         20.3\nB -17.800 27.900 403.000 22.9", "A", np.nan),
        ("A -17.90 27.80-175.00 20.3\nB -17.80 27.90 403.00 22.9", "A", -175),
        ("A -17.900 27.800 75.000 20.300,\nB -17.800 27.900 403.000 22.900,", "A", 75),
        ("A\t-17.900\t27.800\t75.000\t20.300;\nB\t-17.800\t27.900\t403.000\t22.900;", "A", 75),
        ("A 17° 54' 00\" W 27° 48' N 75 20.3\nB 17° 48' 00\" W 27° 54' N 403 22.9", "A", 75),
    ],
)
def test_rows_between_blanks(tmp_path, header, rows, name, height):
    header = header.replace(" ", "\t") if "\t" in rows else header
    ds = read(tmp_path, header + rows, columns=None if header else NAMES)
    assert ds["name"].values[0] == name
    expected = [[-17.9, -17.8], [27.8, 27.9], [height, 403], [20.3, 22.9]]
    np.testing.assert_allclose([ds[key] for key in NAMES[1:]], expected)


@pytest.mark.parametrize(
    "rows", ["A 10.5 46.5 1200 3.5\nB 10.6 46.6 3.5", "A 10.5 46.5 1200 3.5\nB 10.6 46.6 1 200 3.5"]
)
def test_a_row_with_a_cell_more_or_less_is_not_shifted(tmp_path, rows):
    with pytest.raises(xc.CollocError, match=r"line 3.*cells"):
        read(tmp_path, "name lon lat height faa\n" + rows)


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("Lon,Lat,Height,Gravity\n,,(ft),anomaly (uGal)", G),
        ("Lon,Lat,Height,Gravity\n,,,anomaly\ndeg,deg,ft,uGal", G),
        (",,,Gravity\nLon,Lat,Height (ft),anomaly (uGal)", G),
        ("Position,,Height,FAA\nLon,Lat,ft,uGal", "faa"),
        ("Lon    Lat    Height    FAA\n              ft        uGal", "faa"),
        ("Lon    Lat    Height    Free air\n(deg)  (deg)  (ft)      (uGal)", "free_air"),
        ("Lon   Lat   Height (ft)  FAA (uGal)\n                    (density 2600 kg/m3)", "faa"),
        ("   Coords    Height   FAA\n LON   LAT   ft       uGal", "faa"),
        ("Survey   of   1998\nLon  Lat  Height_ft  FAA_uGal", "faa_ugal"),
    ],
)
def test_headings_on_several_lines(tmp_path, header, name):
    ds = read(
        tmp_path, f"{header}\n" + ("," if "," in header else " ").join(["10.5", "46", "1000", "3"])
    )
    assert (Target(ds).sites.height[0], ds[name].item()) == (304.8, 3)
    assert ds[name].units.lower() == "ugal"


def test_a_row_with_much_text_is_no_title(tmp_path):
    text = "10.5 Old Mill windy 46.5 JB\n10.6 Quarry calm 46.6 JB"
    with pytest.raises(xc.CollocError, match="cells"):
        read(tmp_path, text, columns=["lon", "name", "weather", "lat", "operator"])


def test_units_that_do_not_line_up_are_refused(tmp_path):
    with pytest.raises(xc.CollocError, match=r"line 2.*line up"):
        read(tmp_path, "lon lat height faa\ndeg deg uGal\n10.5 46.5 1000 3.5")


@pytest.mark.parametrize("header", ["A,B,g (uGal)", "A,B,g\ndeg,deg,uGal", "# A B g_uGal"])
def test_columns_that_are_named_anew_keep_their_units(tmp_path, header):
    row = "10.5,46.5,3.5" if "," in header else "10.5 46.5 3.5"
    assert read(tmp_path, f"{header}\n{row}", columns=["lon", "lat", G])[G].units == "uGal"


@pytest.mark.parametrize(
    ("header", "surface"),
    [
        ("Longitud;Latitud;Altura elipsoidal (m)", "ellipsoid"),
        ("Longitud geográfica;Latitud geográfica;Cota (m s.n.m.)", "sea_level"),
        ("LONGITUD;LATITUD;Altura sobre el nivel del mar", "sea_level"),
        ("Longitud (grados);Latitud (grados);Elevación (msnm)", "sea_level"),
        ("Longitude;Latitude;Hauteur ellipsoïdale", "ellipsoid"),
        ("Longitude;Latitude;Altitude NGF", "sea_level"),
        ("Länge;Breite;Höhe", None),
        ("Geographische Laenge;Geographische Breite;Höhe ü. NN", "sea_level"),
        ("Längengrad;Breitengrad;Ellipsoidische Höhe [m]", "ellipsoid"),
        ("Länge;Breite;Normalhöhe", "sea_level"),
        ("Longitude;Latitude;Altitude ortométrica", "sea_level"),
        ("Longitude;Latitude;Elevação (metros)", None),
        ("lon;lat;NAVD88", "sea_level"),
        ("lon;lat;AHD (m)", "sea_level"),
        ("lon;lat;mRL", None),
        ("lon;lat;ho(m)", "sea_level"),
        ("lon;lat;he(m)", "ellipsoid"),
    ],
)
def test_other_names_of_positions_and_heights(tmp_path, header, surface):
    ds = read(tmp_path, f"{header}\n10,5;46,5;812,5")
    assert (ds.lon.item(), ds.lat.item(), Target(ds).sites.height[0]) == (10.5, 46.5, 812.5)
    assert Positions.from_dataset(ds).height_surface(ds) == surface


@pytest.mark.parametrize(
    "heading", ["Altura geoidal", "Altura instrumental", "Geoidhöhe", "Levelled"]
)
def test_what_is_no_height_in_any_language(tmp_path, heading):
    assert (
        Positions.from_dataset(read(tmp_path, f"lon;lat;{heading}\n10,5;46,5;1,5")).height is None
    )


@pytest.mark.parametrize("header", ["Este;Norte", "Rechtswert;Hochwert", "Est (m);Nord (m)"])
def test_other_names_of_map_coordinates(tmp_path, header):
    assert read(tmp_path, f"{header}\n500000;0", crs=32610).lon.item() == pytest.approx(-123)


@pytest.mark.parametrize(
    "text",
    [
        "Longitude (W),Latitude (S)\n-70.5125,-33.25",
        "LongW,LatS\n-70.5125,33.25",
        "Longitude (W),Latitude (S)\n70.5125W,33.25S",
        "Longitude (W),ew,Latitude (S),ns\n70.5125,W,33.25,S",
        "Longitude (positive west),Latitude\n70.5125,-33.25",
        "Longitud Oeste,Latitud Sur\n70.5125,33.25",
        "Longitud,Latitud\n70°30'45\"O,33°15'S",
        "Longitude (DMS),Latitude (DMS)\n-70.3045,-33.15",
        "lon_dms,lat_dms\n-703045,-331500",
        "Lon (DD.MMSS W),Lat (DD.MMSS S)\n70.3045,33.15",
        "Lon (DDMM.mm),Lat (DDMM.mm)\n-7030.75,-3315.00",
        "Lon (DMS),Lat (DMS)\n-70:30:45,-33:15:00",
        "lon,lat\n-70.30.45.00,-33.15.00.00",
        "lon;lat\n- 70° 30' 45,0'';- 33,25",
        "lon (rad),lat (rad)\n-1.23067528888,-0.58032197629",
    ],
)
def test_hemispheres_and_packed_angles(tmp_path, text):
    ds = read(tmp_path, text)
    assert (ds.lon.item(), ds.lat.item()) == pytest.approx((-70.5125, -33.25))


def test_decimals_of_seconds_are_no_hemisphere(tmp_path):
    assert read(tmp_path, "Lon (DDMMSS.s),Lat (DDMMSS.s)\n103000.0,461500.0").lat.item() == 46.25


def test_the_letter_o_is_east_in_german(tmp_path):
    assert read(tmp_path, "Länge;Breite\n10°30'O;46°30'N").lon.item() == 10.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Lon (W),Lat\n0.5,51\n-0.5,51", "line 3.*positive west"),
        ("Lon (DMS),Lat (DMS)\n10.7512,46.1", "line 2.*over 60"),
        ("lon,lat\n10°30'O,46°30'N", "line 2.*nor an angle"),
        ("lon,lat\n-703045,-331500", "line 2.*DDMMSS"),
        ("Lon (gon),Lat (gon)\n10.5,46.5", "unit 'gon'"),
        ("lon,lat,time\n1,2,1583000000000", "too large for seconds"),
        (
            "lon,lat,time\n" + "1,2,20160503100000\n" * 2 + "1,2,20161303100000",
            "line 4.*not a date",
        ),
    ],
)
def test_doubtful_angles_and_times_are_refused(tmp_path, text, message):
    with pytest.raises(xc.CollocError, match=message):
        read(tmp_path, text)


def test_packed_angles_that_do_not_say_so_are_refused(tmp_path):
    minutes, seconds = np.random.default_rng(0).integers(0, 60, (2, 60))
    rows = [f"10.{m:02}{s:02},46.{s:02}{m:02}" for m, s in zip(minutes, seconds, strict=True)]
    text = "\n".join(["lon,lat", *rows])
    with pytest.raises(xc.CollocError, match="seem to be packed"):
        read(tmp_path, text)
    ds = read(tmp_path, text, columns={"lon": "lon (DD.MMSS)", "lat": "lat (DD.MMSS)"})
    np.testing.assert_allclose(ds.lon, 10 + minutes / 60 + seconds / 3600)
    ds = read(tmp_path, text, columns=["lon (degree)", "lat (degree)"])
    np.testing.assert_allclose(ds.lon, 10 + minutes / 100 + seconds / 1e4)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "%Y%m%d%H%M%S000"),
        ("time", "%Y%m%d%H%M%S.0"),
        ("time", "%Y%m%dT%H%M%S"),
        ("date,time", "%Y-%m-%d,%H:%M:%S"),
        ("date,time", "%Y%m%d,%H%M%S"),
        ("date,time (hhmmss)", "%d.%m.%Y,%H%M%S"),
        ("date,time", "%m/%d/%Y,%I:%M:%S %p"),
        ("date,time", "2016/05/23,%H:%M:%S"),
    ],
)
def test_times_through_midnight(tmp_path, header, form):
    times = pd.date_range("2016-05-23 23:58", periods=40, freq="7s")
    ds = read(tmp_path, "\n".join([f"lon,lat,{header}", *times.strftime(f"10.5,46.5,{form}")]))
    np.testing.assert_array_equal(ds.time, times)


def test_numbers_of_seconds_stay_and_other_units_become_seconds(tmp_path):
    rows = "\n".join(f"10.5,46.5,{second}" for second in range(47_800, 48_100))
    assert read(tmp_path, f"lon,lat,time\n{rows}").time.values[-1] == 48_099
    assert read(tmp_path, "lon,lat,time (hours)\n10.5,46.5,1.5").time.item() == 5400


def test_what_a_spreadsheet_adds(tmp_path):
    text = "10.5,46.5,43904.4166666667,\n10.6,46.5,43905.5,\nTotal,93,,"
    ds = read(tmp_path, text, columns=["lon", "lat", "time"])
    np.testing.assert_array_equal(ds.time, pd.to_datetime(["2020-03-14 10:00", "2020-03-15 12:00"]))


def test_geosofts_dates_angles_and_dummies(tmp_path):
    text = "/ Longitude Latitude FA Time\n//Date 2005/03/21\nLine 10\n"
    ds = read(tmp_path, text + "145.30.00.00 -36.15.36.00 -1.0D+32 10:00:01.5")
    assert (ds.lon.item(), ds.lat.item()) == (145.5, -36.26) and ds.fa.isnull().all()
    assert ds.time.values[0] == np.datetime64("2005-03-21T10:00:01.5")


@pytest.mark.parametrize(
    ("heading", "per_mgal"),
    [
        ("FAA_gu", 10),
        ("GFAAGU", 10),
        ("FAA uGal", 1000),
        ("faa_µGal_267", 1000),
        ("FAA_um/s2", 10),
        ("gravity_anomaly_um/s2", 10),
        ("anomaly_ms-2", 1e-5),
        ("Bouguer", 1),
        ("faa_10_km", 1),
    ],
)
def test_a_unit_in_any_name(tmp_path, heading, per_mgal):
    ds = read(tmp_path, f"lon,lat,{heading}\n10.5,46.5,{12.5 * per_mgal}")
    (name,) = ds.data_vars
    assert xc.combine(ds.colloc.declare(name, quantity=G))[name].item() == pytest.approx(12.5)


def test_a_pattern_joins_its_files_and_numbers_them(tmp_path):
    read(tmp_path, "lon,lat,Elev (ft),gravity,faa\n10.5,46.5,1000,980100,1", "a.csv")
    read(tmp_path, "lat;lon;height;gravity;name\n46;11;20;980200;B\n47;12;30;980300;C", "b.csv")
    ds = xc.read_table(tmp_path / "*.csv")
    expected = [[10.5, 11, 12], [304.8, 20, 30], [980100, 980200, 980300], [1, np.nan, np.nan]]
    np.testing.assert_array_equal([ds.lon, ds.height, ds.gravity, ds.faa], expected)
    assert ds.file.values.tolist() == [0, 1, 1] and set(ds) == {"gravity", "faa", "name"}


def test_a_pattern_gives_what_the_files_give_when_they_are_combined(tmp_path):
    tables = [read(tmp_path, f"lon,lat,{G}\n10.5,4{k},{k}.5", f"{k}.csv") for k in range(2)]
    ds, expected = xc.read_table([tmp_path / "0.csv", tmp_path / "1.csv"]), xc.combine(*tables)
    assert ds[G].identical(expected[G].drop_vars("height"))


def test_info_shows_what_was_made_of_each_column(tmp_path, capsys):
    read(tmp_path, "Lon (W),Lat,NAVD88_ft,FAA_gu\n70.5,33,1000,-9999\n70.6,33,1100,12")
    main(["info", str(tmp_path / "a.txt")])
    printed = capsys.readouterr().out
    assert "Lon (W) -> lon, in degrees_east, with its sign changed" in printed
    assert "NAVD88_ft -> navd88_ft, in ft, the stations' height above sea level" in printed
    assert "FAA_gu -> faa_gu, in gu, -9999 is no data in 1 of 2 rows" in printed


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("Lon (E/W),Lat (N/S)\n70.5,33.2", (70.5, 33.2)),
        ("Lon (+E -W),Lat (+N/-S)\n70.5,33.2", (70.5, 33.2)),
        ("Lon (+W/-E),Lat (S-)\n-70.5,33.2", (70.5, 33.2)),
        ("lon,lon_dir,lat,lat_dir\n70.5,West,33.2,South", (-70.5, -33.2)),
        ("Lon (DD.MMSS),Lat (DD.MMSS)\n70.3000W,33.1200S", (-70.5, -33.2)),
        ("Länge (grad);Breite (grad)\n70,5;33,2", (70.5, 33.2)),
        ("lon,lat,height,faa\n1,2,3,4\n70.5,33.2,100,5", (70.5, 33.2)),
    ],
)
def test_what_else_stands_about_a_position(tmp_path, text, place):
    ds = read(tmp_path, text)
    assert (ds.lon.item(), ds.lat.item()) == pytest.approx(place)


def test_grads_are_no_degrees(tmp_path):
    with pytest.raises(xc.CollocError, match="unit 'grad'"):
        read(tmp_path, "Longitude (grad),Latitude (grad)\n2.5,50.2")


@pytest.mark.parametrize(
    "heading",
    ["FAA g.u.", "gu_FAA", "BouguerGU", "FAA_umps2", "FAA_ums2_267", "FAA_0.1mGal", "g_gu (GRS80)"],
)
def test_more_names_of_tenths_of_a_milligal(tmp_path, heading):
    ds = read(tmp_path, f"lon,lat,{heading}\n10.5,46.5,125")
    (name,) = ds.data_vars
    assert xc.combine(ds.colloc.declare(name, quantity=G))[name].item() == pytest.approx(12.5)


@pytest.mark.parametrize("heading", ["ba (mGal 2.67)", "ba (mGal*10)", "ba_mGal_x10"])
def test_a_number_after_a_unit_is_no_factor(tmp_path, heading):
    ds = read(tmp_path, f"lon,lat,{heading}\n10.5,46.5,125")
    with pytest.raises(xc.CollocError, match="is not known"):
        xc.combine(ds.colloc.declare(*ds.data_vars, quantity=G))


@pytest.mark.parametrize(
    ("header", "metres"),
    [
        ("deg,deg,ft\nlon,lat,elev", 304.8),
        ("lon,lat,Altura (pies)", 304.8),
        ("lon,lat,Altitude geométrica", 1000),
        ("lon,lat,m ü. M.", 1000),
        ("lon,lat,Elev (m AOD)", 1000),
        ("lon,lat,DVR90", 1000),
        ("lon,lat,GND_ELEVATION", 1000),
        ("lon,lat,Ground elevation (ft)", 304.8),
    ],
)
def test_more_heights(tmp_path, header, metres):
    assert Target(read(tmp_path, f"{header}\n10.5,46.5,1000")).sites.height[0] == metres


@pytest.mark.parametrize(
    ("unit", "cell"),
    [("hh.mmss", "10.3030"), ("hhmm.mm", "1030.5"), ("decimal hours", 37_830 / 3600)],
)
def test_more_units_of_time(tmp_path, unit, cell):
    ds = read(tmp_path, f"lon,lat,time ({unit})\n10.5,46.5,{cell}")
    assert ds.time.item() == pytest.approx(37_830)
