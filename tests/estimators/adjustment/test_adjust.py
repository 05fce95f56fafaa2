import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import (
    ALL,
    MODEL,
    G,
    N,
    R,
    point_mass,
    rms,
    scatter,
    stations,
    surface_harmonic,
    tracks,
)

GLOBE = (0, 360, -90, 90)


@pytest.mark.parametrize(
    "basis",
    [
        xc.AnomalyBlocks(xc.blocks((10, 14, 40, 44), 0.5)),
        xc.PointMasses(xc.grid((10, 14, 40, 44), 0.8, -8e4)),
    ],
    ids=repr,
)
def test_argentieros_13_and_15_agree(basis):
    ds, at = stations(50, N, 0.1, height=(0, 100)), scatter(9, seed=3)
    options = {
        "basis": basis,
        "prior": MODEL,
        "full_covariance": True,
        "parameters": [xc.Bias()],
        "alpha": 2,
    }
    first, second = (
        ds.colloc.adjust([G, N], at, space=space, **options) for space in ("parameter", "data")
    )
    for name in first.data_vars:
        assert first[name].values == pytest.approx(
            second[name].values, abs=1e-8 * abs(first[name]).max().item()
        ), name
    assert ds.colloc.adjust(G, at, **options).space == ("data" if len(basis) > 50 else "parameter")


def test_a_basis_that_holds_the_whole_model_gives_collocation():
    model = xc.DegreeVariances(xc.TscherningRapp().degree_variances(10))
    ds, at = (
        xc.simulate(model, scatter(12, GLOBE, height=(0, 3e5)), ALL, noise=0.2),
        scatter(9, GLOBE, seed=2),
    )
    at.lat.values[0] = 90
    adjusted, collocated = (
        ds.colloc.adjust(ALL, at, basis=xc.Harmonics(10), prior=model),
        ds.colloc.predict(ALL, at, covariance=model),
    )
    for name in ALL + [f"{each}_error" for each in ALL]:
        assert adjusted[name].values == pytest.approx(
            collocated[name].values, abs=2e-4 * abs(collocated[name]).max().item()
        ), name


def test_tschernings_objection():
    """With signal outside the basis the result depends on the basis, and nears collocation as that
    is refined."""
    model = xc.DegreeVariances(xc.TscherningRapp().degree_variances(30))
    ds, at = xc.simulate(model, scatter(200, GLOBE), G, noise=3), scatter(100, GLOBE, seed=1)
    best = ds.colloc.predict(G, at, covariance=model)[G]
    gaps = [
        rms(ds.colloc.adjust(G, at, basis=xc.Harmonics(last), prior=model)[G] - best)
        for last in (10, 20, 27, 30)
    ]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[0] > 0.5 * rms(best)
    assert gaps[-1] < 1e-6


def test_planted_harmonics_from_mixed_observations():
    terms, at = {(3, 2): 2e-6, (5, -4): -1e-6, (6, 0): 5e-7}, scatter(40, GLOBE, height=(0, 3e5))
    r = R + at.height.values
    parts = {
        (n, m): 3.986004418e14
        / r
        * (R / r) ** n
        * c
        * surface_harmonic(n, m, at.lon.values, at.lat.values)
        for (n, m), c in terms.items()
    }
    factors = {
        "potential": lambda n: 1,
        G: lambda n: 1e5 * (n - 1) / r,
        "gradient_uu": lambda n: 1e9 * (n + 1) * (n + 2) / r**2,
    }
    ds = at.assign(
        {
            name: ("point", sum(f(n) * t for (n, _), t in parts.items()))
            for name, f in factors.items()
        }
    )
    for name in factors:
        ds = ds.colloc.declare(name, noise=0.01)
    result = ds.colloc.adjust(G, at, basis=xc.Harmonics(6))
    expected = [
        terms.get(key, 0)
        for key in zip(result.basis_degree.values, result.basis_order.values, strict=True)
    ]
    assert result.coefficient.values == pytest.approx(expected, abs=1e-12)


