"""How results of 0.3 and earlier say how they were made, read as today's steps."""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any

from xcolloc.errors import CollocError
from xcolloc.pipeline.parameters import PLAIN_PARAMETERS, Parameter
from xcolloc.pipeline.settings import Settings
from xcolloc.pipeline.settings_steps import SOLVER_OPTIONS, parameters_step, solver_step
from xcolloc.pipeline.step import Step
from xcolloc.pipeline.step_text import KIND, read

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
    if kind in _SPLIT_OFF:
        fields["new_variable"] = f"{fields['variable']}_{_SPLIT_OFF[kind]}"
    elif kind == "TakeAsQuasigeoid":
        fields["stations"] = []
    elif kind == "UseModel":
        fields["covariance"] = fields.pop("model")
    elif kind == "Check":
        hills = fields.pop("local_terrain")
        if hills is None:
            hills = {"stations": [], "by_relief": 0.0}
        elif hills not in stage:
            raise ValueError("the check's local_terrain is none of the steps")
        fields |= {"stations": hills["stations"], "by_relief": hills["by_relief"]}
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
    yield {"function": function, "arguments": fields, "reason": reason}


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
