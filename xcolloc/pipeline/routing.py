"""Observations in any order, regrouped by place without passing through the client.

Each piece is split into square buckets of latitude and longitude. A task then names the buckets
that it overlaps, and through them only the pieces that reach there.
"""

import operator
from collections.abc import Sequence

import numpy as np

from xcolloc.data.observed.observations import Observations, groups_of
from xcolloc.geometry import Array, Box
from xcolloc.pipeline.density import CELL, CELLS_EAST, CELLS_NORTH, Density, cells_of
from xcolloc.support.runner import Ref, Runner

# Buckets grow until the split takes no more tasks than this, or than a few for each piece.
_MOST_PARTS = 5_000


def _bucket(north: Array, east: Array, cells_a_side: int) -> Array:
    return np.asarray(north // cells_a_side * CELLS_EAST + east // cells_a_side)


def _buckets_in(box: Box, cells_a_side: int) -> set[int]:
    north = cells_of(np.zeros(2), np.array([box.south - 1e-9, box.north + 1e-9]))[0]
    first, last = np.floor(np.array([box.west - 1e-9, box.east + 1e-9]) / CELL).astype(int)
    east = np.unique(np.arange(first, last + 1) % CELLS_EAST // cells_a_side)
    rows = np.arange(north[0] // cells_a_side, north[1] // cells_a_side + 1)
    return set((rows[:, None] * CELLS_EAST + east).ravel().tolist())


def route(
    runner: Runner, pieces: Sequence[Ref], density: Density, boxes: Sequence[Box], size: float
) -> list[list[Ref]]:
    """For each box, buckets of at least `size` degrees that hold every observation in it."""
    side = 2 ** int(max(np.ceil(np.log2(size / CELL)), 0))
    while True:
        touched = [np.unique(_bucket(*np.divmod(c, CELLS_EAST), side)) for c in density.cells]
        if sum(map(len, touched)) <= max(_MOST_PARTS, 64 * len(pieces)) or side >= CELLS_NORTH:
            break
        side *= 2
    occupied = set(np.concatenate(touched).tolist())
    wanted = [sorted(_buckets_in(box, side) & occupied) for box in boxes]
    needed = {bucket for buckets in wanted for bucket in buckets}
    shares = [
        (p, tuple(b for b in own.tolist() if b in needed))
        for p, own in zip(pieces, touched, strict=True)
    ]
    shares = [(piece, buckets) for piece, buckets in shares if buckets]
    splits = runner.map("split", _split, [(piece, buckets, side) for piece, buckets in shares])
    calls = [
        (split, b) for split, (_, buckets) in zip(splits, shares, strict=True) for b in buckets
    ]
    parts: dict[int, list[Ref]] = {bucket: [] for bucket in sorted(needed)}
    for (_, bucket), part in zip(calls, runner.map("part", operator.getitem, calls), strict=True):
        parts[bucket].append(part)
    joined = runner.map("bucket", Observations.join, [(refs,) for refs in parts.values()])
    by_number = dict(zip(parts, joined, strict=True))
    return [[by_number[bucket] for bucket in buckets] for buckets in wanted]


def _split(piece: Observations, buckets: tuple[int, ...], side: int) -> dict[int, Observations]:
    numbers = _bucket(*cells_of(piece.sites.lon, piece.sites.lat), side)
    rows = {int(numbers[group[0]]): group for group in groups_of(numbers)}
    return {bucket: piece[rows.get(bucket, np.zeros(0, dtype=int))] for bucket in buckets}
