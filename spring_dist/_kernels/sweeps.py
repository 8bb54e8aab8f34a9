"""Coordinate descent on many small quadratics that share one Gram matrix."""

from functools import lru_cache
from typing import Any, NamedTuple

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

_PLAIN_SWEEPS = 3  # Inertia pays only once the fast modes have died out.


class Separable(NamedTuple):
    """The penalty `l1·|x| + l2·x²/2` on `lower ≤ x ≤ upper`, which the sweeps apply themselves.

    Each weight is one number, or one for each coordinate.
    """

    l1: float | Array = 0.0
    l2: float | Array = 0.0
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def has_l1(self) -> bool:
        return bool(self.l1.any() if isinstance(self.l1, np.ndarray) else self.l1)

    def table(self, rank: int, dtype: Any = np.float64) -> Array:
        """A row for each of the four, and a column for each coordinate."""
        table = np.empty((4, rank), dtype)
        table[0], table[1], table[2], table[3] = self
        return table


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
    orders = np.tile(np.arange(size, dtype=np.uint64), (32, 1))
    return np.random.default_rng(0).permuted(orders, axis=1)


class Quadratic:
    """`½ xᵀ G x − tᵀx + penalty(x)`, prepared for many targets `t`."""

    def __init__(self, gram: Array, penalty: Separable, dtype: np.dtype[Any]) -> None:
        size = -(-len(gram) // 4) * 4
        self._coupling, self._terms = np.zeros((size, size), dtype), np.zeros((5, size), dtype)
        weights = penalty.table(len(gram))
        _prepare(gram, weights, float(np.finfo(dtype).tiny), self._coupling, self._terms)
        self._orders = sweep_orders(size)
        self._rounding = float(2 * np.finfo(dtype).eps) ** 2

    def descend(
        self, targets: Array, x: Array, accuracy: Accuracy, rows: Array | None = None
    ) -> Array:
        """Improve those rows of `x`, or all, in place. Returns the ones that ran out of sweeps."""
        scratch = padded_zeros(4 * len(self._coupling) + 1, 1, x.dtype)
        rows = np.arange(len(x)) if rows is None else rows
        limits = accuracy.sweeps, accuracy.slowdown, max(accuracy.negligible, self._rounding)
        moving, targets = np.empty_like(rows), targets.astype(x.dtype, copy=False)
        arrays = self._coupling, self._terms, self._orders, targets, x, rows, moving, scratch
        return moving[: _descend(*arrays, *limits)]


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
    moving: Array,
    scratch: Array,
    sweeps: int,
    slowdown: float,
    negligible: float,
) -> int:
    """Each SIMD lane holds one row's problem. Four coordinates share each load of the solution.

    Between sweeps a row moves on by Nesterov's inertia, which starts anew when it points uphill.
    """
    n_rows, rank, size = len(rows), np.uint64(x.shape[1]), len(coupling)
    lanes = VECTOR_BYTES // x.itemsize
    tile, goal = scratch[:size], scratch[size : 2 * size]
    begun, last, flags = scratch[2 * size : 3 * size], scratch[3 * size :], scratch[4 * size :]
    step, threshold, curvature, lower, upper = terms[0], terms[1], terms[2], terms[3], terms[4]
    zero, has_kink, n_moving = zeros_for(x), False, 0
    for k in range(rank):
        has_kink |= threshold[k] != 0

    def settle(k: int, free: Any) -> Any:
        if has_kink:
            free = free - at_most(at_least(free, -threshold[k]), threshold[k])
        new, old = at_most(at_least(free, lower[k]), upper[k]), load(tile, k, 0)
        store(tile, k, 0, new)
        return new - old

    for start in range(0, n_rows, lanes):
        to_lanes(x, rows, start, last, 0)
        to_lanes(targets, rows, start, goal, 0)
        for k in range(rank):
            store(goal, k, 0, load(goal, k, 0) * step[k])
            store(tile, k, 0, load(last, k, 0))
            store(begun, k, 0, load(last, k, 0))
        active, streak, enough = zero + 1, zero, zero
        for sweep in range(sweeps):
            order = orders[sweep % len(orders)]
            for q in range(0, size, 4):
                a, b, c, d = order[q], order[q + 1], order[q + 2], order[q + 3]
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
            move = length = descent = zero
            for k in range(rank):
                new = load(tile, k, 0)
                change = new - load(begun, k, 0)
                pull = change * curvature[k]
                move += pull * change
                length += new * curvature[k] * new
                descent += pull * (new - load(last, k, 0))
            enough = enough if sweep else move * slowdown
            goes_on = where(active, at_least(move - at_least(enough, length * negligible), 0), zero)
            gathers = goes_on if sweep >= _PLAIN_SWEEPS - 1 else zero
            streak = where(gathers, where(at_most(descent, 0), zero, streak + 1), zero)
            inertia = streak / (streak + 3)
            for k in range(rank):  # A lane that has ended idles on, and `last` keeps its result.
                old = load(last, k, 0)
                new = where(active, load(tile, k, 0), old)
                ahead = new + (new - old) * inertia
                store(last, k, 0, new)
                store(tile, k, 0, ahead)
                store(begun, k, 0, ahead)
            active = where(goes_on, active, zero)
            if not total(active):
                break
        store(flags, 0, 0, active)
        from_lanes(x, rows, start, last, 0)
        for lane in range(min(lanes, n_rows - start)):
            moving[n_moving] = rows[start + lane]
            n_moving += flags[0, lane] != 0
    return n_moving
