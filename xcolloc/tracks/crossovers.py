"""Where arcs cross, and by how much their values differ there."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from xcolloc.data.combining import as_dates, has_dates
from xcolloc.data.metadata import global_attrs
from xcolloc.data.observations import Observations
from xcolloc.data.reading import Input
from xcolloc.data.target_builders import position_variable
from xcolloc.data.write_back import one_variable
from xcolloc.errors import CollocError, positive
from xcolloc.geometry import Array, lon_lat, wrap
from xcolloc.support.compiled import compiled
from xcolloc.support.runner import Runner
from xcolloc.tracks.along_track import steps_along_arcs

_STEPS_A_BAND = 30_000
# Of a step. A crossing at a sample is found from both its steps, and kept once.
_SLACK = 1e-7


@dataclass(frozen=True, eq=False)
class Crossings:
    """`first` and `second` interpolate the observations to each crossing along its two arcs."""

    first: sparse.csr_array
    second: sparse.csr_array
    first_rows: Array
    second_rows: Array
    angles: Array

    @classmethod
    def of(
        cls, observations: Observations, runner: Runner, max_gap: float | None, min_angle: float
    ) -> "Crossings":
        if not positive("min_angle", min_angle) < 90:
            raise CollocError(f"min_angle is {min_angle}; give degrees below 90.")
        i, j = steps_along_arcs(observations, max_gap, "crossovers")
        vectors, arcs = observations.sites.vectors, observations.arcs("crossovers")[1][i]
        starts, ends = vectors[i], vectors[j]
        reach = np.linalg.norm(ends - starts, axis=1).max(initial=0.0) * 1.001
        # Bands of latitude, each with the steps above it that its own can meet.
        height = (starts[:, 2] + ends[:, 2]) / 2
        order, calls = np.argsort(height, kind="stable"), []
        for low in range(0, len(order), _STEPS_A_BAND):
            own = min(_STEPS_A_BAND, len(order) - low)
            high = np.searchsorted(
                height[order], height[order[low + own - 1]] + reach, side="right"
            )
            steps = order[low:high]
            calls.append((steps, starts[steps], ends[steps], arcs[steps], own, reach, min_angle))
        found = np.vstack(
            [np.zeros((0, 5)), *runner.compute(runner.map("crossovers", _in_band, calls))]
        )
        a, b = found[:, :2].astype(np.int64).T
        order = np.lexsort([b + found[:, 3], a + found[:, 2], arcs[b], arcs[a]])
        a, b, (s, t, angles) = a[order], b[order], found[order, 2:].T
        is_new = np.ones(len(a), dtype=bool)
        is_new[1:] = np.abs(np.diff(a + s)) + np.abs(np.diff(b + t)) > 10 * _SLACK
        is_new[1:] |= (np.diff(arcs[a]) != 0) | (np.diff(arcs[b]) != 0)
        a, b, s, t, angles = (each[is_new] for each in (a, b, s, t, angles))

        def interpolation(steps: Array, share: Array) -> sparse.csr_array:
            places = np.tile(np.arange(len(steps)), 2), np.append(i[steps], j[steps])
            return sparse.csr_array(
                (np.append(1 - share, share), places), shape=(len(steps), len(observations))
            )

        return cls(interpolation(a, s), interpolation(b, t), i[a], i[b], angles)

    @property
    def difference(self) -> sparse.csr_array:
        return self.first - self.second

    def errors(self, noise: Array) -> Array:
        return np.asarray(np.sqrt(self.difference**2 @ noise**2))


def _in_band(
    steps: Array, starts: Array, ends: Array, arcs: Array, own: int, reach: float, min_angle: float
) -> Array:
    pairs = KDTree((starts + ends) / 2).query_pairs(reach, output_type="ndarray")
    normals = np.cross(starts, ends - starts)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    found = _intersect(
        pairs[pairs[:, 0] < own], starts, ends, normals, arcs, np.cos(np.radians(min_angle))
    )
    found[:, :2] = steps[found[:, :2].astype(np.int64)]
    return found


@compiled
def _fraction(starts: Array, ends: Array, step: int, normals: Array, other: int) -> float:
    """How far along a step it meets the plane of another's great circle."""
    near = far = 0.0
    for k in range(3):
        near += normals[other, k] * (starts[step, k] - starts[other, k])
        far += normals[other, k] * (ends[step, k] - starts[other, k])
    return near / (near - far)


