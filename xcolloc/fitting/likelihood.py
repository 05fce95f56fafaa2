"""A model by restricted maximum likelihood, summed over small patches of the data."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.engine.tables import IrregularModelError
from xcolloc.covariance.model import Model
from xcolloc.covariance.noise import SharedNoise, group_offsets, paired_noise_covariance
from xcolloc.data.conventions.noise import Noise
from xcolloc.data.observed.observations import Observations
from xcolloc.errors import CollocError
from xcolloc.fitting.families.base import Family, Values
from xcolloc.fitting.families.noise import NoiseFamily
from xcolloc.fitting.heavy_tails import HeavyTails, Precision
from xcolloc.fitting.patches import nuisance
from xcolloc.geometry import Array
from xcolloc.quantities import Functionals
from xcolloc.support import lapack
from xcolloc.support.compiled import compiled
from xcolloc.support.design_matrix import DesignMatrix
from xcolloc.support.threads import map_threads

_STEP = 0.02
_ITERATIONS = 30
_GOOD_ENOUGH = 0.1
# Keeps exact data from asking for a model so smooth that nothing can be solved with it.
_NUGGET = 1e-7
# Wider than in a prediction, since cutting into a normal tail makes the noise come out too small.
_BLUNDER_LIMIT = 3.0
_ROBUST_ROUNDS = 3
# The matrices of a model's terms are kept, and of so many more for a term that changes its shape.
_SPARE_TERMS = 5
# Assumed: a model may have so many times the variance that the data show.
_MOST_UNSEEN = 20.0


@dataclass(frozen=True, eq=False)
class FitPatch:
    functionals: Functionals
    values: Array
    nuisance: Array
    noises: list[Array]  # one matrix for each variable, without the shared parts
    shared: dict[int, SharedNoise]  # by variable
    sources: Array
    squares: Array  # of the values, NaN for heights and potentials
    tails: HeavyTails

    @classmethod
    def of(
        cls,
        observations: Observations,
        design_of: Callable[[Observations], DesignMatrix],
        sees_mean: bool,
    ) -> "FitPatch":
        observations = observations[cls.order_of(observations)]
        noise, sources = (
            paired_noise_covariance(observations).toarray(),
            observations.columns["source"],
        )
        noises = [noise * (sources == k)[:, None] for k in range(len(observations.sources))]
        shared = {
            int(sources[each.owners[0]]): each for each in SharedNoise.by_variable(observations)
        }
        known = nuisance(observations, design_of, means=not sees_mean)
        values = observations.values - known @ (known.T @ observations.values)
        is_gradient = observations.functionals.map_quantities(
            lambda quantity: quantity.radial_power > 0
        )
        squares = np.where(is_gradient, observations.values**2, np.nan)
        tails = HeavyTails(
            np.diag(noise), *group_offsets(shared.values(), len(values)), _BLUNDER_LIMIT
        )
        return cls(observations.functionals, values, known, noises, shared, sources, squares, tails)

    @staticmethod
    def order_of(observations: Observations) -> Array:
        """In which a patch has them."""
        return np.lexsort([observations.sites.is_difference, observations.functionals.codes])

    @property
    def freedom(self) -> int:
        return len(self.values) - len(self.nuisance.T)

    def with_noise(self, matrix: Array, factors: Array, shared: dict[int, Noise]) -> Array:
        for factor, noise in zip(factors, self.noises, strict=True):
            lapack.add_multiple(matrix, factor, noise)
        for number, each in self.shared.items():
            replace(each, noise=shared[number]).add_to(matrix)
        return matrix

    def weigh(self, covariance: Array, factors: Array, shared: dict[int, Noise]) -> None:
        """Find the blunders under this covariance."""
        tails = self.tails
        tails.own = factors @ np.array([np.diag(noise) for noise in self.noises])
        now = [replace(each, noise=shared[number]) for number, each in self.shared.items()]
        tails.offset_variances = group_offsets(now, len(self.values))[1]
        if not tails.of_rows.any():
            tails.doubt_absurd(self.values, np.diag(covariance), self.sources)
        if (terms := self.terms(covariance)) is not None:
            no_prior = np.zeros((len(self.nuisance.T),) * 2)
            tails.settle(Precision(terms[2], self.values, self.nuisance.T, no_prior))
            self.squares[tails.weights < 0.1] = np.nan

    def terms(self, covariance: Array) -> tuple[float, float, Array, Array] | None:
        """The log-determinant, the quadratic form, L, and whitened orthonormal nuisance rows."""
        factor = covariance.copy()
        self.tails.add_to(factor)
        if lapack.cholesky(factor):
            return None
        white = lapack.solve_rows(factor, np.vstack([self.values, self.nuisance.T]).copy())
        q, r = np.linalg.qr(white[1:].T)
        rest = white[0] - q @ (q.T @ white[0])
        determinant = 2 * (np.log(np.diag(factor)).sum() + np.log(np.abs(np.diag(r))).sum())
        return float(determinant), float(rest @ rest), factor, q.T.copy()


class _Likelihood:
    """−2 log of the posterior, as a function of the family's logarithms and those of the noise."""

    def __init__(self, family: Family, noise: NoiseFamily, patches: list[FitPatch]) -> None:
        self.family, self._noise, self.patches = family, noise, patches
        self._own = len(family.unknowns)
        unknowns = [*family.unknowns.values(), *noise.unknowns.values()]
        self._mean, self.low, self.high = np.log([[u.typical, u.low, u.high] for u in unknowns]).T
        ties = np.pad(family.ties(), ((0, 0), (0, len(noise.unknowns))))
        self._weights = np.diag([unknown.spread**-2.0 for unknown in unknowns]) + ties.T @ ties
        kept = len(self._terms_at(self.typical)) + _SPARE_TERMS
        self._blocks = functools.lru_cache(kept)(_blocks)
        moved = self._terms_at(self.typical + 0.1)
        self._fixed = [term for term in self._terms_at(self.typical) if term in moved]

    def _fixed_variances(self, patches: Sequence[FitPatch]) -> Array:
        """Of the terms that no unknown changes, such as the given errors of a reference field."""
        total = np.zeros(sum(len(patch.values) for patch in patches))
        for factor, model in self._fixed:
            total += factor * _variances(self._blocks(model, tuple(patches)))
        return total

    def _terms_at(self, point: Array) -> list[tuple[float, Model]]:
        return self.family.terms(self.family.named(point[: self._own]))

    def prior_cost(self, point: Array) -> float:
        return float((point - self._mean) @ self._weights @ (point - self._mean))

    def _noise_at(self, point: Array) -> tuple[Array, dict[int, Noise]]:
        values = self._noise.named(point[self._own :])
        return self._noise.white_factors(values), self._noise.shared(values)

    def _covariances(self, point: Array, patches: Sequence[FitPatch]) -> list[Array]:
        terms, noise = self._terms_at(point), self._noise_at(point)
        blocks = [(factor, self._blocks(model, tuple(patches))) for factor, model in terms]

        def of_patch(k: int) -> Array:
            signal = with_nugget(_weighted_sum(blocks, k, len(patches[k].values)))
            return patches[k].with_noise(signal, *noise)

        return map_threads(of_patch, range(len(patches)))

    def weigh(self, point: Array) -> None:
        covariances, noise = self._covariances(point, self.patches), self._noise_at(point)
        map_threads(
            lambda k: self.patches[k].weigh(covariances[k], *noise), range(len(covariances))
        )

    @property
    def typical(self) -> Array:
        return np.asarray(np.clip(self._mean, self.low, self.high))

    def cost(self, point: Array, patches: Sequence[FitPatch]) -> tuple[float, float]:
        """Also the quadratic form per degree of freedom, which says how the amplitude is off."""
        total, forms = self.prior_cost(point), 0.0
        try:
            covariances = self._covariances(point, patches)
        except IrregularModelError:
            return np.inf, 1.0
        total += _excess(patches, _variances(covariances) - self._fixed_variances(patches)) ** 2
        for terms in map_threads(lambda k: patches[k].terms(covariances[k]), range(len(patches))):
            if terms is None:
                return np.inf, 1.0
            total, forms = total + terms[0] + terms[1], forms + terms[1]
        return total, max(forms / sum(patch.freedom for patch in patches), 1e-30)

    def start(self) -> Array:
        few = self.patches[:: -max(len(self.patches) // 5, 1)]

        def rescaled(own: Array) -> tuple[float, Array]:
            point = np.append(own, self.typical[self._own :])
            for _ in range(3):
                cost, ratio = self.cost(point, few)
                if 0.5 < ratio < 2:
                    break
                point[: self._own] = self.family.scaled(point[: self._own], ratio)
            else:
                cost = self.cost(point, few)[0]
            return cost, point

        return min(map_threads(rescaled, self.family.starts()), key=lambda each: each[0])[1]

    def _change(self, point: Array, moved: Array) -> list[tuple[float, list[Array]]]:
        """Of the signal, as a weighted sum. Most unknowns change the weight of only one term."""
        factors: dict[Model, float] = {}
        for sign, each in (1, moved), (-1, point):
            for factor, model in self._terms_at(each):
                factors[model] = factors.get(model, 0.0) + sign * factor
        return [(f, self._blocks(model, tuple(self.patches))) for model, f in factors.items() if f]

    def slope_and_curvature(self, point: Array) -> tuple[Array, Array]:
        """The curvature is the average information, which needs no products of matrices."""
        here, moved = self._covariances(point, self.patches), point + _STEP * np.eye(len(point))
        signals = map_threads(functools.partial(self._change, point), moved[: self._own])
        noise, *noises = map(self._noise_at, [point, *moved[self._own :]])

        def effects(k: int, precision: Array, weights: Array) -> Iterator[Array]:
            """For each change, in rows: it times the weights and the precision; its diagonal."""
            patch = self.patches[k]
            for terms in signals:
                parts = (f * _effects_of_lower(b[k], precision, weights) for f, b in terms)
                yield sum(parts, np.zeros((3, len(weights))))
            before = patch.with_noise(np.zeros(here[k].shape), *noise)
            for other in noises:
                change = patch.with_noise(-before, *other)
                yield np.array([change @ weights, np.vecdot(change, precision), np.diag(change)])

        def of_patch(k: int) -> tuple[Array, Array, Array]:
            patch, terms = self.patches[k], self.patches[k].terms(here[k])
            assert terms is not None
            taken = lapack.solve_rows(terms[2], terms[3], transposed=True)
            precision = lapack.inverse_from_factor(terms[2]) - taken.T @ taken
            weights = precision @ patch.values
            pushes, traces, diagonals = np.stack(list(effects(k, precision, weights)), axis=1)
            slope = (traces.sum(axis=1) - pushes @ weights) / _STEP
            return slope, pushes @ precision @ pushes.T / _STEP**2, diagonals

        slopes, curvatures, diagonals = zip(*map_threads(of_patch, range(len(here))), strict=True)
        slope = sum(slopes) + 2 * self._weights @ (point - self._mean)
        variances = _variances(here) - self._fixed_variances(self.patches)
        excess = _excess(self.patches, variances)
        others = [_excess(self.patches, variances + change) for change in np.hstack(diagonals)]
        growth = (np.array(others) - excess) / _STEP
        curvature = sum(curvatures) + 2 * self._weights + 2 * np.outer(growth, growth)
        return slope + 2 * excess * growth, curvature


@compiled
def _effects_of_lower(lower: Array, precision: Array, weights: Array) -> Array:
    """Of a signal's covariance and its nugget, in one pass over its lower triangle."""
    found = np.zeros((3, len(weights)))
    pushes = found[0]
    for i in range(len(weights)):
        row, inverse, push, trace = lower[i], precision[i], 0.0, 0.0
        for j in range(i):
            push += row[j] * weights[j]
            trace += row[j] * inverse[j]
            pushes[j] += row[j] * weights[i]
        found[2, i] = row[i] * (1 + _NUGGET)
        pushes[i] += push + found[2, i] * weights[i]
        found[1, i] = 2 * trace + found[2, i] * inverse[i]
    return found


def _weighted_sum(terms: Sequence[tuple[float, list[Array]]], patch: int, size: int) -> Array:
    total = np.zeros((size, size))
    for factor, blocks in terms:
        lapack.add_multiple(total, factor, blocks[patch])
    return total


def with_nugget(signal: Array) -> Array:
    signal.reshape(-1)[:: len(signal) + 1] *= 1 + _NUGGET
    return signal


def _variances(covariances: Sequence[Array]) -> Array:
    return np.concatenate([np.diag(covariance) for covariance in covariances])


def _blocks(model: Model, patches: tuple[FitPatch, ...]) -> list[Array]:
    functionals = Functionals.join([patch.functionals for patch in patches])
    together = Expansion(model, functionals, as_caps=True)
    return together.lower_blocks([len(patch.values) for patch in patches])


def _excess(patches: Sequence[FitPatch], variances: Array) -> float:
    """A penalty on a variance far above the data's mean square, which patches hardly see.

    Without it, gravity that follows the terrain is fitted by an enormous field of long waves.
    Geoid heights are left out: a small survey's mean square says little about their variance.
    So is what the fit cannot change, or the penalty would push the signal into the noise.
    """
    squares = np.concatenate([patch.squares for patch in patches])
    seen = np.isfinite(squares)
    if not np.any(squares[seen] > 0):
        return 0.0
    return 50 * float(np.log(max(variances[seen].sum() / squares[seen].sum() / _MOST_UNSEEN, 1.0)))


def prepared(
    variables: Sequence[Sequence[Observations]], design_of: Callable[[Observations], DesignMatrix]
) -> list[FitPatch]:
    """From lists of patches that each end with the widest."""
    # That one keeps its mean: the model must answer for that too.
    patches = [FitPatch.of(p, design_of, p is each[-1]) for each in variables for p in each]
    patches = [patch for patch in patches if patch.freedom > 0]
    observations = [patch for each in variables for patch in each]
    if not patches or not any(np.ptp(each.values) > 1e-12 for each in observations):
        raise CollocError(
            "The residuals do not vary, so no covariance model can be fitted. Give one with "
            "covariance=."
        )
    return patches


@dataclass(frozen=True, eq=False)
class Best:
    """The best member of a family. `cost` is −2 log posterior, and `misfit` is the data's part."""

    family: Family
    logarithms: Array
    noise: Values
    cost: float = 0.0
    misfit: float = 0.0

    @property
    def values(self) -> Values:
        return self.family.named(self.logarithms)


def fit_likelihood(
    family: Family,
    noise: NoiseFamily,
    patches: list[FitPatch],
    step_done: Callable[[], object],
    robust: bool = False,
) -> Best:
    """With `robust`, the patches' blunders are found along the way, and stay weighted down."""
    likelihood = _Likelihood(family, noise, patches)
    if robust:
        likelihood.weigh(likelihood.typical)
    point, cost = _descended(likelihood, likelihood.start(), step_done)
    for _ in range(_ROBUST_ROUNDS if robust else 0):
        likelihood.weigh(point)
        before, (point, cost) = point, _descended(likelihood, point, step_done)
        if np.abs(point - before).max() < 0.1:
            break
    own, of_noise = np.split(point, [len(family.unknowns)])
    return Best(family, own, noise.named(of_noise), cost, cost - likelihood.prior_cost(point))


def _descended(
    likelihood: _Likelihood, point: Array, step_done: Callable[[], object]
) -> tuple[Array, float]:
    patches = likelihood.patches
    cost = likelihood.cost(point, patches)[0]
    if not np.isfinite(cost):
        raise CollocError(
            "No covariance model fits these data. Declare a larger noise, or thin them."
        )
    for _ in range(_ITERATIONS):
        step_done()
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
    return point, cost
