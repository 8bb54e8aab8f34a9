"""Coordinate descent on many small quadratics that share one Gram matrix."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .jit import kernel
from .simd import VECTOR_BYTES, at_least, at_most, load, padded_zeros, store, where, zeros_for

_PLAIN_SWEEPS = 3  # Inertia pays only once the fast modes have died out.

# What the sweeps note of each row.
_N_NOTES = 7
_ACTIVE, _MOVE, _SIZE, _DESCENT, _ENOUGH, _STREAK, _INERTIA = range(_N_NOTES)


class Separable(NamedTuple):
    """The penalty `l1·|x| + l2·x²/2` on `lower ≤ x ≤ upper`, which the sweeps apply themselves.

    Each weight is one number, or one for each coordinate.
    """

    l1: float | Array = 0.0
    l2: float | Array = 0.0
    lower: float = -np.inf
    upper: float = np.inf


class Accuracy(NamedTuple):
    """When a row's sweeps end. Moves and sizes are squared, and weighted by the Gram diagonal.

    They end after `sweeps`, or once a sweep moves the row less than `slowdown` times the first one
    did, or `negligible` times its own size. So its result never depends on its neighbours.
    """

    sweeps: int
    slowdown: float
    negligible: float = 0.0
    is_exact: bool = False
    """Whether an active set finishes the rows that the sweeps may have left short."""


@lru_cache(maxsize=8)
def sweep_orders(size: int) -> Array:
    """Fixed shuffles of the coordinates.

    Non-negative factors are all positively correlated, which is the worst case for a cyclic order,
    and one order for all sweeps would make inertia unstable.
    """
    return np.random.default_rng(0).permuted(np.tile(np.arange(size), (32, 1)), axis=1)


class Quadratic:
    """`½ xᵀ G x − tᵀx + penalty(x)`, prepared for many targets `t`."""

    def __init__(self, gram: Array, penalty: Separable, dtype: np.dtype[Any]) -> None:
        size = -(-len(gram) // 4) * 4
        self._coupling, self._terms = np.zeros((size, size), dtype), np.zeros((5, size), dtype)
        weights = np.empty((4, len(gram)))
        weights[0], weights[1], weights[2], weights[3] = penalty
        _prepare(gram, weights, float(np.finfo(dtype).tiny), self._coupling, self._terms)
        self._orders = sweep_orders(size)
        self._rounding = float(2 * np.finfo(dtype).eps) ** 2

    def descend(
        self, targets: Array, x: Array, accuracy: Accuracy, rows: Array | None = None
    ) -> Array:
        """Improve those rows of `x`, or all, in place. Returns the ones that ran out of sweeps."""
        scratch = padded_zeros(3 * len(self._coupling) + _N_NOTES, 1, x.dtype)
        rows = np.arange(len(x)) if rows is None else rows
        limits = accuracy.sweeps, accuracy.slowdown, max(accuracy.negligible, self._rounding)
        is_moving = np.empty(len(rows), bool)
        arrays = self._coupling, self._terms, self._orders, targets, x, rows, is_moving, scratch
        _descend(*arrays, *limits)
        return rows[is_moving]


@kernel
def _prepare(gram: Array, weights: Array, tiny: float, coupling: Array, terms: Array) -> None:
    """Coordinate k will move to `prox(step[k]·t[k] − coupling[k]·x)`."""
    for k in range(len(gram)):
        curvature = gram[k, k] + weights[1, k]
        terms[3, k], terms[4, k] = weights[2, k], weights[3, k]
        if not curvature > tiny:
            coupling[k, k] = 0 if weights[0, k] else -1  # It stays, unless ℓ1 pulls it to zero.
            continue
        step = 1 / curvature
        for j in range(len(gram)):
            coupling[k, j] = 0 if j == k else step * gram[k, j]
        terms[0, k], terms[1, k], terms[2, k] = step, step * weights[0, k], curvature


@kernel
def _descend(
    coupling: Array,
    terms: Array,
    orders: Array,
    targets: Array,
    x: Array,
    rows: Array,
    is_moving: Array,
    scratch: Array,
    sweeps: int,
    slowdown: float,
    negligible: float,
) -> None:
    """Each SIMD lane holds one row's problem. Four coordinates share each load of the solution.

    Between sweeps a row moves on by Nesterov's inertia, which starts anew when it points uphill.
    """
    n_rows, rank = len(rows), x.shape[1]
    size = len(coupling)
    lanes = VECTOR_BYTES // x.itemsize
    tile, goal, last = scratch[:size], scratch[size : 2 * size], scratch[2 * size : 3 * size]
    notes, one, three = scratch[3 * size :], np.float32(1), np.float32(3)
    step, threshold, curvature, lower, upper = terms[0], terms[1], terms[2], terms[3], terms[4]

    def settle(k: int, free: Any) -> Any:
        shrunk = free - at_most(at_least(free, -threshold[k]), threshold[k])
        old = load(tile, k, 0)
        new = where(load(notes, _ACTIVE, 0), at_most(at_least(shrunk, lower[k]), upper[k]), old)
        change = new - old
        store(tile, k, 0, new)
        pull = change * curvature[k]
        store(notes, _MOVE, 0, load(notes, _MOVE, 0) + pull * change)
        store(notes, _SIZE, 0, load(notes, _SIZE, 0) + new * curvature[k] * new)
        store(notes, _DESCENT, 0, load(notes, _DESCENT, 0) + pull * (new - load(last, k, 0)))
        return change

    for start in range(0, n_rows, lanes):
        count = min(lanes, n_rows - start)
        for lane in range(lanes):
            row = rows[start + min(lane, count - 1)]  # Spare lanes repeat the last row.
            notes[_ACTIVE, lane], notes[_STREAK, lane] = 1, 0
            for k in range(rank):
                tile[k, lane] = x[row, k]
                goal[k, lane] = targets[row, k] * step[k]
        for k in range(rank):  # Not what the last rows left, which may not be finite.
            store(last, k, 0, zeros_for(x))
        for sweep in range(sweeps):
            turn = sweep % len(orders)
            for note in (_MOVE, _SIZE, _DESCENT):
                store(notes, note, 0, zeros_for(x))
            if sweep >= _PLAIN_SWEEPS - 1:
                inertia = load(notes, _INERTIA, 0)
                for k in range(rank):
                    value = load(tile, k, 0)
                    store(tile, k, 0, value + (value - load(last, k, 0)) * inertia)
                    store(last, k, 0, value)
            for q in range(0, size, 4):
                a, b = orders[turn, q], orders[turn, q + 1]
                c, d = orders[turn, q + 2], orders[turn, q + 3]
                free_a, free_b = load(goal, a, 0), load(goal, b, 0)
                free_c, free_d = load(goal, c, 0), load(goal, d, 0)
                for j in range(rank):
                    value = load(tile, j, 0)
                    free_a -= value * coupling[a, j]
                    free_b -= value * coupling[b, j]
                    free_c -= value * coupling[c, j]
                    free_d -= value * coupling[d, j]
                change_a = settle(a, free_a)
                change_b = settle(b, free_b - change_a * coupling[b, a])
                change_c = settle(c, free_c - change_a * coupling[c, a] - change_b * coupling[c, b])
                free_d = free_d - change_a * coupling[d, a] - change_b * coupling[d, b]
                settle(d, free_d - change_c * coupling[d, c])
            n_active = 0
            for lane in range(lanes):
                move = notes[_MOVE, lane]
                if sweep == 0:
                    notes[_ENOUGH, lane] = slowdown * move
                goes_on = move > max(notes[_ENOUGH, lane], negligible * notes[_SIZE, lane])
                gathers = goes_on & (sweep >= _PLAIN_SWEEPS - 1) & (notes[_DESCENT, lane] >= 0)
                streak = (notes[_STREAK, lane] + one) * gathers
                notes[_ACTIVE, lane], notes[_STREAK, lane] = goes_on, streak
                notes[_INERTIA, lane] = streak / (streak + three)
                n_active += goes_on
            if not n_active:
                break
        for lane in range(count):
            row, is_moving[start + lane] = rows[start + lane], notes[_ACTIVE, lane] != 0
            for k in range(rank):
                x[row, k] = tile[k, lane]


def by_zeros(x: Array, most: int) -> tuple[Array, Array]:
    """The rows with at most that many zeros, and the others."""
    has_few = np.empty(len(x), bool)
    _count_zeros(x, most, has_few)
    return np.flatnonzero(has_few), np.flatnonzero(~has_few)


@kernel
def _count_zeros(x: Array, most: int, has_few: Array) -> None:
    for i in range(len(x)):
        zeros = np.int32(0)
        for k in range(x.shape[1]):
            zeros = np.int32(zeros + (x[i, k] == 0))
        has_few[i] = zeros <= most
