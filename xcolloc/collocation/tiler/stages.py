"""The stages of a stepwise solution, as tasks.

1. The rows are regrouped into buckets, and stacked into cells (`stacking`).
2. Each bucket's cells get their weights and their evidence on the local strength (`weighing`), and
   are merged into cells of every size (`pyramid`).
3. One coarse solution gives the parameters that span tiles (`overall`).
4. Each tile solves one system, with near cells fine and far ones coarse (`tile`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcolloc.collocation.planning import coarseness_for, stepwise_tiling
from xcolloc.collocation.tiler.bands import Bands
from xcolloc.collocation.tiler.bucket import BucketWork
from xcolloc.collocation.tiler.cube import SIDE_BY_RADIUS
from xcolloc.collocation.tiler.layout import Layout, regrouped
from xcolloc.collocation.tiler.overall import Overall
from xcolloc.collocation.tiler.pyramid import Pyramid
from xcolloc.collocation.tiler.resolution import Resolution
from xcolloc.collocation.tiler.stacking import Stacking
from xcolloc.collocation.tiler.strength import WINDOW_RADIUS
from xcolloc.collocation.tiler.tile import TileSolution, TileWork
from xcolloc.collocation.tiler.unknowns import Unknowns
from xcolloc.covariance.model import Model
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.assembly import Columns, PatchResult, evaluate_patch
from xcolloc.data.results.target import TargetPatch
from xcolloc.errors import CollocError
from xcolloc.geometry import Box, Sites, chord_to_degrees, lon_lat
from xcolloc.pipeline.job import Job, Solved
from xcolloc.pipeline.parameter_results import ERROR, ESTIMATE, units_by_name
from xcolloc.pipeline.settings import Settings
from xcolloc.pipeline.tiling import Tile, Tiling
from xcolloc.support.runner import TILE_STAGE, Ref
from xcolloc.support.threads import small_matrices

# Distant tiles get a bucket's cells down to this share of its radius.
_TOP = 1 / 8
# A system of so many rows costs little beside the rest of a tile's work, even among so many cells.
_CHEAP_ROWS, _MANY_CELLS = 700, 30_000
# Experiment (the benchmark "swaths"): with fewer, distant cells are worth making this much finer.
_FINER = 0.65
# Experiment (the benchmark "year"): with more, faint ones may be this much coarser at no loss.
_FAINT = 2.0
# Assumed: where data are sparse, an automatic cap grows to hold so many cells, within a limit.
_FEWEST_CELLS, _WIDEST_CAP = 300, 30.0


@small_matrices()
def in_steps(
    job: Job, model: Model, settings: Settings, return_parameters: bool, refused: tuple[str, ...]
) -> Solved:
    """Solve the job. `refused` are the findings that end it; see `held_to_its_model`."""
    if (name := unstackable(job.data)) is not None:
        raise CollocError(
            f"stepwise cannot stack {name!r}, whose noise is correlated from row to row. Declare "
            "it as an xc.Noise, or pass stepwise=False."
        )
    data, wanted, blocks = job.data, job.quantities, job.target.has_blocks
    resolution, integrates = Resolution(model, wanted), job.reaches_far(wanted)
    layout = Layout.of(data, job.density, resolution, job.runner.progress, settings.alpha)
    tiling = stepwise_tiling(
        layout.cells, model, settings, data.sources, integrates=integrates, blocks=blocks
    )
    unknowns = Unknowns.of(job.parameters, data.sources, wanted, settings.alpha, return_parameters)
    coarseness = coarseness_for(integrates=integrates, blocks=blocks)
    is_small = layout.cells.row_count < _MANY_CELLS
    if is_small and not integrates:
        coarseness *= _FINER
    work = TileWork(
        Bands.of(model) if settings.local_scale else Bands(model),
        unknowns,
        wanted,
        job.errors,
        settings.robust,
        coarseness if settings.average_distant else 0.0,
        tiling.limit,
        _cheap_rows(layout.cells.row_count),
        1.0 if is_small else _FAINT,
        refused,
    )
    pieces, overall = _Stages(job, layout, resolution, work).tiles(tiling, settings.cap == "auto")
    if not job.runner.is_lazy:
        units = dict(zip(overall.names, overall.units, strict=True))
    elif return_parameters:
        units = units_by_name(job, unknowns)
    else:
        return Solved(pieces, tiling)
    table = job.runner.call("parameters", _estimates_and_errors, overall, tuple(sorted(units)))
    return Solved(pieces, tiling, (units, table))


def _cheap_rows(cells: float) -> int:
    """A small job can afford larger systems, whose tiles agree more closely."""
    return int(_CHEAP_ROWS * np.clip((_MANY_CELLS / max(cells, 1)) ** (1 / 3), 1.0, 2.5))


def unstackable(data: Input) -> str | None:
    """The first variable whose noise is correlated in another way than by an `xc.Noise`."""
    for source in data.sources:
        is_paired = source.correlation_length or source.noise_matrix is not None
        if is_paired or source.shared_noise_is_of_heights or data.has_column(source, "sequence"):
            return source.name
    return None


def _estimates_and_errors(overall: Overall, names: tuple[str, ...]) -> Columns:
    table = np.array([overall.estimates, np.linalg.norm(overall.root, axis=1)])
    known = dict(zip(overall.names, np.where(overall.is_determined, table, np.nan).T, strict=True))
    table = np.array([known.get(name, (np.nan, np.nan)) for name in names]).reshape(-1, 2)
    return {ESTIMATE: table[:, 0], ERROR: table[:, 1]}


@dataclass(frozen=True, eq=False)
class _Stages:
    job: Job
    layout: Layout
    resolution: Resolution
    work: TileWork

    def tiles(self, tiling: Tiling, is_cap_free: bool) -> tuple[list[tuple[TargetPatch, Ref]], Ref]:
        """Each tile's patch and its task; and the task of the overall parameters."""
        job, layout, work, runner = self.job, self.layout, self.work, self.job.runner
        tiles = list(tiling.over(job.target))
        blocks = job.target.has_blocks
        cores = [tile.core(patch.sites) if blocks else tile.extent for tile, patch in tiles]
        caps = [self._cap_of(core, tiling.cap) if is_cap_free else tiling.cap for core in cores]
        uses = [self._buckets_of(core, cap) for core, cap in zip(cores, caps, strict=True)]

        needed = {bucket for use in uses for bucket in use}
        bucket_work = runner.share(
            "method",
            BucketWork(
                self.resolution, work.bands, work.unknowns, work.robust, layout.coarse_depth
            ),
        )
        everywhere = range(len(layout.starts))
        pyramids = self._pyramids(
            everywhere if work.unknowns.has_overall else sorted(needed), bucket_work
        )
        distant = sorted({bucket for use in uses for bucket, is_far in use.items() if is_far})
        calls = [(pyramids[bucket], _TOP * layout.radii[bucket]) for bucket in distant]
        tops = dict(zip(distant, runner.map("top", Pyramid.top, calls), strict=True))
        overall = self._overall(list(pyramids.values()), bucket_work)

        shared = runner.share("method", work)
        tasks = [
            (
                shared,
                [(tops if far else pyramids)[b] for b, far in use.items()],
                overall,
                tuple(core),
                cap,
                *tile,
            )
            for use, core, cap, tile in zip(uses, cores, caps, tiles, strict=True)
        ]
        refs = runner.map(TILE_STAGE, _in_tile, tasks, long=True)
        return [(patch, ref) for (_, patch), ref in zip(tiles, refs, strict=True)], overall

    def _cap_of(self, core: Box, cap: float) -> float:
        cells = self.layout.cells
        if not len(cells.sample):
            return cap
        centre = Sites.at((core.west + core.east) / 2, (core.south + core.north) / 2).vectors[0]
        rank = int(np.clip(_FEWEST_CELLS * cells.rate, 1, len(cells.sample)))
        holding = float(chord_to_degrees(cells.tree.query(centre, [rank])[0][0]))
        return max(cap, min(float(f"{1.05 * holding:.2g}"), _WIDEST_CAP))

    def _buckets_of(self, core: Box, cap: float) -> dict[int, bool]:
        """Those in reach, and whether each is so far that the top of its pyramid will do."""
        layout, widths = self.layout, self.work.bands.widths
        gaps = core.distance(*lon_lat(layout.centres)) - layout.radii
        reach = max(cap, WINDOW_RADIUS * max(widths, default=0.0)) + 1e-6
        is_far = SIDE_BY_RADIUS * _TOP * layout.radii < min(self.work.coarseness, 0.7) * gaps
        return {bucket: bool(is_far[bucket]) for bucket in np.flatnonzero(gaps <= reach).tolist()}

    def _pyramids(self, buckets: Sequence[int], bucket_work: Ref) -> dict[int, Ref]:
        job, layout, work, runner = self.job, self.layout, self.work, self.job.runner
        is_weighed = work.robust or bool(work.bands.widths)
        around = {bucket: layout.neighbours(bucket) if is_weighed else [] for bucket in buckets}
        stacked = sorted({*buckets, *(each for others in around.values() for each in others)})
        parts = regrouped(runner, job.local_pieces, layout.starts, layout.touched, stacked)
        stacking = runner.share("method", Stacking(self.resolution, work.unknowns, work.robust))
        refs = runner.map("stack", Stacking.__call__, [(stacking, parts[b]) for b in stacked])
        stacks = dict(zip(stacked, refs, strict=True))
        calls = [(bucket_work, stacks[b], [stacks[each] for each in around[b]]) for b in buckets]
        refs = runner.map("weigh", BucketWork.pyramid, calls, long=True)
        return dict(zip(buckets, refs, strict=True))

    def _overall(self, pyramids: list[Ref], bucket_work: Ref) -> Ref:
        runner, work = self.job.runner, self.work
        if not work.unknowns.has_overall:
            return runner.share("overall", Overall.none())
        parts = runner.map("coarse", BucketWork.coarse_part, [(bucket_work, p) for p in pyramids])
        return runner.call(
            "overall", Overall.of, parts, runner.share("bands", work.bands), work.robust
        )


def _in_tile(
    work: TileWork,
    pyramids: list[Pyramid],
    overall: Overall,
    core: tuple[float, float, float, float],
    cap: float,
    tile: Tile,
    patch: TargetPatch,
) -> PatchResult:
    solution = TileSolution(work, pyramids, overall, Box(*core), cap)
    return replace(evaluate_patch(patch, solution, tile.weights), is_compared=True)
