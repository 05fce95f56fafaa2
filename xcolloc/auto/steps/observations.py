"""Steps that make raw observations ready for collocation, group them, and declare their noise."""

import functools
from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from xcolloc.analysis.gravity_reduction import reduced_gravity
from xcolloc.auto.work import require_variables
from xcolloc.data.conventions.declaring import declare
from xcolloc.data.conventions.fields import holds_the_earths, without_variables
from xcolloc.data.conventions.metadata import PUT_RIGHT, error_name
from xcolloc.data.conventions.noise import Noise
from xcolloc.data.conventions.variables import (
    DECLARED_AS,
    GRAVITY,
    group_labels,
    line_label,
    observed,
)
from xcolloc.data.observed.observations import is_copy
from xcolloc.data.places.heights import SURFACE_WORDS, Surface
from xcolloc.data.places.positions import Positions, labels
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Sites, as_text, separation
from xcolloc.pipeline.sea_level import removed_checksums, without_dynamic_topography
from xcolloc.pipeline.step import Step, gives, step
from xcolloc.pipeline.vetting.verdicts import Use
from xcolloc.pipeline.vetting.vet import vetted, with_notes
from xcolloc.reference.dynamic_topography import PUBLISHED
from xcolloc.reference.field import ReferenceField
from xcolloc.terrain.model import Terrain
from xcolloc.tracks import arcs

# Degrees: more than a file of single precision moves a row.
_SAME_PLACE = 1e-4
_Places = tuple[tuple[float, float], ...]


@gives("ds")
def vet(
    ds: xr.Dataset, terrain: Terrain | None, *, needs_heights: bool, converts: bool
) -> xr.Dataset:
    """Hold the observations against the Earth. ``put_right`` then has only this step's notes."""
    ds = ds.copy()
    ds.attrs.pop(PUT_RIGHT, None)
    return with_notes(
        vetted(ds, Use(needs_heights, converts, loads_full_field=holds_the_earths(ds)), terrain)
    )


@gives("ds")
def drop_variables(ds: xr.Dataset, *, variables: tuple[str, ...]) -> xr.Dataset:
    return without_variables(ds, variables)


def dropping_step(variables: tuple[str, ...]) -> Step:
    return step(drop_variables, f"not used: {', '.join(variables)}", variables=variables)


@gives("ds")
def drop_copies(ds: xr.Dataset, *, columns: tuple[str, ...]) -> xr.Dataset:
    """Keep only the first of rows that agree in all the columns."""
    copies, (dim,) = copies_in(ds, columns), ds[columns[0]].dims
    return ds.isel({dim: np.delete(np.arange(ds.sizes[dim]), copies)})


def copies_in(ds: xr.Dataset, columns: tuple[str, ...]) -> Array:
    """Find the numbers of the rows that repeat an earlier one. Lazy rows stay on the workers."""
    require_variables(ds, *columns)
    variables = [ds.variables[name] for name in columns]
    if not any(variable.chunks for variable in variables):
        return _numbers_of_copies([variable.values for variable in variables])
    task = delayed(_numbers_of_copies)([variable.data for variable in variables])
    return np.asarray(task.compute())


def _numbers_of_copies(columns: list[Array]) -> Array:
    # Rows that lack a position are no use in any case.
    return np.flatnonzero(is_copy(columns) & ~pd.isna(columns[0]))


def _removal_code(name: str, checksum: str) -> str:
    model = repr(name) if name in PUBLISHED else "dynamic_topography"
    return f"ds = ds.colloc.remove(dynamic_topography={model})"


@gives("ds", code=_removal_code)
def remove_dynamic_topography(
    ds: xr.Dataset, dynamic_topography: Any, *, name: str, checksum: str
) -> xr.Dataset:
    """Remove the model that is given, or else that of the name. It must have the checksum."""
    if dynamic_topography is None and name in PUBLISHED:
        dynamic_topography = name
    ds = without_dynamic_topography(ds, dynamic_topography)
    if set(removed_checksums(ds).values()) != {checksum}:
        raise CollocError(
            "This needs the dynamic topography that the result was made with (see "
            "result.colloc.dynamic_topography). Pass it as dynamic_topography=."
        )
    return ds