def test_true_geometry_recovers_a_coefficient_file():
    field, at = xc.ReferenceField.builtin(8), scatter(200, GLOBE)
    ds = (
        field.evaluate([N, "deflection_east"], at)
        .colloc.declare(N, noise=0.1)
        .colloc.declare("deflection_east", noise=0.1)
    )
    result = ds.colloc.adjust(N, at, basis=xc.Harmonics(8, spherical=False))
    c22 = result.coefficient[(result.basis_degree == 2) & (result.basis_order == 2)]
    assert c22.item() == pytest.approx(0.243914352398e-05, rel=1e-6)


def test_planted_point_masses_from_every_quantity():
    masses = [(3e15, 11.0, 41.0, 3e4), (-2e15, 13.0, 42.0, 5e4), (0.0, 12.0, 43.0, 4e4)]
    _, lon, lat, depth = np.transpose(masses)
    ds = scatter(10, height=(0, 5000))
    for name in ALL:
        ds = ds.assign(
            {name: ("point", sum(point_mass(name, ds, *mass) for mass in masses))}
        ).colloc.declare(name, noise=0.1)
    result = ds.colloc.adjust(ALL, ds, basis=xc.PointMasses(xc.points(lon, lat, -depth)))
    assert result.coefficient.values == pytest.approx([3e15, -2e15, 0], abs=1e7)
    xr.testing.assert_allclose(
        result[ALL].reset_coords(drop=True), ds[ALL].reset_coords(drop=True), atol=1e-7
    )


def test_mean_anomalies_come_back_from_their_stokes_geoid(rng):
    blocks, at = xc.blocks((10, 14, 40, 44), 1), scatter(150)
    means = blocks.assign(
        gravity_anomaly=(("lat", "lon"), rng.normal(0, 20, (4, 4)), {"cell_methods": "area: mean"})
    )
    heights = means.colloc.stokes(at, errors=False).colloc.declare(N, noise=0.01)
    result = heights.colloc.adjust(G, blocks, basis=xc.AnomalyBlocks(blocks))
    assert result[G].values == pytest.approx(means[G].values, abs=1e-6)
    above = heights.colloc.adjust(
        [N, "deflection_north"],
        xc.points(12.3, 41.4 + np.array([-0.005, 0, 0.005]), 5000),
        basis=xc.AnomalyBlocks(blocks),
    )
    slope = np.diff(above[N].values[::2]).item() / ((R + 5000) * np.radians(0.01))
    assert above.deflection_north[1] == pytest.approx(-np.degrees(slope) * 3600, rel=0.01)


def test_weights_and_errors_are_formula_3_6(rng):
    ds, masses = stations(30, noise=2.0), scatter(4, seed=2, height=(-5e4, -4e4))
    design = np.column_stack(
        [
            point_mass(G, ds, 1, *site)
            for site in zip(
                masses.lon.values, masses.lat.values, -masses.height.values, strict=True
            )
        ]
    )
    weights = np.array([1, 2, 3, 4]) * 1e-28
    covariance = np.linalg.inv(design.T @ design / 4 + np.diag(weights))
    for prior in weights, np.diag(weights):
        result = ds.colloc.adjust(G, ds, basis=xc.PointMasses(masses), prior=prior)
        assert result.coefficient.values == pytest.approx(covariance @ design.T @ ds[G].values / 4)
        assert result.coefficient_error.values == pytest.approx(np.sqrt(np.diag(covariance)))


def test_slopes_equal_heights_with_a_bias_per_arc():
    ds, basis = tracks(arcs=8, arc_bias=1), xc.PointMasses(xc.grid((10, 20, 35, 45), 2, -2e5))
    from_heights = ds.colloc.adjust(
        G, scatter(5), basis=basis, prior=1e-32, parameters=[xc.ArcBias()]
    )
    assert from_heights.sizes["parameter"] == 8
    assert ds.colloc.slopes().chunk(point=100).colloc.adjust(
        G, scatter(5), basis=basis, prior=1e-32
    )[G].values == pytest.approx(from_heights[G].values, abs=1e-5)


def test_a_rank_deficient_adjustment_suggests_a_prior():
    with pytest.raises(xc.CollocError, match=r"rank-deficient.*prior="):
        stations(300).colloc.adjust(G, scatter(2), basis=xc.Harmonics(12))
