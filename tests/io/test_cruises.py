import boule
import numpy as np
import pytest

import xcolloc as xc
from tests.support import G


def of_1930(lat):
    phi = np.radians(lat)
    return 978049 * (1 + 0.0052884 * np.sin(phi) ** 2 - 0.0000059 * np.sin(2 * phi) ** 2)


def of_1967(lat):
    phi = np.radians(lat)
    return 978031.846 * (1 + 0.0053024 * np.sin(phi) ** 2 - 0.0000058 * np.sin(2 * phi) ** 2)


def grs80(lat):
    return boule.GRS80.normal_gravity((None, lat, 0 * lat))


def row(lat=10.0, anomaly=5.0, gravity="", survey="A", navigation="", quality=""):
    start = [survey, 0, 19900101, 1200, lat, 200, 1, navigation]
    return "\t".join(map(str, [*start, *[""] * 12, gravity, "", anomaly, quality])) + "\n"


def cruise(tmp_path, rows, **options):
    (tmp_path / "a.m77t").write_text("".join(rows))
    return xc.read_table(tmp_path / "a.m77t", **options)


@pytest.mark.parametrize(("formula", "datum"), [(of_1930, 0), (of_1930, 14), (of_1967, 0)])
def test_the_formula_and_the_datum_are_told_from_a_long_cruise(tmp_path, formula, datum):
    lat = np.linspace(-15, 15, 60)
    truth = xc.ReferenceField.builtin().evaluate(G, xc.points(0 * lat + 200, lat))[G].values
    gravity = grs80(lat) + truth + datum
    ds = cruise(tmp_path, map(row, lat, (gravity - formula(lat)).round(1), gravity.round(1)))
    np.testing.assert_allclose(ds[G], truth, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("datum", [0, 14])
def test_the_datum_of_a_short_cruise_is_told_from_the_full_field(tmp_path, datum):
    lat = np.linspace(18.6, 19.0, 20)
    at = xc.points(0 * lat + 200, lat)
    truth = xc.ReferenceField.named("EGM2008-rebuilt").evaluate(G, at)[G].values
    gravity = grs80(lat) + truth + datum + np.random.default_rng(0).normal(1, 1, 20)
    rows = list(map(row, lat, (gravity - of_1930(lat)).round(1), gravity.round(1)))
    ds = cruise(tmp_path, rows)
    assert (ds[G] - truth).mean() == pytest.approx(1, abs=0.5) and "told from" in ds[G].comment
    declared = cruise(tmp_path, rows, potsdam=not datum)
    np.testing.assert_allclose(declared[G] - ds[G], 14 if datum else -14)


def test_marks_in_a_cruise_are_no_data(tmp_path):
    ds = cruise(tmp_path, [row(), row(anomaly=999.9), row(anomaly=7)])
    np.testing.assert_array_equal(ds[G], [5, np.nan, 7])
    assert "999.9 is no data in 1 of 3 rows" in ds[G].comment


def test_the_header_file_names_the_formula(tmp_path):
    header = ["A", "MGD77T", *[""] * 44, "2", "IGF 1930", "3", "IGSN 71"]
    (tmp_path / "a.h77t").write_text("\t".join(header) + "\n")
    expected = 5 + of_1930(10.0) - grs80(10.0)
    assert cruise(tmp_path, [row()])[G].item() == pytest.approx(expected, abs=1e-3)


def test_bad_rows_are_left_out_and_each_survey_is_an_arc(tmp_path):
    ds = cruise(tmp_path, [row(quality=1), row(quality=4), row(survey="B", navigation=6)])
    np.testing.assert_array_equal(ds[G], [5, np.nan, np.nan])
    assert ds.arc.values.tolist() == ["A", "A", "B"] and ds.freeair.notnull().all()


def test_fixed_width(tmp_path):
    header = ["4RC0000  MGD77".ljust(78) + "01", *(f"{k:80d}" for k in range(2, 25))]
    record = "5RC0000  +03" + "19820813" + "0109500" + "-2120030" + "-15798750" + "1"
    record = (record.ljust(103, "9") + "-0123").ljust(120, "9")
    (tmp_path / "a.mgd77").write_text("\n".join([*header, record, ""]))
    ds = xc.read_table(tmp_path / "a.mgd77")
    assert (ds.lat.item(), ds.lon.item(), ds[G].item()) == (-21.2003, -157.9875, -12.3)
    assert ds.time.values[0] == np.datetime64("1982-08-13T04:09:30")
    (tmp_path / "a.mgd77").write_text("\n".join([*header, record, record[:70]]))
    with pytest.raises(xc.CollocError, match="line 26"):
        xc.read_table(tmp_path / "a.mgd77")


def test_a_real_cruise_on_the_formula_of_1930(data):
    ds = xc.read_table(data / "formats" / "dme28.m77t").dropna("point", subset=[G])
    np.testing.assert_allclose(ds[G], ds.gra_obs - grs80(ds.lat.values), atol=0.2)
