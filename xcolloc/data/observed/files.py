"""Which file each row came from. Rows of one file are a group, unless the file names its own."""

from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import xarray as xr

from xcolloc.data.places.positions import Positions
from xcolloc.geometry import Array
from xcolloc.support.files import PathLike

# A coordinate of numbers, and not of text, so that a Dataset of numbers stays one.
FILE = "file"
# Its attribute, with a line for each number. It has names alone, since results inherit it.
_PATHS = "paths"
# Where xarray keeps the path of a file that it has opened.
_SOURCE = "source"


def from_file(ds: xr.Dataset, path: PathLike) -> xr.Dataset:
    ds.encoding[_SOURCE] = str(path)
    return ds


def has_file_numbers(ds: xr.Dataset) -> bool:
    return FILE in ds.variables and _PATHS in ds[FILE].attrs


def file_names(ds: xr.Dataset) -> dict[str, str]:
    """Return each file's name without its folder, by its number as text."""
    paths = ds[FILE].attrs[_PATHS].split("\n") if has_file_numbers(ds) else []
    return {str(number): PurePath(path).name for number, path in enumerate(paths)}


def with_file_numbers(datasets: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Number the rows by their file, if there are several and no arcs. Old numbers are replaced."""
    origins = {k: files for k, ds in enumerate(datasets) if (files := _files_of(ds, k))}
    paths = list(dict.fromkeys(path for its_paths, _ in origins.values() for path in its_paths))
    numbered = list(datasets)
    if len(paths) < 2 or any(FILE in ds.variables and not has_file_numbers(ds) for ds in datasets):
        return numbered
    attrs = {
        "long_name": "number of the file",
        _PATHS: "\n".join(PurePath(path).name for path in paths),
    }
    for k, (its_paths, places) in origins.items():
        numbers = np.array([*map(paths.index, its_paths), np.nan])[places]
        dims = Positions.from_dataset(datasets[k]).dims(datasets[k])
        numbered[k] = datasets[k].assign_coords({FILE: (dims, numbers, attrs)})
    return numbered


def _files_of(ds: xr.Dataset, place: int) -> tuple[list[str], Array] | None:
    """Return the paths of a Dataset's files, and each row's index among them, or −1."""
    layout = Positions.from_dataset(ds)
    if len(dims := layout.dims(ds)) != 1:
        return None
    if has_file_numbers(ds) and ds[FILE].dims == dims:
        # Files that were numbered apart may share a name, so the Dataset's place is their folder.
        paths = [f"{place}/{k}/{name}" for k, name in enumerate(ds[FILE].attrs[_PATHS].split("\n"))]
        return paths, ds[FILE].fillna(-1).values.astype(int)
    if layout.arc is None and isinstance(path := ds.encoding.get(_SOURCE), str):
        return [path], np.zeros(ds.sizes[dims[0]], dtype=int)
    return None
