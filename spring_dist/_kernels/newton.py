"""Projected Newton steps on each row's code, under any entrywise loss (Bertsekas 1982).

A row with entries a and weights c minimises `Σ c·loss(a, m) + ⟨linear, w⟩ + ½ Σ ridge·w²` between
bounds, where `m = X w` is its fit. The rows of X at its entries are gathered once, so that
every step runs in the cache. Each step solves its quadratic by the active set, and then backtracks.
"""

from typing import NamedTuple

import numpy as np

from .._losses import Divergence, Loss
from .._types import Array, Scalar
from . import elementary
from .active_set import active_set, active_set_room, note_scales
from .arrays import plain
from .jit import inner, part
from .multiplicative import at_least, multiplier
from .native import carved
from .panel import add_sums, combine, fill_hessian, gather
from .pool import for_each_thread, parallel, room, share_of, tasks_for
from .simd import VECTOR_BYTES, store, zeros_for

# The rows of `entries`, which has a column for each entry.
_VALUE, _WEIGHT, _FIT, _NEGATIVE, _POSITIVE, _CURVATURE, _CHANGE = range(7)
# The rows of `codes`, which has a column for each code, in the data's dtype. Newton's are float64.
_CODE, _LINEAR, _RIDGE, _LOWER, _UPPER, _MOVE, _NEGATIVE_SUM, _POSITIVE_SUM, _DIAGONAL = range(9)
_SLOPE, _GOAL, _GOAL_SLOPE, _LIMITS = range(4)

