"""Projected Newton steps on each row's code, under any entrywise loss (Bertsekas 1982).

A row with entries a and weights c minimises `Σ c·loss(a, m) + ⟨linear, w⟩ + ½ Σ ridge·w²` between
bounds, where `m = X w` is its fit. The rows of X at its entries are gathered once, into a panel
whose SIMD lanes are entries, so that every step runs in the cache. Each step solves its quadratic
by the active set, and then backtracks.
"""

from typing import NamedTuple

import numpy as np

from .._losses import Divergence, Loss
from .._types import Array, Scalar
from .active_set import active_set, active_set_room, note_scales
from .arrays import plain
from .elementary import curvature as _curvature
from .elementary import negative_part as _negative
from .elementary import positive_part as _positive
from .jit import inner
from .lanes import to_lanes
from .multiplicative import updated
from .native import carved
from .pool import for_each_thread, parallel, room, share_of, tasks_for
from .simd import VECTOR_BYTES, load, store, total, totals, zeros_for

# The rows of `entries`, which has a column for each entry, and of `codes`, with one for each code.
_VALUE, _WEIGHT, _FIT, _NEGATIVE, _POSITIVE, _CURVATURE, _CHANGE = range(7)
_NEGATIVE_SUM, _POSITIVE_SUM, _DIAGONAL, _SLOPE, _GOAL, _GOAL_SLOPE = range(6)
_N_NARROW = 1
OVER_RELAXATION = 1.7
"""The power of each multiplicative update of a code but the last."""
_FAR_RATIO = 2.0  # Against a logarithm, Newton's step at most doubles a code.
_NEAR_BOUND = 0.3  # A code goes straight to its bound if this share of its own step gets there.
BACKTRACKING, _SHORTEST_STEP = 0.6, 1e-12
_FIRST_DAMPING = 0.03
_LEAST_FACTOR = 1e-3  # By which an update may shrink a code, so that a later one can bring it back.


class Effort(NamedTuple):
    updates: int
    """Multiplicative updates to begin with, for a divergence."""
    steps: int
    least_kept: float = 0.0
    """The share of a code that one step must leave."""
    negligible: float = 0.0
    """The gain at which to stop, as a share of `wᵀHw`."""


def newton(
    loss: Loss,
    listed: tuple[Array, Array, Array, Array],
    x: Array,
    linear: Array,
    ridge: Array,
    bounds: Array,
    codes: Array,
    effort: Effort,
) -> None:
    """Improve `codes` in place.

    `listed` is CSR's `indptr`, `indices` and values, and the weights, which are empty if all are 1.
    Dense rows list their indices only once. `x` may be padded. `linear` and `ridge` have one row,
    or one for each code. If the loss `skips_zeros`, `linear` must hold its positive part.
    `bounds` is a penalty for `active_set`, without ℓ1.
    """
    (n_rows, rank), lanes = codes.shape, VECTOR_BYTES // x.itemsize
    n_vectors = int(np.diff(listed[0]).max()) // lanes + 2
    scratch = (
        room((n_vectors * rank + x.shape[1]) * lanes, x.dtype),
        for_each_thread(_CHANGE + 1, n_vectors * lanes, x.dtype),
        for_each_thread(_GOAL_SLOPE + 1 + rank + len(bounds), rank, np.float64),
        for_each_thread(_N_NARROW, rank, x.dtype),
        for_each_thread(1, rank, np.intp),
        *active_set_room(rank),
    )
    floor, exponents = -np.inf, (0.0, 0.0)
    if isinstance(loss, Divergence):
        floor, exponents = np.finfo(x.dtype).tiny ** 0.5, loss.exponents
    traits = *map(x.dtype.type, (floor, *exponents)), loss.skips_zeros
    n_passes = 1 + effort.updates + 4 * min(effort.steps, 4)
    n_tasks = tasks_for((listed[0][-1] + 20 * n_rows) * rank * n_passes / 10, n_rows)
    problem = loss, traits, *map(plain, listed), x, linear, ridge, bounds
    _solve_rows(n_tasks, *problem, codes, effort, scratch)


