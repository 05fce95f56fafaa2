"""The package's error and warning, and checks of plain arguments."""

import math
import numbers
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class CollocError(ValueError):
    """Input that xcolloc cannot use. The message names the cause and the remedy.

    It is a ValueError.

    Examples
    --------
    >>> import xcolloc as xc
    >>> try:
    ...     xc.grid((0, 10, 40, 50), -1)
    ... except xc.CollocError:
    ...     print("refused")
    refused
    """


class CollocWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    In a script that runs unattended, it is wise to make these errors.

    Examples
    --------
    >>> import xcolloc as xc
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", xc.CollocWarning)
    ...     at = xc.grid((0, 10, 40, 50), 1)
    """


class Caller:
    """The user's line that started some work. Calling it warns there, once for each message."""

    def __init__(self, filename: str, line: int, module: str, shown: Any = None) -> None:
        """Keep the line, and the module's registry `shown`, by which Python skips repeats."""
        self.place, self._shown = (filename, line, module), shown
        self.messages: set[str] = set()
        self._lock = threading.Lock()

    @classmethod
    def here(cls) -> "Caller":
        frame = sys._getframe()
        while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USER:
            frame = frame.f_back
        module = frame.f_globals.get("__name__", "<string>")
        shown = frame.f_globals.setdefault("__warningregistry__", {})
        return cls(frame.f_code.co_filename, frame.f_lineno, module, shown)

    def is_new(self, message: str) -> bool:
        with self._lock:
            is_new = message not in self.messages
            self.messages.add(message)
        return is_new

    def __call__(self, message: str) -> None:
        if self.is_new(message):
            warnings.warn_explicit(message, CollocWarning, *self.place, registry=self._shown)


_NOT_THE_USER = ("xcolloc", "contextlib", "functools")
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def warn(message: str) -> None:
    (_listener.get() or Caller.here())(message)


def current_caller() -> Caller:
    listener = _listener.get()
    return listener if isinstance(listener, Caller) else Caller.here()


@contextmanager
def warnings_to(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def one_call() -> Iterator[None]:
    """Make all work inside, on whatever thread, warn at the user's present line."""
    with warnings_to(_listener.get() or Caller.here()):
        yield


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """List the package's warnings while they are shown, also those of dask tasks."""
    messages: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *more: Any, **named: Any) -> None:
        messages.extend([str(message)] * issubclass(category, CollocWarning))
        show(message, category, *more, **named)

    warnings.showwarning = note
    try:
        yield messages
    finally:
        warnings.showwarning = show


def finite(name: str, value: Any) -> float:
    if type(value).__module__.partition(".")[0] in ("pint", "astropy"):
        raise CollocError(
            f"{name} is {value}; give a plain number, in the unit that help() states."
        )
    if isinstance(value, bool) or not _is_real(value) or not math.isfinite(value):
        raise CollocError(f"{name} is {value!r}; give a finite number.")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        wanted = "zero or a positive number" if or_zero else "a positive number"
        raise CollocError(f"{name} is {value!r}; give {wanted}.")
    return number


def whole_number(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    number = finite(name, value)
    if number != int(number) or not least <= number <= most:
        span = f"of at least {least}" if math.isinf(most) else f"from {least} to {most:,}"
        raise CollocError(f"{name} is {value!r}; give a whole number {span}.")
    return int(number)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise CollocError(f"Unknown {name} {value!r}; use one of: {', '.join(choices)}.")
    return value


def _is_real(value: Any) -> bool:
    is_scalar_array = getattr(value, "shape", None) == () and value.dtype.kind in "fiu"
    return isinstance(value, numbers.Real) or is_scalar_array