OVER_RELAXATION = 2.0
"""Each multiplicative update of a code but the last has its factor raised to this power, and
multiplied by the root of the one before. That is Polyak's momentum, on the logarithm."""
LARGEST_FACTOR = 1e3
"""Either way, so that a later update can bring a code back."""
_FAR_RATIO = 2.0  # Against a logarithm, Newton's step at most doubles a code.
_NEAR_BOUND = 0.3  # A code goes straight to its bound if this share of its own step gets there.
BACKTRACKING, _SHORTEST_STEP = 0.6, 1e-12
_FIRST_DAMPING = 0.03
_GOOD_MODEL = 0.1  # A Hessian serves again if its step left at most this share of its gain.
_CHUNK_BYTES = 1 << 14  # Of the panel, which stay in the nearest cache from the fit to the sums.
_MOSTLY_STORED = 0.7  # Of a dense row. With fewer non-zeros, gathering them pays.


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
        room((n_vectors * rank + x.shape[1] + 4) * lanes, x.dtype),
        for_each_thread(_CHANGE + 1, n_vectors * lanes, x.dtype),
        for_each_thread(_DIAGONAL + 1, max(rank, 12), x.dtype),
        for_each_thread(_LIMITS + len(bounds) + rank, rank, np.float64),
        for_each_thread(1, max(rank, n_vectors * lanes), np.intp),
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
    entries, codes, places = scratch[1][seat], scratch[2][seat], scratch[4][seat, 0]
    for_newton = scratch[3][seat], places, scratch[5][seat, 0], scratch[6][seat]
    (start, stop), has_all_columns = share_of(task, n_tasks, len(table)), False
    for row in range(start, stop):
        first, length, count = np.uint64(indptr[row]), indptr[row + 1] - indptr[row], 0
        for at in range(np.uint64(length)):
            count += values[first + at] != 0
        if is_dense and traits[3] and count < _MOSTLY_STORED * length:
            count = 0
            for at in range(np.uint64(length)):
                entries[_VALUE, count], places[count] = values[first + at], at
                entries[_WEIGHT, count] = weights[first + at] if len(weights) else 1
                count += values[first + at] != 0
        else:
            count, origin = length, np.uint64(0) if is_dense else first
            for at in range(np.uint64(length)):
                entries[_VALUE, at], places[at] = values[first + at], indices[origin + at]
                entries[_WEIGHT, at] = weights[first + at] if len(weights) else 1
        store(entries, _VALUE, count, zeros_for(x))
        store(entries, _WEIGHT, count, zeros_for(x))
        if not (has_all_columns and count == len(x)):
            gather(x, places[:count], rank, panel)
        has_all_columns = count == len(x)
        own_linear, own_ridge = linear[min(row, len(linear) - 1)], ridge[min(row, len(ridge) - 1)]
        for k in range(rank):
            codes[_LINEAR, k], codes[_RIDGE, k] = own_linear[k], own_ridge[k]
            codes[_LOWER, k], codes[_UPPER, k], codes[_MOVE, k] = bounds[1, k], bounds[2, k], 1
            codes[_CODE, k] = min(max(table[row, k], bounds[1, k]), bounds[2, k])
        problem = loss, traits, panel, entries, codes, -(-count // lanes), rank
        for left in range(effort.updates, 0, -1):
            _differentiate(problem, np.False_, 0.0)
            _update(codes, traits, np.bool_(left > 1))
        if effort.steps:
            _take_steps(problem, own_linear, own_ridge, effort, for_newton)
        for k in range(rank):
            table[row, k] = codes[_CODE, k]


@part
def _differentiate(problem: tuple[Scalar, ...], with_curvature: Scalar, damping: float) -> None:
    """Note each entry's fit and derivatives, and their sums for each code."""
    loss, (floor, _, _, skips_zeros), panel, entries, codes, n_vectors, rank = problem
    lanes, own_damping = VECTOR_BYTES // panel.itemsize, entries.dtype.type(damping)
    for k in range(codes.shape[1]):
        codes[_NEGATIVE_SUM, k] = codes[_POSITIVE_SUM, k] = 0
        codes[_DIAGONAL, k] = 0 if with_curvature else codes[_DIAGONAL, k]
    chunk = max(4, _CHUNK_BYTES // (rank * VECTOR_BYTES))
    for first in range(0, n_vectors, chunk):
        vectors = first, min(first + chunk, n_vectors)
        combine(panel, vectors, rank, codes[_CODE], entries[_FIT:])
        own = range(np.uint64(first * lanes), np.uint64(vectors[1] * lanes))
        for j in own:
            a, m = entries[_VALUE, j], at_least(entries[_FIT, j], floor)
            entries[_NEGATIVE, j] = entries[_WEIGHT, j] * elementary.negative_part(loss, a, m)
            entries[_POSITIVE, j] = entries[_WEIGHT, j] * elementary.positive_part(loss, a, m)
        add_sums(panel, vectors, rank, entries[_NEGATIVE:], np.False_, codes[_NEGATIVE_SUM:])
        if not skips_zeros:
            add_sums(panel, vectors, rank, entries[_POSITIVE:], np.False_, codes[_POSITIVE_SUM:])
        if with_curvature:
            for j in own:
                a, m = entries[_VALUE, j], at_least(entries[_FIT, j], floor)
                curvature = elementary.curvature(loss, a, m, own_damping)
                entries[_CURVATURE, j] = entries[_WEIGHT, j] * curvature
            add_sums(panel, vectors, rank, entries[_CURVATURE:], np.True_, codes[_DIAGONAL:])


@part
def _update(codes: Array, traits: tuple[Scalar, ...], has_momentum: Scalar) -> None:
    """A multiplicative update. It takes the padding too, so that the loop is whole vectors."""
    (_, p, q, _), number = traits, codes.dtype.type
    power = number(OVER_RELAXATION if has_momentum else 1)
    for k in range(np.uint64(codes.shape[1])):
        w, penalty = codes[_CODE, k], (codes[_LINEAR, k], codes[_RIDGE, k])
        factor = multiplier(
            w, codes[_NEGATIVE_SUM, k], codes[_POSITIVE_SUM, k], *penalty, p, q, power
        )
        factor *= np.sqrt(codes[_MOVE, k]) if has_momentum else number(1)
        factor = at_least(factor, number(1 / LARGEST_FACTOR))
        codes[_MOVE, k] = factor if factor < number(LARGEST_FACTOR) else number(LARGEST_FACTOR)
        new = at_least(w * (codes[_MOVE, k] if has_momentum else factor), codes[_LOWER, k])
        codes[_CODE, k] = codes[_UPPER, k] if new > codes[_UPPER, k] else new


@inner
def _take_steps(
    problem: tuple[Scalar, ...],
    linear: Array,
    ridge: Array,
    effort: Effort,
    room: tuple[Array, ...],
) -> None:
    loss, traits, panel, entries, codes, n_vectors, rank = problem
    (wide, free, chosen, work), (floor, p, q, _) = room, traits
    slope, goal, goal_slope = wide[_SLOPE, :rank], wide[_GOAL, :rank], wide[_GOAL_SLOPE, :rank]
    limits, hessian = (
        carved(wide, _LIMITS, 0, (3, rank)),
        carved(wide, _LIMITS + 3, 0, (rank, rank)),
    )
    w, move, negative = codes[_CODE], codes[_MOVE], codes[_NEGATIVE_SUM]
    steps, damping, n_entries, negligible = 0, _FIRST_DAMPING, n_vectors * panel.shape[1], 0.0
    may_update, is_close, has_hessian = p > q, False, False
    while steps < effort.steps:
        _differentiate(problem, np.bool_(not has_hessian), damping)
        is_far, is_stale, was_reused = False, False, has_hessian
        for k in range(rank):
            own = linear[k] + ridge[k] * w[k] + codes[_POSITIVE_SUM, k] - negative[k]
            slope[k] = goal_slope[k] = own
            is_far |= (negative[k] > _FAR_RATIO * (own + negative[k])) & (w[k] < codes[_UPPER, k])
        if is_far and may_update:
            _update(codes, traits, np.False_)
            may_update, is_close, has_hessian = False, False, False
            continue
        if not has_hessian:
            negligible = effort.negligible * _size(entries, n_entries, floor)
        n_free = 0
        for k in range(rank):
            curvature = codes[_DIAGONAL, k] * (1 + rank * np.finfo(w.dtype).eps) + ridge[k]
            least = effort.least_kept * w[k] if effort.least_kept else -np.inf
            goal[k] = limits[1, k] = max(codes[_LOWER, k], least)
            limits[0, k], limits[2, k] = 0, codes[_UPPER, k]
            can_move = curvature * (w[k] - goal[k]) > _NEAR_BOUND * slope[k]
            is_stale |= curvature < 0
            if can_move:
                is_close &= (w[k] > goal[k]) | (slope[k] ** 2 <= negligible * curvature)
            if has_hessian:
                is_stale |= can_move and not hessian[k, k]
                goal[k] = w[k]
                continue
            for j in range(rank):  # Only the codes that can move enter the Hessian.
                hessian[k, j] = 0
            if can_move:
                goal[k], hessian[k, k], free[n_free] = w[k], curvature, k
                n_free += 1
        if is_close:
            return
        if is_stale:
            steps, has_hessian = steps + (not has_hessian), False
            damping = damping if was_reused else max(damping, _FIRST_DAMPING)
            continue
        if not has_hessian:
            fill_hessian(
                panel, n_vectors, entries[_CURVATURE:], free[:n_free], codes[_MOVE:], hessian
            )
            note_scales(hessian, work)
        active_set(hessian, goal_slope, goal, limits, chosen, work)
        gain = stiffness = 0.0
        for k in range(rank):
            move[k] = goal[k] - w[k]
            gain, stiffness = gain - slope[k] * move[k], stiffness + ridge[k] * move[k] ** 2
        combine(panel, (n_vectors * 0, n_vectors), rank, move, entries[_CHANGE:])
        length, left = _backtrack(loss, entries, n_entries, floor, gain, stiffness, negligible)
        if not (length and gain >= -negligible):
            if not has_hessian and damping >= _FIRST_DAMPING:
                return
            steps, has_hessian, damping = steps + 1, False, max(damping, _FIRST_DAMPING)
            continue
        for k in range(rank):
            w[k] = goal[k] + (1 - length) * (w[k] - goal[k])
        if gain <= negligible:
            return
        steps, may_update, is_close = steps + 1, p > q, length == 1 and left <= negligible
        has_hessian = length == 1 and left <= _GOOD_MODEL * gain
        damping = damping / 4 if length == 1 else min(8 * damping, 1.0)


@inner
def _size(entries: Array, n_entries: int, floor: float) -> Scalar:
    """`wᵀHw`."""
    size = np.float32(0)
    for j in range(np.uint64(n_entries)):
        m = at_least(entries[_FIT, j], floor)
        size += entries[_CURVATURE, j] * m * m
    return size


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
            left += missed * missed / (abs(curvature) + np.finfo(entries.dtype).tiny)
        if rise + 1.5 * length * stiffness <= 2 * gain + negligible:
            return length, left
        length *= BACKTRACKING
    return 0.0, 0.0


@inner
def _slope_change(loss: Loss, entries: Array, j: int, change: float, floor: float) -> float:
    a, weight, m = entries[_VALUE, j], entries[_WEIGHT, j], entries[_FIT, j] + change
    m = at_least(m, floor)
    positive = weight * elementary.positive_part(loss, a, m) - entries[_POSITIVE, j]
    return positive - (weight * elementary.negative_part(loss, a, m) - entries[_NEGATIVE, j])
