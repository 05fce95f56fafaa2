"""Writing netCDF: atomic, compressed, streamed, and resumable."""

from pathlib import Path
from typing import Any

import dask.config
import numpy as np
import xarray as xr

from xcolloc.io.checkpoints import Checkpoints
from xcolloc.support.files import PathLike, atomic, writable_file
from xcolloc.support.progress import Progress

_LARGEST_STORED_CHUNK = 2**24


def to_netcdf(
    ds: xr.Dataset, path: PathLike, resume: bool = False, *, progress: Progress = "auto"
) -> None:
    """Write a compressed netCDF file that appears under its name only when it is whole.

    A lazy Dataset is computed on the active dask scheduler into ``<path>.partial``, a folder that
    the workers must share, and then copied chunk by chunk; it never has to fit in memory.

    Parameters
    ----------
    resume : go on from the tiles that an interrupted call finished. Other inputs or settings are
        refused.
    """
    final = writable_file(path)
    if not any(variable.chunks for variable in ds.variables.values()):
        _write(ds, final, None)
        return
    checkpoints = Checkpoints(final, ds, resume)
    _write(checkpoints.compute(progress), final, checkpoints.folder)
    checkpoints.remove()


def _write(ds: xr.Dataset, path: Path, scratch: Path | None) -> None:
    out = ds.copy()
    out.attrs, out.encoding = _plain(out.attrs), {}
    for variable in out.variables.values():
        variable.attrs, variable.encoding = _plain(variable.attrs), _encoding(variable)
    with atomic(path, scratch) as temporary, dask.config.set(scheduler="synchronous"):
        out.to_netcdf(temporary, engine="netcdf4")


def _plain(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {
        k: int(v) if isinstance(v, bool | np.bool_) else v
        for k, v in attrs.items()
        if v is not None
    }


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    """Nothing of an inherited packing is kept: new values need not fit it."""
    encoding = {
        key: variable.encoding[key]
        for key in ("bounds", "grid_mapping")
        if key in variable.encoding
    }
    if variable.encoding.get("_FillValue", 0) is None:
        encoding["_FillValue"] = None
    if variable.ndim and variable.size and variable.dtype.kind in "fiubM":
        encoding |= {"zlib": True, "complevel": 2, "shuffle": True}
        sizes = tuple(max(lengths) for lengths in variable.chunks or ())
        if sizes and np.prod(sizes) <= _LARGEST_STORED_CHUNK:
            encoding["chunksizes"] = sizes
    return encoding
