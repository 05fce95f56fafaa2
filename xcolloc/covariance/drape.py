"""The smooth ground below which shallow sources lie."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.geometry import METRES_PER_DEGREE, Array, Box, Sites, lon_span, wrap

# It is stored in an attribute of every result, so it is kept small.
_MOST_NODES_A_SIDE = 64
# In cells. It rounds the steps between them, and hardly lifts the ground above a station.
_SMOOTHING = 0.6
_HEAD = 5


@dataclass(frozen=True, eq=False)
class Drape:
    """The smooth ground below which shallow sources lie.

    `heights` are by latitude and longitude, from edge to edge of the `box`. Beyond the box the
    ground goes on as at its edge.

    Beyond the box the ground goes on as at its edge.
    """

    box: Box
    heights: Array

    @classmethod
    def from_argument(cls, given: Any) -> "Drape":
        """Make the ground from a Dataset of positions with heights, or from its `numbers`."""
        if isinstance(given, xr.Dataset):
            sites = Target(given).some_sites(1_000_000)
            return cls.under(sites[sites.is_placed])
        try:
            numbers = np.asarray(given, dtype=float)
            heights = numbers[_HEAD:].reshape(-1, int(numbers[_HEAD - 1]))
            if min(heights.shape) > 1 and np.isfinite(numbers).all():
                return cls(Box(*numbers[: _HEAD - 1]), heights)
        except (TypeError, ValueError, IndexError):
            pass
        raise CollocError("ground must be a Dataset of points or a grid, with their heights.")

    @classmethod
    def under(cls, sites: Sites) -> "Drape":
        """Lay the ground through each cell's lowest site, or the nearest where it has none."""
        if not len(sites):
            raise CollocError("ground has no positions with heights. Give some, or leave it out.")
        west, east = lon_span(sites.lon)
        box = Box(west, east, sites.lat.min(), sites.lat.max()).widened(1e-6, 1e-6)
        box = Box(*np.round(box, 7).tolist())
        narrowing = np.cos(np.radians((box.south + box.north) / 2))
        sides = np.array([box.north - box.south, (box.east - box.west) * narrowing])
        cell = max(
            sides.max() / (_MOST_NODES_A_SIDE - 1), np.sqrt(sides.prod() / len(sites)) / 2, 1e-7
        )
        heights = np.full(np.ceil(sides / cell - 1e-9).astype(int) + 1, np.inf)
        nodes = np.round(cls(box, heights)._places(sites)).astype(int)
        np.minimum.at(heights, tuple(nodes), sites.height)
        nearest = ndimage.distance_transform_edt(np.isinf(heights), return_indices=True)[1]
        smooth = ndimage.gaussian_filter(heights[tuple(nearest)], _SMOOTHING, mode="nearest")
        smooth.flat[np.argmin(heights)] = heights.min()
        digits = 2 - int(np.floor(np.log10(cell * METRES_PER_DEGREE)))
        return cls(box, np.round(smooth, max(digits, 0)))

    @property
    def numbers(self) -> tuple[float, ...]:
        """The box, the number of columns, and the heights."""
        return *map(float, (*self.box, self.heights.shape[1])), *self.heights.ravel().tolist()

    @property
    def relief(self) -> float:
        return float(np.ptp(self.heights))

    @property
    def slack(self) -> float:
        """The metres by which the true ground may lie lower."""
        return float(max(np.abs(np.diff(self.heights, axis=k)).max() for k in (0, 1)))

    def at(self, sites: Sites) -> Array:
        places = np.nan_to_num(self._places(sites))
        return np.asarray(ndimage.map_coordinates(self.heights, places, order=1, mode="nearest"))

    def _places(self, sites: Sites) -> Array:
        west, east, south, north = self.box
        lon = wrap(sites.lon, (west + east) / 2)
        shares = np.array([(sites.lat - south) / (north - south), (lon - west) / (east - west)])
        return np.asarray(np.clip(shares, 0, 1) * (np.array(self.heights.shape)[:, None] - 1))
