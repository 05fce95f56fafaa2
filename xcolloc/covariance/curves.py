"""A model's covariance as a curve: how far it reaches, and its picture."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from xcolloc.errors import CollocError, one_of
from xcolloc.quantities import Quantity
from xcolloc.support.extras import axes_or_new


def distance_to_fall(model: Any, quantity: Quantity, share: float) -> float:
    """Find the degrees at which the covariance first drops below a share of the variance."""
    level, near = share * float(model.function(quantity.name, 0.0)), 0.0
    for far in 1.0, 10.0, 180.0:
        distances = np.append(near, np.geomspace(max(near, 1e-4), far, 80))
        below = np.flatnonzero(model.function(quantity.name, distances) < level)
        if len(below):
            ends = distances[below[0] - 1], distances[below[0]]
            return float(brentq(lambda d: model.function(quantity.name, d) - level, *ends))
        near = far
    return 180.0


def squared(unit: str) -> str:
    return f"({unit})²" if " " in unit else f"{unit}²"


def plot_model(model: Any, quantity: Quantity, kind: str, ax: Any) -> Any:
    one_of("kind", kind, ("covariance", "degree_variances"))
    label = type(model).__name__
    if kind == "covariance":
        distances = np.linspace(0, min(6 * distance_to_fall(model, quantity, 0.5), 180), 400)
        ax = axes_or_new(ax)
        ax.plot(distances, model.function(quantity.name, distances), label=label)
        ax.set(xlabel="distance (°)", ylabel=f"covariance ({squared(quantity.unit)})")
    else:
        if not hasattr(model, "degree_variances"):
            raise CollocError(f'{label} has no degree variances; plot kind="covariance".')
        variances = model.degree_variances(50_000, quantity.name)
        shown = np.flatnonzero(variances[2:] > 1e-10 * variances.max()) + 2
        ax = axes_or_new(ax)
        ax.loglog(shown, variances[shown], label=label)
        ax.set(xlabel="degree", ylabel=f"degree variance ({squared(quantity.unit)})")
    ax.set_title(quantity.long_name)
    ax.grid(True, alpha=0.3)
    return ax
