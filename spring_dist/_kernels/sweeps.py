"""Coordinate descent on many small quadratics that share one Gram matrix."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .jit import bare, brief, inner
from .lanes import from_lanes, to_lanes
from .simd import (
    PART_BYTES,
    VECTOR_BYTES,
    at_least,
    at_most,
    load_like,
    load_parts,
    padded_empty,
    store,
    total,
    where,
    zeros_for,
)

_PLAIN_SWEEPS = 3  # Inertia pays only once the fast modes have died out.
_SWING = 3  # Sweeps on one side of the see-saw. With fewer, it may not settle.
_SWINGING_SWEEPS = 7 * _SWING  # It is not sure to descend, so the rest are plain ones.
_LANDING_SWEEPS = 2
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
    """`½ xᵀ G x − tᵀx + penalty(x)`, prepared for many targets `t`.

    Under x ≥ 0 the multipliers solve the same kind of problem, in the `inverse` of the curvature.
    A sweep of either leaves the other's point in what it clips off, and the moves that are slow in
    one are fast in the other. So given the inverse, rows that have no start see-saw between them.
    """

    def __init__(
        self, gram: Array, penalty: Separable, dtype: np.dtype[Any], inverse: Array | None = None
    ) -> None:
        sides = [(gram, penalty.table(len(gram)))]
        if inverse is not None:
            sides.append((inverse, _cone(len(gram))))
        size, (tiny, eps) = -(-len(gram) // 4) * 4, _limits(dtype)
        self._couplings = np.empty((len(sides), size, size), dtype)
        self._terms = np.empty((len(sides), 5, size), dtype)
        for i, side in enumerate(sides):
            _prepare(*side, tiny, self._couplings[i], self._terms[i])
        self._orders, self._rounding = sweep_orders(size), (2 * eps) ** 2

    def descend(
        self, targets: Array, x: Array, accuracy: Accuracy, rows: Array | None = None
    ) -> Array:
        """Improve those rows of `x`, or all, in place. Returns the ones that ran out of sweeps.

        The see-saw ignores what `x` holds.
        """
        rows = np.arange(len(x)) if rows is None else rows
        n_sides, size, _ = self._couplings.shape
        count = min(_MOST_PANELS, 1 + len(rows) * x.itemsize // _PANEL_BYTES)
        height = _N_FLAGS + size + 2 * n_sides * size
        room = padded_empty(size + count * height, 1, x.dtype, _PANEL_BYTES)
        panels, begun = room[size:].reshape(count, height, -1), room[:size]
        limits = accuracy.sweeps, accuracy.slowdown, max(accuracy.negligible, self._rounding)
        moving, targets = np.empty_like(rows), targets.astype(x.dtype, copy=False)
        arrays = self._couplings, self._terms, self._orders, targets, x, rows, moving
        seats = np.empty((2, count * room.shape[1]), rows.dtype)
        return moving[: _descend(*arrays, panels, begun, seats, *limits)]


@lru_cache(maxsize=8)
def _cone(rank: int) -> Array:
    return Separable(lower=0.0).table(rank)


@cache
def _limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    return float(np.finfo(dtype).tiny), float(np.finfo(dtype).eps)


@brief
def _prepare(gram: Array, weights: Array, tiny: float, coupling: Array, terms: Array) -> None:
    """Coordinate k will move to `prox(step[k]·t[k] − coupling[k]·x)`."""
    for k in range(len(coupling)):
        for j in range(len(coupling)):
            coupling[k, j] = 0
        for j in range(len(terms)):
            terms[j, k] = 0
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
    couplings: Array,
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
    """Each SIMD lane of a panel holds one row: its flags, its result so far, and for each side of
    the see-saw a point and a goal.

    Rows end at different sweeps, so those that go on are gathered in ever fewer panels.
    """
    (n_sides, size, _), rank, lanes, n_moving = couplings.shape, x.shape[1], begun.shape[1], 0
    seated, places, first = seats[0], seats[1], _N_FLAGS + size
    n_swinging = min(_SWINGING_SWEEPS, sweeps - _LANDING_SWEEPS) if n_sides > 1 else 0
    for start in range(0, len(rows), len(seated)):
        n_panels = n_live = min(len(panels), -(-(len(rows) - start) // lanes))
        for seat in range(n_panels * lanes):  # Spare seats repeat the last row.
            seated[seat], places[seat] = rows[min(start + seat, len(rows) - 1)], start + seat
        for p in range(n_panels):
            to_lanes(targets, seated, p * lanes, panels[p], first + size)
            if n_sides > 1:
                _begin_to_swing(couplings[1], terms, orders[0], panels[p], rank, slowdown)
            else:
                to_lanes(x, seated, p * lanes, panels[p], _N_FLAGS)
                store(panels[p], _ENOUGH, 0, zeros_for(load_parts(begun, 0, 0, _PARTS)))
            _begin(terms[0, 0], panels[p], rank)
        is_first = True
        for sweep in range(sweeps):
            side = int(sweep < n_swinging and sweep // _SWING % 2 == 0)
            order, n_active = orders[sweep % len(orders)], 0
            limits = slowdown * is_first, negligible, sweep + 1 >= n_swinging + _PLAIN_SWEEPS
            for p in range(n_live):
                own = panels[p][first + 2 * size * side :]
                other = panels[p][first + 2 * size * (1 - side) :]  # Or empty.
                _sweep(couplings[side], terms[side], order, own, other, begun, rank)
                if not side:
                    n_active += _move_on(terms[0, 2], panels[p], own, begun, rank, limits)
            if side:
                continue
            if not n_active or sweep + 1 == sweeps:
                break
            if n_active <= (n_live - 1) * lanes:
                n_live = _gather(panels, seats, first, n_live, -(-n_active // lanes))
            is_first = False
        for p in range(n_panels):
            from_lanes(x, seated, p * lanes, panels[p], _N_FLAGS)
            for lane in range(lanes):
                if panels[p, _ACTIVE, lane] and places[p * lanes + lane] < len(rows):
                    moving[n_moving] = seated[p * lanes + lane]
                    n_moving += 1
    return n_moving


@inner
def _begin(steps: Array, panel: Array, rank: int) -> None:
    size, zero = len(steps), zeros_for(load_parts(panel, 0, 0, _PARTS))
    last, own = panel[_N_FLAGS:], panel[_N_FLAGS + size :]
    for k in range(size):
        store(own, k, 0, load_like(last, k, 0, zero) if k < rank else zero)
        store(own, size + k, 0, load_like(own, size + k, 0, zero) * steps[k] if k < rank else zero)
    store(panel, _ACTIVE, 0, zero + 1)
    store(panel, _STREAK, 0, zero)


@inner
def _begin_to_swing(
    coupling: Array, terms: Array, order: Array, panel: Array, rank: int, slowdown: float
) -> None:
    """From the minimum without the bound, whose way back to the bound counts as the first move."""
    size, zero = len(coupling), zeros_for(load_parts(panel, 0, 0, _PARTS))
    targets, dual, move = panel[_N_FLAGS + 2 * size :], panel[_N_FLAGS + 3 * size :], zero
    for k in range(size):
        pull = load_like(targets, k, 0, zero) - terms[0, 1, k] * terms[0, 2, k]
        store(dual, k, 0, pull if k < rank else zero)
        store(dual, size + k, 0, zero - pull if k < rank else zero)
    for q in range(0, size, 4):
        for i, goal in enumerate(_free_values(coupling, order, q, dual, rank)):
            store(dual, np.uint64(size) + order[q + i], 0, goal)
    for k in range(rank):
        unbounded = load_like(dual, size + k, 0, zero) * -terms[1, 2, k]
        move += at_most(unbounded, 0) * terms[0, 2, k] * unbounded
        store(panel, _N_FLAGS + k, 0, unbounded)
        store(dual, k, 0, zero)
    store(panel, _ENOUGH, 0, move * slowdown)


@inner
def _free_values(coupling: Array, order: Array, q: int, own: Array, rank: int) -> Any:
    """Goal less coupling, for the four coordinates from `order[q]` on, which share each load."""
    size, a, b, c, d = np.uint64(len(coupling)), order[q], order[q + 1], order[q + 2], order[q + 3]
    free_a = load_parts(own, size + a, 0, _PARTS)
    free_b = load_parts(own, size + b, 0, _PARTS)
    free_c = load_parts(own, size + c, 0, _PARTS)
    free_d = load_parts(own, size + d, 0, _PARTS)
    for j in range(np.uint64(rank)):
        value = load_parts(own, j, 0, _PARTS)
        free_a -= value * coupling[a, j]
        free_b -= value * coupling[b, j]
        free_c -= value * coupling[c, j]
        free_d -= value * coupling[d, j]
    return free_a, free_b, free_c, free_d


@inner
def _sweep(
    coupling: Array, terms: Array, order: Array, own: Array, other: Array, begun: Array, rank: int
) -> None:
    has_kink = _NO
    for k in range(np.uint64(rank)):
        has_kink |= terms[1, k] != 0
        store(begun, k, 0, load_parts(own, k, 0, _PARTS))

    for q in range(0, len(coupling), 4):
        a, b, c, d = order[q], order[q + 1], order[q + 2], order[q + 3]
        free_a, free_b, free_c, free_d = _free_values(coupling, order, q, own, rank)
        change = _settle(own, other, terms, has_kink, a, free_a)
        free_b -= change * coupling[b, a]
        free_c -= change * coupling[c, a]
        free_d -= change * coupling[d, a]
        change = _settle(own, other, terms, has_kink, b, free_b)
        free_c -= change * coupling[c, b]
        free_d -= change * coupling[d, b]
        change = _settle(own, other, terms, has_kink, c, free_c)
        _settle(own, other, terms, has_kink, d, free_d - change * coupling[d, c])


@inner
def _settle(own: Array, other: Array, terms: Array, has_kink: bool, k: int, free: Any) -> Any:
    """Give a coordinate the prox of `free`, and `other` its multiplier. Returns the change."""
    if len(other):
        store(other, k, 0, at_most(free - terms[1, k], 0) * -terms[2, k])
    if has_kink:
        free = free - at_most(at_least(free, -terms[1, k]), terms[1, k])
    new, old = at_most(at_least(free, terms[3, k]), terms[4, k]), load_like(own, k, 0, free)
    store(own, k, 0, new)
    return new - old


@inner
def _move_on(
    curvature: Array,
    panel: Array,
    point: Array,
    begun: Array,
    rank: int,
    limits: tuple[float, float, bool],
) -> int:
    """By Nesterov's inertia, which starts anew when it points uphill. Returns the active lanes."""
    (slowdown, negligible, has_inertia), last = limits, panel[_N_FLAGS:]
    active = load_parts(panel, _ACTIVE, 0, _PARTS)
    move = length = descent = zero = zeros_for(active)
    for k in range(np.uint64(rank)):
        new = load_like(point, k, 0, zero)
        change = new - load_like(begun, k, 0, zero)
        pull = change * curvature[k]
        move += pull * change
        length += new * curvature[k] * new
        descent += pull * (new - load_like(last, k, 0, zero))
    enough = at_least(load_like(panel, _ENOUGH, 0, zero), move * slowdown)
    goes_on = where(active, at_least(move - at_least(enough, length * negligible), 0), zero)
    gathers, streak = goes_on if has_inertia else zero, load_like(panel, _STREAK, 0, zero)
    streak = where(gathers, where(at_most(descent, 0), zero, streak + 1), zero)
    inertia = streak / (streak + 3)
    for k in range(np.uint64(rank)):  # A lane that has ended idles on, and `last` keeps its result.
        old = load_like(last, k, 0, zero)
        new = where(active, load_like(point, k, 0, zero), old)
        store(last, k, 0, new)
        store(point, k, 0, new + (new - old) * inertia)
    active = where(goes_on, active, zero)
    store(panel, _ACTIVE, 0, active)
    store(panel, _STREAK, 0, streak)
    store(panel, _ENOUGH, 0, enough)
    return int(total(active))


@inner
def _gather(panels: Array, seats: Array, n_lasting: int, n_live: int, n_kept: int) -> int:
    """Trade the active rows of the later panels for ended ones of the first `n_kept`, which need
    only their first `n_lasting` numbers."""
    lanes, free = _PANEL_BYTES // panels.itemsize, 0
    for seat in range(n_kept * lanes, n_live * lanes):
        p, lane = seat // lanes, seat % lanes
        if not panels[p, _ACTIVE, lane]:
            continue
        while panels[free // lanes, _ACTIVE, free % lanes]:
            free += 1
        q, to = free // lanes, free % lanes
        for k in range(np.uint64(n_lasting)):
            panels[p, k, lane], panels[q, k, to] = panels[q, k, to], panels[p, k, lane]
        for k in range(np.uint64(n_lasting), np.uint64(panels.shape[1])):
            panels[q, k, to] = panels[p, k, lane]
        for k in range(2):
            seats[k, seat], seats[k, free] = seats[k, free], seats[k, seat]
    return n_kept
