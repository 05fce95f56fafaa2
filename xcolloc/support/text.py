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

from xcolloc.errors import CollocError
from xcolloc.support.files import PathLike, existing_file
from xcolloc.support.formats import FORMATS_READ

# Among all code pages, a lone ° or µ in a short table is often taken for another letter.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_TYPOGRAPHY = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
# The colours of a terminal, and the mark with which DOS ends a file.
_CONTROLS = re.compile(rb"\x1b\[[0-9;]*m|\x1a+\Z")
_DESCRIPTION = re.compile(r"\.(dfn|des|met|h77t|pdf)$", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class TextFile:
    path: Path
    lines: list[str]

    def error(self, index: int | None, problem: str) -> CollocError:
        """`index` counts from 0, the message from 1."""
        where = self.path if index is None else f"{self.path}, line {index + 1}"
        return CollocError(f"{where}: {problem}")

    def number(self, index: int, word: str) -> float:
        """A finite number, with a Fortran exponent or an ordinary one."""
        if is_number(word):
            value = float(word.lower().replace("d", "e"))
            if abs(value) < float("inf"):
                return value
        hint = " Use a point as the decimal mark." if "," in word else " Correct the line."
        raise self.error(index, f"{word[:40]!r} is not a number.{hint}")


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


@contextmanager
def _unpacked(file: Path) -> Iterator[Any]:
    """Open a plain or gzipped file, or the largest one in a zip archive."""
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(file.open("rb"))
            start = stream.peek(4)[:4]
            if start[:2] == b"\x1f\x8b":
                stream = stack.enter_context(gzip.open(stream))
            elif start == b"PK\x03\x04":
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(_only_member(file, archive)))
            yield stream
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise CollocError(f"{file} is truncated or corrupt ({error}). Fetch it again.") from error
    except RuntimeError as error:
        raise CollocError(f"{file} cannot be unpacked ({error}). Unpack it first.") from error


def _only_member(file: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """A model often comes with a licence or a note beside it, which are far smaller."""
    members = [each for each in archive.infolist() if not _DESCRIPTION.search(each.filename)]
    *others, largest = sorted(members or archive.infolist(), key=lambda each: each.file_size)
    alike = [each for each in others if Path(each.filename).suffix == Path(largest.filename).suffix]
    if any(each.file_size > largest.file_size / 100 for each in alike):
        raise CollocError(
            f"{file} is an archive of several files. Give one of them. {FORMATS_READ}"
        )
    return largest


def read_bytes(path: PathLike) -> bytes:
    with _unpacked(existing_file(path)) as stream:
        return bytes(stream.read())


def archive_members(path: Path) -> list[str]:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.namelist()
    return []


def companion(path: Path, suffix: str) -> TextFile | None:
    """Read the file with that suffix that lies beside this one, or in the same zip archive."""
    for name in (name for name in archive_members(path) if name.lower().endswith(suffix)):
        with zipfile.ZipFile(path) as archive:
            return _decoded(path, archive.read(name))
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    beside = [plain.with_suffix(form) for form in (suffix, suffix.upper())]
    return next((read_text(file) for file in beside if file.is_file()), None)


def _encoding(file: Path, data: bytes) -> str:
    guess = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    if guess["encoding"] is None:
        raise CollocError(f"{file} holds binary data, and not text. {FORMATS_READ}")
    return guess["encoding"]


def read_text(path: PathLike, encoding: str | None = None) -> TextFile:
    return _decoded(existing_file(path), read_bytes(path), encoding)


def _decoded(file: Path, data: bytes, encoding: str | None = None) -> TextFile:
    data = _CONTROLS.sub(b"", data)
    try:
        text = data.decode(encoding or _encoding(file, data))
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
    file = existing_file(path)
    with _unpacked(file) as stream:
        encoding = _encoding(file, stream.peek(4096))
        with io.TextIOWrapper(stream, encoding, "replace") as lines:
            yield from (_plain(line).rstrip("\x1a\n") for line in lines)


def _plain(text: str) -> str:
    for odd, plain in _TYPOGRAPHY.items():
        text = text.replace(odd, plain)
    return text
