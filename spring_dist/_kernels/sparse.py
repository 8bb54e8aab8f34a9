"""Products with chosen rows of a CSR matrix, read where they lie.

The dense operands have one padded row (`simd.padded_zeros`) for each row or column of the sparse
one, so each non-zero costs one vector multiply-add for each vector of the rank.
"""

import numpy as np

from .._types import Array
from .jit import kernel
from .simd import VECTOR_BYTES, load, prefetch, store, total, zeros_for

# A wide matrix's operand is far larger than the cache. Positions are unsigned throughout, which
# spares Numba's test for a negative index.
_LOOK_AHEAD = np.uint64(48)


@kernel
def multiply(
    indptr: Array, indices: Array, data: Array, rows: Array, right: Array, rank: int, out: Array
) -> None:
    """`out = A[rows] @ right`."""
    last = np.uint64(len(indices) - 1)
    for i in range(len(rows)):
        for k in range(0, rank, VECTOR_BYTES // right.itemsize):
            sums = zeros_for(right)
            for p in range(np.uint64(indptr[rows[i]]), np.uint64(indptr[rows[i] + 1])):
                prefetch(right, indices[min(p + _LOOK_AHEAD, last)], k)
                sums += load(right, indices[p], k) * data[p]
            store(out, i, k, sums)


@kernel
def add_transposed(
    indptr: Array, indices: Array, data: Array, rows: Array, left: Array, rank: int, out: Array
) -> None:
    """`out += A[rows].T @ left`."""
    last = np.uint64(len(indices) - 1)
    for i in range(len(rows)):
        for k in range(0, rank, VECTOR_BYTES // left.itemsize):
            weights = load(left, i, k)
            for p in range(np.uint64(indptr[rows[i]]), np.uint64(indptr[rows[i] + 1])):
                prefetch(out, indices[min(p + _LOOK_AHEAD, last)], k)
                store(out, indices[p], k, load(out, indices[p], k) + weights * data[p])


@kernel
def sample_product(
    indptr: Array, indices: Array, out: Array, rows: Array, left: Array, right: Array, rank: int
) -> None:
    """`left @ right.T`, at the places of `A[rows]` alone, written where their values would lie."""
    last, lanes = np.uint64(len(indices) - 1), VECTOR_BYTES // right.itemsize
    for i in range(len(rows)):
        first = load(left, i, 0)
        for p in range(np.uint64(indptr[rows[i]]), np.uint64(indptr[rows[i] + 1])):
            prefetch(right, indices[min(p + _LOOK_AHEAD, last)], 0)
            sums = first * load(right, indices[p], 0)
            for k in range(lanes, rank, lanes):
                sums += load(left, i, k) * load(right, indices[p], k)
            out[p] = total(sums)
