"""Packages that only some users need, and that come with an extra."""

import importlib
from typing import Any

from xcolloc.errors import CollocError


def optional(module: str, extra: str, needed_for: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CollocError(
            f"{needed_for} needs the package {module.partition('.')[0]}. Install xcolloc with the "
            f'extra [{extra}], as in pip install ".[{extra}]".'
        ) from error


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise CollocError(
            "Plots need matplotlib. Install it, or install xcolloc with the extra [plot]."
        ) from error
    return matplotlib.pyplot


def axes_or_new(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax
