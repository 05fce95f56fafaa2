"""Which rows are the nodes of a grid that was written out row by row."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from xcolloc.geometry import Array

# In steps. Rounded coordinates and Mercator's spacing keep within this of a true lattice.
_TOLERANCE = 0.04
# Cells may be so many times as tall as wide, as those of longitude and latitude are at 72°.
_TALLEST = 3.3
FEWEST_NODES, _PROBES = 100, 2_000


def is_a_node(vectors: Array) -> Array:
    """Mark the rows that lie in even runs with a run on either side, node opposite node.

    The lines of a survey may be as even, but their rows do not line up across them.
    """
    steps = np.diff(vectors, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    changes = np.linalg.norm(np.diff(steps, axis=0), axis=1)
    middles = 1 + np.flatnonzero(changes < _TOLERANCE * lengths[1:])
    marked = np.zeros(len(vectors), dtype=bool)
    if len(middles) < FEWEST_NODES:
        return marked
    probes, tree = middles[:: len(middles) // _PROBES + 1], KDTree(vectors)
    near = vectors[tree.query(vectors[probes], 12)[1]] - vectors[probes, None]
    along = np.einsum("ijk,ik->ij", near, steps[probes]) / lengths[probes, None] ** 2
    distances = np.linalg.norm(near, axis=2) / lengths[probes, None]
    is_beside = (np.abs(along) < _TOLERANCE) & (distances > 0.25) & (distances < _TALLEST)
    has_both = is_beside.sum(axis=1) >= 2
    # A grid is one stretch of the table, in which its edges and its holes have few neighbours.
    inside = probes[ndimage.uniform_filter1d(has_both * 1.0, 21) > 0.5]
    if len(inside) * len(middles) < FEWEST_NODES / 2 * len(probes):
        return marked
    runs = ndimage.label(np.isin(np.arange(len(vectors)), middles))[0]
    usual = np.quantile(lengths[inside], 0.5, method="lower")
    sizes = np.bincount(runs[middles], lengths[middles]) / np.maximum(np.bincount(runs[middles]), 1)
    is_alike = np.abs(sizes / usual - 1) < 0.3
    reach = 3 * np.bincount(runs)[runs[inside]].max()
    first, last = inside.min() - reach, inside.max() + reach
    chosen = middles[is_alike[runs[middles]] & (middles >= first) & (middles <= last)]
    if len(chosen) >= FEWEST_NODES:
        marked[chosen.min() - 1 : chosen.max() + 2] = True
    return marked
