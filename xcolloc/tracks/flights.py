"""Which rows of a survey were flown, told from their order, places, times and values."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import ndimage

from xcolloc.data.conventions.metadata import declared_platform
from xcolloc.data.conventions.variables import gravity_variables, observed
from xcolloc.data.observed.order import track_order
from xcolloc.data.places.positions import Positions
from xcolloc.data.results.target import Target
from xcolloc.geometry import RADIUS, Array, Sites, dot, lon_lat, normalised
from xcolloc.reference.smooth_heights import mean_ground
from xcolloc.terrain.model import Terrain, surface_heights
from xcolloc.tracks.arcs import line_codes, times_of
from xcolloc.tracks.dropouts import Dropouts
from xcolloc.tracks.lines import FEWEST_ROWS, is_smooth
from xcolloc.tracks.patterns import are_mixed_up_lines, chains, is_grid

# Metres a second. Assumed: nothing on the ground measures gravity at such a speed.
_FLYING_SPEED = 25.0
# Metres. Assumed: the shortest lines of a level flight and of a drape.
_SHORTEST_LEVEL, _SHORTEST_DRAPE = 10_000.0, 2_000.0
# Metres. Assumed: a drape is recorded at least this densely, and its filter is far longer than the
# second length, over which the values change by more than their rounding.
_LONGEST_STEP_OF_A_DRAPE, _WITHIN_ANY_FILTER = 500.0, 150.0
# From step to step the climb changes by less than this in level flight, and the second on a drape.
_LEVEL, _GLIDING = 0.003, 0.02
# Metres: above any deck; above the errors of a terrain model; and above nearly all ground.
LOWEST_FLIGHT, _CLEAR, _SURELY_ALOFT = 30.0, 300.0, 5_000.0
# Metres. Assumed: a lake or a plain lies so far from the mean ground, and a lake is so flat.
_PLAIN, _LAKE = (-300.0, 50.0), 3.0
# Assumed: fewer rows are a profile of stations, unless they are fast or clear of the ground.
_FEWEST_FLOWN = 100
# Turns between lines are shorter than this many rows.
_LONGEST_TURN = 300


@dataclass(frozen=True, eq=False)
class _Track:
    """One variable's rows in their order. `ground` is from a terrain model, and NaN without one."""

    sites: Sites
    values: Array
    times: Array
    ground: Array
    is_gradient: bool

    def flown_rows(self) -> Array:
        holes = Dropouts.from_track(self.sites.vectors)
        filled = _Track(
            Sites(
                *lon_lat(holes.filled_vectors(self.sites.vectors)),
                holes.filled_smoothly(self.sites.height),
            ),
            holes.filled_smoothly(self.values),
            holes.filled(self.times),
            holes.filled(self.ground),
            self.is_gradient,
        )
        return np.asarray(filled._flown_on_even_lines()[holes.numbers])

    def _flown_on_even_lines(self) -> Array:
        flown, step_of_line = np.zeros(len(self.sites), dtype=bool), np.zeros(len(self.sites))
        for line in _straight_lines(self.sites.vectors):
            flown[line] = self._is_flown(line)
            if np.isnan(self.ground[line]).all() and self.sites.height[line].min() > LOWEST_FLIGHT:
                step_of_line[line] = self._step(line)
        if np.any(step_of_line[flown]):
            # Where the ground does not tell, lines with one step are one survey, and most decide.
            are_alike = np.abs(step_of_line / np.median(step_of_line[flown]) - 1) < 0.1
            flown[are_alike] = flown[are_alike].mean() > 0.5
        if not flown.any() and are_mixed_up_lines(self.sites):
            return self._flown_in_any_order()
        if not flown.any() or is_grid(self.sites[flown]):
            return np.zeros_like(flown)
        padded = np.pad(flown, _LONGEST_TURN)
        joined = ndimage.binary_closing(padded, np.ones(_LONGEST_TURN))
        joined = joined[_LONGEST_TURN:-_LONGEST_TURN]
        return np.asarray(joined | (joined.mean() > 0.9))

    def _flown_in_any_order(self) -> Array:
        """Piece some lines together, and if those were flown, mark the rows that are as high."""
        started, heights = chains(self.sites.vectors, 2 * _FEWEST_FLOWN), self.sites.height
        lines = (rows[k] for rows in started for k in _straight_lines(self.sites.vectors[rows]))
        flown = [heights[line] for line in lines if self._is_flown(line)]
        if len(flown) <= len(started) / 8:
            return np.zeros(len(heights), dtype=bool)
        lowest, usual = np.quantile(np.concatenate(flown), [0, 0.5])
        return np.asarray(heights >= 2 * lowest - usual - _LAKE)

    def _step(self, line: Array) -> float:
        steps = np.diff(self.sites.vectors[line], axis=0)
        return float(RADIUS * np.linalg.norm(steps, axis=1).mean())

    def _is_flown(self, line: Array) -> bool:
        heights, values, step = self.sites.height[line], self.values[line], self._step(line)
        length, bumps = step * len(line), np.median(np.abs(np.diff(heights, 2))) / step
        waits = np.diff(self.times[line])
        is_fast = np.mean((waits > 0) & (waits < step / _FLYING_SPEED)) > 0.5
        if heights.min() <= LOWEST_FLIGHT or not (is_fast or length > _SHORTEST_DRAPE):
            return False
        has_terrain = np.isfinite(self.ground[line]).any()
        ground = self.ground[line] if has_terrain else mean_ground(self.sites[line])
        clearance = np.nanmedian(heights - ground)
        if has_terrain and not LOWEST_FLIGHT < clearance < _CLEAR:
            return bool(clearance >= _CLEAR)
        if is_fast or heights.min() > _SURELY_ALOFT:
            return True
        if len(self.sites) < _FEWEST_FLOWN and clearance < 3 * _CLEAR:
            return False
        may_be_plain = not has_terrain and _PLAIN[0] < clearance < _PLAIN[1]
        is_level = bumps < _LEVEL and length > _SHORTEST_LEVEL and not may_be_plain
        spaced = values[:: int(np.clip(_WITHIN_ANY_FILTER / step, 1, len(line) // 10))]
        is_filtered = is_smooth(values) or (bumps < _GLIDING and is_smooth(spaced))
        is_draped = step < _LONGEST_STEP_OF_A_DRAPE and (self.is_gradient or is_filtered)
        return bool(is_level or (is_draped and not (may_be_plain and np.ptp(heights) < _LAKE)))


def _straight_lines(vectors: Array) -> list[Array]:
    """List the runs of rows that go straight on at an even speed."""
    if len(vectors) < FEWEST_ROWS:
        return []
    steps = np.diff(vectors, axis=0)
    lengths, ahead = np.linalg.norm(steps, axis=1), normalised(steps)
    is_even = np.abs(np.diff(lengths)) < 0.25 * lengths[1:]
    runs = ndimage.find_objects(ndimage.label(is_even & (dot(ahead[1:], ahead[:-1]) > 0.98))[0])
    return [np.arange(r.start, r.stop + 2) for (r,) in runs if r.stop - r.start >= FEWEST_ROWS]


def flights_in(ds: xr.Dataset, terrain: Terrain | None) -> dict[str, Array]:
    """Mark the rows that seem to have been flown, for each variable that has some."""
    layout, quantities = Positions.from_dataset(ds), observed(ds)
    names = [name for name, quantity in quantities.items() if quantity.radial_power]
    names = [name for name in names + gravity_variables(ds) if ds[name].dims == layout.dims(ds)]
    names = [name for name in names if declared_platform(ds[name].attrs) is None]
    if layout.height is None or len(layout.dims(ds)) != 1 or not names:
        return {}
    sites, flights = Target(ds).sites, {}
    if not np.any(sites.height > LOWEST_FLIGHT):
        return {}
    times, lines = times_of(ds), line_codes(ds)
    for name in names:
        values, flown = ds[name].values, np.zeros(len(sites), dtype=bool)
        rows = np.flatnonzero(ds[name].notnull().values & sites.is_placed)
        if len(rows) < FEWEST_ROWS:
            continue
        rows = rows[track_order(sites.vectors[rows], times[rows], lines[rows])]
        ground = (
            np.full(len(rows), np.nan) if terrain is None else surface_heights(terrain, sites[rows])
        )
        is_gradient = name in quantities and quantities[name].is_gradient
        flown[rows] = _Track(
            sites[rows], values[rows], times[rows], ground, is_gradient
        ).flown_rows()
        if flown.any():
            flights[name] = flown
    return flights
