"""Each cell's robust weight and its evidence on the local strength, found once.

Blunders and roughness are local, so a small block of cells and a rim around it are enough. The two
are found together, since a seamount is a blunder until the signal is allowed to be stronger.
"""

from dataclasses import dataclass, replace

import numpy as np

from xcolloc.collocation.system import factorised
from xcolloc.collocation.tiler.bands import Bands
from xcolloc.collocation.tiler.evidence import DRAWS, BlockSignal
from xcolloc.collocation.tiler.group_noise import OFFSET
from xcolloc.collocation.tiler.repeats import Repeats
from xcolloc.collocation.tiler.stack import Stack
from xcolloc.collocation.tiler.strength import Evidence, StrengthMap
from xcolloc.fitting.heavy_tails import LIMIT, SIGNAL_ALLOWANCE, HeavyTails, Precision
from xcolloc.geometry import Array
from xcolloc.pipeline.parameters import Parameters
from xcolloc.support import scratch
from xcolloc.support.design_matrix import inverse_root

_MOST_ROUNDS = 4
# A signal whose variances have changed by less than this factor has settled.
_SETTLED = 2.0


@dataclass(frozen=True, eq=False)
class Weighed:
    """A `stack` with its robust weights, its `evidence`, and the map that this gives.

    `nearest_cells` has the cell that each place of the evidence belongs to.
    """

    stack: Stack
    evidence: Evidence
    nearest_cells: Array
    strength: StrengthMap

    def __getitem__(self, cells: Array) -> "Weighed":
        numbers = np.full(len(self.stack), -1)
        numbers[cells] = np.arange(len(cells))
        places = np.flatnonzero(numbers[self.nearest_cells] >= 0)
        nearest = numbers[self.nearest_cells[places]]
        return Weighed(self.stack[cells], self.evidence[places], nearest, self.strength)


def weighed(
    stack: Stack, bands: Bands, local: Parameters, robust: bool, strength: StrengthMap
) -> Weighed:
    """Find the weights and the strength in turns, starting from this `strength`.

    `local` are parameters beside those of the stack's own design matrix.
    """
    signal = BlockSignal(stack, bands)
    block, strengths = _Block(stack, bands, signal, local), strength.at(signal.vectors)
    for _ in range(_MOST_ROUNDS):
        evidence, before = block.evidence(strengths), strengths
        strength = StrengthMap.from_evidence(bands.widths, evidence)
        strengths = strength.at(signal.vectors)
        if np.abs(np.log(strengths / before)).max(initial=0) < np.log(_SETTLED):
            break
    shortest = _of_shortest_waves(strengths, stack)
    stack = stack.with_columns(strength=shortest, mismatch=shortest * stack.column("mismatch"))
    # If not robust, blunders were set aside only so that they would not set the strength.
    stack = block.with_weights(stack) if robust else stack
    return Weighed(stack, evidence, signal.nearest_cells, strength)


def _of_shortest_waves(strengths: Array, stack: Stack) -> Array:
    return strengths[-1, : len(stack)] if len(strengths) else np.ones(len(stack))


class _Block:
    def __init__(self, stack: Stack, bands: Bands, signal: BlockSignal, local: Parameters) -> None:
        self._stack, self._signal, self._repeats = stack, signal, Repeats(bands.model, stack)
        repeats, sigmas = self._repeats, stack.entries.design.sigmas
        normal, right = repeats.normal_equations
        normal = normal + np.diag(sigmas**-2.0)
        root = inverse_root(normal)
        self._parameters = root @ (root.T @ right)
        self._values = repeats.values - repeats.design @ self._parameters
        free = local(stack.cells).matrix.toarray().T
        self._columns = np.vstack([repeats.design.T, free])
        self._prior = np.pad(normal, (0, len(free)))

        self._groups, effects, variances = _offsets_of_groups(stack)
        has_prior = np.isfinite(sigmas)
        self._white = stack.sums(stack.entries.shares**2 * stack.entries.variances)
        self._tails = HeavyTails(
            self._white + stack.column("mismatch"),
            np.vstack([effects, repeats.design.T[has_prior]]),
            np.append(variances, sigmas[has_prior] ** 2),
        )
        total = np.diag(repeats.noise) + signal.variances
        self._tails.downweight_absurd(self._values, total, stack.column("source"))

    def evidence(self, strengths: Array) -> Evidence:
        """Settle the robust weights under these strengths, and return the evidence under both."""
        mismatch = self._stack.column("mismatch") * _of_shortest_waves(strengths, self._stack)
        matrix = scratch.zeros(len(mismatch), len(mismatch))
        matrix[:] = self._repeats.noise
        matrix.reshape(-1)[:: len(matrix) + 1] += mismatch
        self._signal.add_to(matrix, strengths)
        self._tails.white = self._white + mismatch
        self._tails.add_to(matrix)
        factor = factorised(matrix, self._stack.cells)
        draws = np.tril(factor) @ np.random.default_rng(0).normal(size=(len(factor), DRAWS))
        precision = Precision(factor, self._values, self._columns, self._prior)
        self._tails.settle(precision)
        return self._signal.evidence(strengths, precision, draws, self._values, self._tails.weights)

    def with_weights(self, stack: Stack) -> Stack:
        """Raise the noise of blunders in the `stack`, which has the cells' final strengths."""
        entries, owners = stack.entries, stack.owners
        noise = entries.noise.copy()
        for group, excess in zip(self._groups, self._tails.of_groups, strict=False):
            if excess:
                members = entries.groups == group
                noise[members, OFFSET] = np.sqrt(noise[members, OFFSET] ** 2 + excess)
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


def _offsets_of_groups(stack: Stack) -> tuple[Array, Array, Array]:
    """Return the groups that have cells nearly to themselves, their effects and their variances.

    The others have been compared with the groups that they share their cells with.
    """
    entries, owners = stack.entries, stack.owners
    is_main = (entries.shares > 0.5) & (entries.groups != 0) & (entries.noise[:, OFFSET] > 0)
    groups, firsts, counts = np.unique(
        entries.groups[is_main], return_index=True, return_counts=True
    )
    groups, offsets = groups[counts > 1], entries.noise[is_main, OFFSET][firsts[counts > 1]]
    members, effects = np.isin(entries.groups, groups), np.zeros((len(groups), len(stack)))
    places = np.searchsorted(groups, entries.groups[members]), owners[members]
    np.add.at(effects, places, entries.shares[members])
    return groups, effects, offsets**2
