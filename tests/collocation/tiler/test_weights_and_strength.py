"""What a stepwise solution finds once: weights and the map of local strength. All simulated."""

import numpy as np
import pytest

import xcolloc as xc
from tests.support import (
    MODEL,
    G,
    N,
    blunders,
    normalised_errors,
    repeat_passes,
    rms,
    scatter,
    seamount,
    stations,
    with_added,
)

AT = scatter(200, (10.5, 13.5, 40.5, 43.5), seed=3)
ALL = {"stepwise": True, "robust": True, "local_scale": True}


def test_blunders_among_stations_do_not_move_the_result():
    clean, planted = stations(900), blunders(900, 0.02, 2000)
    best = clean.isel(point=planted == 0).colloc.predict(G, AT, covariance=MODEL, cap=None)
    dirty = with_added(clean, G, planted)
    found = dirty.colloc.predict(G, AT, covariance=MODEL, stepwise=True, robust=True)
    assert rms((found[G] - best[G]) / best[f"{G}_error"]) < 0.15
    with pytest.warns(xc.CollocWarning, match="gross outliers"):
        dirty.colloc.predict(G, AT, covariance=MODEL, stepwise=True, robust=False)
    unasked = dirty.colloc.predict(G, AT, covariance=MODEL, stepwise=True)
    assert unasked[G].equals(found[G]) and "weighted down" in unasked.put_right
    with pytest.raises(xc.CollocError, match="Pass robust=True"):
        dirty.colloc.predict(G, AT, covariance=MODEL, stepwise=True, chunks="auto").compute()


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [1, 12])
def test_blunders_and_a_bad_orbit_among_passes_do_not_move_the_result(cycles):
    region, noise = (10, 14, 40, 44), xc.Noise(0.03, offset=0.05)
    clean = xc.simulate(MODEL, repeat_passes(region, 14, cycles), N, noise=noise)
    planted = blunders(clean.sizes["point"], 0.01, 30)
    dirty = with_added(clean, N, planted + 3.0 * (clean.arc.values == 5))
    best, found = (ds.colloc.predict(G, AT, covariance=MODEL, **ALL) for ds in (clean, dirty))
    assert rms(normalised_errors(found, best, G)) < 0.3


def test_an_even_field_keeps_the_models_strength():
    ds = stations(1500, noise=0.3)
    found = ds.colloc.predict(G, AT, covariance=MODEL, **ALL)
    exact, truth = ds.colloc.predict(G, AT, covariance=MODEL, cap=None), xc.simulate(MODEL, AT, G)
    assert rms(np.log(found.covariance_scale)) < 0.35
    assert rms(found[G] - truth[G]) < 1.05 * rms(exact[G] - truth[G])


def test_a_seamount_that_two_passes_see_is_no_blunder():
    model = xc.TscherningRapp(amplitude=100, s=0.9985).above(120)
    found = seamount().colloc.predict(
        G, xc.points(10, 0), covariance=model, parameters=[xc.Bias()], **ALL
    )
    assert 125 < found[G].item() < 176


def test_a_line_that_disagrees_with_its_repeat_is_no_sign_of_a_rough_field():
    """Two runs 60 m apart, whose smooth errors of 0.5 mGal were not declared."""
    model, along = xc.TscherningRapp(20, 24, 0.999).above(360), np.linspace(10, 11, 500)
    at = xc.points(np.tile(along, 2), np.repeat([40, 40.00054], 500))
    ds = xc.simulate(model, at, G, noise=0.1)
    ds = with_added(ds, G, 0.5 * np.append(np.sin(90 * along), np.cos(70 * along)))
    beside = xc.points(along[::10], 40.03)
    found = ds.colloc.predict(G, beside, covariance=model, **ALL)
    assert found.covariance_scale.max() < 4 and rms(found[G]) < 1.6 * model.variance(G) ** 0.5
