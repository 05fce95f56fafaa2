"""The parts of a plan as JSON. Reading builds only the classes listed here, and runs no code."""

import dataclasses
import json
from typing import Any

import numpy as np

from xcolloc.auto.ground import Placement
from xcolloc.auto.size import Size
from xcolloc.auto.steps.base import Step
from xcolloc.auto.survey import Survey, Variable
from xcolloc.covariance.interface import model_description, rebuilt_model
from xcolloc.covariance.model import Model
from xcolloc.data.conventions.noise import Noise
from xcolloc.errors import CollocError
from xcolloc.pipeline.parameters import PLAIN_PARAMETERS

_KIND = "kind"
_MODEL = "covariance model"


def to_text(parts: dict[str, Any]) -> str:
    return json.dumps(parts, default=_plain, separators=(",", ":"))


def _plain(thing: Any) -> Any:
    if isinstance(thing, np.ndarray | np.generic):
        return thing.tolist()
    if isinstance(thing, Model):
        return {_KIND: _MODEL, "description": list(model_description(thing).items())}
    stored = [item.name for item in dataclasses.fields(thing) if item.compare]
    return {_KIND: type(thing).__name__} | {name: getattr(thing, name) for name in stored}


def from_text(text: str) -> dict[str, Any]:
    return {name: _built(part) for name, part in json.loads(text).items()}


def _built(thing: Any) -> Any:
    if isinstance(thing, list):
        return tuple(map(_built, thing))
    if not isinstance(thing, dict):
        return thing
    fields = {name: _built(value) for name, value in thing.items()}
    kind = fields.pop(_KIND)
    if kind == _MODEL:
        return rebuilt_model(dict(fields["description"]))
    others = {each.__name__: each for each in (Noise, Placement, Size, Survey, Variable)}
    known: dict[str, Any] = Step.kinds | PLAIN_PARAMETERS | others
    if kind not in known or set(fields) - {each.name for each in dataclasses.fields(known[kind])}:
        raise CollocError(
            f"The stored plan has a {kind!r} that this version does not know. Upgrade xcolloc."
        )
    return known[kind](**fields)
