import numpy as np
import pytest

from tests.support import MODEL, G, scatter, stations
from xcolloc.covariance import linear_errors
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.target import functionals_at


@pytest.mark.parametrize("share", [1.0, 0.02], ids=["dense", "sparse"])
def test_errors_are_formula_9_52(share, rng, monkeypatch):
    monkeypatch.setattr(linear_errors, "_BLOCK", 70)
    ds, at = stations(200, noise=3.0), scatter(6, seed=5)
    weights = rng.normal(size=(6, 200)) * (rng.random((6, 200)) < share)
    cross = weights @ MODEL.matrix(G, ds, G, at)
    expected = (
        MODEL.matrix(G, at, G, at)
        - cross
        - cross.T
        + weights @ (MODEL.matrix(G, ds, G, ds) + 9 * np.eye(200)) @ weights.T
    )
    estimates, wanted = (
        linear_errors.LinearEstimates(MODEL, Input(ds).load(), weights),
        functionals_at(G, at),
    )
    assert estimates.errors(wanted) ** 2 == pytest.approx(np.diag(expected), rel=1e-8)
