"""Entrywise work on a factor, each in one pass. NumPy is slow along rows as short as a rank."""

import numpy as np

from .._types import Array
from .jit import bare, brief, inner, kernel


@brief
def quadratic_values(x: Array, times_gram: Array, targets: Array, out: Array) -> None:
    """`½ xᵀGx − tᵀx` for each row, given `Gx`."""
    for i in range(len(x)):
        value = np.float32(0)
        for k in range(x.shape[1]):
            value += x[i, k] * (np.float32(0.5) * times_gram[i, k] - targets[i, k])
        out[i] = value


def column_growth(x: Array, previous: Array) -> Array:
    """The factor by which the sum of each column has grown."""
    sums = np.zeros((2, x.shape[1]))
    _column_growth(x, previous, sums)
    return sums[0].astype(x.dtype)


@bare
def _column_growth(x: Array, previous: Array, sums: Array) -> None:
    for j in range(len(x)):
        for k in range(x.shape[1]):
            sums[0, k] += x[j, k]
            sums[1, k] += previous[j, k]
    for k in range(x.shape[1]):
        sums[0, k] = sums[0, k] / sums[1, k] if sums[1, k] > 0 else 1


def extrapolate(x: Array, previous: Array, momentum: float, scales: Array | None = None) -> Array:
    """`x + momentum·(x − previous·scales)`, with a scale for each column."""
    new, scales = np.empty(x.shape, x.dtype), np.ones_like(x[0]) if scales is None else scales
    _extrapolate(x, previous, x.dtype.type(momentum), scales, new)
    return new


@bare
def _extrapolate(x: Array, previous: Array, momentum: float, scales: Array, new: Array) -> None:
    for j in range(len(x)):
        for k in range(x.shape[1]):
            new[j, k] = x[j, k] + momentum * (x[j, k] - previous[j, k] * scales[k])


@kernel
def extrapolate_logarithm(x: Array, previous: Array, momentum: float, most: float) -> Array:
    """`x·(x / previous)^momentum`, of positive numbers, for ratios up to `most` either way.

    The power is Padé's approximation, which is as good a guess and costs no logarithm.
    """
    new = np.empty_like(x)
    one, high, low = np.float32(1), np.float32(most), np.float32(1 / most)
    more, less = np.float32(1 + momentum), np.float32(1 - momentum)
    for j in range(len(x)):
        for k in range(x.shape[1]):
            ratio = min(max(x[j, k] / previous[j, k], low), high) if previous[j, k] > 0 else one
            new[j, k] = x[j, k] * (more * ratio + less) / (less * ratio + more)
    return new


@kernel
def at_or_above(x: Array, of_rows: Array, of_columns: Array) -> Array:
    """The floors are an outer product."""
    new = np.empty(x.shape, x.dtype)
    for j in range(len(x)):
        for k in range(x.shape[1]):
            floor = of_rows[j] * of_columns[k]
            new[j, k] = floor if x[j, k] < floor else x[j, k]
    return new


@inner
def multiplier(
    x: float, negative: float, positive: float, l1: float, l2: float, p: float, q: float
) -> tuple[float, float]:
    """The ratio and the exponent of the multiplicative update `x·ratio^exponent`.

    The loss has the gradient `positive − negative`, and the exponents p and q of a `Divergence`.
    The update minimises a bound on the loss plus `l1·x + l2·x²/2` (Févotte and Idier 2011).
    """
    positive += max(l1, 0) + l2 * x
    if not positive > 0:
        return 1.0, 1.0
    return (negative + max(-l1, 0)) / positive, 1 / (p - q + max(2 - p, 0) * l2 * x / positive)


@kernel
def multiplicative_update(
    x: Array,
    negative: Array,
    positive: Array,
    penalty: Array,
    exponents: tuple[float, float],
    power: float,
    lift: float,
) -> Array:
    """The update of each entry, raised to `power`. `positive` may be one row that stands for all.

    A product takes many rounds to raise an entry from near zero. So one that should rise gets at
    least `lift` of its row's mass, times the share of its negative part that is unmet.
    """
    new, (p, q), zero = np.empty(x.shape, x.dtype), exponents, np.float32(0)
    l1, l2, lower, upper = penalty[0], penalty[1], penalty[2], penalty[3]
    is_plain_ratio = p - q == power and not l2.any()  # That loop runs in SIMD.
    for i in range(len(x)):
        row, own, mass = new[i], positive[i if len(positive) > 1 else 0], zero
        if is_plain_ratio:
            for k in range(len(row)):
                above, below = negative[i, k] + max(-l1[k], zero), own[k] + max(l1[k], zero)
                row[k] = x[i, k] * above / below if below > 0 else x[i, k]
        else:
            for k in range(len(row)):
                ratio, exponent = multiplier(x[i, k], negative[i, k], own[k], l1[k], l2[k], p, q)
                row[k] = x[i, k] * x.dtype.type(ratio) ** x.dtype.type(exponent * power)
        for k in range(len(row) if lift else 0):
            mass += x[i, k] * (own[k] + max(l1[k], zero) + l2[k] * x[i, k])
        mass *= np.float32(lift)
        for k in range(len(row)):
            above = negative[i, k] + max(-l1[k], zero)
            below = own[k] + max(l1[k], zero) + l2[k] * x[i, k]
            least = (above - below) / above * (mass / below) if above > below > 0 else zero
            least = least if least > lower[k] else lower[k]
            value = least if row[k] < least else row[k]
            row[k] = upper[k] if value > upper[k] else value
    return new


@bare
def accept_steps(
    new: Array, x: Array, ahead: Array, since_restart: Array, negligible: float
) -> int:
    """FISTA's bookkeeping, in place, after each row has stepped from `ahead` to `new`.

    A row that has ended has −1 in `since_restart`. Returns how many go on.
    """
    n_active = 0
    for i in range(len(x)):
        if since_restart[i] < 0:
            continue
        uphill = move = size = np.float32(0)
        for k in range(x.shape[1]):
            uphill += (ahead[i, k] - new[i, k]) * (new[i, k] - x[i, k])
            move += (new[i, k] - x[i, k]) ** 2
            size += new[i, k] ** 2
        is_taken = not (since_restart[i] and uphill > 0)
        count = since_restart[i] + 1 if is_taken else 0
        momentum = x.dtype.type(count / (count + 3))
        for k in range(x.shape[1]):
            value = new[i, k] if is_taken else x[i, k]
            x[i, k], ahead[i, k] = value, value + momentum * (value - x[i, k])
        since_restart[i] = count if move > negligible * size else -1
        n_active += since_restart[i] >= 0
    return n_active
