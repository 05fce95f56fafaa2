"""Files of any supported kind, told apart by their contents."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from xcolloc.data.conventions.netcdf import is_netcdf, open_netcdf
from xcolloc.data.places.positions import Positions, map_axes
from xcolloc.errors import CollocError
from xcolloc.geometry import Box
from xcolloc.io.altimetry.track_files import TrackFiles, opened
from xcolloc.io.gravsoft import read_gravsoft
from xcolloc.io.grids.gmt import read_netcdf_grid
from xcolloc.io.grids.reading import read_grid
from xcolloc.io.tables.aseg import data_file
from xcolloc.io.tables.table import GRID_SUFFIXES, IsGravsoftGrid, read_table
from xcolloc.io.tables.workbook import is_workbook
from xcolloc.support.files import expand
from xcolloc.support.progress import progress_bar
from xcolloc.support.raster_text import is_gxf
from xcolloc.support.rasters import is_raster, is_srtm
from xcolloc.terrain.grid_files import is_netcdf_grid, unread_netcdf_format


def open_files(
    paths: list[str],
    columns: Callable[[Path], list[str] | None] = lambda file: None,
    gravsoft: bool = False,
    region: Box | None = None,
    crs: str | None = None,
    *,
    keywords: Callable[[Path], dict[str, Any]] = lambda file: {},
    prefer: Iterable[str] = (),
) -> list[tuple[list[Path], xr.Dataset]]:
    """Open all track files that reach the region as one Dataset, and each other as its own.

    A reader of text gets those of a file's `keywords` that it takes.
    """
    files = list(dict.fromkeys(map(data_file, expand(paths))))
    tracks, passes, others = TrackFiles(region, prefer=prefer), [], []
    with progress_bar(len(files), "opening", "auto") as bar:
        for file in files:
            bar.update()
            if not is_netcdf_grid(file):
                options = keywords(file) | {"columns": columns(file), "crs": crs}
                others.append(([file], _read_other(file, gravsoft, options)))
                continue
            with opened(file) as groups:
                if (reader := _reader_unless_tracks(groups[""], crs)) is None:
                    tracks.add(file, groups)
                    passes.append(file)
                    continue
            others.append(([file], reader(file)))
    return [(passes, tracks.joined()), *others] if tracks.offered else others


def is_text(file: Path) -> bool:
    """Tell whether a file is read as a table or as GRAVSOFT, whose columns can be named."""
    return file.is_file() and not is_netcdf(file) and not _is_grid(file)


def may_lack_system(file: Path) -> bool:
    """Tell whether a file is a raster or a grid on a map, which can be given a system."""
    if not is_netcdf_grid(file):
        return file.is_file() and _is_grid(file) and file.suffix.lower() not in GRID_SUFFIXES
    with opened(file) as groups:
        return map_axes(groups[""]) is not None


def _is_grid(file: Path) -> bool:
    if is_workbook(file):
        return False
    return file.suffix.lower() in GRID_SUFFIXES or is_raster(file) or is_gxf(file)


def _read_other(file: Path, gravsoft: bool, options: dict[str, Any]) -> xr.Dataset:
    def read(reader: Callable[..., xr.Dataset]) -> xr.Dataset:
        taken = inspect.signature(reader).parameters
        return reader(file, **{name: value for name, value in options.items() if name in taken})

    if is_srtm(file):
        raise CollocError(
            f"{file} is a terrain model, and holds no observations. Give it as --terrain."
        )
    if _is_grid(file):
        return read(read_grid)
    if gravsoft or file.suffix.lower() == ".gri":
        return read(read_gravsoft)
    try:
        return read(read_table)
    except IsGravsoftGrid:
        return read(read_gravsoft)


def _reader_unless_tracks(ds: xr.Dataset, crs: str | None) -> Callable[[Path], xr.Dataset] | None:
    try:
        layout = Positions.from_dataset(ds)
        names: tuple[str, ...] = layout.lon, layout.lat
        # Points or blocks, with nothing that makes them tracks.
        is_timed = layout.time or any(re.match("time|jday", str(name)) for name in ds.variables)
        is_stations = len(layout.dims(ds)) == 1 and not (layout.arc or is_timed)
    except CollocError:
        names, is_stations = map_axes(ds) or (), False
    if "featureType" not in ds.attrs and ("xcolloc_format" in ds.attrs or is_stations):
        return open_netcdf
    # Whatever their names, a grid's positions each run along a dimension of their own.
    along, dims = {ds.variables[name].dims for name in names}, {str(dim).lower() for dim in ds.dims}
    has_two_axes = len(along) == 2 and all(len(axis) == 1 for axis in along)
    axes = ("x", "y"), ("lon", "lat"), ("longitude", "latitude")
    is_grid = any(set(pair) <= dims for pair in axes) or has_two_axes or unread_netcdf_format(ds)
    return functools.partial(read_netcdf_grid, crs=crs) if is_grid else None
