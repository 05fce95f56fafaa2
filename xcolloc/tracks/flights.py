"""Which rows of a survey were flown, told from their order, places, times and values."""

import numpy as np
import xarray as xr
from scipy import ndimage

from xcolloc.data.conventions.metadata import declared_platform
from xcolloc.data.conventions.variables import gravity_variables, observed
from xcolloc.data.places.positions import Positions, seconds
from xcolloc.data.results.target import Target
from xcolloc.geometry import RADIUS, Array, Sites, dot, normalised
from xcolloc.terrain.model import Terrain, surface_heights
from xcolloc.tracks.lines import FEWEST_ROWS, is_lattice, is_smooth

# A flight line goes straight on at an even speed for at least so many metres.
_SHORTEST = 10_000.0
# Metres a second. Assumed: nothing on the ground measures gravity at such a speed.
_FLYING_SPEED = 25.0
# Metres. Assumed: a drape is recorded at least this densely.
_LONGEST_STEP_OF_A_DRAPE = 500.0
# An aircraft's climb changes by less than this from step to step; the ground's changes more.
_BUMPINESS = 0.003
# Metres: above any deck, and above nearly all ground.
_LOWEST, _SURELY_ALOFT = 30.0, 5_000.0
# Turns between lines are shorter than this many rows.
_LONGEST_TURN = 300


def flown_rows(sites: Sites, values: Array, times: Array | None, ground: Array | None) -> Array:
    """Mark the flown rows, in their stored order. `ground` is its height under each, if known."""
    flown = np.zeros(len(sites), dtype=bool)
    if len(sites) < FEWEST_ROWS or not np.any(sites.height > _LOWEST):
        return flown
    vectors = np.nan_to_num(sites.vectors)
    steps = np.diff(vectors, axis=0)
    lengths, ahead = np.linalg.norm(steps, axis=1) * RADIUS, normalised(steps)
    is_even = np.abs(np.diff(lengths)) < 0.25 * lengths[1:]
    goes_on = np.pad(is_even & (dot(ahead[1:], ahead[:-1]) > 0.98), 1)
    step_of_line = np.zeros(len(sites))
    for (line,) in ndimage.find_objects(ndimage.label(goes_on)[0]):
        if line.stop - line.start < FEWEST_ROWS:
            continue
        heights, step = sites.height[line], lengths[line].mean()
        wait = np.nan if times is None else np.median(np.diff(times[line]))
        is_fast = 0 < wait < step / _FLYING_SPEED
        if not is_fast and lengths[line].sum() < _SHORTEST:
            continue
        is_level = np.median(np.abs(np.diff(heights, 2))) < _BUMPINESS * step
        is_draped = step < _LONGEST_STEP_OF_A_DRAPE and is_smooth(values[line])
        is_aloft = is_fast or is_level or is_draped or heights.min() > _SURELY_ALOFT
        if ground is not None and np.isfinite(ground[line]).any():
            is_aloft = np.nanmedian(heights - ground[line]) > (_LOWEST if is_aloft else 300)
        elif heights.min() > _LOWEST:
            step_of_line[line.start - 1 : line.stop + 1] = step
        flown[line.start - 1 : line.stop + 1] = is_aloft and heights.min() > _LOWEST
    if np.any(step_of_line[flown]):
        # Where the ground does not tell, lines with one step are one survey, and most decide.
        are_alike = np.abs(step_of_line / step_of_line[flown].max() - 1) < 0.1
        flown[are_alike] = flown[are_alike].mean() > 0.5
    if not flown.any() or is_lattice(vectors[flown]):
        return np.zeros(len(sites), dtype=bool)
    padded = np.pad(flown, _LONGEST_TURN)
    joined = ndimage.binary_closing(padded, np.ones(_LONGEST_TURN))[_LONGEST_TURN:-_LONGEST_TURN]
    return np.asarray(joined | (joined.mean() > 0.9))


def flights_in(ds: xr.Dataset, terrain: Terrain | None) -> dict[str, Array]:
    """Mark the rows that seem to have been flown, for each variable that has some."""
    layout = Positions.from_dataset(ds)
    names = [name for name, quantity in observed(ds).items() if quantity.radial_power]
    names = [name for name in names + gravity_variables(ds) if ds[name].dims == layout.dims(ds)]
    if layout.height is None or len(layout.dims(ds)) != 1 or not names:
        return {}
    sites, flights = Target(ds).sites, {}
    has_times = layout.time is not None and ds[layout.time].dims == layout.dims(ds)
    for name in (name for name in names if declared_platform(ds[name].attrs) is None):
        present, flown = ds[name].notnull().values, np.zeros(len(sites), dtype=bool)
        observed_at = sites[present]
        times = seconds(ds[layout.time].values)[present] if has_times else None
        ground = None if terrain is None else surface_heights(terrain, observed_at)
        flown[present] = flown_rows(observed_at, ds[name].values[present], times, ground)
        if flown.any():
            flights[name] = flown
    return flights
