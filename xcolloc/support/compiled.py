"""How loops are compiled: without the GIL, and cached where a folder can be written.

numba renews a cached loop only when that loop's own file changes. So a compiled function may use no
function or constant from another file of the package; tests/test_package.py sees to that.

Write loops, and not assignments to slices or arithmetic on whole arrays. Each of those adds up to
seconds to the compiling, which every new user waits for.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Only fused multiply-adds: reordering sums would undo the care taken over round-off.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        # Neither the installation nor the user's cache folder is writable.
        return cast(Function, numba.njit(**_OPTIONS)(function))


def compiled_helper(function: Function) -> Function:
    """For one that only compiled code calls. With no way in from Python, it compiles sooner."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """For the body of a loop that must stay vectorised."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
