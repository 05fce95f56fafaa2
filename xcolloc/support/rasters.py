"""Raster files, opened without reading their values: by GDAL, or as SRTM tiles."""

import functools
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcolloc.errors import CollocError, warn
from xcolloc.support.extras import optional
from xcolloc.support.text import FORMATS_READ, archive_members, first_text, main_member, read_bytes

# Gives the values in some rows and columns, with NaN for no data.
Reader = Callable[[slice, slice], NDArray[Any]]

WGS84 = "EPSG:4326"

_SETTINGS = {
    # Without this GDAL drops the vertical system of a file in GeoTIFF 1.0.
    "GTIFF_REPORT_COMPD_CS": True,
    # Or it leaves an index beside a gzipped file.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": False,
    # With threads, or in one big read, GDAL takes what a cut file lacks for zeros.
    "GDAL_NUM_THREADS": 1,
    "GDAL_ONE_BIG_READ": False,
}
NO_UNIT = "none", "unspecified", "unknown", "undefined"
# How the text of Esri, GRASS, Surfer, VRT, ER Mapper and ZMap begins.
_HEADER = re.compile(
    r"(?i)\s*(n(cols|rows)\s+\d|north:\s*\S+\s+south:|DSAA\s|(<\?xml[^>]*>\s*)?<VRTDataset"
    r"|DatasetHeader\s|(![^\n]*\n\s*)*@.*,\s*GRID\s*,)"
)
# The lines of the header in the rasters that are text, or None if its lines begin with words.
_TEXT_DRIVERS = {"AAIGrid": None, "GSAG": 5}
_SRTM = re.compile(r"(?i)\.hgt(\.gz|\.zip)?$")
_VALUE = rb"(?:[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|[+-]?nan|null)"
_ROW = re.compile(rb"(?i)\s*(?:%s(?:\s+|$))*" % _VALUE)


@dataclass(frozen=True, eq=False)
class Band:
    """One band of a raster, whose `read` applies the scale and the offset."""

    read: Reader
    description: str = ""
    unit: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    is_bytes: bool = False


