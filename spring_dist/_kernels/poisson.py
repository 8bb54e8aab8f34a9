"""Codes under Kullback-Leibler loss, one row at a time, by projected Newton steps.

A row minimises `⟨linear, w⟩ + ½ Σ ridge·w² − Σ a·log m` between bounds, where m is its fit at its
non-zeros. The components at those are gathered once, into a panel whose SIMD lanes are entries, and
every step then runs in the cache. Only the codes that can move enter the Hessian.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .jit import inner, kernel
from .lanes import to_lanes
from .pivots import note_scales, pivot, pivot_room
from .simd import (
    VECTOR_BYTES,
    at_least,
    at_most,
    load,
    padded_zeros,
    store,
    total,
    totals,
    zeros_for,
)

# What a row holds for each entry, where the inverse is that of the fit, and for each code.
_COUNTS, _INVERSE, _RATIO, _CURVATURE, _CHANGE = range(5)
_PULL, _DIAGONAL, _SLOPE, _GOAL, _GOAL_SLOPE = range(5)
_TINY = 1e-19  # Of a fit. Its square is still a float32.
_LARGEST_RATIO = 1e6  # Of a count to its fit, in the curvature.
_FAR = 2.0  # Of pull over push. Against a logarithm, Newton's step at most doubles a code.
_DOOMED = 0.3  # A code goes straight to its bound if this share of its own Newton step gets there.
_MOST_UPHILL = 0.7  # The slope at the end of a step, against that at its start.
_RETREAT, _SHORTEST = 0.6, 1e-12


class Effort(NamedTuple):
    updates: int
    """Multiplicative ones, to begin with."""
    steps: int
    least_kept: float = 0.0
    """Of a code, in one step."""
    negligible: float = 0.0
    """A gain, against the sum of the row's counts."""


@inner
def _combine(panel: Array, n_vectors: int, weights: Array, out: Array) -> None:
    rank, lanes = len(weights), panel.shape[1]
    for b in range(n_vectors):
        even = odd = zeros_for(panel)
        for k in range(0, rank - 1, 2):
            even += load(panel, b * rank + k, 0) * weights[k]
            odd += load(panel, b * rank + k + 1, 0) * weights[k + 1]
        if rank % 2:
            even += load(panel, b * rank + rank - 1, 0) * weights[rank - 1]
        store(out, 0, b * lanes, even + odd)


@inner
def _look(panel: Array, n_vectors: int, w: Array, entries: Array, codes: Array) -> None:
    """The fit at `w`, and the pull and the curvature along each code."""
    rank, lanes = len(w), panel.shape[1]
    _combine(panel, n_vectors, w, entries[_INVERSE:])
    for at in range(0, n_vectors * lanes, lanes):
        inverse = (zeros_for(panel) + 1) / at_least(load(entries, _INVERSE, at), _TINY)
        ratio = load(entries, _COUNTS, at) * inverse
        store(entries, _INVERSE, at, inverse)
        store(entries, _RATIO, at, ratio)
        store(entries, _CURVATURE, at, at_most(ratio, _LARGEST_RATIO) * inverse)
    for k in range(rank):
        pull = curvature = zeros_for(panel)
        for b in range(n_vectors):
            own = load(panel, b * rank + k, 0)
            pull += own * load(entries, _RATIO, b * lanes)
            curvature += own * own * load(entries, _CURVATURE, b * lanes)
        codes[_PULL, k], codes[_DIAGONAL, k] = total(pull), total(curvature)


@inner
def _cross(panel: Array, n_vectors: int, entries: Array, free: Array, hessian: Array) -> None:
    """The Hessian between the free codes, off its diagonal, four at a time."""
    rank, lanes = len(hessian), panel.shape[1]
    for i in range(1, len(free)):
        for j in range(0, i, 4):
            k0, k1, k2, k3 = free[j], free[j + 1], free[min(j + 2, i)], free[min(j + 3, i)]
            s0 = s1 = s2 = s3 = zeros_for(panel)
            for b in range(n_vectors):
                own = load(panel, b * rank + free[i], 0) * load(entries, _CURVATURE, b * lanes)
                s0 += own * load(panel, b * rank + k0, 0)
                s1 += own * load(panel, b * rank + k1, 0)
                s2 += own * load(panel, b * rank + k2, 0)
                s3 += own * load(panel, b * rank + k3, 0)
            store(entries, _CHANGE, 0, totals(s0, s1, s2, s3))
            for p in range(j, min(j + 4, i)):
                hessian[free[i], free[p]] = hessian[free[p], free[i]] = entries[_CHANGE, p - j]


