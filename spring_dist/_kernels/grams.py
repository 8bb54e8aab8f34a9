"""Small quadratics that each have a Gram matrix of their own. Packed, it is a lower triangle."""

import numpy as np

from .._types import Array
from .jit import kernel
from .simd import VECTOR_BYTES, load, store, zeros_for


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
def unpack(packed: Array, grams: Array) -> None:
    for i in range(len(packed)):
        for k in range(grams.shape[1]):
            for j in range(k + 1):
                grams[i, k, j] = grams[i, j, k] = packed[i, k * (k + 1) // 2 + j]


@kernel
def add_outers(
    indptr: Array, indices: Array, weights: Array, x: Array, work: Array, grams: Array
) -> None:
    """Add `Σ weight · x[column] x[column]ᵀ` over each row of a CSR matrix to its own matrix.

    `x` is padded, and `work` is a padded square of four rows more than the rank.
    """
    rank, lanes = grams.shape[1], VECTOR_BYTES // x.itemsize
    for i in range(len(grams)):
        entries = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))
        if not len(entries):
            continue
        for k in range(0, rank, 4):  # Four rows of the lower triangle share each load.
            b, c, d = min(k + 1, rank - 1), min(k + 2, rank - 1), min(k + 3, rank - 1)
            for at in range(0, d + 1, lanes):
                first = second = third = fourth = zeros_for(x)
                for p in entries:
                    column = np.uint64(indices[p])
                    values = load(x, column, at) * weights[p]
                    first += values * x[column, k]
                    second += values * x[column, b]
                    third += values * x[column, c]
                    fourth += values * x[column, d]
                store(work, k, at, first)
                store(work, k + 1, at, second)
                store(work, k + 2, at, third)
                store(work, k + 3, at, fourth)
        for k in range(rank):
            for j in range(k):
                grams[i, k, j] += work[k, j]
                grams[i, j, k] += work[k, j]
            grams[i, k, k] += work[k, k]


@kernel
def descend_each(
    grams: Array,
    targets: Array,
    x: Array,
    penalty: Array,
    orders: Array,
    sweeps: int,
    slowdown: float,
) -> None:
    """Coordinate descent as in `sweeps.py`. `penalty` has the rows l1, lower and upper."""
    rank = x.shape[1]
    l1, lower, upper = penalty[0], penalty[1], penalty[2]
    for i in range(len(x)):
        row, gram, first = x[i], grams[i], 0.0
        for sweep in range(sweeps):
            moved = 0.0
            for k in orders[sweep % len(orders)]:
                pull = targets[i, k] + gram[k, k] * row[k]
                for j in range(rank):
                    pull -= gram[k, j] * row[j]
                new = 0.0 if l1[k] > 0 else row[k]
                if gram[k, k] > 0:
                    new = (pull - min(max(pull, -l1[k]), l1[k])) / gram[k, k]
                new = min(max(new, lower[k]), upper[k])
                moved += gram[k, k] * (new - row[k]) ** 2
                row[k] = new
            first = first if sweep else moved
            if not moved > slowdown * first:
                break
