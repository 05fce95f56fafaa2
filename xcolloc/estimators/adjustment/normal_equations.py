"""Least squares for y = Bs + Ax + noise, s coefficients and x parameters (Tscherning 1978)."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from xcolloc.covariance.noise import add_noise, is_correlated, noise_covariance
from xcolloc.data.observed.observations import Observations, nothing_usable
from xcolloc.errors import CollocError
from xcolloc.estimators.adjustment.bases import Basis
from xcolloc.geometry import Array
from xcolloc.pipeline.parameters import Parameters
from xcolloc.support import lapack
from xcolloc.support.design_matrix import UNDETERMINED, inverse_root
from xcolloc.support.limits import require_exact_system, require_memory
from xcolloc.support.threads import batches, map_threads, thread_count
from xcolloc.tracks.arcs import runs_of_arcs

ENTRIES_AT_ONCE = 1_500_000


@dataclass(frozen=True, eq=False)
class Estimate:
    """The coefficients, then the parameters with these names."""

    values: Array
    covariance: Array
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Normals:
    """The lower triangle of [y B A]ᵀ D⁻¹ [y B A], and each parameter's prior by name."""

    lower: Array
    parameters: dict[str, float]
    count: int

    def __sizeof__(self) -> int:
        return self.lower.nbytes

    @classmethod
    def from_observations(
        cls, observations: Observations, basis: Basis, parameters: Parameters
    ) -> "Normals":
        if np.any(observations.noise == 0):
            raise CollocError(
                "An adjustment weights by the noise, and some is zero. Give it with "
                "ds.colloc.declare(name, noise=...)."
            )
        design = parameters(observations)
        size = 1 + len(basis) + len(design.names)
        require_memory(
            (5 + thread_count()) * size**2,
            f"Normal equations of {size - 1:,} unknowns",
            "Use a smaller basis.",
        )
        at_once = max(ENTRIES_AT_ONCE // size, 256)
        if is_correlated(observations):
            groups = runs_of_arcs(connected_components(noise_covariance(observations))[1], at_once)
        else:
            groups = [
                np.arange(rows.start, rows.stop) for rows in batches(len(observations), at_once)
            ]

        def accumulate(share: list[Array]) -> Array:
            lower = np.zeros((size, size))
            for rows in share:
                some = observations[rows]
                of_basis = basis._design(some.functionals)
                block = np.hstack([some.values[:, None], of_basis, design.matrix[rows].toarray()])
                lapack.add_gram(lower, np.ascontiguousarray(_whitened(block, some)))
            return lower

        threads = thread_count()
        lower = sum(map_threads(accumulate, [groups[k::threads] for k in range(threads)]))
        described = dict(zip(design.names, design.sigmas.tolist(), strict=True))
        return cls(np.asarray(lower), described, len(observations))

    @staticmethod
    def total(parts: list["Normals"]) -> "Normals":
        """Add the pieces' normal equations, which may have different parameters."""
        parameters = {name: sigma for part in parts for name, sigma in part.parameters.items()}
        common = len(parts[0].lower) - len(parts[0].parameters)
        places = {name: k for k, name in enumerate(parameters)}
        lower = np.zeros((common + len(places),) * 2)
        for part in parts:
            index = np.append(
                np.arange(common), [common + places[name] for name in part.parameters]
            ).astype(int)
            lower[np.ix_(index, index)] += part.lower + np.tril(part.lower, -1).T
        return Normals(np.tril(lower), parameters, sum(part.count for part in parts))


def _whitened(block: Array, observations: Observations) -> Array:
    if not is_correlated(observations):
        return np.asarray(block / observations.noise[:, None])
    factor = noise_covariance(observations).toarray()
    if lapack.cholesky(factor):
        raise CollocError("The noise covariance is singular. Add some uncorrelated noise to it.")
    return lapack.solve_rows(factor, block.T.copy()).T


def in_parameter_space(normals: Normals, root: Array | None, alpha: float) -> Estimate:
    """Solve the normal equations, by (3.4) with no prior.

    With the prior covariance root · rootᵀ, it is (3.6), and Argentiero and Lowrey's (13).
    """
    if not normals.count:
        raise nothing_usable()
    names, whole = tuple(normals.parameters), (normals.lower + np.tril(normals.lower, -1).T) / alpha
    sigmas = list(normals.parameters.values())
    matrix, right, count = whole[1:, 1:], whole[1:, 0], len(whole) - 1 - len(names)
    matrix[count:, count:] += np.diag(np.array(sigmas) ** -2.0)
    inverse_root(matrix[count:, count:], names, UNDETERMINED)
    if root is None:
        labels = [f"coefficient {k}" for k in range(count)] + list(names)
        factor = inverse_root(
            matrix,
            labels,
            "The adjustment is rank-deficient: give prior=, a covariance model or weights, or use "
            "a smaller basis.",
        )
    else:
        # In units of the prior, which may then be singular.
        scaling = scipy.linalg.block_diag(root, np.eye(len(names)))
        scaled = scaling.T @ matrix @ scaling + np.diag(np.arange(scaling.shape[1]) < root.shape[1])
        if lapack.cholesky(scaled):
            raise CollocError(
                "The prior is too weak beside the noise to be solved for. Raise alpha, or the "
                "noise."
            )
        factor = lapack.solve_rows(scaled, np.ascontiguousarray(scaling))
    return Estimate(factor @ (factor.T @ right), factor @ factor.T, names)


def in_data_space(
    observations: Observations, basis: Basis, parameters: Parameters, root: Array, alpha: float
) -> Estimate:
    """Solve a system as large as the data, s = C Bᵀ (B C Bᵀ + α D)⁻¹ (y − A x).

    That is Argentiero and Lowrey's (15), with C = root · rootᵀ.
    """
    require_exact_system(len(observations))
    design = parameters(observations)
    rows = batches(len(observations), ENTRIES_AT_ONCE / len(basis))
    seen = np.vstack([basis._design(observations.functionals[some]) for some in rows]) @ root
    factor = seen @ seen.T
    add_noise(factor, observations, alpha)
    if lapack.cholesky(factor):
        raise CollocError(
            "The basis cannot meet these observations exactly. Declare a larger noise."
        )
    gain, columns, white = (
        lapack.solve_rows(factor, matrix.T.copy())
        for matrix in (seen, design.matrix.toarray(), observations.values)
    )
    parameter_root = inverse_root(
        columns @ columns.T + np.diag(design.sigmas**-2.0), design.names, UNDETERMINED
    )
    estimates = parameter_root @ (parameter_root.T @ (columns @ white))
    gain, loss = (
        root @ gain,
        np.vstack([-root @ (gain @ (columns.T @ parameter_root)), parameter_root]),
    )
    covariance = loss @ loss.T
    covariance[: len(basis), : len(basis)] += root @ root.T - gain @ gain.T
    return Estimate(
        np.append(gain @ (white - estimates @ columns), estimates), covariance, design.names
    )
