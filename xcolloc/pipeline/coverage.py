"""Where the observations are, which is all that planning may know of them."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xcolloc.data.observed.observations import Observations, nothing_usable
from xcolloc.data.observed.reading import Input
from xcolloc.geometry import Array, Box, Sites, cell_numbers, chord, chord_to_degrees, position_hash
from xcolloc.support.progress import Progress
from xcolloc.support.runner import Runner, runner_for

_SAMPLE = 200_000
_LEAST_RATE = 1 / 64


def sampling_rate(rows: int) -> float:
    return min(max(_SAMPLE / rows, _LEAST_RATE), 1.0)


@dataclass(frozen=True, eq=False)
class Coverage:
    """A sample of the positions that ignores the chunks. `rate` is its share of the rows."""

    sample: Sites
    rate: float

    @classmethod
    def from_input(cls, data: Input, runner: Runner) -> "Coverage":
        rate = sampling_rate(data.row_count)
        runner, pieces, firsts = data.positions(runner)
        calls = [(piece, rate * first) for piece, first in zip(pieces, firsts, strict=True)]
        return cls(Sites.join(runner.compute(runner.map("coverage", _sample, calls))), rate)

    @property
    def row_count(self) -> float:
        return len(self.sample) / self.rate

    @functools.cached_property
    def tree(self) -> KDTree:
        return KDTree(self.sample.vectors)

    def exceeds(self, count: float, box: Box, distance: float = 0.0) -> bool:
        """Tell whether more than about `count` rows lie within `distance` degrees of the box."""
        count *= self.rate
        if len(self.sample) <= count:
            return False
        lon, lat = (box.west + box.east) / 2, (box.south + box.north) / 2
        centre = Sites.at(lon, lat).vectors[0]
        half_width = (box.east - box.west) / 2 * np.cos(np.radians(np.clip(0, *box[2:])))
        radius = chord(half_width + (box.north - box.south) / 2 + distance)
        if self.tree.query_ball_point(centre, radius, return_length=True) <= count:
            return False
        near = self.sample[np.array(self.tree.query_ball_point(centre, radius))]
        return bool(np.sum(box.distance(near.lon, near.lat) <= distance + 1e-9) > count)

    def radius_holding(self, count: int) -> float:
        """Return the degrees around a typical row within which `count` rows lie."""
        sample = self.sample
        if not len(sample):
            return 180.0
        centres = sample[np.argsort(position_hash(sample.lon, sample.lat))[:200]].vectors
        rank = int(np.clip(count * self.rate, 1, len(sample)))
        return float(chord_to_degrees(np.median(self._chords_to(rank, centres))))

    def _chords_to(self, rank: int, centres: Array) -> Array:
        """Return the chord from each centre to its `rank`-th nearest row."""
        vectors = self.sample.vectors
        if rank < len(vectors) / 50:
            return np.asarray(self.tree.query(centres, [rank])[0])
        # A tree is slow to find a good part of all rows.
        offsets = vectors - vectors[0]
        squares = np.einsum("ij,ij->i", offsets, offsets)
        rows = [
            np.argpartition(squares - offsets @ (2 * centre), rank - 1)[rank - 1]
            for centre in centres - vectors[0]
        ]
        return np.asarray(np.linalg.norm(vectors[rows] - centres, axis=1))


def _sample(sites: Sites, rate: float) -> Sites:
    drawn = position_hash(sites.lon, sites.lat) < rate
    return Sites(sites.lon[drawn], sites.lat[drawn], sites.height[drawn])


def occupied_places(data: Input, spacing: float, progress: Progress) -> Sites:
    """Pick the site of one usable observation in each cell that has any."""
    runner = runner_for(data.is_lazy, progress)
    calls = [(piece, spacing) for piece in data.pieces(runner)]
    places = _one_a_cell(Sites.join(runner.compute(runner.map("places", _places, calls))), spacing)
    if not len(places):
        raise nothing_usable()
    return places


def _places(piece: Observations, spacing: float) -> Sites:
    return _one_a_cell(Sites(piece.sites.lon, piece.sites.lat, piece.sites.height), spacing)


def _one_a_cell(sites: Sites, spacing: float) -> Sites:
    """Keep one site of each cell, the same whatever the order of the rows or their chunks."""
    if not len(sites):
        return sites
    order = np.lexsort([sites.lon % 360, sites.lat])
    firsts = np.unique(cell_numbers(sites.lon, sites.lat, spacing)[order], return_index=True)[1]
    return sites[order[firsts]]
