"""A reduction is a known part of the field, taken out of observations and put back into results.

A Dataset records one in two places: each variable that it was removed from has its checksum as an
attribute, the *mark*, and a scalar coordinate describes it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.metadata import (
    REFERENCE,
    REMOVED,
    TERRAIN_MODEL,
    TERRAIN_REMOVED,
    description_in,
    scalar_coord,
)
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.quantities import Functionals, Quantity


@dataclass(frozen=True)
class ReductionKind:
    noun: str
    keyword: str  # of the estimators
    mark: str
    coordinate: str

    @property
    def row_marks(self) -> str:
        """Name the variable that marks each row, since xr.concat keeps only the first mark."""
        return f"{self.mark}_rows"

    def scalar_coord(self, description: Mapping[str, Any]) -> xr.Variable:
        return scalar_coord(self.noun, description)

    def described_in(self, ds: xr.Dataset, checksum: str) -> dict[str, Any] | None:
        """Return the reduction's description, or None if it was lost or replaced by another's."""
        description = description_in(ds, self.coordinate) or {}
        return description if description.get("checksum") == checksum else None


FIELD = ReductionKind("reference field", "reference", REMOVED, REFERENCE)
TERRAIN = ReductionKind("terrain model", "terrain", TERRAIN_REMOVED, TERRAIN_MODEL)
# In the order in which they are removed.
KINDS = (FIELD, TERRAIN)
# It is no part of the gravity field, so values without it are no residuals.
DYNAMIC = ReductionKind(
    "dynamic topography",
    "dynamic_topography",
    "dynamic_topography_removed",
    "dynamic_topography_model",
)
DESCRIBED = (*KINDS, DYNAMIC)
# Variables that describe a Dataset's reductions, and that no other Dataset inherits as they are.
CARRIED = tuple(name for kind in DESCRIBED for name in (kind.coordinate, kind.row_marks))

# The checksum of each reduction that is removed from a variable.
Marks = dict[ReductionKind, str]
# The attribute in which `remove` keeps a few residuals, so that a stale mark can be recognised.
RESIDUAL_SAMPLE = "residual_witnesses"


@dataclass(frozen=True, eq=False)
class Reduction:
    """A known part of the field. `effect` evaluates it on functionals, in standard units.

    `resolution` is the size in degrees of the smallest features that it holds. `leftover` is a
    generous bound on the rms of a quantity once it is removed.
    """

    kind: ReductionKind
    checksum: str
    description: dict[str, Any]
    effect: Callable[[Functionals], Array]
    resolution: float
    leftover: Callable[[Quantity], float]

    @property
    def scalar_coords(self) -> dict[str, xr.Variable]:
        return {self.kind.coordinate: self.kind.scalar_coord(self.description)}


def marks_in(attrs: Mapping[Any, Any]) -> Marks:
    return {kind: str(attrs[kind.mark]) for kind in KINDS if attrs.get(kind.mark)}


def with_row_marks(ds: xr.Dataset) -> xr.Dataset:
    """Mark each row in a data variable: xr.concat fills those in, but refuses missing coords."""
    for kind in KINDS:
        marked = [v for v in ds.data_vars.values() if v.ndim == 1 and v.attrs.get(kind.mark)]
        if marked:
            code = np.int8(int(marked[0].attrs[kind.mark][:2], 16) % 127 + 1)
            attrs = {"long_name": f"the row is a residual of the {kind.noun}", "units": "1"}
            ds = ds.assign({kind.row_marks: (marked[0].dims, np.full(marked[0].size, code), attrs)})
    return ds


def require_only_residuals(ds: xr.Dataset, name: str) -> None:
    """Refuse a variable whose rows were joined from residuals and from other values."""
    variable = ds.variables[name]
    for kind in KINDS:
        rows = ds.variables.get(kind.row_marks)
        if rows is None or rows.dims != variable.dims or rows.chunks:
            continue
        codes = np.nan_to_num(rows.values)
        if not len(codes) or codes.min() == codes.max():
            continue
        distinct = np.unique(codes[variable.notnull().values])
        if len(distinct) < 2:
            continue
        cause = "xr.concat keeps only the first Dataset's attributes. Join them with xc.combine"
        if np.count_nonzero(distinct) > 1 or kind.mark not in variable.attrs:
            raise CollocError(
                f"Some rows of {name!r} have a {kind.noun} removed and others have none, or "
                f"another: {cause}."
            )
        # Residuals that were stored in format 1, or selected by name, have no row marks either.
        raise CollocError(
            f"{name!r} is marked as having the {kind.noun} removed, but only some of its rows are "
            f"known to: {cause}, or if all are residuals, drop {kind.row_marks!r}."
        )


def mark_attrs(marks: Marks) -> dict[str, str]:
    return {kind.mark: checksum for kind, checksum in marks.items()}


def scalar_coords_of_marks(*datasets: xr.Dataset) -> dict[str, xr.Variable]:
    """Collect the scalar coordinates that a Dataset made from these residuals must inherit."""
    return {
        kind.coordinate: ds.variables[kind.coordinate]
        for ds in datasets[::-1]
        for variable in ds.data_vars.values()
        for kind in DESCRIBED
        if kind.mark in variable.attrs and kind.described_in(ds, variable.attrs[kind.mark])
    }
