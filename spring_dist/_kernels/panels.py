"""The kernel of the sweeps. Each SIMD lane of a panel holds one row's problem.

From the top, a panel has the flags, the result so far, a point and a goal. For a see-saw, the dual
side's point and goal follow. The result has the caller's order of coordinates, and the rest that of
`ranking`.
"""

from typing import Any

import numpy as np

from .._types import Array
from .jit import bare, inner
from .lanes import from_lanes, to_lanes
from .scratch import scratch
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
_DUAL_SWEEPS, _PERIOD = 2, 5  # Of the see-saw. With fewer on a side, it may not settle.
# It is not sure to descend, so it ends after so many sweeps, and always before the last few.
_SWINGING_SWEEPS, _LANDING_SWEEPS = 4 * _PERIOD + _DUAL_SWEEPS, 2
# Three registers. The twelve sums of four coordinates then hide the delay of a multiply-add.
_PARTS = (0,) * max(2, 3 * VECTOR_BYTES // (2 * PART_BYTES))
PANEL_BYTES = len(_PARTS) * PART_BYTES
_MOST_PANELS = 16  # That sweep in step, and so can trade rows.
_ACTIVE, _STREAK, _ENOUGH = range(3)
_NO: Any = np.False_  # Passed on, a literal would have a part compiled twice.
_N_FLAGS: Any = np.intp(3)
_TOP: Any = np.intp(0)


def descend_rows(
    prepared: tuple[Array, Array, Array, Array],
    targets: Array,
    x: Array,
    rows: Array,
    limits: tuple[int, float, float],
) -> Array:
    """`Quadratic.descend`, by each side's coupling and terms, the ranking and the orders."""
    moving, room = np.empty(len(rows), np.intp), scratch(_room, prepared[0].shape, x.dtype)
    return moving[: _descend(*prepared, targets, x, rows, moving, *room, *limits)]


def _room(shape: tuple[int, int, int], dtype: np.dtype[Any]) -> tuple[Array, Array, Array]:
    n_sides, size, _ = shape
    height = int(_N_FLAGS) + size + 2 * n_sides * size
    room = padded_empty(2 * size + _MOST_PANELS * height, 1, dtype, PANEL_BYTES)
    panels, begun = room[2 * size :].reshape(_MOST_PANELS, height, -1), room[: 2 * size]
    return panels, begun, np.empty((2, _MOST_PANELS * room.shape[1]), np.intp)


@bare
def _descend(
    couplings: Array,
    terms: Array,
    ranking: Array,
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
    """Rows end at different sweeps, so those that go on are gathered in ever fewer panels."""
    (n_sides, size, _), rank, lanes, n_moving = couplings.shape, x.shape[1], begun.shape[1], 0
    seated, places, first = seats[0], seats[1], _N_FLAGS + size
    n_swinging = min(_SWINGING_SWEEPS, sweeps - _LANDING_SWEEPS) if n_sides > 1 else 0
    for start in range(0, len(rows), len(seated)):
        n_panels = n_live = min(len(panels), -(-(len(rows) - start) // lanes))
        for seat in range(n_panels * lanes):  # Spare seats repeat the last row.
            seated[seat], places[seat] = rows[min(start + seat, len(rows) - 1)], start + seat
        for p in range(n_panels):
            to_lanes(targets, seated, p * lanes, begun, _TOP)
            if n_sides == 1:
                to_lanes(x, seated, p * lanes, panels[p], _N_FLAGS)
            _begin(terms, ranking, begun, panels[p])
        is_first = True
        for sweep in range(sweeps):
            side = int(sweep < n_swinging and sweep % _PERIOD < _DUAL_SWEEPS)
            order, n_active = orders[sweep % len(orders)], 0
            limits = slowdown * is_first, negligible, sweep + 1 >= n_swinging + _PLAIN_SWEEPS
            for p in range(n_live):
                own = panels[p][first + 2 * size * side :]
                other = panels[p][first + 2 * size * (1 - side) :]  # Or empty.
                _sweep(couplings[side], terms[side], order, own, other, begun, rank, side)
                if not side:
                    n_active += _move_on(terms[0, 2], panels[p], own, begun, ranking, limits)
                elif not sweep:
                    store(panels[p], _ENOUGH, 0, _overshoot(terms, own, begun, rank) * slowdown)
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
def _begin(terms: Array, ranking: Array, targets: Array, panel: Array) -> None:
    """The dual's point is `Gx`: the targets plus the multipliers, which begin at zero."""
    size, zero = terms.shape[2], zeros_for(load_parts(panel, 0, 0, _PARTS))
    last, own, dual = panel[_N_FLAGS:], panel[_N_FLAGS + size :], panel[_N_FLAGS + 3 * size :]
    for k in range(size):
        at = np.intp(ranking[k]) if k < len(ranking) else k
        start = load_like(last, at, 0, zero) if k < len(ranking) and not len(dual) else zero
        target = load_like(targets, at, 0, zero) if k < len(ranking) else zero
        store(last, at, 0, start)
        store(own, k, 0, start)
        store(own, size + k, 0, target * terms[0, 0, k])
        if len(dual):
            target -= terms[0, 1, k] * terms[0, 2, k]
            store(dual, k, 0, target)
            store(dual, size + k, 0, zero - target)
    store(panel, _ACTIVE, 0, zero + 1)
    store(panel, _STREAK, 0, zero)
    store(panel, _ENOUGH, 0, zero)


@inner
def _sweep(
    coupling: Array,
    terms: Array,
    order: Array,
    own: Array,
    other: Array,
    begun: Array,
    rank: int,
    side: int,
) -> None:
    """The order ends with the core, twice. All else rests meanwhile, so its pull is summed once."""
    size, has_kink = np.uint64(len(coupling)), _NO
    for k in range(np.uint64(rank)):
        has_kink |= terms[1, k] != 0
        store(begun, k, 0, load_parts(own, k, 0, _PARTS))

    how, n_core = (size, has_kink, side), len(order) - len(coupling)
    goals, n_moving = own, rank
    for q in range(0, len(order), 4):
        if q == len(coupling) - n_core:
            goals, n_moving = begun, n_core
            for r in range(q, len(coupling), 4):
                for_core = _pulled(coupling, order, r, own, own, n_core, rank)
                for i in range(4):
                    store(goals, size + order[r + i], 0, for_core[i])
        a, b, c, d = order[q], order[q + 1], order[q + 2], order[q + 3]
        free_a, free_b, free_c, free_d = _pulled(coupling, order, q, goals, own, _TOP, n_moving)
        change = _settle(own, other, terms, how, a, free_a)
        free_b -= change * coupling[b, a]
        free_c -= change * coupling[c, a]
        free_d -= change * coupling[d, a]
        change = _settle(own, other, terms, how, b, free_b)
        free_c -= change * coupling[c, b]
        free_d -= change * coupling[d, b]
        change = _settle(own, other, terms, how, c, free_c)
        _settle(own, other, terms, how, d, free_d - change * coupling[d, c])


@inner
def _pulled(
    coupling: Array, order: Array, q: int, goals: Array, point: Array, start: int, stop: int
) -> tuple[Any, Any, Any, Any]:
    """Four coordinates' goals, less the pull of those in a range. They share each load of it."""
    size, a, b, c, d = np.uint64(len(coupling)), order[q], order[q + 1], order[q + 2], order[q + 3]
    free_a = load_parts(goals, size + a, 0, _PARTS)
    free_b = load_parts(goals, size + b, 0, _PARTS)
    free_c = load_parts(goals, size + c, 0, _PARTS)
    free_d = load_parts(goals, size + d, 0, _PARTS)
    for j in range(np.uint64(start), np.uint64(stop)):
        value = load_parts(point, j, 0, _PARTS)
        free_a -= value * coupling[a, j]
        free_b -= value * coupling[b, j]
        free_c -= value * coupling[c, j]
        free_d -= value * coupling[d, j]
    return free_a, free_b, free_c, free_d


@inner
def _settle(
    own: Array, other: Array, terms: Array, how: tuple[Any, bool, int], k: int, free: Any
) -> Any:
    """Give a coordinate the prox of `free`, and `other` what is clipped off. Returns the change."""
    size, has_kink, is_dual = how
    if len(other):
        clipped = at_most(free - terms[1, k], 0) * -terms[2, k]
        store(other, k, 0, clipped if is_dual else clipped - load_like(other, size + k, 0, free))
    if has_kink:
        free = free - at_most(at_least(free, -terms[1, k]), terms[1, k])
    new, old = at_most(at_least(free, terms[3, k]), terms[4, k]), load_like(own, k, 0, free)
    if is_dual:
        new -= load_like(own, size + k, 0, free)
    store(own, k, 0, new)
    return new - old


@inner
def _overshoot(terms: Array, dual: Array, begun: Array, rank: int) -> Any:
    """By the first multipliers, how far beyond the bound a row would go: its first move."""
    move = zeros_for(load_parts(begun, 0, 0, _PARTS))
    for k in range(np.uint64(rank)):
        beyond = (load_like(dual, k, 0, move) - load_like(begun, k, 0, move)) * terms[1, 2, k]
        move += beyond * terms[0, 2, k] * beyond
    return move


@inner
def _move_on(
    curvature: Array,
    panel: Array,
    point: Array,
    begun: Array,
    ranking: Array,
    limits: tuple[float, float, bool],
) -> int:
    """By Nesterov's inertia, which starts anew when it points uphill. Returns the active lanes."""
    (slowdown, negligible, has_inertia), last = limits, panel[_N_FLAGS:]
    active = load_parts(panel, _ACTIVE, 0, _PARTS)
    move = length = descent = zero = zeros_for(active)
    for k in range(len(ranking)):
        new = load_like(point, k, 0, zero)
        change = new - load_like(begun, k, 0, zero)
        pull = change * curvature[k]
        move += pull * change
        length += new * curvature[k] * new
        descent += pull * (new - load_like(last, ranking[k], 0, zero))
    enough = at_least(load_like(panel, _ENOUGH, 0, zero), move * slowdown)
    goes_on = where(active, at_least(move - at_least(enough, length * negligible), 0), zero)
    gathers, streak = goes_on if has_inertia else zero, load_like(panel, _STREAK, 0, zero)
    streak = where(gathers, where(at_most(descent, 0), zero, streak + 1), zero)
    inertia = streak / (streak + 3)
    for k in range(len(ranking)):  # A lane that has ended idles on, and `last` keeps its result.
        old = load_like(last, ranking[k], 0, zero)
        new = where(active, load_like(point, k, 0, zero), old)
        store(last, ranking[k], 0, new)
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
    lanes, free = PANEL_BYTES // panels.itemsize, 0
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
