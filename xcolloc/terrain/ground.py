"""Where the ground is, and whether a site stands on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcolloc.geometry import Array, Sites
from xcolloc.terrain.attraction import heights_at
from xcolloc.terrain.height_grid import HeightGrid, owners

# A site within this many metres of sea level, over water, is on a ship.
_AFLOAT = 2.0
# How far a station may be from a terrain model's ground: metres, a share of the cells' size, which
# counts up to a limit, and a share of the relief around.
_SLACK, _SLACK_BY_SIZE, _MOST_BY_SIZE, _SLACK_BY_RELIEF = 25.0, 0.2, 250.0, 0.5


@dataclass(frozen=True, eq=False)
class Ground:
    """Under some sites: the grid that holds each, the height of the rock, and how sure that is.

    Outside all grids the owner is −1 and the rest NaN.
    """

    owners: Array
    heights: Array
    slack: Array

    @classmethod
    def under(cls, grids: Sequence[HeightGrid], sites: Sites) -> "Ground":
        numbers = owners(grids, sites.lon, sites.lat)
        heights, slack = np.full((2, len(sites)), np.nan)
        for number, grid in enumerate(grids):
            own = numbers == number
            lon, lat = sites.lon[own], sites.lat[own]
            heights[own] = heights_at(grid.heights, *grid.places(lon, lat))
            low, high = heights[own], heights[own]
            for east, north in np.array(list(np.ndindex(3, 3))) - 1:
                near = grid.heights[
                    grid.cells(lon + east * grid.lon_step, lat + north * grid.lat_step)
                ]
                low, high = np.minimum(low, near), np.maximum(high, near)
            by_size = min(_SLACK_BY_SIZE * grid.cell_size, _MOST_BY_SIZE)
            slack[own] = _SLACK + by_size + _SLACK_BY_RELIEF * (high - low)
        return cls(numbers, heights, slack)

    def buries(self, heights: Array) -> Array:
        """Few measure underground, so a site gets twice the slack; but height 0 is a default."""
        return np.asarray(self.heights - heights > np.where(heights == 0, _SLACK, 2 * self.slack))

    def bears(self, heights: Array, has_sea: bool) -> Array:
        is_afloat = has_sea & (self.heights < 0) & (np.abs(heights) <= _AFLOAT)
        return np.asarray(
            (heights - self.heights <= self.slack) & ~self.buries(heights) & ~is_afloat
        )
