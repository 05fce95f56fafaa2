"""Numbers that stand for no data, and the same numbers where they are measurements."""

import numpy as np
import pytest

import xcolloc as xc

LAND, DEPTHS = [3.5, 410.0, 4200.25], [-2400.0, -1310.5, -620.0]
GRAVITY, ANOMALIES = [979_343.5, 979_401.25], [-62.5, 3.0, 140.75]


def column(tmp_path, heading, values, **options):
    rows = [f"10.5,45.5,{value}" for value in values]
    (tmp_path / "a.csv").write_text("\n".join([f"lon,lat,{heading}", *rows]))
    ds = xc.read_table(tmp_path / "a.csv", **options)
    return next(v.values for k, v in ds.variables.items() if k not in ("lon", "lat")), ds


@pytest.mark.parametrize(
    ("heading", "others", "marks"),
    [
        ("height", LAND, [-99, -99.999, -999, -999.25, 9999, -32768, "-999.900024"]),
        ("elev_ft", LAND, [-9999, 99999]),
        ("height", DEPTHS, [-9999, 9999]),
        ("height", [], [-999]),
        ("faa", ANOMALIES, [999, 999.9, -999, -8888, -9999999.9, "1.70141e38", "-1.0D+32"]),
        ("faa (uGal)", [-40.0, 25.0], [-999, 9999]),
        ("gravity", GRAVITY, [0, -99, 999999, 999999.99]),
        ("easting", [500_100.0, 502_000.0], [-9999, 9999, 999999]),
    ],
)
def test_marks_become_nan_and_are_counted(tmp_path, heading, others, marks):
    values, ds = column(tmp_path, heading, [*others, *marks * 30])
    np.testing.assert_array_equal(values, others + [np.nan] * 30 * len(marks))
    assert ds.as_read.count(f"no data in 30 of {len(values)} rows") == len(marks)
    for mark in marks:
        assert np.isnan(column(tmp_path, heading, [*others, mark])[0][-1])


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("height", [*DEPTHS, -999]),
        ("height", [-800, -850, -999]),
        ("height", [300, 410, 999, 99.9]),
        ("height", [9800, 9950, 9999]),
        ("height", [-390, -20, 800, -99]),
        ("easting", [100, 200, 9999, -999]),
        ("easting", [9999]),
        ("faa", [*ANOMALIES, -99, 99.9, 0]),
        ("faa (uGal)", [-1500, 300, -999, 999]),
        ("station", [1, 2, 9999]),
        ("time", [1, 2, 9999]),
    ],
)
def test_possible_values_stay(tmp_path, heading, values):
    assert column(tmp_path, heading, values)[0].tolist() == values


def test_a_pile_of_marks_is_no_sea_floor(tmp_path):
    assert np.isnan(column(tmp_path, "height", DEPTHS + [-999] * 20)[0]).sum() == 20


def test_the_user_can_keep_every_number(tmp_path):
    assert column(tmp_path, "height", [*LAND, -999], missing=False)[0][-1] == -999


def test_a_row_with_no_position_is_kept(tmp_path):
    (tmp_path / "a.csv").write_text("lon,lat,g\n10.5,45.5,1\n-999,-99.9999,2\n")
    assert xc.read_table(tmp_path / "a.csv").lat.isnull().values.tolist() == [False, True]
