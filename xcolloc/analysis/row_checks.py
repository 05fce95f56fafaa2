"""Something about each observation, from the system that it is part of, tile by tile or at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.collocation.method import Collocation
from xcolloc.collocation.planning import in_tiles, wants_exact
from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import Array
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Settings
from xcolloc.pipeline.tile_rows import InReach
from xcolloc.pipeline.tiling import Tile, Tiling
from xcolloc.solvers.system import System

LEFT_OUT = "left_out"


@dataclass(frozen=True)
class RowCheck:
    """`measure(system, observations)` gives `count` arrays with a number for each of its rows.

    `groups` labels the observations that are left out together. The system's rows then have the
    label in their column `LEFT_OUT`.
    """

    measure: Callable[[System, Observations], Any]
    count: int
    groups: Callable[[Observations], Array] | None = None


def checked(problem: Problem, settings: Settings, check: RowCheck) -> dict[str, Array]:
    """For each variable, the check's arrays in the variable's shape, with NaN in unused rows."""
    is_exact = wants_exact(problem.data, settings)
    model, runner = problem.use_model(settings.covariance, robust=settings.robust), problem.runner
    method = Collocation(
        model, problem.parameters.for_tiles(), settings.alpha, robust=settings.robust
    )
    if is_exact:
        refs = [runner.call("check", _at_once, problem.joined(), method, check)]
    else:
        tiling, method = in_tiles(problem, method, settings)
        tiles, shared = _tiles_with_data(problem, tiling), runner.share("method", (method, check))
        calls = [(shared, tile) for tile in tiles]
        refs = problem.per_tile(tiling, [tile.box for tile in tiles], _in_tile, calls)
    table = np.concatenate(runner.compute(refs, "tiles"), axis=1)
    found = {}
    for number, (source, shape) in enumerate(
        zip(problem.data.sources, problem.data.shapes, strict=True)
    ):
        own = table[:, table[0] == number]
        spread = np.full((check.count, int(np.prod(shape))), np.nan)
        spread[:, own[1].astype(np.int64)] = own[2:]
        found[source.name] = spread.reshape(check.count, *shape)
    return found


def on_own_positions(problem: Problem, variables: dict[str, xr.Variable]) -> xr.Dataset:
    layout = problem.data.layout
    positions = [name for name in (*layout.roles.values(), layout.arc) if name]
    return xr.Dataset(variables, problem.data.dataset.set_coords(positions).coords)


def _tiles_with_data(problem: Problem, tiling: Tiling) -> list[Tile]:
    runner, pieces, _ = problem.data.positions(problem.runner)
    shared = runner.share("tiling", tiling)
    found = runner.compute(
        runner.map("tiles", Tiling.holding, [(shared, piece) for piece in pieces])
    )
    return sorted({tile for tiles in found for tile in tiles}, key=lambda tile: tile.box)


def _labelled(observations: Observations, groups: Array) -> Observations:
    return replace(observations, columns=observations.columns | {LEFT_OUT: groups})


def _table(system: System, observations: Observations, check: RowCheck) -> Array:
    """Rows of source, row, and the check's arrays."""
    columns = system.observations.columns
    return np.array([columns["source"], columns["row"], *check.measure(system, observations)])


def _at_once(observations: Observations, method: Collocation, check: RowCheck) -> Array:
    if check.groups is not None:
        observations = _labelled(observations, check.groups(observations))
    return _table(method.system(observations), observations, check)


def _in_tile(near: InReach | None, work: tuple[Collocation, RowCheck], tile: Tile) -> Array:
    """For the observations that the tile owns."""
    (method, check), groups = work, None
    if near is None:
        return np.zeros((2 + check.count, 0))
    if check.groups is not None:
        # A group that is left out must leave the means too, so it has means of its own.
        groups, sites = check.groups(near.observations), near.observations.sites
        groups = np.where(np.isin(groups, groups[tile.owns(sites.lon, sites.lat)]), groups, -1)
        near = replace(near, observations=_labelled(near.observations, groups))
    system, _ = method.tile_system(near, tile, groups)
    used = system.observations
    is_own = tile.owns(used.sites.lon, used.sites.lat) & (used.columns.get("count", 1) == 1)
    return _table(system, near.observations, check)[:, is_own]
