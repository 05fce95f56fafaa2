"""Tiles that take distant observations as means, against the exact system, on simulated data."""

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import (
    MODEL,
    G,
    N,
    as_published,
    chords,
    normalised_errors,
    rms,
    scatter,
    stations,
)

ROUGH = xc.TscherningRapp().above(360)
REGION, AT = (0, 3.6, 0, 3.6), xc.grid((0.8, 2.8, 0.8, 2.8), 0.125)
DEFLECTIONS = ["deflection_north", "deflection_east"]


def passes(**errors):
    """278 heights to the square degree."""
    at = xc.Orbit(98.5, 790e3).tracks(REGION, arcs=75, spacing=0.06)
    return xc.simulate(ROUGH, at, noise=0.05, **errors)


def land(count=3600, quantity=G, noise=1.0, **where):
    return xc.simulate(ROUGH, scatter(count, **{"region": REGION} | where), quantity, noise=noise)


def mixed():
    flight = land(700, "gravity_disturbance", 1.5, height=(5900, 6100), seed=1)
    others = land(250, DEFLECTIONS, 0.3, seed=2), land(20, N, 0.02, seed=3)
    return xc.combine(land(1200, height=(0, 2000)), flight, *others)


def with_noise_matrix():
    ds = land(1500)
    matrix = np.eye(1500) + 4 * np.exp(-chords(ds, ds) / 0.01)
    noise = np.linalg.cholesky(matrix) @ np.random.default_rng(0).normal(size=1500)
    return ds.assign({G: ds[G].copy(data=ds[f"{G}_true"] + noise)}).colloc.declare(G, noise=matrix)


ARCS = [xc.ArcBias(), xc.ArcTilt(sigma=0.5)]
# The data, what is wanted, the parameters, by what share the error may exceed the exact one, and
# by how many per cent it does.
CASES = {
    "gravity from heights": (passes, G, [xc.Bias()], 0.002, 0.15),
    "arcs": (lambda: passes(arc_bias=0.5, arc_tilt=0.5), G, ARCS, 0.01, 0.21),
    "correlated noise": (
        lambda: passes().colloc.declare(N, noise=0.05, noise_correlation_length=3e4),
        G,
        [],
        0.01,
        0.07,
    ),
    "slopes": (lambda: passes().colloc.slopes(), G, [], 0.015, 0.84),
    "geoid from gravity": (land, N, [], 0.01, 0.47),
    "mixed, at heights": (mixed, N, [xc.Bias(N), xc.DatumShift(sigma=1)], 0.02, 0.6),
    "noise matrix": (with_noise_matrix, N, [], 0.02, 0.135),
    "exact values": (lambda: land(noise=0.0), "gradient_ne", [], 0.002, 0.022),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "name", "parameters", "excess", "figure"), CASES.values(), ids=CASES
)
def test_means_cost_little_accuracy(make, name, parameters, excess, figure):
    ds, options = make(), {"covariance": ROUGH, "parameters": parameters}
    tiled, exact = (ds.colloc.predict(name, AT, cap=cap, **options) for cap in (5, None))
    assert (tiled.observation_count == exact.observation_count).all()
    error = rms(exact[f"{name}_error"])
    assert as_published(100 * (rms(tiled[f"{name}_error"]) / error - 1), figure)
    # The exact error is independent of any function of the data, so the two add in squares.
    assert 1e-4 < rms(tiled[name] - exact[name]) / error < (2 * excess) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("errors", [{}, {"arc_bias": 0.5, "arc_tilt": 0.5}], ids=["plain", "arcs"])
def test_stated_errors_are_true(errors):
    result = passes(**errors).colloc.predict(
        G, AT, covariance=ROUGH, cap=1, parameters=ARCS * bool(errors)
    )
    assert rms(normalised_errors(result, xc.simulate(ROUGH, AT, G), G)) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_observed_block_means():
    model = xc.DegreeVariances(MODEL.degree_variances(400))
    ds = xc.simulate(model, xc.blocks((0, 3.6, 0, 3.6), 0.08), G, noise=3)
    tiled, exact = (ds.colloc.predict(G, AT, covariance=model, cap=cap) for cap in (5, None))
    assert 1e-4 < rms(normalised_errors(tiled, exact, G)) < 0.2


