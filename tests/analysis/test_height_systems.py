"""The datum of converted heights, in convert_heights and in the geoid formats."""

import struct
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import xcolloc as xc
from tests.rasters import write_raster
from tests.support import MODEL, G, N, scatter
from xcolloc.cli import main

Z = "height_anomaly"
IHRS, IERS = 62_636_853.4, 62_636_856.0
AT = xc.grid((10, 11, 70, 71), 0.1)  # at sea
BELOW = xc.points([10.3, 10.8], [70.5, 70.2])
GNSS = xc.points(BELOW.lon, BELOW.lat, [1000.0, 20.0])


def field(**options):
    return xc.ReferenceField.builtin(40, **options)


def heights(geoid, points=GNSS, **options):
    return geoid.colloc.convert_heights(points, **options).height


def true_heights(w0=IHRS):
    return GNSS.height.values - field(w0=w0).evaluate(N, BELOW)[N].values


def by_proj(path, points=GNSS):
    shift = pyproj.Transformer.from_pipeline(f"+proj=vgridshift +grids={path} +multiplier=-1")
    return shift.transform(points.lon.values, points.lat.values, points.height.values)[2]


def write_gtx(path, values, south=45.0, west=10.0, step=0.1):
    header = struct.pack(">4d2i", south, west, step, step, *values.shape)
    path.write_bytes(header + values.astype(">f4").tobytes())
    return path


@pytest.mark.parametrize("ellipsoid", ["WGS84", "GRS80", "TOPEX"])
@pytest.mark.parametrize("zero_degree", [False, True])
def test_heights_do_not_depend_on_the_conventions_of_the_field(ellipsoid, zero_degree):
    converted = heights(field(ellipsoid=ellipsoid, zero_degree=zero_degree).evaluate(N, AT))
    np.testing.assert_allclose(converted, true_heights(), atol=3e-4)
    assert converted.w0 == IHRS


def test_another_potential_is_kept_or_can_be_chosen():
    """Lemoine et al. (1998) give −0.53 m for EGM96 and W₀ = 62,636,856.88 m²/s²."""
    geoid = field().evaluate(N, AT)
    plain = GNSS.height - field().evaluate(N, BELOW)[N]
    np.testing.assert_allclose(heights(geoid, w0=62_636_856.88) - plain, 0.53, atol=0.005)
    stated = heights(field(w0=IERS).evaluate(N, AT))
    np.testing.assert_allclose(stated, true_heights(IERS), atol=1e-5)
    assert stated.w0 == IERS


def test_heights_are_in_the_tide_system_of_the_geoid():
    """The permanent tide is W₂ / g = 0.099 − 0.296 sin²φ metres, with k = 0.30 and h = 0.61."""
    tide = 0.099 - 0.296 * np.sin(np.radians(GNSS.lat.values)) ** 2
    for system, share in ("zero_tide", 0.61 - 0.30), ("mean_tide", 0.61 - 1.30):
        geoid = field().in_tide_system(system).evaluate(N, AT)
        converted = geoid.colloc.convert_heights(GNSS)
        np.testing.assert_allclose(converted.height - true_heights(), share * tide, atol=0.003)
        assert converted.height.tide_system == system
        back = heights(geoid, converted, to="ellipsoid")
        np.testing.assert_allclose(back, GNSS.height, atol=1e-9)
    mean_crust = (GNSS.height + 0.61 * tide).assign_attrs(tide_system="mean_tide")
    again = heights(geoid, GNSS.assign_coords(height=mean_crust.variable))
    np.testing.assert_allclose(again, converted.height, atol=0.002)


@pytest.mark.parametrize("suffix", [".gtx", ".isg", ".tif"])
def test_a_file_gives_the_same_heights_and_is_not_shifted_twice(suffix, tmp_path):
    result = field(ellipsoid="TOPEX").in_tide_system("zero_tide").evaluate(Z, AT)
    expected, first, second = heights(result), tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    result.colloc.write(first)
    xc.read_grid(first).colloc.write(second)
    for path in first, second:
        converted = heights(xc.read_grid(path))
        np.testing.assert_allclose(converted, expected, atol=1e-4)
        assert converted.attrs == expected.attrs and converted.long_name == "normal height"
        with rasterio.open(path) as file:
            by_gdal = np.ravel(
                list(file.sample(zip(GNSS.lon.values, GNSS.lat.values, strict=True)))
            )
        np.testing.assert_allclose(GNSS.height - by_gdal, expected, atol=1e-4)
        if suffix != ".isg":
            np.testing.assert_allclose(by_proj(path), expected, atol=1e-4)
    result.colloc.write(first, w0=IERS)
    np.testing.assert_allclose(heights(xc.read_grid(first)), heights(result, w0=IERS), atol=1e-4)


