"""An empirical covariance function, with a model's curve through it."""

from typing import Any

import numpy as np
import xarray as xr

from xcolloc.covariance.curves import squared
from xcolloc.geometry import Array

# Model functions run northward, so north is the longitudinal part and east the transverse.
_BOTH = ["deflection_north", "deflection_east"]
_PARTS = {"longitudinal": _BOTH[:1], "transverse": _BOTH[1:]} | dict.fromkeys(_BOTH, _BOTH)


def model_curve(table: xr.Dataset, model: Any, distances: Array) -> Array:
    attrs = table.covariance.attrs
    first, second = (_PARTS.get(attrs[key], [attrs[key]]) for key in ("first", "second"))
    curves = [
        model.function(a, distances, other=b, height=attrs["mean_height"])
        for a, b in zip(first, second, strict=False)
    ]
    return np.asarray(np.mean(curves, axis=0))


def plot_empirical(table: xr.Dataset, model: Any, ax: Any, shift: float = 0.0) -> None:
    """Draw the empirical covariances, and the model's curve with `shift` added."""
    attrs, distances = table.covariance.attrs, table.distance.values
    ax.plot(distances, table.covariance.values, "o", markersize=4, label="empirical")
    if model is not None:
        fine = np.linspace(0, distances.max(), 400)
        label = type(model).__name__ + ", shifted" * bool(shift)
        ax.plot(fine, model_curve(table, model, fine) + shift, label=label)
    if not shift:
        ax.axhline(0, color="0.6", linewidth=0.6)
    units = attrs["first_unit"], attrs["second_unit"]
    unit = squared(units[0]) if units[0] == units[1] else " · ".join(units)
    ax.set(xlabel="distance (°)", ylabel=f"covariance ({unit})")
    ax.set_title(attrs["long_name"], parse_math=False)
    ax.legend()
