"""Where the ground is, as far as `estimate` can tell."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xcolloc.data.observed.reading import Input
from xcolloc.data.results.target import Target
from xcolloc.geometry import RADIUS, Array, Sites, position_hash
from xcolloc.reference.land import is_land
from xcolloc.reference.smooth_heights import smooth_heights, smooth_relief
from xcolloc.support.threads import batches
from xcolloc.terrain.model import Terrain, ground_under, surface_heights

_NEIGHBOURS = 8
# Metres. Less relief than this makes about 1 mGal, and a target so little too low is not buried.
FLAT = 10.0
# Metres. Assumed: the least by which the ground between stations may differ from theirs.
_SLACK = 100.0
# Assumed: away from lines of stations it may differ by this slope, within their own scatter.
_SLOPE = 0.2
# Assumed: no summit between the stations has a greater clearance.
_ABOVE_ANY_SUMMIT = 3.0
# Assumed: a summit stands above the world's 5′ heights by less than this many times their range
# around it. A lone peak lifts its cell by only a part of its height.
_TALLEST_SUMMIT = 2.0
# Assumed: the share of a target that must lie on the ground for that to be no accident.
_PART = 0.1


@dataclass(frozen=True)
class Placement:
    """The place of a target relative to the ground.

    `is_on_ground` is said only of known ground, and allows for summits.
    `is_aloft` is a sign that needs no ground: the target is level, or as high as the flights.
    `is_mixed` says that a part lies on the ground, and another surely in the air.
    """

    has_known_ground: bool = False
    is_on_ground: bool = False
    has_sites_off_ground: bool = False
    is_aloft: bool = False
    is_at_sea: bool = False
    is_mixed: bool = False

    @property
    def may_be_on_ground(self) -> bool:
        return self.is_on_ground if self.has_known_ground else not self.is_aloft


@dataclass(frozen=True, eq=False)
class KnownGround:
    """The ground, from the terrain model where there is one, and elsewhere from the stations."""

    terrain: Terrain | None
    stations: Sites

    @classmethod
    def from_stations(
        cls, ds: xr.Dataset, names: Sequence[str], terrain: Terrain | None
    ) -> "KnownGround":
        stations = Input(ds, names).load().in_order().sites if names else Sites.at([], [])
        return cls(terrain, stations)

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.stations.vectors)

    @property
    def has_relief(self) -> bool:
        return bool(len(self.stations) > 1 and self.stations.height.std() > FLAT)

    def heights(self, sites: Sites) -> Array:
        """Return the ground's heights, or NaN where nothing is known."""
        heights = (
            np.full(len(sites), np.nan)
            if self.terrain is None
            else surface_heights(self.terrain, sites)
        )
        unknown = np.flatnonzero(np.isnan(heights) & sites.is_placed)
        for some in batches(len(unknown) * bool(len(self.stations)), 200_000):
            heights[unknown[some]] = self._between_stations(sites[unknown[some]])
        return heights

    def _between_stations(self, sites: Sites, skipped: int = 0) -> Array:
        """Interpolate by Shepard's weights, which vanish at the last neighbour to leave no step."""
        ranks = np.arange(skipped, min(_NEIGHBOURS + skipped, len(self.stations))) + 1
        distances, near = self._tree.query(sites.vectors, ranks)
        distances = np.maximum(distances, 1e-12)
        weights = (1 / distances - 1 / (1.001 * distances[:, -1:])) ** 2
        heights = (weights * self.stations.height[near]).sum(axis=1) / weights.sum(axis=1)
        is_ashore = is_land(self.stations.lon[near[:, 0]], self.stations.lat[near[:, 0]])
        # The land mask is good to a minute of arc.
        is_offshore = is_ashore & ~is_land(sites.lon, sites.lat) & (distances[:, 0] > 6e-4)
        return np.where(is_offshore, 0.0, np.round(heights, 2))

    @functools.cached_property
    def _uncertainty(self) -> float:
        """The error of a height between the stations, found by leaving each station out."""
        if len(self.stations) < 3:
            return 0.0
        some = self.stations[np.argsort(position_hash(self.stations.lon, self.stations.lat))[:2000]]
        return float(np.std(self._between_stations(some, skipped=1) - some.height))

    def clearance(self, sites: Sites) -> Array:
        """Scale heights above the ground, so that under −1 is surely rock, and over 1 air."""
        slack = np.full(len(sites), _SLACK + 4 * self._uncertainty)
        if len(self.stations):
            distances = RADIUS * self._tree.query(np.nan_to_num(sites.vectors))[0]
            slack = np.maximum(slack, np.minimum(_SLOPE * distances, self.stations.height.std()))
        if self.terrain is not None:
            of_model = 2 * ground_under(self.terrain, sites).slack
            slack = np.where(np.isnan(of_model), slack, of_model)
        return np.asarray((sites.height - self.heights(sites)) / slack)

    def _may_be_summits(self, sites: Sites) -> bool:
        """Ask the world's heights whether sites may be summits, since stations keep to valleys."""
        if not len(sites) or self.terrain is not None:
            return not len(sites)
        highest = smooth_heights(sites) + _TALLEST_SUMMIT * smooth_relief(sites)
        return bool(np.all(sites.height < highest))

    def placement(self, at: xr.Dataset, lowest_flight: float = np.inf) -> Placement:
        sites = some_sites(at)
        if not len(sites):
            return Placement()
        level = sites.height[0]
        is_level = np.ptp(sites.height) == 0 and (len(sites) > 1 or level == 0)
        is_high = np.median(sites.height) > lowest_flight - _SLACK
        is_above_the_sea = level > _SLACK or np.isfinite(lowest_flight)
        placement = Placement(
            is_aloft=bool(is_high or (is_level and is_above_the_sea)),
            is_at_sea=not is_land(sites.lon, sites.lat).any(),
        )
        clearance = self.clearance(sites)
        reaches_the_air = not self._may_be_summits(sites[clearance > _ABOVE_ANY_SUMMIT])
        clearance = clearance[np.isfinite(clearance)]
        if not len(clearance):
            return placement
        cuts_through_hills = is_level and len(sites) > 20 and np.nanstd(self.heights(sites)) > FLAT
        follows = np.median(np.abs(clearance)) < 0.5 and not reaches_the_air
        touches_ground = not is_level and np.mean(np.abs(clearance) < 0.5) > _PART
        return replace(
            placement,
            has_known_ground=True,
            is_on_ground=bool(follows and not cuts_through_hills),
            has_sites_off_ground=bool(np.abs(clearance).max() > 1),
            is_mixed=bool(touches_ground and reaches_the_air),
        )


def some_sites(at: xr.Dataset) -> Sites:
    sites = Target(at).some_sites(40_000)
    return sites[sites.is_placed]
