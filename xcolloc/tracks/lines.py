"""Rows that were measured along lines: how the lines lie, and whether they are oversampled.

Gravity from anything that moves is low-pass filtered, and sampled far more densely than the filter.
Its noise is as smooth as a signal, and a fit would take it for one. Rows a filter's length apart
hold the same information, and their noise is nearly independent.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from xcolloc.data.observed.observations import Observations, groups_of, label_codes
from xcolloc.geometry import RADIUS, Array
from xcolloc.tracks.along_track import typical_step

# A line has at least so many rows, and no step of over so many usual ones.
FEWEST_ROWS, _GAP = 25, 3.0
# In steps: rows that are nearer than the first, and farther apart on the way than the second, meet.
_MEETING, _LONG_WAY = 1.5, 20
_NEIGHBOURS, _PROBES = 8, 200


def steps_between(vectors: Array) -> Array:
    """Return the metres from each row to the next."""
    return np.asarray(RADIUS * np.linalg.norm(np.diff(vectors, axis=0), axis=1))


def unbroken_runs(vectors: Array) -> list[slice]:
    """Find the runs of rows that follow one another at about the usual step."""
    steps = steps_between(vectors)
    runs = ndimage.find_objects(ndimage.label(steps < _GAP * typical_step(steps))[0])
    return [slice(r.start, r.stop + 1) for (r,) in runs if r.stop - r.start >= FEWEST_ROWS - 1]


def steps_of_arcs(rows: Observations) -> Array:
    """Return the usual step in metres of each arc that has rows enough to tell."""
    arcs = groups_of(rows.arcs("estimate")[1])
    arcs = [rows.sites.vectors[arc] for arc in arcs if len(arc) >= FEWEST_ROWS]
    return np.array([typical_step(steps_between(arc)) for arc in arcs])


def is_lattice(vectors: Array) -> bool:
    """Tell whether lines fill the plane, as those of a grid that is stored row by row do."""
    tree, step = KDTree(vectors), typical_step(steps_between(vectors)) / RADIUS
    probes = vectors[:: max(len(vectors) // _PROBES, 1)]
    near, far = (
        np.median(tree.query_ball_point(probes, k * step, return_length=True)) for k in (4.2, 8.4)
    )
    return bool(near > 2 * _NEIGHBOURS and far > 2.2 * near)


@dataclass(frozen=True, eq=False)
class Lines:
    """The `values` of each line in the order of its rows, which are usually `step` metres apart.

    `spacing` is the usual distance to the next line that is no repeat, and `meetings` counts the
    crossings, and the stretches that were measured twice.
    """

    values: list[Array]
    step: float
    spacing: float
    meetings: int

    @classmethod
    def from_labels(cls, rows: Observations, labels: Array) -> "Lines":
        codes = label_codes(labels)[1]
        order = np.lexsort([rows.columns.get("time", 0 * codes), codes])
        vectors, values, codes = rows.sites.vectors[order], rows.values[order], codes[order]
        steps = steps_between(vectors)
        step = typical_step(steps[np.diff(codes) == 0])
        if not np.isfinite(step):
            return cls([], step, np.inf, 0)
        lines = groups_of(codes)
        way = np.append(0, np.cumsum(steps)) / step
        spacing = _spacing(vectors, lines, step)
        return cls([values[line] for line in lines], step, spacing, _meetings(vectors, way, step))


def _meetings(vectors: Array, way: Array, step: float) -> int:
    count, reach = min(_NEIGHBOURS, len(vectors)), _MEETING * step / RADIUS
    near = KDTree(vectors).query(vectors, count, distance_upper_bound=reach)[1]
    meets = (np.abs(np.append(way, np.nan)[near] - way[:, None]) > _LONG_WAY).any(axis=1)
    return len(np.unique(way[meets] // _LONG_WAY)) // 2


def _spacing(vectors: Array, lines: list[Array], step: float) -> float:
    probes = vectors[:: max(len(vectors) // _PROBES, 1)]
    distances = RADIUS * np.array([KDTree(vectors[line]).query(probes)[0] for line in lines])
    return float(np.median(np.where(distances > 2 * step, distances, np.inf).min(axis=0)))
