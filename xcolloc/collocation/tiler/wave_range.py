"""The range of waves whose strength may change from place to place."""

import functools

import numpy as np

from xcolloc.covariance.curves import distance_to_fall
from xcolloc.covariance.interface import (
    last_long_degree,
    listed_degrees,
    own_quantity,
    potential_variances,
)
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.quantities import VERTICAL_GRADIENT, Quantity


def last_even_degree(model: CovarianceModel, window: float) -> int:
    """Of the long waves, whose strength is the same everywhere. `window` is in degrees."""
    last = last_long_degree(model) if model.low_degrees else _last_ragged_degree(model)
    return last or int(min(180 / window, 10_000))


def _last_ragged_degree(model: CovarianceModel) -> int:
    """In a plain list, where a field's errors end and a smooth rule takes over; else 0."""
    variances = np.trim_zeros(
        potential_variances(model, np.arange(float(listed_degrees(model)))), "b"
    )
    bends = np.abs(np.diff(np.log(np.maximum(variances, 1e-300)), 2))
    last = int(np.flatnonzero(bends > 0.05).max(initial=0))
    return last if 20 < last < len(variances) - 50 else 0


def _probe_quantity(model: Model) -> Quantity:
    return VERTICAL_GRADIENT if isinstance(model, CovarianceModel) else own_quantity(model)


@functools.lru_cache(maxsize=64)
def finest_spacing(model: Model) -> float:
    """Return the degrees within which the strength cannot be told to change."""
    return 1.2 * distance_to_fall(model, _probe_quantity(model), 0.5)
