"""Rows into arcs, arcs into chunks, and heights into slopes."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.ndimage import median_filter

from xcolloc.data.combining import point_dataset
from xcolloc.data.metadata import global_attrs
from xcolloc.data.observations import Observations, groups_of, label_codes, missing_arcs
from xcolloc.data.positions import Positions, labels, seconds
from xcolloc.data.reading import Input
from xcolloc.data.reduction import carriers_of_marks
from xcolloc.data.target import Target
from xcolloc.data.write_back import one_variable
from xcolloc.errors import CollocError, positive, whole_number
from xcolloc.geometry import (
    METRES_PER_DEGREE,
    Array,
    Sites,
    azimuth_of,
    lon_lat,
    separation,
    wrap,
)
from xcolloc.quantities import GEOID, SLOPE, Functionals
from xcolloc.solvers.noise import is_correlated
from xcolloc.support.compiled import compiled
from xcolloc.tracks.along_track import steps_along_arcs, typical_step

# In median steps.
_GAP = 15.0
_TURN = 3.0


def row_dimension(ds: xr.Dataset) -> Hashable:
    dims = Positions.of(ds).dims(ds)
    if len(dims) != 1:
        raise CollocError(
            f"Tracks have their rows along one dimension, and these positions span {dims}."
        )
    return dims[0]


def arc_codes(ds: xr.Dataset, needed_by: str) -> Array:
    name, dim = Positions.of(ds).arc, row_dimension(ds)
    if name is None or not set(ds.variables[name].dims) <= {dim}:
        raise missing_arcs(needed_by)
    return label_codes(labels(ds.variables[name].set_dims({dim: ds.sizes[dim]}).values))[1]


def split_arcs(
    ds: xr.Dataset,
    *,
    max_gap: float | None = None,
    max_time_gap: float | None = None,
    at_turns: bool = True,
) -> xr.Dataset:
    """Number the arcs from 0, in a coordinate ``arc``. The rows stay as they are.

    Rows are followed in order of time, or as stored if there is none. Existing arcs are only split
    further, which keeps satellites that fly at the same time apart.

    Parameters
    ----------
    max_gap, max_time_gap : degrees, seconds; by default 15 times the median step
        Where a track is sampled more sparsely, the median of the nearby steps counts.
    at_turns : also split where the latitude turns
    """
    layout, dim, sites = Positions.of(ds), row_dimension(ds), Target(ds).sites
    count = len(sites)
    before = arc_codes(ds, "split_arcs") if layout.arc else np.zeros(count, dtype=int)
    has_time = layout.time is not None and ds.variables[layout.time].dims == (dim,)
    time = seconds(ds.variables[layout.time].values) if has_time else np.zeros(count)
    order = np.lexsort([time, before])
    placed = sites.is_placed[order]
    rows = order[placed]
    starts = np.zeros(len(rows), dtype=bool)
    # Each arc by its own steps, since missions differ in their spacing.
    for own in groups_of(before[rows] + 1):
        vectors = sites[rows[own]].vectors
        steps, waits = separation(vectors[1:], vectors[:-1]), np.diff(time[rows[own]])
        if not has_time and len(own) > 10:
            _require_track(vectors, typical_step(steps))
        found = np.arange(len(own)) == 0
        for name, gaps, limit in ("max_gap", steps, max_gap), ("max_time_gap", waits, max_time_gap):
            found[1:] |= gaps > (_GAP * _usual(gaps) if limit is None else positive(name, limit))
        if at_turns:
            _mark_turns(found, sites.lat[rows[own]], _TURN * typical_step(steps))
        starts[own] = found
    # A row with no position stays with the one before it.
    is_start, arcs = np.zeros(count, dtype=bool), np.empty(count, dtype=np.int32)
    is_start[placed] = starts
    arcs[order] = np.maximum(np.cumsum(is_start) - 1, 0)
    kept = ds.drop_vars(layout.arc) if layout.arc else ds
    return kept.assign_coords(arc=(dim, arcs, {"long_name": "arc"}))


def _usual(steps: Array) -> Array:
    """The median step, or that of the neighbours where the track is sampled more sparsely."""
    local = median_filter(np.nan_to_num(steps), 11, mode="mirror") if len(steps) > 11 else 0.0
    return np.asarray(np.maximum(typical_step(steps), local))


def _require_track(vectors: Array, step: float) -> None:
    """Along a track, a step is a small part of the way between two rows drawn at random."""
    across = np.median(separation(vectors, np.roll(vectors, len(vectors) // 3, axis=0)))
    if 0.6 * across < step < np.inf:
        raise CollocError(
            "The rows are not in the order of a track. Sort them, or add a variable 'time'."
        )


@compiled
def _mark_turns(starts: Array, lat: Array, least: float) -> None:
    """A turn counts once the track has come back by `least`, so that jitter makes none."""
    direction, extreme = 0.0, 0
    for row in range(len(lat)):
        if starts[row]:
            direction, extreme = 0.0, row
        change = lat[row] - lat[extreme]
        if direction * change > 0:
            extreme = row
        elif abs(change) > least:
            starts[extreme + 1] |= direction != 0
            direction, extreme = np.sign(change), row


def runs_of_arcs(codes: Array, rows: int) -> list[Array]:
    """Whole arcs, in the order that they first appear, gathered into runs of about `rows` rows."""
    runs: list[list[Array]] = [[]]
    held = 0
    for arc in sorted(groups_of(codes + 1), key=lambda each: int(each[0])):
        if held and held + len(arc) > rows:
            runs.append([])
            held = 0
        runs[-1].append(arc)
        held += len(arc)
    return [np.concatenate(run) for run in runs if run]


def chunk_by_arc(ds: xr.Dataset, rows: int = 100_000) -> xr.Dataset:
    """Dask chunks of about `rows` rows that split no arc. Scattered rows are brought together."""
    dim = row_dimension(ds)
    runs = runs_of_arcs(arc_codes(ds, "chunk_by_arc"), whole_number("rows", rows, 1))
    if not runs:
        raise CollocError("The Dataset has no rows. Check the selection.")
    order = np.concatenate(runs)
    together = ds if np.all(np.diff(order) == 1) else ds.isel({dim: order})
    return together.chunk({dim: tuple(map(len, runs))})


def slopes(
    ds: xr.Dataset, *, variable: str | None = None, max_gap: float | None = None
) -> xr.Dataset:
    """Differences of neighbouring heights of each arc, as ``along_track_slope`` at their midpoints.

    The result is input for `predict`, which takes each slope as the difference over its
    ``baseline``, and honours the correlation of two slopes that share a height. Slopes keep the
    ellipsoid and the tide system of the heights.

    Parameters
    ----------
    max_gap : degrees; no slope spans a longer step. By default 2.5 times the arc's median step.
    """
    data = Input(ds, [one_variable(ds, variable, GEOID)])
    data.require_arcs("slopes")
    heights, source = data.load(), data.sources[0]
    if not source.quantity.is_geoid or is_correlated(heights):
        raise CollocError(
            "slopes needs geoid heights with uncorrelated noise. Use others as they are."
        )
    i, j = steps_along_arcs(heights, max_gap, "slopes")
    if not len(i):
        raise CollocError("No arc has two neighbouring heights. Check the arcs, or raise max_gap.")
    values, vectors, noise = heights.values, heights.sites.vectors, heights.noise
    lon, lat = lon_lat(vectors[i] + vectors[j])
    lon = wrap(lon, heights.sites.lon[i])
    baseline = METRES_PER_DEGREE * separation(vectors[i], vectors[j])
    height = (heights.sites.height[i] + heights.sites.height[j]) / 2
    sites = Sites(lon, lat, height, azimuth_of(lon, lat, vectors[j] - vectors[i]), None, baseline)
    spread = np.hypot(noise[i], noise[j])
    follows = np.append(i[1:] == j[:-1], False)
    both = spread * np.roll(spread, -1)
    columns = {
        "source": np.zeros(len(i), dtype=int),
        "arc": heights.columns["arc"][i],
        "sequence": np.cumsum(np.append(0.0, 2.0 - follows[:-1])),
        "correlation": np.where(follows, -(noise[j] ** 2) / np.where(both > 0, both, 1.0), 0.0),
    }
    if "time" in heights.columns:
        columns["time"] = (heights.columns["time"][i] + heights.columns["time"][j]) / 2
    sources = (replace(source, name=SLOPE.name, quantity=SLOPE),)
    per_metre = 1e6 / baseline
    differences = Observations(
        Functionals.of(SLOPE, sites),
        (values[j] - values[i]) * per_metre,
        spread * per_metre,
        columns,
        sources,
    )
    result = point_dataset(differences, ds).assign_attrs(global_attrs("slopes", ds.attrs))
    return result.assign_coords(carriers_of_marks(ds) if source.removed else {})
