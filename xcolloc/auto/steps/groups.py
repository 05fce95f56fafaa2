"""Steps that say which rows belong together, and how noisy each group is."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from xcolloc.auto.steps.observations import ObservationStep, SplitArcs
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.variables import group_labels
from xcolloc.data.observed.copies import is_copy
from xcolloc.data.places.positions import labels
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, as_text

_MOST_LISTED = 6


@dataclass(frozen=True)
class DropCopies(ObservationStep):
    """Of rows that agree in all these `columns`, the first is kept. There were `count` others."""

    columns: tuple[str, ...]
    count: int = 0

    def copies_in(self, ds: xr.Dataset) -> Array:
        """Their row numbers. Lazy rows stay on the workers."""
        if lacking := [name for name in self.columns if name not in ds.variables]:
            raise CollocError(
                f"The plan was made for observations with the variable {lacking[0]!r}. Give those "
                "that it was made from."
            )
        columns = [ds.variables[name] for name in self.columns]
        if not any(column.chunks for column in columns):
            return _numbers_of_copies([column.values for column in columns])
        return np.asarray(delayed(_numbers_of_copies)([each.data for each in columns]).compute())

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        copies, (dim,) = self.copies_in(ds), ds[self.columns[0]].dims
        return ds.isel({dim: np.delete(np.arange(ds.sizes[dim]), copies)})

    def describe(self) -> list[str]:
        return [f"copies: {self.count:,} rows repeat others exactly, and count once"]

    def code(self) -> list[str]:
        return [
            f"table = ds.reset_coords()[{list(self.columns)!r}].to_dataframe()",
            "ds = ds.isel({table.index.name: ~table.duplicated().values})",
        ]


def _numbers_of_copies(columns: list[Array]) -> Array:
    """Rows that lack a position are no use in any case."""
    return np.flatnonzero(is_copy(columns) & ~pd.isna(columns[0]))


@dataclass(frozen=True)
class TakeAsArcs(ObservationStep):
    variable: str

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        return ds.assign_coords(arc=ds[self.variable].variable)

    def describe(self) -> list[str]:
        return [f"arcs: each {self.variable} is the cruise of a ship, numbered from 0 as given"]

    def code(self) -> list[str]:
        return [f"ds = ds.assign_coords(arc=ds[{self.variable!r}].variable)"]


@dataclass(frozen=True)
class FindLines(ObservationStep):
    """A track that comes back to a place brings another noise, so each line is a group."""

    variable: str

    @property
    def label(self) -> str:
        return f"{self.variable}_line"

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        arcs = SplitArcs(self.variable).changed(ds)["arc"]
        return ds.assign_coords({self.label: (arcs.dims, arcs.data)})

    def describe(self) -> list[str]:
        return [f"lines of {self.variable}: split at gaps and turns"]

    def code(self) -> list[str]:
        return [
            f"arcs = ds.colloc.split_arcs(variable={self.variable!r}).arc",
            f"ds = ds.assign_coords({{{self.label!r}: (arcs.dims, arcs.data)}})",
        ]


@dataclass(frozen=True)
class DeclareGroupNoise(ObservationStep):
    """`levels` pairs labels of `by`, as text, with their white noise in the variable's `unit`."""

    variable: str
    by: str
    levels: tuple[tuple[str, float], ...]
    unit: str = ""

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        errors = ds[error_name(self.variable)]
        groups = group_labels(ds, self.variable, self.by)
        own = xr.apply_ufunc(
            self._own_levels, groups, errors.variable, dask="parallelized", output_dtypes=[float]
        )
        return ds.assign({errors.name: errors.copy(data=own.data)})

    def _own_levels(self, groups: Array, usual: Array) -> Array:
        own = pd.Series(as_text(labels(groups))).map(dict(self.levels)).to_numpy(float)
        return np.where(np.isnan(own), usual, own)

    def describe(self) -> list[str]:
        noisiest = sorted(self.levels, key=lambda each: -each[1])
        listed = [f"{label} {level:g}" for label, level in noisiest[:_MOST_LISTED]]
        listed += [f"and {more} more"] if (more := len(noisiest) - len(listed)) else []
        return [f"white noise of single groups, in {self.unit}: {', '.join(listed)} (fitted)"]

    def code(self) -> list[str]:
        errors = f"ds[{error_name(self.variable)!r}]"
        return [
            f"groups = ds[{self.by!r}].to_series().astype(str).str.removesuffix('.0')",
            f"levels = groups.map({dict(self.levels)!r}).fillna({errors}.to_series())",
            f"ds = ds.assign({{{errors}.name: {errors}.copy(data=levels.values)}})",
        ]
