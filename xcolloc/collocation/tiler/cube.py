"""Nested squares on the sphere: the faces of a cube, each halved again and again.

A place's *key* is its way down from the face, two bits a step. Rows that are sorted by key make a
run for each square of each depth, and the poles and 180° need no care.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from xcolloc.geometry import Array
from xcolloc.support.compiled import compiled

# The finest squares are about 4 cm wide.
DEPTH = 28
FACES = 6
# The side of a square over the radius that holds it.
SIDE_BY_RADIUS = 2**0.5
# The cube is tilted, so that the rows and columns of a grid lie on no boundary.
_TILT = Rotation.from_rotvec([0.01 * np.pi, 0.01 * np.e, 0.01 * 2**0.5]).as_matrix()


def keys_of(vectors: Array) -> Array:
    return _keys(vectors, _TILT)


def squares(keys: Array, depth: Array | int) -> Array:
    """Return the first key of the square at that depth around each key."""
    return np.asarray(keys >> 2 * (DEPTH - depth) << 2 * (DEPTH - depth))


def side_at(depth: Array | int) -> Array:
    """Return the side in degrees, at the middle of a face. Toward a corner it is a little less."""
    return np.asarray(90.0 / 2.0**depth)


def depth_for(side: float) -> int:
    """Return the first depth whose squares are no wider than so many degrees."""
    return int(np.clip(np.ceil(np.log2(90.0 / side)), 0, DEPTH))


def run_starts(*columns: Array) -> Array:
    """Return the first row, and those where any of these columns changes."""
    is_first = np.zeros(len(columns[0]), dtype=bool)
    is_first[:1] = True
    for column in columns:
        is_first[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(is_first)


def runs_of(*columns: Array) -> tuple[Array, Array]:
    """Return an order in which rows that agree in all columns make runs, and each run's size."""
    order = np.lexsort(columns[::-1])
    return order, np.diff(run_starts(*(column[order] for column in columns)), append=len(order))


def owners_of(sizes: Array) -> Array:
    """Return the number of its run for each member of runs with these sizes."""
    return np.repeat(np.arange(len(sizes)), sizes)


def members_of(sizes: Array, runs: Array) -> Array:
    """Return the members of some runs, in the order of these."""
    starts, kept = (np.cumsum(sizes) - sizes)[runs], sizes[runs]
    return np.asarray(np.repeat(starts - (np.cumsum(kept) - kept), kept) + np.arange(kept.sum()))


def run_sums(values: Array, sizes: Array) -> Array:
    return np.asarray(np.add.reduceat(values, np.cumsum(sizes) - sizes))


@compiled
def _keys(vectors: Array, axes: Array) -> Array:
    keys, turned = np.empty(len(vectors), dtype=np.int64), np.empty(3)
    for row in range(len(vectors)):
        axis = 0
        for k in range(3):
            x, y, z = vectors[row, 0], vectors[row, 1], vectors[row, 2]
            turned[k] = x * axes[k, 0] + y * axes[k, 1] + z * axes[k, 2]
            if abs(turned[k]) > abs(turned[axis]):
                axis = k
        keys[row] = (2 * axis + (turned[axis] < 0)) << 2 * DEPTH
        for k in range(2):
            angle = np.arctan(turned[(axis + 1 + k) % 3] / abs(turned[axis]))
            bits = min(np.int64((angle * 2 / np.pi + 0.5) * 2.0**DEPTH), 2**DEPTH - 1)
            for step in range(DEPTH):
                keys[row] |= (bits >> step & 1) << (2 * step + k)
    return keys
