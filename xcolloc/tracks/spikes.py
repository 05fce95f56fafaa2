"""Lone spikes, told without a covariance model."""

import numpy as np
from scipy.spatial import KDTree

from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import METRES_PER_DEGREE, RADIUS, Array, heading_vectors
from xcolloc.support.threads import batches

_NEIGHBOURS = 12
# Student's t with nine degrees of freedom passes this once in 300,000.
_SPIKE = 10.0
# In cells. Neighbours farther off than this say nothing about a value.
_FARTHEST = 8


def lone_spikes(observations: Observations, is_confirmed: Array, spacing: float) -> Array:
    """Mark rows far off the plane through their neighbours, in units of the neighbours' scatter.

    A real peak lifts its neighbours too, or is seen again by another pass, and so widens the
    scatter. Slopes depend on their direction, and are not tested.
    """
    is_spike = np.zeros(len(observations), dtype=bool)
    for source, rows in observations.by_source():
        if len(rows) <= _NEIGHBOURS or source.quantity.needs_azimuth:
            continue
        variable = observations[rows]
        places = variable.sites.vectors * (1 + variable.sites.height / RADIUS)[:, None]
        tree, doubtful = KDTree(places), np.flatnonzero(~is_confirmed[rows])
        for some in (doubtful[part] for part in batches(len(doubtful), 50_000)):
            distances, near = tree.query(places[some], _NEIGHBOURS + 1)
            # The row itself is not always first, if another lies at the same place.
            near = np.take_along_axis(near, np.argsort(near == some[:, None], kind="stable"), 1)
            is_close = distances[:, 2] * RADIUS < _FARTHEST * spacing * METRES_PER_DEGREE
            is_spike[rows[some]] = is_close & _stand_out(variable, some, near[:, :-1])
    return is_spike


def _stand_out(observations: Observations, rows: Array, near: Array) -> Array:
    sites, values, noise = observations.sites, observations.values, observations.total_noise
    axes = heading_vectors(sites.lon[rows, None], sites.lat[rows, None], np.array([0.0, 90.0]))
    offsets = np.einsum("rnk,rak->rna", sites.vectors[near] - sites.vectors[rows, None], axes)
    # Gravity on land follows the height, so a summit is no spike.
    rise = (sites.height[near] - sites.height[rows, None])[..., None]
    columns = [np.ones_like(rise)] + [
        column / (np.abs(column).max(axis=(1, 2), keepdims=True) + 1e-12)
        for column in (offsets, rise)
    ]
    design = np.concatenate(columns, axis=2)
    inverse = np.linalg.inv(design.transpose(0, 2, 1) @ design + np.diag([0, 1e-3, 1e-3, 1e-3]))
    plane = np.einsum("rab,rnb,rn->ra", inverse, design, values[near])
    left = values[near] - np.einsum("rna,ra->rn", design, plane)
    scatter = np.sqrt((left**2).sum(axis=1) / (_NEIGHBOURS - 3) * (1 + inverse[:, 0, 0]))
    # Among neighbours that are all alike, and with no noise declared, there is no measure.
    measure = np.maximum(scatter, noise[rows])
    is_measured = measure > 1e-6 * np.abs(values[rows])
    return np.asarray(is_measured & (np.abs(values[rows] - plane[:, 0]) > _SPIKE * measure))
