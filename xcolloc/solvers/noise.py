"""The covariance of the observations' noise."""

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from xcolloc.data.observations import Observations, Source, groups_of
from xcolloc.errors import CollocError
from xcolloc.geometry import RADIUS, Array, chord_to_degrees


def is_correlated(observations: Observations) -> bool:
    described = (s.correlation_length or s.noise_matrix is not None for s in observations.sources)
    return any(described) or "sequence" in observations.columns


def noise_covariance(observations: Observations) -> sparse.csr_array:
    count, noise, columns = len(observations), observations.noise, observations.columns
    own = np.arange(count)
    entries = [(own, own, noise**2)]
    for source, rows in observations.by_source() if is_correlated(observations) else ():
        if source.noise_matrix is not None:
            places = columns["column"][rows].astype(int)
            entries.append(_off_diagonal(rows, source.noise_matrix[np.ix_(places, places)]))
        elif source.correlation_length:
            # A variable that came in two steps is still one, and its first part takes in the rest.
            same = [k for k, s in enumerate(observations.sources) if _is_continued(source, s)]
            rows = np.flatnonzero(np.isin(columns["source"], same))
            if observations.sources[columns["source"][rows].min()] is not source:
                continue
            for arc in groups_of(observations[rows].arcs("Correlated noise")[1]):
                vectors, spread = observations.sites[rows[arc]].vectors, noise[rows[arc]]
                metres = RADIUS * np.radians(chord_to_degrees(cdist(vectors, vectors)))
                block = np.exp(-metres / source.correlation_length) * np.outer(spread, spread)
                entries.append(_off_diagonal(rows[arc], block))
        elif "sequence" in columns:
            rows = rows[np.argsort(columns["sequence"][rows])]
            steps = np.diff(columns["sequence"][rows])
            if np.any(steps == 0):
                raise CollocError(
                    f"{source.name!r} holds slopes from several calls of slopes(), whose noise "
                    "cannot be told apart. Join them with xc.combine."
                )
            i, j = rows[:-1][steps == 1], rows[1:][steps == 1]
            shared = columns["correlation"][i] * noise[i] * noise[j]
            entries += [(i, j, shared), (j, i, shared)]
    i, j, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sparse.csr_array((values, (i, j)), shape=(count, count))


def _is_continued(a: Source, b: Source) -> bool:
    return (a.name, a.quantity, a.correlation_length) == (b.name, b.quantity, b.correlation_length)


def _off_diagonal(rows: Array, block: Array) -> tuple[Array, Array, Array]:
    i, j = np.nonzero(block)
    i, j = i[i != j], j[i != j]
    return rows[i], rows[j], block[i, j]


def add_noise(matrix: Array, observations: Observations, alpha: float, first: int = 0) -> None:
    """Add α times the noise covariance of the rows from `first` on with one another."""
    some = observations[first:]
    if is_correlated(some):
        noise = noise_covariance(some).tocoo()
        matrix[noise.row, noise.col] += alpha * noise.data
    else:
        matrix.reshape(-1)[:: len(matrix) + 1] += alpha * some.noise**2
