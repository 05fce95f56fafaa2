"""The arcs of many files, held as runs of rows and not as a label for each row."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array
import numpy as np
import xarray as xr

from xcolloc.geometry import Array
from xcolloc.tracks.arcs import CHUNK_ROWS, chunk_by_arc, gathered


@dataclass(frozen=True, eq=False)
class ArcRuns:
    """Arcs as runs of rows, which spares a label for each. They are numbered by label from 0."""

    numbers: Array
    lengths: Array

    @classmethod
    def from_labels(cls, labels: Array) -> "ArcRuns":
        numbers = np.unique(labels, return_inverse=True)[1].astype(np.int32)
        starts = np.flatnonzero(np.diff(numbers, prepend=-1))
        return cls(numbers[starts], np.diff(starts, append=len(numbers)))

    @classmethod
    def join(cls, parts: Sequence["ArcRuns"]) -> "ArcRuns":
        """Concatenate runs. Arcs of different parts are different arcs."""
        firsts = np.cumsum([0, *(part.numbers.max(initial=-1) + 1 for part in parts[:-1])])
        numbers = [part.numbers + first for part, first in zip(parts, firsts, strict=True)]
        lengths = np.concatenate([part.lengths for part in parts])
        return cls(np.concatenate(numbers).astype(np.int32), lengths)

    def given_to(self, ds: xr.Dataset, dim: str) -> xr.Dataset:
        """Return the Dataset with these arcs, in chunks that split none."""
        attrs = {"long_name": "arc"}
        if not len(self.numbers) or len(np.unique(self.numbers)) < len(self.numbers):
            # The rows of an arc lie scattered, and must be brought together.
            return chunk_by_arc(
                ds.assign_coords(arc=(dim, self.numbers.repeat(self.lengths), attrs))
            )
        runs = gathered(self.lengths.tolist(), CHUNK_ROWS)
        chunks = tuple(int(self.lengths[run].sum()) for run in runs)
        rows = dask.array.arange(sum(chunks), chunks=(chunks,))
        arcs = rows.map_blocks(self._numbers_at, meta=self.numbers[:0])
        return ds.chunk({dim: chunks}).assign_coords(arc=(dim, arcs, attrs))

    def _numbers_at(self, rows: Array) -> Array:
        return np.asarray(
            self.numbers[np.searchsorted(np.cumsum(self.lengths), rows, side="right")]
        )
