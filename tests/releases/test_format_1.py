"""Files of format 1, which every later version must open. Never write them again.

They hold simulated data. expected.csv was written beside them as plain text.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import G, N

HERE = Path(__file__).parent / "708ec1f"
EXPECTED = pd.read_csv(HERE / "expected.csv")
FIELD = xc.ReferenceField.builtin(20)
MODEL = xc.TscherningRapp(200, 24, 0.998).residual_to(FIELD)


def test_a_result():
    result = xr.load_dataset(HERE / "result.nc")
    assert result.xcolloc_format == 1
    assert result.colloc.covariance == MODEL
    np.testing.assert_allclose(result[G].values.ravel(), EXPECTED[G])
    residual = result.colloc.remove(FIELD)
    np.testing.assert_allclose(residual[G], result[G] - FIELD.evaluate(G, result)[G])


def test_a_solution():
    solution = xc.open_solution(HERE / "solution.nc")
    assert (solution.covariance, solution.reference) == (MODEL, FIELD)
    result = solution.predict([G, N], xc.points(EXPECTED.lon, EXPECTED.lat))
    for name in G, f"{G}_error", N, f"{N}_error":
        np.testing.assert_allclose(result[name], EXPECTED[name], rtol=1e-6)


def test_tracks():
    ds = xc.open_tracks(HERE / "tracks.nc").compute()
    options = {"covariance": MODEL, "reference": FIELD, "parameters": [xc.ArcBias(sigma=1)]}
    result = ds.colloc.predict(G, xc.points(EXPECTED.lon, EXPECTED.lat), **options)
    np.testing.assert_allclose(result[G], EXPECTED[G], rtol=1e-6)


def test_a_later_format_is_refused():
    result = xr.load_dataset(HERE / "result.nc").assign_attrs(xcolloc_format=99)
    with pytest.raises(xc.CollocError, match="format"):
        _ = result.colloc.covariance
