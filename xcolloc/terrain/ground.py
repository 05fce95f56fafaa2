"""Where the ground is, and whether a site stands on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcolloc.geometry import Array, Sites
from xcolloc.reference.land import is_land
from xcolloc.terrain.attraction import heights_at
from xcolloc.terrain.height_grid import HeightGrid, owners

# A site within this many metres of sea level, over water, is on a ship.
_AFLOAT = 2.0
# How far a station may be from a terrain model's ground: metres, a share of the cells' size, which
# counts up to a limit, and a share of the relief around.
_SLACK, _SLACK_BY_SIZE, _MOST_BY_SIZE, _SLACK_BY_RELIEF = 25.0, 0.2, 250.0, 0.5


@dataclass(frozen=True, eq=False)
class Ground:
    """The rock under some sites: the grid that holds each, its height, and how sure that is.

    Outside all grids the owner is −1, and the height and the slack are NaN. `is_dry` marks the
    sites on dry land below sea level, or at its edge, and `is_wet` those over the sea floor.
    """

    owners: Array
    heights: Array
    slack: Array
    is_dry: Array
    is_wet: Array

    @classmethod
    def under(cls, grids: Sequence[HeightGrid], sites: Sites) -> "Ground":
        numbers = owners(grids, sites.lon, sites.lat)
        heights, slack = np.full((2, len(sites)), np.nan)
        is_dry, is_wet = np.zeros((2, len(sites)), dtype=bool)
        for number, grid in enumerate(grids):
            inside = numbers == number
            lon, lat = sites.lon[inside], sites.lat[inside]
            heights[inside] = heights_at(grid.heights, *grid.places(lon, lat))
            low, high = heights[inside], heights[inside]
            for east, north in np.array(list(np.ndindex(3, 3))) - 1:
                near = grid.cells(lon + east * grid.lon_step, lat + north * grid.lat_step)
                low, high = (
                    np.minimum(low, grid.heights[near]),
                    np.maximum(high, grid.heights[near]),
                )
                if grid.is_dry is not None:
                    is_dry[inside] |= grid.is_dry[near]
            nearest = grid.cells(lon, lat)
            is_wet[inside] = grid.heights[nearest] < 0
            if grid.is_dry is not None:
                is_wet[inside] &= ~grid.is_dry[nearest]
            by_size = min(_SLACK_BY_SIZE * grid.cell_size, _MOST_BY_SIZE)
            slack[inside] = _SLACK + by_size + _SLACK_BY_RELIEF * (high - low)
        return cls(numbers, heights, slack, is_dry & ~is_wet, is_wet)

    def surface(self, has_sea: bool) -> Array:
        """Return the height of the ground, or of the water over it."""
        return np.where(has_sea & ~self.is_dry, np.maximum(self.heights, 0.0), self.heights)

    def buries(self, heights: Array) -> Array:
        """Tell which sites are in the rock. Few are, so they get twice the slack, unless at 0."""
        return np.asarray(self.heights - heights > np.where(heights == 0, _SLACK, 2 * self.slack))

    def bears(self, heights: Array, has_sea: bool) -> Array:
        is_afloat = (self.surface(has_sea) > self.heights) & (np.abs(heights) <= _AFLOAT)
        return np.asarray(
            (heights - self.heights <= self.slack) & ~self.buries(heights) & ~is_afloat
        )


def is_under_water(grids: Sequence[HeightGrid], sites: Sites) -> Array:
    """Tell which sites are under water, by the land mask where no grid is negative."""
    is_low = sites.height < 0
    if is_low.any():
        low = sites[is_low]
        ground = Ground.under(grids, low)
        is_low[is_low] = ground.is_wet | ~(ground.is_dry | is_land(low.lon, low.lat))
    return np.asarray(is_low)


def is_held(grids: Sequence[HeightGrid], sites: Sites) -> Array:
    """Tell whether some grid has heights of its own around each site."""
    numbers = owners(grids, sites.lon, sites.lat)
    held = numbers >= 0
    for number, grid in enumerate(grids):
        if grid.is_unknown is not None:
            inside = numbers == number
            held[inside] = ~grid.is_unknown[grid.cells(sites.lon[inside], sites.lat[inside])]
    return np.asarray(held)