@gives("ds")
def split_off_rows(
    ds: xr.Dataset,
    *,
    variable: str,
    new_variable: str,
    row_count: int,
    spans: tuple[tuple[int, int], ...],
    ends: _Places,
) -> xr.Dataset:
    """Move some rows to a new variable, since their noise is another.

    `spans` has the first row of each stretch and the row after its last. `ends` has the longitude
    and latitude of the first and the last row that move, which show if the order has changed.
    """
    values = ds[variable]
    if values.shape != (row_count,):
        raise CollocError(
            f"The plan knows the rows of {new_variable!r} by their numbers among {row_count:,}, "
            f"and there are {values.size:,} rows. Make a plan for these."
        )
    if ends and _degrees_between(ends, _ends(ds, variable, spans)) > _SAME_PLACE:
        raise CollocError(
            f"The plan knows the rows of {new_variable!r} by their numbers, and other rows have "
            "those now. Give the rows in their old order, or make a plan for these."
        )
    is_moved = xr.DataArray(np.zeros(row_count, dtype=bool), dims=values.dims)
    for first, stop in spans:
        is_moved[first:stop] = True
    quantity = observed(ds)[variable].name if variable in observed(ds) else GRAVITY
    parts = {
        new_variable: values.where(is_moved).assign_attrs(
            values.attrs | {"quantity": quantity, DECLARED_AS: new_variable}
        ),
        variable: values.where(~is_moved).assign_attrs(values.attrs),
    }
    if error_name(variable) in ds:
        parts[error_name(new_variable)] = ds[error_name(variable)]
    return ds.assign(parts)


def _ends(ds: xr.Dataset, variable: str, spans: tuple[tuple[int, int], ...]) -> _Places:
    sites = Target(ds.isel({ds[variable].dims[0]: [spans[0][0], spans[-1][1] - 1]})).sites
    places = np.nan_to_num(np.round([sites.lon, sites.lat], 6))
    return tuple((lon, lat) for lon, lat in places.T.tolist())


def _degrees_between(some: _Places, others: _Places) -> float:
    a, b = (Sites.at(*np.transpose(places)).vectors for places in (some, others))
    return float(separation(a, b).max())


def splitting_step(
    ds: xr.Dataset, variable: str, new_variable: str, is_moved: Array, how: str
) -> Step:
    edges = np.flatnonzero(np.diff(np.pad(is_moved, 1))).reshape(-1, 2)
    spans = tuple((first, stop) for first, stop in edges.tolist())
    return step(
        split_off_rows,
        f"{variable}: {is_moved.sum():,} rows were {how}, and become {new_variable}",
        variable=variable,
        new_variable=new_variable,
        row_count=len(is_moved),
        spans=spans,
        ends=_ends(ds, variable, spans),
    )


@gives("ds", public_name="ds.colloc.reduce_gravity")
def reduce_gravity(
    ds: xr.Dataset, *, variable: str, heights: Surface, atmosphere: bool
) -> xr.Dataset:
    if (stated := Positions.from_dataset(ds).height_surface(ds)) not in (None, heights):
        raise CollocError(
            f"The heights say that they are above {SURFACE_WORDS[str(stated)]}, and the plan "
            f"takes them as above {SURFACE_WORDS[heights]}. Make a plan for these."
        )
    return reduced_gravity(ds, variable, heights, atmosphere)


@gives("ds")
def convert_gravity(
    ds: xr.Dataset, *, variable: str, held: str, wanted: str, unit: float
) -> xr.Dataset:
    """Turn anomalies into disturbances, or back, for a run with no reference field.

    They differ by 0.3 mGal for each metre of the geoid, which the built-in field knows well enough.
    `unit` is that of the variable, in mGal.
    """
    both = ReferenceField.builtin(name="EGM2008").evaluate([wanted, held], ds)
    values = ds[variable] + (both[wanted] - both[held]).variable / unit
    return ds.assign({variable: values.assign_attrs(ds[variable].attrs | {"quantity": wanted})})


