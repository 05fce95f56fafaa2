"""Pickles and solutions that 708ec1f wrote, with the numbers that it got from them."""

import json
import pickle
from pathlib import Path

import pytest
import xarray as xr

import xcolloc as xc
from tests.releases.stored_objects import AT, stations, use, values
from tests.support import G, run_python

HERE = Path(__file__).parent / "708ec1f"
EXPECTED = json.loads((HERE / "objects.json").read_text())


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((HERE / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", values())
def test_a_pickled_value_equals_a_new_one(pickled, name):
    assert pickled[name] == values()[name]
    # What was added since has a default on the class.
    assert [key for key in vars(values()[name]) if not hasattr(pickled[name], key)] == []


def test_a_pickled_model_and_field_predict(pickled):
    old, new = (
        stations().colloc.predict(
            G, AT, covariance=each["residual_to"], reference=each["ReferenceField"]
        )
        for each in (pickled, values())
    )
    assert old.identical(new)


@pytest.mark.parametrize("name", EXPECTED)
def test_other_pickles_give_their_numbers(pickled, name):
    assert use(pickled[name]) == pytest.approx(EXPECTED[name], rel=1e-6)


def test_a_pickle_opens_before_xcolloc_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['ArcTilt'])"
    assert run_python("-c", code, HERE / "objects.pickle").startswith("ArcTilt(")


@pytest.mark.parametrize("name", ["mixed", "residual"])
def test_a_saved_solution_gives_its_numbers_and_is_saved_the_same_way(name, tmp_path):
    solution = xc.open_solution(HERE / f"solution_{name}.nc")
    assert use(solution) == pytest.approx(EXPECTED[name], rel=1e-6)
    solution.to_netcdf(tmp_path / "again.nc")
    old, new = (xr.load_dataset(f) for f in (HERE / f"solution_{name}.nc", tmp_path / "again.nc"))
    assert json.loads(new.attrs.pop("xcolloc_solution")) == json.loads(
        old.attrs.pop("xcolloc_solution")
    )
    xr.testing.assert_identical(new, old)


def test_a_solution_of_residuals_still_says_so(pickled):
    for solution in pickled["residual"], xc.open_solution(HERE / "solution_residual.nc"):
        mark = solution.predict(G, AT)[G].reference_removed
        assert mark == values()["ReferenceField"].checksum
