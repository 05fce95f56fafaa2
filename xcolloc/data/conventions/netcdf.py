"""Opening netCDF files with errors that name the file."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xcolloc.errors import CollocError
from xcolloc.support.files import PathLike, existing_file
from xcolloc.support.text import FORMATS_READ

_HDF5 = b"\x89HDF"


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
        is_damaged = not Path(path).is_file() or _signature(Path(path)).startswith((_HDF5, b"CDF"))
        remedy = "Fetch it again." if is_damaged else FORMATS_READ
        raise CollocError(
            f"{path} is truncated, corrupt or not netCDF ({error}). {remedy}"
        ) from error


def open_netcdf(path: PathLike) -> xr.Dataset:
    """Open a file as a Dataset that is backed by dask."""
    return open_groups(path, chunks=-1)[""]


def open_groups(
    path: PathLike, groups: Iterable[str] = (), chunks: int | None = None
) -> dict[str, xr.Dataset]:
    """Open the root, as "", and whichever of the groups exist. Closing the root closes the file.

    Without `chunks` all come from one opening of the file, and values are read when they are used.
    """
    file = existing_file(path)
    options: Any = {"chunks": chunks, "decode_timedelta": False}
    with reading_netcdf(file):
        store = xr.backends.NetCDF4DataStore.open(file)
        if store.ds.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
            _require_whole(file)
        present = ["", *(group for group in groups if _has_group(store.ds, group))]
        if chunks is None:
            stores = {g: xr.backends.NetCDF4DataStore(store.ds[g]) if g else store for g in present}
            return {group: xr.open_dataset(node, **options) for group, node in stores.items()}
        store.close()
        return {
            g: xr.open_dataset(file, engine="netcdf4", group=g or None, **options) for g in present
        }


def _has_group(node: Any, path: str) -> bool:
    name, _, rest = path.partition("/")
    return name in node.groups and (not rest or _has_group(node.groups[name], rest))


def _require_whole(file: Path) -> None:
    """Refuse a truncated classic file, past whose end the netCDF library would read zeros."""
    from scipy.io import netcdf_file

    try:
        # Unmapped it reads every value, which a global terrain model has too many of.
        netcdf_file(file, mmap=file.stat().st_size > 1e8).close()
    except (TypeError, IndexError) as error:
        raise ValueError("it ends early") from error


def load_netcdf(path: PathLike) -> xr.Dataset:
    with open_netcdf(path) as ds, reading_netcdf(path):
        return ds.compute(scheduler="synchronous")
