"""The parameters that span tiles, from one coarse solution over all the data.

Means over coarse cells tell how each cruise lies against the reference field and against distant
ones. What the means hide, above all the crossings, shows in the differences within those cells.
Each block adds the normal equations of its own differences, so the work grows only with the area.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcolloc.collocation.system import factorised
from xcolloc.collocation.tiler import cube
from xcolloc.collocation.tiler.bands import BandedRows, Bands
from xcolloc.collocation.tiler.repeats import Repeats
from xcolloc.collocation.tiler.stack import Stack
from xcolloc.collocation.tiler.strength import StrengthMap
from xcolloc.fitting.heavy_tails import LIMIT
from xcolloc.geometry import Array
from xcolloc.support import lapack
from xcolloc.support.design_matrix import DesignMatrix, inverse_root
from xcolloc.support.draws import Draws, name_numbers
from xcolloc.support.limits import require_memory

_ROBUST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """N x = r for some parameters, with N = Aᵀ K⁻¹ A and r = Aᵀ K⁻¹ y.

    `about` has each parameter's unit and its prior standard deviation, by its name.
    """

    about: dict[str, tuple[str, float]]
    matrix: Array
    right: Array

    @classmethod
    def from_design(cls, design: DesignMatrix, matrix: Array, right: Array) -> "NormalEquations":
        about = zip(design.units, design.sigmas.tolist(), strict=True)
        return cls(dict(zip(design.names, about, strict=True)), matrix, right)

    @classmethod
    def summed(cls, parts: Sequence["NormalEquations"]) -> "NormalEquations":
        about = {
            name: unit_and_sigma for part in parts for name, unit_and_sigma in part.about.items()
        }
        names = sorted(about)
        require_memory(
            4 * len(names) ** 2,
            f"A solution for {len(names):,} parameters",
            'Use fewer arcs, or declare their offsets as xc.Noise(offset=..., by="arc").',
        )
        places = {name: k for k, name in enumerate(names)}
        matrix, right = np.zeros((len(names), len(names))), np.zeros(len(names))
        for part in parts:
            columns = np.array([places[name] for name in part.about], dtype=int)
            matrix[np.ix_(columns, columns)] += part.matrix
            right[columns] += part.right
        return cls({name: about[name] for name in names}, matrix, right)


def noise_of(stack: Stack, repeats: Repeats) -> Array:
    """Return the covariance of what the cells' values hold beside stand-ins and parameters."""
    noise = repeats.noise
    noise.reshape(-1)[:: len(noise) + 1] += stack.column("mismatch") + stack.column("excess")
    return noise


def _whitened(
    stack: Stack, repeats: Repeats, bands: Bands, strength: StrengthMap, more: Array
) -> Array:
    """Multiply the cells' values, their design matrix and `more` by L⁻¹, each as rows."""
    rows = BandedRows(bands, strength, stack.cells.functionals, noise_of(stack, repeats), True)
    factor = factorised(rows.of_rows(), stack.cells)
    return lapack.solve_rows(factor, np.vstack([repeats.values, repeats.design.T, more]).copy())


def from_differences(
    block: Stack, bands: Bands, strength: StrengthMap, coarse_depth: int
) -> NormalEquations:
    """Return the normal equations of the differences within each of the block's coarse cells."""
    block = Stack.join([block[block.in_kinds()]])
    names, repeats = block.entries.design.names, Repeats(bands.model, block)
    matrix, right = repeats.normal_equations
    order, sizes = block.runs_at(coarse_depth, np.zeros(len(block)))
    # A parameter that is the same in all cells leaves no differences.
    if len(sizes) < len(block) and np.ptp(repeats.design, axis=0).max(initial=0) > 1e-9:
        means = np.zeros((len(sizes), len(block)))
        means[cube.owners_of(sizes), order] = 1.0
        white = _whitened(block, repeats, bands, strength, means)
        white, taken = white[: len(names) + 1], np.linalg.qr(white[len(names) + 1 :].T)[0]
        white -= white @ taken @ taken.T
        matrix, right = matrix + white[1:] @ white[1:].T, right + white[1:] @ white[0]
    return NormalEquations.from_design(block.entries.design, matrix, right)


