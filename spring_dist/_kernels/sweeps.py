"""Coordinate descent on many small quadratics that share one Gram matrix."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .jit import bare, inner
from .lanes import from_lanes, to_lanes
from .simd import (
    PART_BYTES,
    VECTOR_BYTES,
    at_least,
    at_most,
    load_like,
    load_parts,
    padded_zeros,
    store,
    total,
    where,
    zeros_for,
)

_PLAIN_SWEEPS = 3  # Inertia pays only once the fast modes have died out.
# Three registers. The twelve sums of four coordinates then hide the delay of a multiply-add.
_PARTS = (0,) * max(2, 3 * VECTOR_BYTES // (2 * PART_BYTES))
_PANEL_BYTES = len(_PARTS) * PART_BYTES
_MOST_PANELS = 16  # That sweep in step, and so can trade rows.
_NO: Any = np.False_  # Passed on, a literal would have a part compiled twice.
_ACTIVE, _STREAK, _ENOUGH, _N_FLAGS = range(4)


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
        rows, size = np.arange(len(x)) if rows is None else rows, len(self._coupling)
        count = min(_MOST_PANELS, 1 + len(rows) * x.itemsize // _PANEL_BYTES)
        room = padded_zeros(size + count * (3 * size + _N_FLAGS), 1, x.dtype, _PANEL_BYTES)
        panels = room[size:].reshape(count, -1, room.shape[1])
        limits = accuracy.sweeps, accuracy.slowdown, max(accuracy.negligible, self._rounding)
        moving, targets = np.empty_like(rows), targets.astype(x.dtype, copy=False)
        arrays = self._coupling, self._terms, self._orders, targets, x, rows, moving
        seats = np.empty((2, count * room.shape[1]), rows.dtype)
        return moving[: _descend(*arrays, panels, room[:size], seats, *limits)]


@bare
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


@bare
def _descend(
    coupling: Array,
    terms: Array,
    orders: Array,
    targets: Array,
    x: Array,
    rows: Array,
    moving: Array,
    panels: Array,
    begun: Array,
    seats: Array,
    sweeps: int,
    slowdown: float,
    negligible: float,
) -> int:
    """Each SIMD lane of a panel holds one row's problem: its point, goal, last point and flags.

    Rows end at different sweeps, so those that go on are gathered in ever fewer panels.
    """
    rank, size, lanes, n_moving = x.shape[1], len(coupling), begun.shape[1], 0
    seated, places, flags = seats[0], seats[1], 3 * size
    for start in range(0, len(rows), len(seated)):
        n_panels = n_live = min(len(panels), -(-(len(rows) - start) // lanes))
        for seat in range(n_panels * lanes):  # Spare seats repeat the last row.
            seated[seat], places[seat] = rows[min(start + seat, len(rows) - 1)], start + seat
        for p in range(n_panels):
            panel, zero = panels[p], zeros_for(load_parts(begun, 0, 0, _PARTS))
            to_lanes(x, seated, p * lanes, panel, 2 * size)
            to_lanes(targets, seated, p * lanes, panel, size)
            for k in range(rank):
                store(panel, k, 0, load_parts(panel, 2 * size + k, 0, _PARTS))
                store(panel, size + k, 0, load_parts(panel, size + k, 0, _PARTS) * terms[0, k])
            store(panel, flags + _ACTIVE, 0, zero + 1)
            store(panel, flags + _STREAK, 0, zero)
        for sweep in range(sweeps):
            order, n_active = orders[sweep % len(orders)], 0
            for p in range(n_live):
                _sweep(coupling, terms, order, panels[p], begun, rank)
                n_active += _move_on(terms[2], panels[p], begun, rank, sweep, slowdown, negligible)
            if not n_active or sweep + 1 == sweeps:
                break
            if n_active <= (n_live - 1) * lanes:
                n_live = _gather(panels, seats, n_live, -(-n_active // lanes))
        for p in range(n_panels):
            from_lanes(x, seated, p * lanes, panels[p], 2 * size)
            for lane in range(lanes):
                if panels[p, flags + _ACTIVE, lane] and places[p * lanes + lane] < len(rows):
                    moving[n_moving] = seated[p * lanes + lane]
                    n_moving += 1
    return n_moving


@inner
def _sweep(
    coupling: Array, terms: Array, order: Array, panel: Array, begun: Array, rank: int
) -> None:
    """Four coordinates share each load of the point."""
    size, has_kink = np.uint64(len(coupling)), _NO
    for k in range(np.uint64(rank)):
        has_kink |= terms[1, k] != 0
        store(begun, k, 0, load_parts(panel, k, 0, _PARTS))

    for q in range(0, len(coupling), 4):
        a, b, c, d = order[q], order[q + 1], order[q + 2], order[q + 3]
        free_a = load_parts(panel, size + a, 0, _PARTS)
        free_b = load_parts(panel, size + b, 0, _PARTS)
        free_c = load_parts(panel, size + c, 0, _PARTS)
        free_d = load_parts(panel, size + d, 0, _PARTS)
        for j in range(np.uint64(rank)):
            value = load_parts(panel, j, 0, _PARTS)
            free_a -= value * coupling[a, j]
            free_b -= value * coupling[b, j]
            free_c -= value * coupling[c, j]
            free_d -= value * coupling[d, j]
        change = _settle(panel, terms, has_kink, a, free_a)
        free_b -= change * coupling[b, a]
        free_c -= change * coupling[c, a]
        free_d -= change * coupling[d, a]
        change = _settle(panel, terms, has_kink, b, free_b)
        free_c -= change * coupling[c, b]
        free_d -= change * coupling[d, b]
        change = _settle(panel, terms, has_kink, c, free_c)
        _settle(panel, terms, has_kink, d, free_d - change * coupling[d, c])


@inner
def _settle(panel: Array, terms: Array, has_kink: bool, k: int, free: Any) -> Any:
    """Give a coordinate the prox of `free`, and return its change."""
    if has_kink:
        free = free - at_most(at_least(free, -terms[1, k]), terms[1, k])
    new, old = at_most(at_least(free, terms[3, k]), terms[4, k]), load_like(panel, k, 0, free)
    store(panel, k, 0, new)
    return new - old


@inner
def _move_on(
    curvature: Array,
    panel: Array,
    begun: Array,
    rank: int,
    sweep: int,
    slowdown: float,
    negligible: float,
) -> int:
    """By Nesterov's inertia, which starts anew when it points uphill. Returns the active lanes."""
    last, flags = panel[2 * len(begun) :], panel[3 * len(begun) :]
    active = load_parts(flags, _ACTIVE, 0, _PARTS)
    move = length = descent = zero = zeros_for(active)
    for k in range(np.uint64(rank)):
        new = load_like(panel, k, 0, zero)
        change = new - load_like(begun, k, 0, zero)
        pull = change * curvature[k]
        move += pull * change
        length += new * curvature[k] * new
        descent += pull * (new - load_like(last, k, 0, zero))
    enough = load_like(flags, _ENOUGH, 0, zero) if sweep else move * slowdown
    goes_on = where(active, at_least(move - at_least(enough, length * negligible), 0), zero)
    gathers, streak = (
        goes_on if sweep >= _PLAIN_SWEEPS - 1 else zero,
        load_like(flags, _STREAK, 0, zero),
    )
    streak = where(gathers, where(at_most(descent, 0), zero, streak + 1), zero)
    inertia = streak / (streak + 3)
    for k in range(np.uint64(rank)):  # A lane that has ended idles on, and `last` keeps its result.
        old = load_like(last, k, 0, zero)
        new = where(active, load_like(panel, k, 0, zero), old)
        store(last, k, 0, new)
        store(panel, k, 0, new + (new - old) * inertia)
    active = where(goes_on, active, zero)
    store(flags, _ACTIVE, 0, active)
    store(flags, _STREAK, 0, streak)
    store(flags, _ENOUGH, 0, enough)
    return int(total(active))


@inner
def _gather(panels: Array, seats: Array, n_live: int, n_kept: int) -> int:
    """Trade the active rows of the later panels for ended ones of the first `n_kept`."""
    height, lanes = panels.shape[1], _PANEL_BYTES // panels.itemsize
    active, free = height - _N_FLAGS + _ACTIVE, 0
    for seat in range(n_kept * lanes, n_live * lanes):
        p, lane = seat // lanes, seat % lanes
        if not panels[p, active, lane]:
            continue
        while panels[free // lanes, active, free % lanes]:
            free += 1
        q, to = free // lanes, free % lanes
        for k in range(np.uint64(height)):
            panels[p, k, lane], panels[q, k, to] = panels[q, k, to], panels[p, k, lane]
        for k in range(2):
            seats[k, seat], seats[k, free] = seats[k, free], seats[k, seat]
    return n_kept
