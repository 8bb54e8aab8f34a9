"""Small quadratics solved exactly, in float64, by an active set. Conditioning does not slow it."""

import numpy as np

from .._types import Array
from .jit import kernel

_ROUNDING = 1e-15
# Of the diagonal, for each coordinate. Above rounding, so a singular matrix has a factor too.
_RIDGE = 1e-15
_N_WORK_ROWS = 4  # Below the Cholesky factor.


@kernel
def _note_scales(gram: Array, work: Array) -> None:
    """The roots of the diagonal and their inverses, which rows that share `gram` share too."""
    rank = len(gram)
    for k in range(rank):
        root = work[rank + 2, k] = np.sqrt(gram[k, k])
        work[rank + 3, k] = 1 / root if root > 0 else 0.0


@kernel
def pivot(gram: Array, slope: Array, x: Array, penalty: Array, free: Array, work: Array) -> None:
    """Minimise `½ xᵀGx − tᵀx + l1·|x|` between bounds, from a feasible `x` and its `Gx − t`.

    Both change in place. `penalty` has the rows l1, lower and upper. The free coordinates take a
    Newton step, as far as the first bound or kink, which then holds its coordinate. After a whole
    step, the held coordinate that pulls hardest is freed. So the objective never rises.
    `_note_scales` must have prepared `work`.
    """
    rank = len(x)
    l1, lower, upper = penalty[0], penalty[1], penalty[2]
    step, sign, root, inverse_root = work[rank], work[rank + 1], work[rank + 2], work[rank + 3]
    count, size = 0, 0.0
    for k in range(rank):
        size += abs(slope[k]) * inverse_root[k] + abs(x[k]) * root[k]
        is_free = (root[k] > 0) & (lower[k] < x[k]) & (x[k] < upper[k])
        sign[k] = (1.0 if x[k] > 0 else -1.0) * (is_free & ((x[k] != 0) | (l1[k] == 0)))
    for k in range(rank):
        free[count] = k
        count += sign[k] != 0
    factored, is_solved = 0, count == 0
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
        for i in range(factored, count):  # New rows of the factor.
            for j in range(i + 1):
                rest = gram[free[i], free[j]]
                for p in range(j):
                    rest -= work[i, p] * work[j, p]
                if j < i:
                    work[i, j] = rest / work[j, j]
                else:
                    work[i, i] = np.sqrt(max(rest, 0) + _RIDGE * rank * gram[free[i], free[i]])
        for i in range(count):
            rest = -slope[free[i]] - sign[free[i]] * l1[free[i]]
            for p in range(i):
                rest -= work[i, p] * step[p]
            step[i] = rest / work[i, i]
        length, blocked, wall = 1.0, -1, 0.0
        for i in range(count - 1, -1, -1):
            move = step[i] = step[i] / work[i, i]
            for p in range(i):
                step[p] -= work[i, p] * move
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
            for i in range(blocked, count):  # Its row goes, and rotations mend the triangle.
                free[i] = free[i + 1]
                for p in range(i + 2):
                    work[i, p] = work[i + 1, p]
            for j in range(blocked, count):
                norm = np.sqrt(work[j, j] ** 2 + work[j, j + 1] ** 2)
                cos, sin = work[j, j] / norm, work[j, j + 1] / norm
                for i in range(j, count):
                    left, right = work[i, j], work[i, j + 1]
                    work[i, j], work[i, j + 1] = cos * left + sin * right, cos * right - sin * left
        factored, is_solved = count, blocked < 0 or count == 0


@kernel
def _solve_rows(
    grams: Array, targets: Array, x: Array, rows: Array, penalty: Array, free: Array, work: Array
) -> None:
    rank = x.shape[1]
    slope, value = work[rank + _N_WORK_ROWS], work[rank + _N_WORK_ROWS + 1]
    _note_scales(grams[0], work)
    for row in rows:
        gram = grams[row if len(grams) > 1 else 0]
        if len(grams) > 1:
            _note_scales(gram, work)
        for k in range(rank):
            slope[k], value[k] = -targets[row, k], x[row, k]
        for k in range(rank):
            weight = value[k]
            if weight != 0:
                for p in range(rank):
                    slope[p] += weight * gram[k, p]
        pivot(gram, slope, value, penalty, free, work)
        for k in range(rank):
            x[row, k] = value[k]


