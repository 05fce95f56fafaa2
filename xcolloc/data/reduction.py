"""A reduction is a known part of the field, taken out of observations and put back into results.

A Dataset records one in two places: each variable that it was removed from has its checksum as an
attribute, the *mark*, and a scalar coordinate, the *carrier*, describes it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xcolloc.data.metadata import REFERENCE, REMOVED, TERRAIN_MODEL, carried, carrier
from xcolloc.geometry import Array
from xcolloc.quantities import Functionals, Quantity


@dataclass(frozen=True)
class ReductionKind:
    noun: str
    keyword: str  # of the estimators
    mark: str
    coordinate: str

    def carrier(self, description: Mapping[str, Any]) -> xr.Variable:
        return carrier(self.noun, description)

    def described_in(self, ds: xr.Dataset, checksum: str) -> dict[str, Any] | None:
        """None if the carrier was lost, or has been replaced by that of another."""
        description = carried(ds, self.coordinate) or {}
        return description if description.get("checksum") == checksum else None


FIELD = ReductionKind("reference field", "reference", REMOVED, REFERENCE)
TERRAIN = ReductionKind("terrain model", "terrain", "terrain_removed", TERRAIN_MODEL)
# In the order in which they are removed.
KINDS = (FIELD, TERRAIN)

# The checksum of each reduction that is removed from a variable.
Marks = dict[ReductionKind, str]
# The attribute in which `remove` keeps a few residuals, so that a stale mark can be recognised.
WITNESSES = "residual_witnesses"


@dataclass(frozen=True, eq=False)
class Reduction:
    """`effect` gives its share of any functionals, in the units of the table of quantities.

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
    def carriers(self) -> dict[str, xr.Variable]:
        return {self.kind.coordinate: self.kind.carrier(self.description)}


def marks_in(attrs: Mapping[Any, Any]) -> Marks:
    return {kind: str(attrs[kind.mark]) for kind in KINDS if attrs.get(kind.mark)}


def mark_attrs(marks: Marks) -> dict[str, str]:
    return {kind.mark: checksum for kind, checksum in marks.items()}


def carriers_of_marks(*datasets: xr.Dataset) -> dict[str, xr.Variable]:
    """What a Dataset that is made from residuals must inherit."""
    return {
        kind.coordinate: ds.variables[kind.coordinate]
        for ds in datasets[::-1]
        for variable in ds.data_vars.values()
        for kind, checksum in marks_in(variable.attrs).items()
        if kind.described_in(ds, checksum)
    }
