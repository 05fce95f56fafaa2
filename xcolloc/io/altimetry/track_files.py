"""Many files of tracks as one lazy Dataset."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.delayed import delayed

from xcolloc.data.conventions.metadata import (
    error_name,
)
from xcolloc.data.conventions.netcdf import open_groups, reading_netcdf
from xcolloc.data.conventions.reduction import DYNAMIC, marks_in
from xcolloc.data.conventions.units import unit_factor
from xcolloc.data.conventions.variables import observed
from xcolloc.data.observed.write_back import POINT, changed_by
from xcolloc.data.results.target_builders import Region, region_box
from xcolloc.ellipsoids import DEFAULT_ELLIPSOID, ellipsoid_name, ellipsoid_shift
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Box
from xcolloc.io.altimetry.passes import tracks_in
from xcolloc.io.altimetry.products import GROUPS
from xcolloc.support.files import PathLike, expand
from xcolloc.support.progress import Progress, progress_bar
from xcolloc.support.tokens import fingerprint
from xcolloc.tracks.arcs import CHUNK_ROWS, chunk_by_arc, gathered

# What stays in memory also travels in every task graph. So beyond the first rows, only small files
# do, which would take long to open again, and only up to the last number of rows.
_FIRST_ROWS, _SMALL_FILE_ROWS, _ROWS_IN_MEMORY = 50_000, 10_000, 2_000_000
# Bytes. A larger file is never read whole just to learn what it holds.
_LARGE_FILE = 100e6


def open_tracks(
    paths: PathLike | Iterable[PathLike],
    *,
    apply_flags: bool = True,
    ellipsoid: str | None = None,
    prefer: str | Iterable[str] = (),
    region: Region | None = None,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Open altimeter passes or CF trajectory files as one lazy Dataset, chunked by whole arcs.

    Each file is opened once. Up to two million rows are kept in memory from then on, and files
    beyond that are opened again when their values are needed.

    Parameters
    ----------
    paths : str, path, or a list of them
        Files, or patterns such as ``passes/*.nc``.
    apply_flags : bool, default True
        Set the heights to NaN where the product's own quality flags are raised.
    ellipsoid : {"WGS84", "GRS80", "TOPEX"}, optional
        That of the heights, for files that do not say. Files that differ are converted to WGS84.
    prefer : str or list of str, default ()
        Variables to take where a file has several that fit, such as "mss_dtu18" in RADS.
    region : tuple of float, optional
        (west, east, south, north) in degrees. Files with no position in it are left out.
    progress : bool or "auto", default "auto"
        Whether to show progress bars; "auto" does on a terminal or in a notebook.

    Returns
    -------
    Dataset
        From a product, the full sea surface height ``ssh`` in metres, with ``time``, ``arc``,
        ``cycle``, ``pass_number`` and ``flag`` (0 is good). It has no noise: `estimate` fits that,
        and for `predict` you declare it.

    Examples
    --------
    >>> import xcolloc as xc
    >>> xc.open_sample().colloc.write("passes.nc")
    >>> xc.open_tracks("pass*.nc").sizes["point"]
    15263
    """
    files, preferred = expand(paths), [prefer] if isinstance(prefer, str) else list(prefer)
    given = None if ellipsoid is None else ellipsoid_name(ellipsoid)
    tracks = TrackFiles(
        None if region is None else region_box(region), apply_flags, given, preferred
    )
    with progress_bar(len(files), "opening", progress) as bar:
        for file in files:
            with opened(file) as groups:
                tracks.add(file, groups)
            bar.update()
    return tracks.joined()


@contextmanager
def opened(file: Path) -> Iterator[dict[str, xr.Dataset]]:
    is_large = file.stat().st_size > _LARGE_FILE
    groups = open_groups(file, GROUPS, -1 if is_large else None)
    try:
        with reading_netcdf(file):
            yield groups
    except CollocError as error:
        raise error if str(file) in str(error) else CollocError(f"{file}: {error}") from None
    finally:
        groups[""].close()


