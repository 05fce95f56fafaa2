"""How loops are compiled: without the GIL, and cached where a folder can be written.

numba renews a cached loop only when that loop's own file changes. So a compiled function may use no
function or constant from another file of the package; tests/test_package.py sees to that.

Write loops, and not assignments to slices or arithmetic on whole arrays. Each of those adds up to
seconds to the compiling, which every new user waits for.
"""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Only fused multiply-adds: reordering sums would undo the care taken over round-off.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


class _BestEffortCache(FunctionCache):  # type: ignore[misc]
    """A cache whose failures, as on a full disk, cost only the time to compile again."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            # The index is written first, and may now name the code of an earlier version.
            with suppress(OSError):
                os.unlink(self._cache_file._index_path)


def compiled(function: Function) -> Function:
    dispatcher = numba.njit(**_OPTIONS)(function)
    # numba raises this if neither the installation nor the user's cache folder is writable.
    with suppress(RuntimeError):
        dispatcher._cache = _BestEffortCache(function)
    return cast(Function, dispatcher)


def compiled_helper(function: Function) -> Function:
    """Compile a function that only compiled code calls. With no Python entry, that is quicker."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile the body of a loop inline, so that the loop stays vectorised."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
