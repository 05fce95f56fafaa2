"""A step in the making of a result: the name of a function, its arguments, and the reason.

A function is listed with `@gives`, which names the variable of a run that it returns. Its
positional parameters are other variables of the run, by their names. Its keyword-only parameters
are the step's arguments, which are plain data and are stored in users' files as JSON. So a new name
for a function or an argument, or a new argument, needs a migration in `auto/stored`.

Files may come from anyone. Reading holds each value against its type annotation, builds only the
classes that those name, and runs nothing.
"""

import dataclasses
import hashlib
import inspect
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

import numpy as np

from xcolloc.covariance.interface import model_description, rebuilt_model
from xcolloc.covariance.model import MODEL_KINDS, Model
from xcolloc.data.conventions.noise import Noise
from xcolloc.errors import CollocError
from xcolloc.pipeline.parameters import PLAIN_PARAMETERS, Parameter

Function = TypeVar("Function", bound=Callable[..., Any])

# The attribute of a result that holds its steps.
PLAN = "xcolloc_plan"
CHECKSUM, KIND = "checksum", "kind"
_MODEL_FIELDS = {KIND: Literal["covariance model"], "description": list}


@dataclass(frozen=True)
class StepFunction:
    """A function that steps may name, and how `same_as` writes a call of it.

    `public_name` is that of a public function with the same keywords and the same effect. `code`
    takes the arguments and returns the whole line, or None for the usual one.
    """

    function: Callable[..., Any]
    output: str
    public_name: str | None = None
    code: Callable[..., str | None] | None = None

    @property
    def inputs(self) -> list[inspect.Parameter]:
        parameters = inspect.signature(self.function).parameters.values()
        return [parameter for parameter in parameters if parameter.kind != parameter.KEYWORD_ONLY]

    @property
    def keywords(self) -> list[inspect.Parameter]:
        parameters = inspect.signature(self.function).parameters.values()
        return [parameter for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]

    @property
    def defaults(self) -> dict[str, Any]:
        return dict(self.function.__kwdefaults__ or {})


STEP_FUNCTIONS: dict[str, StepFunction] = {}


def gives(
    output: str, public_name: str | None = None, code: Callable[..., str | None] | None = None
) -> Callable[[Function], Function]:
    """List a function as one that steps may name."""

    def listed(function: Function) -> Function:
        STEP_FUNCTIONS[function.__name__] = StepFunction(function, output, public_name, code)
        return function

    return listed


@dataclass(frozen=True)
class Step:
    """One choice. A remark has no function, and a step that goes without saying has no reason.

    The reason is made of lines of the form "topic: what was chosen".
    """

    function: str | None
    arguments: dict[str, Any] = field(hash=False)
    reason: str

    @property
    def output(self) -> str | None:
        return None if self.function is None else STEP_FUNCTIONS[self.function].output

    @property
    def code(self) -> str:
        """The Python that takes this step by a public call. Stored text enters it through repr."""
        if self.function is None:
            return ""
        listed = STEP_FUNCTIONS[self.function]
        if listed.code is not None and (line := listed.code(**self.arguments)) is not None:
            return line
        words = [
            f"{name}={as_code(value)}"
            for name, value in self.arguments.items()
            if (name, value) not in listed.defaults.items()
        ]
        if listed.public_name is None:
            needed = [given.name for given in listed.inputs if given.default is given.empty]
            words = [repr(self.function), *map(_name_in_code, needed), *words]
        call = f"{listed.public_name or 'xc.apply_step'}({', '.join(words)})"
        return f"{_name_in_code(listed.output)} = {call}"


def step(function: Callable[..., Any], reason: str = "", /, **arguments: Any) -> Step:
    """Make the step that calls a listed function. It keeps the defaults too, which may change."""
    listed = STEP_FUNCTIONS[function.__name__]
    in_order = inspect.Signature(listed.keywords).bind(**listed.defaults | arguments).arguments
    return Step(function.__name__, dict(in_order), reason)


def remark(text: str) -> Step:
    """Make a step that tells the user something, and changes nothing."""
    return Step(None, {}, text)


def as_code(value: Any) -> str:
    if isinstance(value, Noise | Parameter):
        return f"xc.{value!r}"
    if isinstance(value, tuple):
        return f"[{', '.join(map(as_code, value))}]"
    return repr(value.item() if isinstance(value, np.generic) else value)


def _name_in_code(variable: str) -> str:
    """Keep the name ``result`` for the result that holds the code."""
    return "same" if variable == "result" else variable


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
        if any(isinstance(kind, str) and kind not in MODEL_KINDS for kind in kinds):
            raise UnknownModelError(str(error)) from error
        raise
    if odd := sorted(description.keys() - model_description(model).keys()):
        raise ValueError(f"the covariance model has the unknown {odd[0]!r}")
    return model


def _unexpected(stored: Any, name: str) -> ValueError:
    return ValueError(f"{name} cannot be {json.dumps(stored):.60}")
