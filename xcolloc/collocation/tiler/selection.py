"""Which cells of the pyramids make the system of one tile."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xcolloc.collocation.tiler.pyramid import Pyramid
from xcolloc.collocation.tiler.stack import Stack
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Box

_FINEST, _COARSEST = 0.05, 2.0
# Experiment (dense simulated surveys): a band that ends beyond this share of a tile is a mean
# over the cells around the tile, and needs them so fine.
_LONG_WAVE, _FOR_LONG_WAVES = 0.25, 0.15


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The rule by which a tile chooses its cells.

    `coarseness` is the greatest side of a cell over its distance. `limit` bounds the rows.

    A tile takes finer cells as long as it keeps within `cheap_rows`. For `faint`, see
    `NearCells.chosen`. With `keeps_core`, no limit merges the cells in the tile itself. `wave` is
    the longest wavelength at which a wanted band ends, in degrees.
    """

    coarseness: float
    limit: int
    cheap_rows: int = 0
    faint: float = 1.0
    keeps_core: bool = False
    wave: float = 0.0

    def cells(self, pyramids: list[Pyramid], core: Box, cap: float) -> tuple[Stack | None, int]:
        """Return the cells, and how many the limit merged away if no averaging was asked for."""
        in_reach = [pyramid.near(core, cap) for pyramid in pyramids]

        def around(coarseness: float, least: float) -> list[Array]:
            return [
                near.chosen(
                    self.faint, coarseness, least * (near.gaps > 0 if self.keeps_core else 1)
                )
                for near in in_reach
            ]

        chosen = self._within_limit(around, core)
        parts = [p.stack[rows] for p, rows in zip(pyramids, chosen, strict=True) if len(rows)]
        if not parts:
            return None, 0
        stack = Stack.join(parts)
        order = stack.in_kinds()
        merged_away = 0 if self.coarseness else _count(around(0.0, 0.0)) - len(stack)
        return stack if np.all(np.diff(order) > 0) else stack[order], merged_away

    def _within_limit(
        self, around: Callable[[float, float], list[Array]], core: Box
    ) -> list[Array]:
        """Choose the cells. Over the limit they grow faster with distance, then everywhere."""
        coarseness, least, cheap = self.coarseness, 0.0, min(self.cheap_rows, self.limit)
        if self.wave > _LONG_WAVE * (core.north - core.south):
            coarseness = min(coarseness, _FOR_LONG_WAVES)
        chosen = around(coarseness, least)
        while coarseness > _FINEST and _count(chosen) < 0.75 * cheap:
            coarseness /= 1.5
            if _count(finer := around(coarseness, least)) > cheap:
                return chosen
            chosen = finer
        while _count(chosen) > self.limit:
            if least > 360:
                raise CollocError(
                    f"Even at their coarsest, the data around a tile make over {self.limit:,} "
                    "rows. Raise max_tile_observations, or lower the cap."
                )
            if coarseness < _COARSEST:
                coarseness = min(1.5 * coarseness + 0.05, _COARSEST)
            else:
                least = max(1.5 * least, (core.north - core.south) / 250)
            chosen = around(coarseness, least)
        return chosen


def _count(chosen: list[Array]) -> int:
    return sum(map(len, chosen))
