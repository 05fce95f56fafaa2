"""Means as rows of a system, against the whole matrices that they stand for."""

import numpy as np
import pytest

import xcolloc as xc
from tests.support import ALL, MODEL, G, R, chords, legendre_series, scatter
from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.means import Means
from xcolloc.data.observed.reading import Input
from xcolloc.geometry import Sites, blur_width
from xcolloc.quantities import POTENTIAL, Functionals


@pytest.mark.parametrize("top", [0, 3000])
def test_blurred_covariances_are_the_filtered_series(top):
    at, blurs = (
        scatter(8, (10, 11, 40, 41), height=(0, top)),
        np.array([0, 0, 19, 20, 22, 22, 24, 30]),
    )
    sites = Sites(at.lon.values, at.lat.values, at.height.values, blur=blurs.astype(float))
    n, variances = np.arange(1201.0), MODEL.degree_variances(1200, "potential")
    x = np.outer(blur_width(blurs) ** 2, n * (n + 1) / 2)
    gains = np.exp(-x - x**2 / 6) * (R / (R + sites.height[:, None])) ** (n + 1)
    expected = legendre_series(
        (gains[:, None] * gains * variances).transpose(2, 0, 1), chords(at, at)
    )
    found = Expansion(MODEL, Functionals.from_quantity(POTENTIAL, sites)).symmetric()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * expected.max())


def mismatch_by_whole_matrices(model, means):
    together = Functionals.join([means.members.functionals, means.rows.functionals])
    differences = np.hstack([means.matrix.toarray(), -np.eye(len(means.rows))])
    return np.diag(differences @ Expansion(model, together).symmetric() @ differences.T)


@pytest.mark.parametrize("name", ALL)
def test_the_mismatch_is_the_variance_of_a_mean_less_its_stand_in(name):
    at = scatter(30, (10, 10.3, 40, 40.25), height=(0, 900)).assign_coords(azimuth=30.0)
    members = Input(xc.simulate(MODEL, at, name, noise=1)).load()
    means = Means.from_runs(MODEL, members, np.array([1, 2, 20, 7]), np.full(4, -2))
    variance = MODEL.variance(name)
    expected = mismatch_by_whole_matrices(MODEL, means)
    assert means.mismatch == pytest.approx(expected, abs=2e-8 * variance)
    assert means.mismatch[0] == 0 and means.mismatch[2] < 0.01 * variance
    assert means.matrix.sum(axis=1) == pytest.approx(1)


def test_a_large_mean_is_taken_in_steps():
    model = xc.TscherningRapp().above(360)
    ds = xc.simulate(model, scatter(3000, (10, 10.5, 0, 0.5)), G, noise=1)
    cells = [np.floor(32 * ds[role].values).astype(int) for role in ("lon", "lat")]
    order = np.lexsort([c >> shift for shift in range(4) for c in cells])
    means = Means.from_runs(model, Input(ds).load()[order], np.array([3000]), np.array([-1]))
    assert means.mismatch == pytest.approx(mismatch_by_whole_matrices(model, means), rel=0.35)


def test_a_noisy_member_counts_for_little():
    ds = xc.points([0, 1e-4, 2e-4], 0).assign({G: ("point", [1.0, 1.0, 1000.0])})
    members = Input(ds.colloc.declare(G, noise=[1, 1, 100])).load()
    rows = Means.from_runs(MODEL, members, np.array([3]), np.array([-10])).rows
    assert rows.values.item() == pytest.approx(2.1 / 2.0001, rel=1e-3)
    assert rows.noise.item() == pytest.approx(2.0001**-0.5, rel=1e-3)
