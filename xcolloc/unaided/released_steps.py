"""The steps of a result that `estimate` made before results held their plans.

Such a result has them as the lines of ``same_as``, in a few fixed forms, which are matched as text.
"""

import ast
import json
import re
from collections.abc import Callable, Mapping
from typing import Any

from xcolloc.data.conventions.noise import Noise
from xcolloc.errors import CollocError
from xcolloc.pipeline.records import SAME_AS
from xcolloc.unaided.plan import CHOICES, NOISE
from xcolloc.unaided.steps.base import Step
from xcolloc.unaided.steps.bouguer import TakeAsAnomaly
from xcolloc.unaided.steps.observations import (
    ConvertGravity,
    DeclareNoise,
    DropVariables,
    KeepEveryNth,
    LiftShips,
    ReduceGravity,
    SplitArcs,
    SplitOffFlights,
)
from xcolloc.unaided.steps.results import AddLocalTerrainError

_literal = ast.literal_eval


def _keywords(text: str) -> dict[str, Any]:
    call: Any = ast.parse(f"f({text})", mode="eval").body
    return {word.arg: _literal(word.value) for word in call.keywords}


def _flights(name: str, count: str, spans: str, quantity: str, noise: str | None) -> Step:
    pairs = tuple((int(first), int(stop)) for first, stop in re.findall(r"(\d+):(\d+)", spans))
    return SplitOffFlights(_literal(name), _literal(quantity), int(count), pairs, bool(noise))


def _conversion(kinds: str, name: str, unit: str) -> Step:
    wanted, held = _literal(kinds)
    return ConvertGravity(_literal(name), held, wanted, float(unit))


# A pattern for the lines of each step, and what makes the step from the pattern's groups.
_FORMS: dict[str, Callable[..., Step]] = {
    r"ds = ds\.drop_vars\((.*)\)": lambda names: DropVariables(tuple(_literal(names))),
    r"ds\[(.*)\]\.attrs\['quantity'\] = .*": lambda name: TakeAsAnomaly(_literal(name)),
    r"ds = ds\.assign_coords\(.*=ds\[(.*)\]\.clip\(min=0\)\)": lambda h: LiftShips(_literal(h)),
    r"flown = ds\[(.*)\]\.copy\(data=np\.isin\(np\.arange\((\d+)\), np\.r_\[(.*)\]\)\)\n"
    r".*assign_attrs\(quantity=('\w+')\).*(\nds\[.*\] = ds\[.*\])?": _flights,
    r"ds = ds\.colloc\.reduce_gravity\((.*)\)": lambda words: ReduceGravity(**_keywords(words)),
    r"ds = ds\.colloc\.split_arcs\((.*)\)": lambda words: SplitArcs(**_keywords(words)),
    r"ds = ds\.isel\(.*np\.arange\(ds\[(.*)\]\.size\) % (\d+) == 0\)\}\)": (
        lambda name, every: KeepEveryNth(_literal(name), int(every))
    ),
    r"both = .*\.evaluate\((.*), ds\)\nvalues = ds\[(.*)\] \+ \(both.* / (.*)\n.*": _conversion,
}
# The target, the solution, and the noise, which has an attribute of its own.
_OTHER_LINES = r"(at = |same = |same\[|ds = ds\.colloc\.declare\().*"
_RELIEF = r"^errors: include local terrain, (\S+) mGal and (\S+) mGal for each 100 m"


def released_steps(attrs: Mapping[Any, Any]) -> list[Step]:
    """Those that changed the observations or added to the errors. None unless `estimate` ran."""
    if NOISE not in attrs:
        return []
    try:
        steps = _matched(str(attrs[SAME_AS]))
        steps += [DeclareNoise(name, Noise(**n)) for name, n in json.loads(attrs[NOISE]).items()]
        if found := re.search(_RELIEF, str(attrs.get(CHOICES)), re.MULTILINE):
            stations = tuple(str(attrs["observed_variables"]).split())
            steps.append(AddLocalTerrainError((), stations, float(found[1]), float(found[2]) / 100))
    except (AttributeError, KeyError, SyntaxError, TypeError, ValueError) as error:
        raise CollocError(
            f"The result's steps cannot be read from its attribute {SAME_AS!r} ({error}). Use the "
            "file as it was written, or report it without the observations."
        ) from error
    return steps


def _matched(code: str) -> list[Step]:
    steps = []
    while code:
        for pattern in (*_FORMS, _OTHER_LINES):
            if found := re.match(f"{pattern}$", code, re.MULTILINE):
                break
        else:
            raise ValueError(f"unknown line {code.splitlines()[0]!r}")
        if pattern in _FORMS:
            steps.append(_FORMS[pattern](*found.groups()))
        code = code[found.end() + 1 :]
    return steps
