"""Values in a geoid that the Earth has not: marks for no data, and a wrong unit or sign."""

import numpy as np
import xarray as xr

from xcolloc.data.conventions.metadata import trust_in
from xcolloc.data.conventions.surfaces import level_of
from xcolloc.data.conventions.variables import value_factor
from xcolloc.data.observed.write_back import changed_by
from xcolloc.data.places.positions import numeric
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.pipeline.benchmark_checks import LARGEST_GEOID_HEIGHT, mistake_against_earth
from xcolloc.quantities import GEOID

IMPOSSIBLE = "impossible_values"
# Assumed: a file has no more marks for no data than this. A wrong unit makes any number.
_MOST_MARKS = 5
# Marks that a geoid could also be, so that only the cliff around them tells.
_POSSIBLE_MARKS = (
    0.0,
    -88.8888,
    *(sign * m for m in (99.0, 99.9, 99.99, 99.999) for sign in (1, -1)),
)
# Assumed: a cliff is over a metre high, and over so many of the surface's own largest steps.
_CLIFF = 3.0


def without_impossible_values(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Set values that no geoid has to NaN, and count them. A wrong unit is left as it is."""
    stored = numeric(ds.variables[name], name)
    if stored.chunks:
        return ds
    factor = value_factor(ds, name, GEOID)
    is_impossible = np.abs(stored.values * factor) > LARGEST_GEOID_HEIGHT
    is_stray = is_impossible.sum() < 0.01 * stored.size
    has_others = np.isfinite(stored.values[~is_impossible]).any()
    if not has_others or (
        not is_stray and len(np.unique(stored.values[is_impossible])) > _MOST_MARKS
    ):
        return ds
    if np.squeeze(is_impossible).ndim == 2:
        possible = np.where(is_impossible, np.nan, stored.values).squeeze()
        is_impossible |= _marks_at_cliffs(possible, 1 / factor).reshape(stored.shape)
    if not is_impossible.any():
        return ds
    count = int(is_impossible.sum()) + int(stored.attrs.get(IMPOSSIBLE, 0))
    holes = xr.Variable(stored.dims, np.where(is_impossible, np.nan, 0.0))
    return ds.assign({name: changed_by(ds, name, holes, {IMPOSSIBLE: count})})


def _marks_at_cliffs(nodes: Array, metre: float) -> Array:
    are_marks = np.zeros(nodes.shape, dtype=bool)
    for mark in _POSSIBLE_MARKS:
        if not (is_mark := np.abs(nodes - mark) <= 1e-7 * abs(mark)).any():
            continue
        steps = np.abs(_between_neighbours(nodes))
        at_edge = _between_neighbours(is_mark)
        among_others = np.abs(_between_neighbours(np.where(is_mark, np.nan, nodes)))
        cliffs, usual = steps[at_edge & np.isfinite(steps)], np.fmax.reduce(among_others)
        if len(cliffs) and np.median(cliffs) > np.maximum(metre, _CLIFF * usual):
            are_marks |= is_mark
    return are_marks


def _between_neighbours(nodes: Array) -> Array:
    return np.concatenate([np.diff(nodes, axis=axis).ravel() for axis in (0, 1)])


def require_earths_geoid(ds: xr.Dataset, name: str) -> None:
    """Refuse a surface with the wrong unit or sign. Its marks for no data are NaN by now."""
    target = Target(ds)
    values = target.flat(numeric(ds.variables[name], name)) * value_factor(ds, name, GEOID)
    if np.any(np.abs(values) > LARGEST_GEOID_HEIGHT):
        raise CollocError(
            f"{name!r} runs from {np.nanmin(values):,.6g} to {np.nanmax(values):,.6g} m, and the "
            f"Earth's geoid stays within ±{LARGEST_GEOID_HEIGHT:g} m. If it is in another unit, "
            f'say so, as with ds.colloc.declare({name!r}, units="mm") or --units. Otherwise it is '
            "no geoid."
        )
    is_known = level_of(ds, name) or trust_in(ds[name].attrs) == "all"
    if not is_known and (mistake := mistake_against_earth(target.sites, values, True)):
        raise CollocError(f"The values of {name!r} {mistake}.")
