"""The noise of each variable as a function of a few named unknowns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xcolloc.data.conventions.noise import Noise
from xcolloc.data.observed.observations import Observations
from xcolloc.fitting.families.base import Unknown, Values
from xcolloc.geometry import Array

# These priors are assumed.
# Factors on the variance of the white noise that the fit starts from.
_WHITE = Unknown(1.0, 4.0, np.exp(-25), np.exp(25))
_SHARED = Unknown(1.0, 3.0, np.exp(-12), np.exp(20))
# Metres: from the filter of a ship's gravimeter to the eddies that an altimeter sees.
ANY_LENGTH = Unknown(30e3, 1.5, 300.0, 1e6)


@dataclass(frozen=True)
class SharedParts:
    """What is known of the noise that rows with one label of `by` share.

    With no `length` they share only an offset. `correlated` and `offset` are variances in the unit
    of the quantity; by default nothing is known of them.
    """

    by: str | None
    length: Unknown | None = ANY_LENGTH
    correlated: Unknown | None = None
    offset: Unknown | None = None


@dataclass(frozen=True)
class NoiseToFit:
    """The numbers of the sources whose white noise is fitted, and whose shared parts are.

    The sources in `shared` must have been read with their groups.
    """

    white: tuple[int, ...] = ()
    shared: Mapping[int, SharedParts] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.white or self.shared)


class NoiseLevels(NamedTuple):
    """By the number of the source: a factor on its rows' variances, and its shared parts."""

    white_factors: Array
    shared: dict[int, Noise]


class NoiseFamily:
    """The unknowns of the noise. `white` is the prior of the factor on the rows' variances."""

    def __init__(self, wanted: NoiseToFit, sample: Observations, white: Unknown = _WHITE) -> None:
        self._wanted, self._sources = wanted, sample.sources
        self._rms, self._scales = np.zeros((2, len(sample.sources)))
        for source, rows in sample.by_source():
            number, noise = sample.sources.index(source), sample.noise[rows]
            self._rms[number] = np.sqrt(np.mean(noise**2))
            self._scales[number] = np.median(noise) or noise_guess(sample[rows])
        self.unknowns = {f"white {k}": white for k in wanted.white}
        for k, parts in wanted.shared.items():
            unit = self._scales[k] ** 2 or 1e-100
            unknown = Unknown(unit, _SHARED.spread, unit * _SHARED.low, unit * _SHARED.high)
            if parts.length is not None:
                self.unknowns[f"correlated {k}"] = parts.correlated or unknown
                self.unknowns[f"length {k}"] = parts.length
            self.unknowns[f"offset {k}"] = parts.offset or unknown

    def levels(self, values: Values) -> NoiseLevels:
        """Return the noise at these values of the unknowns, and as declared where there is none."""
        shared = {k: s.shared_noise for k, s in enumerate(self._sources) if s.shared_noise}
        for k, parts in self._wanted.shared.items():
            shared[k] = Noise(
                0.0,
                correlated=values.get(f"correlated {k}", 0.0) ** 0.5,
                length=values.get(f"length {k}"),
                offset=values[f"offset {k}"] ** 0.5,
                by=parts.by,
            )
        factors = [values.get(f"white {k}", 1.0) for k in range(len(self._sources))]
        return NoiseLevels(np.array(factors), shared)

    def noises(self, values: Values) -> dict[str, Noise]:
        """Return the noise of each variable that was seen, in its quantity's unit, as an rms."""
        factors, shared = self.levels(values)
        whites = self._rms * np.sqrt(factors)
        return {
            source.name: replace(shared.get(k, Noise(0.0)), white=float(whites[k]))
            for k, source in enumerate(self._sources)
            if self._scales[k] > 0 or k in shared
        }

    def applied_to(self, observations: Observations, values: Values) -> Observations:
        """Give the rows this noise. A fitted variable's white part is the same in all its rows."""
        noises, shared = self.noises(values), self.levels(values).shared
        white = observations.noise.copy()
        for k in self._wanted.white:
            if fitted := noises.get(self._sources[k].name):
                white[observations.columns["source"] == k] = fitted.white
        sources = [replace(s, shared_noise=shared.get(k)) for k, s in enumerate(self._sources)]
        return replace(observations, noise=white, sources=tuple(sources))


def noise_guess(observations: Observations) -> float:
    """Guess the noise from the median difference of nearest neighbours, which is robust."""
    if len(observations) < 2:
        return float(np.abs(observations.values).sum()) * 0.05
    places = np.unique(np.column_stack([observations.sites.vectors, observations.values]), axis=0)
    if len(places) < 2:
        return 0.0
    pairs = KDTree(places[:, :3]).query(places[:, :3], 2)[1]
    differences = np.abs(np.subtract(*places[pairs.T, 3]))
    return 0.5 * float(np.median(differences) or differences.mean())
