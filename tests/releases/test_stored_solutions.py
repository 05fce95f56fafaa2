"""Solutions that each release saved, with the numbers that it got from them."""

import json
from pathlib import Path

import pytest
import xarray as xr

import xcolloc as xc
from tests.releases.stored_objects import AT, predicted_by
from tests.support import G

HERE = Path(__file__).parent


def each_file(pattern):
    files = sorted(HERE.glob(pattern))
    return pytest.mark.parametrize("file", files, ids=lambda f: f"{f.parent.name}-{f.stem}")


@each_file("*/solution_*.nc")
def test_a_saved_solution_gives_its_numbers_also_when_it_is_saved_again(file, tmp_path):
    expected = json.loads(file.with_name("objects.json").read_text())
    expected = pytest.approx(expected[file.stem.removeprefix("solution_")], rel=1e-6)
    solution = xc.open_solution(file)
    assert predicted_by(solution) == expected
    solution.to_netcdf(tmp_path / "again.nc")
    assert xr.load_dataset(tmp_path / "again.nc").xcolloc_format == 4
    assert predicted_by(xc.open_solution(tmp_path / "again.nc")) == expected


@each_file("*/solution_residual.nc")
def test_a_solution_of_residuals_still_says_so(file):
    mark = xc.open_solution(file).predict(G, AT)[G].reference_removed
    assert mark == xc.ReferenceField.builtin(12).checksum
