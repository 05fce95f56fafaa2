"""How large a job is."""

from dataclasses import dataclass

from xcolloc.covariance.model import checked_model
from xcolloc.data.results.target import Target
from xcolloc.estimators.collocation.planning import is_cheap_exactly, tiling_for
from xcolloc.pipeline.density import Density
from xcolloc.pipeline.doubts import require_sound_cap
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import Quantity


@dataclass(frozen=True)
class Size:
    """`cap` is None for one exact system, and `tiles` is None if the tiles are not known."""

    rows: int
    positions: int
    tiles: int | None = None
    cap: float | None = None

    def describe(self) -> list[str]:
        line = f"size: {self.rows:,} rows to {self.positions:,} positions"
        if self.tiles is None:
            return [line]
        if self.cap is None:
            return [f"{line}, in one exact system"]
        tiles = "1 tile" if self.tiles == 1 else f"{self.tiles:,} tiles"
        return [f"{line}, in {tiles} with a cap of {self.cap:g} degrees"]


@dataclass(frozen=True, eq=False)
class Sizer:
    """The size of one job under any settings. Of the data it keeps a sample of positions."""

    rows: int
    values: int
    density: Density
    target: Target
    integrates: bool

    @classmethod
    def of(cls, problem: Problem, target: Target, wanted: tuple[Quantity, ...]) -> "Sizer":
        data = problem.data
        return cls(
            data.row_count, data.value_count, problem.density, target, problem.reaches_far(wanted)
        )

    def __call__(self, settings: Settings) -> Size:
        if settings.cap is None or is_cheap_exactly(self.rows, self.values, settings):
            return Size(self.rows, self.target.size, tiles=1)
        if isinstance(settings.cap, float):
            require_sound_cap(self.density, self.target, settings.cap)
        model, blocks = checked_model(settings.covariance), self.target.has_blocks
        tiling = tiling_for(
            self.density, model, settings, integrates=self.integrates, blocks=blocks
        )
        tiles = sum(1 for _ in tiling.over(self.target))
        return Size(self.rows, self.target.size, tiles, tiling.cap)
