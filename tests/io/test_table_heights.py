"""What a table's headings say of its heights."""

import numpy as np
import pyproj
import pytest

import xcolloc as xc
from tests.support import G
from xcolloc.data.places.positions import Positions
from xcolloc.data.results.target import Target
from xcolloc.reference.undulation import counted_from

SEA, ELLIPSOID = "sea_level", "ellipsoid"


def read(tmp_path, headings, *rows, **options):
    lines = [f"lon;lat;{headings}", *(f"10.5;45;{row}" for row in rows)]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    return xc.read_table(tmp_path / "a.csv", **options)


def first_height(ds):
    return round(Target(ds).sites.height[0], 4), Positions.from_dataset(ds).height_surface(ds)


@pytest.mark.parametrize(
    ("heading", "name", "metres", "surface"),
    [
        ("Height (m above ellipsoid)", "height", 1000, ELLIPSOID),
        ("Ellipsoidal height (m)", "ellipsoidal_height", 1000, ELLIPSOID),
        ("h_ell", "h_ell", 1000, ELLIPSOID),
        ("zWGS84", "zwgs84", 1000, ELLIPSOID),
        ("HAE", "hae", 1000, ELLIPSOID),
        ("elev_NAVD88_ft", "elev_navd88_ft", 304.8, SEA),
        ("Elevation (US survey feet, NGVD29)", "elevation", 304.8006, SEA),
        ("MSL-Z", "msl_z", 1000, SEA),
        ("Height (m.a.s.l.)", "height", 1000, SEA),
        ("Height above geoid (ft)", "height_above_geoid", 304.8, SEA),
        ("Height (m above Newlyn)", "height", 1000, None),
        ("Height （ft above ellipsoid）", "height", 304.8, ELLIPSOID),
        ("masl", "masl", 1000, SEA),
        ("ElevFt", "elevft", 304.8, None),
        ("H (cm)", "h", 10, None),
        ("Station depth (m)", "station_depth", -1000, None),
        ("Height (m below sea level)", "height", -1000, SEA),
    ],
)
def test_a_heading_gives_unit_sign_and_surface(tmp_path, heading, name, metres, surface):
    ds = read(tmp_path, heading, 1000)
    assert ds[name].item() == 1000 and first_height(ds) == (metres, surface)
    ds.colloc.write(tmp_path / "b.csv")
    assert first_height(xc.read_table(tmp_path / "b.csv")) == (metres, surface)


@pytest.mark.parametrize(
    "heading",
    [
        "Geoid ht (m)",
        "EGM96 height",
        "Water depth (m)",
        "Depth (m)",
        "Instrument height (m)",
        "Radar altitude",
        "Sea level (m)",
        "alt_agl",
        "h_ell_sd",
        "H (nT)",
        "z",
    ],
)
def test_what_is_not_the_stations_height(tmp_path, heading):
    assert Positions.from_dataset(read(tmp_path, f"{heading};{G}", "40.5;1.5")).height is None


@pytest.mark.parametrize(
    ("headings", "row", "expected"),
    [
        ("Height (m above ellipsoid);Height (m above sea level)", "548;500", (500, SEA)),
        ("Ellipsoidal height;Orthometric height", "548;500", (500, SEA)),
        ("Ellipsoidal height;Elevation (m asl)", "548;500", (500, SEA)),
        ("h;H", "548;500", (500, SEA)),
        ("h_ell;elev_NAVD88_ft", "280;1000", (304.8, SEA)),
        ("Elevation;h (m)", "500;0.2", (500, None)),
        ("Height (m above ground);Altitude (m asl)", "80;580", (580, SEA)),
        # Under an aircraft, the elevation is the ground's.
        ("h_ell;elevation", "3000;500", (3000, ELLIPSOID)),
        ("alt_WGS84;elev_MSL", "580;500", (580, ELLIPSOID)),
    ],
)
def test_the_choice_among_two_heights(tmp_path, headings, row, expected):
    assert first_height(read(tmp_path, headings, row)) == expected


@pytest.mark.parametrize(
    ("headings", "row", "message"),
    [
        ("Height (m above ground)", "80", "counted from the ground"),
        ("Height (above local ground surface)", "80", "counted from the ground"),
        ("Altitude (ft AGL)", "80", "counted from the ground"),
        ("Elevation;radalt", "500;80", "the ground's or the meter's"),
        ("gps_alt;flight_ht", "3000;2000", "could each be"),
        ("elev_NGVD29;elev_NAVD88", "1400;1450", "could each be"),
    ],
)
def test_doubtful_heights_are_refused(tmp_path, headings, row, message):
    with pytest.raises(xc.CollocError, match=message):
        read(tmp_path, headings, row)