@dataclass(frozen=True, eq=False)
class CoarsePart:
    """What one bucket gives to the coarse solution."""

    cells: Stack
    strength: StrengthMap
    differences: NormalEquations


@dataclass(frozen=True, eq=False)
class Overall:
    """The parameters, sorted by name. `root` times its transpose is their covariance.

    `misses` are draws of their errors, if any are wanted.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    estimates: Array
    root: Array
    is_determined: Array
    misses: Array | None = None

    def __sizeof__(self) -> int:
        return self.root.nbytes

    @classmethod
    def none(cls) -> "Overall":
        return cls((), (), np.zeros(0), np.zeros((0, 0)), np.zeros(0, dtype=bool))

    @classmethod
    def from_parts(
        cls, of_buckets: list[CoarsePart | None], bands: Bands, robust: bool
    ) -> "Overall":
        if not (parts := [part for part in of_buckets if part is not None]):
            return cls.none()
        stack = Stack.join([part.cells for part in parts])
        stack, strength = stack[stack.in_kinds()], StrengthMap.join([p.strength for p in parts])
        design, nothing = stack.entries.design, np.zeros((0, len(stack)))
        white = _whitened(stack, Repeats(bands.model, stack), bands, strength, nothing)
        of_means = NormalEquations.from_design(
            design, white[1:] @ white[1:].T, white[1:] @ white[0]
        )
        total = NormalEquations.summed([of_means, *(part.differences for part in parts)])
        variances = np.array([sigma for _, sigma in total.about.values()]) ** 2
        for _ in range(_ROBUST_ROUNDS):
            normal = total.matrix + np.diag(1 / variances)
            root = inverse_root(normal)
            estimates = root @ (root.T @ total.right)
            wider = _widened(variances, estimates, (root**2).sum(axis=1))
            if not robust or np.all(wider <= 1.1 * variances):
                break
            variances = wider
        is_determined = np.einsum("ij,ij->i", normal @ root, root) > 1 - 1e-4
        return cls(
            tuple(total.about),
            tuple(unit for unit, _ in total.about.values()),
            estimates,
            root,
            is_determined,
        )

    def with_misses(self, draws: Draws) -> "Overall":
        """Draw by the symmetric root of the correlations, which round-off cannot turn or flip."""
        errors = np.linalg.norm(self.root, axis=1, keepdims=True)
        vectors, sizes, _ = np.linalg.svd(self.root / (errors + 1e-300), full_matrices=False)
        normals = draws.of("overall").normals(name_numbers(self.names))
        return replace(self, misses=errors * (vectors * sizes @ (vectors.T @ normals)))

    def places_of(self, names: Sequence[str]) -> Array:
        return np.searchsorted(np.array(self.names, dtype=str), np.array(names, dtype=str))

    def of_some(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the estimates of some, and a square root of their covariance."""
        places = self.places_of(names)
        return self.estimates[places], np.transpose(np.linalg.qr(self.root[places].T, mode="r"))


def _widened(priors: Array, estimates: Array, variances: Array) -> Array:
    """Widen the prior of a bias that the data put clearly beyond it, as for a blunder.

    Under Student's t with two degrees of freedom, a bias that is x times its prior has the odds
    1 / x². So the less the data can tell, as of a line that nothing crosses, the more it takes.
    """
    weights = np.maximum(1 / np.maximum(variances, 1e-300) - 1 / priors, 1e-100)
    from_data = estimates / np.maximum(variances, 1e-300) / weights
    squared_limit = LIMIT**2 + 2 * np.log1p(1 / (weights * priors))
    is_clear = (weights * priors > 1e-6) & (from_data**2 > squared_limit * (priors + 1 / weights))
    return np.where(is_clear, from_data**2, priors)
