"""Gram matrices of single rows or columns. A packed matrix is its lower triangle, row by row."""

from functools import lru_cache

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
        at = np.uint64(0)
        for k in range(np.uint64(rank)):
            own, length = x[i, k], k + np.uint64(1)
            for j in range(length):
                packed[i, at + j] = own * x[i, j]
            at += length
    return packed


@kernel
def times_each(packed: Array, x: Array) -> Array:
    """Each row of `x` times its own matrix."""
    out, one = np.zeros_like(x), np.uint64(1)
    for i in range(len(x)):
        at = np.uint64(0)
        for k in range(np.uint64(x.shape[1])):
            own = x[i, k]
            product = packed[i, at + k] * own
            for j in range(k):
                product += packed[i, at + j] * x[i, j]
                out[i, j] += packed[i, at + j] * own
            out[i, k] += product
            at += k + one
    return out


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


@lru_cache(maxsize=8)
def packed_places(rank: int) -> Array:
    """Where each entry of a matrix lies in its packed form."""
    rows, columns = np.indices((rank, rank), np.uint64)
    longer = np.maximum(rows, columns)
    return longer * (longer + 1) // 2 + np.minimum(rows, columns)
