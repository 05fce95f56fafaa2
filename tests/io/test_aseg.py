"""ASEG-GDF2, on simulated files and on two of the ASEG's own examples."""

import zipfile

import numpy as np
import pytest

import xcolloc as xc
from tests.support import G
from xcolloc.data.results.target import Target

DEFINITION = """\
DEFN   ST=RECD,RT=COMM;RT:A4;COMMENTS:A76
DEFN 1 ST=RECD,RT=DATA;RT:A4;STATION:A9
DEFN 2 ST=RECD,RT=DATA;EAST:F9.5:UNIT=deg:NAME=GDA94_LONG
DEFN 3 ST=RECD,RT=DATA;GDA94LAT:f9.5:UNIT=degrees,NAME=Easting
DEFN004ST=RECORD,RT=DATA;HEIGHT:F7.2:NULL=-9.99,UNIT=ft,NAME=height above the ellipsoid
DEFN 5 ST=RECD,RT=DATA;TC:2F4.1
DEFN 6 ST=RECD,RT=DATA;FREE_AIR:F8.2:NULL=-9999.99,UNIT=um/s2;END DEFN
DEFN 1 ST=RECD,RT=PROJ;RT:A4;COORDSYS:A40
"""
TOUCHING = """\
COMM simulated
PROJ GDA94
DATAOld Mill 142.10000-33.100001000.00 1.0 2.0 -110.00
DATAQuarry   142.20000-33.20000  -9.9910.020.0-9999.99
"""
ROWS = {
    "fixed widths": TOUCHING,
    "a blank type": TOUCHING.replace("DATA", "    "),
    "no type": TOUCHING.replace("DATA", ""),
    "tabs": "Old Mill\t142.1\t-33.1\t1000\t1\t2\t-110\n"
    "Quarry\t142.2\t-33.2\t-9.99\t10\t20\t-9999.99\n",
}


def saved(tmp_path, rows=TOUCHING, definition=DEFINITION):
    (tmp_path / "a.dfn").write_text(definition)
    (tmp_path / "a.dat").write_text(rows)
    return tmp_path / "a.dat"


@pytest.mark.parametrize("rows", ROWS)
def test_names_widths_units_and_nulls(tmp_path, rows):
    ds = xc.read_table(saved(tmp_path, ROWS[rows]))
    assert ds.station.values.tolist() == ["Old Mill", "Quarry"]
    expected = [[142.1, 142.2], [-33.1, -33.2], [304.8, np.nan], [2, 20], [-110, np.nan]]
    np.testing.assert_array_equal(
        [ds.lon, ds.lat, Target(ds).sites.height, ds.tc_2, ds.free_air], expected
    )
    assert (ds.free_air.units, ds.height.counted_from) == ("um/s2", "ellipsoid")


def test_the_definition_is_found_however_the_file_is_given(tmp_path):
    names = [None, "lon", "lat", "height", None, None, G]
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("survey/a.dat", TOUCHING)
        archive.writestr("survey/a.dfn", DEFINITION)
    for file in saved(tmp_path), tmp_path / "a.dfn", tmp_path / "a.*", tmp_path / "b.zip":
        assert xc.combine(xc.read_table(file, columns=names))[G].values[0] == pytest.approx(-11)


@pytest.mark.parametrize(
    ("rows", "definition", "message"),
    [
        (TOUCHING[:-4], DEFINITION, "line 4.*truncated"),
        (TOUCHING, DEFINITION.replace("2F4.1", "F4.1"), "line 3.*belong together"),
        (TOUCHING, "", "no fields"),
        (TOUCHING, DEFINITION.replace("the ellipsoid", "ground"), "counted from the ground"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, rows, definition, message):
    with pytest.raises(xc.CollocError, match=message):
        xc.read_table(saved(tmp_path, rows, definition))


@pytest.mark.parametrize(
    ("name", "gravity", "anomaly", "columns"),
    [
        ("NeverNeverLand_1904", "obs_grav", "free_air", (4, 3, 8, 9, 15)),
        ("Springfield_1989", "grav_aagd07", "f_a_anom", (2, 1, 7, 3, 9)),
    ],
)
def test_the_examples_of_the_aseg(data, name, gravity, anomaly, columns):
    file = data / "formats" / "aseg" / f"{name}.dat"
    ds, rows = xc.read_table(file), np.loadtxt(file, usecols=columns)
    np.testing.assert_array_equal(
        [ds.lon, ds.lat, Target(ds).sites.height, ds[gravity]], rows.T[:4]
    )
    in_mgal = xc.combine(ds.colloc.declare(anomaly, quantity=G))[anomaly]
    np.testing.assert_allclose(in_mgal, rows[:, 4] / 10)


PLAIN = "DEFN 1 ST=RECD,RT=;LON:F7.2;LAT:F7.2;FAA:F8.2:{};END DEFN\n"
SPACED = " 142.10 -33.10 -110.00\n 142.20 -33.20  -77.70\n"


@pytest.mark.parametrize("names", ["", "LON LAT FAA\n"])
@pytest.mark.parametrize("unit", [" UNIT=gu", ",NAME=Free air (um/s2)", ",in gravity units"])
def test_definitions_as_they_are_typed(tmp_path, names, unit):
    ds = xc.read_table(saved(tmp_path, names + SPACED, PLAIN.format(f"NULL=-77.7{unit}")))
    np.testing.assert_allclose(xc.combine(ds.colloc.declare("faa", quantity=G)).faa, [-11, np.nan])


def test_a_cut_within_the_last_number(tmp_path):
    assert xc.read_table(saved(tmp_path, SPACED[:-1], PLAIN.format(""))).faa[1] == -77.7
    with pytest.raises(xc.CollocError, match=r"line 2.*truncated"):
        xc.read_table(saved(tmp_path, SPACED[:-5], PLAIN.format("")))
