"""The settings of a solution by collocation, as one record, and the steps that store them.

`predict`, the checks of observations, a plan, the report and the commands all pass this on, so that
none of them can solve another problem than the others do.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

import xarray as xr

from xcolloc.covariance.model import Model
from xcolloc.errors import CollocError, positive, whole_number
from xcolloc.pipeline.problem import AlreadyFitted, Problem
from xcolloc.reference.field import ReferenceField
from xcolloc.support.limits import MAX_EXACT_OBSERVATIONS
from xcolloc.support.progress import Progress
from xcolloc.terrain.model import Terrain

Cap = float | Literal["auto"] | None


@dataclass(frozen=True)
class Settings:
    """The keywords of `predict` that define the solution, with the same names and defaults."""

    covariance: Model | AlreadyFitted | None = None
    reference: ReferenceField | None = None
    terrain: Terrain | None = None
    parameters: Any = ()
    cap: Cap = "auto"
    alpha: float = 1.0
    robust: bool = False
    local_scale: bool = False
    average_distant: bool = True
    max_tile_observations: int | None = None
    stepwise: bool = False

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "alpha": positive("alpha", self.alpha, or_zero=True),
            "cap": _checked_cap(self.cap),
            "robust": bool(self.robust),
            "local_scale": bool(self.local_scale),
            "average_distant": bool(self.average_distant),
            "stepwise": bool(self.stepwise),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """Pick the settings from a function's arguments."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    @property
    def keywords(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @property
    def given_tile_limit(self) -> int | None:
        if self.max_tile_observations is None:
            return None
        limit = self.max_tile_observations
        return whole_number("max_tile_observations", limit, 50, MAX_EXACT_OBSERVATIONS)

    def problem(self, ds: xr.Dataset, progress: Progress = False) -> Problem:
        return Problem(
            ds, self.reference, terrain=self.terrain, parameters=self.parameters, progress=progress
        )


def _checked_cap(cap: Any) -> Cap:
    if cap is None:
        return None
    if isinstance(cap, str) and cap == "auto":
        return "auto"
    if isinstance(cap, str) or not 1e-4 <= positive("cap", cap) <= 180:
        raise CollocError(f'cap is {cap!r}; give degrees from 0.0001 to 180, None or "auto".')
    return float(cap)
