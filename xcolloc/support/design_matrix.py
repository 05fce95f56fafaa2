"""Observation equations of parameters that are estimated beside the signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xcolloc.errors import CollocError
from xcolloc.support.arrays import Array

# Columns are scaled to unit length; this is the least eigenvalue of a determined combination.
_DETERMINED = 1e-11
UNDETERMINED = "Give them a prior with sigma=, drop one of those that do the same, or add data."


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """A column for each parameter. An infinite sigma means no prior."""

    matrix: sparse.csr_array
    names: tuple[str, ...]
    units: tuple[str, ...]
    sigmas: Array

    @classmethod
    def join(cls, parts: Sequence["DesignMatrix"], rows: int) -> "DesignMatrix":
        names = tuple(name for part in parts for name in part.names)
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise CollocError(f"The parameter {twice!r} is there twice. Remove or rename one.")
        if len(parts) == 1:
            return parts[0]
        blocks = [sparse.csr_array((rows, 0)), *(part.matrix for part in parts)]
        return cls(
            sparse.hstack(blocks, format="csr"),
            names,
            tuple(unit for part in parts for unit in part.units),
            np.concatenate([np.zeros(0), *(part.sigmas for part in parts)]),
        )


def inverse_root(normal: Array, names: Sequence[str] | None = None, remedy: str = "") -> Array:
    """Return S such that S Sᵀ is the inverse of a normal matrix.

    With `names`, undetermined unknowns are an error. Without, the combinations that the data do
    not see are left at zero, which changes nothing that the data do see.
    """
    lengths = np.sqrt(np.diag(normal))
    lengths = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(normal / np.outer(lengths, lengths))
    seen = values > _DETERMINED * max(values.max(initial=0.0), 1.0)
    if names is not None and not seen.all():
        shares = (vectors[:, ~seen] ** 2).sum(axis=1)
        lost = [
            name for name, share in zip(names, shares, strict=True) if share > 1e-3 * shares.max()
        ]
        more = f" and {len(lost) - 8:,} more" if len(lost) > 8 else ""
        raise CollocError(f"The data cannot determine: {'; '.join(lost[:8])}{more}. {remedy}")
    return np.asarray(vectors[:, seen] / np.sqrt(values[seen]) / lengths[:, None])
