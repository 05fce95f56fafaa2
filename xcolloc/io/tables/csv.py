"""Writing a Dataset as one table of text."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcolloc.data.conventions.metadata import MODEL
from xcolloc.data.conventions.reduction import CARRIED
from xcolloc.data.places.map_coordinates import mapping_name
from xcolloc.data.results.target import Target
from xcolloc.geometry import Array
from xcolloc.io.tables.columns import FORMULA_STARTS
from xcolloc.io.tables.table import EDGES
from xcolloc.quantities import QUANTITIES


def write_csv(ds: xr.Dataset, path: Path, delimiter: str) -> None:
    """A row for each position. A name carries its unit unless a reader would assume it."""
    target = Target(ds)
    sites, layout, sizes = (
        target.sites,
        target.layout,
        dict(zip(target.dims, target.shape, strict=True)),
    )
    columns: dict[str, Array] = {
        role: getattr(sites, role) for role in layout.roles if getattr(sites, role) is not None
    }
    if target.has_blocks:
        columns |= dict(zip(EDGES, sites.boxes.T, strict=True))
    for name, variable in ds.variables.items():
        if name not in (*layout.roles.values(), MODEL, mapping_name(ds), *CARRIED) and set(
            variable.dims
        ) <= set(sizes):
            values = variable.to_base_variable().set_dims(sizes).values.ravel()
            columns[_as_text(_heading(ds, str(name)))] = _cells(values)
    table = pd.DataFrame(columns)
    table.to_csv(
        path,
        sep=delimiter,
        index=False,
        na_rep="NaN",
        lineterminator="\n",
        date_format="%Y-%m-%dT%H:%M:%S.%f",
    )


def _heading(ds: xr.Dataset, name: str) -> str:
    """An error with no unit is read in that of its variable."""
    stem, unit = name.removesuffix("_error"), ds[name].attrs.get("units")
    usual = QUANTITIES[stem].unit if stem in QUANTITIES else None
    is_assumed = unit == usual and ds.get(stem, ds[name]).attrs.get("units", usual) == usual
    return name if is_assumed or unit in (None, "", "1") else f"{name} ({unit})"


def _cells(values: Array) -> Array:
    if values.dtype.kind not in "OSUT":
        return values
    return np.array(
        [
            _as_text(v.decode(errors="backslashreplace") if isinstance(v, bytes) else v)
            for v in values
        ],
        dtype=object,
    )


def _as_text(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running it as a formula."""
    is_formula = isinstance(cell, str) and (
        cell.startswith(FORMULA_STARTS) or cell.lstrip().startswith(FORMULA_STARTS)
    )
    return f"'{cell}" if is_formula else cell