class TrackFiles:
    """A collector of the tracks of open files. The options are those of `open_tracks`."""

    def __init__(
        self,
        region: Box | None,
        apply_flags: bool = True,
        ellipsoid: str | None = None,
        prefer: Iterable[str] = (),
    ) -> None:
        self._region, self._options = region, (apply_flags, ellipsoid, list(prefer))
        self._tracks: list[xr.Dataset] = []
        self._arcs: list[ArcRuns] = []
        self._rows = self.offered = 0

    def add(self, file: Path, groups: dict[str, xr.Dataset]) -> None:
        ds = tracks_in(groups, *self._options)
        self.offered += 1
        if self._region and not self._region.holds(ds["lon"].values, ds["lat"].values).any():
            return
        if not any(variable.chunks for variable in ds.variables.values()):
            ds, self._rows = ds.load(), self._rows + ds.sizes[POINT]
            most = _ROWS_IN_MEMORY if ds.sizes[POINT] < _SMALL_FILE_ROWS else _FIRST_ROWS
            ds = ds if self._rows <= most else self._read_again_later(file, ds)
        self._arcs.append(ArcRuns.from_labels(ds["arc"].values))
        self._tracks.append(ds.drop_vars("arc") if self._tracks else ds)

    def _read_again_later(self, file: Path, ds: xr.Dataset) -> xr.Dataset:
        """Make the variables lazy. One task reads them all, and is named by their contents."""
        along = {
            k: v for k, v in ds.variables.items() if POINT in v.dims and k not in ("arc", POINT)
        }
        token = fingerprint(str(file), self._options, [v.values for v in along.values()])
        read = delayed(_read)(file.absolute(), self._options, dask_key_name=f"xcolloc-file-{token}")
        lazy = ds.copy()
        for key, variable in along.items():
            lazy.variables[key].data = dask.array.from_delayed(
                read[key], variable.shape, variable.dtype
            )
        return lazy

    def joined(self) -> xr.Dataset:
        if not self._tracks:
            raise CollocError(
                f"None of the {self.offered:,} files has a position in the region "
                f"{tuple(self._region or ())}. The order is (west, east, south, north)."
            )
        if len(self._tracks) == 1:
            return chunk_by_arc(self._tracks[0])
        return ArcRuns.join(self._arcs).given_to(_joined(self._tracks), POINT)


# Neither the netCDF library nor xarray's opening of a file is safe on several threads.
_one_file_at_a_time = threading.Lock()


def _read(file: Path, options: tuple[bool, str | None, list[str]]) -> dict[Any, Any]:
    with _one_file_at_a_time, opened(file) as groups:
        return {name: v.values for name, v in tracks_in(groups, *options).variables.items()}


def _joined(tracks: list[xr.Dataset]) -> xr.Dataset:
    """Concatenate the tracks of several files, without their arcs."""
    first = observed(tracks[0])
    for name in first:
        if any(
            observed(ds) != first or (error_name(name) in ds) != (error_name(name) in tracks[0])
            for ds in tracks
        ):
            raise CollocError(
                "The files hold different observed variables, or only some hold noise. Open each "
                "kind by itself, and use "
                "xc.combine."
            )
        marks = [
            (
                *map(ds[name].attrs.get, ("units", "tide_system", DYNAMIC.mark)),
                marks_in(ds[name].attrs),
            )
            for ds in tracks
        ]
        ellipsoids = {ds[name].attrs.get("ellipsoid") for ds in tracks}
        if any(mark != marks[0] for mark in marks) or (len(ellipsoids) > 1 and None in ellipsoids):
            raise CollocError(
                f"The files differ in the unit or the datum of {name!r}. Open each kind by itself, "
                "and use xc.combine."
            )
        if len(ellipsoids) > 1:
            tracks = [ds.assign({name: _on_default_ellipsoid(ds, name)}) for ds in tracks]
    shared = set.intersection(*(set(ds.variables) for ds in tracks))
    alike = [ds.drop_vars(set(ds.variables) - shared) for ds in tracks]
    whole = xr.concat(alike, POINT, data_vars="minimal", coords="minimal", compat="override")
    products = sorted({ds.attrs["product"] for ds in tracks if "product" in ds.attrs})
    return whole.assign_attrs(product=", ".join(products)) if products else whole


def _on_default_ellipsoid(ds: xr.Dataset, name: str) -> xr.Variable:
    shift = ellipsoid_shift(
        ds.variables["lat"], ellipsoid_name(ds[name].attrs["ellipsoid"]), DEFAULT_ELLIPSOID
    )
    return changed_by(
        ds,
        name,
        shift / unit_factor(ds[name].attrs.get("units"), "m", name),
        {"ellipsoid": DEFAULT_ELLIPSOID},
    )


@dataclass(frozen=True, eq=False)
class ArcRuns:
    """The arcs as runs of rows, numbered from 0 in the order of their labels."""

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
