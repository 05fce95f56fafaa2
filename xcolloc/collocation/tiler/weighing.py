"""Each cell's weight and its evidence on the local strength, found once.

Blunders and roughness are local, so a small block of cells and a rim around it are enough. The two
are found together, since a seamount is a blunder until the signal is allowed to be stronger.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from xcolloc.collocation.system import factorised
from xcolloc.collocation.tiler import cube
from xcolloc.collocation.tiler.bands import Bands
from xcolloc.collocation.tiler.group_noise import OFFSET
from xcolloc.collocation.tiler.repeats import Repeats
from xcolloc.collocation.tiler.stack import Stack
from xcolloc.collocation.tiler.strength import (
    COLUMNS,
    EXPECTED,
    FREEDOM,
    POWER,
    SCATTER,
    StrengthMap,
)
from xcolloc.fitting.heavy_tails import LIMIT, SIGNAL_ALLOWANCE, HeavyTails, Precision
from xcolloc.geometry import Array, chord_to_degrees
from xcolloc.pipeline.parameters import Parameters
from xcolloc.support import lapack, scratch
from xcolloc.support.compiled import compiled
from xcolloc.support.design_matrix import inverse_root

_MOST_ROUNDS = 4
# A signal whose variances have changed by less than this factor has settled.
_SETTLED = 2.0
_DRAWS = 32
# Squares of between half and all of so many windows hold about one of a band's longest waves.
_SQUARE_BY_WINDOW = 4.0


@dataclass(frozen=True, eq=False)
class Weighed:
    """The `stack` with its weights, its cells' `evidence` by band, and the map that this gives."""

    stack: Stack
    evidence: Array
    strength: StrengthMap


def weighed(
    stack: Stack, bands: Bands, local: Parameters, robust: bool, found: StrengthMap
) -> Weighed:
    """`local` are parameters beside those of the stack's own design matrix.

    The search for the strength starts from the one that was `found` so far.
    """
    block, vectors = _Block(stack, bands, local), stack.cells.sites.vectors
    strengths = found.at(vectors)
    evidence = np.zeros((len(bands.widths), len(stack), COLUMNS))
    for _ in range(_MOST_ROUNDS):
        precision = block.settled(strengths)
        if not bands.widths:
            break
        evidence, before = block.evidence(precision, strengths), strengths
        found = StrengthMap.of(bands.widths, stack.column("key"), vectors, evidence)
        strengths = found.at(vectors)
        if np.abs(np.log(strengths / before)).max() < np.log(_SETTLED):
            break
    strength = strengths[-1] if bands.widths else np.ones(len(stack))
    stack = stack.with_columns(strength=strength, mismatch=strength * stack.column("mismatch"))
    # If not robust, blunders were set aside only so that they would not set the strength.
    return Weighed(block.with_weights(stack) if robust else stack, evidence, found)


