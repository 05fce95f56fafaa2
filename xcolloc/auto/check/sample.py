"""Which rows are checked, and in which blocks they are left out."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import (
    Array,
    Sites,
    cell_numbers,
    chord_to_degrees,
    compact_parts,
    position_hash,
)
from xcolloc.pipeline.problem import Problem

# Experiment (the benchmark "check"): so many systems of so many rows keep within a fifth of a run.
_PARTS, _PART = 6, 400
# A part spans at least so many gaps of the target around its centre, to have blocks to spare.
_GAPS_IN_A_RADIUS = 8.0
# Rows that are closer than this share of a gap say much the same across it, and one will do.
_CLOSEST = 1 / 3
# As a share of the data's extent. A target that lies mostly beyond them is checked across this.
_WIDEST_GAP = 0.07
# So many times the rows that are needed are read, to choose evenly among them.
_SPARE = 10
# Radians; 10 cm. Visits to one station always leave together.
_SAME_PLACE = 1.6e-8
_FEWEST_BLOCKS = 5


@dataclass(frozen=True, eq=False)
class Sample:
    """Compact `parts` of the raw rows. `gap` is the target's median distance from the data.

    All distances here are chords of the unit sphere.
    """

    parts: list[Observations]
    gap: float

    @classmethod
    def near(cls, problem: Problem, target: Sites) -> "Sample":
        density, runner = problem.density, problem.runner
        target = target[np.argsort(position_hash(target.lon, target.lat), kind="stable")]
        gaps, nearest = density.tree.query(target.vectors)
        widest = _WIDEST_GAP * float(np.linalg.norm(np.ptp(density.tree.data, axis=0)))
        gap = max(min(float(np.median(gaps)), widest), _SAME_PLACE)
        balls = _balls(density.tree, density.rate, nearest, gap)
        calls = [(piece, balls) for piece in problem.data.pieces(runner)]
        rows = Observations.join(runner.compute(runner.map("check", _in_balls, calls))).in_order()
        rows = _evenly_thinned(rows, _CLOSEST * gap)
        return cls([rows[np.sort(each)] for each in compact_parts(rows.sites.vectors, _PART)], gap)


def _balls(
    tree: KDTree, rate: float, nearest: Array, gap: float
) -> list[tuple[Array, float, float]]:
    """The centre and radius of each, and the share of its rows that is read."""
    if tree.n <= _PARTS * _PART * rate:
        return [(tree.data[0], 2.0, 1.0)]
    balls: list[tuple[Array, float, float]] = []
    centres = tree.data[nearest]
    while len(centres) and len(balls) < _PARTS:
        holding = tree.query(centres[0], [max(int(_PART * rate), 1)])[0][0]
        radius = max(holding, _GAPS_IN_A_RADIUS * gap) + _SAME_PLACE
        count = tree.query_ball_point(centres[0], radius, return_length=True) / rate
        balls.append((centres[0], radius, _SPARE * _PART / count))
        centres = centres[np.linalg.norm(centres - centres[0], axis=1) > radius]
    return balls


def _in_balls(piece: Observations, balls: list[tuple[Array, float, float]]) -> Observations:
    sites, is_kept = piece.sites, np.zeros(len(piece), dtype=bool)
    for centre, radius, share in balls:
        inside = np.flatnonzero(sites.vectors @ centre >= 1 - radius**2 / 2 - 1e-15)
        is_kept[inside] |= position_hash(sites.lon[inside], sites.lat[inside], seed=5) < share
    return piece[is_kept]


def _evenly_thinned(rows: Observations, closest: float) -> Observations:
    """One row of each variable in each small cell, so that sparse places keep all theirs."""
    sites = rows.sites
    order = np.argsort(position_hash(sites.lon, sites.lat, seed=5), kind="stable")
    while True:
        cells = np.column_stack([rows.columns["source"], _cells(sites, closest)])[order]
        kept = order[np.unique(cells, axis=0, return_index=True)[1]]
        if len(kept) <= _PARTS * _PART:
            return rows[np.sort(kept)]
        closest *= 1.25


def _cells(sites: Sites, side: float) -> Array:
    degrees = float(f"{chord_to_degrees(min(max(side, _SAME_PLACE), 1.0)):.3g}")
    return np.asarray(
        np.unique(cell_numbers(sites.lon, sites.lat, degrees), return_inverse=True)[1]
    )


@dataclass(frozen=True, eq=False)
class Blocks:
    """The block of each row of a part. `weights` let each area count alike, however dense."""

    labels: Array
    weights: Array
    distances: Array

    @classmethod
    def across(cls, sites: Sites, gap: float) -> "Blocks":
        """Of the size that puts a row as far from all that stay as the target is from the data."""
        chords = cdist(sites.vectors, sites.vectors)

        def of_side(side: float) -> tuple[Array, Array]:
            labels = _cells(sites, side)
            return labels, np.where(labels[:, None] == labels, 2.0, chords).min(axis=1)

        labels, distances = of_side(_SAME_PLACE)
        weights = 1 / (chords < 2 * max(gap, np.quantile(distances, 0.75))).sum(axis=1)

        def mismatch(distances: Array) -> float:
            median = np.quantile(distances, 0.5, weights=weights, method="inverted_cdf")
            return float(abs(np.log(median / gap)))

        for side in gap * 2 ** np.arange(-4, 4.5, 0.5):
            wider = of_side(side)
            if wider[0].max() + 1 < _FEWEST_BLOCKS:
                break
            if mismatch(wider[1]) < mismatch(distances) - 0.01:
                labels, distances = wider
        return cls(labels, weights, distances)
