"""A colour scale that suits the values, and its bar."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcolloc.errors import CollocError, finite
from xcolloc.geometry import Array

_PRINTED = {"1e-9 s-2": "Eötvös", "m2 s-2": "m²/s²", "1": ""}


@dataclass(frozen=True)
class Scale:
    """A colour scale. `extend` names the ends at which values lie beyond it."""

    cmap: Any
    low: float
    high: float
    extend: str

    @classmethod
    def from_values(
        cls, values: Array, is_error: bool, cmap: Any, vmin: float | None, vmax: float | None
    ) -> "Scale":
        """Choose a scale on which a few extreme values do not take the colours from the rest."""
        known = values[np.isfinite(values)]
        share = 0.5 if len(known) > 200 else 0.0
        low, high = np.percentile(known, [share, 100 - share])
        if low == high:
            low, high = known.min(), known.max()
        is_signed = not is_error and min(-low, high) > 0.1 * max(-low, high)
        if is_signed:
            low, high = -max(-low, high), max(-low, high)
        if high - low <= 1e-9 * abs(high):
            low, high = low - (0.1 * abs(low) or 1), high + (0.1 * abs(high) or 1)
        low = low if vmin is None else finite("vmin", vmin)
        high = high if vmax is None else finite("vmax", vmax)
        if not low < high:
            raise CollocError(f"The colours would run from {low:g} to {high:g}. Give vmin < vmax.")
        ends = bool(known.min() < low) + 2 * bool(known.max() > high)
        usual = "magma_r" if is_error else "RdBu_r" if is_signed else "viridis"
        return cls(cmap or usual, float(low), float(high), ("neither", "min", "max", "both")[ends])

    @property
    def keywords(self) -> dict[str, Any]:
        return {"cmap": self.cmap, "vmin": self.low, "vmax": self.high}


def add_bar(ax: Any, drawn: Any, scale: Scale, unit: str | None, is_wide: bool) -> None:
    """Add a colour bar under a wide map or beside any other, as long as the map's side."""
    from matplotlib.ticker import MaxNLocator

    ax.apply_aspect()
    side = 0 if is_wide else 1
    share = ax.get_position().size[side] / ax.get_position(original=True).size[side]
    is_tight = getattr(ax.figure.get_layout_engine(), "_compress", False)
    bar = ax.figure.colorbar(
        drawn,
        ax=ax,
        location="bottom" if is_wide else "right",
        extend=scale.extend,
        shrink=0.9 * (1 if is_tight else max(share, 0.4)),
        aspect=28,
        ticks=MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]),
    )
    bar.formatter.set_useOffset(False)
    text = _PRINTED.get(unit or "", unit or "")
    # On its side, an m reads as an E.
    upright = {"rotation": 0, "ha": "left", "va": "center"} if len(text) < 3 and not is_wide else {}
    bar.set_label(text, parse_math=False, **upright)
