"""What was stored beside a terrain that is now put right is restored as it was made."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.releases.flawed_terrain import AT, G, flawed_terrain

FOLDER = Path(__file__).parent / "da1e49b"
RESIDUALS, RESULT = (xr.load_dataset(FOLDER / f"flawed_{n}.nc") for n in ("residuals", "estimate"))


@pytest.fixture(scope="module")
def terrain():
    with pytest.warns(xc.CollocWarning, match="16 holes"):
        return flawed_terrain()


def test_residuals(terrain):
    restored = RESIDUALS.colloc.restore(terrain=terrain)
    np.testing.assert_allclose(restored[G], RESIDUALS.before, atol=1e-6)
    anew = restored.drop_vars("terrain_model").colloc.remove(terrain=terrain)
    assert abs(anew[G] - RESIDUALS[G]).max() > 5


def test_a_solution_and_one_that_is_made_of_the_residuals_today(terrain, tmp_path):
    today = RESIDUALS.drop_vars("before").colloc.fit(xc.TscherningRapp(), terrain=terrain)
    today.to_netcdf(tmp_path / "a.nc")
    for file in FOLDER / "flawed_solution.nc", tmp_path / "a.nc":
        found = xc.open_solution(file).predict(G, AT)[G]
        np.testing.assert_allclose(found, RESULT.of_solution, atol=1e-3)


@pytest.mark.slow
def test_a_plan_runs_and_says_what_a_new_one_would_mend(terrain):
    stations = RESIDUALS.colloc.restore(terrain=terrain).drop_vars(["before", "terrain_model"])
    with pytest.warns(xc.CollocWarning, match="as xcolloc 0.3 made it.*dry land"):
        again = RESULT.colloc.plan_used.run(stations, AT, terrain=terrain, progress=False)
    assert abs((again[G] - RESULT[G]) / RESULT[f"{G}_error"]).max() < 0.1
