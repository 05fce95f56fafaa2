"""Lines whose values were low-pass filtered, and are sampled far more densely than the filter.

Gravity from anything that moves comes so. Its noise is as smooth as a signal, and a fit would take
it for one. Rows a filter's length apart hold the same information, and their noise is nearly
independent.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import median_filter

from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import Array
from xcolloc.tracks.lines import Lines

# The mean square of third differences over that of second ones is 10/3 for white noise, about 2
# for a rough signal, and near 0 for values that are smooth from row to row.
_SMOOTH, _ROUGH = 1.6, 2.0
# Experiment (tests/fitting/test_fitting_on_land.py): from here on, the noise passes for white.
_INDEPENDENT = 2.6
# The same ratio of sixth to fifth differences is 11/3 for white noise, and 2 under a short filter.
_WHITE = 3.0
# Assumed: what is rough from row to row in filtered values, such as their rounding, has at most
# this share of the size of what the filter lets pass.
_MOST_UNFILTERED = 0.1
# Assumed: the ratio has passed a peak once it has fallen by this factor.
_FALL = 1.1
# Metres. No filter of a gravimeter is longer.
_LONGEST_STEP = 8_000.0
_FEWEST_A_LINE = 10
# Assumed: rows that are kept lie so many times closer along the lines than the lines do.
_DENSER_ALONG = 2.0
# Assumed: what thinning loses at one place is signal if it is so many times the scatter.
_MOST_LOST = 10.0
# The median of the square of a normal deviate, and the variance of white noise's third differences.
_MEDIAN_SQUARE, _OF_THIRD_DIFFERENCES = 0.455, 20


@dataclass(frozen=True)
class Filtering:
    """The filter of some lines, for which one row in `every` is enough.

    `scatter` is the white noise that the roughness of those rows would be.
    """

    every: int = 1
    scatter: float = 0.0

    @classmethod
    def from_lines(cls, lines: Lines, rough: float = _ROUGH) -> "Filtering":
        """Measure the filter. By default the rows that are kept still share some noise."""
        values = [line for line in lines.values if len(line) >= 4 * _FEWEST_A_LINE]
        if not values:
            return cls()
        longest = min(_LONGEST_STEP, lines.spacing / _DENSER_ALONG) / lines.step
        most = min(longest, max(map(len, values)) / _FEWEST_A_LINE)
        steps = np.unique(np.geomspace(1, max(most, 1), 40).astype(int))
        second, third = np.array([_squared_differences(values, k) for k in steps]).T
        ratios = np.where(second > 0, third / np.maximum(second, 1e-300), _ROUGH)
        smoothest = int(np.argmin(ratios))
        is_rough = ratios[smoothest:] >= min(rough, 0.9 * ratios[smoothest:].max())
        # Where the ratio falls again, the noise has become independent and the signal takes over.
        peaks, following = np.maximum.accumulate(ratios[smoothest:]), ratios[smoothest + 1 :]
        is_rough |= (peaks > _FALL * np.append(following, 0)) & (peaks > _SMOOTH / 2)
        last = smoothest + int(np.argmax(is_rough))
        is_smooth = ratios[0] < _SMOOTH or third[0] < _MOST_UNFILTERED**2 * third[last]
        if ratios[smoothest] > _SMOOTH or not is_smooth:
            return cls()
        scatter = np.sqrt(third[last] / _MEDIAN_SQUARE / _OF_THIRD_DIFFERENCES)
        return cls(int(steps[last]), float(scatter))


def harmless_step(lines: Lines, filtering: Filtering, most_lost: float) -> int:
    """Return the filter's step, or less if the kept rows would miss some by more than noise.

    The filter's length comes from medians, which a seamount on a smooth plain does not move.
    """
    every, limit = filtering.every, min(_MOST_LOST * filtering.scatter, most_lost)
    while every > 1 and max(_lost(line, every) for line in lines.values) > limit:
        every = every * 3 // 4
    # A peak that only one kept row shows would pass for a blunder.
    return every if every == filtering.every else max(every // 2, 1)


def _lost(line: Array, every: int) -> float:
    """Return the worst miss of a spline through the kept rows. Single blunders do not count."""
    line, kept = median_filter(line, 3, mode="nearest"), np.arange(0, len(line), every)
    if len(kept) < 2:
        return 0.0
    between = CubicSpline(kept, line[kept])(np.arange(kept[-1]))
    return float(np.abs(between - line[: kept[-1]]).max())


def independent_step(rows: Observations) -> int:
    """Return n such that every nth row of an arc has independent noise; 1 unless oversampled."""
    if "arc" not in rows.columns:
        return 1
    return Filtering.from_lines(Lines.from_labels(rows, rows.columns["arc"]), _INDEPENDENT).every


def is_smooth(values: Array) -> bool:
    """Tell whether values are smooth from row to row, which separate readings seldom are."""
    second, third = _squared_differences([values], 1)
    return third < _SMOOTH * second


def has_white_noise(lines: Lines) -> bool:
    """Tell by differences of a high order, which show it even beside a strong, smooth signal."""
    values = [line for line in lines.values if len(line) > _FEWEST_A_LINE]
    fifth, sixth = _squared_differences(values, 1, order=6) if values else (0.0, 1.0)
    return sixth > _WHITE * fifth


def _squared_differences(lines: list[Array], step: int, order: int = 3) -> tuple[float, float]:
    """Return the median squared differences of the order before this one, and of this one."""
    sizes = []
    for _ in range(order):
        lines = [line[step:] - line[:-step] for line in lines]
        sizes.append(float(np.median(np.concatenate(lines) ** 2)))
    return sizes[-2], sizes[-1]
