"""Sums over one row's entries. They work on a *panel*: the rows of X at those entries, gathered so
that each entry is a SIMD lane. Vector b of component k is `panel[b·rank + k]`.
"""

import numpy as np

from .._types import Array, Scalar
from .jit import inner, part
from .lanes import to_lanes
from .simd import (
    PART_BYTES,
    VECTOR_BYTES,
    load,
    load_like,
    load_parts,
    prefetch,
    store,
    totals,
    zeros_for,
)

_REGISTER = (0,) * max(1, VECTOR_BYTES // 2 // PART_BYTES)


@part
def gather(x: Array, columns: Array, rank: int, panel: Array) -> None:
    """Each vector overwrites the last one's padding."""
    lanes, line = panel.shape[1], load_parts(panel, 0, 0, (0, 0))
    for first in range(0, len(columns), lanes):
        for soon in columns[first + 2 * lanes : first + 3 * lanes]:
            for k in range(0, rank, 2 * PART_BYTES // x.itemsize):
                prefetch(x, soon, k, line)
        to_lanes(x, columns, first, panel, first // lanes * rank)


@part
def combine(panel: Array, vectors: tuple[int, int], rank: int, w: Array, out: Array) -> None:
    """`out[0] = X w`, in that range of vectors."""
    for b in range(*vectors):
        even = odd = zeros_for(panel)
        for k in range(0, rank - 1, 2):
            even += load(panel, b * rank + k, 0) * w[np.uint64(k)]
            odd += load(panel, b * rank + k + 1, 0) * w[np.uint64(k + 1)]
        if rank % 2:
            even += load(panel, b * rank + rank - 1, 0) * w[rank - 1]
        store(out, 0, b * panel.shape[1], even + odd)


@part
def add_sums(
    panel: Array, vectors: tuple[int, int], rank: int, terms: Array, is_squared: Scalar, out: Array
) -> None:
    """`out[0] += Xᵀ terms[0]`, or the same with the squares of X. Its padding gets rubbish."""
    for k in range(0, rank, 4):
        s0 = s1 = s2 = s3 = zeros_for(panel)
        for b in range(*vectors):
            own, at = load(terms, 0, b * panel.shape[1]), b * rank + k
            if is_squared:
                s0 += load(panel, at, 0) * own * load(panel, at, 0)
                s1 += load(panel, at + 1, 0) * own * load(panel, at + 1, 0)
                s2 += load(panel, at + 2, 0) * own * load(panel, at + 2, 0)
                s3 += load(panel, at + 3, 0) * own * load(panel, at + 3, 0)
            else:
                s0 += load(panel, at, 0) * own
                s1 += load(panel, at + 1, 0) * own
                s2 += load(panel, at + 2, 0) * own
                s3 += load(panel, at + 3, 0) * own
        four = totals(s0, s1, s2, s3)
        store(out, 0, k, four + load_like(out, 0, k, four))


@part
def fill_hessian(
    panel: Array, n_vectors: int, curvatures: Array, free: Array, spare: Array, hessian: Array
) -> None:
    """`Xᵀ diag(curvatures[0]) X` between the free codes and off the diagonal. Three rows by four
    columns at a time fill the registers."""
    rank, lanes, last = len(hessian), VECTOR_BYTES // panel.itemsize, len(free) - 1
    for i in range(1, len(free), 3):
        p, q, r = free[i], free[min(i + 1, last)], free[min(i + 2, last)]
        for j in range(0, min(i + 2, last), 4):
            a, b, c, d = free[j], _at(free, j + 1), _at(free, j + 2), _at(free, j + 3)
            pa = pb = pc = pd = zeros_for(load_parts(panel, 0, 0, _REGISTER))
            qa = qb = qc = qd = ra = rb = rc = rd = pa
            for v in range(n_vectors):
                top = v * rank
                for lane in range(0, lanes, len(_REGISTER) * PART_BYTES // panel.itemsize):
                    own = load_parts(curvatures, 0, v * lanes + lane, _REGISTER)
                    of_p = own * load_parts(panel, top + p, lane, _REGISTER)
                    of_q = own * load_parts(panel, top + q, lane, _REGISTER)
                    of_r = own * load_parts(panel, top + r, lane, _REGISTER)
                    own = load_parts(panel, top + a, lane, _REGISTER)
                    pa, qa, ra = pa + of_p * own, qa + of_q * own, ra + of_r * own
                    own = load_parts(panel, top + b, lane, _REGISTER)
                    pb, qb, rb = pb + of_p * own, qb + of_q * own, rb + of_r * own
                    own = load_parts(panel, top + c, lane, _REGISTER)
                    pc, qc, rc = pc + of_p * own, qc + of_q * own, rc + of_r * own
                    own = load_parts(panel, top + d, lane, _REGISTER)
                    pd, qd, rd = pd + of_p * own, qd + of_q * own, rd + of_r * own
            store(spare, 0, 0, totals(pa, pb, pc, pd))
            store(spare, 0, 4, totals(qa, qb, qc, qd))
            store(spare, 0, 8, totals(ra, rb, rc, rd))
            for row in range(i, min(i + 3, len(free))):
                for column in range(j, min(j + 4, row)):
                    own_row, own_column = np.uint64(free[row]), np.uint64(free[column])
                    value = spare[0, 4 * (row - i) + column - j]
                    hessian[own_row, own_column] = hessian[own_column, own_row] = value


@inner
def _at(free: Array, place: int) -> int:
    return free[min(place, len(free) - 1)]
