"""The check that `estimate` makes of itself. All data are simulated."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize_scalar

import xcolloc as xc
from tests.drawn import BOUGUER
from tests.support import MODEL, G, R, rms, scatter, with_added
from xcolloc.auto.check.sample import Blocks
from xcolloc.auto.check.spline import misses_of_splines
from xcolloc.geometry import Sites

REGION = (10, 12, 45, 47)
AT = scatter(500, (10.1, 11.9, 45.1, 46.9), seed=7)
GIVEN = {"reference": None, "progress": False}


@pytest.fixture(scope="module")
def stations():
    return xc.simulate(MODEL, scatter(700, REGION), G, noise=0.5, seed=1)


@pytest.fixture(scope="module")
def plan(stations):
    return stations.colloc.plan(G, AT, covariance=MODEL, **GIVEN)


def true_miss(result):
    return rms(result[G].values - xc.simulate(MODEL, AT, G, seed=1)[G].values)


def test_it_foretells_the_miss_on_the_target(stations, plan):
    result = plan.run(stations, AT)
    assert result.check_rms == pytest.approx(np.hypot(true_miss(result), 0.5), rel=0.2)
    assert result.check_ratio == pytest.approx(1, abs=0.12)
    assert "check_widening" not in result.attrs and np.isnan(result.check_reference_rms)


def test_errors_that_are_too_small_are_widened_and_that_is_said(stations, plan):
    weak = xc.DegreeVariances(MODEL.degree_variances(1200) / 9)
    stations = stations.colloc.declare(G, noise=0.5 / 3)
    result = plan.replace(covariance=weak, local_scale=False).run(stations, AT)
    assert result.check_widening == pytest.approx(3, rel=0.15) and "widened" in result.check
    assert true_miss(result) / rms(result[f"{G}_error"]) == pytest.approx(1, abs=0.2)
    names = {"np": np, "xc": xc, "ds": stations, "at": AT, "result": result}
    exec(result.same_as, names)
    np.testing.assert_allclose(names["same"][f"{G}_error"], result[f"{G}_error"])


def test_errors_that_are_far_too_large_are_warned_of(stations, plan):
    strong = xc.DegreeVariances(MODEL.degree_variances(1200) * 25)
    with pytest.warns(xc.CollocWarning, match="times the misses of left-out data"):
        plan.replace(covariance=strong, local_scale=False).run(
            stations.colloc.declare(G, noise=2.5), AT
        )


def test_blunders_do_not_widen_the_errors(stations, plan):
    result = plan.run(with_added(stations, G, 60.0 * (np.arange(700) % 35 == 0)), AT)
    assert "check_widening" not in result.attrs and "blunders set aside" in result.check


@pytest.mark.filterwarnings("ignore:The residuals are far larger", "ignore:The map leaves")
def test_noise_taken_for_signal_loses_to_the_reference():
    field, places = xc.ReferenceField.builtin(60), scatter(300, REGION)
    noisy = with_added(field.evaluate(G, places), G, np.random.default_rng(0).normal(0, 3, 300))
    ds = places.assign({G: ("point", noisy[G].values)}).colloc.declare(G, noise=0.1)
    options = {"covariance": xc.Layers([12e3], [400.0]), "reference": field, "progress": False}
    with pytest.warns(xc.CollocWarning, match="reference field alone predicts left-out data"):
        result = ds.colloc.estimate(G, AT, **options)
    assert result.check_reference_rms == pytest.approx(3, rel=0.12)


@pytest.fixture(scope="module")
def void():
    x, y = (each.ravel() for each in np.meshgrid(*[np.arange(0.0, 30, 2)] * 2))
    truth = -0.08 * 4**3 / ((x - 14) ** 2 + (y - 14) ** 2 + 4**2) ** 1.5
    at = xc.points(500_000 + x, 5_600_000 + y, 120.0, crs="EPSG:32633")
    values = truth + np.random.default_rng(0).normal(0, 0.004, x.size)
    return at.assign({BOUGUER: ("point", values)}), at


def test_layers_map_a_void_of_a_few_metres(void):
    result = void[0].colloc.estimate(BOUGUER, void[1], progress=False)
    assert result[BOUGUER].min() == pytest.approx(-0.08, abs=0.006)


def test_without_layers_the_erased_void_is_caught(void):
    smooth = void[0].colloc.declare(BOUGUER, quantity=G, noise=0.004).colloc.fit_covariance()
    with pytest.warns(xc.CollocWarning, match="A plain spline predicts .* too smooth"):
        result = void[0].colloc.estimate(BOUGUER, void[1], covariance=smooth, progress=False)
    assert result[BOUGUER].min() > -0.04


def test_signal_that_is_taken_for_the_noise_of_lines_is_caught():
    lon, lat = np.meshgrid(np.arange(10, 11, 0.02), np.arange(45, 45.6, 0.05))
    lines = xc.points(lon.ravel(), lat.ravel()).assign_coords(arc=("point", lat.ravel()))
    ds = xc.simulate(MODEL, lines, G, noise=0.3, seed=1)
    ds = ds.colloc.declare(G, noise=xc.Noise(0.3, correlated=20, length=30e3))
    weak = xc.DegreeVariances(MODEL.degree_variances(1200) / 1e4)
    plan = ds.colloc.plan(G, lines, covariance=weak, **GIVEN).replace(local_scale=False)
    with pytest.warns(xc.CollocWarning, match="Whole lines were left out"):
        plan.run(ds, lines)


def test_too_few_data_are_said_to_be(stations, capsys):
    result = stations.isel(point=slice(8)).colloc.estimate(G, AT, covariance=MODEL, reference=None)
    assert "too few data" in capsys.readouterr().out and np.isnan(result.check_rms)


def test_a_target_that_is_far_wider_than_the_data_is_checked_too(stations, plan):
    result = plan.run(stations, xc.grid((6, 16, 41, 51), 1))
    assert result.check_ratio == pytest.approx(1, abs=0.25)


def test_each_slice_says_how_its_check_went(stations, plan):
    few = stations.isel(point=slice(150))
    both = few.assign({G: xr.concat([few[G], 0.9 * few[G]], "epoch").assign_attrs(few[G].attrs)})
    assert "check, epoch 1: 150 values" in plan.run(both, few).check


def test_it_can_be_left_out(stations):
    result = stations.colloc.estimate(G, AT, covariance=MODEL, check=False, **GIVEN)
    assert not [name for name in result.attrs if name.startswith("check")]


def test_a_lazy_result_is_checked_alike_and_stays_lazy(stations, plan):
    tasks = []
    with dask.callbacks.Callback(pretask=lambda key, *_: tasks.append(str(key))):
        lazy = plan.run(stations.chunk(point=200), AT, chunks="auto")
    assert lazy.chunks and not [name for name in tasks if "tile" in name]
    eager = plan.run(stations.isel(point=slice(None, None, -1)), AT)
    assert lazy.check == eager.check
    xr.testing.assert_allclose(lazy.compute(), eager)


def test_the_report_shows_it(stations, plan, tmp_path):
    result = plan.run(stations, AT)
    result.colloc.report(tmp_path / "a.html")
    assert f"are missed by {result.check_rms:g} mGal" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize("gap", [1500, 6000])
def test_blocks_are_as_wide_as_the_gaps_of_the_target(gap):
    lon, lat = np.meshgrid(np.arange(0, 1, 0.01), [0, 0.3, 0.6])
    blocks = Blocks.across(Sites.at(lon.ravel(), lat.ravel()), gap / R)
    assert R * np.median(blocks.distances) == pytest.approx(gap, rel=0.3)


def test_the_rival_is_scipys_thin_plate_spline(rng):
    places, blocks = rng.random((60, 2)), np.arange(60) // 3
    values = np.sin(4 * places).sum(axis=1)
    found = misses_of_splines(np.column_stack([places, np.ones(60)]), values, blocks)

    def difference(logarithm):
        spline = RBFInterpolator(places[3:], values[3:], smoothing=np.exp(logarithm))
        return rms(values[:3] - spline(places[:3]) - found[2, :3])

    # The two scale their smoothing differently, so one number is fitted to three misses.
    best = minimize_scalar(difference, bounds=(-9, 0), options={"xatol": 1e-8})
    assert best.fun < 1e-6 * rms(found[2, :3])


def test_the_reference_alone_is_not_charged_with_the_offset_of_the_sea(sample):
    ds = sample.isel(point=(abs(sample.lon - 295.2) < 2) & (abs(sample.lat - 32.5) < 2))
    field = xc.ReferenceField.builtin(name="EGM2008")
    result = ds.colloc.estimate(G, xc.points(295, 32), reference=field, progress=False)
    residuals = ds.colloc.remove(field).ssh
    assert result.check_reference_rms == pytest.approx(residuals.values.std(), rel=0.08)
