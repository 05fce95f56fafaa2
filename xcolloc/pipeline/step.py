"""A step in the making of a result: the name of a function, its arguments, and the reason.

A function is listed with `@gives`, which names the variable of a run that it returns. Its
positional parameters are other variables of the run, by their names. Its keyword-only parameters
are the step's arguments, which are plain data and are stored in users' files. So a new name for a
function or an argument, or a new argument, needs a migration in `auto/old_records`.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from xcolloc.data.conventions.noise import Noise
from xcolloc.pipeline.parameters import Parameter

Function = TypeVar("Function", bound=Callable[..., Any])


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
