"""Results that `estimate` wrote in a release open, and their reports check the run that it made."""

import json
from pathlib import Path

import pytest
import xarray as xr

from tests.releases.stored_results import CASES, coarse_terrain, ratios_in_report

RESULTS = sorted(Path(__file__).parent.glob("*/estimate_*.nc"))


@pytest.mark.parametrize("file", RESULTS, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_result_opens_and_its_report_finds_what_it_found_then(file):
    case = file.stem.removeprefix("estimate_")
    _, quantity, has_terrain = CASES[case]
    expected = json.loads(file.with_name("results.json").read_text())[case]
    result = xr.load_dataset(file)
    assert float(result[quantity].mean()) == pytest.approx(expected["mean"])
    observations = xr.load_dataset(file.with_name(f"observations_{case}.nc"))
    ratios = ratios_in_report(result, observations, coarse_terrain() if has_terrain else None)
    assert ratios == pytest.approx(expected["ratios"], abs=0.011)
