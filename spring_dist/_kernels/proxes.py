"""The built-in penalties on whole vectors, and small quadratics under them."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .jit import inner, kernel
from .simd import VECTOR_BYTES, load, padded, padded_zeros, store
from .sweeps import Accuracy

TOP, HARD, BALL, GROUP, SIMPLEX, CAPPED = range(6)

_STEPS_PER_SWEEP = 5  # A gradient step is much shorter than a sweep.


class ProxCode(NamedTuple):
    """One of the kinds above, after an entrywise `l1·|x| + l2·x²/2` on `x ≥ lower`."""

    kind: int
    size: float
    l1: float = 0.0
    l2: float = 0.0
    lower: float = -np.inf


@inner
def _keep_largest(x: Array, count: int, spare: Array) -> None:
    """Bisects on the bits of the sizes, since counting runs in SIMD and selection does not."""
    bits, n = spare.view(np.int32), len(x)
    kept, total = np.int32(0), 0.0
    for j in range(n):
        kept, total = np.int32(kept + (x[j] != 0)), total + abs(x[j])
    if kept <= count:
        return
    unit = 1 / total if 0 < 1 / total < np.inf else 1.0  # Into float32's range.
    for j in range(n):
        spare[j] = abs(x[j]) * unit
    # `kept` non-zeros reach `low`. `high` is just above the bits of infinity.
    low, high = np.int32(0), np.int32(0x7F800001)
    while high - low > 1 and kept != count:
        middle, above = np.int32(low + (high - low) // 2), np.int32(0)
        for j in range(n):
            above = np.int32(above + (bits[j] >= middle))
        low, high, kept = (middle, high, above) if above >= count else (low, middle, kept)
    for j in range(n):
        x[j] = x[j] if bits[j] >= low else 0
    for _ in range(kept - count):  # Sizes that float32 cannot tell apart.
        least = -1
        for j in range(n):
            if bits[j] == low and x[j] != 0 and (least < 0 or abs(x[j]) < abs(x[least])):
                least = j
        if least >= 0:
            x[least] = 0


@inner
def _onto_simplex(x: Array, total: float, is_capped: bool) -> None:
    """Michelot's method: the shift for the entries that the last shift left."""
    shift, last, top = -np.inf, -1, 0.0
    for value in x:
        top = max(top, value)
    if top > 2 * total:  # Beside huge entries, the total would be lost.
        for j in range(len(x)):
            x[j] -= top
        is_capped = False
    for _ in range(len(x) + 1):
        count, kept = 0, 0.0
        for value in x:
            count, kept = count + (value > shift), kept + (value if value > shift else 0.0)
        if count == last or count == 0:
            break
        shift, last = (kept - total) / count, count
    shift = max(shift, 0.0) if is_capped else shift
    for j in range(len(x)):
        x[j] = max(x[j] - shift, 0.0)


@kernel
def apply_prox(x: Array, step: float, code: ProxCode, spare: Array) -> None:
    """In place. `spare` is float32, and as long as `x`."""
    kind, size, l1, l2, lower = code
    number = x.dtype.type
    threshold, shrink, floor = number(step * l1), number(1 / (1 + step * l2)), number(lower)
    for j in range(len(x)):
        value = (x[j] - min(max(x[j], -threshold), threshold)) * shrink
        x[j] = floor if value < floor else value
    if kind == TOP:
        if size < len(x):
            _keep_largest(x, int(size), spare)
    elif kind == HARD:
        for j in range(len(x)):
            x[j] = x[j] if abs(x[j]) > np.sqrt(2 * step * size) else 0
    elif kind in (BALL, GROUP):
        squares = 0.0
        for j in range(len(x)):
            squares += np.float64(x[j]) ** 2
        radius, norm = size if kind == BALL else step * size, np.sqrt(squares)
        inside = radius / norm if norm > radius else 1.0
        for j in range(len(x)):
            x[j] *= inside if kind == BALL else 1 - inside
    else:
        _onto_simplex(x, size, kind == CAPPED)


