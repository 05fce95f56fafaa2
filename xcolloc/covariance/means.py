"""Means of neighbouring observations, as single rows of a system.

With P the averaging matrix, the noise and the design matrix of the means are P D Pᵀ and P A,
exactly. The signal's P C Pᵀ would cost as much to fill as the whole matrix, so each mean has a
*stand-in*: the field at its members' centre, smoothed as widely as they are spread.

What the mean differs from it by is small and local. Its variance, the *mismatch*, follows from the
model and the members' true sites, and joins the noise. That keeps the stated errors true.

With P the averaging matrix, the noise and the design matrix of the means are P D Pᵀ and P A,
exactly. The signal's P C Pᵀ would cost as much to fill as the whole matrix, so each mean has a
stand-in.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xcolloc.covariance.model import Model
from xcolloc.covariance.noise import add_correlated_noise
from xcolloc.covariance.stand_ins import LEAST_MISMATCH, roughnesses, stand_ins_of
from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import BLUR_OF_A_DEGREE, Array
from xcolloc.quantities import Functionals


@dataclass(frozen=True, eq=False)
class Means:
    """The means `rows`, which are `matrix` times `members`. A lone member stays as it is.

    The noise of `rows` is that of the observations alone; `mismatch` is a variance of signal.
    Their columns are those of the first member, and `count` says how many there are.
    """

    members: Observations
    matrix: sparse.csr_array
    rows: Observations
    mismatch: Array

    @classmethod
    def from_runs(cls, model: Model, members: Observations, sizes: Array, levels: Array) -> "Means":
        """Average each run of `sizes` members, of one quantity, in a cell of 2**level degrees.

        Within a run, members that follow one another should be neighbours.
        """
        starts, owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        weights = _weights(model, members, starts, owners, levels)
        functionals, mismatch = stand_ins_of(model, members.functionals, weights, sizes)
        order = np.lexsort(kind_keys(functionals))
        matrix = sparse.csr_array(
            (weights, np.arange(len(members)), np.append(starts, len(members)))
        )[order]
        columns = {name: column[starts[order]] for name, column in members.columns.items()}
        rows = Observations(
            functionals[order],
            matrix @ members.values,
            np.sqrt(np.add.reduceat((weights * members.noise) ** 2, starts))[order],
            columns | {"count": sizes[order]},
            members.sources,
        )
        return cls(members, matrix, rows, mismatch[order])

    def add_noise(self, matrix: Array) -> None:
        owners, weights = np.zeros(len(self.members), dtype=np.int64), np.zeros(len(self.members))
        entries = self.matrix.tocoo()
        owners[entries.col], weights[entries.col] = entries.row, entries.data
        matrix.reshape(-1)[:: len(matrix) + 1] += self.rows.noise**2
        add_correlated_noise(matrix, self.members, owners, weights)


def kind_keys(functionals: Functionals) -> list[Array]:
    """Return sort keys that let the covariances of rows be filled in long runs."""
    sites = functionals.sites
    return [sites.is_difference, sites.is_block, functionals.codes]


def _weights(
    model: Model, members: Observations, starts: Array, owners: Array, levels: Array
) -> Array:
    """Weight each member by its noise plus the field's own variance within the cell."""
    rough, variance = roughnesses(
        model, members.functionals.codes[starts], levels + BLUR_OF_A_DEGREE
    )
    weights = 1 / (members.noise**2 + (rough + LEAST_MISMATCH * variance + 1e-300)[owners])
    return np.asarray(weights / np.add.reduceat(weights, starts)[owners])
