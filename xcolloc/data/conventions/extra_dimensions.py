"""Dimensions such as time or ensemble member, along which the positions stay the same."""

from collections.abc import Hashable

import xarray as xr

from xcolloc.data.conventions.variables import UNREDUCED, observed, unreduced
from xcolloc.data.places.positions import Positions
from xcolloc.errors import CollocError


def extra_dimensions(ds: xr.Dataset) -> list[Hashable]:
    """List the dimensions, such as time or member, along which the positions stay the same."""
    layout = Positions.from_dataset(ds)
    placed = {dim for name in layout.roles.values() for dim in ds.variables[name].dims}
    names = [*observed(ds), *(name for kind in UNREDUCED for name in unreduced(ds, kind))]
    dims = dict.fromkeys(dim for name in names for dim in ds.variables[name].dims)
    return [dim for dim in dims if dim not in placed and ds.sizes[dim] > 1]


def require_one_slice(ds: xr.Dataset, method: str) -> None:
    if extra := extra_dimensions(ds):
        raise CollocError(
            f"{method} would take all values along {extra[0]!r} as observations of one field. For "
            f"one epoch or member, select it first; to pool them, stack {extra[0]!r} with the "
            "positions."
        )