@pytest.mark.parametrize(
    ("headings", "columns", "metres"),
    [
        ("Ground elevation;Height (m above ground)", None, 580),
        ("DEM;RALT", None, 580),
        ("terrain (ft);clearance", None, 232.4),
        ("Elevation;radalt", {"elevation": "ground elevation"}, 580),
        ("Elevation;radalt", {"elevation": "station elevation"}, 500),
        ("gps_alt;flight_ht", {"flight_ht": "height"}, 80),
        ("n;Height (m above ground)", {"height": "clearance"}, 0),
        ("n;radalt", {"radalt": "height above sea level"}, 80),
    ],
)
def test_the_ground_is_added_and_the_remedies_work(tmp_path, headings, columns, metres):
    assert first_height(read(tmp_path, headings, "500;80", columns=columns))[0] == metres


def test_a_plain_new_name_does_not_lift_a_height_off_the_ground(tmp_path):
    with pytest.raises(xc.CollocError, match="counted from the ground"):
        read(tmp_path, "alt_agl", 80, columns=["lon", "lat", "height"])


def test_a_new_name_keeps_what_the_heading_said(tmp_path):
    for columns in {"Elev_ell_ft": "height"}, ["lon", "lat", "height"], ["Elev_ell_ft:height"]:
        ds = read(tmp_path, "Elev_ell_ft", 1000, columns=columns)
        assert ds.height.item() == 1000 and first_height(ds) == (304.8, ELLIPSOID)


def test_units_under_the_header_and_aligned_brackets(tmp_path):
    for header in "lon lat height\ndeg deg masl", "lon lat height (m above sea level)":
        (tmp_path / "a.txt").write_text(f"{header}\n10.5 45.5 300.5\n")
        assert first_height(xc.read_table(tmp_path / "a.txt")) == (300.5, SEA)


def test_gravity_tells_whose_a_plain_depth_is(tmp_path):
    # Normal gravity at 45° is 980,620 mGal, and 2 km of sea water add 445.
    headings = "depth (m);gravity"
    assert first_height(read(tmp_path, headings, "2000;981080"))[0] == -2000
    assert first_height(read(tmp_path, headings, "2000;980635"))[0] == 0
    with pytest.raises(xc.CollocError, match="station depth"):
        read(tmp_path, headings, "30;980635")
    under_way = [f"30;980635;2020-01-01T10:0{minute}" for minute in range(3)]
    assert first_height(read(tmp_path, f"{headings};time", *under_way))[0] == 0
    for depth in 30, -30:
        ds = read(tmp_path, headings, f"{depth};980635", columns={"depth": "station depth"})
        assert first_height(ds)[0] == -30


def test_a_compound_system_gives_only_what_the_heading_does_not(tmp_path):
    for heading, metres in ("height", 304.8006), ("Z", 304.8006), ("height (m)", 1000):
        (tmp_path / "a.csv").write_text(f"easting,northing,{heading},{G}\n1714000,1674000,1000,1\n")
        ds = xc.read_table(tmp_path / "a.csv", crs="EPSG:6529+6360")
        assert first_height(ds) == (metres, SEA)


def test_a_geographic_system_shifts_longitudes_and_latitudes(tmp_path):
    (tmp_path / "a.csv").write_text("lon_tokyo,lat_tokyo\n139.7,35.7\n")
    ds = xc.read_table(tmp_path / "a.csv", crs="EPSG:4301")
    expected = pyproj.Transformer.from_crs(4301, 4326, always_xy=True).transform(139.7, 35.7)
    np.testing.assert_allclose([ds.lon.item(), ds.lat.item()], expected, rtol=0, atol=1e-7)


def test_a_result_on_the_ground_keeps_its_plain_heading(tmp_path):
    at = xc.points(10.5, 45, 500).colloc.declare(heights=SEA)
    xc.ReferenceField.named("EGM96", 2).evaluate(G, at).colloc.write(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().startswith("lon,lat,height,")


def test_a_column_of_any_name_stays_the_height_when_it_changes(tmp_path):
    ds = read(tmp_path, f"zWGS84;elevation;{G}", "3000;500;1.5")
    assert first_height(ds.colloc.declare(heights=SEA)) == (3000, SEA)
    # The geoid lies some 39 m above the ellipsoid in the valley of the Po.
    assert first_height(counted_from(SEA, ds)) == (pytest.approx(2961, abs=2), SEA)
    assert first_height(xc.combine(ds, ds)) == (3000, ELLIPSOID)
