"""What an expert would take for granted of the noise along lines. See `rules` for the others."""

import numpy as np

from xcolloc.data.conventions.metadata import Platform
from xcolloc.fitting.families.base import Unknown
from xcolloc.fitting.families.noise import SharedParts
from xcolloc.geometry import Array
from xcolloc.quantities import GRAVITY_KINDS, Quantity
from xcolloc.tracks.lines import Filtering, Lines, has_white_noise

# mGal. Source: gravity from ships with GNSS is good to 1 mGal or better (Earth, Planets and Space,
# doi:10.1186/s40623-021-01498-x). From aircraft it is good to between 0.6 mGal (Journal of Geodetic
# Science, doi:10.1515/jogs-2022-0143) and 2 mGal (Childers, Bell and Brozena,
# doi:10.1190/1.1444530).
USUAL_NOISE, MOST_NOISE = 1.0, 2.0
# mGal. Assumed: more than this is signal, and thinning must not lose it.
MOST_LOST = 2 * MOST_NOISE
# mGal. Assumed: what a line is off by as a whole, unless other lines or a reference field tell.
USUAL_OFFSET = 0.5
# As a share of the signal. The covariances are good to the square of a fifth of this, so with less
# independent noise dense rows would make a singular system.
LEAST_WHITE = 1.7e-4
# Assumed: so many crossings or repeated stretches tell the noise from the signal.
ENOUGH_MEETINGS = 5
# Assumed: the noise is alike over about so many of the rows that are kept,
USUAL_ROWS, USUAL_THINNED_ROWS = 3.0, 0.5
# and where nothing tells, over no more rows than this, or metres than a ship makes in half an hour.
MOST_ROWS, LONGEST_FILTER = 15, 10e3
# Assumed: so many cruises, whose steps differ by this factor, are of several ships and decades.
MANY_CRUISES, UNLIKE_STEPS = 3, 3.0
# Assumed: from this ratio of noise to signal, the differences between ships outweigh the field's.
NOISY_SHIPS = 0.5
# Assumed: two levels of noise differ if they are so many spreads apart, each of which is uncertain
# too, and a fit sees no more than so many rows of each.
CLEARLY_OTHER, MOST_ROWS_SEEN = 4.0, 1_000


def are_unlike_ships(steps: Array) -> bool:
    """Tell by each cruise's step whether the noise is to be fitted by cruise, at the crossings.

    A fit along lines would find the short filter of the densest, and take the rest for signal.
    """
    return len(steps) >= MANY_CRUISES and bool(steps.max() > UNLIKE_STEPS * steps.min())


def follows_local_strength(*, noise: float, signal: float) -> bool:
    """Tell whether unlike ships, which share one filtered noise, can show the local strength.

    Where that noise rivals the signal, a poor ship would be taken for a rough field.
    """
    return noise < NOISY_SHIPS * signal


def pooled(levels: Array, counts: Array) -> Array:
    """Pool the fitted white noise of like variables, where it hardly differs.

    Otherwise chance would weigh the files of one survey unequally. `counts` are their rows.
    """
    counts = np.minimum(counts, MOST_ROWS_SEEN)
    usual = np.quantile(levels, 0.5, weights=counts, method="inverted_cdf")
    # About half the degrees of freedom go to the signal, which leaves this spread of the log.
    is_alike = np.abs(np.log(levels / usual)) < CLEARLY_OTHER / np.sqrt(counts)
    level = np.sqrt(np.average(levels[is_alike] ** 2, weights=counts[is_alike]))
    return np.where(is_alike, level, levels)


def may_thin(platform: Platform, lines: Lines, *, has_noise: bool, is_mixed: bool) -> bool:
    """Tell whether rows may be dropped. `is_mixed` is for several cruises, with several filters.

    On the ground one smooth line may as well be a profile of good stations.
    """
    if platform == "aircraft":
        return True
    is_survey = len(lines.values) > 2 or lines.meetings >= ENOUGH_MEETINGS
    return not has_noise and (not is_mixed if platform == "ship" else is_survey)


def are_profiles(platform: Platform, lines: Lines, filtering: Filtering) -> bool:
    """Tell whether lines are plain stations, where a fitted shared noise would take signal."""
    is_untold = platform == "ground" and lines.meetings < ENOUGH_MEETINGS
    return is_untold and filtering.every == 1 and has_white_noise(lines)


def is_assumed(platform: Platform, lines: Lines, quantity: Quantity) -> bool:
    return platform != "ground" and quantity in GRAVITY_KINDS and lines.meetings < ENOUGH_MEETINGS


def least_noise(filtering: Filtering) -> float:
    """Take the shortest waves that a filter passes for noise, up to the usual level."""
    return float(f"{min(filtering.scatter, USUAL_NOISE):.2g}") if filtering.every > 1 else 0.0


def assumption(platform: Platform, filtering: Filtering) -> str:
    least = least_noise(filtering)
    size = f"{least:g} to {MOST_NOISE:g}" if least else f"up to {MOST_NOISE:g}"
    return (
        f"no crossings tell noise from signal, so it has {size} mGal of filtered noise, as is "
        f"usual for {'a ship' if platform == 'ship' else 'an aircraft'}; declare an xc.Noise to "
        "replace that"
    )


def along_lines(by: str, lines: Lines, filtering: Filtering, *, is_assumed: bool) -> SharedParts:
    step = float(f"{lines.step * filtering.every:.2g}")
    usual = step * (USUAL_THINNED_ROWS if filtering.every > 1 else USUAL_ROWS)
    if not is_assumed:
        return SharedParts(by, Unknown(usual, 1.5, step / 4, max(1e6, step)))
    least = max(least_noise(filtering), 1e-3)
    longest = (
        step if filtering.every > 1 else float(np.clip(LONGEST_FILTER, step, MOST_ROWS * step))
    )
    return SharedParts(
        by,
        Unknown(min(usual, longest), 1.0, step / 4, longest),
        Unknown(USUAL_NOISE**2, 2.0, least**2, MOST_NOISE**2),
        Unknown(USUAL_OFFSET**2, 3.0, 1e-6, 1e4),
    )
