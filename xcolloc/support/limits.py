"""Sizes beyond which a request is refused at once. docs/conventions.md lists them."""

import functools
import os
from pathlib import Path

from xcolloc.errors import CollocError

MAX_FIELD_DEGREE = 10_800
MAX_SERIES_DEGREE = 2**22
MAX_TARGET_NODES = 2_000_000_000
MAX_EXACT_OBSERVATIONS = 200_000

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def memory_size() -> float:
    """Bytes of memory that this process may use, as far as the system tells."""
    try:
        size = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return float("inf")
    for name in _CONTAINER_LIMITS:
        try:
            size = min(size, int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return size


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that needs more float64 numbers at once than memory holds."""
    needed, present = 8.0 * numbers, memory_size()
    if needed > 0.8 * present:
        raise CollocError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory and this machine has "
            f"{present / 1e9:,.1f} GB. {remedy}"
        )


def require_exact_system(count: int) -> None:
    what = f"One exact system of {count:,} observations"
    remedy = "Solve tile by tile with predict(cap=...), or thin the data with ds.colloc.thin."
    require_memory(float(count) ** 2, what, remedy)
    if count > MAX_EXACT_OBSERVATIONS:
        raise CollocError(f"{what} is over the limit of {MAX_EXACT_OBSERVATIONS:,}. {remedy}")
