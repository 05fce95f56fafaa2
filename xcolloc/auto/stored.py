"""Reading the record of how a result was made, which may be old, damaged or from anyone.

Results of 0.3 and earlier say it in another way, which is migrated to today's steps.
"""

import ast
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from xcolloc.auto.known_ground import Placement
from xcolloc.auto.plan import CHOICES, Plan
from xcolloc.auto.size import Size
from xcolloc.auto.survey import Survey
from xcolloc.data.conventions.metadata import require_known_format
from xcolloc.errors import CollocError
from xcolloc.pipeline.parameters import PLAIN_PARAMETERS, Parameter
from xcolloc.pipeline.settings import (
    SOLVER_OPTIONS,
    Settings,
    parameters_step,
    settings_among,
    solver_step,
)
from xcolloc.pipeline.step import (
    CHECKSUM,
    KIND,
    PLAN,
    Step,
    UnknownModelError,
    checksum,
    read,
    read_fields,
)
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

_STAGES = ("preparing", "placing", "solving")
_NOISES = ("DeclareNoise", "AssumeLeastNoise", "AssumeOffset", "AssumeSharedErrors")
_SPLIT_OFF = {"SplitOffFlights": "flown", "SplitOffVehicle": "moving"}
# Every other kind of step has become the function of its name in snake case.
_FUNCTIONS = {
    **dict.fromkeys(_NOISES, "declare_noise"),
    **dict.fromkeys(_SPLIT_OFF, "split_off_rows"),
    "Solve": "use_solver",
}
# Fields that served only the words or the code, or that a run now finds by itself.
_DROPPED: dict[str, dict[str, Any]] = {
    **{kind: {"unit": str} for kind in (*_NOISES, "DeclareGroupNoise", "AddErrorOfCurrents")},
    **{kind: {"quantity": str, "has_noise": bool} for kind in _SPLIT_OFF},
    "DropCopies": {"count": int},
    "LowerTarget": {"height": str, "unit": float},
    "PutOnTheGround": {"has_terrain": bool},
    "SubtractPlate": {"has_terrain": bool, "height": str | None, "unit": float, "is_wet": bool},
    "SubtractTopography": {"height": str},
    "UseModel": {"is_fitted": bool},
}


def stored_plan(result: xr.Dataset) -> Plan | None:
    parts = _stored_parts(result)
    if parts is None or "survey" not in parts:
        return None
    texts = [text for key, text in result.attrs.items() if str(key).startswith(f"{PLAN}_")]
    beside = tuple(filter(None, (stored_plan(xr.Dataset(attrs={PLAN: text})) for text in texts)))
    return Plan(**{f"_{name}": part for name, part in parts.items()}, _beside=beside)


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


def migrated_plan(parts: dict[str, Any], choices: str) -> dict[str, Any]:
    """Rewrite the JSON of a plan of 0.3, whose steps were each a `kind` and its fields.

    Those hold no reasons, but the result's `choices` have a line for each step that spoke. If they
    are lost, a step's reason is its name.
    """
    stages = {
        name: [new for old in parts[name] for new in _steps(old, parts[name])] for name in _STAGES
    }
    spoken = [step for steps in stages.values() for step in steps if step["reason"]]
    *lines, _size = choices.split("\n")
    if len(lines) == len(spoken):
        for step, line in zip(spoken, lines, strict=True):
            step["reason"] = line
    return parts | stages


def _steps(old: dict[str, Any], stage: list[Any]) -> Iterator[dict[str, Any]]:
    fields = {**old}
    kind = fields.pop(KIND)
    for name, annotation in _DROPPED.get(kind, {}).items():
        read(fields.pop(name), annotation, name)
    if kind == "Remark":
        topic, text = (read(fields.pop(name), str, name) for name in ("topic", "text"))
        yield {"function": None, "arguments": fields, "reason": f"{topic}: {text}"}
        return
    function = _FUNCTIONS.get(kind) or re.sub(r"\B([A-Z])", r"_\1", kind).lower()
    _bring_up_to_date(kind, fields, stage)
    is_silent = (
        kind in ("Check", "AddFlags", "NameAsBouguer")
        or (kind == "UseTerrain" and fields["checksum"] is None)
        or (kind == "UseParameters" and not fields["parameters"])
    )
    reason = "" if is_silent else f"step: {function.replace('_', ' ')}"
    if kind == "Solve":
        options = {name: fields.pop(name) for name in SOLVER_OPTIONS}
        yield {"function": function, "arguments": options, "reason": reason}
        function, reason = "predict", ""
        fields["wavelengths"] = None
    yield {"function": function, "arguments": fields, "reason": reason}


def _bring_up_to_date(kind: str, fields: dict[str, Any], stage: list[Any]) -> None:
    """Turn the fields of an old step into the arguments of today's function."""
    if kind in _SPLIT_OFF:
        fields["new_variable"] = f"{fields['variable']}_{_SPLIT_OFF[kind]}"
        fields["ends"] = []
    elif kind == "TakeAsQuasigeoid":
        fields["stations"] = []
    elif kind == "AddErrorOfCurrents":
        fields["spectrum"] = []
    elif kind == "AddDeflectionByHills":
        fields |= {"by_relief": 0.0, "has_trend": True}
    elif kind in _NOISES:
        fields["noise"] = {**fields["noise"], "main": None, "factors": []}
    elif kind == "UseModel":
        fields["covariance"] = fields.pop("model")
    elif kind == "Check":
        hills = fields.pop("local_terrain")
        if hills is None:
            hills = {"stations": [], "by_relief": 0.0}
        elif hills not in stage:
            raise ValueError("the check's local_terrain is none of the steps")
        fields |= {"stations": hills["stations"], "by_relief": hills["by_relief"]}


def steps_in_attributes(attrs: Mapping[Any, Any]) -> tuple[Step, ...]:
    """Make the steps that `settings_record` stores, for a result that has only plain attributes."""
    parameters = _parameters_in(str(attrs.get("parameters", "none")))
    steps = () if parameters is None else (parameters_step(parameters),)
    if attrs.get("method") != "collocation":
        return steps
    switches = "robust", "local_scale", "average_distant", "stepwise"
    options = {name: attrs.get(name, False) for name in switches}
    options["cap"] = attrs.get("cap") if attrs.get("solver") == "tiled" else None
    options["alpha"] = attrs.get("alpha", 1.0)
    options["max_tile_observations"] = attrs.get("max_tile_observations")
    try:
        return (*steps, solver_step(Settings(**options)))
    except ValueError as error:
        raise CollocError(
            f"The attributes that hold the result's settings are damaged: {error} Use the file as "
            "it was written."
        ) from error


def _parameters_in(text: str) -> list[Parameter] | None:
    """Parse the Python that lists them, and run none of it. Return None if that cannot be done."""
    try:
        calls: Any = ast.parse(f"[{'' if text == 'none' else text}]", mode="eval").body
        return [
            PLAIN_PARAMETERS[call.func.id](
                **{word.arg: ast.literal_eval(word.value) for word in call.keywords}
            )
            for call in calls.elts
        ]
    except (SyntaxError, KeyError, AttributeError, TypeError, ValueError):
        return None
