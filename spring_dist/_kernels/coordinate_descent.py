"""Coordinate descent (HALS) on many small quadratics, one in each SIMD lane.

Each row x minimises `½ xᵀGx − tᵀx + l1·|x| + l2·x²/2` between bounds. A sweep sets each coordinate
to its own minimum (Cichocki and Phan 2009):

    xₖ ← clip(soft(tₖ − Σ_{j≠k} Gₖⱼ xⱼ, l1) / (Gₖₖ + l2))

From the third sweep on, a row has Nesterov's momentum, with O'Donoghue and Candès's restarts. The
rows share one G or have one each. A *panel* holds a few rows, transposed so that each is a lane.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Scalar
from .arrays import plain
from .grams import packed_places
from .jit import inner
from .lanes import from_lanes, to_lanes
from .native import carved
from .pool import n_threads, parallel, room, share_of, tasks_for
from .simd import (
    PART_BYTES,
    VECTOR_BYTES,
    at_least,
    at_most,
    load_parts,
    store,
    total,
    where,
    zeros_for,
)

SWEEPS_BEFORE_MOMENTUM = 2  # It pays only once the fast modes have died out.
# A panel is three registers wide. Four coordinates then have twelve sums under way, which hides the
# latency of a multiply-add.
_PARTS = (0,) * max(2, 3 * VECTOR_BYTES // (2 * PART_BYTES))
PANEL_BYTES = len(_PARTS) * PART_BYTES
_MOST_PANELS = 16
# A panel's first rows. The result so far follows, then the extrapolated point, then the targets.
# These are NumPy integers, because Numba compiles a function anew for each literal that it gets.
_IS_ACTIVE, _SINCE_RESTART, _SMALL_MOVE, _RESULT = np.arange(4)
_FIRST: Any = np.intp(0)
_L1, _L2, _LOWER, _UPPER = range(4)
_UNPACKED = np.empty(0, np.uint64)


class Separable(NamedTuple):
    """The penalty `l1·|x| + l2·x²/2` on `lower ≤ x ≤ upper`.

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
        """A row for each of the four fields, and a column for each coordinate."""
        table = np.empty((4, rank), dtype)
        table[0], table[1], table[2], table[3] = self
        return table


class Accuracy(NamedTuple):
    """When a row's sweeps end. Moves and sizes are squared, and weighted by the diagonal of G.

    They end after `sweeps`, or once a sweep moves the row less than `slowdown` times the first one
    did, or `negligible` times its own size. So a row's result never depends on its neighbours.
    """

    sweeps: int
    slowdown: float
    negligible: float = 0.0
    is_exact: bool = False
    """Whether an exact method finishes the rows that the sweeps may have left short."""


