import contextlib
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xcolloc as xc
from tests.support import G

ROWS = [["-30.5", "10.25", "12.5", "A"], ["-30.25", "10.5", "-3.75", "Bö"], ["1", "-2", "7", "C"]]
HEADER = ["lon", "lat", G, "station"]


def text(header=HEADER, rows=ROWS, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in [header, *rows] if row)


def read(folder, content, **options):
    file = folder / "table.csv"
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return xc.read_table(file, **options)


SAVED = {
    "plain": text(),
    "tabs": text(delimiter="\t"),
    "blanks": text(delimiter="   "),
    "Windows": text(end="\r\n").encode("cp1252"),
    "old Mac": text(end="\r"),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text(delimiter="\t").encode("utf-16"),
    "UTF-16 with no mark": text().encode("utf-16-le"),
    "decimal commas": text(delimiter=";").replace(".", ","),
    "decimal commas and tabs": text(delimiter="\t").replace(".", ","),
    "Excel's hint": "sep=;\n" + text(delimiter=";"),
    "title": "Density 12, of 1998\nExported by hand,,,\n\n" + text(),
    "comments": "# 1 2 3\n" + text().replace("\n1,", "\n# moved\n1,"),
    "commented header": "# " + text(delimiter=" "),
    "empty rows": text(end="\n,,,\n\n"),
    "trailing delimiter": text(end=",\n"),
    "no last line break": text().rstrip(),
    "letter case": text(["LONGITUDE", "Latitude", "Gravity Anomaly", "Station"]),
    "units": text(["lon (deg)", "lat [°]", "gravity anomaly (mGal)", "station"]),
    "row of units": text(rows=[["deg", "deg", "mGal", ""], *ROWS]),
    "quoted": "".join('"' + '","'.join(row) + '"\n' for row in [HEADER, *ROWS]),
    "padded": text(delimiter=" , "),
    "minus sign": text().replace("-", "−"),
    "joined files": text(rows=[*ROWS[:2], HEADER, ROWS[2]]),
    "hemispheres": text().replace("-30.5,10.25", "30.5W,10.25N"),
    "pasted": "```csv\n\x1b[32m" + text().replace("\n", "\x1b[0m\n", 1) + "```\n",
    "DOS": text(end="\r\n") + "\x1a",
    "gzip": gzip.compress(text().encode(), mtime=0),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_saved_another_way_reads_the_same(tmp_path, way):
    ds = read(tmp_path, SAVED[way])
    assert [ds[name].values.tolist() for name in HEADER] == [
        [-30.5, -30.25, 1],
        [10.25, 10.5, -2],
        [12.5, -3.75, 7],
        ["A", "Bö", "C"],
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("-3.75", "-3.7x"), "line 3.*not a number"),
        (text().replace(",Bö", ""), "line 3.*3 cells"),
        (text().replace("10.5", "100.5"), "line 3.*out of range"),
        (text().replace("Bö", '"B'), "line 3.*quotation"),
        (text(delimiter=";").replace("12.5", "12,5"), "line [23].*decimal mark"),
        (f"lon;lat;{G}\n1;2;1,234\n2;3;2,345\n", "line 2.*thousands"),
        ("lon,lat,time\n1,2,01/02/2020\n", "line 2.*dayfirst"),
        (text(header=None), "line 1.*columns="),
        (text(["lon", "lat", "latitude", "station"]), "twice"),
        ("", "no rows"),
        (text() + "\0\0\0", "binary data"),
        (text(rows=ROWS * 9) + "\0", "line 29.*binary"),
        (gzip.compress(text().encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(xc.CollocError, match=f"table.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize(
    ("header", "row", "label", "unit"),
    [
        ("Lon (°)\tLat (°)\tname\tg (µGal)", "10.5\t45.5", "A", "µGal"),
        ("lon\tlat\tname\tg (m)", "10°30'E\t45º30’N", "A", "m"),
        ("lon\tlat\tname\tg (µm/s²)", "10.5\t45.5", "São João", "µm/s²"),
        ("lon\tlat\tname\tg (m)", "10.5\t45.5", "ñ", "m"),
    ],
)
def test_short_files_as_windows_saves_them(tmp_path, header, row, label, unit, encoding):
    ds = read(tmp_path, f"{header}\r\n{row}\t{label}\t1.5\r\n".encode(encoding))
    assert (ds.lon.item(), ds.lat.item(), ds["name"].item(), ds.g.units) == (
        10.5,
        45.5,
        label,
        unit,
    )


def test_options_settle_what_is_ambiguous(tmp_path):
    content = "x;y;g;time\n1;2;1,234;01/02/2020\n2;3;-9999;01/03/2020\n"
    names = {"x": "lon", "y": "lat", "g": G}
    ds = read(tmp_path, content, columns=names, decimal=",", dayfirst=True, missing=[-9999])
    np.testing.assert_array_equal(ds[G], [1.234, np.nan])
    assert ds.time.dt.month.values.tolist() == [2, 3]


def test_segments_are_arcs_and_units_count(tmp_path):
    content = "> one\n0 0 100\n0 1 200\n> two\n1 0 300\n"
    ds = read(tmp_path, content, columns=["lon", "lat", "geoid_height (cm)"])
    assert ds.arc.values.tolist() == [0, 0, 1]
    assert xc.combine(ds, ds).geoid_height.values[:3] == pytest.approx([1, 2, 3])


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.floats(-180, 360), st.floats(-90, 90), st.floats(-900, 900)),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ",")]),
    st.sampled_from(["{!r}", "{:.3f}", "{:.0f}", "{:.5e}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_numbers_come_back_or_are_called_ambiguous(
    tmp_path_factory, rows, marks, form, encoding
):
    cells = [[form.format(value) for value in row] for row in rows]
    content = text(HEADER[:3], [[c.replace(".", marks[1]) for c in row] for row in cells], marks[0])
    try:
        ds = read(tmp_path_factory.getbasetemp(), content.encode(encoding), missing=False)
    except xc.CollocError as error:
        assert marks[1] == "," and "decimal" in str(error)
    else:
        found = np.column_stack([ds[name] for name in HEADER[:3]])
        np.testing.assert_array_equal(found, np.array(cells, dtype=float))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xcolloc.errors.CollocWarning")
@settings(max_examples=200)
@given(
    st.sampled_from(
        [
            (xc.read_table, text()),
            (xc.read_table, "lon lat time\n> a\n1 2 2020-01-01\n3 4 2020-01-02\n"),
            (
                xc.read_table,
                "SURVEY_ID\tTIMEZONE\tDATE\tTIME\tLAT\tLON\nA\t0\t19820113\t146\t2\t3\n",
            ),
            (xc.read_gravsoft, "1 10.5 20.5 100 3.5\n2 11.5 21.5 200 4.5\n"),
            (xc.read_gravsoft, "10 11 20 22 1 1\n1 2 3\n4 5 6\n"),
        ]
    ),
    st.lists(
        st.tuples(
            st.floats(0, 1), st.integers(0, 6), st.text('019.,;-e \t\n"#>(lon\0é', max_size=4)
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_damage_gives_a_dataset_or_our_error(tmp_path_factory, case, edits):
    (reader, content), file = case, tmp_path_factory.getbasetemp() / "damaged.txt"
    for place, length, new in edits:
        start = int(place * len(content))
        content = content[:start] + new + content[start + length :]
    file.write_bytes(content.encode())
    with contextlib.suppress(xc.CollocError):
        assert not (np.abs(reader(file).lat) > 90).any()


def test_the_ship_line(data):
    file = data / "south_atlantic" / "ship_gravity.txt"
    ds = xc.read_table(file, columns=["lon", "lat", G])
    np.testing.assert_array_equal(np.column_stack([ds.lon, ds.lat, ds[G]]), np.loadtxt(file))


def test_an_mgd77t_cruise(data):
    file = data / "formats" / "dme28.m77t"
    ds, table = xc.read_table(file), pd.read_csv(file, sep="\t", dtype={"TIME": str})
    for name, column in {
        "lon": "LON",
        "lat": "LAT",
        "freeair": "FREEAIR",
        "eotvos": "EOTVOS",
    }.items():
        np.testing.assert_allclose(ds[name], table[column], rtol=1e-14)
    assert ds.time.values[0] == np.datetime64("1982-01-13T01:46")
    assert ds.lon.min() < -179 and ds.lon.max() > 179
