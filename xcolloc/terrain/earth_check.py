"""A terrain grid held against what the package knows of the Earth: its unit, sign and place.

A grid is changed or refused only if it resembles the Earth under another reading. One that
resembles it under none is simulated, or too local to tell, and is taken as it is.
"""

import collections
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from xcolloc.data.conventions.units import FOOT
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Sites
from xcolloc.quantities import ANOMALY, Functionals
from xcolloc.reference.catalogue import REBUILT
from xcolloc.reference.field import ReferenceField, field_reduction
from xcolloc.reference.land import is_land
from xcolloc.reference.smooth_heights import smooth_heights
from xcolloc.terrain.frames import Frame
from xcolloc.terrain.gaps import is_possible
from xcolloc.terrain.tiles import Tile

_NODES_A_SIDE = 128
# Degrees: a cell of the package's heights, and how far the mask's coast may be off.
_CELL, _COAST = 1 / 12, 0.05
# Metres: half a step of the package's heights, and the least mean height that shows a unit.
_ROUNDING, _LEAST_LEVEL = 15.0, 40.0
# The correlation from which two patterns are the same, and by how many standard errors it must
# exceed chance: by itself, and where the level agrees as well.
_ALIKE, _SURE, _SURE_WITH_LEVEL = 0.55, 6.0, 2.5
_SURE_OF_GRAVITY, _FEWEST_SLOPES = 5.0, 12
_Move = Callable[[Array, Array], tuple[Array, Array]]
# The usual ways in which a grid gets to the wrong place, each with the move that undoes it.
_MISPLACEMENTS: dict[str, _Move] = {
    "its rows run the other way": lambda lon, lat: (lon[::-1], lat[::-1]),
    "its columns run the other way": lambda lon, lat: (lon[:, ::-1], lat[:, ::-1]),
    "its longitudes change sign": lambda lon, lat: (-lon, lat),
    "its latitudes change sign": lambda lon, lat: (lon, -lat),
    "longitude and latitude are swapped": lambda lon, lat: (lat, lon),
    "it lies 180° from there": lambda lon, lat: (lon + 180, lat),
    "it lies one UTM zone to the east": lambda lon, lat: (lon + 6, lat),
    "it lies one UTM zone to the west": lambda lon, lat: (lon - 6, lat),
}


@dataclass(frozen=True)
class Verdict:
    """The `sign` and the `unit` that multiply the heights as the grid states them.

    `may_be_depths` is for heights that stand in the open sea, and whose sign nothing has shown.
    """

    sign: float = 1.0
    unit: float = 1.0
    may_be_depths: bool = False

    @property
    def notes(self) -> list[str]:
        of_unit = ["heights with no unit found to be feet"] * (self.unit == FOOT)
        return of_unit + ["the sign found to be reversed"] * (self.sign < 0)


