"""Access to matplotlib, which is optional."""

from typing import Any

from xcolloc.errors import CollocError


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
