"""A smooth surface through the misfits at benchmarks: a trend, a Markov signal, and white noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xcolloc.collocation.system import System
from xcolloc.covariance.single_quantity import Markov
from xcolloc.data.observed.observations import Observations, Source
from xcolloc.fitting.families.base import Unknown
from xcolloc.fitting.families.noise import NoiseFamily, NoiseToFit
from xcolloc.fitting.families.one_quantity import OneQuantity
from xcolloc.fitting.likelihood import Likelihood, Patch
from xcolloc.fitting.patches import some_batches
from xcolloc.fitting.trends import Trend, trend_columns
from xcolloc.geometry import Array, Sites
from xcolloc.quantities import GEOID, Functionals
from xcolloc.support.design_matrix import DesignMatrix
from xcolloc.support.threads import small_matrices

# Assumed priors, which matter only for a handful of benchmarks: the signal's variance in m², its
# distance in metres, and the variance of GNSS less levelling in m².
_VARIANCE = Unknown(0.03**2, 3.0, 1e-8, 900.0)
_DISTANCE = Unknown(30e3, 1.0, 500.0, 2e6, starts=(11e3, 82e3))
_NOISE = Unknown(0.015**2, 1.6, 1e-8, 100.0)
# The least noise, as a share of the signal, so that exact benchmarks may lie close together.
_LEAST_NOISE = 1e-4


def misfits_at(sites: Sites, values: Array, noise: Array | None) -> Observations:
    """Make observations of the benchmarks less the surface. With no `noise` it will be fitted."""
    columns = {"source": np.zeros(len(sites), dtype=int), "row": np.arange(len(sites))}
    source = Source("misfit", GEOID, has_noise=noise is not None)
    # The fit finds a factor on this.
    noise = np.ones(len(sites)) if noise is None else noise
    return Observations(_points(sites), values, noise, columns, (source,))


@dataclass(frozen=True)
class Shape:
    """Two standard deviations and a distance, in metres. `noise` is NaN where it was declared."""

    signal: float
    length: float
    noise: float


class Corrector:
    """Collocation of the misfits, with the trend as parameters."""

    def __init__(self, misfits: Observations, trend: Trend, shape: Shape) -> None:
        self.shape, self._trend = shape, trend
        noise = misfits.noise * np.nan_to_num(shape.noise, nan=1.0)
        rows = replace(misfits, noise=np.hypot(noise, _LEAST_NOISE * shape.signal))
        model = Markov(shape.signal**2, shape.length, quantity=GEOID.name)
        self.system = System(model, rows, lambda rows: _design(rows, trend), strict=False)

    def at(self, sites: Sites) -> tuple[Array, Array]:
        """Return the surface and its error variances."""
        columns = trend_columns(sites, self._trend, self.system.observations.sites)
        values, errors = self.system.predict(_points(sites), columns)
        assert errors is not None
        return values, errors**2


def _points(sites: Sites) -> Functionals:
    return Functionals.from_quantity(GEOID, Sites.at(sites.lon, sites.lat))


def _design(misfits: Observations, trend: Trend) -> DesignMatrix:
    columns = trend_columns(misfits.sites, trend)
    names = ("offset", "east tilt", "north tilt", "bowl")[: columns.shape[1]]
    units, sigmas = ("m",) * len(names), np.full(len(names), np.inf)
    return DesignMatrix(sparse.csr_array(columns), names, units, sigmas)


@small_matrices()
def _fitted_shape(misfits: Observations, trend: Trend) -> Shape:
    variance = replace(_VARIANCE, starts=(np.clip(np.var(misfits.values), 1e-4, 100),))
    family = OneQuantity(Markov, {"quantity": GEOID.name}, variance, _DISTANCE)
    noise = NoiseFamily(NoiseToFit(() if misfits.sources[0].has_noise else (0,)), misfits, _NOISE)
    batches = [misfits[rows] for rows in some_batches(misfits.sites.vectors)]
    patches = [Patch(batch, _design(batch, trend)) for batch in batches]
    best = Likelihood(family, noise, patches).fit_from_every_start()
    variance_of_signal, distance = best.values.values()
    sizes = variance_of_signal**0.5, distance, best.noise.get("white 0", np.nan) ** 0.5
    return Shape(*(float(f"{size:.3g}") for size in sizes))


def fit_corrector(misfits: Observations, trend: Trend, threshold: float) -> tuple[Corrector, Array]:
    """Return the surface through the sound benchmarks, and mark the others.

    A blunder would inflate the fitted shape until it hid itself. So the shape is first fitted
    without the suspects, and they are let back in if it bears them out.
    """
    is_sound = ~_suspects(misfits)
    for _ in range(3):
        shape, before = _fitted_shape(misfits[is_sound], trend), is_sound
        is_sound = np.ones(len(before), dtype=bool)
        while True:
            corrector = Corrector(misfits[is_sound], trend, shape)
            ratios = np.nan_to_num(np.abs(np.divide(*corrector.system.left_out())))
            if ratios.max() <= threshold or is_sound.sum() <= max(len(before) * 0.7, 4):
                break
            is_sound[np.flatnonzero(is_sound)[np.argmax(ratios)]] = False
        if np.array_equal(is_sound, before):
            break
    return corrector, ~is_sound


def _suspects(misfits: Observations) -> Array:
    """Mark the misfits that are far from their neighbours' median, once a plane is taken out."""
    count, vectors = len(misfits.values), misfits.sites.vectors
    if count < 6:
        return np.zeros(count, dtype=bool)
    columns, weights = trend_columns(misfits.sites, "plane"), np.ones(count)
    for _ in range(20):
        plane = np.linalg.lstsq(columns * weights[:, None], misfits.values * weights)[0]
        rest = misfits.values - columns @ plane
        weights = np.maximum(np.abs(rest), 0.01) ** -0.5
    near = KDTree(vectors).query(vectors, 6)[1][:, 1:]
    sizes = np.abs(rest - np.median(rest[near], axis=1))
    return np.asarray(sizes > 5 * max(np.median(sizes), 0.005))
