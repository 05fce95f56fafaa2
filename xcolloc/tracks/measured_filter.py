"""The low-pass filter of some lines, measured from the edge that it leaves in their spectrum.

Sources at any depths, with white noise, give a spectrum that falls ever more slowly toward the
short waves. Only a filter bends it the other way. So the spectrum is fitted as

    response² · (sources + white noise) + what was added later, such as rounding,

for each length and shape of filter, with variances that are not negative, and also with no filter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import nnls

from xcolloc.filters import GAUSSIAN, SHARPEST, response
from xcolloc.geometry import Array
from xcolloc.quantities import Quantity
from xcolloc.tracks.lines import Lines, is_smooth

_FEWEST_ROWS = 20
# Rows. A shorter filter does not show, and longer lines show nothing more.
_SHORTEST, _LONGEST_WINDOW = 2.2, 4096
# Each window gives an octave of these frequencies, in waves a window.
_OCTAVE = np.arange(6, 12)
# Kaiser's parameter, with which a window leaks under a millionth of the power.
_TAPER = 9.0
# Assumed: the variance of the logarithm by which a real spectrum leaves any such fit.
_MISFIT = 0.05
# A window counts for no more than so many times the median power, so that a blunder hides no edge.
_MOST_POWER = 10.0
# In −2 log likelihood. Assumed: more than the two unknowns of a filter gain by chance.
_CLEAR = 8.0
# A long, soft filter fits about as well as a short, sharp one. Experiment (a real flight, with
# given filters): one that is too long amplifies what it never weakened, and costs 5% for an eighth,
# while one as much too short costs nothing. So softness has a price, and the length is cut.
# Without that price, a field with a Gaussian spectrum would pass for a filter.
_SOFTNESS, _CAUTION = 6.0, 0.85
# Experiment (simulated lines): a Gaussian filter looks like a sharp one that is so many times
# shorter.
_SOFT_BY_SHARP = 1.4, 2.8
# Assumed: the power of the frequency by which gravity falls along a line on top of its sources.
_SLOPE = 1.5
# Assumed: nobody filters where the noise has less than this share of the signal's power.
_LEAST_NOISE = 0.1
# With under this share of values that repeat the last, rounding is a white noise.
_REPEATED = 0.3
# By the number of passes: the width of a running mean, over the wavelength that those halve.
_HALF_WAY = {1: 0.603, 2: 0.443, 3: 0.366}


def _bell(power: float, frequencies: Array, length: float) -> Array:
    return response(frequencies * length, power)


def _butterworth(order: int, frequencies: Array, length: float) -> Array:
    """Compute the response of the digital filter, run forward and backward."""
    ratios = np.tan(np.pi * np.minimum(frequencies, 0.499)) / np.tan(np.pi / length)
    return np.asarray(1 / (1 + ratios ** (2 * order)))


def _cosine_taper(width: float, frequencies: Array, length: float) -> Array:
    waves = frequencies * length
    return np.asarray(0.5 - 0.5 * np.sin(np.pi / 2 * np.clip((waves - 1) / width, -1, 1)))


def _running_means(passes: int, frequencies: Array, length: float) -> Array:
    """Compute the response of so many passes of a running mean, with its side lobes smoothed."""
    phases = np.pi * _HALF_WAY[passes] * frequencies * length
    sines = np.where(phases < np.pi / 2, np.sin(phases), np.maximum(np.sin(phases), 0.75))
    return np.asarray((np.where(phases < np.pi, sines, 0.75) / phases) ** passes)


# Responses of real filters, each with the sharpness that is nearest in the waves that pass. The
# Gaussian comes first.
_SHAPES: tuple[tuple[float, Callable[[Array, float], Array]], ...] = (
    *((min(power, SHARPEST), partial(_bell, power)) for power in (GAUSSIAN, 3, 5, 9)),
    *((GAUSSIAN, partial(_running_means, passes)) for passes in _HALF_WAY),
    (3.0, partial(_cosine_taper, 0.8)),
    (SHARPEST, partial(_cosine_taper, 0.4)),
    (SHARPEST, partial(_cosine_taper, 0.2)),
    *((min(1.5 * order, SHARPEST), partial(_butterworth, order)) for order in (2, 3, 4, 6)),
)


@dataclass(frozen=True)
class MeasuredFilter:
    """`rows` is the wavelength of half amplitude, and `is_clear` whether an edge shows.

    `least_noise` is the filtered noise without which a `Leaning` would not have chosen it.
    """

    rows: float
    sharpness: float
    is_clear: bool
    least_noise: float = 0.0


@dataclass(frozen=True)
class Leaning:
    """When to take a longer, Gaussian filter. Under a short one its noise would pass for signal.

    It is taken if it implies a noise between `least` and `most`, and its misfit is within
    `allowance` of the best.
    """

    least: float
    most: float
    allowance: float = _SOFTNESS

    def takes(self, noise: float, extra_misfit: float) -> bool:
        return self.least < noise < self.most and extra_misfit < self.allowance


# Too short a filter would deny the short waves that finer data show.
BESIDE_FINER = Leaning(0.0, np.inf, 2 * _SOFTNESS)


def filter_of_lines(
    lines: Lines,
    quantity: Quantity,
    resolution: float | None = None,
    leaning: Leaning | None = None,
) -> MeasuredFilter | None:
    """Return the filter of lines that show one, or whose `resolution` in metres is known.

    Values that are smooth from row to row have no white noise, and so have passed a filter even if
    a strong field hides its edge. It then comes out too short, which loses nothing.
    """
    every = _rows_between_changes(lines.values)
    values, step = [line[::every] for line in lines.values], every * lines.step
    rows = resolution and resolution / step
    measured = measured_filter(values, quantity, rows, leaning)
    is_sure = measured and (resolution or measured.is_clear or is_smooth(*values))
    measured = measured and replace(measured, rows=every * measured.rows)
    return measured if is_sure else None


def _rows_between_changes(lines: list[Array]) -> int:
    """Tell how far to thin rounded values, whose repeats would pass for a short filter."""
    every = 1
    while max(map(len, lines)) > 4 * every * _FEWEST_ROWS:
        changes = np.concatenate([np.diff(line[::every]) for line in lines])
        if np.mean(changes == 0) < _REPEATED:
            break
        every *= 2
    return every


def measured_filter(
    lines: list[Array],
    quantity: Quantity,
    rows: float | None = None,
    leaning: Leaning | None = None,
) -> MeasuredFilter | None:
    """Find the best filter of evenly spaced values, or None if the lines are too short.

    If its length is known, as so many `rows`, only its shape is sought. Of filters that fit
    alike it takes a short and sharp one, but for the `leaning`.
    """
    if not (lines := [np.diff(line) for line in lines if len(line) >= _FEWEST_ROWS]):
        return None
    spectrum = _Spectrum.from_differences(lines, _SLOPE - 2 * quantity.is_gradient)
    if not np.all(spectrum.powers > 0):
        return None
    count = int(8 * np.log2(spectrum.window / _SHORTEST))
    lengths = [rows] if rows else np.geomspace(_SHORTEST, spectrum.window, count).tolist()
    fits = [
        _Fit(*spectrum.fit(shape(spectrum.frequencies, length), 1 / length), length, sharpness)
        for sharpness, shape in _SHAPES
        for length in lengths
    ]
    best = min(fits, key=lambda fit: fit.misfit - _SOFTNESS * np.log(fit.sharpness))
    gaussian = min(fits[: len(lengths)])
    is_longer = _SOFT_BY_SHARP[0] < gaussian.length / best.length < _SOFT_BY_SHARP[1]
    least_noise = 0.0
    if leaning and is_longer and leaning.takes(gaussian.noise, gaussian.misfit - min(fits).misfit):
        best, least_noise = gaussian, gaussian.noise
    is_clear = spectrum.fit(np.ones(1), 0.5)[0] - best.misfit > _CLEAR
    return MeasuredFilter(rows or _CAUTION * best.length, best.sharpness, is_clear, least_noise)


class _Fit(NamedTuple):
    """One filter, with its cost and the standard deviation of the noise that it has let pass."""

    misfit: float
    noise: float
    length: float
    sharpness: float


@dataclass(frozen=True, eq=False)
class _Spectrum:
    """Mean `powers` in bands of equal relative width, with the `weights` of their logarithms.

    `bands` has what each takes of a spectrum at the `frequencies`, in waves a row, so a window's
    leakage is part of the fit. `fields` are the spectra of noise and of sources at each depth.
    """

    window: int
    frequencies: Array
    bands: Array
    powers: Array
    weights: Array
    fields: Array

    @classmethod
    def from_differences(cls, lines: list[Array], slope: float) -> "_Spectrum":
        lengths = np.array([len(line) for line in lines])
        longest = int(np.quantile(lengths, 0.4, weights=lengths, method="inverted_cdf"))
        windows = [min(longest, _LONGEST_WINDOW)]
        while windows[-1] > 40:
            windows.append(windows[-1] // 2)
        frequencies = np.geomspace(0.05 / windows[0], 0.5, 700)
        parts = []
        for window in windows:
            first = 1 if window == windows[0] else _OCTAVE[0]
            last = window // 2 if window == windows[-1] else _OCTAVE[-1]
            parts.append(_octave(lines, window, np.arange(first, last + 1), frequencies))
        bands, powers, counts = map(np.concatenate, zip(*parts, strict=True))
        depths = 2 ** np.arange(-1, np.log2(windows[0]) - 1, 0.5)[:, None]
        sources = frequencies**-slope * np.exp(-2 * np.pi * frequencies * depths)
        fields = np.vstack([np.ones(len(frequencies)), sources])
        return cls(windows[0], frequencies, bands, powers, 1 / (1 / counts + _MISFIT), fields)

    def fit(self, amplitudes: Array, edge: float) -> tuple[float, float]:
        """Return the cost and the filtered noise. The filter halves the frequency `edge`."""
        at_edge = self.fields[:, np.argmin(np.abs(self.frequencies - edge)), None]
        fields = self.fields + _LEAST_NOISE * at_edge
        added = self.frequencies ** np.array([[0.0], [-2.0]])
        design = self.bands @ np.vstack([fields * amplitudes**2, added]).T
        expected = fitted = self.powers
        # Each power's error is in proportion to what is expected, which the last round tells.
        for _ in range(3):
            scale = np.sqrt(self.weights) / expected
            weighted = design * scale[:, None]
            norms = np.linalg.norm(weighted, axis=0) + 1e-300
            variances = nnls(weighted / norms, scale * self.powers, maxiter=999)[0] / norms
            fitted = design @ variances
            expected = fitted**0.75 * self.powers**0.25
        # Student's t, since a resonance or a second filter spoils a few bands.
        cost = 4 * np.log1p(self.weights * np.log(self.powers / fitted) ** 2 / 4).sum()
        white = variances[0] + _LEAST_NOISE * variances[: len(fields)] @ at_edge[:, 0]
        passed = np.sum(np.gradient(self.frequencies) * amplitudes**2) / 2
        return float(cost), float(np.sqrt(white * passed))


def _octave(
    lines: list[Array], window: int, waves: Array, frequencies: Array
) -> tuple[Array, Array, Array]:
    """Return the bands of so many `waves` a window, their powers, and their independent samples."""
    taper, places = np.kaiser(window, _TAPER)[:, None], np.arange(window)[:, None]
    probes = taper * np.exp(-2j * np.pi * places * waves / window)
    probes -= taper * probes.sum(axis=0) / taper.sum()
    long = [line for line in lines if len(line) >= window]
    windows = np.vstack([sliding_window_view(line, window)[:: window // 4] for line in long])
    powers = np.abs(windows @ probes) ** 2
    powers = np.minimum(powers, _MOST_POWER * np.median(powers, axis=0)).mean(axis=0)
    turning = np.exp(2j * np.pi * frequencies[:, None] * places.T)
    gains = np.abs(turning @ probes) ** 2 + np.abs(turning @ probes.conj()) ** 2
    of_differences = np.gradient(frequencies) * np.sin(np.pi * frequencies) ** 2
    return gains.T * of_differences, powers, np.full(len(waves), (len(windows) + 1) / 3)
