"""Opening netCDF files with errors that name the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xcolloc.errors import CollocError
from xcolloc.support.files import PathLike, existing_file

_CLASSIC, _HDF5 = b"CDF", b"\x89HDF"


def _signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def is_netcdf(path: Path) -> bool:
    return path.suffix.lower() == ".nc" or _signature(path) in (
        _HDF5,
        b"CDF\x01",
        b"CDF\x02",
        b"CDF\x05",
    )


@contextmanager
def reading_netcdf(path: PathLike) -> Iterator[None]:
    try:
        yield
    except CollocError:
        raise
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        raise CollocError(
            f"{path} is truncated, corrupt or not netCDF ({error}). Fetch it again."
        ) from error


def open_netcdf(path: PathLike, **options: Any) -> xr.Dataset:
    """Backed by dask."""
    file = existing_file(path)
    with reading_netcdf(file):
        if _signature(file).startswith(_CLASSIC):
            _require_whole(file)
        return xr.open_dataset(file, engine="netcdf4", chunks=-1, decode_timedelta=False, **options)


def _require_whole(file: Path) -> None:
    """The netCDF library reads zeros past the end of a classic file. SciPy's reader does not."""
    from scipy.io import netcdf_file

    if _signature(file)[3:] in (b"\x01", b"\x02"):
        try:
            netcdf_file(file, mmap=False).close()
        except (TypeError, IndexError) as error:
            raise ValueError("it ends early") from error


def load_netcdf(path: PathLike) -> xr.Dataset:
    with open_netcdf(path) as ds, reading_netcdf(path):
        return ds.compute(scheduler="synchronous")
