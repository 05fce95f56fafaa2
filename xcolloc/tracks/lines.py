"""Rows that were measured along lines: how the lines lie, and how smooth their values are."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.ndimage import binary_dilation, uniform_filter1d
from scipy.spatial import KDTree

from xcolloc.data.observed.observations import Observations, groups_of, label_codes
from xcolloc.data.observed.order import track_order
from xcolloc.geometry import RADIUS, Array
from xcolloc.tracks.along_track import typical_step
from xcolloc.tracks.dropouts import Dropouts

# A line has at least so many rows, and no step of over so many usual ones.
FEWEST_ROWS, _GAP = 25, 3.0
# In steps: rows that are nearer than the first, and farther apart on the way than the second, meet.
_MEETING, _LONG_WAY = 1.5, 20
_NEIGHBOURS, _PROBES = 8, 200

# The mean square of third differences over that of second ones is 10/3 for white noise, about 2
# for a rough signal, and near 0 for values that are smooth from row to row.
_SMOOTH = 1.6
# The same ratio of sixth to fifth differences is 11/3 for white noise, and 2 under a short filter.
_WHITE = 3.0
_FEWEST_A_LINE = 10
# A step that is so many times longer or shorter than usual ends a stretch of even sampling.
_UNEVEN = 1.6
# That of a normal deviate.
_MEDIAN_SQUARE = 0.455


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
    """The `values` of each stretch of a line in which the rows are about `step` metres apart.

    `meetings` counts the crossings, and the stretches that were measured twice. `share` is that of
    the rows which lie at the usual step.
    """

    values: list[Array]
    step: float
    meetings: int = 0
    share: float = 0.0

    @classmethod
    def from_labels(cls, rows: Observations, labels: Array) -> "Lines":
        codes = label_codes(labels)[1]
        order = track_order(rows.sites.vectors, rows.columns.get("time"), codes)
        vectors, values, codes = rows.sites.vectors[order], rows.values[order], codes[order]
        holes = Dropouts.from_track(vectors)
        # Filling would smooth rough values, as if they had passed a filter.
        if holes.are_shown_by(values) and is_smooth(*holes.stretches(values)):
            vectors, values = holes.filled_vectors(vectors), holes.filled_smoothly(values)
            codes = codes[holes.rows_before]
        steps = steps_between(vectors)
        step = typical_step(steps[np.diff(codes) == 0])
        if not np.isfinite(step):
            return cls([], step)
        # Rounded positions make single steps uneven, and a missing row doubles one.
        is_usual = np.abs(np.log(uniform_filter1d(steps, 5) / step + 1e-9)) < np.log(_UNEVEN)
        is_gap = (steps > 1.2 * _UNEVEN * step) | (np.diff(codes) != 0)
        is_usual |= binary_dilation(is_gap, iterations=2)
        stretches = np.split(values, 1 + np.flatnonzero(is_gap | ~is_usual))
        way = np.append(0, np.cumsum(steps)) / step
        long = [stretch for stretch in stretches if len(stretch) > 1]
        return cls(long, step, _meetings(vectors, way, step), float(np.mean(is_usual & ~is_gap)))

    def scatter(self, lag: int, order: int = 3) -> float:
        """Measure the white noise whose differences are as large as those of rows `lag` apart."""
        lines = [line for line in self.values if len(line) > order * lag]
        for _ in range(order):
            lines = [line[lag:] - line[:-lag] for line in lines]
        squares = np.concatenate([*lines, []]) ** 2
        of_white = _MEDIAN_SQUARE * math.comb(2 * order, order)
        return float(np.sqrt(np.median(squares) / of_white)) if lines else 0.0


def _meetings(vectors: Array, way: Array, step: float) -> int:
    count, reach = min(_NEIGHBOURS, len(vectors)), _MEETING * step / RADIUS
    near = KDTree(vectors).query(vectors, count, distance_upper_bound=reach)[1]
    meets = (np.abs(np.append(way, np.nan)[near] - way[:, None]) > _LONG_WAY).any(axis=1)
    return len(np.unique(way[meets] // _LONG_WAY)) // 2


def meetings_with(rows: Observations, others: Observations) -> int:
    """Count the places where the lines of two variables cross."""
    sparse, dense = sorted(
        (part.sites.vectors for part in (rows, others)),
        key=lambda vectors: -typical_step(steps_between(vectors)),
    )
    reach = _MEETING / 2 * typical_step(steps_between(sparse)) / RADIUS
    meets = np.isfinite(KDTree(dense).query(sparse, distance_upper_bound=reach)[0])
    return len(np.unique(np.flatnonzero(meets) // _LONG_WAY))


def is_smooth(*lines: Array) -> bool:
    """Tell whether values are smooth from row to row, which separate readings seldom are."""
    second, third = _squared_differences(list(lines))
    return third < _SMOOTH * second


def has_white_noise(lines: Lines) -> bool:
    """Tell by differences of a high order, which show it even beside a strong, smooth signal."""
    values = [line for line in lines.values if len(line) > _FEWEST_A_LINE]
    fifth, sixth = _squared_differences(values, order=6) if values else (0.0, 1.0)
    return sixth > _WHITE * fifth


def _squared_differences(lines: list[Array], order: int = 3) -> tuple[float, float]:
    """Return the median squared differences of the order before this one, and of this one."""
    sizes = []
    for _ in range(order):
        lines = [np.diff(line) for line in lines]
        sizes.append(float(np.median(np.concatenate(lines) ** 2)))
    return sizes[-2], sizes[-1]
