"""The noise of each variable as a function of a few logarithms, for fitting."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from xcolloc.data.conventions.noise import Noise
from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import Array
from xcolloc.statistics.families import Unknown

# These priors are assumed.
# Factors on the variance of the white noise that the fit starts from.
_WHITE = Unknown(1.0, 4.0, np.exp(-25), np.exp(25))
_SHARED = Unknown(1.0, 3.0, np.exp(-12), np.exp(20))
# Metres: from the filter of a ship's gravimeter to the eddies that an altimeter sees.
_LENGTH = Unknown(30e3, 1.5, 300.0, 1e6)


@dataclass(frozen=True)
class NoiseToFit:
    """By the number of the source: whose white noise is fitted, and whose shared parts.

    `shared` maps each to the `by` of its groups. Those sources must have been read with groups.
    """

    white: tuple[int, ...] = ()
    shared: Mapping[int, str | None] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.white or self.shared)


class NoiseFamily:
    """The unknowns are a factor for each white noise, and then three for each shared one."""

    def __init__(self, wanted: NoiseToFit, sample: Observations) -> None:
        self._wanted, self._sources = wanted, sample.sources
        self.unknowns = [_WHITE] * len(wanted.white) + [_SHARED, _LENGTH, _SHARED] * len(
            wanted.shared
        )
        self._levels, self._scales = np.zeros((2, len(sample.sources)))
        for source, rows in sample.by_source():
            number, noise = sample.sources.index(source), sample.noise[rows]
            self._levels[number] = np.sqrt(np.mean(noise**2))
            self._scales[number] = np.median(noise) or noise_guess(sample[rows])

    def white_factors(self, logarithms: Array) -> Array:
        """On each source's declared variance."""
        factors = np.ones(len(self._sources))
        factors[list(self._wanted.white)] = np.exp(logarithms[: len(self._wanted.white)])
        return factors

    def shared(self, logarithms: Array) -> dict[int, Noise]:
        """Of each source that has shared parts, given or fitted."""
        found = {k: s.shared_noise for k, s in enumerate(self._sources) if s.shared_noise}
        values = np.exp(logarithms[len(self._wanted.white) :]).reshape(-1, 3)
        for (k, by), (correlated, length, offset) in zip(
            self._wanted.shared.items(), values, strict=True
        ):
            sizes = self._scales[k] * np.sqrt([correlated, offset])
            found[k] = Noise(0.0, correlated=sizes[0], length=length, offset=sizes[1], by=by)
        return found

    def noises(self, logarithms: Array) -> dict[str, Noise]:
        """Of each variable that the fit saw, in the unit of its quantity. White noise is an rms."""
        shared = self.shared(logarithms)
        whites = self._levels * np.sqrt(self.white_factors(logarithms))
        return {
            source.name: replace(shared.get(k, Noise(0.0)), white=float(whites[k]))
            for k, source in enumerate(self._sources)
            if self._scales[k] > 0 or k in shared
        }

    def applied_to(self, observations: Observations, logarithms: Array) -> Observations:
        """With this noise, the white part of each fitted variable being the same in all rows."""
        noises, shared, white = (
            self.noises(logarithms),
            self.shared(logarithms),
            observations.noise.copy(),
        )
        for k in self._wanted.white:
            if fitted := noises.get(self._sources[k].name):
                white[observations.columns["source"] == k] = fitted.white
        sources = [replace(s, shared_noise=shared.get(k)) for k, s in enumerate(self._sources)]
        return replace(observations, noise=white, sources=tuple(sources))


def noise_guess(observations: Observations) -> float:
    """From the differences of nearest neighbours, which blunders do not move."""
    if len(observations) < 2:
        return float(np.abs(observations.values).sum()) * 0.05
    places = np.unique(np.column_stack([observations.sites.vectors, observations.values]), axis=0)
    if len(places) < 2:
        return 0.0
    pairs = KDTree(places[:, :3]).query(places[:, :3], 2)[1]
    differences = np.abs(np.subtract(*places[pairs.T, 3]))
    return 0.5 * float(np.median(differences) or differences.mean())
