"""The parts of `xc.Noise` that rows of one group share, for any weighted sums of those rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from xcolloc.data.conventions.noise import Noise
from xcolloc.data.observed.observations import Observations, label_codes
from xcolloc.geometry import RADIUS, Array
from xcolloc.support.compiled import compiled
from xcolloc.support.threads import batches

# Beyond this many pairs, each mean is represented by a few of its members.
_MOST_PAIRS = 2e7
_WAVES = 400


@dataclass(frozen=True, eq=False)
class SharedNoise:
    """The parts of one variable's `xc.Noise` that the rows of a group share.

    Each node adds its weight times the noise at its place to the row that owns it. Nodes are sorted
    by group.

    Nodes are sorted by group.
    """

    noise: Noise
    vectors: Array
    weights: Array
    owners: Array
    groups: Array

    @classmethod
    def by_variable(cls, observations: Observations) -> Iterator["SharedNoise"]:
        if not any(source.shared_noise for source in observations.sources):
            return
        for source, rows in observations.by_variable():
            if (noise := source.shared_noise) is None:
                continue
            groups = np.zeros(len(rows), dtype=np.int64)
            if noise.by:
                groups = label_codes(observations.columns["group"][rows])[1]
                groups = np.where(groups < 0, -1 - np.arange(len(rows)), groups)
            order = np.argsort(groups, kind="stable")
            rows, groups, sites = rows[order], groups[order], observations.sites[rows[order]]
            if source.shared_noise_is_of_heights:
                ends, weights = sites.baseline_ends()
                yield cls(noise, ends.vectors, weights.ravel(), rows.repeat(2), groups.repeat(2))
            else:
                yield cls(noise, sites.vectors, np.ones(len(rows)), rows, groups)

    def __getitem__(self, nodes: Array) -> "SharedNoise":
        columns = self.vectors, self.weights, self.owners, self.groups
        return SharedNoise(self.noise, *(column[nodes] for column in columns))

    @property
    def sizes(self) -> Array:
        """The number of nodes in each group."""
        return np.unique(self.groups, return_counts=True)[1]

    def of_means(self, owners: Array, weights: Array) -> "SharedNoise":
        """Return the noise of means. Each row is in the mean `owners`, with a weight or with 0."""
        moved = owners[self.owners], self.groups
        means = SharedNoise(self.noise, self.vectors, self.weights * weights[self.owners], *moved)
        means = means[np.flatnonzero(means.weights)]
        stride = int(np.ceil(np.sqrt(np.sum(means.sizes**2.0) / _MOST_PAIRS)))
        if stride <= 1 or np.any(means.weights < 0):
            return means
        means = means[np.lexsort([means.owners, means.groups])]
        is_first = (np.diff(means.owners, prepend=-1) != 0) | (
            np.diff(means.groups, prepend=0) != 0
        )
        place = np.arange(len(is_first)) - np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
        starts = np.flatnonzero(place % stride == 0)
        some = means[starts + np.diff(starts, append=len(place)) // 2]
        weights = np.add.reduceat(means.weights, starts)
        return SharedNoise(self.noise, some.vectors, weights, some.owners, some.groups)

    def add_to(self, matrix: Array, factor: float = 1.0) -> None:
        """Add the covariance offset² + correlated² (1 + x) exp(−x) to both triangles."""
        noise = self.noise
        variances = factor * noise.correlated**2, factor * noise.offset**2
        rate = RADIUS / (noise.length or 1.0)
        _add_pairs(matrix, self.vectors, self.weights, self.owners, self.groups, *variances, rate)

    def drawn(self, random: np.random.Generator) -> Array:
        """Draw a random value for each node.

        The Markov function is that of waves whose wave vectors follow Student's t with 3 degrees of
        freedom, so a sum of such waves needs no matrix, however large the group.
        """
        noise, parts = self.noise, []
        for vectors in np.split(self.vectors, np.cumsum(self.sizes)[:-1]):
            values = np.full(len(vectors), random.normal(0, noise.offset))
            if noise.correlated and noise.length:
                waves = random.standard_normal((3, _WAVES)) / np.sqrt(random.chisquare(3, _WAVES))
                phases = random.uniform(0, 2 * np.pi, _WAVES)
                sizes = noise.correlated * np.sqrt(2 / _WAVES)
                for rows in batches(len(vectors), 4_000):
                    angles = vectors[rows] @ waves * (RADIUS / noise.length) + phases
                    values[rows] += sizes * np.cos(angles).sum(axis=1)
            parts.append(values)
        return np.concatenate(parts)

    def offsets(self, rows: int) -> Array:
        """Return the effect on the rows of a unit offset, for each group of several rows."""
        _, groups, sizes = np.unique(self.groups, return_inverse=True, return_counts=True)
        effects = np.zeros((int(np.sum(sizes > 1)), rows))
        several = sizes[groups] > 1
        place = (np.cumsum(sizes > 1) - 1)[groups]
        np.add.at(effects, (place[several], self.owners[several]), self.weights[several])
        return effects


def group_offsets(
    shared: Iterable[SharedNoise], rows: int, alpha: float = 1.0
) -> tuple[Array, Array]:
    """Return the effects of all groups' offsets, and their variances. Slopes have none."""
    parts = [
        (part.offsets(rows), part.noise.offset)
        for part in shared
        if part.weights.min(initial=0) >= 0
    ]
    effects = np.vstack([np.zeros((0, rows)), *(effect for effect, _ in parts)])
    sizes = (
        np.repeat([size for _, size in parts], [len(effect) for effect, _ in parts])
        if parts
        else np.zeros(0)
    )
    return effects, alpha * sizes**2


@compiled
def _add_pairs(
    matrix: Array,
    vectors: Array,
    weights: Array,
    owners: Array,
    groups: Array,
    correlated: float,
    offset: float,
    rate: float,
) -> None:
    for i in range(len(groups)):
        matrix[owners[i], owners[i]] += weights[i] ** 2 * (correlated + offset)
        for j in range(i + 1, len(groups)):
            if groups[j] != groups[i]:
                break
            covariance = offset
            if correlated:
                squared = 0.0
                for k in range(3):
                    squared += (vectors[i, k] - vectors[j, k]) ** 2
                x = rate * np.sqrt(squared)
                covariance += correlated * (1 + x) * np.exp(-x)
            matrix[owners[i], owners[j]] += weights[i] * weights[j] * covariance
            matrix[owners[j], owners[i]] += weights[i] * weights[j] * covariance