@inner
def _rise(entries: Array, n_entries: int, length: float) -> tuple[float, float]:
    """By how much the slope along a move has grown at that length, and about what is then left to
    gain, if it was Newton's."""
    rise = left = zeros_for(entries)
    for at in range(0, n_entries, VECTOR_BYTES // entries.itemsize):
        change = load(entries, _CHANGE, at) * load(entries, _INVERSE, at) * length
        own = load(entries, _COUNTS, at) * change * change / at_least(change + 1, _TINY)
        rise, left = rise + own, left + own * change * change
    return total(rise) / length, total(left) / length


@inner
def _update(w: Array, pull: Array, linear: Array, ridge: Array, bounds: Array) -> None:
    """The multiplicative update, which minimises Jensen's bound."""
    for k in range(len(w)):
        explained = pull[k] * w[k]
        root = np.sqrt(linear[k] ** 2 + 4 * ridge[k] * explained)
        if linear[k] > 0:
            new = 2 * explained / (linear[k] + root)
        else:
            new = (root - linear[k]) / (2 * ridge[k]) if ridge[k] else w[k]
        w[k] = min(max(new, bounds[1, k]), bounds[2, k])


@inner
def _descend_row(
    w: Array,
    linear: Array,
    ridge: Array,
    bounds: Array,
    n_vectors: int,
    effort: Effort,
    room: tuple[Array, ...],
) -> None:
    panel, entries, codes, hessian, limits, move, free, chosen, work = room
    pull, diagonal, slope = codes[_PULL], codes[_DIAGONAL], codes[_SLOPE]
    goal, goal_slope = codes[_GOAL], codes[_GOAL_SLOPE]
    rank, n_entries, negligible = len(w), n_vectors * panel.shape[1], 0.0
    rounding = rank * np.finfo(w.dtype).eps
    for at in range(0, n_entries, panel.shape[1]):
        negligible += effort.negligible * total(load(entries, _COUNTS, at))
    updates, steps, may_update, is_close = effort.updates, 0, True, False
    while steps < effort.steps:
        _look(panel, n_vectors, w, entries, codes)
        is_far = False
        for k in range(rank):
            slope[k] = goal_slope[k] = linear[k] + ridge[k] * w[k] - pull[k]
            is_far |= (pull[k] > _FAR * (slope[k] + pull[k])) & (w[k] < bounds[2, k])
        if updates > 0 or (is_far and may_update):
            _update(w, pull, linear, ridge, bounds)
            updates, may_update, is_close = updates - 1, False, False
            continue
        n_free = 0
        for k in range(rank):
            for j in range(rank):
                hessian[k, j] = 0
            curvature = diagonal[k] * (1 + rounding) + ridge[k]
            goal[k] = limits[1, k] = max(bounds[1, k], effort.least_kept * w[k])
            if curvature * (w[k] - goal[k]) > _DOOMED * slope[k]:
                is_close &= (w[k] > goal[k]) | (slope[k] ** 2 <= negligible * curvature)
                goal[k], hessian[k, k], free[n_free] = w[k], curvature, k
                n_free += 1
        if is_close:
            return
        _cross(panel, n_vectors, entries, free[:n_free], hessian)
        note_scales(hessian, work)
        pivot(hessian, goal_slope, goal, limits, chosen, work)
        gain = stiffness = 0.0
        for k in range(rank):
            move[k] = goal[k] - w[k]
            gain, stiffness = gain - slope[k] * move[k], stiffness + ridge[k] * move[k] ** 2
        _combine(panel, n_vectors, move, entries[_CHANGE:])
        length = 1.0
        while True:  # By the trapezoid rule, which sees the wall at m = 0 without a logarithm.
            rise, left = _rise(entries, n_entries, length)
            if rise + length * stiffness <= (1 + _MOST_UPHILL) * gain:
                break
            length *= _RETREAT
            if length < _SHORTEST:
                return
        for k in range(rank):
            w[k] = goal[k] + (1 - length) * (w[k] - goal[k])
        if gain <= negligible:
            return
        steps, may_update, is_close = steps + 1, True, length == 1 and left <= negligible


@kernel
def _descend(
    indptr: Array,
    indices: Array,
    counts: Array,
    x: Array,
    linear: Array,
    ridge: Array,
    bounds: Array,
    table: Array,
    effort: Effort,
    room: tuple[Array, ...],
) -> None:
    panel, entries = room[:2]
    rank, lanes = table.shape[1], panel.shape[1]
    for row in range(len(table)):
        first, length = np.uint64(indptr[row]), indptr[row + 1] - indptr[row]
        n_vectors, columns = -(-length // lanes), indices[indptr[row] : indptr[row + 1]]
        store(entries, _COUNTS, length, zeros_for(x))
        for at in range(np.uint64(length)):
            entries[_COUNTS, at] = counts[first + at]
        for b in range(n_vectors):  # Each writes over the last one's padding.
            to_lanes(x, columns, b * lanes, panel, b * rank)
        own = linear[row if len(linear) > 1 else 0], ridge[row if len(ridge) > 1 else 0]
        _descend_row(table[row], *own, bounds, n_vectors, effort, room)


def descend_poisson(
    listed: tuple[Array, Array, Array],
    x: Array,
    linear: Array,
    ridge: Array,
    bounds: Array,
    codes: Array,
    effort: Effort,
) -> None:
    """Improve `codes` in place. `listed` is CSR, and `x` may be padded. `linear` and `ridge` have
    one row, or one for each code, and `bounds` is `pivot`'s penalty, without ℓ1."""
    rank, lanes = codes.shape[1], VECTOR_BYTES // x.itemsize
    n_vectors = int(np.diff(listed[0]).max()) // lanes + 2
    room = (
        padded_zeros(n_vectors * rank + x.shape[1], lanes, x.dtype),
        padded_zeros(_CHANGE + 1, n_vectors * lanes, x.dtype),
        np.empty((_GOAL_SLOPE + 1, rank)),
        np.empty((rank, rank)),
        bounds.copy(),
        np.empty(rank, x.dtype),
        np.empty(rank, np.intp),
        *pivot_room(rank),
    )
    _descend(*listed, x, linear, ridge, bounds, codes, effort, room)
