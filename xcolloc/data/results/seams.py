"""Where tiles overlap they predict the same place twice, which is a check that costs nothing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xcolloc.data.conventions.metadata import error_name
from xcolloc.errors import warn
from xcolloc.geometry import Array

# Assumed: a tile with less weight than this is too near its own edge to be judged.
_LEAST_WEIGHT = 0.2
# Assumed: it is worth saying if such a share of the shared places differ by so many errors,
_TOO_FAR = {0.1: 0.5, 0.01: 1.5}
# and at least so many places do.
_FEWEST = 5


class Seams:
    """The overlaps of tiles in one chunk, which predict places twice and so check each other."""

    def __init__(self, shape: tuple[int, ...], names: Sequence[str]) -> None:
        self._shape, self._names = shape, names
        self._ranges: dict[str, Array] = {}

    def add(self, place: Any, weights: Array, columns: Mapping[str, Array]) -> None:
        is_shared = (weights >= _LEAST_WEIGHT) & (weights <= 1 - _LEAST_WEIGHT)
        for name in self._names if is_shared.any() else ():
            if name not in self._ranges:
                self._ranges[name] = np.full((3, *self._shape), -np.inf)
            values = columns.get(name, 0 * weights)
            errors = columns.get(error_name(name), 0 * weights)
            for most, part in zip(self._ranges[name], (values, -values, errors), strict=True):
                most[place] = np.maximum(most[place], np.where(is_shared, part, -np.inf))

    def warn_of_steps(self) -> None:
        for highest, less_lowest, error in self._ranges.values():
            is_shared = highest + less_lowest > 0
            ratios = (highest + less_lowest)[is_shared] / np.maximum(error[is_shared], 1e-300)
            if any(
                np.sum(ratios > far) >= max(share * len(ratios), _FEWEST)
                for share, far in _TOO_FAR.items()
            ):
                warn(
                    "Neighbouring tiles differ by a good part of the stated error where they "
                    "overlap, so the map has steps there. If a cap or max_tile_observations is "
                    "set, raise it. Otherwise the model or the noise does not suit the data."
                )
