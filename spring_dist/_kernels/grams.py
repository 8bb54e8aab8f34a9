"""Small quadratics that each have a Gram matrix of their own. Packed, it is a lower triangle."""

from functools import lru_cache

import numpy as np

from .._types import Array
from .jit import kernel
from .lanes import from_lanes, to_lanes
from .simd import (
    VECTOR_BYTES,
    at_least,
    at_most,
    load,
    padded_zeros,
    store,
    total,
    where,
    zeros_for,
)
from .sweeps import Accuracy, Separable, sweep_orders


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


def descend_each(
    packed: Array, targets: Array, x: Array, penalty: Separable, accuracy: Accuracy
) -> None:
    """Coordinate descent as in `sweeps.py`, but without inertia."""
    rank = x.shape[1]
    scratch = padded_zeros(packed.shape[1] + 4 * rank, 1, x.dtype)
    tables = penalty.table(rank, x.dtype), packed_places(rank), sweep_orders(rank), scratch
    packed, targets = packed.astype(x.dtype, copy=False), targets.astype(x.dtype, copy=False)
    _descend_each(
        packed, targets, x, np.arange(len(x)), *tables, accuracy.sweeps, accuracy.slowdown
    )


@kernel
def _descend_each(
    packed: Array,
    targets: Array,
    x: Array,
    rows: Array,
    weights: Array,
    places: Array,
    orders: Array,
    scratch: Array,
    sweeps: int,
    slowdown: float,
) -> None:
    rank, lanes, zero = np.uint64(x.shape[1]), VECTOR_BYTES // x.itemsize, zeros_for(x)
    l1, l2, lower, upper = weights[0], weights[1], weights[2], weights[3]
    tile, goal, diagonal = scratch[:rank], scratch[rank:], scratch[2 * x.shape[1] :]
    step, gram = scratch[3 * x.shape[1] :], scratch[4 * x.shape[1] :]
    tiny = np.finfo(x.dtype).tiny  # A smaller curvature has no inverse.
    for start in range(0, len(x), lanes):
        to_lanes(packed, rows, start, gram, 0)
        to_lanes(x, rows, start, tile, 0)
        to_lanes(targets, rows, start, goal, 0)
        for k in range(rank):
            curvature = load(gram, places[k, k], 0) + l2[k]
            curvature = where(at_least(curvature - tiny, 0), curvature, zero)
            store(diagonal, k, 0, curvature)
            store(step, k, 0, (zero + 1) / curvature)
            store(gram, places[k, k], 0, zero)
        active, enough = zero + 1, zero
        for sweep in range(sweeps):
            move = zero
            for k in orders[sweep % len(orders)]:
                even, odd = load(goal, k, 0), zero  # Neither waits for its last addition.
                for j in range(rank):
                    even, odd = odd, even - load(gram, places[k, j], 0) * load(tile, j, 0)
                pull, old, curvature = even + odd, load(tile, k, 0), load(diagonal, k, 0)
                free = (pull - at_most(at_least(pull, -l1[k]), l1[k])) * load(step, k, 0)
                free = where(curvature, free, zero if l1[k] > 0 else old)
                new = where(active, at_most(at_least(free, lower[k]), upper[k]), old)
                store(tile, k, 0, new)
                move += (new - old) * curvature * (new - old)
            enough = enough if sweep else move * slowdown
            active = where(at_least(move - enough, 0), active, zero)
            if not total(active):
                break
        from_lanes(x, rows, start, tile, 0)
