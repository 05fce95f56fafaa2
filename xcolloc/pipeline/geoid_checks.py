"""Geoid heights, as benchmarks or as a grid, checked for their sign, unit and impossible values."""

import numpy as np
import xarray as xr

from xcolloc.data.conventions.metadata import OVERRULE, trust_in
from xcolloc.data.conventions.surfaces import MEAN_SEA_SURFACE, level_of
from xcolloc.data.conventions.units import FOOT
from xcolloc.data.conventions.variables import value_factor
from xcolloc.data.observed.observations import Source
from xcolloc.data.observed.write_back import changed_by
from xcolloc.data.places.positions import numeric
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.fitting.trends import trend_columns
from xcolloc.geometry import Array, Sites
from xcolloc.pipeline.separation import full_field
from xcolloc.quantities import GEOID
from xcolloc.reference.undulation import undulation

# Metres. No geoid is farther from the ellipsoid.
LARGEST_GEOID_HEIGHT = 120.0
# Metres. Height datums lie within about 2.3 m of the geoid; Belgium's is the lowest of note.
LARGEST_DATUM_OFFSET = 3.0
# Metres. Assumed: a model and its benchmarks differ by less than this about their mean.
_LEAST_TELLING_SCATTER = 0.1
# Metres. Assumed: a global model to degree 360 may miss the shape of the geoid by so much.
_MODEL_SCATTER = 0.7
# What benchmarks must be multiplied by to be right, and the fault that this shows.
_MISTAKES = {
    -1.0: "have the wrong sign: give the ellipsoidal height less the levelled one",
    FOOT: 'are in feet: declare them with units="ft"',
    -FOOT: 'are in feet, with the wrong sign: negate them, and declare them with units="ft"',
    1 / FOOT: 'are in metres and not in feet: declare them with units="m"',
    0.01: 'are in centimetres: declare them with units="cm"',
    0.001: 'are in millimetres: declare them with units="mm"',
}
# Assumed: so many are needed to tell anything from their scatter.
_FEWEST = 6
# Assumed: misfits that shrink by this factor do not do so by chance.
CLEAR_GAIN = 1.25
_MOST_TESTED = 100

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


def require_sound_benchmarks(source: Source, sites: Sites, values: Array) -> None:
    """Refuse observed geoid heights with the wrong sign or unit."""
    is_at_sea = source.surface == MEAN_SEA_SURFACE or source.dynamic_topography is not None
    is_exempt = is_at_sea or source.is_simulated or source.removed or source.level
    if not source.quantity.is_geoid or is_exempt or source.trust == "all":
        return
    is_grid = source.level is not None
    if mistake := mistake_against_earth(sites, values, needs_proof=is_grid):
        raise CollocError(
            f"The {'values of' if is_grid else 'benchmarks'} {source.name!r} {mistake}. {OVERRULE}"
        )
    require_size_of_a_geoid(values)


def require_size_of_a_geoid(marks: Array) -> None:
    if np.nanmedian(np.abs(marks)) > LARGEST_GEOID_HEIGHT:
        raise CollocError(
            "The benchmarks' values are too large for a geoid. Give the ellipsoidal height less "
            "the levelled height, and declare its unit if that is not the metre."
        )


def mistake_against_earth(sites: Sites, values: Array, needs_proof: bool) -> str | None:
    """Name the mistake that would explain why geoid heights miss EGM2008, if there is one.

    A made-up grid may have the level of the geoid in feet by chance. With `needs_proof`, the values
    must also have its shape once they are mended.
    """
    rows = np.flatnonzero(np.isfinite(values) & sites.is_placed)
    if len(rows) < (_FEWEST if needs_proof else 1):
        return None
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_TESTED]
    sites, values = sites[rows], values[rows]
    model = undulation(sites.lon, sites.lat)
    factor = _mending_factor(values, model)
    if factor is not None and needs_proof:
        full = full_field(GEOID, sites)
        mended, *others = (_offset_and_scatter(f * values - full)[1] for f in (factor, 1.0, 0.0))
        factor = factor if mended < 0.6 * min(others) else None
    return None if factor is None else _in_words(factor, values, model)


def mistake_in(marks: Array, model: Array) -> str | None:
    """Name the mistake that would explain why benchmarks miss the model, as a predicate."""
    factor = _mending_factor(marks, model)
    return None if factor is None else _in_words(factor, marks, model)


def _in_words(factor: float, marks: Array, model: Array) -> str:
    return (
        f"are about {np.median(marks):.2f} m where the geoid is {np.median(model):.2f} m, so it "
        f"seems that they {_MISTAKES[factor]}"
    )


def _mending_factor(marks: Array, model: Array) -> float | None:
    offset, scatter = _offset_and_scatter(marks - model)
    for factor in _MISTAKES:
        new_offset, new_scatter = _offset_and_scatter(factor * marks - model)
        mends_offset = offset > LARGEST_DATUM_OFFSET and new_offset < offset / 4
        # Where the geoid is near the ellipsoid, only its slope shows the sign.
        mends_slope = (
            factor < 0
            and len(marks) >= _FEWEST
            and scatter > max(4 * new_scatter, _LEAST_TELLING_SCATTER)
        )
        # In a small area the model's own error hides the shape, and the level alone must tell.
        is_like_model = new_scatter < max(scatter, _MODEL_SCATTER) or abs(factor) > 1
        if new_offset < LARGEST_DATUM_OFFSET and is_like_model and (mends_offset or mends_slope):
            return factor
    return None


def _offset_and_scatter(misfits: Array) -> tuple[float, float]:
    middle = np.median(misfits)
    return float(abs(middle)), float(1.48 * np.median(np.abs(misfits - middle)))


def gain_from_gap(sites: Sites, misfits: Array, gap: Array) -> float:
    """Return the factor by which misfits about a plane shrink if they are of geoid heights."""
    if len(sites) < _FEWEST:
        return 1.0
    plane, both = trend_columns(sites, "plane"), np.column_stack([misfits, misfits - gap])
    before, after = np.abs(both - plane @ np.linalg.lstsq(plane, both)[0]).mean(axis=0)
    return float(before / max(after, 1e-9))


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
