"""Waiting for another thread without going to sleep, and without Python's lock."""

from typing import Any

import numpy as np
from numba import types

from .._types import Array
from .jit import bare
from .simd import intrinsic

_MOST_LOOKS, _FEWEST_LOOKS = 1 << 21, 1 << 15  # Each takes about a nanosecond.
_APART = 16  # Numbers, so that two threads' counts share no cache line.


def new_count() -> Array:
    return np.zeros(_APART, np.int64)[:1]


class Vigil:
    """A thread that sleeps is slow to wake, and finds its caches cold. So it first watches for a
    while, and ever more briefly where that is in vain, as on a busy machine."""

    def __init__(self) -> None:
        self.count, self._looks = new_count(), _MOST_LOOKS
        _watch(new_count(), self.count, 0, 0, 0)  # Compiled here, where an error has a caller.

    def keep(self, other: Array, wanted: int, more_looks: int = 0) -> None:
        """Until the `other` count is what is wanted, and then for some more looks.

        Its own count goes up by one at the start, once Python's lock is free.
        """
        has_come = _watch(self.count, other, wanted, self._looks, more_looks)
        looks = 2 * self._looks if has_come else self._looks // 4
        self._looks = min(max(looks, _FEWEST_LOOKS), _MOST_LOOKS)


@bare
def _watch(own: Array, other: Array, wanted: int, most_looks: int, more_looks: int) -> bool:
    own[0] += 1
    for _ in range(most_looks + more_looks):
        more_looks -= _latest(other) >= wanted
        if more_looks < 0:
            return True
    return False


@intrinsic
def _latest(_: Any, count: Any) -> Any:
    """`count[0]`, read anew each time."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = context.make_array(count)(context, builder, args[0]).data
        return builder.load_atomic(first, "monotonic", 8)

    return types.int64(count), generate