def test_the_record_beside_a_gtx_is_for_that_file_alone(tmp_path):
    field().evaluate(Z, AT).colloc.write(path := tmp_path / "a.gtx")
    with rasterio.open(path) as file:
        assert file.tags()["surface"] == "quasigeoid"
    assert "w0" not in xc.read_grid(write_gtx(path, np.full((3, 3), 40.0)))[N].attrs
    (theirs := tmp_path / "b.gtx.aux.xml").write_text("<PAMDataset/>")
    with pytest.warns(xc.CollocWarning, match="another program's"):
        field().evaluate(Z, AT).colloc.write(tmp_path / "b.gtx")
    assert theirs.read_text() == "<PAMDataset/>"


def test_unfitted_heights_say_so_in_a_table_and_on_the_screen(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gravity = field().evaluate(G, AT.thin(5)).colloc.declare(G, noise=1)
    geoid = gravity.colloc.predict(N, AT, covariance=MODEL, reference=field())
    assert "not against levelling" in geoid.colloc.convert_heights(GNSS).height_error.long_name
    geoid.colloc.write("geoid.nc"), GNSS.colloc.write("gnss.csv")
    assert main(["heights", "geoid.nc", "gnss.csv", "-o", "levelled.csv"]) == 0
    assert "never fitted to levelling" in capsys.readouterr().out
    assert "not the national one" in Path("levelled.csv").read_text()
    np.testing.assert_allclose(xc.read_table("levelled.csv").height, true_heights(), atol=1e-4)
    assert main(["heights", "geoid.nc", "levelled.csv", "-o", "back.csv"]) == 0
    np.testing.assert_allclose(xc.read_table("back.csv").height, GNSS.height, atol=1e-4)


def test_the_level_outlives_gridding_and_restoring():
    coarse, residual = (
        field().evaluate(N, AT),
        field().evaluate(G, AT.thin(5)).colloc.remove(field()),
    )
    restored = residual.colloc.declare(G, noise=1).colloc.predict(N, AT, covariance=MODEL)
    for geoid in (
        coarse.colloc.interpolate(N, AT, method="nearest", errors=False),
        restored.colloc.restore(field()),
    ):
        np.testing.assert_allclose(heights(geoid), true_heights(), atol=1e-4)


@pytest.mark.parametrize("declared", [{}, {"tide_system": "mean_tide"}])
@pytest.mark.parametrize("way", ["fit_levelling", "predict", "solution"])
def test_a_fitted_surface_gives_its_benchmarks_heights_back(way, declared, tmp_path):
    points = scatter(7, (10.1, 10.9, 70.1, 70.9), height=(5, 50)).drop_vars("azimuth")
    separations = field().evaluate(N, points)[N].values + 0.9
    marks = points.assign({N: ("point", separations)}).colloc.declare(N, noise=1e-4, **declared)
    model = field(ellipsoid="TOPEX").in_tide_system("zero_tide")
    options = {"reference": model, "parameters": [xc.Bias(in_result=True)]}
    if way == "fit_levelling":
        fitted = model.evaluate(N, AT).colloc.fit_levelling(marks)
    elif way == "predict":
        fitted = marks.colloc.predict(N, AT, covariance=MODEL, **options)
    else:
        marks.colloc.fit(MODEL, **options).to_netcdf(tmp_path / "a.nc")
        fitted = xc.open_solution(tmp_path / "a.nc").predict(N, AT)
    fitted.colloc.write(tmp_path / "a.isg")
    for geoid in fitted, xc.read_grid(tmp_path / "a.isg"):
        converted = heights(geoid, points)
        np.testing.assert_allclose(converted, points.height - separations, atol=0.003)
        assert converted.height_system == "that of the benchmarks"
        assert converted.attrs.get("tide_system") == declared.get("tide_system")
    with pytest.raises(xc.CollocError, match="Leave w0 out"):
        heights(fitted, points, w0=IHRS)


def test_stored_results_get_the_datum_that_they_deserve():
    folder = Path(__file__).parents[1] / "releases" / "da1e49b"
    for name, words in ("terrain", "global"), ("benchmarks", "observed"), ("sea", None):
        result = xr.load_dataset(folder / f"estimate_{name}.nc")
        point = xc.points(result.lon[1].item(), result.lat[1].item(), 900.0)
        if words is None:
            with pytest.raises(xc.CollocError, match="mean sea surface"):
                heights(result, point)
        else:
            assert words in heights(result, point).height_system


def test_a_cubic_is_exact_and_a_plane_is_so_beside_holes():
    at = xc.grid((10, 11, 46, 47), 0.1)
    points = xc.points([10.02, 10.37, 10.55, 10.6], [46.98, 46.21, 46.44, 46.5], 0.0)
    for shape, is_whole in (
        (lambda x, y: 48 + 9 * x**3 - 5 * x * y**2, True),
        (lambda x, y: 48 + 4 * x - y, False),
    ):
        geoid = at.assign(
            {N: shape(at.lon - 10, at.lat - 46).where(is_whole | (at.lon < 10.65)).drop_attrs()}
        )
        expected = -shape(points.lon - 10, points.lat - 46)
        np.testing.assert_allclose(heights(geoid, points), expected, atol=1e-9)


@pytest.mark.parametrize("mark", [999, -9999, 1e30, 99.99, -99, 0])
def test_marks_for_no_data_become_holes_and_are_counted(mark, tmp_path):
    values = 40 + 0.3 * np.arange(6) + np.zeros((6, 1))
    values[:, 3:] = mark
    geoid = xc.read_grid(write_gtx(tmp_path / "a.gtx", values))
    assert geoid[N].impossible_values == geoid[N].isnull().sum() == 18
    in_memory = geoid.assign({N: (geoid[N].dims, values)})
    for each in geoid, in_memory:
        assert heights(each, xc.points(10.15, 45.25, 500)) == pytest.approx(459.55)
        with pytest.raises(xc.CollocError, match="18 of its nodes are holes"):
            heights(each, xc.points(10.25, 45.25, 500))
    in_memory.colloc.write(tmp_path / "b.isg")
    assert (tmp_path / "b.isg").read_text().split("end_of_head")[1].count("-9999.0") == 18


def test_a_geoid_that_passes_through_zero_keeps_its_zeros(tmp_path):
    values = np.round(1.5 * (np.arange(6) - 2) + np.zeros((6, 1)))
    assert xc.read_grid(write_gtx(tmp_path / "a.gtx", values))[N].notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "words"), [(1000, "within ±120 m"), (1 / 0.3048, "in feet"), (-1, "wrong sign")]
)
def test_a_grid_in_the_wrong_unit_or_sign_is_refused(factor, words, tmp_path):
    at = xc.grid((-108, -105, 31, 34), 0.25)
    values = xc.ReferenceField.builtin().evaluate(N, at)[N].transpose("lat", "lon").values
    geoid = xc.read_grid(write_gtx(tmp_path / "a.gtx", factor * values, 31, -108, 0.25))
    point = xc.points(-107, 32, 1000)
    for use in lambda: heights(geoid, point), lambda: geoid.colloc.write(tmp_path / "a.tif"):
        with pytest.raises(xc.CollocError, match=words):
            use()
    if factor > 0:
        declared = geoid.colloc.declare(N, units="mm" if factor == 1000 else "ft")
        assert heights(declared, point) == pytest.approx(1000 - values[4, 4], abs=1e-4)


