"""A smooth surface through the misfits at benchmarks: a trend, a Markov signal, and white noise."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xcolloc.covariance.linear_errors import nearby_batches
from xcolloc.fitting.trends import trend_columns
from xcolloc.geometry import RADIUS, Array, Sites
from xcolloc.support.threads import batches

# Assumed log-normal priors, which matter only for a handful of benchmarks. In metres: the signal,
# its correlation length, and the noise of GNSS less levelling.
_TYPICAL, _SPREADS = np.log([0.03, 30e3, 0.015]), np.array([1.5, 1.0, 0.8])
_BOUNDS = np.log([(1e-4, 30.0), (500.0, 2e6), (1e-4, 10.0)])
_GROUP, _MOST_GROUPS = 400, 6


@dataclass(frozen=True)
class Shape:
    """Standard deviations and a length in metres. `noise` is NaN where it was declared."""

    signal: float
    length: float
    noise: float

    def covariance(self, a: Sites, b: Sites) -> Array:
        scaled = cdist(a.vectors, b.vectors) * RADIUS / self.length
        return np.asarray(self.signal**2 * (1 + scaled) * np.exp(-scaled))


@dataclass(frozen=True, eq=False)
class Misfits:
    """Benchmarks less the model. `noise` is NaN where it is to be fitted."""

    sites: Sites
    values: Array
    noise: Array
    trend: str

    def __getitem__(self, rows: Array) -> "Misfits":
        return replace(
            self, sites=self.sites[rows], values=self.values[rows], noise=self.noise[rows]
        )


class Corrector:
    """Collocation with the trend as parameters."""

    def __init__(self, misfits: Misfits, shape: Shape) -> None:
        self.misfits, self.shape, sites = misfits, shape, misfits.sites
        noise = np.where(np.isnan(misfits.noise), shape.noise, misfits.noise)
        matrix = shape.covariance(sites, sites) + np.diag(noise**2 + 1e-8 * shape.signal**2)
        self._factor = scipy.linalg.cholesky(matrix, lower=True)
        self._columns = self._whitened(trend_columns(sites, misfits.trend))
        lengths = np.maximum(np.linalg.norm(self._columns, axis=0), 1e-300)
        basis, sizes, axes = np.linalg.svd(self._columns / lengths, full_matrices=False)
        seen = sizes > 1e-8
        self._basis, self._root = basis[:, seen], (axes[seen] / lengths).T / sizes[seen]
        white = self._whitened(misfits.values)
        self._parameters = self._root @ (self._basis.T @ white)
        self._rest = white - self._basis @ (self._basis.T @ white)
        determinant = np.log(np.diag(self._factor)).sum() + np.log((sizes * lengths)[seen]).sum()
        # −2 log of the restricted likelihood.
        self.cost = float(2 * determinant + self._rest @ self._rest)

    def _whitened(self, columns: Array) -> Array:
        return np.asarray(scipy.linalg.solve_triangular(self._factor, columns, lower=True))

    def at(self, sites: Sites) -> tuple[Array, Array]:
        """Values and error variances."""
        values, variances = np.empty((2, len(sites)))
        for rows in batches(len(sites), 4e6 / len(self._rest)):
            gain = self._whitened(self.shape.covariance(self.misfits.sites, sites[rows])).T
            trend = trend_columns(sites[rows], self.misfits.trend, self.misfits.sites)
            values[rows] = trend @ self._parameters + gain @ self._rest
            loss = (trend - gain @ self._columns) @ self._root
            variances[rows] = self.shape.signal**2 - (gain**2).sum(axis=1) + (loss**2).sum(axis=1)
        return values, np.maximum(variances, 0)

    def left_out(self) -> tuple[Array, Array]:
        """Each misfit less its prediction from all the others, and the error of that."""
        inverse = self._whitened(np.eye(len(self._rest)))
        whole = (inverse**2).sum(axis=0)
        precision = whole - ((self._basis.T @ inverse) ** 2).sum(axis=0)
        precision = np.where(precision > 1e-10 * whole, precision, np.nan)
        return self._rest @ inverse / precision, precision**-0.5


def fitted_shape(misfits: Misfits) -> Shape:
    near = nearby_batches(misfits.sites.vectors, _GROUP)
    groups = [misfits[rows] for rows in near[:: -(-len(near) // _MOST_GROUPS)]]

    def cost(point: Array) -> float:
        prior = float(np.sum(((point - _TYPICAL) / _SPREADS) ** 2))
        return prior + sum(Corrector(group, Shape(*np.exp(point))).cost for group in groups)

    size = np.log(np.clip(np.std(misfits.values), 0.01, 10))
    starts = [np.array([size, _TYPICAL[1] + shift, _TYPICAL[2]]) for shift in (-1, 1)]
    best = min(
        (minimize(cost, each, bounds=_BOUNDS, tol=1e-6) for each in starts), key=lambda r: r.fun
    )
    signal, length, noise = (float(f"{each:.3g}") for each in np.exp(best.x))
    return Shape(signal, length, noise if np.isnan(misfits.noise).any() else np.nan)


def with_blunders_found(misfits: Misfits, threshold: float) -> tuple[Corrector, Array]:
    """The surface through the sound benchmarks, and which the others are.

    A blunder would inflate the fitted shape until it hid itself. So the shape is first fitted
    without the suspects, and they are let back in if it bears them out.
    """
    is_sound = ~_suspects(misfits)
    for _ in range(3):
        shape, before = fitted_shape(misfits[is_sound]), is_sound
        is_sound = np.ones(len(before), dtype=bool)
        while True:
            corrector = Corrector(misfits[is_sound], shape)
            ratios = np.nan_to_num(np.abs(np.divide(*corrector.left_out())))
            if ratios.max() <= threshold or is_sound.sum() <= max(len(before) * 0.7, 4):
                break
            is_sound[np.flatnonzero(is_sound)[np.argmax(ratios)]] = False
        if np.array_equal(is_sound, before):
            break
    return corrector, ~is_sound


def _suspects(misfits: Misfits) -> Array:
    """Those far from the median of their neighbours, once a plane is taken out."""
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
