"""Files of any supported kind, told apart by their contents."""

import re
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from xcolloc.data.conventions.netcdf import is_netcdf, open_netcdf
from xcolloc.data.places.positions import Positions
from xcolloc.errors import CollocError
from xcolloc.geometry import Box
from xcolloc.io.altimetry.track_files import TrackFiles, opened
from xcolloc.io.gravsoft import read_gravsoft
from xcolloc.io.grids.gmt import read_gmt_grid
from xcolloc.io.grids.reading import read_grid
from xcolloc.io.tables.table import GRID_SUFFIXES, IsGravsoftGrid, read_table
from xcolloc.support.files import expand
from xcolloc.support.progress import progress_bar
from xcolloc.terrain.files import is_terrain_only


def open_files(
    paths: list[str],
    columns: Callable[[Path], list[str] | None] = lambda file: None,
    gravsoft: bool = False,
    region: Box | None = None,
    crs: str | None = None,
) -> list[tuple[list[Path], xr.Dataset]]:
    """All track files that reach the region as one Dataset, and each other file as its own."""
    files, tracks = expand(paths), TrackFiles(region)
    passes, others = [], []
    with progress_bar(len(files), "opening", "auto") as bar:
        for file in files:
            bar.update()
            if not is_netcdf(file):
                others.append(([file], _read_other(file, columns(file), gravsoft, crs)))
                continue
            with opened(file) as groups:
                if (reader := _reader_unless_tracks(groups[""])) is None:
                    tracks.add(file, groups)
                    passes.append(file)
                    continue
            others.append(([file], reader(file)))
    return [(passes, tracks.joined()), *others] if tracks.offered else others


def is_text(file: Path) -> bool:
    """Whether it would be read as a table or a GRAVSOFT file, whose columns can be named."""
    return file.is_file() and not is_netcdf(file) and file.suffix.lower() not in GRID_SUFFIXES


def _read_other(
    file: Path, columns: list[str] | None, gravsoft: bool, crs: str | None
) -> xr.Dataset:
    if file.suffix.lower() in GRID_SUFFIXES:
        return read_grid(file)
    if is_terrain_only(file):
        raise CollocError(
            f"{file} is a terrain model, and holds no observations. Give it as --terrain."
        )
    if gravsoft or file.suffix.lower() == ".gri":
        return read_gravsoft(file, columns=columns)
    try:
        return read_table(file, columns=columns, crs=crs)
    except IsGravsoftGrid:
        return read_gravsoft(file, columns=columns)


def _reader_unless_tracks(ds: xr.Dataset) -> Callable[[Path], xr.Dataset] | None:
    if "featureType" not in ds.attrs and ("xcolloc_format" in ds.attrs or _is_stations(ds)):
        return open_netcdf
    dims = {str(dim).lower() for dim in ds.dims}
    axes = ("x", "y"), ("lon", "lat"), ("longitude", "latitude")
    return read_gmt_grid if any(set(pair) <= dims for pair in axes) else None


def _is_stations(ds: xr.Dataset) -> bool:
    """Points or blocks, with nothing that makes them tracks."""
    try:
        layout = Positions.of(ds)
    except CollocError:
        return False
    is_timed = any(re.match("time|jday", str(name)) for name in ds.variables)
    return len(layout.dims(ds)) == 1 and not (layout.time or layout.arc or is_timed)
