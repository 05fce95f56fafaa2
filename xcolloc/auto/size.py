"""How large a job is."""

from dataclasses import dataclass

from xcolloc.auto.work import Work
from xcolloc.collocation.planning import is_cheap_exactly, stepwise_tiling, tiling_for
from xcolloc.collocation.tiler.layout import Layout
from xcolloc.collocation.tiler.resolution import Resolution
from xcolloc.covariance.model import checked_model
from xcolloc.data.observed.observations import Source
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.target import Target
from xcolloc.pipeline.density import Density
from xcolloc.pipeline.doubts import require_sound_cap
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import Quantity


@dataclass(frozen=True)
class Size:
    """The size of a job. `cap` is None for one exact system, and `tiles` if they are unknown."""

    rows: int
    positions: int
    tiles: int | None = None
    cap: float | None = None

    def describe(self) -> str:
        line = f"size: {self.rows:,} rows to {self.positions:,} positions"
        if self.tiles is None:
            return line
        if self.cap is None:
            return f"{line}, in one exact system"
        tiles = "1 tile" if self.tiles == 1 else f"{self.tiles:,} tiles"
        return f"{line}, in {tiles} with a cap of {self.cap:g} degrees"


@dataclass(frozen=True, eq=False)
class Sizer:
    """The size of one job under any settings. Of the data it keeps samples of positions.

    `cells` are those of a stepwise solution, under the settings that the job had at first.
    """

    rows: int
    values: int
    density: Density
    target: Target
    integrates: bool
    sources: tuple[Source, ...]
    cells: Density

    @classmethod
    def from_problem(cls, problem: Problem, work: Work, wanted: tuple[Quantity, ...]) -> "Sizer":
        """Sample a job. The `work` has the model and the noise, which the `problem` may lack."""
        data, rows = Input(work.ds), problem.density
        resolution = Resolution(checked_model(work.settings.covariance), wanted)
        cells = Layout.of(data, rows, resolution, work.progress).cells
        target, integrates = Target(work.target), problem.reaches_far(wanted)
        return cls(data.row_count, data.value_count, rows, target, integrates, data.sources, cells)

    def __call__(self, settings: Settings) -> Size:
        if settings.cap is None or is_cheap_exactly(self.rows, self.values, settings):
            return Size(self.rows, self.target.size, tiles=1)
        if isinstance(settings.cap, float):
            require_sound_cap(self.density, self.target, settings.cap)
        model, blocks = checked_model(settings.covariance), self.target.has_blocks
        kind = {"integrates": self.integrates, "blocks": blocks}
        if settings.stepwise:
            tiling = stepwise_tiling(self.cells, model, settings, self.sources, **kind)
        else:
            tiling = tiling_for(self.density, model, settings, **kind)
        tiles = sum(1 for _ in tiling.over(self.target))
        return Size(self.rows, self.target.size, tiles, tiling.cap)