@pytest.mark.slow
def test_a_model_of_one_quantity():
    ds, options = land(), {"covariance": xc.Markov(400, 8e3)}
    tiled, exact = (ds.colloc.predict(G, AT, cap=cap, **options) for cap in (2, None))
    assert rms(normalised_errors(tiled, exact, G)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("region", [(178, 182, 40, 43), (0, 360, 88, 90)], ids=["180°", "pole"])
def test_everything_within_the_cap_counts_anywhere(region):
    ds, at = land(3000, region=region), scatter(40, region, seed=2)
    tiled, exact = (ds.colloc.predict(G, at, covariance=ROUGH, cap=cap) for cap in (1.2, None))
    assert np.all(tiled.observation_count >= (chords(at, ds) <= np.radians(1.2)).sum(axis=1))
    assert rms(normalised_errors(tiled, exact, G)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("make", "name"), [(passes, G), (land, N)])
def test_tile_edges_leave_no_step(make, name):
    ds, line = make(), xc.points(np.linspace(0.8, 2.8, 2001), 1.7)
    tiled, exact = (ds.colloc.predict(name, line, covariance=ROUGH, cap=cap) for cap in (3, None))
    assert tiled.tiles > 1
    assert np.abs(np.diff(normalised_errors(tiled, exact, name))).max() < 0.01


@pytest.mark.slow
def test_values_depend_on_neither_chunks_nor_row_order_nor_longitude_convention(rng):
    ds = passes(arc_bias=0.5, arc_tilt=0.5)
    other = ds.isel(point=rng.permutation(ds.sizes["point"])).chunk(point=700)
    other = other.assign_coords(lon=other.lon - 360)
    options = {"covariance": ROUGH, "cap": 1, "parameters": ARCS, "return_parameters": True}
    a, b = (each.colloc.predict(G, AT, **options) for each in (ds, other))
    xr.testing.assert_allclose(a, b.compute(), rtol=0, atol=1e-6)


def test_a_small_limit_averages_more_and_drops_nothing():
    ds = xc.combine(
        stations(4000, region=(11.5, 12.5, 41.5, 42.5)), stations(300, region=(6, 18, 36, 48))
    )
    at = xc.grid((8, 16, 38, 46), 0.25)
    result = ds.colloc.predict(G, at, covariance=MODEL, cap=2, max_tile_observations=400)
    assert not result.thinned_count.any()
    assert result.observation_count.sel(lon=12, lat=42) > 4000
    assert 0.8 < rms(normalised_errors(result, xc.simulate(MODEL, at, G), G)) < 1.2


def test_short_arcs_with_biases_fit_a_small_limit():
    ds = stations(400).assign_coords(arc=("point", np.arange(400) // 2))
    options = {"covariance": MODEL, "parameters": [xc.ArcBias(sigma=1)]}
    result = ds.colloc.predict(G, xc.points(12, 42), cap=9, max_tile_observations=100, **options)
    assert result.observation_count == 400
    assert abs(normalised_errors(result, ds.colloc.predict(G, xc.points(12, 42), **options), G)) < 1


@pytest.mark.slow
@pytest.mark.parametrize("by", ["points", "arcs", "blocks"])
def test_cross_validation_agrees_with_the_exact_one(by):
    ds = passes()
    tiled, exact = (ds.colloc.cross_validate(by=by, covariance=ROUGH, cap=cap) for cap in (1, None))
    assert np.isfinite(tiled[f"{N}_ratio"]).all()
    assert (
        1e-4 < rms(tiled[f"{N}_ratio"] - exact[f"{N}_ratio"]) < (0.15 if by == "blocks" else 0.05)
    )


@pytest.mark.slow
def test_screening_finds_the_blunders_and_no_others(rng):
    ds = passes()
    wrong = rng.choice(ds.sizes["point"], 15, replace=False)
    ds[N].values[wrong] += rng.choice([-20, -1, 1, 20], 15)
    flags = ds.colloc.screen(covariance=ROUGH, cap=1, threshold=5)[f"{N}_blunder"]
    assert set(np.flatnonzero(flags)) == set(wrong)
