"""The covariance D of the observations' noise: white, correlated in pairs, or shared in groups."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from xcolloc.covariance.shared_noise import SharedNoise
from xcolloc.data.observed.observations import Observations, groups_of
from xcolloc.errors import CollocError
from xcolloc.geometry import RADIUS, Array, chord_to_degrees
from xcolloc.support.limits import require_memory
from xcolloc.support.threads import batches

_SMALLER_GROUPS = "Use predict, which works tile by tile, or share the noise by= smaller groups."


def is_correlated(observations: Observations) -> bool:
    return any(s.shared_noise for s in observations.sources) or has_paired_noise(observations)


def has_paired_noise(observations: Observations) -> bool:
    """Tell whether the noise is correlated in another way than by the parts of an `xc.Noise`."""
    described = (s.correlation_length or s.noise_matrix is not None for s in observations.sources)
    return any(described) or "sequence" in observations.columns


def noise_covariance(observations: Observations) -> sparse.csr_array:
    matrix = paired_noise_covariance(observations)
    for shared in SharedNoise.by_variable(observations):
        entries = []
        for nodes in np.split(np.arange(len(shared.groups)), np.cumsum(shared.sizes)[:-1]):
            group = shared[nodes]
            rows, places = np.unique(group.owners, return_inverse=True)
            require_memory(8 * len(rows) ** 2, "The noise of one group", _SMALLER_GROUPS)
            block = np.zeros((len(rows),) * 2)
            replace(group, owners=places).add_to(block)
            entries.append((rows.repeat(len(rows)), np.tile(rows, len(rows)), block.ravel()))
        i, j, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        matrix += sparse.csr_array((values, (i, j)), shape=matrix.shape)
    return matrix


def paired_noise_covariance(observations: Observations) -> sparse.csr_array:
    """Return the covariance of the noise without the shared parts of an `xc.Noise`."""
    count, diagonal = len(observations), np.arange(len(observations))
    entries = [(diagonal, diagonal, observations.noise**2), *_noise_of_pairs(observations)]
    i, j, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sparse.csr_array((values, (i, j)), shape=(count, count))


def _noise_of_pairs(observations: Observations) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the rows, columns and values of paired noise off the diagonal, some at a time."""
    noise, columns = observations.noise, observations.columns
    for source, rows in observations.by_variable() if has_paired_noise(observations) else ():
        if source.noise_matrix is not None:
            places = columns["column"][rows].astype(int)
            yield _off_diagonal(rows, source.noise_matrix[np.ix_(places, places)])
        elif source.correlation_length:
            for arc in groups_of(observations[rows].arcs("Correlated noise")[1]):
                vectors, spread = observations.sites[rows[arc]].vectors, noise[rows[arc]]
                metres = RADIUS * np.radians(chord_to_degrees(cdist(vectors, vectors)))
                block = np.exp(-metres / source.correlation_length) * np.outer(spread, spread)
                yield _off_diagonal(rows[arc], block)
        elif "sequence" in columns:
            rows = rows[np.lexsort([columns["sequence"][rows], columns["source"][rows]])]
            steps = np.diff(columns["sequence"][rows] + 1e12 * columns["source"][rows])
            if np.any(steps == 0):
                raise CollocError(
                    f"{source.name!r} holds slopes from several calls of slopes(), whose noise "
                    "cannot be told apart. Join them with xc.combine."
                )
            i, j = rows[:-1][steps == 1], rows[1:][steps == 1]
            shared = columns["correlation"][i] * noise[i] * noise[j]
            yield from ((i, j, shared), (j, i, shared))


def _off_diagonal(rows: Array, block: Array) -> tuple[Array, Array, Array]:
    i, j = np.nonzero(block)
    i, j = i[i != j], j[i != j]
    return rows[i], rows[j], block[i, j]


def add_noise(matrix: Array, observations: Observations, alpha: float, first: int = 0) -> None:
    """Add α times the noise covariance of the rows from `first` on with one another."""
    some = observations[first:]
    if has_paired_noise(some):
        noise = paired_noise_covariance(some).tocoo()
        matrix[noise.row, noise.col] += alpha * noise.data
    else:
        matrix.reshape(-1)[:: len(matrix) + 1] += alpha * some.noise**2
    for shared in SharedNoise.by_variable(some):
        shared.add_to(matrix, alpha)


def add_correlated_noise(
    matrix: Array, members: Observations, owners: Array, weights: Array
) -> None:
    """Add the noise of weighted sums of the members, but for each member's white variance.

    Each member is in the sum `owners`. With P the weights, that is P D Pᵀ less P diag(σ²) Pᵀ.
    """
    for i, j, values in _noise_of_pairs(members):
        places = owners[i] * len(matrix) + owners[j]
        np.add.at(matrix.reshape(-1), places, weights[i] * weights[j] * values)
    for shared in SharedNoise.by_variable(members):
        shared.of_means(owners, weights).add_to(matrix)


def variances_of_sums(sums: sparse.csr_array, observations: Observations) -> Array:
    """Compute the diagonal of W D Wᵀ for the weights `sums`, without the whole of D."""
    if not is_correlated(observations):
        return np.asarray(sums**2 @ observations.noise**2)
    variances = np.empty(sums.shape[0])
    for some in batches(len(variances), 500):
        used = np.unique(sums[some].indices)
        weights = sums[some][:, used]
        variances[some] = (weights @ noise_covariance(observations[used]) * weights).sum(axis=1)
    return np.maximum(variances, 0)