@compiled
def _intersect(
    pairs: Array, starts: Array, ends: Array, normals: Array, arcs: Array, most_cosine: float
) -> Array:
    """Rows of: the two steps, the lower arc first; how far along each; the angle."""
    found, count = np.empty((len(pairs), 5)), 0
    for row in range(len(pairs)):
        a, b = pairs[row, 0], pairs[row, 1]
        if arcs[a] > arcs[b]:
            a, b = b, a
        cosine = abs(
            normals[a, 0] * normals[b, 0]
            + normals[a, 1] * normals[b, 1]
            + normals[a, 2] * normals[b, 2]
        )
        if arcs[a] == arcs[b] or cosine > most_cosine:
            continue
        s, t = _fraction(starts, ends, a, normals, b), _fraction(starts, ends, b, normals, a)
        if -_SLACK <= s <= 1 + _SLACK and -_SLACK <= t <= 1 + _SLACK:
            found[count, 0], found[count, 1], found[count, 2], found[count, 3] = a, b, s, t
            found[count, 4] = np.degrees(np.arccos(cosine))
            count += 1
    return found[:count].copy()


def crossovers(
    ds: xr.Dataset,
    *,
    variable: str | None = None,
    max_gap: float | None = None,
    min_angle: float = 5.0,
) -> xr.Dataset:
    """The crossings of different arcs, with values interpolated linearly along each.

    Parameters
    ----------
    max_gap : degrees; nothing crosses a longer step. By default 2.5 times the arc's median step.
    min_angle : degrees; repeat passes weave through each other at smaller angles, and are left out

    Returns
    -------
    On "crossover": `lon`, `lat`, `angle`, `arc_1`, `arc_2`, `value_1`, `value_2`, their
    `difference` (1 less 2) and, as far as the data allow, `difference_error`, `time_1` and
    `time_2`.
    """
    data = Input(ds, [one_variable(ds, variable)])
    data.require_arcs("crossovers")
    observations, source = data.load(), data.sources[0]
    found = Crossings.of(observations, data.runner(), max_gap, min_angle)
    lon, lat = lon_lat(found.first @ observations.sites.vectors)
    lon = wrap(lon, observations.sites.lon[found.first_rows])
    dim, unit, columns = "crossover", {"units": source.quantity.unit}, observations.columns
    variables = {
        "difference": (
            dim,
            found.difference @ observations.values,
            unit | {"long_name": "value 1 less value 2"},
        ),
        "angle": (dim, found.angles, {"units": "degree", "long_name": "angle between the arcs"}),
    }
    if source.has_noise:
        variables["difference_error"] = (
            dim,
            found.errors(observations.noise),
            unit | {"long_name": "noise of the difference"},
        )
    for side, interpolation, rows in (
        (1, found.first, found.first_rows),
        (2, found.second, found.second_rows),
    ):
        variables[f"arc_{side}"] = dim, columns["arc"][rows], {"long_name": f"arc {side}"}
        variables[f"value_{side}"] = (
            dim,
            interpolation @ observations.values,
            unit | {"long_name": f"value on arc {side}"},
        )
        if "time" in columns:
            time = interpolation @ columns["time"]
            variables[f"time_{side}"] = (
                dim,
                as_dates(time) if has_dates(ds) else time,
                {"long_name": f"time on arc {side}"},
            )
    coords = {"lon": position_variable("lon", dim, lon), "lat": position_variable("lat", dim, lat)}
    return xr.Dataset(
        variables,
        coords,
        global_attrs("crossovers", ds.attrs, variable=source.name, min_angle=min_angle),
    )
