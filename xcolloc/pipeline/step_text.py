"""Steps, and what is stored beside them, as JSON.

Files may come from anyone. Reading holds each value against its type annotation, builds only the
classes that those name, and runs nothing.
"""

import dataclasses
import hashlib
import json
import math
from collections.abc import Mapping
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

from xcolloc.covariance.interface import model_description, model_kinds, rebuilt_model
from xcolloc.covariance.model import Model
from xcolloc.errors import CollocError
from xcolloc.pipeline.parameters import PLAIN_PARAMETERS, Parameter
from xcolloc.pipeline.step import STEP_FUNCTIONS, Step

# The attribute of a result that holds its steps.
PLAN = "xcolloc_plan"
CHECKSUM, KIND = "checksum", "kind"
_MODEL_FIELDS = {KIND: Literal["covariance model"], "description": list}


class UnknownModelError(CollocError):
    """A stored model is of a class that has not been imported, which is no damage."""


def to_text(parts: Mapping[str, Any]) -> str:
    return json.dumps({**parts, CHECKSUM: checksum(parts)}, default=_plain, separators=(",", ":"))


def checksum(parts: Mapping[str, Any]) -> str:
    """Compute the digest that shows an edit, after which the reasons would no longer be true."""
    text = json.dumps(parts, default=_plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    if isinstance(value, Step):
        return vars(value)
    if isinstance(value, Model):
        return {KIND: "covariance model", "description": list(model_description(value).items())}
    if dataclasses.is_dataclass(value):
        fields = {name: getattr(value, name) for name in _stored_fields(type(value))}
        return {KIND: type(value).__name__} | fields
    return value.tolist() if hasattr(value, "tolist") else value.item()


def _stored_fields(kind: Any) -> dict[str, Any]:
    return {field.name: field.type for field in dataclasses.fields(kind) if field.compare}


def read_fields(stored: Any, types: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Read a JSON object that must have exactly these fields, or raise a ValueError."""
    if not isinstance(stored, dict):
        raise _unexpected(stored, name)
    if odd := sorted(stored.keys() ^ types.keys()):
        raise ValueError(f"{name} {'lacks' if odd[0] in types else 'has the unknown'} {odd[0]!r}")
    return {field: read(stored[field], types[field], field) for field in types}


def read(stored: Any, annotation: Any, name: str) -> Any:
    """Read a JSON value as the annotated type, or raise a ValueError that gives its name."""
    origin, members = get_origin(annotation), get_args(annotation)
    if origin is tuple and isinstance(stored, list):
        members = members[:1] * len(stored) if members[-1] is ... else members
        if len(members) == len(stored):
            return tuple(read(*pair, name) for pair in zip(stored, members, strict=True))
    elif isinstance(stored, dict) and dataclasses.is_dataclass(annotation):
        return _read_object(stored, annotation, name)
    elif _is_plain(stored, annotation):
        return int(stored) if annotation is int else stored
    elif origin in (Union, UnionType) and isinstance(stored, list):
        # Optional tuples are the only unions that hold more than plain values.
        return read(stored, members[0], name)
    raise _unexpected(stored, name)


def _is_plain(stored: Any, annotation: Any) -> bool:
    """Tell whether a number, a text, a truth value or None is of the annotated type."""
    origin, members = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return any(_is_plain(stored, member) for member in members)
    if origin is Literal:
        return stored in members
    if annotation in (int, float):
        is_number = type(stored) in (int, float) and math.isfinite(stored)
        return is_number and (annotation is float or stored == int(stored))
    return stored in (0, 1) if annotation is bool else type(stored) is annotation


def _read_object(stored: dict[str, Any], annotation: Any, name: str) -> Any:
    if annotation is Step:
        return _read_step(stored)
    if annotation is Model:
        return _read_model(read_fields(stored, _MODEL_FIELDS, name)["description"])
    kinds = PLAIN_PARAMETERS if annotation is Parameter else {annotation.__name__: annotation}
    if stored.get(KIND) not in list(kinds):
        raise _unexpected(stored.get(KIND), f"the kind of {name}")
    kind, fields = kinds[stored[KIND]], {key: stored[key] for key in stored if key != KIND}
    return kind(**read_fields(fields, _stored_fields(kind), kind.__name__))


def _read_step(stored: dict[str, Any]) -> Step:
    fields = read_fields(
        stored, {"function": str | None, "arguments": dict, "reason": str}, "a step"
    )
    function = fields["function"]
    if function is not None and function not in STEP_FUNCTIONS:
        raise ValueError(f"the step {function!r} is unknown")
    keywords = [] if function is None else STEP_FUNCTIONS[function].keywords
    types = {keyword.name: keyword.annotation for keyword in keywords}
    arguments = read_fields(fields["arguments"], types, f"the step {function}")
    return Step(function, arguments, fields["reason"])


def _read_model(pairs: list[Any]) -> Model:
    description = {
        name: tuple(value) if isinstance(value, list) else value for name, value in pairs
    }
    try:
        model = rebuilt_model(description)
    except CollocError as error:
        kinds = [kind for name, kind in description.items() if name.endswith("model")]
        if any(isinstance(kind, str) and kind not in model_kinds() for kind in kinds):
            raise UnknownModelError(str(error)) from error
        raise
    if odd := sorted(description.keys() - model_description(model).keys()):
        raise ValueError(f"the covariance model has the unknown {odd[0]!r}")
    return model


def _unexpected(stored: Any, name: str) -> ValueError:
    return ValueError(f"{name} cannot be {json.dumps(stored):.60}")