def sweep_components(gram: Array, goals: Array, rows: Array, order: Array, code: ProxCode) -> float:
    """Move each of `rows` to its minimum in turn. Returns the weighted square of the move."""
    free, spare = np.empty_like(rows[0]), np.empty(rows.shape[1], np.float32)
    tiny = float(np.finfo(rows.dtype).tiny)
    return _sweep_components(gram, goals, rows, order, code, tiny, free, spare)


@kernel
def _sweep_components(
    gram: Array,
    goals: Array,
    rows: Array,
    order: Array,
    code: ProxCode,
    tiny: float,
    free: Array,
    spare: Array,
) -> float:
    (rank, length), moved = rows.shape, 0.0
    for k in order:
        step = rows.dtype.type(1 / gram[k, k] if gram[k, k] > tiny else 1.0)
        for j in range(length):
            free[j] = goals[k, j]
        for i in range(0, rank - 3, 4):
            a, b, c, d = gram[k, i], gram[k, i + 1], gram[k, i + 2], gram[k, i + 3]
            for j in range(length):
                free[j] -= (
                    a * rows[i, j] + b * rows[i + 1, j] + c * rows[i + 2, j] + d * rows[i + 3, j]
                )
        for i in range(rank - rank % 4, rank):
            for j in range(length):
                free[j] -= gram[k, i] * rows[i, j]
        for j in range(length):
            free[j] = rows[k, j] + step * free[j]
        apply_prox(free, np.float64(step), code, spare)
        squares = rows.dtype.type(0)
        for j in range(length):
            squares += (free[j] - rows[k, j]) ** 2
            rows[k, j] = free[j]
        moved += gram[k, k] * squares
    return moved


@inner
def _set_slope(gram: Array, target: Array, x: Array, work: Array) -> None:
    """`work[0] = G x − t`."""
    for k in range(len(x)):
        work[0, k] = -target[k]
    for at in range(0, len(x), VECTOR_BYTES // x.itemsize):
        sums = load(work, 0, at)
        for k in range(len(x)):
            sums += load(gram, k, at) * x[k]
        store(work, 0, at, sums)


def step_rows(
    gram: Array, lipschitz: float, targets: Array, x: Array, code: ProxCode, accuracy: Accuracy
) -> None:
    """Accelerated proximal gradient on each row, in place."""
    step, steps = 1 / lipschitz if lipschitz > 0 else 1.0, _STEPS_PER_SWEEP * accuracy.sweeps
    work, spare = padded_zeros(3, len(gram), x.dtype), np.empty(len(gram), np.float32)
    _step_rows(padded(gram), step, targets, x, code, steps, 1e-3 * accuracy.negligible, work, spare)


@kernel
def _step_rows(
    gram: Array,
    step: float,
    targets: Array,
    x: Array,
    code: ProxCode,
    steps: int,
    negligible: float,
    work: Array,
    spare: Array,
) -> None:
    """A step that would go uphill is taken again without inertia, so a row only descends."""
    rank = x.shape[1]
    new, ahead = work[1, :rank], work[2, :rank]
    for i in range(len(x)):
        row, streak = x[i], 0
        for k in range(rank):
            ahead[k] = row[k]
        for _ in range(steps):
            _set_slope(gram, targets[i], ahead, work)
            for k in range(rank):
                new[k] = ahead[k] - x.dtype.type(step) * work[0, k]
            apply_prox(new, step, code, spare)
            uphill = moved = size = x.dtype.type(0)
            for k in range(rank):
                uphill += (ahead[k] - new[k]) * (new[k] - row[k])
                moved += (new[k] - row[k]) ** 2
                size += new[k] ** 2
            is_taken = not (streak and uphill > 0)
            streak = streak + 1 if is_taken else 0
            inertia = x.dtype.type(streak / (streak + 3))
            for k in range(rank):
                value = new[k] if is_taken else row[k]
                row[k], ahead[k] = value, value + inertia * (value - row[k])
            if not moved > negligible * size:
                break
