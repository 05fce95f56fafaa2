"""What `predict` and `fit` do about gross outliers and the sea's offset, unless told otherwise.

They solve as the textbook does. If a system then finds either, the work is done again with the
remedy, so that clean data keep the textbook's values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

from xcolloc.collocation.plausibility import (
    OUTLIERS,
    SEA_LEVEL_OFFSET,
    OnMisfit,
    has_outliers,
    has_sea_level_offset,
)
from xcolloc.collocation.system import System
from xcolloc.errors import CollocError, warn, warnings_to
from xcolloc.pipeline.parameters import Bias, Parameters
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import GEOID

Robust = bool | Literal["auto"]
Result = TypeVar("Result")


class _FindingError(Exception):
    """Ends an attempt as soon as it finds something that has a remedy."""


@dataclass(frozen=True)
class Remedies:
    """The remedies that the caller has left open. `offset` is the parameter for the sea's level."""

    weighs_outliers: bool = False
    offset: Bias | None = None

    @property
    def findings(self) -> tuple[str, ...]:
        """List the messages of the findings that they mend."""
        return (OUTLIERS,) * self.weighs_outliers + (SEA_LEVEL_OFFSET,) * (self.offset is not None)

    def applied(
        self, build: Callable[[bool, Parameters], System], robust: bool, parameters: Parameters
    ) -> tuple[System, Parameters]:
        """Build one system, and again with the remedy for what it finds. This is for lazy work."""
        system = build(robust, parameters)
        if self.weighs_outliers and has_outliers(system):
            system = build(robust := True, parameters)
        if self.offset is not None and has_sea_level_offset(system):
            system = build(robust, parameters := Parameters((self.offset,)))
        return system, parameters

    def tried(
        self, work: Callable[[Settings], Result], settings: Settings
    ) -> tuple[Result, list[str]]:
        """Return the result of work that is done at once, and a line for each remedy it needed."""
        changes: dict[str, tuple[dict[str, Any], str]] = {}
        if self.weighs_outliers:
            changes[OUTLIERS] = {"robust": True}, "outliers: gross ones are weighted down"
        if self.offset is not None:
            note = "sea level: the offset of the heights is a parameter, and makes no gravity"
            changes[SEA_LEVEL_OFFSET] = {"parameters": (self.offset,)}, note
        messages: list[str] = []
        notes: list[str] = []

        def listen(message: str) -> None:
            if message in changes:
                raise _FindingError(message)
            messages.append(message)

        while True:
            try:
                with warnings_to(listen):
                    result = work(settings)
                break
            except _FindingError as finding:
                change, note = changes.pop(str(finding))
                settings = replace(settings, **change)
                notes.append(note)
                messages.clear()
        for message in messages:
            warn(message)
        return result, notes


NO_REMEDIES = Remedies()


def settled(
    arguments: dict[str, Any], wants_geoid: bool = True
) -> tuple[Settings, Remedies, OnMisfit]:
    """Return the settings to start with, from arguments in which two may be "auto"."""
    robust, parameters = arguments["robust"], arguments["parameters"]
    if isinstance(robust, str) and robust != "auto":
        raise CollocError(f'robust is {robust!r}; give True, False or "auto".')
    is_robust_open = isinstance(robust, str)
    are_parameters_open = isinstance(parameters, str) and parameters == "auto"
    plain = {"robust": False} if is_robust_open else {}
    settings = Settings.among(
        arguments | plain | ({"parameters": ()} if are_parameters_open else {})
    )
    # A surface from altimetry keeps the sea's level, and says so.
    offset = Bias(GEOID.name, in_result=wants_geoid or None) if are_parameters_open else None
    return settings, Remedies(is_robust_open, offset), "refuse" if robust else "warn"
