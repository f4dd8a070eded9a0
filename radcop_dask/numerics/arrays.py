"""Array types that the kernels share."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Numbers = NDArray[Any]
Mask = NDArray[np.bool_]

_CACHE_LINE_BYTES = 64


class Samples(NamedTuple):
    """Samples of unequal size, end to end: sample `i` is `values[offsets[i]:offsets[i + 1]]`."""

    values: Floats
    offsets: Integers

    def reduced(self, function: np.ufunc) -> Floats:
        """Reduce each sample, say by `np.maximum`. An empty one gives NaN."""
        filled = np.diff(self.offsets) > 0
        result = np.full(len(filled), np.nan)
        result[filled] = function.reduceat(self.values, self.offsets[:-1][filled])
        return result


def renumbered(indices: Integers) -> tuple[Integers, Integers]:
    """Do what `np.unique(indices, return_inverse=True)` does, without sorting."""
    is_used = np.bincount(indices.ravel()) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[indices]


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Numbers:
    """Allocate from the start of a cache line. A vector that straddles two is slow to store."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _CACHE_LINE_BYTES, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE_BYTES
    return room[start : start + size].view(dtype).reshape(shape)


def kernel_input(array: Numbers, dtype: DTypeLike) -> Numbers:
    """Return a contiguous, read-only view or copy.

    Numba compiles a kernel again for each type and layout, and for arrays that may be written.
    """
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
