"""Where arcs cross, and by how much their values differ there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from xcolloc.covariance.noise import variances_of_sums
from xcolloc.data.conventions.metadata import global_attrs
from xcolloc.data.conventions.variables import observed
from xcolloc.data.observed.datum import Datum
from xcolloc.data.observed.observations import Observations, label_codes
from xcolloc.data.observed.reading import Input
from xcolloc.data.observed.write_back import as_dates, has_dates, one_variable
from xcolloc.data.results.target_builders import position_variable
from xcolloc.ellipsoids import DEFAULT_ELLIPSOID
from xcolloc.errors import CollocError, positive
from xcolloc.geometry import Array, lon_lat, wrap
from xcolloc.support.compiled import compiled, compiled_helper
from xcolloc.support.runner import Runner
from xcolloc.tracks.along_track import steps_along_arcs

_STEPS_A_BAND = 30_000
# Of a step. A crossing at a sample is found from both its steps, and kept once.
_SLACK = 1e-7
# In steps.
_SMALLEST_LOOP = 5.0


@dataclass(frozen=True, eq=False)
class Crossings:
    """The crossings of arcs. `first` and `second` interpolate to each along its two arcs."""

    first: sparse.csr_array
    second: sparse.csr_array
    first_rows: Array
    second_rows: Array
    angles: Array

    @classmethod
    def from_observations(
        cls,
        observations: Observations,
        runner: Runner,
        max_gap: float | None,
        min_angle: float,
        with_itself: bool = False,
    ) -> "Crossings":
        if not positive("min_angle", min_angle) < 90:
            raise CollocError(f"min_angle is {min_angle}; give degrees below 90.")
        i, j = steps_along_arcs(observations, max_gap, "crossovers")
        vectors, arcs = observations.sites.vectors, observations.arcs("crossovers")[1][i]
        starts, ends = vectors[i], vectors[j]
        lengths = np.linalg.norm(ends - starts, axis=1)
        reach = lengths.max(initial=0.0) * 1.001
        # Steps are in the order of their arcs, so numbers can tell them apart as well.
        kinds = np.arange(len(arcs)) if with_itself else arcs
        # Bands of latitude, each with the steps above it that its own can meet.
        height = (starts[:, 2] + ends[:, 2]) / 2
        order, calls = np.argsort(height, kind="stable"), []
        for low in range(0, len(order), _STEPS_A_BAND):
            count = min(_STEPS_A_BAND, len(order) - low)
            high = np.searchsorted(
                height[order], height[order[low + count - 1]] + reach, side="right"
            )
            steps = order[low:high]
            calls.append((steps, starts[steps], ends[steps], kinds[steps], count, reach, min_angle))
        crossings = np.vstack(
            [np.zeros((0, 5)), *runner.compute(runner.map("crossovers", _in_band, calls))]
        )
        a, b = crossings[:, :2].astype(np.int64).T
        # A ship that lies still crosses its own jitter all the time.
        is_real = arcs[a] != arcs[b]
        usual = float(np.median(lengths)) if len(lengths) else 0.0
        for k in np.flatnonzero(~is_real & (b - a > 2)):
            is_real[k] = np.ptp(starts[a[k] : b[k]], axis=0).max() > _SMALLEST_LOOP * usual
        crossings, a, b = crossings[is_real], a[is_real], b[is_real]
        order = np.lexsort([b + crossings[:, 3], a + crossings[:, 2], arcs[b], arcs[a]])
        a, b, (s, t, angles) = a[order], b[order], crossings[order, 2:].T
        is_new = np.ones(len(a), dtype=bool)
        is_new[1:] = np.abs(np.diff(a + s)) + np.abs(np.diff(b + t)) > 10 * _SLACK
        is_new[1:] |= (np.diff(arcs[a]) != 0) | (np.diff(arcs[b]) != 0)
        a, b, s, t, angles = (column[is_new] for column in (a, b, s, t, angles))

        def interpolation(steps: Array, share: Array) -> sparse.csr_array:
            places = np.tile(np.arange(len(steps)), 2), np.append(i[steps], j[steps])
            return sparse.csr_array(
                (np.append(1 - share, share), places), shape=(len(steps), len(observations))
            )

        return cls(interpolation(a, s), interpolation(b, t), i[a], i[b], angles)

    def __getitem__(self, kept: Array) -> "Crossings":
        rows = self.first_rows, self.second_rows, self.angles
        return Crossings(self.first[kept], self.second[kept], *(column[kept] for column in rows))

    @property
    def difference(self) -> sparse.csr_array:
        return self.first - self.second

    def errors(self, observations: Observations) -> Array:
        return np.sqrt(variances_of_sums(self.difference, observations))


def _in_band(
    steps: Array,
    starts: Array,
    ends: Array,
    arcs: Array,
    count: int,
    reach: float,
    min_angle: float,
) -> Array:
    pairs = KDTree((starts + ends) / 2).query_pairs(reach, output_type="ndarray")
    normals = np.cross(starts, ends - starts)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    crossings = _intersect(
        pairs[pairs[:, 0] < count], starts, ends, normals, arcs, np.cos(np.radians(min_angle))
    )
    crossings[:, :2] = steps[crossings[:, :2].astype(np.int64)]
    return crossings


@compiled_helper
def _fraction(starts: Array, ends: Array, step: int, normals: Array, other: int) -> float:
    """Return the fraction of a step at which it meets the plane of another's great circle."""
    near = far = 0.0
    for k in range(3):
        near += normals[other, k] * (starts[step, k] - starts[other, k])
        far += normals[other, k] * (ends[step, k] - starts[other, k])
    return near / (near - far)


