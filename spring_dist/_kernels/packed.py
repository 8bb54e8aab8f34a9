"""Small quadratics that each have a Gram matrix of their own, packed as its lower triangle."""

import numpy as np

from .._types import Array
from .jit import kernel


@kernel
def outer_rows(x: Array) -> Array:
    """Each row's outer product with itself."""
    n_rows, rank = x.shape
    packed = np.empty((n_rows, rank * (rank + 1) // 2), x.dtype)
    for i in range(n_rows):
        for k in range(rank):
            line = packed[i, k * (k + 1) // 2 :]
            for j in range(k + 1):
                line[j] = x[i, k] * x[i, j]
    return packed


@kernel
def times_each(packed: Array, x: Array) -> Array:
    """Each row of `x` times its own matrix."""
    out = np.zeros_like(x)
    for i in range(len(x)):
        for k in range(x.shape[1]):
            line = packed[i, k * (k + 1) // 2 :]
            total = line[k] * x[i, k]
            for j in range(k):
                total += line[j] * x[i, j]
                out[i, j] += line[j] * x[i, k]
            out[i, k] += total
    return out


@kernel
def descend_each(
    packed: Array,
    targets: Array,
    x: Array,
    penalty: Array,
    orders: Array,
    sweeps: int,
    slowdown: float,
    negligible: float,
) -> None:
    """Coordinate descent as in `sweeps.py`. `penalty` holds l1, l2, and the two bounds."""
    rank = x.shape[1]
    l1, l2, lower, upper = penalty[0], penalty[1], penalty[2], penalty[3]
    gram = np.empty((rank, rank), x.dtype)
    for i in range(len(x)):
        row = x[i]
        for k in range(rank):
            for j in range(k + 1):
                gram[k, j] = gram[j, k] = packed[i, k * (k + 1) // 2 + j]
        first = 0.0
        for sweep in range(sweeps):
            moved = size = 0.0
            for k in orders[sweep % len(orders)]:
                pull = targets[i, k] + gram[k, k] * row[k]
                for j in range(rank):
                    pull -= gram[k, j] * row[j]
                curvature = gram[k, k] + l2
                new = 0.0 if l1 > 0 else row[k]
                if curvature > 0:
                    new = (pull - min(max(pull, -l1), l1)) / curvature
                new = min(max(new, lower), upper)
                moved += curvature * (new - row[k]) ** 2
                size += curvature * new**2
                row[k] = new
            if sweep == 0:
                first = moved
            if not moved > max(slowdown * first, negligible * size):
                break
