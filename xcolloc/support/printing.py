"""Printing that cannot fail on a character, whatever the code page of the console or the log."""

import sys
import unicodedata
from typing import TextIO

_IN_ASCII = {"°": " deg", "×": "x", "±": "+/-", "−": "-", "–": "-", "′": "'", "″": '"', "µ": "u"}


def say(text: str, stream: TextIO | None = None) -> None:
    """Print at once, by default to the standard output."""
    stream = stream or sys.stdout
    print(printable(text, stream), file=stream, flush=True)


def printable(text: str, stream: TextIO | None = None) -> str:
    """With the nearest plain spelling of each character that the stream cannot encode."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return "".join(_spelled(character, encoding) for character in text)


def _spelled(character: str, encoding: str) -> str:
    try:
        character.encode(encoding)
    except UnicodeEncodeError:
        unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
        return _IN_ASCII.get(character) or unaccented or ascii(character)[1:-1]
    return character
