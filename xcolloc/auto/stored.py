"""Reading the record of how a result was made, which may be old, damaged or from anyone."""

import json
from typing import Any

import xarray as xr

from xcolloc.auto.ground import Placement
from xcolloc.auto.old_records import migrated_plan, steps_in_attributes
from xcolloc.auto.plan import CHOICES, Plan
from xcolloc.auto.size import Size
from xcolloc.auto.survey import Survey
from xcolloc.data.conventions.metadata import require_known_format
from xcolloc.errors import CollocError
from xcolloc.pipeline.settings_steps import settings_among
from xcolloc.pipeline.step import Step
from xcolloc.pipeline.step_text import CHECKSUM, PLAN, UnknownModelError, checksum, read_fields
from xcolloc.quantities import quantity_named

_STEPS = tuple[Step, ...]
_PARTS_OF_A_PLAN = {
    "survey": Survey,
    "placement": Placement,
    "preparing": _STEPS,
    "placing": _STEPS,
    "solving": _STEPS,
    "size": Size,
    "warnings": tuple[str, ...],
}
_IN_EVERY_PLAN = ["use_reference", "use_terrain", "use_parameters", "use_model", "use_solver"]


def stored_plan(result: xr.Dataset) -> Plan | None:
    parts = _stored_parts(result)
    if parts is None or "survey" not in parts:
        return None
    return Plan(**{f"_{name}": part for name, part in parts.items()})


def stored_steps(result: xr.Dataset) -> tuple[Step, ...]:
    """Return the steps that made a result, whether `estimate` or another estimator took them."""
    parts = _stored_parts(result)
    if parts is not None:
        return (*parts.get("preparing", ()), *parts.get("placing", ()), *parts["solving"])
    if CHOICES in result.attrs:
        raise CollocError(
            "This result of estimate holds no plan, so its observations cannot be prepared as "
            "they were. Report it without them, or estimate again."
        )
    return steps_in_attributes(result.attrs)


def _stored_parts(result: xr.Dataset) -> dict[str, Any] | None:
    require_known_format(result)
    if PLAN not in result.attrs:
        return None
    try:
        return _parts_in(json.loads(result.attrs[PLAN]), str(result.attrs.get(CHOICES, "")))
    except UnknownModelError:
        raise
    except (
        AttributeError,
        KeyError,
        OverflowError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise CollocError(
            f"The attribute {PLAN!r} is damaged ({cause}). Use the file as it was written. Upgrade "
            "xcolloc if a newer version wrote it."
        ) from error


def _parts_in(stored: Any, choices: str) -> dict[str, Any]:
    if not isinstance(stored, dict):
        raise ValueError("it is no JSON object")
    if CHECKSUM not in stored:
        stored = migrated_plan(stored, choices)
    elif stored.pop(CHECKSUM) != checksum(stored):
        raise ValueError("it was changed after it was written")
    is_plan = stored.keys() != {"solving"}
    parts = read_fields(stored, _PARTS_OF_A_PLAN if is_plan else {"solving": _STEPS}, "it")
    # Damage is to show here, and not in the middle of a run.
    _ = settings_among(parts["solving"]).given_tile_limit
    if is_plan:
        _require_order(parts)
        for variable in parts["survey"].variables:
            quantity_named(variable.quantity_name)
    return parts


def _require_order(parts: dict[str, Any]) -> None:
    """Require that each step finds its inputs: the settings once each, then the solution."""
    ordered = [step for step in parts["solving"] if step.output not in ("ds", None)]
    first, later = ordered[: len(_IN_EVERY_PLAN) + 1], ordered[len(_IN_EVERY_PLAN) + 1 :]
    if (
        any(step.output not in ("ds", None) for step in parts["preparing"])
        or any(step.output != "at" for step in parts["placing"])
        or [step.function for step in first] != [*_IN_EVERY_PLAN, "predict"]
        or any(step.output != "result" or step.function == "predict" for step in later)
    ):
        raise ValueError("a step is missing or out of its place")
