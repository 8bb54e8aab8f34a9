"""Small quadratics solved exactly, in float64, by an active set. Conditioning does not slow it."""

import numpy as np

from .._types import Array
from .jit import kernel

_ROUNDING = 1e-15
# Of the diagonal, for each coordinate. It outweighs rounding, so a singular matrix has a factor too.
_RIDGE = 1e-15
N_WORK_ROWS = 3  # Below the Cholesky factor.


@kernel
def pivot(gram: Array, slope: Array, x: Array, penalty: Array, free: Array, work: Array) -> None:
    """Minimise `½ xᵀGx − tᵀx + l1·|x|` between bounds, from a feasible `x` and its `Gx − t`.

    Both change in place. `penalty` has the rows l1, lower and upper. The free coordinates take a
    Newton step, as far as the first bound or kink, which then holds its coordinate. After a whole
    step, the held coordinate that pulls hardest is freed. So the objective never rises.
    """
    rank = len(x)
    l1, lower, upper = penalty[0], penalty[1], penalty[2]
    step, sign, root = work[rank], work[rank + 1], work[rank + 2]
    count, size = 0, 0.0
    for k in range(rank):
        root[k], sign[k] = np.sqrt(gram[k, k]), 0.0
        if root[k] > 0:
            size += abs(slope[k]) / root[k] + abs(x[k]) * root[k]
            if lower[k] < x[k] < upper[k] and (x[k] != 0 or l1[k] == 0):
                sign[k], free[count] = (1.0 if x[k] > 0 else -1.0), k
                count += 1
    factored, is_solved = 0, count == 0
    for _ in range(10 * rank + 10):
        if is_solved:
            hardest, chosen, side = _ROUNDING * size, -1, 0.0
            for k in range(rank):
                if sign[k] == 0 and root[k] > 0:
                    above, below = (1.0 if x[k] >= 0 else -1.0), (1.0 if x[k] > 0 else -1.0)
                    up, down = -(slope[k] + above * l1[k]), slope[k] + below * l1[k]
                    if up > hardest * root[k] and x[k] < upper[k]:
                        hardest, chosen, side = up / root[k], k, above
                    elif down > hardest * root[k] and x[k] > lower[k]:
                        hardest, chosen, side = down / root[k], k, below
            if chosen < 0:
                return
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
def solve_rows(
    grams: Array,
    targets: Array,
    x: Array,
    rows: Array,
    penalty: Array,
    is_dual: bool,
    free: Array,
    work: Array,
) -> None:
    """Solve those rows of `x`, which share the one matrix in `grams`, or else have one each.

    With `is_dual`, the only constraint is x ≥ 0, and `grams` holds the inverse of G. The
    multipliers then solve the same kind of problem, whose slope is x. Its free coordinates are the
    zeros of x, so a row with few zeros costs little more than one product.
    """
    rank = x.shape[1]
    slope, value = work[rank + N_WORK_ROWS], work[rank + N_WORK_ROWS + 1]
    for row in rows:
        gram = grams[row if len(grams) > 1 else 0]
        for k in range(rank):
            slope[k], value[k] = (0.0, 0.0) if is_dual else (-targets[row, k], x[row, k])
        for k in range(rank):
            weight = targets[row, k] if is_dual else value[k]
            if weight != 0:
                for p in range(rank):
                    slope[p] += weight * gram[k, p]
        is_done = is_dual
        for k in range(rank):
            is_done &= slope[k] >= 0
        if not is_done:
            pivot(gram, slope, value, penalty, free, work)
        for k in range(rank):
            x[row, k] = (0.0 if value[k] > 0 or slope[k] < 0 else slope[k]) if is_dual else value[k]


def solve_exactly(
    grams: Array, targets: Array, x: Array, rows: Array, penalty: Array, is_dual: bool = False
) -> None:
    """`solve_rows`, for a stack of float64 matrices."""
    if len(rows):
        rank = x.shape[1]
        free, work = np.empty(rank, np.intp), np.empty((rank + N_WORK_ROWS + 2, rank))
        solve_rows(grams, targets, x, rows, penalty, is_dual, free, work)
