"""Large temporary arrays, in memory that has been used before.

The C library hands such memory back to the system as soon as it is freed. Each new page then costs
a fault, which takes longer than most kernels spend on it, and which threads cannot share.
"""

import sys
from bisect import insort
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .simd import LINE_BYTES, first_line

_SLACK = 4  # An array may lie in a buffer of up to this many times its size.


class _Buffer(NamedTuple):
    size: int
    start: int
    raw: Array


class Recycler:
    """A buffer is free once no array refers to it."""

    def __init__(self) -> None:
        self._buffers = [_Buffer(0, 0, np.empty(0, np.uint8))]
        self._when_free = sys.getrefcount(self._buffers[0].raw)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any], n_bytes: int) -> Array:
        for buffer in self._buffers:
            fits = n_bytes <= buffer.size <= _SLACK * n_bytes
            if fits and sys.getrefcount(buffer.raw) == self._when_free:
                return np.ndarray(shape, dtype, buffer.raw, buffer.start)
        size = 3 * n_bytes // 2  # Batches grow, and pages that are never touched cost nothing.
        self._release(size)
        raw = np.empty(size + LINE_BYTES, np.uint8)
        insort(self._buffers, _Buffer(size, first_line(raw), raw), key=itemgetter(0))
        return np.ndarray(shape, dtype, raw, first_line(raw))

    def _release(self, n_bytes: int) -> None:
        """Free buffers, largest first, of up to that size in all. So the peak hardly grows."""
        for place, buffer in reversed(list(enumerate(self._buffers))):
            if buffer.size <= n_bytes and sys.getrefcount(buffer.raw) == self._when_free:
                del self._buffers[place]
                n_bytes -= buffer.size