@lru_cache(maxsize=8)
def sweep_orders(rank: int) -> Array:
    """Fixed shuffles of the coordinates, each filled up to a multiple of four with its own first.

    Non-negative factors are all positively correlated, which is the worst case for a cyclic order.
    One order for all sweeps would also make momentum unstable.
    """
    orders = np.tile(np.arange(rank, dtype=np.uint64), (32, 1))
    shuffled = np.random.default_rng(0).permuted(orders, axis=1)
    return shuffled.take(np.arange(-(-rank // 4) * 4), axis=1, mode="wrap")


def coordinate_descent(
    gram: Array,
    targets: Array,
    x: Array,
    penalty: Array,
    accuracy: Accuracy,
    is_packed: bool = False,
    start: Array | None = None,
) -> Array:
    """Improve `x` in place, or fill it from `start`. Returns whether each row ran out of sweeps.

    `gram` is one matrix, or if it `is_packed`, a lower triangle for each row. `penalty` is a
    `Separable.table`. All the arrays have the dtype of `x`, which is C-contiguous.
    """
    (n_rows, rank), lanes = x.shape, PANEL_BYTES // x.itemsize
    n_groups, cost = -(-n_rows // lanes), min(accuracy.sweeps, 8) * rank * (rank + 30) / 30
    # Rows with matrices of their own cannot cheaply move between panels, so they get only one.
    n_panels = 1 if is_packed else max(1, min(_MOST_PANELS, n_groups))
    height = n_panels * (int(_RESULT) + 3 * rank) + 4 * rank + gram.shape[1] * is_packed
    places = packed_places(rank) if is_packed else _UNPACKED
    given = plain(targets), x if start is None else plain(start)
    is_unfinished, seats = np.empty(n_rows, bool), np.empty((n_threads(), n_panels * lanes), int)
    problem = gram, places, penalty, sweep_orders(rank), *given, x, is_unfinished
    scratch = room(height * lanes, x.dtype), seats
    # A task with more panels wastes fewer lanes on rows that have ended.
    most = max(min(n_groups, n_threads()), n_groups // n_panels // n_threads() * n_threads())
    _descend(tasks_for(n_rows * cost, most), *problem, *scratch, *accuracy[:3])
    return is_unfinished


@parallel
def _descend(
    task: int,
    n_tasks: int,
    thread: int,
    grams: Array,
    places: Array,
    penalty: Array,
    orders: Array,
    targets: Array,
    starts: Array,
    x: Array,
    is_unfinished: Array,
    room: Array,
    seats: Array,
    sweeps: int,
    slowdown: float,
    negligible: float,
) -> None:
    """For each thread, `seats` has the number of the row in each lane."""
    rank, lanes, seated = x.shape[1], PANEL_BYTES // x.itemsize, seats[thread]
    panels = carved(room, thread, 0, (len(seated) // lanes, _RESULT + 3 * rank, lanes))
    work = carved(room, thread, panels.size, ((room.shape[1] - panels.size) // lanes, lanes))
    first, stop = share_of(task, n_tasks, -(-len(x) // lanes))
    stop = min(stop * lanes, len(x))
    before, diagonal, gram = work[:rank], work[rank : 4 * rank], grams
    negligible = max(negligible, (2 * np.finfo(x.dtype).eps) ** 2)
    for start in range(first * lanes, stop, len(seated)):
        n_panels = n_live = min(len(panels), -(-(stop - start) // lanes))
        for seat in range(n_panels * lanes):  # Spare lanes repeat the last row.
            seated[seat] = min(start + seat, stop - 1)
        if places.ndim == 2:
            gram = work[4 * rank : 4 * rank + grams.shape[1]]
            to_lanes(grams, seated, _FIRST, gram, _FIRST)
        _note_diagonal(gram, places, penalty, diagonal)
        for p in range(n_panels):
            _fill(panels[p], targets, starts, seated, p * lanes)
        for sweep in range(sweeps):
            order, n_active = orders[sweep % len(orders)], 0
            limits = slowdown * (sweep == 0), negligible, sweep >= SWEEPS_BEFORE_MOMENTUM
            for p in range(n_live):
                _sweep(gram, places, penalty, diagonal, order, panels[p][_RESULT + rank :], before)
                n_active += _extrapolate(diagonal, panels[p], before, limits)
            if not n_active or sweep + 1 == sweeps:
                break
            if n_active <= (n_live - 1) * lanes:
                n_live = _compact(panels, seated, _RESULT + rank, n_live, -(-n_active // lanes))
        for p in range(n_panels):
            from_lanes(x, seated, p * lanes, panels[p], _RESULT)
            for lane in range(lanes):
                is_unfinished[seated[p * lanes + lane]] = panels[p, _IS_ACTIVE, lane] != 0


@inner
def _row(panel: Array, k: Scalar) -> Any:
    return load_parts(panel, k, 0, _PARTS)


@inner
def _entry(gram: Array, places: Array, i: int, j: int) -> Any:
    """Gᵢⱼ, which is one number for all lanes, or a vector. Numba compiles only the branch taken."""
    if places.ndim == 2:
        return load_parts(gram, places[i, j], 0, _PARTS)
    return gram[i, j]


@inner
def _note_diagonal(gram: Array, places: Array, penalty: Array, diagonal: Array) -> None:
    """Three blocks of rows: each coordinate's curvature, its inverse, and the share of the old
    value to keep. A coordinate with no curvature stays as it is, unless ℓ1 pulls it to zero."""
    rank, zero = np.uint64(penalty.shape[1]), zeros_for(_row(diagonal, _FIRST))
    for k in range(rank):
        curvature = zero + _entry(gram, places, k, k) + penalty[_L2, k]
        is_curved = at_least(curvature - np.finfo(gram.dtype).tiny, 0)
        store(diagonal, k, 0, curvature)
        store(diagonal, rank + k, 0, where(is_curved, (zero + 1) / curvature, zero))
        store(diagonal, rank + rank + k, 0, where(is_curved, zero, zero + (penalty[_L1, k] == 0)))


@inner
def _fill(panel: Array, targets: Array, x: Array, seated: Array, first: int) -> None:
    rank = x.shape[1]
    to_lanes(x, seated, first, panel, _RESULT)
    to_lanes(targets, seated, first, panel, _RESULT + 2 * rank)
    for k in range(rank):
        store(panel, _RESULT + rank + k, 0, _row(panel, _RESULT + k))
    zero = zeros_for(_row(panel, _RESULT))
    store(panel, _IS_ACTIVE, 0, zero + 1)
    store(panel, _SINCE_RESTART, 0, zero)
    store(panel, _SMALL_MOVE, 0, zero)


@inner
def _sweep(
    gram: Array,
    places: Array,
    penalty: Array,
    diagonal: Array,
    order: Array,
    point: Array,
    before: Array,
) -> None:
    """Four coordinates at a time share each load of the point, whose targets lie below it."""
    rank, has_l1 = np.uint64(len(before)), np.False_
    for k in range(rank):
        has_l1 |= penalty[_L1, k] != 0
        store(before, k, 0, _row(point, k))
    terms = gram, places, penalty, diagonal, has_l1
    for q in range(0, len(order), 4):
        a, b, c, d = order[q], order[q + 1], order[q + 2], order[q + 3]
        rest_a, rest_b = _row(point, rank + a), _row(point, rank + b)
        rest_c, rest_d = _row(point, rank + c), _row(point, rank + d)
        for j in range(rank):
            value = _row(point, j)
            rest_a -= value * _entry(gram, places, a, j)
            rest_b -= value * _entry(gram, places, b, j)
            rest_c -= value * _entry(gram, places, c, j)
            rest_d -= value * _entry(gram, places, d, j)
        change = _minimise(terms, point, a, rest_a)
        rest_b -= change * _entry(gram, places, b, a)
        rest_c -= change * _entry(gram, places, c, a)
        rest_d -= change * _entry(gram, places, d, a)
        change = _minimise(terms, point, b, rest_b)
        rest_c -= change * _entry(gram, places, c, b)
        rest_d -= change * _entry(gram, places, d, b)
        change = _minimise(terms, point, c, rest_c)
        _minimise(terms, point, d, rest_d - change * _entry(gram, places, d, c))


@inner
def _minimise(terms: tuple[Any, ...], point: Array, k: int, rest: Any) -> Any:
    """Set coordinate k to its minimum, given `rest = tₖ − Gₖ·x`. Returns its change."""
    gram, places, penalty, diagonal, has_l1 = terms
    rank, old = np.uint64(penalty.shape[1]), _row(point, k)
    free = rest + old * _entry(gram, places, k, k)
    if has_l1:
        free = free - at_most(at_least(free, -penalty[_L1, k]), penalty[_L1, k])
    free = free * _row(diagonal, rank + k) + old * _row(diagonal, rank + rank + k)
    new = at_most(at_least(free, penalty[_LOWER, k]), penalty[_UPPER, k])
    store(point, k, 0, new)
    return new - old


@inner
def _extrapolate(
    diagonal: Array, panel: Array, before: Array, limits: tuple[float, float, bool]
) -> int:
    """Take a sweep's result, and add momentum to the point. Returns how many lanes go on."""
    slowdown, negligible, has_momentum = limits
    rank, active = len(before), _row(panel, _IS_ACTIVE)
    result, point = panel[_RESULT:], panel[_RESULT + rank :]
    move = size = descent = zero = zeros_for(active)
    for k in range(rank):
        new, curvature = _row(point, k), _row(diagonal, k)
        change = new - _row(before, k)
        move += change * curvature * change
        size += new * curvature * new
        descent += change * curvature * (new - _row(result, k))
    small = at_least(_row(panel, _SMALL_MOVE), move * slowdown)
    goes_on = where(active, at_least(move - at_least(small, size * negligible), 0), zero)
    count = where(at_most(descent, 0), zero, _row(panel, _SINCE_RESTART) + 1)
    count = where(goes_on if has_momentum else zero, count, zero)
    momentum = count / (count + 3)
    for k in range(rank):  # A lane that has ended is still swept, but keeps its result.
        old = _row(result, k)
        new = where(active, _row(point, k), old)
        store(result, k, 0, new)
        store(point, k, 0, new + (new - old) * momentum)
    active = where(goes_on, active, zero)
    store(panel, _IS_ACTIVE, 0, active)
    store(panel, _SINCE_RESTART, 0, count)
    store(panel, _SMALL_MOVE, 0, small)
    return int(total(active))


@inner
def _compact(panels: Array, seated: Array, n_lasting: int, n_live: int, n_kept: int) -> int:
    """Rows end at different sweeps. So the active lanes of the later panels change places with
    ended lanes of the first `n_kept`, which need only their first `n_lasting` numbers."""
    lanes, free = PANEL_BYTES // panels.itemsize, 0
    for seat in range(n_kept * lanes, n_live * lanes):
        p, lane = seat // lanes, seat % lanes
        if not panels[p, _IS_ACTIVE, lane]:
            continue
        while panels[free // lanes, _IS_ACTIVE, free % lanes]:
            free += 1
        q, to = free // lanes, free % lanes
        for k in range(np.uint64(n_lasting)):
            panels[p, k, lane], panels[q, k, to] = panels[q, k, to], panels[p, k, lane]
        for k in range(np.uint64(n_lasting), np.uint64(panels.shape[1])):
            panels[q, k, to] = panels[p, k, lane]
        seated[seat], seated[free] = seated[free], seated[seat]
    return n_kept
