"""A signal whose strength changes from place to place, as a sum of bands of waves.

    covariance = long waves + Σ a(x) a(x′) · band

Each band spans an octave, and its amplitude a is the root of a strength that is smooth over the
band's own waves. So the quantities stay nearly those of one harmonic field, and the covariance of
two places is the same in every tile. The long waves, such as a reference field's errors, have
nothing to do with the local roughness.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from xcolloc.collocation.tiler.strength import StrengthMap
from xcolloc.collocation.tiler.wave_range import finest_spacing, last_even_degree
from xcolloc.covariance.compound import LongerWaves
from xcolloc.covariance.curves import distance_to_fall
from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.interface import own_quantity
from xcolloc.covariance.layers import Layers
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.geometry import METRES_PER_DEGREE, Array, Sites
from xcolloc.quantities import Functionals
from xcolloc.support import scratch
from xcolloc.support.compiled import compiled

# Experiment (the seamount of the tests, and the benchmark "scoreboard"): the standard deviation of
# a band's window, as a share of its longest wave.
_WINDOW = 0.35
# Assumed: with no reference field, waves longer than twice so many correlation lengths are long.
_LONG = 8
# Experiment (the benchmark "drawn"): the narrowest window, in depths of the shallowest layer.
_WINDOW_BY_DEPTH = 8.0
# A band whose strength differs from the last one's by less than this factor is taken with it.
_ALIKE = 1.08


@dataclass(frozen=True)
class Bands:
    """Band k has the window `widths[k]`, and `longer[k]` is the model of all the waves before it.

    A model of one quantity is not split, and follows the narrowest window.
    """

    model: Model
    widths: tuple[float, ...] = ()
    longer: tuple[Model, ...] = ()

    @classmethod
    def of(cls, model: Model) -> "Bands":
        length = distance_to_fall(model, own_quantity(model), 0.5)
        if not isinstance(model, CovarianceModel):
            return cls(model, (8 * length, 4 * length, 2 * length))
        kept = last_even_degree(model, _LONG * length)
        widest = _WINDOW * 360 / kept
        finest = finest_spacing(model)
        if isinstance(model, Layers):
            # Their spectrum may be so steep that the long waves of one last band would rule it.
            finest = min(finest, _WINDOW_BY_DEPTH * min(model.depths) / METRES_PER_DEGREE)
        count = max(int(np.log2(widest / finest) + 1.5), 1)
        return cls(
            model,
            tuple(widest / 2**k for k in range(count)),
            tuple(LongerWaves(model, kept * 2.0**k, kept) for k in range(count)),
        )

    def that_differ(self, strengths: Array) -> list[int]:
        """The bands that need an amplitude of their own, given the strengths at some places."""
        starts, before = [], np.ones(strengths.shape[1])
        for band, strength in enumerate(strengths):
            if np.abs(np.log(strength / before)).max(initial=0) > np.log(_ALIKE):
                starts.append(band)
                before = strength
        return starts

    def expansions(self, starts: Sequence[int], functionals: Functionals) -> list[Expansion]:
        """For the waves before each of these bands, and lastly for all."""
        longer = [self.longer[band] for band in starts] if self.longer else []
        return [Expansion(model, functionals) for model in (*longer, self.model)]

    def amplitudes(self, starts: Sequence[int], strengths: Array) -> Array:
        """For the waves that each of the `expansions` adds to the one before it."""
        with_long = np.vstack([np.ones(strengths.shape[1]), strengths])
        return np.asarray(np.sqrt(with_long[[*starts, -1] if self.longer else [-1]]))


class BandedRows:
    """The covariances of some rows under a map of strength, with their `noise` matrix."""

    def __init__(
        self, bands: Bands, strength: StrengthMap, rows: Functionals, noise: Array, is_robust: bool
    ) -> None:
        self._bands, self._strength, self._noise, self.is_robust = bands, strength, noise, is_robust
        strengths = strength.at(rows.sites.vectors)
        self._starts = bands.that_differ(strengths)
        self._expansions = bands.expansions(self._starts, rows)
        self._amplitudes = bands.amplitudes(self._starts, strengths)

    def of_rows(self) -> Array:
        parts = (each.lower_triangle() for each in self._expansions)
        return _summed(self._noise, parts, self._amplitudes, self._amplitudes)

    def with_rows(self, wanted: Functionals) -> tuple[Array, Callable[[], Array]]:
        expansions = self._bands.expansions(self._starts, wanted)
        amplitudes = self._bands.amplitudes(self._starts, self._strength.at(wanted.sites.vectors))
        parts = (a.against(b) for a, b in zip(expansions, self._expansions, strict=True))
        cross = _summed(None, parts, amplitudes, self._amplitudes)
        return cross, functools.partial(_variances, expansions, amplitudes)


def variances_under(bands: Bands, strength: StrengthMap, wanted: Functionals) -> Array:
    starts = range(len(bands.longer))
    amplitudes = bands.amplitudes(starts, strength.at(wanted.sites.vectors))
    return _variances(bands.expansions(starts, wanted), amplitudes)


def scale_at(bands: Bands, strength: StrengthMap, sites: Sites) -> Array:
    """The factor on the variance of gravity, or of the one quantity that the model has."""
    strengths = strength.at(sites.vectors)
    return np.asarray(_shares(bands) @ strengths if bands.longer else strengths[-1])


@functools.lru_cache(maxsize=16)
def _shares(bands: Bands) -> Array:
    name = own_quantity(bands.model).name
    parts = np.diff([each.variance(name) for each in (*bands.longer, bands.model)])
    return np.asarray(np.maximum(parts, 1e-300) / np.maximum(parts, 1e-300).sum())


def _variances(expansions: Sequence[Expansion], amplitudes: Array) -> Array:
    added = np.diff([each.variances() for each in expansions], axis=0, prepend=0)
    return np.asarray((amplitudes**2 * added).sum(axis=0))


def _summed(total: Array | None, parts: Iterable[Array], left: Array, right: Array) -> Array:
    """Each part holds the waves of those before it, so it takes back what they were given."""
    for k, part in enumerate(parts):
        last = k + 1 == len(left)
        left_next, right_next = (0 * each[k] if last else each[k + 1] for each in (left, right))
        if total is None:
            total = scratch.zeros(*part.shape)
        _add_scaled(total, part, left[k], right[k], left_next, right_next)
    assert total is not None
    return total


@compiled
def _add_scaled(out: Array, part: Array, a: Array, b: Array, less_a: Array, less_b: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += (a[i] * b[j] - less_a[i] * less_b[j]) * part[i, j]