def solve_exactly(grams: Array, targets: Array, x: Array, rows: Array, penalty: Array) -> None:
    """Solve those rows of `x`. They share the one float64 matrix in `grams`, or have one each."""
    if len(rows):
        _solve_rows(grams, targets, x, rows, penalty, *_room(x.shape[1]))


def _room(rank: int) -> tuple[Array, Array]:
    return np.empty(rank, np.intp), np.empty((rank + _N_WORK_ROWS + 2, rank))


@kernel
def _order_by_zeros(x: Array, most: int, order: Array) -> int:
    """Put first the rows with at most that many zeros, and return their number."""
    n_few = 0
    for i in range(len(x)):
        zeros = np.int32(0)
        for k in range(x.shape[1]):
            zeros = np.int32(zeros + (x[i, k] == 0))
        order[n_few] = order[len(x) - 1 - i + n_few] = i
        n_few += int(zeros <= most)
    return n_few


@kernel
def _solve_duals(
    inverse: Array,
    unbounded: Array,
    x: Array,
    rows: Array,
    penalty: Array,
    most: int,
    free: Array,
    work: Array,
) -> int:
    """The rows that it leaves move to the end of `rows`. Returns where they begin."""
    rank, first_left = x.shape[1], len(rows)
    value = work[rank + _N_WORK_ROWS]
    _note_scales(inverse, work)
    for i in range(len(rows) - 1, -1, -1):
        slope, n_negative = unbounded[i], 0
        for k in range(rank):
            value[k] = 0.0
            n_negative += slope[k] < 0
        if n_negative > most:
            first_left -= 1
            rows[first_left] = rows[i]
            continue
        if n_negative:
            pivot(inverse, slope, value, penalty, free, work)
        for k in range(rank):
            x[rows[i], k] = 0.0 if value[k] > 0 or slope[k] < 0 else slope[k]
    return first_left


def solve_duals(inverse: Array, targets: Array, x: Array, penalty: Array, most: int) -> Array:
    """Solve under x ≥ 0 alone the rows that have and need at most `most` zeros. Returns the others.

    The multipliers solve the same kind of problem, in the inverse of G, and its slope is x. Its
    free coordinates are the zeros of x, so a row with few zeros costs little more than one product.
    """
    order = np.empty(len(x), np.intp)
    few = order[: _order_by_zeros(x, most, order)]
    if not len(few):
        return order
    unbounded = targets.take(few, axis=0).astype(float) @ inverse
    return order[_solve_duals(inverse, unbounded, x, few, penalty, most, *_room(x.shape[1])) :]


@kernel
def invert(gram: Array, out: Array, work: Array) -> float:
    """The inverse of a Gram matrix, with zeros for its flat coordinates. Returns the largest factor
    by which correlation inflates a variance, or infinity if rounding has left no inverse.

    It is Cholesky's method. For the usual ranks, calling LAPACK takes longer than all of it.
    """
    rank = len(gram)
    for i in range(rank):  # `out` becomes the factor, and `work` the transpose of its inverse.
        for j in range(i + 1):
            rest = gram[i, j]
            for p in range(j):
                rest -= out[i, p] * out[j, p]
            if j < i:
                out[i, j] = rest * work[j, j]
            elif gram[i, i] and not rest > 0:
                return np.inf
            else:
                work[i, i] = 1 / np.sqrt(rest) if gram[i, i] else 0.0
        for j in range(i):
            rest = 0.0
            for p in range(j, i):
                rest -= out[i, p] * work[j, p]
            work[j, i] = rest * work[i, i]
    inflation = 0.0
    for i in range(rank):
        for j in range(i + 1):
            rest = 0.0
            for p in range(i, rank):
                rest += work[i, p] * work[j, p]
            out[i, j] = out[j, i] = rest
        inflation = max(inflation, out[i, i] * gram[i, i])
    return inflation
