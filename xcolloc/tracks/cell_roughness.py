"""How far a cell's mean is from the field at its centre, told from the scatter within the cells.

The mean position takes care of a plane. What is left of the field in a cell is taken to have the
generalised covariance −c·d if it is rough, or c·d³ if it is smooth (Matheron 1973), and c is fitted
by restricted likelihood.
"""

import numpy as np
from scipy import sparse

from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import Array, Sites, heading_vectors, position_hash

_POWERS = 1, 3
_SIZES, _NOISE_FACTORS = np.geomspace(1e-2, 1e12, 170), np.geomspace(1, 1e3, 16)
# In −2 log likelihood; more than one parameter gains by chance.
_WORTH_IT = 10.0
_FEWEST_MEMBERS, _MOST_MEMBERS, _MOST_CELLS = 4, 16, 1_500


def _kernel(a: Array, b: Array, power: int) -> Array:
    distances = np.linalg.norm(a[..., :, None, :] - b[..., None, :, :], axis=-1)
    return np.asarray(distances**power * (-1 if power < 2 else 1))


def mean_less_centre(
    members: Observations, mean: sparse.csr_array, centres: Sites, width: float
) -> Array:
    """Compute the variance of each `mean` less its centre, in cells `width` radians wide."""
    variances, mean = np.zeros(mean.shape[0]), mean.copy()
    mean.eliminate_zeros()
    sizes, vectors = np.diff(mean.indptr), members.sites.vectors / width
    sources = members.columns["source"][mean.indices[mean.indptr[:-1]]]
    for number in np.unique(sources):
        cells = np.flatnonzero((sources == number) & (sizes >= _FEWEST_MEMBERS))
        cells = cells[
            np.argsort(position_hash(centres.lon[cells], centres.lat[cells]))[:_MOST_CELLS]
        ]
        groups = [_some(mean.indices[mean.indptr[k] : mean.indptr[k + 1]], members) for k in cells]
        size, power = _fitted([members[rows] for rows in groups], width)
        for count in np.unique(sizes[(sources == number) & (sizes > 1)]) if size else ():
            alike = np.flatnonzero((sources == number) & (sizes == count))
            # A few dozen members show the shape of the mean as well as all do.
            taken = mean.indptr[alike, None] + np.linspace(0, count - 1, min(count, 32)).astype(int)
            for some in np.array_split(np.arange(len(alike)), -(-len(alike) // 5_000)):
                weights, places = mean.data[taken[some]], vectors[mean.indices[taken[some]]]
                weights = weights / weights.sum(axis=1, keepdims=True)
                centre = np.einsum("ci,cik->ck", weights, places)[:, None]
                among = np.einsum("ci,cij,cj->c", weights, _kernel(places, places, power), weights)
                toward = np.einsum("ci,ci->c", weights, _kernel(places, centre, power)[..., 0])
                variances[alike[some]] = size * np.maximum(among - 2 * toward, 0)
    return variances


def _some(rows: Array, members: Observations) -> Array:
    draws = position_hash(members.sites.lon[rows], members.sites.lat[rows])
    return np.asarray(rows[np.argsort(draws, kind="stable")[:_MOST_MEMBERS]])


def _fitted(cells: list[Observations], width: float) -> tuple[float, int]:
    """Fit c and the power. c is 0 unless the scatter has clearly more structure than noise has."""
    cells = [cell for cell in cells if cell.noise.min() > 0]
    if not cells:
        return 0.0, 1
    unit, fits = float(np.median([cell.noise[0] for cell in cells])) ** 2, []
    for power in _POWERS:
        ratios, squares = np.hstack([_contrasts(cell, width, power) for cell in cells])
        if not len(squares):
            return 0.0, 1
        # The declared noise may be too small, and that must not be taken for the field.
        sizes = np.append(0, _SIZES) * unit
        costs = np.array([_costs(factor, sizes, ratios, squares) for factor in _NOISE_FACTORS])
        best = np.unravel_index(np.argmin(costs), costs.shape)[1]
        fits.append((costs.min() - costs[:, 0].min(), sizes[best], power))
    gain, size, power = min(fits)
    return (float(size), power) if -gain > _WORTH_IT else (0.0, 1)


def _costs(noise: float, sizes: Array, ratios: Array, squares: Array) -> Array:
    variances = noise + sizes[:, None] * ratios
    return np.asarray((np.log(variances) + squares / variances).sum(axis=1))


def _contrasts(cell: Observations, width: float, power: int) -> Array:
    """Return the kernel's variance and the square of each contrast that is free of a plane."""
    sites, vectors = cell.sites, cell.sites.vectors / width
    axes = heading_vectors(sites.lon[0], sites.lat[0], np.array([0.0, 90.0]))
    # Gravity on land follows the height, which is averaged too.
    columns = [
        np.ones(len(cell)),
        *((vectors - vectors[0]) @ axes.T).T,
        (sites.height - sites.height[0]) / 100,
    ]
    basis, sizes, _ = np.linalg.svd(np.array(columns).T / cell.noise[:, None])
    seen = basis[:, np.sum(sizes > 1e-4 * sizes[0]) :].T / cell.noise
    ratios, turns = np.linalg.eigh(seen @ _kernel(vectors, vectors, power) @ seen.T)
    return np.array([np.maximum(ratios, 0), (turns.T @ seen @ cell.values) ** 2])
