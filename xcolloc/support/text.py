"""The one place where bytes of a text file become lines."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import chardet
import numpy as np
from numpy.typing import NDArray

from xcolloc.errors import CollocError
from xcolloc.support.files import PathLike, existing_file

FORMATS_READ = (
    "xcolloc reads tables (CSV and other text, .xlsx, Geosoft XYZ, ASEG-GDF2, MGD77 and MGD77T) "
    "with xc.read_table; grids (netCDF, GRAVSOFT, ICGEM, GTX, ISG, SRTM, GeoTIFF and other rasters "
    "of GDAL) with xc.read_grid; altimetry in netCDF with xc.open_tracks; and coefficients with "
    "xc.ReferenceField.from_icgem. Text may be gzipped or zipped. Export anything else as CSV or "
    "GeoTIFF."
)
# Among all code pages, a lone ° or µ in a short table is often taken for another letter.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_TYPOGRAPHY = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
# The colours of a terminal, and the mark with which DOS ends a file.
_CONTROLS = re.compile(rb"\x1b\[[0-9;]*m|\x1a+\Z")
# What only describes the data that lie beside it.
SIDECAR = re.compile(
    r"(?i)\.(dfn|des|met|h77t|pdf|prj|hdr|xml|ovr|msk|stx|sgrd|tfw|wld|jgw|pgw|j2w|num|swb)$"
    r"|^__MACOSX/"
)
# Beside their heights, terrain products have masks, counts and a preview. GDAL opens the header.
_MAIN_RASTER = re.compile(r"(?i)(dem|dsm|dtm)\.(tiff?|img|bil|flt|asc|jp2)$|hdr\.adf$|\.ers$")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class TextFile:
    path: Path
    lines: list[str]

    def error(self, index: int | None, problem: str) -> CollocError:
        """Make an error that names the line. `index` counts from 0, the message from 1."""
        where = self.path if index is None else f"{self.path}, line {index + 1}"
        return CollocError(f"{where}: {problem}")

    def number(self, index: int, word: str) -> float:
        """Read a finite number, with a Fortran exponent or an ordinary one."""
        if is_number(word):
            value = float(word.lower().replace("d", "e"))
            if abs(value) < float("inf"):
                return value
        hint = " Use a point as the decimal mark." if "," in word else " Correct the line."
        raise self.error(index, f"{word[:40]!r} is not a number.{hint}")

    def numbers(self, start: int = 0) -> NDArray[Any]:
        """Return the numbers between the blanks of all lines from `start` on."""
        lines = enumerate(self.lines[start:], start)
        return np.array([self.number(k, word) for k, line in lines for word in line.split()])

    def table(self, start: int, rows: int, columns: int) -> NDArray[Any]:
        """Return the `numbers` from that line on, which must fill that shape."""
        values = self.numbers(start)
        if len(values) != rows * columns or min(rows, columns) < 1:
            problem = f"it has {len(values):,} values for {rows} × {columns} nodes."
            raise self.error(None, f"{problem} It is truncated, or its header is wrong.")
        return values.reshape(rows, columns)


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


@contextmanager
def _unpacked(file: Path) -> Iterator[Any]:
    """Open a plain or gzipped file, or the main one in a zip archive."""
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(file.open("rb"))
            start = stream.peek(4)[:4]
            if start[:2] == b"\x1f\x8b":
                stream = stack.enter_context(gzip.open(stream))
            elif start == b"PK\x03\x04":
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(main_member(file)))
            yield stream
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise CollocError(f"{file} is truncated or corrupt ({error}). Fetch it again.") from error
    except RuntimeError as error:
        raise CollocError(f"{file} cannot be unpacked ({error}). Unpack it first.") from error


def archive_members(path: Path) -> dict[str, int]:
    """Return the size of each file in a zip archive. Any other file has none."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return {member.filename: member.file_size for member in archive.infolist()}
    return {}


def main_member(path: Path) -> str:
    """Name the file that a zip archive was made for. A licence or a note is far smaller."""
    sizes = archive_members(path)
    names = [name for name in sizes if not SIDECAR.search(name)] or list(sizes)
    *others, largest = sorted([*filter(_MAIN_RASTER.search, names)] or names, key=sizes.__getitem__)
    alike = [name for name in others if Path(name).suffix == Path(largest).suffix]
    is_document = "_rels/.rels" in sizes or "mimetype" in sizes
    if is_document or any(sizes[name] > sizes[largest] / 100 for name in alike):
        raise CollocError(
            f"{path} is an archive of several files. Unpack it, and give those that are meant. "
            + FORMATS_READ
        )
    return largest


def read_bytes(path: PathLike) -> bytes:
    with _unpacked(existing_file(path)) as stream:
        return bytes(stream.read())


def companion(path: Path, suffix: str) -> TextFile | None:
    """Read the file with that suffix that lies beside this one, or in the same zip archive."""
    for name in (name for name in archive_members(path) if name.lower().endswith(suffix)):
        with zipfile.ZipFile(path) as archive:
            return _decoded(path, archive.read(name))
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    beside = [plain.with_suffix(form) for form in (suffix, suffix.upper(), suffix.title())]
    return next((read_text(file) for file in beside if file.is_file()), None)


def _encoding(data: bytes) -> str:
    """Guess the encoding. Binary data have none, and show by their control characters in any."""
    guess = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    return guess["encoding"] or "latin-1"


def first_text(path: Path) -> str:
    """Return as much of a file as tells its format."""
    with _unpacked(path) as stream:
        data = bytes(stream.read(50_000))
    return data.decode(_encoding(data), "replace")


def read_text(path: PathLike, encoding: str | None = None) -> TextFile:
    return _decoded(existing_file(path), read_bytes(path), encoding)


def _decoded(file: Path, data: bytes, encoding: str | None = None) -> TextFile:
    data = _CONTROLS.sub(b"", data)
    try:
        text = data.decode(encoding or _encoding(data))
    except (LookupError, UnicodeError) as error:
        raise CollocError(
            f"{file} cannot be decoded ({error}). Save it as UTF-8, or give its encoding=."
        ) from error
    lines = _plain(text).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if "\0" in text:
        index = next(k for k, line in enumerate(lines) if "\0" in line)
        raise TextFile(file, lines).error(index, f"binary data, and not text. {FORMATS_READ}")
    return TextFile(file, lines)


def streamed_lines(path: PathLike) -> Iterator[str]:
    """Yield the lines of a file of numbers that may be larger than memory."""
    with _unpacked(existing_file(path)) as stream:
        lines = io.TextIOWrapper(stream, _encoding(stream.peek(4096)), "replace")
        yield from (_plain(line).rstrip("\x1a\n") for line in lines)


def _plain(text: str) -> str:
    for odd, plain in _TYPOGRAPHY.items():
        text = text.replace(odd, plain)
    return text
