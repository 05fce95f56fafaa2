"""Writing a Dataset as one table of text."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcolloc.data.conventions.metadata import MODEL
from xcolloc.data.conventions.reduction import CARRIED
from xcolloc.data.places.heights import COUNTED_FROM, HeightScale, surface_named
from xcolloc.data.places.map_coordinates import mapping_name
from xcolloc.data.results.target import Target
from xcolloc.geometry import Array
from xcolloc.io.tables.columns import FORMULA_STARTS
from xcolloc.io.tables.headings import EDGES
from xcolloc.io.tables.height_headings import height_note
from xcolloc.quantities import QUANTITIES


def write_csv(ds: xr.Dataset, path: Path, delimiter: str) -> None:
    """Write a row for each position. A name carries its unit unless a reader would assume it."""
    target = Target(ds)
    sites, layout = target.sites, target.layout
    sizes = dict(zip(target.dims, target.shape, strict=True))
    names = {role: _height_heading(target) if role == "height" else role for role in layout.roles}
    columns = {names[k]: column for k in names if (column := getattr(sites, k)) is not None}
    if target.has_blocks:
        columns |= dict(zip(EDGES, sites.boxes.T, strict=True))
    left_out = (*layout.roles.values(), MODEL, mapping_name(ds), *CARRIED)
    for name, variable in ds.variables.items():
        if name not in left_out and set(variable.dims) <= set(sizes):
            values = variable.to_base_variable().set_dims(sizes).values.ravel()
            columns[_as_text(_heading(ds, str(name)))] = _cells(values)
    # Python's writer may quote only those line breaks with which it ends its own rows.
    texts: list[Any] = [columns, *(cells for cells in columns.values() if cells.dtype.kind == "O")]
    has_return = any(isinstance(cell, str) and "\r" in cell for cells in texts for cell in cells)
    pd.DataFrame(columns).to_csv(
        path,
        sep=delimiter,
        index=False,
        na_rep="NaN",
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL,
        date_format="%Y-%m-%dT%H:%M:%S.%f",
    )


def _height_heading(target: Target) -> str:
    """Head the heights. Results and grids on the ground keep the plain name that programs read."""
    surface = target.layout.height_surface(target.dataset)
    is_usual = surface == "sea_level" and ("method" in target.dataset.attrs or target.is_grid)
    return "height" if surface is None or is_usual else f"height ({height_note('m', surface)})"


def _heading(ds: xr.Dataset, name: str) -> str:
    """Head a variable, with its unit if needed. An error with none is read in its variable's."""
    stem, unit = name.removesuffix("_error"), ds[name].attrs.get("units")
    if COUNTED_FROM in ds[name].attrs and stem not in QUANTITIES:
        scale = HeightScale.from_attrs(ds[name].attrs, name)
        if scale.surface and scale.surface != surface_named(name):
            return f"{name} ({height_note(unit or 'm', scale.surface, scale.metres_up < 0)})"
    usual = QUANTITIES[stem].unit if stem in QUANTITIES else None
    is_assumed = unit == usual and ds.get(stem, ds[name]).attrs.get("units", usual) == usual
    return name if is_assumed or unit in (None, "", "1") else f"{name} ({unit})"


def _cells(values: Array) -> Array:
    if values.dtype.kind not in "OSUT":
        return values
    texts = (v.decode(errors="backslashreplace") if isinstance(v, bytes) else v for v in values)
    return np.array(list(map(_as_text, texts)), dtype=object)


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    is_formula = isinstance(cell, str) and (
        cell.startswith(FORMULA_STARTS) or cell.lstrip().startswith(FORMULA_STARTS)
    )
    return f"'{cell}" if is_formula else cell
