"""The record of how a result was made is data, and any damage to it is a clear error."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, stations
from xcolloc.auto.stored import stored_steps
from xcolloc.pipeline.step import checksum

AT = xc.points(12, 42)
OLD = Path(__file__).parents[1] / "releases" / "da1e49b"
DAMAGED = "attribute 'xcolloc_plan' is damaged"


@pytest.fixture(scope="module")
def results():
    ds, model = stations(40), xc.TscherningRapp(s=0.99)
    plan = ds[[G]].colloc.plan(G, AT, reference=None, covariance=MODEL, check=False, progress=False)
    return {
        "estimate": plan.replace(parameters=[xc.Bias()]).run(ds[[G]], AT),
        "predict": ds.colloc.predict(G, AT, covariance=model, parameters=[xc.Bias()]),
        "old": xr.load_dataset(OLD / "estimate_bouguer.nc"),
    }


def with_record(result, record):
    """With a checksum that fits, as another program or another version might write it."""
    if record.pop("checksum", None):
        record["checksum"] = checksum(record)
    return result.assign_attrs(xcolloc_plan=json.dumps(record))


def paths_in(value, path=()):
    """The way to each field, but not into a model's description, which the model checks."""
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in items:
        if key != "checksum" or path:
            yield (*path, key)
        if isinstance(item, dict | list) and key != "description":
            yield from paths_in(item, (*path, key))


def edits_of(record):
    """Each field in turn with another type, left out, or beside an unknown one."""
    for *way, key in paths_in(record):
        for edit in "retype", "drop", "add":
            edited = owner = copy.deepcopy(record)
            for part in way:
                owner = owner[part]
            if edit == "retype":
                owner[key] = (
                    [[None]] if isinstance(owner[key], str | None) or key == "white" else "1"
                )
            elif isinstance(owner, list):
                continue
            elif edit == "drop":
                del owner[key]
            else:
                owner["unknown"] = 1
            yield f"{edit} {(*way, key)}", edited


@pytest.mark.slow
@pytest.mark.parametrize("name", ["estimate", "predict", "old"])
def test_every_field_is_held_against_its_type(results, name):
    record, unnoticed = json.loads(results[name].xcolloc_plan), []
    assert stored_steps(with_record(results[name], dict(record))) == stored_steps(results[name])
    for edit, edited in edits_of(record):
        try:
            stored_steps(with_record(results[name], edited))
            unnoticed.append(edit)
        except xc.CollocError as error:
            assert DAMAGED in str(error), edit
    assert not unnoticed


@pytest.mark.parametrize(
    "text", ["", "{", "[]", "null", "{}", "[" * 100_000, 7, np.zeros(2)], ids=type
)
def test_text_that_is_no_record(results, text):
    with pytest.raises(xc.CollocError, match=DAMAGED):
        _ = results["estimate"].assign_attrs(xcolloc_plan=text).colloc.plan_used


@pytest.mark.parametrize("name", ["estimate", "predict"])
def test_an_edit_is_noticed_though_its_type_is_right(results, name, tmp_path):
    text = results[name].xcolloc_plan
    edited = results[name].assign_attrs(xcolloc_plan=text.replace('"alpha":1.0', '"alpha":2.0'))
    with pytest.raises(xc.CollocError, match=f"{DAMAGED} .it was changed"):
        edited.colloc.report(tmp_path / "a.html", stations(40))
    indented = results[name].assign_attrs(xcolloc_plan=json.dumps(json.loads(text), indent=2))
    assert stored_steps(indented) == stored_steps(results[name])


@pytest.mark.parametrize("name", ["estimate", "old"])
def test_steps_that_are_missing_or_out_of_order(results, name):
    record = json.loads(results[name].xcolloc_plan)
    for solving in record["solving"][1:], record["solving"][::-1], 2 * record["solving"]:
        with pytest.raises(xc.CollocError, match="missing or out of its place"):
            _ = with_record(results[name], record | {"solving": solving}).colloc.plan_used


def test_only_listed_functions_can_be_named(results):
    for name, step in (
        ("estimate", {"function": "eval", "arguments": {"source": "1"}, "reason": ""}),
        ("old", {"kind": "Eval", "source": "1"}),
    ):
        record = json.loads(results[name].xcolloc_plan) | {"preparing": [step]}
        with pytest.raises(xc.CollocError, match=r"'eval' is unknown.*Upgrade"):
            _ = with_record(results[name], record).colloc.plan_used
    with pytest.raises(xc.CollocError, match="Unknown step 'eval'"):
        xc.apply_step("eval", "1")


def test_a_model_that_is_not_imported_is_no_damage(results):
    text = results["estimate"].xcolloc_plan.replace(f'"{type(MODEL).__name__}"', '"NotImported"')
    with pytest.raises(xc.CollocError, match=r"^The covariance model 'NotImported' is not known"):
        _ = with_record(results["estimate"], json.loads(text)).colloc.plan_used
