"""The one place where bytes of a text file become lines."""

import codecs
import gzip
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from xcolloc.errors import CollocError
from xcolloc.support.files import PathLike, existing_file

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class TextFile:
    path: Path
    lines: list[str]
    encoding_is_guessed: bool = False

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


def read_text(path: PathLike, encoding: str | None = None) -> TextFile:
    file = existing_file(path)
    try:
        data = file.read_bytes()
        if data[:2] == b"\x1f\x8b":
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise CollocError(f"{file} is truncated or corrupt ({error}). Fetch it again.") from error
    text, guessed = _decode(file, data, encoding)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise CollocError(f"{file}, line {line}: binary data. Save the file as text.")
    if not text.isascii():
        for odd, plain in _TYPOGRAPHY.items():
            text = text.replace(odd, plain)
    lines = text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return TextFile(file, lines, guessed)


def _decode(file: Path, data: bytes, encoding: str | None) -> tuple[str, bool]:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8"), False
    except LookupError as error:
        raise CollocError(f"Unknown encoding {encoding!r}; try 'cp1252' or 'utf-8'.") from error
    except UnicodeError as error:
        if encoding is None:
            # Numbers read the same in every code page; only names and labels can suffer.
            return data.decode("cp1252", errors="replace"), True
        raise CollocError(
            f"{file} is not valid {encoding} ({error}). It is corrupt or has another encoding."
        ) from error
