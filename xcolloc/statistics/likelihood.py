"""A model by restricted maximum likelihood, summed over small patches of the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.engine.tables import IrregularModelError
from xcolloc.data.observations import Observations
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.quantities import Functionals
from xcolloc.solvers import lapack
from xcolloc.solvers.design_matrix import DesignMatrix
from xcolloc.solvers.noise import add_noise
from xcolloc.statistics.families import Family
from xcolloc.statistics.patches import nuisance
from xcolloc.support.threads import map_threads

_STEP = 0.02
_ITERATIONS = 30
_GOOD_ENOUGH = 0.1
# Keeps exact data from asking for a model so smooth that nothing can be solved with it.
_NUGGET = 1e-7
_NOISE_SPREAD = 4.0
_MOST_UNSEEN = 20.0


@dataclass(frozen=True, eq=False)
class FitPatch:
    functionals: Functionals
    values: Array
    nuisance: Array
    noises: list[Array]  # one matrix for each variable
    squares: Array  # of the values, NaN for heights and potentials

    @classmethod
    def of(
        cls,
        observations: Observations,
        design_of: Callable[[Observations], DesignMatrix],
        sees_mean: bool,
    ) -> "FitPatch":
        is_difference = observations.sites.is_difference
        observations = observations[np.lexsort([is_difference, observations.functionals.codes])]
        noise = np.zeros((len(observations),) * 2)
        add_noise(noise, observations, 1.0)
        sources = observations.columns["source"]
        noises = [noise * (sources == k)[:, None] for k in range(len(observations.sources))]
        known = nuisance(observations, design_of, means=not sees_mean)
        values = observations.values - known @ (known.T @ observations.values)
        is_gradient = observations.functionals.each(lambda quantity: quantity.radial_power > 0)
        return cls(
            observations.functionals,
            values,
            known,
            noises,
            np.where(is_gradient, observations.values**2, np.nan),
        )

    @property
    def freedom(self) -> int:
        return len(self.values) - len(self.nuisance.T)

    def with_noise(self, matrix: Array, noise_factors: Array) -> Array:
        matrix.reshape(-1)[:: len(matrix) + 1] *= 1 + _NUGGET
        for factor, noise in zip(noise_factors, self.noises, strict=True):
            matrix += factor * noise
        return matrix

    def terms(self, covariance: Array) -> tuple[float, float, Array, Array] | None:
        """The log-determinant, the quadratic form, L, and whitened orthonormal nuisance rows."""
        factor = covariance.copy()
        if lapack.cholesky(factor):
            return None
        white = lapack.solve_rows(factor, np.vstack([self.values, self.nuisance.T]).copy())
        q, r = np.linalg.qr(white[1:].T)
        rest = white[0] - q @ (q.T @ white[0])
        determinant = 2 * (np.log(np.diag(factor)).sum() + np.log(np.abs(np.diag(r))).sum())
        return float(determinant), float(rest @ rest), factor, q.T.copy()


class _Likelihood:
    """−2 log of the posterior, as a function of the family's logarithms and those of the noise."""

    def __init__(self, family: Family, patches: list[FitPatch], fit_noise: bool) -> None:
        self.family, self.patches = family, patches
        self._sources = len(patches[0].noises)
        self._own, more = len(family.unknowns), self._sources * fit_noise
        mean, spread = family.prior
        self._mean, self._spread = (
            np.append(mean, [0.0] * more),
            np.append(spread, [_NOISE_SPREAD] * more),
        )
        low, high = family.bounds
        self.low, self.high = np.append(low, [-25.0] * more), np.append(high, [25.0] * more)

    def noise_factors(self, point: Array) -> Array:
        return np.exp(point[self._own :]) if len(point) > self._own else np.ones(self._sources)

    def _covariances(self, point: Array, patches: Sequence[FitPatch]) -> list[Array]:
        model, factors = self.family.model(point[: self._own]), self.noise_factors(point)
        together = Expansion(
            model, Functionals.join([patch.functionals for patch in patches]), as_caps=True
        )
        signals = together.lower_blocks([len(patch.values) for patch in patches])
        return [patch.with_noise(s, factors) for patch, s in zip(patches, signals, strict=True)]

    def cost(self, point: Array, patches: Sequence[FitPatch]) -> tuple[float, float]:
        """Also the quadratic form per degree of freedom, which says how the amplitude is off."""
        total, forms = float(np.sum(((point - self._mean) / self._spread) ** 2)), 0.0
        try:
            covariances = self._covariances(point, patches)
        except IrregularModelError:
            return np.inf, 1.0
        total += _excess(patches, covariances) ** 2
        for patch, covariance in zip(patches, covariances, strict=True):
            terms = patch.terms(covariance)
            if terms is None:
                return np.inf, 1.0
            total, forms = total + terms[0] + terms[1], forms + terms[1]
        return total, max(forms / sum(patch.freedom for patch in patches), 1e-30)

    def start(self) -> Array:
        few = self.patches[:: -max(len(self.patches) // 5, 1)]

        def rescaled(own: Array) -> tuple[float, Array]:
            point = np.append(own, self._mean[self._own :])
            for _ in range(3):
                cost, ratio = self.cost(point, few)
                if 0.5 < ratio < 2:
                    break
                point[: self._own] = self.family.scaled(point[: self._own], ratio)
            else:
                cost = self.cost(point, few)[0]
            return cost, point

        return min(map_threads(rescaled, self.family.starts()), key=lambda each: each[0])[1]

    def slope_and_curvature(self, point: Array) -> tuple[Array, Array]:
        """The curvature is the average information, which needs no products of matrices."""
        moved = [point, *(point + _STEP * axis for axis in np.eye(len(point)))]
        here, *others = map_threads(lambda each: self._covariances(each, self.patches), moved)

        def of_patch(k: int) -> tuple[Array, Array]:
            patch, terms = self.patches[k], self.patches[k].terms(here[k])
            assert terms is not None
            taken = lapack.solve_rows(terms[2], terms[3], transposed=True)
            precision = lapack.inverse_from_factor(terms[2]) - taken.T @ taken
            weights = precision @ patch.values
            slope, pushes = np.empty(len(point)), np.empty((len(point), len(weights)))
            for axis, other in enumerate(others):
                change = np.tril(other[k] - here[k]) / _STEP
                change += np.tril(change, -1).T
                pushes[axis] = change @ weights
                slope[axis] = np.sum(precision * change) - pushes[axis] @ weights
            return slope, pushes @ precision @ pushes.T

        slopes, curvatures = zip(*map_threads(of_patch, range(len(self.patches))), strict=True)
        slope = sum(slopes) + 2 * (point - self._mean) / self._spread**2
        excess = _excess(self.patches, here)
        growth = (np.array([_excess(self.patches, other) for other in others]) - excess) / _STEP
        curvature = sum(curvatures) + np.diag(2 / self._spread**2) + 2 * np.outer(growth, growth)
        return slope + 2 * excess * growth, curvature


def _excess(patches: Sequence[FitPatch], covariances: Sequence[Array]) -> float:
    """A penalty on a variance far above the data's mean square, which patches hardly see.

    Without it, gravity that follows the terrain is fitted by an enormous field of long waves.
    Geoid heights are left out: a small survey's mean square says little about their variance.
    """
    squares = np.concatenate([patch.squares for patch in patches])
    seen = np.isfinite(squares)
    if not np.any(squares[seen] > 0):
        return 0.0
    variances = np.concatenate([np.diag(covariance) for covariance in covariances])
    return 50 * max(float(np.log(variances[seen].sum() / squares[seen].sum() / _MOST_UNSEEN)), 0.0)


def prepared(
    observations: Sequence[Observations], design_of: Callable[[Observations], DesignMatrix]
) -> list[FitPatch]:
    # The widest patch, the last, keeps its mean: the model must answer for that too.
    patches = [FitPatch.of(each, design_of, each is observations[-1]) for each in observations]
    patches = [patch for patch in patches if patch.freedom > 0]
    if not patches or not any(np.ptp(each.values) > 1e-12 for each in observations):
        raise CollocError(
            "The residuals do not vary, so no covariance model can be fitted. Give one with "
            "covariance=."
        )
    return patches


def fit_likelihood(
    family: Family, patches: list[FitPatch], fit_noise: bool
) -> tuple[Array, Array, float]:
    """The family's logarithms, the factor on each variable's noise variance, and the cost."""
    likelihood = _Likelihood(family, patches, fit_noise)
    point = likelihood.start()
    cost = likelihood.cost(point, patches)[0]
    if not np.isfinite(cost):
        raise CollocError(
            "No covariance model fits these data. Declare a larger noise, or thin them."
        )
    for _ in range(_ITERATIONS):
        try:
            slope, curvature = likelihood.slope_and_curvature(point)
        except IrregularModelError:
            break
        free = ~(
            ((point <= likelihood.low) & (slope > 0)) | ((point >= likelihood.high) & (slope < 0))
        )
        damping, gain = 0.0, 0.0
        for _ in range(8):
            step = np.zeros(len(point))
            system = curvature[np.ix_(free, free)] + damping * np.eye(free.sum())
            step[free] = -np.linalg.solve(system, slope[free])
            step /= max(np.abs(step).max() / 1.5, 1.0)
            trial = np.clip(point + step, likelihood.low, likelihood.high)
            if (gain := cost - likelihood.cost(trial, patches)[0]) > 0:
                point, cost = trial, cost - gain
                break
            if -slope @ step < _GOOD_ENOUGH:
                break
            damping = max(6 * damping, np.linalg.norm(slope[free]) / np.linalg.norm(step) / 2, 1.0)
        if gain < _GOOD_ENOUGH:
            break
    return point[: len(family.unknowns)], likelihood.noise_factors(point), cost
