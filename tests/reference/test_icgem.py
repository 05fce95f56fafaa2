import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xcolloc as xc
from xcolloc.reference.icgem import read_icgem

HEAD = """a remark
product_type gravity_field
modelname tiny
earth_gravity_constant 0.3986004415E+15
radius 0.6378136300E+07
max_degree 2
errors formal
tide_system zero_tide
{}end_of_head ====
gfc 0 0 1.0 0.0 0 0
gfc 2 1 2.0D-10 -1.5d-9 1e-11 1e-11
gfc 2 2 2.4e-06 -1.4e-06 3e-11 4e-11
"""
STATIC = HEAD.format("") + "gfc 2 0 -4.8e-04 0.0 1e-11 0.0\n"


def read(tmp_path, text, epoch=None):
    path = tmp_path / "model.gfc"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_icgem(path, None, epoch)


@pytest.mark.parametrize(
    "saved",
    [
        STATIC,
        gzip.compress(STATIC.encode()),
        STATIC.encode("utf-16"),
        STATIC.encode("utf-8-sig"),
        STATIC.replace("\n", "\r\n\r\n"),
        STATIC.upper(),
        STATIC.replace(" ", "\t"),
        ("Förste\n" + STATIC).encode("cp1252"),
    ],
    ids=range(8),
)
def test_ordinary_variants(saved, tmp_path):
    model = read(tmp_path, saved)
    assert (model.gm, model.radius, model.tide_system) == (3.986004415e14, 6378136.3, "zero_tide")
    assert model.cosine[2].tolist() == [-4.8e-4, 2e-10, 2.4e-6]
    assert model.sine[2].tolist() == [0, -1.5e-9, -1.4e-6]
    assert model.error_variances[2] == pytest.approx(28e-22, rel=1e-9, abs=0)


def test_trend_and_periodic_lines_count(tmp_path):
    lines = "gfct 2 0 -4.8D-04 0 0 0 20050101\ntrnd 2 0 1D-9 0 0 0\n"
    lines += "acos 2 0 3D-9 0 0 0 0.5\nasin 2 0 5D-9 0 0 0 1.0\n"
    assert read(tmp_path, HEAD.format("") + lines, 2007.25).cosine[2, 0] == pytest.approx(
        -4.8e-4 + 2.25e-9 - 3e-9 + 5e-9, abs=1e-17
    )
    with pytest.raises(xc.CollocError, match="epoch="):
        read(tmp_path, HEAD.format("") + lines)


def test_format_2_takes_the_interval_of_the_epoch(tmp_path):
    text = HEAD.format("format icgem2.0\n") + (
        "gfct 2 0 1e-4 0 0 0 20000101.0000 20040101.0000\ntrnd 2 0 9e-9 0 0 0 20000101.0000 "
        "20040101.0000\n"
        "gfct 2 0 2e-4 0 0 0 20040101.0000 20100101.0000\ntrnd 2 0 1e-9 0 0 0 20040101.0000 "
        "20100101.0000\n"
    )
    assert read(tmp_path, text, "2006-01-01").cosine[2, 0] == pytest.approx(2e-4 + 2e-9, abs=1e-17)
    with pytest.raises(xc.CollocError, match="no interval"):
        read(tmp_path, text, 2011)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STATIC + "gfx 2 0 0 0 0 0\n", "line 14: unknown key"),
        (STATIC + "gfc 2 0 0 0 0 0\n", "line 14.*twice"),
        (STATIC[:-12], "line 13: too few columns"),
        (STATIC.replace("2.4e-06", "2,4e-06"), "line 12.*decimal mark"),
        (STATIC.replace("2.4e-06", "nan"), "line 12"),
        (STATIC.replace("max_degree 2", "max_degree 3"), "truncated"),
        (STATIC.replace("max_degree 2", "max_degree 900000"), "limit"),
        (STATIC.replace("radius", "size"), "radius"),
        (STATIC[:60], "end_of_head"),
        (gzip.compress(STATIC.encode())[:-20], "truncated"),
    ],
    ids=range(10),
)
def test_faults_name_the_file_and_the_line(text, message, tmp_path):
    with pytest.raises(xc.CollocError, match=f"model.gfc.*{message}"):
        read(tmp_path, text)


@given(st.integers(0, len(STATIC)), st.integers(0, 12), st.text("gfc 0123.eD-\n_,é\0", max_size=6))
def test_damage_gives_coefficients_or_our_error(tmp_path, start, length, text):
    try:
        model = read(tmp_path, STATIC[:start] + text + STATIC[start + length :])
    except xc.CollocError:
        return
    assert np.isfinite(model.cosine).all()
    assert sum(a == b for a, b in zip(model.cosine[2], [-4.8e-4, 2e-10, 2.4e-6], strict=True)) >= 1


@pytest.mark.parametrize(
    ("name", "degree", "c20"),
    [
        ("EGM96.gfc.gz", 360, -0.484165371736e-03),
        ("GGM05S.gfc.gz", 180, -4.841694573200e-04),
        ("GGM01S.gfc", 120, -4.8416485210e-04),
        ("JGM2.gfc", 70, -0.484165480e-03),
        ("eigen-6s-truncated.gfc", 20, -4.84165299820e-04 + 4.10019292536e-11 + 3.33920225943e-11),
    ],
)
def test_real_files(data, name, degree, c20):
    model = read_icgem(data / "models" / name, None, "2005-01-01")
    assert len(model.cosine) == degree + 1
    assert model.cosine[2, 0] == pytest.approx(c20, abs=1e-16)
    assert model.error_variances.any() == (name != "JGM2.gfc")


def test_real_file_of_format_2(data):
    path = data / "models" / "EIGEN-6S4-v2-truncated.gfc"
    rows = [line.split() for line in path.read_text("latin-1").splitlines()]
    at_start = [
        r
        for r in rows
        if r[1:3] == ["2", "0"] and r[7] == "20060101.0000" and r[0] in ("gfct", "acos")
    ]
    assert len(at_start) == 3
    assert read_icgem(path, None, "2006-01-01").cosine[2, 0] == pytest.approx(
        sum(float(r[3]) for r in at_start), abs=1e-16
    )


def test_a_lost_line_is_refused_and_a_sparse_top_is_not(tmp_path):
    def without(*places):
        rows = [(n, m) for n in range(3, 9) for m in range(n + 1) if (n, m) not in places]
        lines = "".join(f"gfc {n} {m} 1e-7 0 0 0\n" for n, m in rows)
        return read(tmp_path, STATIC.replace("max_degree 2", "max_degree 8") + lines)

    with pytest.raises(xc.CollocError, match="first of degree 4, order 2"):
        without((4, 2))
    assert without((7, 3), (8, 5)).cosine[8, 4:7].tolist() == [1e-7, 0, 1e-7]
