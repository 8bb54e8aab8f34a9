"""Inertia and floors, each in one pass over a factor. NumPy is slow at short rows."""

import numpy as np

from .._types import Array
from .jit import kernel


@kernel
def stride(x: Array, previous: Array, scales: Array, inertia: float) -> Array:
    """`x + inertia·(x − previous·scales)`."""
    new = np.empty_like(x)
    for j in range(len(x)):
        for k in range(x.shape[1]):
            new[j, k] = x[j, k] + inertia * (x[j, k] - previous[j, k] * scales[k])
    return new


@kernel
def leap(x: Array, previous: Array, inertia: float, most: float) -> Array:
    """`x·(x / previous)^inertia`, of positive numbers, for ratios up to `most` either way.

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


@kernel
def at_or_above(x: Array, floors: Array) -> Array:
    new = np.empty(x.shape, x.dtype)
    for j in range(len(x)):
        for k in range(x.shape[1]):
            new[j, k] = floors[k] if x[j, k] < floors[k] else x[j, k]
    return new
