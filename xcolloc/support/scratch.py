"""Matrices of a few megabytes, in memory that is used again.

The system's allocator hands such blocks back at once, above all on the workers of dask.distributed,
which tell it to. Touching fresh pages then costs a tile more than its covariances do.
"""

import math
import weakref
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

# In numbers. Pages of a block that no matrix has reached take no memory.
_SMALLEST, _BLOCK = 2**14, 2**21
_free: deque[NDArray[Any]] = deque(maxlen=8)


def zeros(*shape: int) -> NDArray[Any]:
    size = math.prod(shape)
    if not _SMALLEST <= size <= _BLOCK:
        return np.zeros(shape)
    try:
        block = _free.pop()
    except IndexError:
        block = np.empty(_BLOCK)
    # Through a memoryview, so that views of the array keep the array alive and not just the block.
    array = np.frombuffer(block.data, count=size)
    weakref.finalize(array, _free.append, block).atexit = False
    array[:] = 0.0
    return array.reshape(shape)
