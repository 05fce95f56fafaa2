"""Numbers such as −999 that stand for no data, told from measurements by the rest of the column."""

import re

import numpy as np

from xcolloc.geometry import Array

# Runs of nines, the marks of well logs and of some archives, and the ends of the integer types.
_MARK = re.compile(
    r"-?99+(\.9+|\.0)|-999\.25|-(8888+|7777+)\.0|-?10{6,}\.0"
    r"|(-3276[78]|32767|65535|-214748364[78]|2147483647)\.0"
)
# Such as 1e30, Surfer's 1.70141e38 and netCDF's 9.96921e36.
_HUGE = 1e20
# What a lone value can be, in degrees, metres, seconds or mGal. A sea floor has its like beside it.
_POSSIBLE = {
    "lon": (-360.0, 360.0),
    "lat": (-90.0, 90.0),
    "height": (-430.0, 9000.0),
    "map": (-99_000.0, 99_000.0),
    "time": (0.0, np.inf),
    "value": (-500.0, 990.0),
}
# Metres. Assumed: no station with such a coordinate lies so far from all others by chance.
_FAR_ON_A_MAP = 50e3
# Assumed: so many rows, and five times as many as any other value has, are no chance either.
_PILE = 10


def is_no_data(values: Array, kind: str, unit_size: float = 1.0) -> Array:
    """Return which values are marks. `kind` is a key of `_POSSIBLE`, in a unit of that size."""
    levels, counts = np.unique(values[np.abs(values) < _HUGE], return_counts=True)
    # Only few numbers need to be spelled out: the marks begin with these digits.
    leading = np.abs(levels) // 10 ** np.floor(np.log10(np.maximum(np.abs(levels), 1)) - 1)
    is_mark = (leading == 99) | (np.isin(leading, (10, 21, 32, 65, 77, 88)) & (levels % 1 == 0))
    # A mark that went through single precision has stray digits, as −999.900024 does.
    is_mark[is_mark] = [
        any(_MARK.fullmatch(str(form)) for form in (level, np.float32(level)))
        for level in levels[is_mark]
    ]
    others, pile = levels[~is_mark], max(_PILE, 5 * counts[~is_mark].max(initial=0))
    marks = [
        mark
        for mark, count in zip(levels[is_mark], counts[is_mark], strict=True)
        if _is_out_of_place(mark, others, kind, unit_size)
        or (kind in ("height", "value") and count >= pile and (mark < 0 or mark >= 9999))
    ]
    if kind == "value" and _is_observed_gravity(others[others != 0]):
        marks = [*levels[is_mark], 0.0]
    return np.asarray(np.isin(values, marks) | (np.abs(values) >= _HUGE))


def _is_out_of_place(mark: float, others: Array, kind: str, unit_size: float) -> bool:
    low, high = _POSSIBLE[kind]
    is_possible = low <= mark * unit_size <= high
    if not len(others):
        return not is_possible
    gap = np.abs(others - mark).min()
    if kind == "map":
        return bool(gap > _FAR_ON_A_MAP)
    alike = others[others * mark > 0]
    if np.any(alike < mark) and np.any(alike > mark):
        return False
    if not is_possible:
        return bool(gap > abs(mark) / 3)
    is_customary = kind in ("height", "value") and (mark <= -99 or mark >= 9999)
    # Among a few anomalies, a round −99 may be one of them.
    fewest = _PILE if (kind, mark) == ("value", -99) else 2
    return bool(is_customary and len(others) >= fewest and gap > 2 * abs(mark) / 3)


def _is_observed_gravity(values: Array) -> bool:
    """Tell whether the values are the Earth's whole gravity, in mGal or in µm/s²."""
    return bool(len(values)) and any(abs(np.median(values) / g - 1) < 0.01 for g in (9.8e5, 9.8e6))
