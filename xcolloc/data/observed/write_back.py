"""Values that belong to observations, put back on the rows of their Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.reduction import RESIDUAL_SAMPLE
from xcolloc.data.conventions.variables import observed, value_factor
from xcolloc.data.observed.observations import Source
from xcolloc.data.observed.reading import Input
from xcolloc.data.places.positions import PACKING, numeric
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.quantities import Quantity

# Attributes that stop being true when the values change.
_RANGE_ATTRS = ("actual_range", "valid_range", "valid_min", "valid_max", RESIDUAL_SAMPLE)


def on_rows(
    ds: xr.Dataset, source: Source, rows: Array, values: Array, long_name: str
) -> xr.Variable:
    """Put values on these rows, in the variable's unit, with NaN in all other rows."""
    like = ds.variables[source.name]
    spread = np.full(like.shape, np.nan)
    spread.flat[rows.astype(np.int64)] = values / value_factor(ds, source.name, source.quantity)
    attrs = {"long_name": long_name, "units": like.attrs.get("units", source.quantity.unit)}
    return xr.Variable(like.dims, spread, attrs)


def changed_by(
    ds: xr.Dataset, name: str, change: xr.Variable, attrs: dict[str, Any]
) -> xr.Variable:
    """Add `change` to the variable, and drop its packing, which the new values may not fit."""
    old = ds.variables[name]
    new = numeric(old, name) + change
    kept = {key: value for key, value in old.attrs.items() if key not in (*_RANGE_ATTRS, *PACKING)}
    return xr.Variable(new.dims, new.data, kept | attrs).transpose(*old.dims)


def one_variable(ds: xr.Dataset, variable: str | None, quantity: Quantity | None = None) -> str:
    """Name the observed variable that a method on tracks works on."""
    names = (
        [variable]
        if variable
        else [s.name for s in Input(ds, [quantity] if quantity else None).sources]
    )
    if len(names) > 1 or names[0] not in observed(ds):
        raise CollocError(
            f"Say which observed variable is meant, with variable= one of {list(observed(ds))}."
        )
    if ds.variables[names[0]].ndim != 1:
        raise CollocError(f"{names[0]!r} is a grid. Tracks have their rows along one dimension.")
    return names[0]
