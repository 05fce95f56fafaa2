"""Arrays and columns of other libraries, made plain: pint, astropy, pandas and cftime."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcolloc.data.conventions.units import split_unit
from xcolloc.data.places.map_coordinates import with_lon_lat


def as_expected(ds: Any) -> Any:
    """Turn units into attributes and dates into NumPy's, and add longitudes and latitudes."""
    if not isinstance(ds, xr.Dataset):
        return ds
    changed = {}
    for name, variable in ds.variables.items():
        if name in ds.xindexes:
            continue
        # The data of a file that is not loaded yet must stay unread.
        values, unit = split_unit(variable._data)
        if unit is not None:
            changed[name] = xr.Variable(variable.dims, values, variable.attrs | {"units": unit})
        elif (plain := _plain_column(variable)) is not None:
            changed[name] = plain
    return with_lon_lat(_replaced(ds, changed))


def with_plain_columns(ds: xr.Dataset) -> xr.Dataset:
    """Remove what a file cannot hold: a MultiIndex, categories and time zones."""
    stacked = [k for k in ds.xindexes if k in ds.dims and len(ds.xindexes.get_all_coords(k)) > 1]
    ds = ds.reset_index(stacked)
    columns = {name: _plain_column(variable) for name, variable in ds.variables.items()}
    return _replaced(ds, {name: plain for name, plain in columns.items() if plain is not None})


def _replaced(ds: xr.Dataset, changed: dict[Any, xr.Variable]) -> xr.Dataset:
    if not changed:
        return ds
    coords = {name: changed.pop(name) for name in list(changed) if name in ds.coords}
    return ds.assign_coords(coords).assign(changed)


def _plain_column(variable: xr.Variable) -> xr.Variable | None:
    """Convert a column of pandas or cftime to NumPy. Return None if it is plain already."""
    is_extension = isinstance(variable.dtype, pd.api.extensions.ExtensionDtype)
    if not variable.size or variable.chunks or not (is_extension or variable.dtype.kind == "O"):
        return None
    cells = np.asarray(variable.values, dtype=object).ravel()
    known = cells[~pd.isna(cells)]
    first = known[0] if len(known) else None
    if getattr(first, "calendar", None) in ("standard", "gregorian", "proleptic_gregorian"):
        values = np.array([date.isoformat() if date else "NaT" for date in cells], "datetime64[ns]")
    elif getattr(first, "tzinfo", None) is not None:
        values = pd.to_datetime(cells, utc=True).tz_localize(None).to_numpy("datetime64[ns]")
    elif not is_extension:
        return None
    elif isinstance(first, str):
        values = np.where(pd.isna(cells), "", cells).astype(str)
    else:
        values = np.array(np.where(pd.isna(cells), np.nan, cells).tolist())
    return xr.Variable(variable.dims, values.reshape(variable.shape), variable.attrs)
