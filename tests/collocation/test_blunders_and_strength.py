"""Heavy-tailed noise, and a signal whose strength follows the data."""

import numpy as np
import pytest

import xcolloc as xc
from tests.support import (
    MODEL,
    G,
    N,
    blunders,
    normalised_errors,
    rms,
    scatter,
    seamount,
    stations,
    with_added,
)

AT = scatter(100, (10.5, 13.5, 40.5, 43.5), seed=3)
SEAMOUNT = {
    "covariance": xc.TscherningRapp(amplitude=100, s=0.9985).above(120),
    "parameters": [xc.Bias()],
    "cap": 1,
}


@pytest.fixture(scope="module")
def clean():
    return stations(900)


@pytest.fixture(scope="module")
def planted():
    return blunders(900, 0.02, 2000)


@pytest.mark.parametrize("cap", [None, 1.5])
def test_blunders_do_not_move_a_robust_result(clean, planted, cap):
    best = clean.isel(point=planted == 0).colloc.predict(G, AT, covariance=MODEL, cap=cap)
    dirty = with_added(clean, G, planted)
    robust = dirty.colloc.predict(G, AT, covariance=MODEL, cap=cap, robust=True)
    assert rms((robust[G] - best[G]) / best[f"{G}_error"]) < 0.15
    assert robust[f"{G}_error"].values == pytest.approx(best[f"{G}_error"].values, rel=0.1)
    with pytest.warns(xc.CollocWarning, match="gross outliers"):
        textbook = dirty.colloc.predict(G, AT, covariance=MODEL, cap=cap, robust=False)
    assert rms((textbook[G] - best[G]) / best[f"{G}_error"]) > 1
    for chunks in None, "auto":
        unasked = dirty.colloc.predict(G, AT, covariance=MODEL, cap=cap, chunks=chunks).compute()
        assert rms((unasked[G] - best[G]) / best[f"{G}_error"]) < 0.15
    assert rms(dirty.colloc.fit(MODEL).predict(G, AT)[G] - best[G]) < 0.2 * rms(best[f"{G}_error"])


def test_clean_data_keep_the_textbooks_values(clean):
    textbook = clean.colloc.predict(G, AT, covariance=MODEL, robust=False, parameters=())
    unasked = clean.colloc.predict(G, AT, covariance=MODEL)
    assert unasked[G].equals(textbook[G]) and "put_right" not in unasked.attrs


def test_weights_show_the_blunders(clean, planted):
    dirty = with_added(clean, G, planted)
    found = dirty.chunk(point=300).colloc.weights(covariance=MODEL, cap=1.5)
    weights = found[f"{G}_weight"].values
    assert weights[np.abs(planted) > 100].max() < 0.01
    assert np.mean(weights[planted == 0] == 1) > 0.98


def test_a_robust_solution_is_saved_with_its_weights(clean, planted, tmp_path):
    solution = with_added(clean, G, planted).colloc.fit(covariance=MODEL, robust=True)
    solution.to_netcdf(tmp_path / "a.nc")
    again = xc.open_solution(tmp_path / "a.nc")
    assert again.predict(G, AT)[G].values == pytest.approx(solution.predict(G, AT)[G].values)
    assert again.leave_one_out()["weight"].values[np.abs(planted) > 100].max() < 0.01


@pytest.mark.slow
def test_blunders_do_not_move_a_robust_fit(clean, planted):
    model, noise = with_added(clean, G, planted).colloc.fit_covariance(fit_noise=True, robust=True)
    assert noise[G] == pytest.approx(1, rel=0.15)
    assert model.variance(G) == pytest.approx(clean.colloc.fit_covariance().variance(G), rel=0.2)


@pytest.mark.slow
def test_a_seamount_that_two_passes_see_is_no_blunder():
    ds, peak = seamount(), xc.points(10, 0)
    assert not ds.colloc.screen(**SEAMOUNT)[f"{N}_blunder"].any()
    found = ds.colloc.predict(G, peak, robust=True, local_scale=True, **SEAMOUNT)
    assert 125 < found[G].item() < 176
    ds[N].values[40] += 1.2
    assert np.flatnonzero(ds.colloc.screen(**SEAMOUNT)[f"{N}_blunder"]).tolist() == [40]


@pytest.mark.slow
@pytest.mark.parametrize("stepwise", [False, True])
def test_local_scale_leaves_the_errors_of_the_reference_field_alone(stepwise):
    degrees = xc.TscherningRapp(200, 24, 0.994).residual_to(xc.ReferenceField.builtin(180))
    degrees = degrees.degree_variances(900)
    quiet = xc.DegreeVariances(degrees * np.where(np.arange(901) > 180, 0.1, 1))
    at, ratios = xc.grid((11, 13, 41, 43), 1), []
    for seed in range(8):
        ds = xc.simulate(quiet, scatter(400), G, noise=1, seed=seed)
        result = ds.colloc.predict(
            N, at, covariance=xc.DegreeVariances(degrees), local_scale=True, stepwise=stepwise
        )
        ratios.append(normalised_errors(result, xc.simulate(quiet, at, N, seed=seed), N))
    assert 0.7 < rms(ratios) < 1.25


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"cap": 1}, {"stepwise": True}], ids=["by tile", "stepwise"])
def test_errors_are_true_on_rough_and_on_quiet_ground(how):
    def strength(at):
        return 0.4 + 2.1 * np.exp(-((at.lon.values - 12) ** 2 + (at.lat.values - 42) ** 2) / 0.8)

    at, ratios = scatter(400, (10.3, 13.7, 40.3, 43.7), seed=9), []
    for seed in range(3):
        ds, truth = stations(700, noise=0.3, seed=seed), xc.simulate(MODEL, at, G, seed=seed)
        ds = with_added(ds, G, ds[f"{G}_true"].values * (strength(ds) - 1))
        result = ds.colloc.predict(G, at, covariance=MODEL, local_scale=True, **how)
        ratios.append(normalised_errors(result, truth[[G]] * strength(at), G))
    for where in strength(at) > 1.5, strength(at) < 0.6:
        assert 0.7 < rms(np.array(ratios)[:, where]) < 1.3


@pytest.mark.parametrize("options", [{}, {"chunks": "auto"}, {"stepwise": True}])
def test_an_offset_in_sea_surface_heights_makes_no_gravity(options):
    level = stations(300, N, 0.05)
    ds = with_added(level, N, 3.0)
    ds[N].attrs["standard_name"] = "sea_surface_height_above_reference_ellipsoid"
    chosen = {"parameters": [xc.Bias(in_result=True)]}
    best = level.colloc.predict([G, N], AT, covariance=MODEL, **chosen, **options).compute()
    result = ds.colloc.predict([G, N], AT, covariance=MODEL, **options).compute()
    assert rms((result[G] - best[G]) / best[f"{G}_error"]) < 0.05
    assert (result[N] - best[N]).mean() == pytest.approx(3.0, abs=0.01)
    with pytest.warns(xc.CollocWarning) as caught:
        textbook = ds.colloc.predict(G, AT, covariance=MODEL, parameters=())
    assert "parameters=[xc.Bias()]" in str(caught[0].message)
    assert rms((textbook[G] - best[G]) / best[f"{G}_error"]) > 1
