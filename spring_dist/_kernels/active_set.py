"""The active-set method for small quadratics, which is exact whatever their conditioning.

It minimises `½ xᵀGx − tᵀx + l1·|x|` between bounds, in float64. This is Lawson and Hanson's NNLS
on the normal equations, as in Bro and de Jong (1997), with a Cholesky factor that is updated as
coordinates are freed and held.
"""

from typing import Any

import numpy as np

from .._types import Array
from .jit import bare, inner
from .pool import for_each_thread, parallel, share_of, tasks_for
from .simd import VECTOR_BYTES, load, store

_ROUNDING = 1e-15
# Of the diagonal, for each coordinate. Above rounding, so a singular matrix has a factor too.
_RIDGE = 1e-15
# `work` has the upper Cholesky factor, and below it these rows. The inverse is its diagonal's.
_STEP, _GIVEN, _INVERSE, _SIGN, _ROOT, _INVERSE_ROOT, _N_WORK_ROWS = range(7)
_LANES = VECTOR_BYTES // 8
_ZERO: Any = np.intp(0)  # Passed on, a literal would have each part compiled twice.


@inner
def note_scales(gram: Array, work: Array) -> None:
    """The roots of the diagonal and their inverses, which rows that share `gram` share too."""
    rank = len(gram)
    for k in range(rank):
        root = work[rank + _ROOT, k] = np.sqrt(gram[k, k])
        work[rank + _INVERSE_ROOT, k] = 1 / root if root > 0 else 0.0


@inner
def _factor(gram: Array, free: Array, count: int, work: Array) -> None:
    """Cholesky's method on the free coordinates. Lanes outside the triangle hold rubbish."""
    rank = len(gram)
    for j in range(count):
        for i in range(np.uint64(j), np.uint64(count)):
            work[j, i] = gram[np.uint64(free[j]), np.uint64(free[i])]
    for j in range(count):
        ridge, first = _RIDGE * rank * work[j, j], j - j % _LANES
        for at in range(first, count, _LANES):
            rest = load(work, j, at)
            for p in range(j):
                rest -= load(work, p, at) * work[p, j]
            store(work, j, at, rest)
        root = np.sqrt(max(work[j, j], 0) + ridge)
        inverse = work[rank + _INVERSE, j] = 1 / root
        for at in range(first, count, _LANES):
            store(work, j, at, load(work, j, at) * inverse)
        work[j, j] = root


@inner
def _forward(work: Array, rank: int, count: int) -> None:
    """Solve `Uᵀ step = given`, which uses up `given`."""
    for j in range(count):
        own = work[rank + _STEP, j] = work[rank + _GIVEN, j] * work[rank + _INVERSE, j]
        for at in range(j - j % _LANES, count, _LANES):
            store(work, rank + _GIVEN, at, load(work, rank + _GIVEN, at) - load(work, j, at) * own)


@inner
def _extend(gram: Array, free: Array, count: int, work: Array) -> None:
    """Give the factor a column for `free[count]`."""
    rank, k = len(gram), free[count]
    for j in range(count):
        work[rank + _GIVEN, j] = gram[k, free[j]]
    _forward(work, rank, count)
    rest = gram[k, k]
    for j in range(count):
        own = work[j, count] = work[rank + _STEP, j]
        rest -= own * own
    work[count, count] = np.sqrt(max(rest, 0) + _RIDGE * rank * gram[k, k])
    work[rank + _INVERSE, count] = 1 / work[count, count]


@inner
def _drop(free: Array, gone: int, count: int, rank: int, work: Array) -> None:
    """Take a column out of the factor, to leave `count`. Rotations mend the triangle."""
    for i in range(np.uint64(gone), np.uint64(count)):
        after = i + np.uint64(1)
        free[i] = free[after]
        for p in range(after + np.uint64(1)):
            work[p, i] = work[p, after]
    for j in range(gone, count):
        inverse = work[rank + _INVERSE, j] = 1 / np.sqrt(work[j, j] ** 2 + work[j + 1, j] ** 2)
        cos, sin = work[j, j] * inverse, work[j + 1, j] * inverse
        for at in range(j - j % _LANES, count, _LANES):
            upper, lower = load(work, j, at), load(work, j + 1, at)
            store(work, j, at, upper * cos + lower * sin)
            store(work, j + 1, at, lower * cos - upper * sin)


