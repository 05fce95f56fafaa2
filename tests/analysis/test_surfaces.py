"""The geoid, the quasigeoid and the mean sea surface are kept apart."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, rms, scatter, tracks
from xcolloc.cli import main

Z, SEA = "height_anomaly", "mean sea surface"
QUIET = {"progress": False, "check": False}
AT = xc.grid((12, 15, 38, 40), 1)
CELLS = xc.grid((5, 25, 30, 50), 1).drop_vars("height")
MDT = (0.4 + 0 * CELLS.lon * CELLS.lat).assign_attrs(units="m")


@pytest.fixture(scope="module")
def passes():
    ds = tracks(arcs=6)
    return (
        ds.drop_attrs()
        .rename({N: "sea", f"{N}_error": "sea_error"})
        .colloc.declare("sea", quantity=N)
    )


def through_a_file(ds, folder):
    ds.colloc.fit(MODEL).to_netcdf(folder / "solution.nc")
    return xc.open_solution(folder / "solution.nc").predict(N, AT)


FROM_PASSES = {
    "predict": lambda ds, _: ds.colloc.predict(Z, AT, covariance=MODEL),
    "solution": through_a_file,
    "interpolate": lambda ds, _: ds.colloc.interpolate(N, AT, method="nearest", errors=False),
    "slopes": lambda ds, _: ds.colloc.slopes().colloc.predict(N, AT, covariance=MODEL),
    "combined": lambda ds, _: xc.combine(ds, ds).colloc.predict(N, AT, covariance=MODEL),
}


@pytest.mark.parametrize("way", FROM_PASSES)
def test_a_surface_from_altimetry_is_no_geoid(passes, way, tmp_path):
    FROM_PASSES[way](passes, tmp_path).colloc.write(tmp_path / "a.nc")
    result, point = xr.load_dataset(tmp_path / "a.nc"), xc.points(13, 39, 10)
    assert result[Z if way == "predict" else N].surface == SEA
    result.colloc.write(tmp_path / "a.tif"), result.colloc.write(tmp_path / "a.csv")
    for use in (
        lambda: result.colloc.write(tmp_path / "a.gtx"),
        lambda: result.colloc.write(tmp_path / "a.isg"),
        lambda: result.colloc.convert_heights(point),
        lambda: result.colloc.fit_levelling(point.assign({N: ("point", [1.0])})),
        lambda: result.colloc.to_geoid(),
        lambda: xc.read_grid(tmp_path / "a.tif").colloc.convert_heights(point),
        lambda: xc.read_table(tmp_path / "a.csv").colloc.convert_heights(point),
    ):
        with pytest.raises(xc.CollocError, match=r"mean sea surface.*dynamic_topography="):
            use()
    with pytest.raises(pyproj.exceptions.ProjError):
        shift = pyproj.Transformer.from_pipeline(f"+proj=vgridshift +grids={tmp_path / 'a.tif'}")
        shift.transform(13, 39, 10, errcheck=True)


def test_it_is_one_without_its_dynamic_topography_or_if_it_is_declared(passes):
    point, options = xc.points(13, 39, 10), {"covariance": MODEL}
    surface = passes.colloc.predict(N, AT, **options)
    lowered = surface.colloc.remove(dynamic_topography=MDT)
    at_node = surface[N].sel(lon=13, lat=39).item()
    converted = lowered.colloc.convert_heights(point).height
    assert converted == pytest.approx(10 - at_node + 0.4) and "unknown" in converted.height_system
    declared = passes.colloc.declare("sea", surface="geoid").colloc.predict(N, AT, **options)
    assert declared.colloc.convert_heights(point).height == pytest.approx(10 - at_node)
    geoid = passes.colloc.predict(N, AT, dynamic_topography=MDT, **options)
    assert "surface" not in geoid[N].attrs
    assert geoid.colloc.restore(dynamic_topography=MDT)[N].surface == SEA


def test_the_command_refuses_a_geoid_file_from_altimetry_before_the_work(passes, tmp_path, capsys):
    passes.colloc.write(tmp_path / "passes.nc")
    for command in "estimate", "predict":
        line = f"{command} {tmp_path}/passes.nc -q {N} --spacing 1 -o {tmp_path}/a.gtx"
        assert main(line.split()) == 1
        printed = capsys.readouterr()
        assert "--dynamic-topography" in printed.err and "signal" not in printed.out


@pytest.mark.slow
def test_estimate_labels_the_sea_surface_and_levels_a_geoid_with_the_field():
    field, at = xc.ReferenceField.named("EGM2008-rebuilt"), xc.grid((18, 19, 35, 36), 0.5)
    ds = xc.Orbit(inclination=66, altitude=1336e3).tracks((17, 20, 34, 37), arcs=8, spacing=0.1)
    noise = np.random.default_rng(0).normal(0, 0.03, ds.sizes["point"])
    ds = field.evaluate(N, ds).drop_vars("reference_field").drop_attrs()
    ds[N] = ds[N] + 0.8 + noise
    truth, surface = field.evaluate(N, at)[N], ds.colloc.estimate(N, at, **QUIET)
    assert surface[N].surface == SEA and rms(surface[N] - truth - 0.8) < 0.03
    # The model is counted from a level that lies 0.4 m off the field's.
    geoid = ds.colloc.estimate(N, at, dynamic_topography=MDT, **QUIET)
    assert rms(geoid[N] - truth) < 0.03 and geoid[f"{N}_error"].max() < 0.15


@pytest.fixture(scope="module")
def mountains():
    """The sample's terrain effects are harmonica's, and its datum is off by a known plane."""
    marks = xc.open_sample("benchmarks")
    stations = xc.open_sample("stations").isel(point=slice(400))
    truth = (marks[N] - 0.4 - 0.1 * (marks.lat - 46.5)).values
    return stations.colloc.reduce_gravity(atmosphere=True), marks, truth


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some sites lie inside the rock")
def test_estimate_gives_the_geoid_wherever_the_target_lies(mountains):
    stations, marks, truth = mountains
    terrain, at = xc.Terrain(xc.open_sample("terrain")), marks.drop_vars(N)
    result = stations.colloc.estimate([N, Z], at, terrain=terrain, chunks="auto", **QUIET)
    assert result[N].chunks and G not in result
    result = result.compute()
    assert np.std(result[N] - truth) < 0.017 and np.std(result[Z] - truth) > 0.03
    assert (result[f"{N}_error"] > result[f"{Z}_error"]).all()
    both = result.drop_vars([Z, f"{Z}_error"]).colloc.to_geoid(terrain)
    for name in N, Z, f"{Z}_error":
        np.testing.assert_allclose(both[name], result[name], atol=1e-9)
    for height, most in (0, 0.025), (5000, 0.06):
        at = marks.drop_vars([N, "height"])
        level = stations.colloc.estimate(N, at, terrain=terrain, height=height, **QUIET)
        assert np.std(level[N] - truth) < most
        assert rms((level[N] - truth) / level[f"{N}_error"]) < 2


@pytest.mark.slow
@pytest.mark.parametrize("lacking", [[], ["height"]])
def test_a_geoid_that_estimate_tied_to_benchmarks_gives_their_heights(mountains, lacking):
    stations, marks, _ = mountains
    used, held = marks.isel(point=slice(12)).drop_vars(lacking), marks.isel(point=slice(12, None))
    terrain = xc.Terrain(xc.open_sample("terrain"))
    result = xc.combine(stations, used).colloc.estimate(N, held, terrain=terrain, **QUIET)
    gnss = xc.points(held.lon, held.lat, held.height + held[N])
    converted = result.colloc.convert_heights(gnss)
    misses = converted.height.values - held.height.values
    assert rms(misses) < 0.02 and rms(misses / converted.height_error.values) < 1.6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some sites lie inside the rock")
def test_predict_keeps_its_values_and_they_are_moved_where_they_serve_as_a_geoid(mountains):
    stations, marks, truth = mountains
    field, terrain = (
        xc.ReferenceField.builtin(name="EGM2008"),
        xc.Terrain(xc.open_sample("terrain")),
    )
    solution = stations.colloc.declare(G, noise=0.5).colloc.fit(None, field, terrain=terrain)
    gnss = xc.points(marks.lon, marks.lat, marks.height + truth)
    for at in marks, marks.assign_coords(height=0.0):
        result = solution.predict([N, Z, G], at)
        np.testing.assert_array_equal(result[N], result[Z])
        converted = result.colloc.convert_heights(gnss, variable=N).height
        assert converted.long_name == "orthometric height"
        assert np.std(converted.values - marks.height.values) < 0.025


@pytest.mark.slow
def test_the_gap_is_icgems(data):
    """Its geoid is made with a smoother ground than the heights that it lists, so not exactly."""
    icgem = pd.read_csv(data / "models" / "egm96_icgem_values.csv")
    icgem = icgem[icgem.h_over_geoid > 0]
    ground = xc.points(icgem.longitude, icgem.latitude, icgem.h_over_geoid)
    result = ground.assign({Z: ("point", icgem[Z]), G: ("point", icgem[G])})
    gap = icgem.geoid - icgem[Z]
    assert rms(result.colloc.to_geoid()[N].values - icgem.geoid) < 0.5 * rms(gap)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "words"),
    [(-1, "wrong sign"), (1 / 0.3048, "in feet|3.2808 times"), (100, "in centimetres|100 times")],
)
def test_every_estimator_refuses_benchmarks_with_the_wrong_sign_or_unit(factor, words):
    at = scatter(12, (-108, -105, 31, 34), height=(1200, 1500)).drop_vars("azimuth")
    field, model = xc.ReferenceField.builtin(), xc.TscherningRapp(s=0.999)
    values = factor * (field.evaluate(N, at)[N].values + 0.5)
    marks = at.assign({N: ("point", values)}).colloc.declare(N, noise=0.02)
    for use in (
        lambda: marks.colloc.estimate(N, at, **QUIET),
        lambda: marks.colloc.predict(N, at, covariance=model),
        lambda: marks.isel(point=[0]).colloc.predict(N, at, covariance=model, reference=field),
        lambda: marks.chunk().colloc.predict(N, at, covariance=model, reference=field).compute(),
    ):
        with pytest.raises(xc.CollocError, match=words):
            use()


@pytest.mark.slow
def test_simulated_geoid_heights_are_not_taken_for_such(rng):
    for seed in range(20):
        west, south = rng.uniform((-180, -60), (180, 60))
        at = scatter(12, (west, west + 2, south, south + 2), seed)
        ds = xc.simulate(xc.TscherningRapp(s=0.99), at, N, noise=0.01, seed=seed)
        result = xc.combine(ds).colloc.predict(N, at, covariance=xc.TscherningRapp(s=0.99))
        np.testing.assert_allclose(result[N], ds[N], atol=0.05)