def test_a_geodetic_tiff_is_counted_from_the_ellipsoid_of_its_system(tmp_path):
    tags = {"TYPE": "VERTICAL_OFFSET_GEOGRAPHIC_TO_VERTICAL"}
    path = write_raster(tmp_path / "a.tif", np.ones((9, 9)), 4312, (13, 48, 0.1), tags=tags)
    with pytest.raises(xc.CollocError, match="Bessel"):
        heights(xc.read_grid(path), xc.points(13.4, 47.6, 500))
    assert heights(xc.read_grid(path), xc.points(13.4, 47.6, 500, crs=4312)) == pytest.approx(499)
    with pytest.warns(xc.CollocWarning, match="on an old datum"):
        field().evaluate(N, xc.grid((13, 14, 47, 48), 0.5, crs=4312)).colloc.write(path)
    with rasterio.open(path) as file:
        assert "TYPE" not in file.tags()


def test_the_command_takes_every_geoid_that_read_grid_reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.full((6, 6), 48.0, "<f4")
    write_raster(tmp_path / "plain.tif", values, 4326, (9.95, 45.55, 0.1))
    write_raster(tmp_path / "mm.tif", 1000 * values, None, (9.95, 45.55, 0.1))
    Path("ngs.bin").write_bytes(struct.pack("<4d3i", 45, 10, 0.1, 0.1, 6, 6, 1) + values.tobytes())
    head = struct.pack("<4i4hdh", 162000, 163800, 36000, 37800, 360, 360, 0, 1, 1000.0, 4)
    head = (head.ljust(48, b"\0") + b"\1").ljust(80, b"\0")
    Path("nrcan.byn").write_bytes(head + (1000 * values).astype("<i4").tobytes())
    grid = xc.read_grid("plain.tif").assign_coords(height=700.0)
    grid.to_netcdf("gmt.nc"), grid.colloc.write("gravsoft.gri")
    grid.rename(z=N).colloc.write("table.csv")
    Path("nodes.xyz").write_text("".join(f"{10 + x} {46 - y} 48\n" for y in (0, 1) for x in (0, 1)))
    Path("p.csv").write_text("lon,lat,h_ell\n10.15,45.25,500\n")
    lines = ["plain.tif", "ngs.bin", "nrcan.byn", "gmt.nc", "gravsoft.gri", "table.csv"]
    lines += ["mm.tif --units mm --geoid-crs EPSG:4326", "nodes.xyz --geoid-crs EPSG:4326"]
    for number, line in enumerate(lines):
        file, *flags = line.split()
        assert main(["heights", file, "p.csv", *flags, "-o", f"{number}.csv"]) == 0, line
        assert xc.read_table(f"{number}.csv").height.item() == pytest.approx(452, abs=1e-4), line
