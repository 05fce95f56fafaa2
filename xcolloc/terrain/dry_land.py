"""Which of a terrain's negative heights are dry land, and which lie under water.

The land mask is good to 1′ only, so it never draws a coast. It decides for whole *basins*, which
are the connected cells below the water's level, and the terrain's own outline stays.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from xcolloc.geometry import Array, Box, Sites
from xcolloc.reference.land import is_all
from xcolloc.reference.smooth_heights import smooth_heights
from xcolloc.terrain.height_grid import HeightGrid

# Metres. Polders go down to −7, and the floor of the Dead Sea, in the lowest valley, to about −750.
_LOWEST_POLDER, _LOWEST_VALLEY = -10.0, -850.0
# Degrees. The mask and a terrain agree on a coast to the first. The mask lacks narrow fjords, which
# are assumed to lie within the second of its sea.
_COAST, _FJORD = 0.05, 0.3
# Metres. The 5′ heights are higher than this around a fjord, and lower in a dry basin by the sea.
_UPLAND = 20.0
# The mask counts these as land, and a terrain may hold their floors, which lie below sea level.
_UNDER_LAKES_AND_ICE = {
    "southern Caspian": Box(48.9, 53.0, 36.6, 42.5),
    "northern Caspian": Box(47.5, 51.2, 42.5, 45.0),
    "Baikal": Box(103.5, 110.0, 51.3, 56.0),
    "Ladoga": Box(29.7, 33.0, 59.8, 61.8),
    "Tanganyika and Malawi": Box(29.0, 35.3, -14.5, -3.2),
    "Great Lakes": Box(-92.2, -76.0, 41.5, 49.1),
    "Great Slave and Great Bear": Box(-125.2, -108.8, 60.8, 67.1),
    "Greenland": Box(-54.0, -24.0, 67.0, 82.0),
    "Antarctica": Box(-180.0, 180.0, -90.0, -65.0),
}
# Around the Caspian the water begins a little under its surface, which is at −28 m.
_CASPIAN_LOWLAND, _CASPIAN_LEVEL = Box(44.0, 58.0, 36.0, 51.5), -30.0
_NEIGHBOURS = np.ones((3, 3))


def with_dry_land(grid: HeightGrid) -> HeightGrid:
    is_negative = grid.heights < 0
    if not is_negative.any():
        return grid
    is_dry = is_negative & (~_in_wet_basins(grid) | _in_polders(grid))
    return replace(grid, is_dry=is_dry) if is_dry.any() else grid


def _in_wet_basins(grid: HeightGrid) -> Array:
    lon, lat, heights = grid.lon, grid.lat, grid.heights
    is_low = heights < 0
    is_low &= ~(_CASPIAN_LOWLAND.holds(lon, lat[:, None]) & (heights >= _CASPIAN_LEVEL))
    basins, count = ndimage.label(is_low, _NEIGHBOURS)
    at_sea, is_deep = is_all("sea", lon, lat), heights < _LOWEST_POLDER
    # A shallow basin that lies mostly at sea is a lagoon.
    sizes, sizes_at_sea = (
        np.bincount(basins[cells], minlength=count + 1) for cells in (is_low, is_low & at_sea)
    )
    is_wet = sizes_at_sea > sizes / 2
    is_wet[basins[(is_deep & at_sea) | (heights < _LOWEST_VALLEY)]] = True
    for box in _UNDER_LAKES_AND_ICE.values():
        is_wet[basins[np.ix_(box.holds_lat(lat), box.lon_excess(lon) <= 0)]] = True
    is_undecided = is_deep & is_low & ~is_wet[basins]
    if is_undecided.any():
        numbers, row, column = _lowest_cells(grid, basins, is_undecided)
        is_by_the_sea = ~is_all("land", lon, lat, _FJORD)[row, column]
        is_wet[numbers] = is_by_the_sea & _is_upland(grid, row, column)
    return np.asarray(is_low & is_wet[basins])


def _in_polders(grid: HeightGrid) -> Array:
    """Find shallows that reach inland. Few grids resolve the dikes that part them from the sea."""
    is_shallow = (grid.heights < 0) & (grid.heights >= _LOWEST_POLDER)
    if not is_shallow.any():
        return np.asarray(is_shallow)
    is_shallow &= is_all("land", grid.lon, grid.lat)
    # The shallow edge of a fjord or a lake borders on deep water.
    is_shallow &= ~ndimage.maximum_filter(grid.heights < _LOWEST_POLDER, 3)
    patches, count = ndimage.label(is_shallow)
    is_inland = is_shallow & is_all("land", grid.lon, grid.lat, _COAST)
    numbers, row, column = _lowest_cells(grid, patches, is_inland)
    is_polder = np.zeros(count + 1, dtype=bool)
    is_polder[numbers] = ~_is_upland(grid, row, column)
    return np.asarray(is_polder[patches])


def _lowest_cells(grid: HeightGrid, patches: Array, among: Array) -> tuple[Array, Array, Array]:
    """Return the number of each patch that has such cells, and the row and column of its lowest."""
    rows, columns = np.nonzero(among)
    rising = np.argsort(grid.heights[rows, columns])
    numbers, first = np.unique(patches[rows, columns][rising], return_index=True)
    return numbers, rows[rising[first]], columns[rising[first]]


def _is_upland(grid: HeightGrid, rows: Array, columns: Array) -> Array:
    if not len(rows):
        return np.zeros(0, dtype=bool)
    return np.asarray(smooth_heights(Sites.at(grid.lon[columns], grid.lat[rows])) > _UPLAND)
