"""The entrywise work of multiplicative updates, on factors and on the entries of a tile."""

from typing import Any

import numpy as np

from .._losses import Loss, log, power
from .._types import Array
from . import elementary
from .arrays import light_tasks, n_sums, plain
from .jit import inner
from .pool import empty, parallel, share_of, tasks_for

NEGATIVE_PART, POSITIVE_PART, VALUE, CURVATURE = range(4)
CURVATURES = 0.5, 1e4
"""The limits of `CURVATURE`, as multiples of that of an entry that is fitted exactly."""
_LEAST_CURVATURE, _MOST_CURVATURE = np.array(CURVATURES, np.float32)
_ZERO, _ONE = np.array([0, 1], np.float32)


def of_entries(loss: Loss, which: int, values: Array, fits: Array, weights: Array | None) -> Array:
    """That function of each entry and its fit, times its weight."""
    out, flat = empty(fits.shape, fits.dtype), fits.reshape(-1)
    weights = flat[:0] if weights is None else np.ascontiguousarray(weights, fits.dtype).reshape(-1)
    values = np.ascontiguousarray(values, fits.dtype).reshape(-1)
    values.flags.writeable = False  # It may have been, and Numba would compile for both.
    floor, n_tasks = np.sqrt(np.finfo(fits.dtype).tiny), tasks_for(fits.size, 1 + fits.size)
    _of_entries(n_tasks, loss, which, values, flat, plain(weights), floor, out.reshape(-1))
    return out


@parallel
def _of_entries(
    task: int,
    n_tasks: int,
    _: int,
    loss: Loss,
    which: int,
    values: Array,
    fits: Array,
    weights: Array,
    floor: float,
    out: Array,
) -> None:
    start, stop = share_of(task, n_tasks, len(out))
    entries = range(np.uint64(start), np.uint64(stop))
    if which == NEGATIVE_PART:
        for j in entries:
            out[j] = elementary.negative_part(loss, values[j], at_least(fits[j], floor))
    elif which == POSITIVE_PART:
        for j in entries:
            out[j] = elementary.positive_part(loss, values[j], at_least(fits[j], floor))
    elif which == VALUE:
        for j in entries:
            out[j] = elementary.value(loss, values[j], at_least(fits[j], floor))
    else:
        for j in entries:
            m = at_least(fits[j], floor)
            exact = elementary.positive_part(loss, m, m) / m
            share = elementary.curvature(loss, values[j], m, _ZERO) / exact
            out[j] = exact * min(at_least(share, _LEAST_CURVATURE), _MOST_CURVATURE)
    if len(weights):
        for j in entries:
            out[j] *= weights[j]


@inner
def at_least(x: Any, floor: Any) -> Any:
    """A NaN stays, for the safeguard to see."""
    return floor if x < floor else x


def row_sums(indptr: Array, values: Array) -> Array:
    """Those of a CSR matrix, in float64."""
    sums, indptr = np.empty(len(indptr) - 1), indptr.astype(np.int64)
    _sum_rows(tasks_for(0.3 * values.size, len(sums)), indptr, plain(values.reshape(-1)), sums)
    return sums


@parallel
def _sum_rows(task: int, n_tasks: int, _: int, indptr: Array, values: Array, sums: Array) -> None:
    start, stop = share_of(task, n_tasks, len(sums))
    for i in range(start, stop):
        total = 0.0
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total += values[p]
        sums[i] = total


def lifted(x: Array, weights: Array, floors: Array, levels: tuple[float, float, float]) -> Array:
    """Each entry is lifted to its column's floor times its row's level.

    That level is `x @ weights`, between the first two `levels`, or the third for a row of zeros.
    """
    new, number = empty(x.shape, x.dtype), x.dtype.type
    arrays = plain(x), weights.astype(x.dtype), floors.astype(x.dtype), new
    _lift(light_tasks(x), *arrays, *map(number, levels))
    return new


@parallel
def _lift(
    task: int,
    n_tasks: int,
    _: int,
    x: Array,
    weights: Array,
    floors: Array,
    new: Array,
    low: float,
    high: float,
    of_zeros: float,
) -> None:
    start, stop = share_of(task, n_tasks, len(x))
    for j in range(start, stop):
        level = _ZERO
        for k in range(x.shape[1]):
            level += x[j, k] * weights[k]
        level = min(max(level, low), high) if level else of_zeros
        for k in range(x.shape[1]):
            new[j, k] = at_least(x[j, k], level * floors[k])


def times_power(a: Array, x: Array, exponent: float) -> Array:
    """`a·x^exponent`, where `a` may be one row that stands for all."""
    if not exponent:
        return a
    out = empty(x.shape, x.dtype)
    _times_power(light_tasks(x), plain(a.astype(x.dtype, copy=False)), plain(x), exponent, out)
    return out


@parallel
def _times_power(
    task: int, n_tasks: int, _: int, a: Array, x: Array, exponent: float, out: Array
) -> None:
    start, stop = share_of(task, n_tasks, len(x))
    for j in range(start, stop):
        own = a[j if len(a) > 1 else 0]
        if abs(exponent) == 1:
            for k in range(len(own)):
                out[j, k] = own[k] * x[j, k] if exponent > 0 else own[k] / x[j, k]
        else:
            for k in range(len(own)):
                out[j, k] = own[k] * power(x[j, k], exponent)