@dataclass(frozen=True, eq=False)
class Raster:
    """A raster file whose values are not read yet.

    `placement` turns (column, row, 1), counted from the first cell's corner, into x and y. With
    `is_in_metres` those are metres, whatever the unit of a system that is given for it.
    """

    path: Path
    shape: tuple[int, int]
    placement: NDArray[Any]
    crs: str | None
    bands: tuple[Band, ...]
    driver: str = "SRTMHGT"
    tags: dict[str, str] = field(default_factory=dict)
    is_in_metres: bool = False

    @property
    def is_rotated(self) -> bool:
        return bool(self.placement[0, 1] or self.placement[1, 0])

    @property
    def axes(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the x and y of the cells' centres, unless it is rotated."""
        (across, _, x), (_, down, y) = self.placement
        rows, columns = self.shape
        return x + across * (np.arange(columns) + 0.5), y + down * (np.arange(rows) + 0.5)


def is_srtm(path: Path) -> bool:
    return any(map(_SRTM.search, [path.name, *archive_members(path)]))


def is_raster(path: Path) -> bool:
    """Tell whether it is a folder, binary, or text with the header of a raster."""
    if path.is_dir() or is_srtm(path):
        return True
    text = first_text(path)
    # Low heights of 8 or 16 bits pass for one long line of letters.
    is_raw = not re.search(r"[\n\r]|\A[-+.,;\d\seEdD]*\Z", text, re.ASCII)
    return bool(is_raw or re.search(r"[\0-\x08\x0e-\x19]", text[:2048]) or _HEADER.match(text))


def open_raster(path: Path, precision: type = np.float64) -> Raster:
    """Open a raster, whose values will be read as floats of that precision."""
    if is_srtm(path):
        return _srtm_tile(path, precision)
    with _opened(path) as file:
        _require_one_placed_grid(file, path)
        _require_all_values(file, path)
        bands = tuple(
            Band(
                functools.partial(_read, path.absolute(), k + 1, precision),
                file.descriptions[k] or "",
                "" if str(file.units[k]).lower() in NO_UNIT else file.units[k],
                file.tags(k + 1),
                file.dtypes[k] == "uint8",
            )
            for k in range(file.count)
            if file.colorinterp[k].name != "alpha"
        )
        placement = np.reshape(file.transform[:6], (2, 3))
        wkt = file.crs.to_wkt(version="WKT2_2019") if file.crs else None
        return Raster(path, file.shape, placement, wkt, bands, file.driver, file.tags())


def require_gdal(purpose: str, suffix: str = ".tif") -> None:
    """Refuse the work unless GDAL can read files with that suffix."""
    with optional("rasterio", "gis", purpose).Env() as gdal:
        if suffix.lower() == ".jp2" and not any(name.startswith("JP2") for name in gdal.drivers()):
            raise CollocError(
                f"{purpose} needs JPEG 2000, which this GDAL cannot read. With conda, install "
                "libgdal-jp2openjpeg; the rasterio that pip installs has it."
            )


@contextmanager
def quiet_gdal(**settings: Any) -> Iterator[Any]:
    """Yield rasterio, with GDAL so set, and without its warning of a raster that has no place."""
    rasterio = optional("rasterio", "gis", "Work on rasters")
    with warnings.catch_warnings(), rasterio.Env(**_SETTINGS, **settings):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def _address(path: Path) -> str:
    """Return GDAL's name for the file, or for the one raster that it holds packed."""
    whole = path.absolute().as_posix()
    if archive_members(path):
        return f"/vsizip/{{{whole}}}/{main_member(path)}"
    return f"/vsigzip/{whole}" if path.suffix.lower() == ".gz" else whole


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    require_gdal(f"Reading {path}, if it is a GeoTIFF or another raster,", path.suffix)
    with quiet_gdal() as rasterio, rasterio.Env() as gdal:
        drivers = [name for name in gdal.drivers() if name != "XYZ"]
        try:
            file = rasterio.DatasetReader(_address(path), driver=drivers)
        except rasterio.errors.RasterioError as error:
            raise CollocError(
                f"{path} is in no grid format that xcolloc knows, or is truncated, or lacks its "
                f"header file (GDAL says: {error}). {FORMATS_READ}"
            ) from error
        try:
            with file:
                yield file
        except rasterio.errors.RasterioError as error:
            raise CollocError(
                f"GDAL cannot read the values of {path} ({error.__cause__ or error}). It is "
                "truncated, or a file that it names is missing. Fetch it again."
            ) from error


def _require_all_values(file: Any, path: Path) -> None:
    """Refuse a short ENVI file, or text with a word that is no number. GDAL reads both as 0."""
    cells = count = file.count * file.height * file.width
    if file.driver == "ENVI" and (header := file.tags(ns="ENVI")).get("file_compression") != "1":
        size = len(read_bytes(path)) if file.name.startswith("/vsi") else path.stat().st_size
        count = min(
            (size - int(header.get("header_offset", 0))) // np.dtype(file.dtypes[0]).itemsize, cells
        )
    elif file.driver in _TEXT_DRIVERS:
        lines = read_bytes(path).rstrip(b"\x1a").splitlines()
        first = _TEXT_DRIVERS[file.driver] or next(
            (k for k, line in enumerate(lines) if re.match(rb"(?i)\s*" + _VALUE, line)), 0
        )
        for number, line in enumerate(lines[first:], first + 1):
            if not _ROW.fullmatch(line):
                raise CollocError(
                    f"{path}, line {number}: {line[:60].decode(errors='replace')!r} is not a row "
                    "of plain numbers. Correct it, and leave out any marks for thousands."
                )
        count = sum(len(line.split()) for line in lines[first:])
    if count != cells:
        raise CollocError(
            f"{path} has {count:,} values for {file.height} × {file.width} cells. It is truncated, "
            "or its header is wrong."
        )


def _require_one_placed_grid(file: Any, path: Path) -> None:
    if not file.count:
        raise CollocError(
            f"{path} holds {len(file.subdatasets)} rasters. Extract the one that is meant, as "
            "with gdal_translate."
        )
    colours = {colour.name for colour in file.colorinterp}
    if {"red", "green", "blue"} <= colours or (
        file.dtypes[0] == "uint8" and (file.count >= 3 or "palette" in colours)
    ):
        raise CollocError(
            f"{path} is a colour image, and its bands are no heights or other values. Give the "
            "grid that it was drawn from; heights that are coded as colours must be decoded first."
        )
    if file.transform.is_identity or file.transform.is_degenerate:
        raise CollocError(
            f"{path} does not say where its cells lie. Keep its world file or header beside it, "
            "or place it with gdalwarp."
        )
    if len(file.subdatasets) > 1:
        warn(
            f"{path} holds {len(file.subdatasets)} grids, and only the first is read. Extract "
            "another with gdal_translate."
        )


def _read(path: Path, band: int, precision: type, rows: slice, columns: slice) -> NDArray[Any]:
    with _opened(path) as file:
        window = rows.indices(file.height)[:2], columns.indices(file.width)[:2]
        values = file.read(band, window=window, masked=True).astype(precision).filled(np.nan)
        values *= precision(file.scales[band - 1])
        values += precision(file.offsets[band - 1])
        return np.asarray(values)


def _srtm_tile(path: Path, precision: type) -> Raster:
    """Open a 1° tile of big-endian 16-bit heights from the north, with nodes on all four edges."""
    names = " ".join([*archive_members(path), path.name])
    corner = re.search(r"([NS])(\d\d)([EW])(\d\d\d)", names.upper())
    if corner is None:
        raise CollocError(
            f"{path} does not say where it lies. Give it its name back, as N44W072.hgt."
        )
    side = round(np.sqrt((size := len(read_bytes(path))) / 2))
    if side < 2 or 2 * side**2 != size:
        raise CollocError(
            f"{path} is no square of 16-bit heights, so it is truncated. Fetch it again."
        )

    def read(rows: slice, columns: slice) -> NDArray[Any]:
        stored = np.frombuffer(read_bytes(path), ">i2").reshape(side, side)[rows, columns]
        return np.where(stored == -32768, precision(np.nan), stored.astype(precision))

    south = int(corner[2]) * (1 if corner[1] == "N" else -1)
    west, step = int(corner[4]) * (1 if corner[3] == "E" else -1), 1 / (side - 1)
    placement = np.array([[step, 0, west - step / 2], [0, -step, south + 1 + step / 2]])
    return Raster(path, (side, side), placement, WGS84, (Band(read, unit="m"),))
