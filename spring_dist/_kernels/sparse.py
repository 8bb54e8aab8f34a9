"""Products with chosen rows of a CSR matrix, read where they lie.

The dense operands have one padded row for each row or column of the sparse one, so each non-zero
costs a multiply-add on as few bytes as hold the rank. The time goes into fetching those bytes.
"""

from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .jit import bare
from .simd import (
    PART_BYTES,
    load_like,
    load_parts,
    padded,
    padded_zeros,
    prefetch,
    store,
    total,
    totals,
    zeros_for,
)

Parts = tuple[int, ...]

_MOST_PARTS = 6  # In a vector. Two such vectors of sums stay in the registers.
_CACHE_BYTES = 1 << 20  # Of an operand that needs no prefetching.
# Positions are unsigned throughout, which spares Numba's test for a negative index.
_ONE, _TWO, _THREE, _LOOK_AHEAD = map(np.uint64, (1, 2, 3, 32))


class Operand(NamedTuple):
    """A dense matrix as the kernels take it."""

    rows: Array
    parts: Parts
    is_large: bool

    @classmethod
    def of(cls, matrix: Array) -> "Operand":
        needed = -(-matrix.shape[1] * matrix.itemsize // PART_BYTES)
        n_vectors = -(-needed // _MOST_PARTS)
        count = -(-needed // n_vectors)
        rows = padded(matrix, count * PART_BYTES)
        return cls(rows, (0,) * count, rows.nbytes > _CACHE_BYTES)

    def zeros(self, n_rows: int) -> Array:
        return padded_zeros(n_rows, self.rows.shape[1], self.rows.dtype, PART_BYTES)


@bare
def multiply(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    out: Array,
    right: Array,
    parts: Parts,
    is_large: bool,
) -> None:
    """`out = A[rows] @ right`. Two sums take turns, so that neither waits for its last addition."""
    last = np.uint64(max(len(indices) - 2, 0))
    for i in range(len(rows)):
        for k in range(0, right.shape[1], len(parts) * PART_BYTES // right.itemsize):
            even = odd = zeros_for(load_parts(out, i, k, parts))
            p, stop = np.uint64(indptr[rows[i]]), np.uint64(indptr[rows[i] + 1])
            while p + _ONE < stop:
                if is_large:
                    ahead = min(p + _LOOK_AHEAD, last)
                    prefetch(right, indices[ahead], k, even)
                    prefetch(right, indices[ahead + _ONE], k, even)
                even += load_parts(right, indices[p], k, parts) * data[p]
                odd += load_parts(right, indices[p + _ONE], k, parts) * data[p + _ONE]
                p += _TWO
            if p < stop:
                even += load_parts(right, indices[p], k, parts) * data[p]
            store(out, i, k, even + odd)


@bare
def add_transposed(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    left: Array,
    out: Array,
    parts: Parts,
    is_large: bool,
) -> None:
    """`out += A[rows].T @ left`."""
    last = np.uint64(max(len(indices) - 2, 0))
    for i in range(len(rows)):
        for k in range(0, out.shape[1], len(parts) * PART_BYTES // out.itemsize):
            weights = load_parts(left, i, k, parts)
            p, stop = np.uint64(indptr[rows[i]]), np.uint64(indptr[rows[i] + 1])
            while p + _ONE < stop:
                if is_large:
                    ahead = min(p + _LOOK_AHEAD, last)
                    prefetch(out, indices[ahead], k, weights)
                    prefetch(out, indices[ahead + _ONE], k, weights)
                even, odd, a, b = indices[p], indices[p + _ONE], data[p], data[p + _ONE]
                store(out, even, k, load_parts(out, even, k, parts) + weights * a)
                store(out, odd, k, load_parts(out, odd, k, parts) + weights * b)
                p += _TWO
            if p < stop:
                store(out, indices[p], k, load_parts(out, indices[p], k, parts) + weights * data[p])


@bare
def sample_product(
    indptr: Array,
    indices: Array,
    out: Array,
    rows: Array,
    left: Array,
    right: Array,
    parts: Parts,
    is_large: bool,
) -> None:
    """`left @ right.T`, at the places of `A[rows]` alone, written where their values would lie."""
    last, lanes = np.uint64(len(indices) - 1), len(parts) * PART_BYTES // right.itemsize
    line = out[None]

    def term(own: Any, p: Any, k: int) -> Any:
        if is_large:
            prefetch(right, indices[min(p + _LOOK_AHEAD, last)], k, own)
        return own * load_parts(right, indices[p], k, parts)

    for i in range(len(rows)):
        for k in range(0, right.shape[1], lanes):
            own = load_parts(left, i, k, parts)
            p, stop = np.uint64(indptr[rows[i]]), np.uint64(indptr[rows[i] + 1])
            while p + _THREE < stop:
                a, b = term(own, p, k), term(own, p + _ONE, k)
                four = totals(a, b, term(own, p + _TWO, k), term(own, p + _THREE, k))
                store(line, 0, p, four + load_like(line, 0, p, four) if k else four)
                p += _TWO + _TWO
            for q in range(p, stop):
                product = total(term(own, q, k))
                out[q] = out[q] + product if k else product


@bare
def list_nonzeros(dense: Array, indptr: Array, indices: Array, data: Array) -> None:
    """Fill a CSR matrix, whose arrays have room for all the entries."""
    count = indptr[0] = np.uint64(0)
    for i in range(len(dense)):
        for j in range(dense.shape[1]):
            indices[count], data[count] = j, dense[i, j]
            count += np.uint64(dense[i, j] != 0)
        indptr[i + 1] = count
