import numpy as np
import pytest

import xcolloc as xc
from tests.support import (
    MODEL,
    G,
    N,
    close_to_published,
    normalised_errors,
    rms,
    scatter,
    stations,
    tracks,
)

CASES = {
    "global": (xc.TscherningRapp().above(20), 4),
    "Austrian": (xc.TscherningRapp(746.002, 24, 0.997065).above(75), 5),
    "Kaula": (xc.Kaula(s=0.998).above(60), 5),
}


@pytest.mark.slow
@pytest.mark.parametrize(("observed", "noise"), [(G, 1.5), (N, 0.05)])
@pytest.mark.parametrize("case", CASES)
def test_a_fitted_model_predicts_as_well_as_the_true_one(case, observed, noise):
    model, width = CASES[case]
    region = (0, width, 30, 30 + width)
    ds, at = (
        xc.simulate(model, scatter(1500, region), observed, noise=noise),
        scatter(900, region, seed=1),
    )
    truth = xc.simulate(model, at, G)
    best, fitted = (ds.colloc.predict(G, at, covariance=each) for each in (model, None))
    assert rms(fitted[G] - truth[G]) < 1.05 * rms(best[G] - truth[G])
    assert close_to_published(rms(normalised_errors(fitted, truth, G)), 1.0)
    assert "fitted" in fitted.covariance_model.origin


@pytest.mark.slow
def test_new_mexico_with_no_model(new_mexico):
    gravity, heights, _ = new_mexico
    with pytest.warns(xc.CollocWarning, match="no long waves"):
        assert (gravity.colloc.predict(N, heights)[N] - heights[N]).std() <= 0.055


@pytest.mark.slow
def test_amplitude_depth_error_scale_and_noise_are_recovered():
    field = xc.ReferenceField.builtin(200)
    model = xc.TscherningRapp(300, 24, (1 - 12e3 / 6371e3) ** 2).residual_to(field, error_scale=5)
    ds = xc.simulate(model, scatter(4000, (0, 8, 30, 38)), G, noise=2).colloc.restore(field)
    ds = ds.assign({G: ds[G] * 1000}).drop_vars(f"{G}_error").colloc.declare(G, units="uGal")
    found, noise = ds.colloc.fit_covariance(field, fit_noise=True)
    assert noise[G] == pytest.approx(2000, rel=0.1)
    assert (found.amplitude, found.depth) == (
        pytest.approx(300, rel=0.25),
        pytest.approx(12e3, rel=0.15),
    )
    assert found.low_degrees[150] / field.error_degree_variances[150] == pytest.approx(5, rel=0.5)


@pytest.mark.slow
def test_the_likelihood_predicts_better_than_the_empirical_fit():
    model, errors = CASES["Austrian"][0], {"likelihood": [], "empirical": []}
    for seed in range(2):
        ds, at = xc.simulate(model, scatter(1200), N, noise=0.03, seed=seed), scatter(400, seed=1)
        for method, found in errors.items():
            result = ds.colloc.predict(G, at, covariance=ds.colloc.fit_covariance(method=method))
            found.append(result[G] - xc.simulate(model, at, G, seed=seed)[G])
    assert rms(errors["likelihood"]) < rms(errors["empirical"]) < 2 * rms(errors["likelihood"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["likelihood", "empirical"])
def test_a_simple_model_is_recovered(method, rng):
    model, at = xc.Markov(variance=100, distance=15e3), scatter(2000)
    values = np.linalg.cholesky(model.matrix(G, at, G, at) + np.eye(2000)) @ rng.normal(size=2000)
    found = (
        at.assign(gravity_anomaly=("point", values))
        .colloc.declare(G, noise=1)
        .colloc.fit_covariance(model=xc.Markov, method=method)
    )
    assert (found.variance(G), found.distance) == (
        pytest.approx(100, rel=0.3),
        pytest.approx(15e3, rel=0.25),
    )


@pytest.mark.slow
def test_orbit_errors_do_not_enter_the_model():
    both = [xc.ArcBias(), xc.ArcTilt()]
    clean, biased = (
        tracks(arc_bias=size, arc_tilt=size).colloc.fit_covariance(parameters=both)
        for size in (0, 3)
    )
    assert biased.variance(G) == pytest.approx(clean.variance(G), rel=0.01)
    assert biased.variance(G) == pytest.approx(MODEL.variance(G), rel=0.4)


@pytest.mark.slow
def test_band_limited_data_get_a_taper():
    model = xc.DegreeVariances(np.append(np.zeros(40), 300 / np.arange(40, 500)))
    assert xc.simulate(
        model, scatter(1200, (0, 8, 30, 38)), G, noise=1
    ).colloc.fit_covariance().taper == pytest.approx(500, rel=0.15)


@pytest.mark.parametrize(
    "ds", [stations(5), stations(50).assign({G: ("point", np.ones(50))})], ids=["few", "constant"]
)
def test_data_that_cannot_be_fitted(ds):
    with pytest.raises(xc.CollocError, match="covariance="):
        ds.colloc.fit_covariance()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [None, 20])
def test_gravity_that_follows_the_terrain_does_not_inflate_the_model(data, degree):
    ds = xc.read_gravsoft(data / "new_mexico" / "nmfa", columns=G).colloc.declare(G, noise=1)
    field = degree and xc.ReferenceField.builtin(degree)
    model = ds.colloc.fit_covariance(field)
    assert model.variance(G) < 25 * rms(ds[G]) ** 2
    assert 0.6 < ds.colloc.cross_validate(covariance=model, reference=field).rms_ratio < 1.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("corner", "observed", "noise", "wanted", "is_warned"),
    [
        ((292, 30), G, 1.0, N, True),
        ((292, 30), N, 0.05, G, False),
        ((335, -20), G, 1.0, N, True),
        ((335, -20), N, 0.05, G, True),
    ],
)
def test_a_whole_field_has_true_errors_once_any_warning_is_followed(
    corner, observed, noise, wanted, is_warned, rng
):
    field, region = (
        xc.ReferenceField.builtin(),
        (corner[0], corner[0] + 5, corner[1], corner[1] + 5),
    )
    ds, at = field.evaluate(observed, scatter(700, region)), scatter(50, region, seed=1)
    ds[observed] += rng.normal(0, noise, 700)
    ds = ds.colloc.declare(observed, noise=noise)
    if is_warned:
        with pytest.raises((xc.CollocError, xc.CollocWarning), match="give reference="):
            ds.colloc.predict(wanted, at)
    result = ds.colloc.predict(wanted, at, reference=field.truncate(120) if is_warned else None)
    assert rms(normalised_errors(result, field.evaluate(wanted, at), wanted)) < 1.3


@pytest.mark.slow
def test_block_means_give_the_model_of_the_unsmoothed_field():
    ds, at = (
        xc.simulate(MODEL, xc.blocks((0, 16, 30, 44), 0.5), G, noise=0.5),
        scatter(500, (1, 15, 31, 43)),
    )
    assert (
        0.75 < rms(normalised_errors(ds.colloc.predict(G, at), xc.simulate(MODEL, at, G), G)) < 1.35
    )


@pytest.mark.parametrize(
    "options", [{"s": 0.99}, {"depth": 1000}, {"model": xc.Kaula, "b": 4}, {"model": "Gauss"}]
)
def test_arguments_that_the_fit_would_ignore_are_refused(options):
    with pytest.raises(xc.CollocError):
        stations(30).colloc.fit_covariance(**options)
