"""Entrywise work on a factor, each in one pass. NumPy is slow along rows as short as a rank."""

import numpy as np

from .._types import Array
from .arrays import column_sums, light_tasks, n_sums, plain
from .jit import bare
from .pool import empty, parallel, share_of


def row_losses(squares: Array, x: Array, times_gram: Array, targets: Array) -> Array:
    """`½‖a‖² + ½ xᵀGx − tᵀx` for each row a, which needs no look at the row itself."""
    losses = np.empty(len(x))
    _row_losses(light_tasks(x), plain(squares), x, times_gram, targets, losses)
    return losses


@parallel
def _row_losses(
    task: int,
    n_tasks: int,
    _: int,
    squares: Array,
    x: Array,
    times_gram: Array,
    targets: Array,
    out: Array,
) -> None:
    start, stop = share_of(task, n_tasks, len(x))
    for i in range(start, stop):
        value = np.float32(0)
        for k in range(x.shape[1]):
            value += x[i, k] * (np.float32(0.5) * times_gram[i, k] - targets[i, k])
        out[i] = squares[i] / 2 + value


def slope_along(slopes: Array, old: Array, new: Array) -> float:
    """`⟨slopes, new − old⟩`."""
    sums = np.empty(n_sums(old))
    _slope_along(len(sums), plain(slopes), plain(old), plain(new), sums)
    return float(sums.sum())


@parallel
def _slope_along(
    task: int, n_tasks: int, _: int, slopes: Array, old: Array, new: Array, sums: Array
) -> None:
    (start, stop), total = share_of(task, n_tasks, len(old)), 0.0
    for j in range(start, stop):
        own = np.float32(0)
        for k in range(old.shape[1]):
            own += slopes[j, k] * (new[j, k] - old[j, k])
        total += np.float64(own)
    sums[task] = total


def column_growth(x: Array, previous: Array) -> Array:
    """The factor by which the sum of each column has grown."""
    now, before = column_sums(x, previous)
    if not before.min() > 0:
        now[~(before > 0)] = before[~(before > 0)] = 1
    return (now / before).astype(x.dtype)


def extrapolate(x: Array, previous: Array, momentum: float, scales: Array | None = None) -> Array:
    """`x + momentum·(x − previous·scales)`, with a scale for each column."""
    new, scales = (
        empty(x.shape, x.dtype),
        np.ones(x.shape[1], x.dtype) if scales is None else scales,
    )
    _extrapolate(light_tasks(x), plain(x), plain(previous), x.dtype.type(momentum), scales, new)
    return new


@parallel
def _extrapolate(
    task: int,
    n_tasks: int,
    _: int,
    x: Array,
    previous: Array,
    momentum: float,
    scales: Array,
    new: Array,
) -> None:
    start, stop = share_of(task, n_tasks, len(x))
    for j in range(start, stop):
        for k in range(x.shape[1]):
            new[j, k] = x[j, k] + momentum * (x[j, k] - previous[j, k] * scales[k])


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
