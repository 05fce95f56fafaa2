"""The step that checks a solved result, and widens its errors if they are too small."""

from dataclasses import dataclass, replace
from functools import partial

from xcolloc.auto.check.checking import checked
from xcolloc.auto.check.outcome import WIDENING
from xcolloc.auto.steps.base import Step, Work
from xcolloc.auto.steps.results import AddLocalTerrainError
from xcolloc.data.conventions.metadata import error_name


@dataclass(frozen=True)
class Check(Step):
    """It is made in each run, with the settings of that run, so a plan does not hold its outcome.

    `local_terrain` is an earlier step, whose errors the check must allow for.
    """

    quantities: tuple[str, ...]
    local_terrain: AddLocalTerrainError | None = None

    def apply(self, work: Work) -> Work:
        terrain = self.local_terrain
        result = checked(
            work.result,
            work.ds,
            work.target,
            work.settings,
            quantities=self.quantities,
            terrain_error=partial(terrain.beyond_noise, work.ds) if terrain else None,
            progress=work.progress,
        )
        return replace(work, result=result)

    def describe(self) -> list[str]:
        return []

    def code(self) -> list[str]:
        errors = [f"same[{error_name(name)!r}]" for name in self.quantities]
        factor = f"result.attrs[{WIDENING!r}]"
        return [
            f"if {WIDENING!r} in result.attrs:",
            *(f"    {each}.data = {each}.data * {factor}" for each in errors),
        ]
