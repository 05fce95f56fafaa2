import tracemalloc

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, chords, stations
from xcolloc.fitting import pairs

BINS = {"bin_width": 0.2, "max_distance": 1.5}


def bin_numbers(ds):
    return np.round(np.degrees(2 * np.arcsin(chords(ds, ds) / 2)) / 0.2)


def test_empcovs_table(data, new_mexico):
    known = np.loadtxt(data / "new_mexico" / "covtable_nmfa.txt")[:20]
    found = new_mexico[0].colloc.empirical_covariance(bin_width=2 / 60, max_distance=38 / 60)
    assert found.distance.values == pytest.approx(known[:, 0], abs=1e-3)
    assert found.covariance.values == pytest.approx(known[:, 1], abs=0.5)
    assert found["count"].values == pytest.approx(known[:, 2], rel=0.002)


@pytest.mark.parametrize("region", [(10, 14, 40, 44), (178, 182, -2, 2), (0, 360, 88, 90)])
def test_all_pairs_are_found(region):
    ds = stations(300, [G, N], region=region).assign_coords(arc=("point", np.arange(300) % 3))
    bins, upper = bin_numbers(ds), np.triu(np.ones((300, 300), dtype=bool))
    g, n = (ds[name].values - ds[name].values.mean() for name in (G, N))
    cases = [
        ({}, g, upper),
        ({"other": N}, n, True),
        ({"along_arcs": True}, g, upper & (ds.arc.values[:, None] == ds.arc.values)),
    ]
    for options, second, counted in cases:
        found = ds.colloc.empirical_covariance(quantity=G, **BINS, **options)
        assert found["count"].values.tolist() == [np.sum(counted & (bins == k)) for k in range(9)]
        assert found.covariance.values == pytest.approx(
            [np.outer(g, second)[counted & (bins == k)].mean() for k in range(9)]
        )


def test_grids_are_weighted_by_area():
    grid = xc.grid((0, 40, 0, 60), (20, 60)).assign(
        gravity_anomaly=(("lat", "lon"), [[1.0] * 3, [4.0] * 3])
    )
    found = grid.colloc.empirical_covariance(bin_width=1, max_distance=0)
    assert found.covariance.item() == pytest.approx((1 * 1**2 + 0.25 * 2**2) / 1.25)


@pytest.mark.slow
def test_longitudinal_and_transverse_parts():
    ds = stations(6000, ["deflection_north", "deflection_east", N], 0.0, region=(0, 30, 40, 65))
    for part, name, other in (
        ("longitudinal", "deflection_north", None),
        ("transverse", "deflection_east", None),
        (N, N, "longitudinal"),
    ):
        found = ds.colloc.empirical_covariance(quantity=part, other=other, **BINS).isel(
            distance=slice(1, None)
        )
        expected = MODEL.function(
            name, found.mean_distance.values, other=other and "deflection_north"
        )
        assert found.covariance.values == pytest.approx(expected, abs=0.2 * np.abs(expected).max())


@pytest.mark.slow
def test_many_points_are_subsampled_in_bounded_memory(monkeypatch):
    ds = stations(40_000, region=(0, 12, 40, 50))
    whole = ds.colloc.empirical_covariance(**BINS)
    monkeypatch.setattr(pairs, "MOST_PAIRS", 2e7)
    tracemalloc.start()
    some = ds.colloc.empirical_covariance(**BINS)
    assert tracemalloc.get_traced_memory()[1] < 40e6
    tracemalloc.stop()
    assert some.share_of_rows < 0.2
    assert some.covariance.values == pytest.approx(
        whole.covariance.values, abs=0.06 * MODEL.variance(G)
    )
    xr.testing.assert_identical(ds.colloc.empirical_covariance(**BINS), some)


def test_degree_variances_of_a_covariance_function():
    distance = np.linspace(0, 180, 3000)
    t = np.cos(np.radians(distance))
    table = xr.Dataset(
        {"covariance": ("distance", 7 * (3 * t**2 - 1) / 2 + 2 * (5 * t**3 - 3 * t) / 2)},
        {"distance": distance},
    )
    assert table.colloc.degree_variances(5).values == pytest.approx([0, 0, 7, 2, 0, 0], abs=1e-4)
