"""Inertia for positive numbers."""

import numpy as np

from .._types import Array
from .jit import kernel


@kernel
def leap(x: Array, previous: Array, inertia: float, most: float) -> Array:
    """`x·(x / previous)^inertia`, for ratios up to `most` either way.

    The power is Padé's approximation, which is as good a guess and costs no logarithm.
    """
    new = np.empty_like(x)
    one, high, low = np.float32(1), np.float32(most), np.float32(1 / most)
    more, less = np.float32(1 + inertia), np.float32(1 - inertia)
    for j in range(len(x)):
        for k in range(x.shape[1]):
            ratio = min(max(x[j, k] / previous[j, k], low), high) if previous[j, k] > 0 else one
            new[j, k] = x[j, k] * (more * ratio + less) / (less * ratio + more)
    return new
