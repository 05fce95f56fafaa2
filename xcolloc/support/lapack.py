"""LAPACK and BLAS on row-major matrices, in place and without the GIL.

SciPy's wrappers hold the GIL, which would make dask's threads take turns. These call the same
library through its exported pointers. A row-major lower triangle is Fortran's upper one.
"""

import ctypes
import functools
import sys
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from xcolloc.support import scratch
from xcolloc.support.arrays import Array
from xcolloc.support.compiled import compiled

# SciPy may be built with integers of 32 or of 64 bits. Where the low half of a number comes first,
# a pointer to 64 bits serves both.
_Integer = ctypes.c_int64 if sys.byteorder == "little" else ctypes.c_int


@functools.cache
def _routine(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _pointer(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous and value.dtype == np.float64
        return value.ctypes.data
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, int | float):
        value = _Integer(value) if isinstance(value, int) else ctypes.c_double(value)
    return ctypes.byref(value)


def _call(library: str, name: str, *arguments: Any) -> None:
    _routine(library, name, len(arguments))(*map(_pointer, arguments))


def _on_triangle(name: str, matrix: Array, *flags: str) -> int:
    info, size = _Integer(0), len(matrix)
    if size:
        _call("lapack", name, "U", *flags, size, matrix, size, info)
    return info.value


def cholesky(matrix: Array) -> int:
    """Replace the lower triangle by L. Returns 0, or the row (from 1) at which it failed."""
    return _on_triangle("dpotrf", matrix)


def inverse_from_factor(factor: Array) -> Array:
    """Return the whole of (L Lᵀ)⁻¹."""
    inverse = scratch.zeros(*factor.shape)
    inverse[:] = factor
    _on_triangle("dpotri", inverse)
    return mirrored(inverse)


@compiled
def mirrored(matrix: Array) -> Array:
    """Copy the lower triangle onto the upper one in place, and return the matrix."""
    for first in range(0, len(matrix), 16):
        for j in range(min(first + 16, len(matrix))):
            for i in range(max(first, j + 1), min(first + 16, len(matrix))):
                matrix[j, i] = matrix[i, j]
    return matrix


def inverse_diagonal(factor: Array) -> Array:
    """Return the diagonal of (L Lᵀ)⁻¹."""
    inverse = np.tril(factor)
    _on_triangle("dtrtri", inverse, "N")
    return np.asarray(np.einsum("ij,ij->j", inverse, inverse))


def solve_rows(factor: Array, rows: Array, *, transposed: bool = False) -> Array:
    """Replace each row b by L⁻¹ b, or by L⁻ᵀ b."""
    size, flags = len(factor), ("U", "N" if transposed else "T", "N")
    if rows.size == size > 0:
        # dtrsm would first copy the whole triangle.
        _call("blas", "dtrsv", *flags, size, factor, size, rows, 1)
    elif rows.size:
        _call("blas", "dtrsm", "L", *flags, size, rows.size // size, 1.0, factor, size, rows, size)
    return rows


def add_gram(lower: Array, rows: Array, factor: float = 1.0) -> None:
    """Add factor · rowsᵀ · rows to the lower triangle."""
    size = len(lower)
    if rows.size:
        _call("blas", "dsyrk", "U", "N", size, len(rows), factor, rows, size, 1.0, lower, size)


def add_multiple(matrix: Array, factor: float, other: Array) -> None:
    """Add factor · other, with no matrix in between."""
    _call("blas", "daxpy", matrix.size, float(factor), other, 1, matrix, 1)


def add_outer(matrix: Array, factor: float, left: Array, right: Array) -> None:
    """Add factor · left rightᵀ."""
    rows, columns = matrix.shape
    if matrix.size:
        _call("blas", "dger", columns, rows, float(factor), right, 1, left, 1, matrix, columns)
