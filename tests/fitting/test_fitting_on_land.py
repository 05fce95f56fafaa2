import re

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, gaussian_filter1d

import xcolloc as xc
from tests.support import G, normalised_errors, rms, scatter, with_added

FIELD = xc.ReferenceField.builtin()


def error_scale(model):
    return model.degree_variances(100)[100] / FIELD.error_degree_variances[100]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit of the covariance model ended on a bound")
def test_gravity_that_follows_rough_ground_does_not_inflate_the_fields_errors(rng):
    relief = gaussian_filter(rng.normal(size=(70, 70)), 1.0)
    relief = 200 * (relief - gaussian_filter(relief, 8)) / relief.std()
    ds = FIELD.evaluate(G, xc.grid((0, 2.07, 44, 46.07), 0.03, height=relief - relief.min()))
    ds = with_added(ds, G, 0.1119 * relief).colloc.declare(G, noise=1)
    assert error_scale(ds.colloc.fit_covariance(FIELD)) < 1.5


@pytest.mark.slow
def test_errors_that_the_long_waves_show_are_found():
    true = xc.TscherningRapp(30, 24, 0.997).residual_to(FIELD, 30)
    ds = xc.simulate(true, scatter(1200, (0, 7, 40, 46), height=(0, 500)), G, noise=1)
    assert 15 < error_scale(ds.colloc.restore(FIELD).colloc.fit_covariance(FIELD)) < 50


def shallow_survey(height):
    rng = np.random.default_rng(0)
    (x, y), (east, north) = rng.uniform(0, 5000, (2, 300, 1)), rng.uniform(0, 5000, (2, 40))
    depth, mass = rng.uniform(400, 800, 40), rng.normal(size=40) * 1e6
    gravity = (mass * depth / ((x - east) ** 2 + (y - north) ** 2 + depth**2) ** 1.5).sum(axis=1)
    ds = xc.points(x / 111_195, y / 111_195, height).assign({G: ("point", gravity)})
    return ds.colloc.declare(G, noise=0.02)


@pytest.mark.slow
def test_the_sphere_is_bounded_by_the_lowest_site_and_not_by_sea_level(tmp_path):
    misses = []
    for height in 0, 1500:
        known, held = (
            shallow_survey(height).isel(point=slice(*cut)) for cut in ((230,), (230, 300))
        )
        result = known.colloc.predict(G, held)
        misses.append(rms(result[G] - held[G]))
    assert misses[1] == pytest.approx(misses[0], rel=0.15)
    model = result.colloc.covariance
    assert model.base_height == 1500
    with pytest.warns(xc.CollocWarning, match="holds from 1500 m up"):
        known.colloc.predict(G, xc.points(0.01, 0.01), covariance=model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residuals are far rougher")
def test_a_fit_that_ends_on_a_bound_warns():
    ds = shallow_survey(1500).isel(point=slice(150))
    with pytest.warns(xc.CollocWarning) as caught:
        ds.colloc.predict(G, xc.points(0.01, 0.01), robust=False)
    assert re.search("ended on a bound.*shorter waves", str(caught[0].message))


@pytest.mark.slow
def test_filtered_noise_along_flight_lines_is_not_taken_for_signal(rng):
    true, arc = xc.TscherningRapp(60, 24, 0.9985).above(360), np.repeat(range(4), 1200)
    at = xc.points(arc * 0.3, np.tile(40 + 0.0012 * np.arange(1200), 4), 6500)
    noise = gaussian_filter1d(rng.normal(size=4800), 20)
    ds = with_added(
        xc.simulate(true, at.assign_coords(arc=("point", arc)), G), G, noise / noise.std()
    )
    with pytest.warns(xc.CollocWarning, match="filtered along its lines"):
        model, fitted = ds.colloc.fit_covariance(fit_noise=True)
    assert 0.5 < fitted[G] < 1.2 and model.depth > 1000


@pytest.fixture(scope="module")
def hilly():
    model = xc.TscherningRapp(50, 24, 0.997).above(360)
    ds = xc.simulate(model, scatter(300, (25, 26, -26, -25), height=(1000, 1500)), G, noise=1)
    for name in G, f"{G}_true":
        ds = with_added(ds, name, 0.1119 * ds.height.values - 130)
    return ds, {"covariance": model, "parameters": [xc.HeightTrend(), xc.Bias()]}


@pytest.mark.parametrize("cap", [None, 0.5])
def test_beside_a_height_trend_a_bias_is_the_intercept(hilly, cap):
    (ds, options), held = hilly, hilly[0].isel(point=slice(230, None))
    result = ds.isel(point=slice(230)).colloc.predict(G, held, cap=cap, **options)
    assert 0.7 < rms(normalised_errors(result, {G: held[f"{G}_true"]}, G)) < 1.3


def test_a_height_trend_that_lacks_its_intercept_is_refused(hilly):
    ds, model = hilly[0], hilly[1]["covariance"]
    with pytest.raises(xc.CollocError, match="Give it an intercept"):
        ds.colloc.fit(model, parameters=[xc.HeightTrend(reference_height=1250)])
    ds.colloc.fit(model, parameters=[xc.HeightTrend(reference_height=130 / 0.1119)])


def test_a_tile_without_data_has_the_trend_of_all(hilly):
    (ds, options), far = hilly, xc.points(29, -25.5, 1400)
    exact = ds.colloc.predict(G, far, cap=None, **options)
    with pytest.warns(xc.CollocWarning, match="No observation reaches"):
        tiled = ds.colloc.predict(G, far, cap=1, **options)
    assert tiled[G] == pytest.approx(0.1119 * 1400 - 130, abs=3)
    assert tiled[f"{G}_error"] == pytest.approx(exact[f"{G}_error"].item(), rel=0.02)


@pytest.mark.parametrize("cap", [None, 0.4])
def test_a_bias_in_the_result_meets_the_benchmarks(hilly, cap, tmp_path):
    name, model = "height_anomaly", hilly[1]["covariance"]
    at = scatter(12, (25, 26, -26, -25), seed=1)
    marks = with_added(xc.simulate(model, at, name, noise=0.01), name, 0.8)
    both = xc.combine(xc.simulate(model, hilly[0].coords.to_dataset(), G, noise=1), marks)
    options = {"covariance": model, "parameters": [xc.Bias(name, in_result=True)]}
    result = both.colloc.predict(name, at, cap=cap, **options)
    assert rms(result[name] - marks[name]) < 0.015 and result[f"{name}_error"].max() < 0.015
    if cap is None:
        both.colloc.fit(**options).to_netcdf(tmp_path / "a.nc")
        np.testing.assert_allclose(
            xc.open_solution(tmp_path / "a.nc").predict(name, at)[name], result[name]
        )
