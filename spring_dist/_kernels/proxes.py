"""The proximal maps of the built-in penalties on whole vectors, compiled."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .jit import inner, kernel

TOP, HARD, BALL, GROUP, SIMPLEX, CAPPED = range(6)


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


@kernel
def apply_to_rows(x: Array, step: float, code: ProxCode) -> None:
    spare = np.empty(x.shape[1], np.float32)
    for i in range(len(x)):
        apply_prox(x[i], step, code, spare)