@compiled
def _intersect(
    pairs: Array, starts: Array, ends: Array, normals: Array, arcs: Array, most_cosine: float
) -> Array:
    """List crossings as rows: the two steps, the lower arc first; their fractions; the angle."""
    crossings, count = np.empty((len(pairs), 5)), 0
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
            crossings[count, 0] = a
            crossings[count, 1] = b
            crossings[count, 2] = s
            crossings[count, 3] = t
            crossings[count, 4] = np.degrees(np.arccos(cosine))
            count += 1
    return crossings[:count].copy()


def crossovers(
    ds: xr.Dataset,
    other: xr.Dataset | None = None,
    *,
    variable: str | None = None,
    max_gap: float | None = None,
    min_angle: float = 5.0,
) -> xr.Dataset:
    """Find where arcs cross one another or themselves, and how much their values differ there.

    Values are interpolated linearly along each arc.

    Parameters
    ----------
    other : Dataset, optional
        Other observations of the same quantity. Only crossings between the two are then found. Side
        2 is the other, in this one's ellipsoid and tide system. A Dataset with no arcs counts as
        one arc.
    variable : str, optional
        The observed variable to use, if there are several.
    max_gap : float, optional
        The longest step that counts, in degrees. By default it is 2.5 times the arc's median step.
    min_angle : float, default 5
        In degrees. Repeat passes weave through each other at smaller angles, and are left out.

    Returns
    -------
    Dataset
        Along "crossover": ``lon``, ``lat``, ``angle``, ``arc_1``, ``arc_2``, ``value_1``,
        ``value_2``, their ``difference`` (1 less 2) and, as far as the data allow,
        ``difference_error``, ``time_1`` and ``time_2``.

    Examples
    --------
    >>> import xcolloc as xc
    >>> round(xc.open_sample().colloc.crossovers().difference.std().item(), 1)
    0.8
    """
    data = Input(ds, [one_variable(ds, variable)])
    observations, source = data.load(), data.sources[0]
    if other is None:
        data.require_arcs("crossovers")
        labels = [observations.columns["arc"]] * 2
        crossings = Crossings.from_observations(
            observations, data.runner(), max_gap, min_angle, with_itself=True
        )
    else:
        observations, labels, count = _side_by_side(observations, other)
        crossings = Crossings.from_observations(observations, data.runner(), max_gap, min_angle)
        crossings = crossings[(crossings.first_rows < count) & (crossings.second_rows >= count)]
    lon, lat = lon_lat(crossings.first @ observations.sites.vectors)
    lon = wrap(lon, observations.sites.lon[crossings.first_rows])
    dim, columns = "crossover", observations.columns

    def column(values: Array, long_name: str, unit: str = source.quantity.unit) -> Any:
        return dim, values, {"units": unit, "long_name": long_name}

    variables = {
        "difference": column(crossings.difference @ observations.values, "value 1 less value 2"),
        "angle": column(crossings.angles, "angle between the arcs", "degree"),
    }
    if all(side.has_noise for side in observations.sources):
        errors = crossings.errors(observations)
        variables["difference_error"] = column(errors, "noise of the difference")
    for side, interpolation, rows in (
        (1, crossings.first, crossings.first_rows),
        (2, crossings.second, crossings.second_rows),
    ):
        values = interpolation @ observations.values
        variables[f"arc_{side}"] = dim, labels[side - 1][rows], {"long_name": f"arc {side}"}
        variables[f"value_{side}"] = column(values, f"value on arc {side}")
        if "time" in columns:
            time = interpolation @ columns["time"]
            time = as_dates(time) if has_dates(ds, ds if other is None else other) else time
            variables[f"time_{side}"] = dim, time, {"long_name": f"time on arc {side}"}
    coords = {"lon": position_variable("lon", dim, lon), "lat": position_variable("lat", dim, lat)}
    return xr.Dataset(
        variables,
        coords,
        global_attrs("crossovers", ds.attrs, variable=source.name, min_angle=min_angle),
    )


def _side_by_side(first: Observations, other: xr.Dataset) -> tuple[Observations, list[Array], int]:
    """Join two sets with their arcs apart. Return that, each one's labels, and the first's size."""
    source = first.sources[0]
    name = source.name if source.name in observed(other) else None
    second = Input(other, [one_variable(other, name, source.quantity)]).load()
    if source.removed != second.sources[0].removed:
        raise CollocError("The two have different reference fields removed. Restore them first.")
    if source.ellipsoid or source.tide_system:
        ellipsoid = source.ellipsoid or second.sources[0].ellipsoid or DEFAULT_ELLIPSOID
        second = Datum(ellipsoid, source.tide_system).converted(second)
    given = [side.columns.get("arc", np.zeros(len(side), dtype=int)) for side in (first, second)]
    a, b = (label_codes(side_labels)[1] for side_labels in given)
    arcs = np.where(np.append(a, b) < 0, np.nan, np.append(a, b + a.max() + 1))
    # Under another name, its noise is independent of the first's.
    both = first.followed_by(replace(second, sources=(replace(second.sources[0], name=""),)))
    labels = [given[0], np.append(np.zeros(len(first), given[1].dtype), given[1])]
    return replace(both, columns=both.columns | {"arc": arcs}), labels, len(first)
