"""Results, plans and residuals that releases stored. tests/releases/store.py made the newest."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.releases.stored_objects import description
from tests.releases.stored_results import coarse_terrain
from tests.support import rms, slow_except
from xcolloc.auto.stored import stored_steps
from xcolloc.cli import main
from xcolloc.pipeline.settings import Settings, settings_among

FOLDER = Path(__file__).parent / "da1e49b"
BEFORE_PLANS = Path(__file__).parent / "06222ef"
DESCRIPTIONS = json.loads((FOLDER / "descriptions.json").read_text())
ROUTES = [name.removeprefix("estimate_") for name in DESCRIPTIONS if name.startswith("estimate_")]


def load(name, folder=FOLDER):
    return xr.load_dataset(folder / f"{name}.nc")


def reductions_of(result):
    """The keywords for those that a stored result only describes."""
    keywords = {"terrain": xc.Terrain(FOLDER / "terrain.nc")} if result.colloc.terrain else {}
    if result.colloc.dynamic_topography:
        keywords["dynamic_topography"] = load("dynamic_topography").mdt
    return keywords


@pytest.mark.parametrize("name", slow_except(DESCRIPTIONS, "estimate_terrain", "predict_tiled"))
def test_a_result_opens_whole_and_loses_nothing_when_it_is_written_again(name, tmp_path):
    result = load(name)
    described, expected = description(result), DESCRIPTIONS[name]
    assert described["checksums"] == expected["checksums"]
    assert described["covariances"] == pytest.approx(expected["covariances"], rel=1e-5)
    assert main(["info", str(FOLDER / f"{name}.nc")]) == 0
    result.colloc.write(tmp_path / "again.nc")
    xr.testing.assert_identical(load("again", tmp_path), result.assign_attrs(xcolloc_format=4))


@pytest.mark.parametrize("route", ROUTES)
def test_a_plan_prints_each_choice(route):
    result = load(f"estimate_{route}")
    assert str(result.colloc.plan_used) == result.choices


def test_a_plan_whose_choices_are_lost_names_its_steps():
    result = load("estimate_ship")
    del result.attrs["choices"]
    assert str(result.colloc.plan_used).startswith("step: split arcs\nstep: find lines\nassumed of")


def test_the_settings_of_predict_are_read_from_plain_attributes():
    result = load("predict_tiled").assign_attrs(parameters="Bias(quantity=None, sigma=2.0)")
    expected = Settings(
        parameters=(xc.Bias(sigma=2),), cap=0.2, robust=True, max_tile_observations=8000
    )
    assert settings_among(stored_steps(result)) == expected
    with pytest.raises(xc.CollocError, match="damaged: alpha"):
        stored_steps(result.assign_attrs(alpha="one"))


@pytest.mark.filterwarnings("ignore:The terrain model is too coarse")
@pytest.mark.parametrize("route", slow_except(ROUTES, "terrain"))
def test_a_plan_runs_and_gives_its_result_again(route):
    """A later solver may differ, but only by a small part of the stated error."""
    result = load(f"estimate_{route}")
    at = load(f"target_{route}") if (FOLDER / f"target_{route}.nc").exists() else None
    again = result.colloc.plan_used.run(
        load(f"observations_{route}"), at, progress=False, **reductions_of(result)
    )
    assert again.colloc.plan_used is not None
    names = [name for name in result.data_vars if f"{name}_error" in result]
    assert names and set(again.data_vars) >= set(result.data_vars)
    for name in names:
        error = result[f"{name}_error"].values
        assert rms((again[name].values - result[name].values) / error) < 0.1
        assert rms(again[f"{name}_error"].values / error - 1) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["estimate_flight_and_land", "predict_tiled"])
def test_a_report_checks_a_stored_result(name, tmp_path):
    result = load(name)
    observations = load(f"observations_{name.removeprefix('estimate_').removesuffix('_tiled')}")
    if name == "predict_tiled":
        observations = observations.colloc.declare("gravity_anomaly", noise=1)
    result.colloc.report(tmp_path / "a.html", observations, **reductions_of(result))
    assert "The stated errors look" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "case", slow_except(["field", "terrain", "rebuilt", "cut", "deflections", "sea"], "terrain")
)
def test_residuals_are_restored_to_the_values_that_they_were_made_from(case):
    residuals = load(f"residuals_{case}")
    about = residuals.colloc.reference
    field = xc.ReferenceField.named(about["name"], about["max_degree"])
    assert field.checksum == about["checksum"]
    restored = residuals.colloc.restore(field, **reductions_of(residuals))
    np.testing.assert_allclose(restored[residuals.before.of], residuals.before, atol=1e-6)


def test_residuals_of_format_2_are_restored_as_they_were_made():
    residuals = load("residuals", BEFORE_PLANS)
    restored = residuals.colloc.restore(xc.ReferenceField.builtin(), terrain=coarse_terrain())
    np.testing.assert_allclose(restored.gravity_anomaly, residuals.before, atol=1e-6)


@pytest.mark.parametrize("case", json.loads((BEFORE_PLANS / "results.json").read_text()))
def test_a_result_from_before_plans_opens_but_cannot_be_checked(case, tmp_path):
    result = load(f"estimate_{case}", BEFORE_PLANS)
    assert result.colloc.plan_used is None
    assert description(result)["covariances"][0] > 0
    with pytest.raises(xc.CollocError, match="holds no plan"):
        result.colloc.report(tmp_path / "a.html", load(f"observations_{case}", BEFORE_PLANS))


@pytest.mark.slow
def test_a_result_from_before_plans_has_a_report_of_its_own(tmp_path):
    load("estimate_terrain", BEFORE_PLANS).colloc.report(tmp_path / "a.html")
    assert "What estimate chose" in (tmp_path / "a.html").read_text(encoding="utf-8")
