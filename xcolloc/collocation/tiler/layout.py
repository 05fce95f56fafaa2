"""Where the cells will lie: what planning must know before any value is stacked.

The sphere is cut into *buckets*, which are squares of the cube with about equal numbers of rows.
Nothing here depends on the chunks.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcolloc.collocation.tiler import cube
from xcolloc.collocation.tiler.resolution import USUAL_SHARE, Resolution
from xcolloc.data.observed.observations import Observations, groups_of, nothing_usable
from xcolloc.data.observed.reading import Input
from xcolloc.geometry import Array, Sites, normalised, position_hash, separation
from xcolloc.pipeline.coverage import Coverage
from xcolloc.quantities import ANOMALY, Functionals
from xcolloc.support.progress import Progress
from xcolloc.support.runner import Ref, Runner, runner_for

# A bucket holds at most this share of the rows, within the limits of the next two numbers.
_SHARE = 1 / 16
_FEWEST_ROWS, _MOST_ROWS = 1_000, 400_000
# About 20 m. Rows that crowd closer than this stay together, however many they are.
_DEEPEST_BUCKET = 19
_MOST_COARSE_CELLS = 1_500


@dataclass(frozen=True, eq=False)
class _Census:
    """What one bucket holds: a cap around it, a sample of its cells, and their number by depth."""

    centre: Array
    radius: float
    sample: Sites
    counts: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """The buckets that have rows, and how densely their cells lie.

    `starts` has the first key of each bucket that has rows, and `touched` lists the
    indices of the buckets of each piece.

    Each bucket lies within `radii` degrees of its centre. `cells` is the density of the finest.
    """

    starts: Array
    touched: list[Array]
    centres: Array
    radii: Array
    cells: Coverage
    coarse_depth: int

    @classmethod
    def from_data(
        cls,
        data: Input,
        rows: Coverage,
        resolution: Resolution | None,
        progress: Progress,
        alpha: float = 1.0,
    ) -> "Layout":
        """Count the cells. With no `resolution` they are the rows, and no value is read."""
        runner, starts = runner_for(data.is_lazy, progress), _bucket_starts(rows)
        if resolution is None:
            runner, positions, _ = data.positions(runner)
            pieces = runner.map("places", _as_rows, [(piece,) for piece in positions])
        else:
            pieces = runner.map("places", _without_labels, [(p,) for p in data.pieces(runner)])
        shared = runner.share("buckets", starts)
        touched = runner.compute(runner.map("touched", _touched, [(p, shared) for p in pieces]))
        occupied = np.unique(np.concatenate(touched))
        if not len(occupied):
            raise nothing_usable()
        starts, touched = starts[occupied], [np.searchsorted(occupied, some) for some in touched]
        parts = regrouped(runner, pieces, starts, touched, range(len(starts)))
        shared = runner.share("resolution", resolution)
        calls = [(part, shared, USUAL_SHARE * alpha, rows.rate) for part in parts.values()]
        censuses: list[_Census] = runner.compute(runner.map("census", _census, calls))
        counts = np.sum([census.counts for census in censuses], axis=0)
        if resolution is None:
            counts *= len(data.sources)
        return cls(
            starts,
            touched,
            np.array([census.centre for census in censuses]),
            np.array([census.radius for census in censuses]),
            Coverage(Sites.join([census.sample for census in censuses]), rows.rate)
            if resolution
            else rows,
            int(np.flatnonzero(counts <= max(_MOST_COARSE_CELLS, counts[0]))[-1]),
        )

    def neighbours(self, bucket: int) -> list[int]:
        """List the buckets that may hold the rim of the blocks of this one."""
        apart = separation(self.centres, self.centres[bucket])
        near = np.flatnonzero(apart <= 1.1 * (self.radii + self.radii[bucket]))
        return [other for other in near.tolist() if other != bucket]


def _bucket_starts(rows: Coverage) -> Array:
    keys = np.sort(cube.keys_of(rows.sample.vectors))
    most = rows.rate * np.clip(_SHARE * rows.row_count, _FEWEST_ROWS, _MOST_ROWS)
    starts, waiting = [], np.arange(cube.FACES) << 2 * cube.DEPTH
    for depth in range(_DEEPEST_BUCKET):
        length = 4 ** (cube.DEPTH - depth)
        is_crowded = np.searchsorted(keys, waiting + length) - np.searchsorted(keys, waiting) > most
        starts.append(waiting[~is_crowded])
        waiting = (waiting[is_crowded, None] + np.arange(4) * (length // 4)).ravel()
    return np.sort(np.concatenate([*starts, waiting]))


def regrouped(
    runner: Runner,
    pieces: Sequence[Ref],
    starts: Array,
    touched: Sequence[Array],
    wanted: Sequence[int],
) -> dict[int, list[Ref]]:
    """Return the parts of the pieces in each wanted bucket. None passes through the client."""
    parts: dict[int, list[Ref]] = {bucket: [] for bucket in wanted}
    shares = [
        (piece, tuple(bucket for bucket in buckets.tolist() if bucket in parts))
        for piece, buckets in zip(pieces, touched, strict=True)
    ]
    shares, shared = [share for share in shares if share[1]], runner.share("buckets", starts)
    splits = runner.map("split", _split, [(piece, buckets, shared) for piece, buckets in shares])
    calls = [
        (split, b) for split, (_, buckets) in zip(splits, shares, strict=True) for b in buckets
    ]
    for (_, bucket), part in zip(calls, runner.map("part", operator.getitem, calls), strict=True):
        parts[bucket].append(part)
    return parts


def _buckets(piece: Observations, starts: Array) -> Array:
    return np.searchsorted(starts, cube.keys_of(piece.sites.vectors), side="right") - 1


def _touched(piece: Observations, starts: Array) -> Array:
    return np.flatnonzero(np.bincount(_buckets(piece, starts)))


def _split(piece: Observations, wanted: tuple[int, ...], starts: Array) -> dict[int, Observations]:
    buckets = _buckets(piece, starts)
    rows = {int(buckets[group[0]]): group for group in groups_of(buckets)}
    return {bucket: piece[rows.get(bucket, np.zeros(0, dtype=int))] for bucket in wanted}


def _as_rows(sites: Sites) -> Observations:
    zeros = np.zeros(len(sites), dtype=np.int16)
    return Observations(
        Functionals.from_quantity(ANOMALY, sites), zeros, zeros, {"source": zeros}, ()
    )


def _without_labels(piece: Observations) -> Observations:
    return replace(piece, columns={"source": piece.columns["source"]})


def _census(
    parts: list[Observations], resolution: Resolution | None, share: float, rate: float
) -> _Census:
    rows = Observations.join(parts)
    keys, sources = cube.keys_of(rows.sites.vectors), rows.columns["source"]
    order = np.lexsort([keys, sources])
    rows, keys, sources = rows[order], keys[order], sources[order]
    depths = resolution.depths(rows, keys, share) if resolution else cube.DEPTH
    firsts = cube.run_starts(sources, cube.squares(keys, depths))
    sites, keys, sources = rows.sites[firsts], keys[firsts], sources[firsts]
    vectors = rows.sites.vectors
    centre = normalised(vectors.min(axis=0) + vectors.max(axis=0))
    drawn = position_hash(sites.lon, sites.lat) < rate
    return _Census(
        centre,
        float(separation(vectors, centre).max()),
        Sites(sites.lon[drawn], sites.lat[drawn], sites.height[drawn]),
        np.array(
            [len(cube.run_starts(sources, cube.squares(keys, d))) for d in range(cube.DEPTH + 1)]
        ),
    )