class _Block:
    def __init__(self, stack: Stack, bands: Bands, local: Parameters) -> None:
        self._stack, self._bands, self._repeats = stack, bands, Repeats(bands.model, stack)
        repeats, sigmas = self._repeats, stack.entries.design.sigmas
        normal, right = repeats.normal_equations
        normal = normal + np.diag(sigmas**-2.0)
        root = inverse_root(normal)
        self._parameters = root @ (root.T @ right)
        self._values = repeats.values - repeats.design @ self._parameters
        free = local(stack.cells).matrix.toarray().T
        self._columns = np.vstack([repeats.design.T, free])
        self._prior = np.pad(normal, (0, len(free)))

        self._starts = _bands_seen(bands, stack.cells.sites.vectors)
        expansions = bands.expansions(self._starts, stack.cells.functionals)
        self._parts = [lapack.mirrored(each.lower_triangle()) for each in expansions]
        for k in range(len(self._parts) - 1, 0, -1):
            self._parts[k] -= self._parts[k - 1]

        self._groups, effects, variances = _offsets_of_groups(stack)
        has_prior = np.isfinite(sigmas)
        self._white = stack.sums(stack.entries.shares**2 * stack.entries.variances)
        self._tails = HeavyTails(
            self._white + stack.column("mismatch"),
            np.vstack([effects, repeats.design.T[has_prior]]),
            np.append(variances, sigmas[has_prior] ** 2),
        )
        total = sum(np.diag(each) for each in (repeats.noise, *self._parts))
        self._tails.doubt_absurd(self._values, np.asarray(total), stack.column("source"))

    def settled(self, strengths: Array) -> Precision:
        """With the weights that the cells have under these strengths."""
        mismatch = self._stack.column("mismatch") * (strengths[-1] if len(strengths) else 1.0)
        matrix = scratch.zeros(len(mismatch), len(mismatch))
        matrix[:] = self._repeats.noise
        matrix.reshape(-1)[:: len(matrix) + 1] += mismatch
        amplitudes = self._bands.amplitudes(self._starts, strengths)
        for part, amplitude in zip(self._parts, amplitudes, strict=True):
            _add_band(matrix, part, amplitude)
        self._tails.own = self._white + mismatch
        self._tails.add_to(matrix)
        factor = factorised(matrix, self._stack.cells)
        self._drawn = np.tril(factor) @ np.random.default_rng(0).normal(size=(len(factor), _DRAWS))
        precision = Precision(factor, self._values, self._columns, self._prior)
        self._tails.settle(precision)
        return precision

    def evidence(self, precision: Precision, strengths: Array) -> Array:
        """By band, cell and column.

        The power follows from the band's squared estimate over what is expected of that. Data that
        are drawn from the model show it, at a tenth of the cost of the product of matrices.
        """
        found = np.zeros((*strengths.shape, COLUMNS))
        amplitudes = self._bands.amplitudes(self._starts, strengths)
        weighted = np.column_stack([precision.weighted, precision.matrix @ self._drawn])
        # From the shortest waves on, and without the long ones.
        for k, band in enumerate(self._starts[::-1] or [len(strengths) - 1], start=1):
            covariance = scratch.zeros(*self._parts[-k].shape)
            np.multiply(self._parts[-k], amplitudes[-k], out=covariance)
            covariance *= amplitudes[-k][:, None]
            squares, own = (covariance @ weighted) ** 2, found[band]
            # The inverse of a χ² is too large on average, unless it is divided by two less.
            expected = squares[:, 1:].sum(axis=1) / (_DRAWS - 2) + 1e-300
            own[:, FREEDOM] = self._freedom(band, covariance, precision)
            own[:, POWER] = own[:, FREEDOM] * amplitudes[-k] ** 2 * squares[:, 0] / expected
            own[:, SCATTER], own[:, EXPECTED] = self._scatter(band, self._parts[-k])
        return found

    def _scatter(self, band: int, covariance: Array) -> tuple[Array, Array]:
        """Of the values in squares as wide as the band's waves; and what the band alone would give.

        Both are over the band's variance, so that different quantities can be added.
        """
        depth = cube.depth_for(_SQUARE_BY_WINDOW * self._bands.widths[band])
        order, sizes = self._stack.runs_at(depth)
        owners = np.empty(len(order), dtype=np.int64)
        owners[order] = cube.owners_of(sizes)
        weights = self._tails.weights + 1e-12
        means = np.bincount(owners, weights * self._values) / np.bincount(owners, weights)
        squares = weights * (self._values - means[owners]) ** 2
        variances = np.maximum(np.diag(covariance), 1e-100)
        return squares / variances, 1 - _row_means(covariance, order, sizes) / variances

    def _freedom(self, band: int, covariance: Array, precision: Precision) -> Array:
        """Shared within squares as wide as the band's window, since one cell's may be negative."""
        squares = cube.squares(self._stack.column("key"), cube.depth_for(self._bands.widths[band]))
        owners = np.unique(squares, return_inverse=True)[1]
        freedom = np.bincount(owners, np.einsum("ij,ij->i", covariance, precision.matrix))
        return np.asarray((np.maximum(freedom, 0) / np.bincount(owners))[owners])

    def with_weights(self, stack: Stack) -> Stack:
        """`stack` has the cells' final strengths."""
        entries, owners = stack.entries, stack.owners
        noise = entries.noise.copy()
        for group, excess in zip(self._groups, self._tails.of_groups, strict=False):
            if excess:
                own = entries.groups == group
                noise[own, OFFSET] = np.sqrt(noise[own, OFFSET] ** 2 + excess)
        variances, is_repeated = entries.variances, stack.column("entries")[owners] > 1
        if is_repeated.any():
            squares = self._repeats.independent_noise(self._parameters) ** 2
            uneven = (stack.column("strength") * stack.column("unevenness"))[owners]
            # If most entries stand out, the noise is understated, and that makes none a blunder.
            usual = max(
                float(np.median((squares / (variances + uneven + 1e-200))[is_repeated])) / 0.455,
                1.0,
            )
            variances = np.maximum(
                variances, squares / (LIMIT**2 * usual) - SIGNAL_ALLOWANCE * uneven
            )
        stack = replace(stack, entries=replace(entries, variances=variances, noise=noise))
        return stack.with_columns(excess=self._tails.of_rows)


def _bands_seen(bands: Bands, vectors: Array) -> list[int]:
    """Those whose windows are wider than the spacing of the cells, and not wider than them all."""
    if not bands.longer:
        return []
    chords = KDTree(vectors).query(vectors, [min(3, len(vectors))])[0]
    spacing = chord_to_degrees(np.quantile(chords, 0.1))
    extent = chord_to_degrees(np.linalg.norm(vectors - vectors.mean(axis=0), axis=1).max())
    last = max(int(np.sum(np.array(bands.widths) >= spacing)), 1)
    return list(range(min(int(np.sum(np.array(bands.widths) > 2 * extent)), last - 1), last))


def _offsets_of_groups(stack: Stack) -> tuple[Array, Array, Array]:
    """Groups that have cells nearly to themselves; their effects on the cells; their variances.

    The others have been compared with the groups that they share their cells with.
    """
    entries, owners = stack.entries, stack.owners
    is_main = (entries.shares > 0.5) & (entries.groups != 0) & (entries.noise[:, OFFSET] > 0)
    groups, firsts, counts = np.unique(
        entries.groups[is_main], return_index=True, return_counts=True
    )
    groups, offsets = groups[counts > 1], entries.noise[is_main, OFFSET][firsts[counts > 1]]
    own, effects = np.isin(entries.groups, groups), np.zeros((len(groups), len(stack)))
    places = np.searchsorted(groups, entries.groups[own]), owners[own]
    np.add.at(effects, places, entries.shares[own])
    return groups, effects, offsets**2


@compiled
def _row_means(matrix: Array, order: Array, sizes: Array) -> Array:
    """Of each row over the columns of its own run."""
    means, stop = np.zeros(len(order)), 0
    for size in sizes:
        start, stop = stop, stop + size
        for i in order[start:stop]:
            for j in order[start:stop]:
                means[i] += matrix[i, j] / size
    return means


@compiled
def _add_band(lower: Array, band: Array, amplitudes: Array) -> None:
    for i in range(len(lower)):
        for j in range(i + 1):
            lower[i, j] += amplitudes[i] * amplitudes[j] * band[i, j]