def rise_of_powers(a: Array, old: Array, new: Array, exponent: float) -> float:
    """`Σ a·(new^e − old^e)/e`, which at e = 0 is `Σ a·log(new/old)`. `a` may be one row."""
    sums, a = np.empty(n_sums(old)), plain(a.astype(old.dtype, copy=False))
    _rise_of_powers(len(sums), a, plain(old), plain(new), float(exponent), sums)
    return float(sums.sum())


@parallel
def _rise_of_powers(
    task: int, n_tasks: int, _: int, a: Array, old: Array, new: Array, exponent: float, sums: Array
) -> None:
    (start, stop), total = share_of(task, n_tasks, len(old)), 0.0
    for j in range(start, stop):
        own, rise = a[j if len(a) > 1 else 0], _ZERO
        if exponent == 0:
            for k in range(len(own)):
                rise += own[k] * log(new[j, k] / old[j, k])
        elif exponent == 1:
            for k in range(len(own)):
                rise += own[k] * (new[j, k] - old[j, k])
        else:
            for k in range(len(own)):
                rise += own[k] * (power(new[j, k], exponent) - power(old[j, k], exponent))
        total += rise
    sums[task] = total / (exponent or 1.0)


def extrapolate_logarithm(x: Array, previous: Array, momentum: float, most: float) -> Array:
    """`x·(x / previous)^momentum`, of positive numbers, for ratios up to `most` either way.

    The power is Padé's approximation, which is as good a guess and costs no logarithm.
    """
    new, flat = empty(x.shape, x.dtype), (plain(a).reshape(-1) for a in (x, previous))
    _extrapolate(light_tasks(x), *flat, np.float32(momentum), np.float32(most), new.reshape(-1))
    return new


@parallel
def _extrapolate(
    task: int,
    n_tasks: int,
    _: int,
    x: Array,
    previous: Array,
    momentum: float,
    most: float,
    new: Array,
) -> None:
    (start, stop), more, less = share_of(task, n_tasks, len(x)), _ONE + momentum, _ONE - momentum
    for j in range(np.uint64(start), np.uint64(stop)):
        ratio = min(max(x[j] / previous[j], _ONE / most), most) if previous[j] > 0 else _ONE
        new[j] = x[j] * (more * ratio + less) / (less * ratio + more)


@inner
def multiplier(
    x: Any, negative: Any, positive: Any, l1: Any, l2: Any, p: Any, q: Any, over_relaxation: Any
) -> Any:
    """The factor of an update of x, where the loss has the gradient `positive − negative`.

    It minimises a bound on the loss plus `l1·x + l2·x²/2`, for the exponents p and q of a
    `Divergence` (Févotte and Idier 2011). It is then raised to `over_relaxation`.
    """
    below = positive + max(l1, _ZERO) + l2 * x
    exponent = over_relaxation / (p - q + max(_ONE + _ONE - p, _ZERO) * l2 * x / below)
    return power((negative + max(-l1, _ZERO)) / below, exponent) if below > 0 else _ONE


def multiplicative_update(
    x: Array,
    negative: Array,
    positive: Array,
    penalty: Array,
    exponents: tuple[float, float],
    lift: float,
) -> Array:
    """Each entry times its `multiplier`. `positive` may be one row that stands for all.

    A product takes many rounds to raise an entry from near zero. So one that should rise gets at
    least `lift` of its row's mass, times the share of its negative part that is unmet.
    """
    new, numbers = (
        empty(x.shape, x.dtype),
        map(x.dtype.type, (*exponents, lift)),
    )
    arrays = (plain(a.astype(x.dtype, copy=False)) for a in (x, negative, positive, penalty))
    _update(light_tasks(x, 2.0), *arrays, new, *numbers)
    return new


@parallel
def _update(
    task: int,
    n_tasks: int,
    _: int,
    x: Array,
    negative: Array,
    positive: Array,
    penalty: Array,
    new: Array,
    p: float,
    q: float,
    lift: float,
) -> None:
    l1, l2, lower, upper = penalty[0], penalty[1], penalty[2], penalty[3]
    (start, stop), is_plain_ratio = share_of(task, n_tasks, len(x)), p - q == 1
    for k in range(len(l2)):
        is_plain_ratio &= l2[k] == 0
    for i in range(start, stop):
        row, own, mass = new[i], positive[i if len(positive) > 1 else 0], _ZERO
        if is_plain_ratio:
            for k in range(len(row)):
                above, below = negative[i, k] + max(-l1[k], _ZERO), own[k] + max(l1[k], _ZERO)
                row[k] = x[i, k] * above / below if below > 0 else x[i, k]
        else:
            for k in range(len(row)):
                parts = x[i, k], negative[i, k], own[k], l1[k], l2[k]
                row[k] = x[i, k] * multiplier(*parts, p, q, _ONE)
        for k in range(len(row) if lift else 0):
            mass += x[i, k] * (own[k] + max(l1[k], _ZERO) + l2[k] * x[i, k])
        mass *= lift
        for k in range(len(row)):
            above = negative[i, k] + max(-l1[k], _ZERO)
            below = own[k] + max(l1[k], _ZERO) + l2[k] * x[i, k]
            least = (above - below) / above * (mass / below) if above > below > 0 else _ZERO
            value = at_least(row[k], least if least > lower[k] else lower[k])
            row[k] = upper[k] if value > upper[k] else value
