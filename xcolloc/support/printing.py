"""Printing that cannot fail on a character, whatever the code page of the console or the log."""

import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO

_IN_ASCII = {"°": " deg", "×": "x", "±": "+/-", "−": "-", "–": "-", "′": "'", "″": '"', "µ": "u"}
_wording: ContextVar[Callable[[str], str]] = ContextVar("wording", default=str)


@contextmanager
def worded_by(wording: Callable[[str], str]) -> Iterator[None]:
    """Let a command turn the advice in whatever is said into advice about its flags."""
    token = _wording.set(wording)
    try:
        yield
    finally:
        _wording.reset(token)


def worded(text: str) -> str:
    return _wording.get()(text)


def say(text: str, stream: TextIO | None = None, *, as_is: bool = False) -> None:
    """Print at once, by default to the standard output."""
    stream = stream or sys.stdout
    print(printable(text if as_is else worded(text), stream), file=stream, flush=True)


def printable(text: str, stream: TextIO | None = None) -> str:
    """Give each character that the stream cannot encode its nearest plain spelling."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return "".join(_spelled(character, encoding) for character in text)


def _spelled(character: str, encoding: str) -> str:
    try:
        character.encode(encoding)
    except UnicodeEncodeError:
        unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
        return _IN_ASCII.get(character) or unaccented or ascii(character)[1:-1]
    return character