@parallel
def _solve_rows(
    task: int,
    n_tasks: int,
    seat: int,
    loss: Loss,
    traits: tuple[float, float, float, bool],
    indptr: Array,
    indices: Array,
    values: Array,
    weights: Array,
    x: Array,
    linear: Array,
    ridge: Array,
    bounds: Array,
    table: Array,
    effort: Effort,
    scratch: tuple[Array, ...],
) -> None:
    rank, lanes, is_dense = table.shape[1], VECTOR_BYTES // x.itemsize, len(indices) < len(values)
    panel = carved(scratch[0], seat, 0, (scratch[0].shape[1] // lanes, lanes))
    entries, wide, (start, stop) = (
        scratch[1][seat],
        scratch[2][seat],
        share_of(task, n_tasks, len(table)),
    )
    hessian = carved(wide, _GOAL_SLOPE + 1, 0, (rank, rank))
    limits = carved(wide, _GOAL_SLOPE + 1 + rank, 0, (len(bounds), rank))
    for k in range(rank):
        limits[0, k], limits[2, k] = bounds[0, k], bounds[2, k]
    codes = carved(wide, 0, 0, (_GOAL_SLOPE + 1, rank))
    own = panel, entries, codes, hessian, limits, scratch[3][seat], scratch[4][seat, 0]
    room = own + (scratch[5][seat, 0], scratch[6][seat])  # noqa: RUF005  (Numba cannot unpack)
    for row in range(start, stop):
        first, length = np.uint64(indptr[row]), np.uint64(indptr[row + 1] - indptr[row])
        n_vectors = -(-(indptr[row + 1] - indptr[row]) // lanes)
        for at in range(length):
            entries[_VALUE, at] = values[first + at]
            entries[_WEIGHT, at] = weights[first + at] if len(weights) else 1
        store(entries, _VALUE, length, zeros_for(x))
        store(entries, _WEIGHT, length, zeros_for(x))
        columns = indices if is_dense else indices[indptr[row] : indptr[row + 1]]
        # Each vector overwrites the last one's padding.
        for b in range(0 if is_dense and row > start else n_vectors):
            to_lanes(x, columns, b * lanes, panel, b * rank)
        for k in range(rank):
            table[row, k] = min(max(table[row, k], bounds[1, k]), bounds[2, k])
        penalty = linear[row if len(linear) > 1 else 0], ridge[row if len(ridge) > 1 else 0], bounds
        _solve_row(loss, traits, table[row], penalty, n_vectors, effort, room)


@inner
def _solve_row(
    loss: Loss,
    traits: tuple[float, float, float, bool],
    w: Array,
    penalty: tuple[Array, Array, Array],
    n_vectors: int,
    effort: Effort,
    room: tuple[Array, ...],
) -> None:
    panel, entries, codes, hessian, limits, narrow, free, chosen, work = room
    move, number = narrow[0, : len(w)], w.dtype.type
    (floor, p, q, skips_zeros), (linear, ridge, bounds) = traits, penalty
    negative, positive, slope = codes[_NEGATIVE_SUM], codes[_POSITIVE_SUM], codes[_SLOPE]
    goal, goal_slope = codes[_GOAL], codes[_GOAL_SLOPE]
    rank, n_entries = len(w), n_vectors * panel.shape[1]
    updates, steps, damping = effort.updates, 0, _FIRST_DAMPING
    may_update, is_close = p > q, False
    while updates > 0 or steps < effort.steps:
        _combine(panel, n_vectors, w, entries[_FIT:])
        size = _differentiate(loss, entries, n_entries, floor, entries.dtype.type(damping))
        _sum_over_entries(panel, n_vectors, entries, codes, rank, skips_zeros)
        negligible, is_far = effort.negligible * size, False
        for k in range(rank):
            slope[k] = goal_slope[k] = linear[k] + ridge[k] * w[k] + positive[k] - negative[k]
            is_far |= (negative[k] > _FAR_RATIO * (slope[k] + negative[k])) & (w[k] < bounds[2, k])
        if updates > 0 or (is_far and may_update):
            relaxation = number(OVER_RELAXATION if updates > 1 else 1)
            for k in range(rank):
                parts = (
                    number(negative[k]),
                    number(positive[k]),
                    number(linear[k]),
                    number(ridge[k]),
                )
                new = max(updated(w[k], *parts, p, q, relaxation), number(_LEAST_FACTOR) * w[k])
                w[k] = min(max(new, number(bounds[1, k])), number(bounds[2, k]))
            updates, may_update, is_close = updates - 1, False, False
            continue

        # Only the codes that can move enter the Hessian.
        n_free = 0
        for k in range(rank):
            for j in range(rank):
                hessian[k, j] = 0
            curvature = codes[_DIAGONAL, k] * (1 + rank * np.finfo(w.dtype).eps) + ridge[k]
            least = effort.least_kept * w[k] if effort.least_kept else -np.inf
            goal[k] = limits[1, k] = max(bounds[1, k], least)
            if curvature * (w[k] - goal[k]) > _NEAR_BOUND * slope[k]:
                is_close &= (w[k] > goal[k]) | (slope[k] ** 2 <= negligible * curvature)
                goal[k], hessian[k, k], free[n_free] = w[k], curvature, k
                n_free += 1
        if is_close:
            return
        _fill_hessian(panel, n_vectors, entries, free[:n_free], hessian)
        note_scales(hessian, work)
        active_set(hessian, goal_slope, goal, limits, chosen, work)

        gain = stiffness = 0.0
        for k in range(rank):
            move[k] = goal[k] - w[k]
            gain, stiffness = gain - slope[k] * move[k], stiffness + ridge[k] * move[k] ** 2
        _combine(panel, n_vectors, move, entries[_CHANGE:])
        length, left = _backtrack(loss, entries, n_entries, floor, gain, stiffness, negligible)
        if not length:
            return
        for k in range(rank):
            w[k] = goal[k] + (1 - length) * (w[k] - goal[k])
        if gain <= negligible:
            return
        steps, may_update, is_close = steps + 1, p > q, length == 1 and left <= negligible
        damping = damping / 4 if length == 1 else min(8 * damping, 1.0)


@inner
def _combine(panel: Array, n_vectors: int, w: Array, out: Array) -> None:
    """`out[0] = X w`, at the row's entries."""
    rank, lanes = len(w), panel.shape[1]
    for b in range(n_vectors):
        even = odd = zeros_for(panel)
        for k in range(0, rank - 1, 2):
            even += load(panel, b * rank + k, 0) * w[k]
            odd += load(panel, b * rank + k + 1, 0) * w[k + 1]
        if rank % 2:
            even += load(panel, b * rank + rank - 1, 0) * w[rank - 1]
        store(out, 0, b * lanes, even + odd)


@inner
def _differentiate(
    loss: Loss, entries: Array, n_entries: int, floor: float, damping: float
) -> Scalar:
    """Note each entry's weighted derivatives at its fit. Returns `wᵀHw`."""
    size = np.float32(0)
    for j in range(np.uint64(n_entries)):
        a, weight, m = entries[_VALUE, j], entries[_WEIGHT, j], entries[_FIT, j]
        m = floor if m < floor else m
        entries[_NEGATIVE, j] = weight * _negative(loss, a, m)
        entries[_POSITIVE, j] = weight * _positive(loss, a, m)
        curvature = entries[_CURVATURE, j] = weight * _curvature(loss, a, m, damping)
        size += curvature * m * m
    return size


@inner
def _sum_over_entries(
    panel: Array, n_vectors: int, entries: Array, codes: Array, rank: int, skips_zeros: bool
) -> None:
    """The two parts of the gradient in each code, and the Hessian's diagonal."""
    lanes = panel.shape[1]
    for k in range(rank):
        negative = positive = diagonal = zeros_for(panel)
        for b in range(n_vectors):
            own = load(panel, b * rank + k, 0)
            negative += own * load(entries, _NEGATIVE, b * lanes)
            diagonal += own * own * load(entries, _CURVATURE, b * lanes)
        codes[_NEGATIVE_SUM, k], codes[_DIAGONAL, k] = total(negative), total(diagonal)
        if not skips_zeros:
            for b in range(n_vectors):
                positive += load(panel, b * rank + k, 0) * load(entries, _POSITIVE, b * lanes)
            codes[_POSITIVE_SUM, k] = total(positive)


@inner
def _fill_hessian(
    panel: Array, n_vectors: int, entries: Array, free: Array, hessian: Array
) -> None:
    """Between the free codes and off the diagonal, four entries at a time."""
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
def _backtrack(
    loss: Loss,
    entries: Array,
    n_entries: int,
    floor: float,
    gain: float,
    stiffness: float,
    negligible: float,
) -> tuple[float, Scalar]:
    """The length of a step that descends, or zero, and a bound on what is left to gain after it.

    The slopes at a step's middle and end bound the change in a convex loss from above. Unlike the
    loss itself, they cost no logarithm and do not drown in rounding.
    """
    length, number = 1.0, entries.dtype.type
    while length > _SHORTEST_STEP:
        rise = left = np.float32(0)
        middle, end = number(length / 2), number(length)
        for j in range(np.uint64(n_entries)):
            change, curvature = entries[_CHANGE, j], entries[_CURVATURE, j]
            at_end = _slope_change(loss, entries, j, end * change, floor)
            rise += (_slope_change(loss, entries, j, middle * change, floor) + at_end) * change
            missed = at_end - curvature * change
            left += missed * missed / (curvature + np.finfo(entries.dtype).tiny)
        if rise + 1.5 * length * stiffness <= 2 * gain + negligible:
            return length, left
        length *= BACKTRACKING
    return 0.0, 0.0


@inner
def _slope_change(loss: Loss, entries: Array, j: int, change: float, floor: float) -> float:
    a, weight, m = entries[_VALUE, j], entries[_WEIGHT, j], entries[_FIT, j] + change
    m = floor if m < floor else m
    positive = weight * _positive(loss, a, m) - entries[_POSITIVE, j]
    return positive - (weight * _negative(loss, a, m) - entries[_NEGATIVE, j])