@inner
def active_set(
    gram: Array, slope: Array, x: Array, penalty: Array, free: Array, work: Array
) -> None:
    """Minimise `½ xᵀGx − tᵀx + l1·|x|` between bounds, from a feasible `x` and its `Gx − t`.

    Both change in place. `penalty` has the rows l1, lower and upper. The free coordinates take a
    Newton step, as far as the first bound or kink, which then holds its coordinate. After a whole
    step, the held coordinate that pulls hardest is freed. So the objective never rises.
    `note_scales` must have prepared `work`.
    """
    rank = len(x)
    l1, lower, upper = penalty[0], penalty[1], penalty[2]
    step, given, inverse = work[rank + _STEP], work[rank + _GIVEN], work[rank + _INVERSE]
    sign, root, inverse_root = work[rank + _SIGN], work[rank + _ROOT], work[rank + _INVERSE_ROOT]
    count, size = _ZERO, 0.0
    for k in range(rank):
        size += abs(slope[k]) * inverse_root[k] + abs(x[k]) * root[k]
        is_free = (root[k] > 0) & (lower[k] < x[k]) & (x[k] < upper[k])
        sign[k] = (1.0 if x[k] > 0 else -1.0) * (is_free & ((x[k] != 0) | (l1[k] == 0)))
    for k in range(rank):
        free[count] = k
        count += sign[k] != 0
    factored, is_solved = _ZERO, count == 0
    for _ in range(10 * rank + 10):
        if is_solved:
            hardest, chosen = _ROUNDING * size, -1
            for k in range(rank):
                up = -(slope[k] + (l1[k] if x[k] >= 0 else -l1[k])) * (x[k] < upper[k])
                down = (slope[k] + (l1[k] if x[k] > 0 else -l1[k])) * (x[k] > lower[k])
                step[k] = (up if up > down else down) * inverse_root[k] * (sign[k] == 0)
            for k in range(rank):
                if step[k] > hardest:
                    hardest, chosen = step[k], k
            if chosen < 0:
                return
            rises = slope[chosen] + l1[chosen] < 0 and upper[chosen] > 0
            side = 1.0 if x[chosen] > 0 or (x[chosen] == 0 and rises) else -1.0
            sign[chosen], free[count] = side, chosen
            count += 1
        if not factored:
            _factor(gram, free, count, work)
        elif factored < count:
            _extend(gram, free, factored, work)
        for i in range(count):
            given[i] = -slope[free[i]] - sign[free[i]] * l1[free[i]]
        _forward(work, rank, count)
        length, blocked, wall = 1.0, _ZERO - 1, 0.0
        for i in range(count - 1, -1, -1):
            move = step[i] = step[i] * inverse[i]
            for p in range(np.uint64(i)):
                step[p] -= work[p, np.uint64(i)] * move
            k = free[i]
            limit = upper[k] if move > 0 else lower[k]
            if l1[k] > 0 and sign[k] * move < 0 and sign[k] * limit < 0:
                limit = 0.0
            if abs(limit - x[k]) < length * abs(move):
                length, blocked, wall = abs((limit - x[k]) / move), i, limit
        if is_solved and blocked == count - 1 and length == 0:
            return  # Its pull was rounding.
        for i in range(count):
            k, move = free[i], length * step[i]
            x[k] = wall if i == blocked else min(max(x[k] + move, lower[k]), upper[k])
            for p in range(rank):
                slope[p] += move * gram[k, p]
        if blocked >= 0:
            sign[free[blocked]] = 0.0
            count -= 1
            _drop(free, blocked, count, rank, work)
        factored, is_solved = count, blocked < 0 or count == 0


@parallel
def _solve_rows(
    task: int,
    n_tasks: int,
    seat: int,
    grams: Array,
    targets: Array,
    x: Array,
    rows: Array,
    penalty: Array,
    frees: Array,
    works: Array,
) -> None:
    rank, free, work = x.shape[1], frees[seat, 0], works[seat]
    start, stop = share_of(task, n_tasks, len(rows))
    slope, value = work[rank + _N_WORK_ROWS, :rank], work[rank + _N_WORK_ROWS + 1, :rank]
    note_scales(grams[0], work)
    for row in rows[start:stop]:
        gram = grams[row if len(grams) > 1 else 0]
        if len(grams) > 1:
            note_scales(gram, work)
        for k in range(rank):
            slope[k], value[k] = -targets[row, k], x[row, k]
        for k in range(rank):
            weight = value[k]
            if weight != 0:
                for p in range(rank):
                    slope[p] += weight * gram[k, p]
        active_set(gram, slope, value, penalty, free, work)
        for k in range(rank):
            x[row, k] = value[k]


def solve_exactly(grams: Array, targets: Array, x: Array, rows: Array, penalty: Array) -> None:
    """Solve those rows of `x`. They share the one float64 matrix in `grams`, or have one each."""
    if len(rows):
        n_tasks = tasks_for(len(rows) * x.shape[1] ** 2 * 3, len(rows))
        _solve_rows(n_tasks, grams, targets, x, rows, penalty, *active_set_room(x.shape[1]))


def active_set_room(rank: int) -> tuple[Array, Array]:
    """For each thread: `free`, and `work` with two rows to spare, for a slope and a point."""
    height = rank + _N_WORK_ROWS + 2
    return for_each_thread(1, rank, np.intp), for_each_thread(height, rank, np.float64)


@bare
def invert(gram: Array, out: Array, work: Array) -> float:
    """The inverse of a Gram matrix, with zeros for its flat coordinates. Returns the largest factor
    by which correlation inflates a variance, or infinity if rounding has left no inverse.

    It is Cholesky's method. For the usual ranks, calling LAPACK takes longer than all of it.
    """
    rank = len(gram)
    for i in range(rank):  # `out` becomes the factor, and `work` the transpose of its inverse.
        for j in range(i + 1):
            rest = gram[i, j]
            for p in range(np.uint64(j)):
                rest -= out[i, p] * out[j, p]
            if j < i:
                out[i, j] = rest * work[j, j]
            elif gram[i, i] and not rest > 0:
                return np.inf
            else:
                work[i, i] = 1 / np.sqrt(rest) if gram[i, i] else 0.0
        for j in range(i):
            rest = 0.0
            for p in range(np.uint64(j), np.uint64(i)):
                rest -= out[i, p] * work[j, p]
            work[j, i] = rest * work[i, i]
    inflation = 0.0
    for i in range(rank):
        for j in range(i + 1):
            rest = 0.0
            for p in range(np.uint64(i), np.uint64(rank)):
                rest += work[i, p] * work[j, p]
            out[i, j] = out[j, i] = rest
        inflation = max(inflation, out[i, i] * gram[i, i])
    return inflation