@dataclass(frozen=True, eq=False)
class Sample:
    """Heights as a grid states them, at a lattice of its cells. `box` has the nodes in 5′."""

    tile: Tile
    lon: Array
    lat: Array
    heights: Array
    box: tuple[int, int]

    @classmethod
    def from_grid(cls, tile: Tile, frame: Frame, heights: Array) -> "Sample":
        strides = -(-np.array(frame.shape) // _NODES_A_SIDE)
        rows, columns = (np.arange(0, n, k) for n, k in zip(frame.shape, strides, strict=True))
        lon, lat = frame.lon_lat(*np.meshgrid(columns + 0.5, rows + 0.5))
        nodes = np.where(np.isfinite(lon + lat), heights[np.ix_(rows, columns)], np.nan)
        high, wide = np.ceil(_CELL / (strides * frame.steps[::-1]) - 0.25).clip(1).astype(int)
        return cls(tile, np.nan_to_num(lon), np.nan_to_num(lat).clip(-90, 90), nodes, (high, wide))

    def times(self, sign: float) -> "Sample":
        return self if sign == 1 else replace(self, heights=sign * self.heights)

    @property
    def product(self) -> tuple[object, ...]:
        """Return what the tiles of one product have in common."""
        tile = self.tile
        return f"{tile.frame.steps[1]:.2g}", tile.scale, tile.states_unit, tile.states_sign

    def _means(self, values: Array, counts: Array) -> Array:
        """Average the nodes that count over boxes of 5′; NaN where under a third of one does."""
        sums = np.array([np.where(counts, values, 0), counts], dtype=float)
        for axis, size in enumerate(self.box, 1):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], size), axis)
        is_filled = (sums[1] > 0) & (sums[1] >= sums[1].max() / 3)
        return np.asarray(sums[0] / np.where(is_filled, sums[1], np.nan))

    @functools.cached_property
    def on_land(self) -> tuple[Array, Array]:
        """Return the means on land of the grid's heights and of the package's."""
        counts = np.isfinite(self.heights) & is_land(self.lon, self.lat)
        known = np.zeros(counts.shape)
        if counts.any():
            known[counts] = smooth_heights(Sites.at(self.lon[counts], self.lat[counts]))
        return self._means(self.heights, counts), self._means(known, counts)

    @functools.cached_property
    def in_open_sea(self) -> Array:
        is_sea = np.isfinite(self.heights)
        for east, north in _COAST * (np.array(list(np.ndindex(3, 3))) - 1):
            is_sea[is_sea] = ~is_land(self.lon[is_sea] + east, self.lat[is_sea] + north)
        return np.asarray(is_sea)

    @property
    def has_mountains_at_sea(self) -> bool:
        at_sea = self.heights[self.in_open_sea]
        return bool(at_sea.size and np.mean(at_sea > 0) > 0.9)

    @property
    def is_rough(self) -> bool:
        """Tell real ground: it is rougher than a formula, and smoother than white noise (3.16)."""
        slopes, bends = (np.nansum(np.abs(np.diff(self.heights, order))) for order in (1, 3))
        return bool(0.7 * slopes < bends < 2.95 * slopes)

    def has_level(self, metres_up: float) -> bool:
        """Tell whether in that unit it is as high as the land. A small grid may be on a peak."""
        given, known = (means[np.isfinite(means)] for means in self.on_land)
        if not given.size:
            return False
        relief = 1.5 * abs(metres_up) * np.nanstd(self.heights) / np.sqrt(given.size)
        slack = _ROUNDING + 0.06 * abs(known.mean()) + 0.4 * known.std() + relief
        return bool(np.sqrt(np.mean((metres_up * given - known) ** 2)) < slack)

    @property
    def has_level_of_feet(self) -> bool:
        return self.level > _LEAST_LEVEL and self.has_level(FOOT) and not self.has_level(1)

    @property
    def level(self) -> float:
        """Return the mean height of the land there, or 0 if there is none."""
        known = self.on_land[1]
        return float(np.nansum(known) / max(np.isfinite(known).sum(), 1))

    def likeness_to_gravity(self) -> float:
        """Correlate the sea floor with gravity's short waves, since the package has no depths."""
        floor, lon, lat = (
            self._means(values, self.in_open_sea) for values in (self.heights, self.lon, self.lat)
        )
        rows, columns = (slice(max(n // 2 - 24, 0), n // 2 + 24) for n in floor.shape)
        floor, lon, lat = (values[rows, columns] for values in (floor, lon, lat))
        if (is_known := np.isfinite(floor)).sum() < _FEWEST_SLOPES:
            return 0.0
        field, gravity = field_reduction(ReferenceField.named(REBUILT)), floor.copy()
        sites = Sites.at(lon[is_known], lat[is_known])
        gravity[is_known] = field.effect(Functionals.from_quantity(ANOMALY, sites))
        return _likeness(floor, gravity, _SURE_OF_GRAVITY)


def _likeness(given: Array, known: Array, sure: float = _SURE) -> float:
    """Correlate two grids' slopes. Return 0 unless that is `sure` standard errors from chance.

    Their heights would be alike wherever both rise the same way.
    """
    slopes = []
    for axis in 0, 1:
        pairs = np.diff([given, known], axis=axis + 1).reshape(2, -1)
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        slopes.append(pairs - pairs.sum(axis=1, keepdims=True) / max(pairs.shape[1], 1))
    first, second = np.concatenate(slopes, axis=1)
    if len(first) < _FEWEST_SLOPES or min(first @ first, second @ second) < 1:
        return 0.0
    correlation = first @ second / np.sqrt((first @ first) * (second @ second))
    # One steep hill among flats counts as few slopes.
    count = min(len(first), *(3 * np.sum(v**2) ** 2 / np.sum(v**4) for v in (first, second)))
    errors = np.arctanh(min(abs(correlation), 0.99)) * np.sqrt(max(count - 4, 0))
    return float(correlation) if abs(correlation) > _ALIKE and errors > sure else 0.0


def judged(samples: list[Sample]) -> list[Verdict]:
    """Find each grid's sign and unit. If it shows none, its product decides, and then its name."""
    shown = _shared(
        samples, [1.0 if s.tile.states_sign else _sign_by_the_earth(s) for s in samples]
    )
    signs = [sign or _sign_by_the_name(s) for s, sign in zip(samples, shown, strict=True)]
    samples = [s.times(sign) for s, sign in zip(samples, signs, strict=True)]
    for sample in samples:
        if not (sample.tile.states_unit and sample.tile.states_sign):
            _require_right_place(sample)
    units = _shared(
        samples, [1.0 if s.tile.states_unit else _unit_by_the_earth(s) for s in samples]
    )
    return [
        Verdict(sign, unit or _unit_by_the_grid(s), not is_shown and s.has_mountains_at_sea)
        for s, sign, unit, is_shown in zip(samples, signs, units, shown, strict=True)
    ]


def _shared(samples: list[Sample], findings: list[float | None]) -> list[float | None]:
    of_product = collections.defaultdict(set)
    for sample, value in zip(samples, findings, strict=True):
        of_product[sample.product].update([value] if value else [])
    agreed = {product: values.pop() for product, values in of_product.items() if len(values) == 1}
    return [value or agreed.get(s.product) for s, value in zip(samples, findings, strict=True)]


def _sign_by_the_earth(sample: Sample) -> float | None:
    """Return 1 if the stated sign is right, −1 if it is wrong, and None if nothing tells."""
    if likeness := _likeness(*sample.on_land):
        return float(np.sign(likeness))
    if sample.has_level(-1) and _likeness(*sample.on_land, _SURE_WITH_LEVEL) < 0:
        return -1.0
    at_sea = sample.heights[sample.in_open_sea]
    if not sample.has_mountains_at_sea:
        return 1.0 if at_sea.size and np.mean(at_sea < 0) > 0.9 else None
    # Depths end at the coast: the land is blank, or has the other sign.
    on_land, is_up = is_land(sample.lon, sample.lat), sample.heights > 0
    has_coast = min(on_land.sum(), at_sea.size) > 0.02 * on_land.size
    if has_coast and is_up[on_land].mean() < 0.3 and is_up[~on_land].mean() > 0.8:
        return -1.0
    if sample.is_rough and at_sea.min() > 0 and (likeness := sample.likeness_to_gravity()):
        return float(np.sign(likeness))
    return None


def _sign_by_the_name(sample: Sample) -> float:
    """Return −1 for depths, which lie mostly at sea. So-called bathymetry may be mostly land."""
    is_up, word = sample.heights > 0, sample.tile.depth_word
    if word is None or is_up.sum() <= np.sum(sample.heights < 0):
        return 1.0
    is_at_sea = is_land(sample.lon, sample.lat)[is_up].mean() < 0.3
    return -1.0 if is_at_sea or (word == "depth" and not sample.has_level(1)) else 1.0


def _unit_by_the_earth(sample: Sample) -> float | None:
    """Return the unit in metres that the Earth's heights show, or None if nothing tells."""
    given, known = sample.on_land
    if not (np.nansum(given**2) and np.nansum(known**2)):
        return None
    is_metres = sample.has_level(1)
    scale = float(np.sqrt(np.nansum(known**2) / np.nansum(given**2)))
    is_alike = _likeness(given, known, _SURE_WITH_LEVEL) > 0
    # A plain has no slopes to compare, but it may tilt as the Earth does.
    is_alike |= np.isfinite(given).sum() >= _FEWEST_SLOPES and bool(
        np.nanmean((FOOT * given - known) ** 2) < 0.2 * np.nanvar(known)
    )
    if is_alike and not is_metres and abs(np.log(scale / FOOT)) < np.log(1.35):
        return FOOT
    if _likeness(given, known) <= 0:
        return 1.0 if is_metres and not sample.has_level(FOOT) else None
    if not is_metres and abs(np.log(scale)) > np.log(1.7):
        raise _unclear_unit(sample, f"they are {1 / scale:.3g} times those of the Earth there")
    return 1.0


def _unit_by_the_grid(sample: Sample) -> float:
    """Assume metres, unless the grid hints at a unit that the Earth has not confirmed."""
    if sample.tile.has_axes_in_feet:
        if sample.level > _LEAST_LEVEL and 2.2 < np.nanmean(sample.on_land[0]) / sample.level < 5:
            return FOOT
        raise _unclear_unit(sample, "its axes are in feet")
    heights = sample.heights[np.isfinite(sample.heights)]
    beyond = heights[~is_possible(heights)]
    # Marks for no data are a few values only.
    if len(np.unique(beyond)) > 20 and beyond.size > 0.05 * heights.size:
        raise _unclear_unit(sample, f"they reach {max(beyond, key=abs):,.0f}, as no metres do")
    # In a larger grid, the pattern would have shown them.
    is_small = np.isfinite(sample.on_land[0]).sum() < _FEWEST_SLOPES * 2
    if sample.has_level_of_feet and sample.is_rough and is_small:
        raise _unclear_unit(sample, f"only as feet are they near the {sample.level:,.0f} m there")
    if sample.tile.is_bytes and not sample.has_level(1):
        raise _unclear_unit(sample, "they are 8-bit values, as those of shaded relief are")
    return 1.0


def _unclear_unit(sample: Sample, sign: str) -> CollocError:
    return CollocError(
        f"The heights of {sample.tile.name} state no unit, and {sign}. Say what they are, as with "
        'xc.Terrain(..., units="ft") or --terrain-units ft.'
    )


def _require_right_place(sample: Sample) -> None:
    if _likeness(*sample.on_land) > 0 or not sample.is_rough:
        return
    for cause, move in _MISPLACEMENTS.items():
        lon, lat = move(sample.lon, sample.lat)
        moved = replace(sample, lon=lon, lat=lat)
        is_alike = np.abs(lat).max() <= 90 and _likeness(*moved.on_land) > 0
        if is_alike and (moved.has_level(1) or moved.has_level(FOOT)):
            raise CollocError(
                f"The heights of {sample.tile.name} are not those of the Earth there, but they are "
                f"if {cause}. Correct its coordinates. If it is meant so, declare xc.Terrain(..., "
                'units="m", positive="up"), or --terrain-units m --terrain-positive up.'
            )