@gives("ds", public_name="ds.colloc.split_arcs")
def split_arcs(
    ds: xr.Dataset,
    *,
    variable: str | None = None,
    max_gap: float | None = None,
    max_time_gap: float | None = None,
    at_turns: bool = True,
) -> xr.Dataset:
    limits = {"max_gap": max_gap, "max_time_gap": max_time_gap, "at_turns": at_turns}
    return _with_arcs(ds, arcs.split_arcs, variable=variable, **limits)


@gives("ds")
def find_cruises(ds: xr.Dataset, *, variable: str, by: str | None) -> xr.Dataset:
    """Give each cruise an arc. `by` labels files or cruises that are known."""
    return _with_arcs(ds, arcs.split_cruises, variable=variable, by=by)


def _with_arcs(ds: xr.Dataset, split: Callable[..., xr.Dataset], **keywords: Any) -> xr.Dataset:
    """Number the arcs. For lazy rows a task does it, so that they stay on a cluster's workers."""
    layout, variable = Positions.from_dataset(ds), keywords["variable"]
    lon = ds.variables[layout.lon]
    if not lon.chunks:
        return split(ds, **keywords)
    # The rows of other variables may be on no arc, which takes a NaN.
    dtype = np.int32 if variable is None else float
    needed = {*layout.roles.values(), layout.arc, layout.time, variable, keywords.get("by")}
    unneeded = [
        n for n in ds.variables if n not in needed and str(n).lower() not in arcs.LINE_COLUMNS
    ]
    task = delayed(_arc_numbers, pure=True)(ds.drop_vars(unneeded), split, dtype, **keywords)
    numbers = dask.array.from_delayed(task, lon.shape, dtype).rechunk(lon.chunks).persist()
    kept = ds.drop_vars(layout.arc) if layout.arc else ds
    return kept.assign_coords(arc=(lon.dims, numbers, {"long_name": "arc"}))


def _arc_numbers(
    ds: xr.Dataset, split: Callable[..., xr.Dataset], dtype: type, **keywords: Any
) -> Array:
    return np.asarray(split(ds, **keywords)["arc"].values, dtype=dtype)


@gives("ds")
def take_as_arcs(ds: xr.Dataset, *, variable: str) -> xr.Dataset:
    return ds.assign_coords(arc=ds[variable].variable)


@gives("ds")
def find_lines(ds: xr.Dataset, *, variable: str) -> xr.Dataset:
    """Label each line, since a track that comes back to a place brings another noise."""
    lines = split_arcs(ds, variable=variable)["arc"]
    return ds.assign_coords({line_label(variable): (lines.dims, lines.data)})


@gives("ds", public_name="ds.colloc.declare")
def declare_noise(ds: xr.Dataset, *, variable: str, noise: Noise) -> xr.Dataset:
    return declare(ds, variable, noise=noise)


@gives("ds")
def declare_group_noise(
    ds: xr.Dataset, *, variable: str, by: str, levels: tuple[tuple[str, float], ...]
) -> xr.Dataset:
    """Give single groups another white noise. `levels` pairs it with their labels, as text."""
    errors = ds[error_name(variable)]
    changed = xr.apply_ufunc(
        functools.partial(_noise_by_group, dict(levels)),
        group_labels(ds, variable, by),
        errors.variable,
        dask="parallelized",
        output_dtypes=[float],
    )
    return ds.assign({errors.name: errors.copy(data=changed.data)})


def _noise_by_group(levels: dict[str, float], groups: Array, usual: Array) -> Array:
    noise = pd.Series(as_text(labels(groups))).map(levels).to_numpy(float)
    return np.where(np.isnan(noise), usual, noise)
