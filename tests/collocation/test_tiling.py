import tracemalloc

import numpy as np
import pytest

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
from xcolloc.support.threads import single_threaded

PLACES = {
    "0°": (-3, 3, -3, 3),
    "180°": (177, 183, 40, 45),
    "north pole": (0, 360, 87, 90),
    "south pole": (0, 360, -90, -87),
}


@pytest.mark.parametrize("region", PLACES.values(), ids=PLACES)
def test_each_target_sees_the_data_within_the_cap(region, rng):
    ds, at = stations(700, region=region), scatter(60, region, seed=2)
    at.lat.values[0] = region[3] if region[3] == 90 else region[2]
    mixed = ds.assign_coords(lon=ds.lon % 360 - 360 * rng.integers(0, 2, 700))
    tiled, exact = (
        each.colloc.predict(G, at, covariance=MODEL, cap=cap)
        for each, cap in ((mixed, 1.2), (ds, None))
    )
    inside = chords(at, ds) <= 2 * np.sin(np.radians(0.6))
    assert np.all(tiled.observation_count.values >= inside.sum(axis=1))
    assert tiled.observation_count.min() < 700
    assert rms(normalised_errors(tiled, exact, G)) < 0.1
    for k in range(0, 60, 6):
        own = ds.isel(point=inside[k]).colloc.predict(G, at.isel(point=[k]), covariance=MODEL)
        assert (
            exact[f"{G}_error"][k] - 1e-9
            <= tiled[f"{G}_error"][k]
            <= own[f"{G}_error"].item() + 1e-9
        )


def test_the_pole_has_one_value():
    result = stations(300, region=PLACES["north pole"]).colloc.predict(
        G, xc.points(np.arange(0, 360, 40), 90), covariance=MODEL, cap=0.7
    )
    assert np.ptp(result[G].values) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observed", "noise", "figures"), [(N, 0.05, (0.025, 0.059)), (G, 1.0, (0.041, 0.085))]
)
def test_the_automatic_cap_is_close_to_exact(observed, noise, figures):
    ds, at = stations(8_200, observed, noise, region=(0, 14, 35, 47)), xc.grid((5, 9, 39, 43), 0.25)
    exact = ds.colloc.predict([G, N], at, covariance=MODEL, cap=None)
    for name, figure in zip((G, N), figures, strict=True):
        tiled = ds.colloc.predict(name, at, covariance=MODEL)
        assert tiled.solver == "tiled"
        assert as_published(rms(normalised_errors(tiled, exact, name)), figure)


def test_no_data_in_reach_gives_the_reference_and_the_prior_error():
    field, at = xc.ReferenceField.builtin(90), xc.points([100, 12], [0, 42])
    one = xc.points(12.1, 42).assign(gravity_anomaly=("point", [30.0])).colloc.declare(G, noise=1)
    result = one.colloc.predict(
        G, at, covariance=MODEL, reference=field, cap=1, parameters=[xc.Bias()]
    )
    assert result.observation_count.values.tolist() == [0, 1]
    assert result[G].values == pytest.approx(field.evaluate(G, at)[G].values)
    assert result[f"{G}_error"].values == pytest.approx(MODEL.variance(G) ** 0.5)


@pytest.mark.filterwarnings("ignore:Neighbouring tiles differ")
@pytest.mark.parametrize("name", [G, N])
def test_tile_edges_leave_no_step(name):
    """Even with a cap that is far too small, across the lattice's edges at whole degrees."""
    ds, lon = stations(900), np.linspace(10.5, 13.5, 40)
    above, below = (
        ds.colloc.predict(name, xc.points(lon, 42 + shift), covariance=MODEL, cap=0.5)
        for shift in (1e-6, -1e-6)
    )
    assert rms(normalised_errors(above, below, name)) < 1e-3
    line = xc.points(np.linspace(11, 13, 2001), 42.2)
    tiled, exact = (ds.colloc.predict(name, line, covariance=MODEL, cap=cap) for cap in (0.5, None))
    assert np.abs(np.diff(normalised_errors(tiled, exact, name))).max() < 0.05


@pytest.mark.slow
def test_crowded_tiles_are_split_bounded_and_honest():
    ds = xc.combine(
        stations(4000, region=(11.5, 12.5, 41.5, 42.5)), stations(300, region=(6, 18, 36, 48))
    )
    at = xc.grid((8, 16, 38, 46), 0.25)
    options = {"covariance": MODEL, "cap": 2, "average_distant": False}
    result = ds.colloc.predict(G, at, max_tile_observations=400, **options)
    assert result.thinned_count.sel(lon=12, lat=42) > 3000
    assert result.thinned_count.min() == 0
    assert result.tiles > 2 * ds.colloc.predict(G, at, chunks="auto", **options).tiles
    assert 0.8 < rms(normalised_errors(result, xc.simulate(MODEL, at, G), G)) < 1.2
    assert result[f"{G}_error"].sel(lon=12, lat=42) < 1


def test_a_cap_that_is_not_kept_is_warned_of(monkeypatch):
    monkeypatch.setattr("xcolloc.collocation.planning._TILE_LIMIT", 100)
    with pytest.warns(xc.CollocWarning, match="merged distant"):
        stations(300).colloc.predict(
            G, xc.points(12, 42), covariance=MODEL, cap=3, average_distant=False
        )


def test_local_scale_follows_the_data():
    ds, at = stations(2500, noise=0.3, region=(0, 16, 40, 44)), xc.points([2, 14], 42)
    ds[G] += ds[f"{G}_true"] * (np.where(ds.lon < 8, 0.4, 2.5) - 1)
    ds[G][int(np.argmin(chords(at, ds)[0]))] += 15
    with pytest.warns(xc.CollocWarning, match="gross outliers"):
        result = ds.colloc.predict(G, at, covariance=MODEL, cap=1.5, local_scale=True, robust=False)
    assert result.covariance_scale.values == pytest.approx([0.16, 6.25], rel=0.3)
    plain = ds.isel(point=ds.lon < 4).colloc.predict(G, at, covariance=MODEL, robust=True)
    assert result[f"{G}_error"][0] < 0.8 * plain[f"{G}_error"][0]


def test_the_matrix_of_targets_by_data_is_never_whole():
    ds, at = stations(1000), xc.grid((10, 14, 40, 44), 0.02)
    ds.colloc.predict(G, xc.points(12, 42), covariance=MODEL)
    tracemalloc.start()
    with single_threaded():
        ds.colloc.predict(G, at, covariance=MODEL, errors=False, cap=None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 201**2 * 1000 * 8 / 4
