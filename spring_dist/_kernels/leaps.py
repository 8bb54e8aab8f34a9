"""Inertia, floors and sums, each in one pass over a factor. NumPy is slow at short rows."""

import numpy as np

from .._types import Array, Index
from .jit import bare, brief, kernel
from .scratch import all_of


def growth(x: Array, previous: Array) -> Array:
    """The factor by which the sum of each column has grown."""
    sums = np.zeros((2, x.shape[1]))
    _growth(x, previous, sums)
    return sums[0].astype(x.dtype)


@bare
def _growth(x: Array, previous: Array, sums: Array) -> None:
    for j in range(len(x)):
        for k in range(x.shape[1]):
            sums[0, k] += x[j, k]
            sums[1, k] += previous[j, k]
    for k in range(x.shape[1]):
        sums[0, k] = sums[0, k] / sums[1, k] if sums[1, k] > 0 else 1


def note_losses(
    x: Array, curved: Array, targets: Array, index: Index, squares: Array, losses: Array
) -> None:
    """`losses[index] = ½ squares[index] + ½ xᵀGx − tᵀx` for each row, given `Gx`."""
    assert len(squares) == len(losses)
    if isinstance(index, slice):
        index, squares, losses = all_of(x), squares[index], losses[index]
    _note_losses(x, curved, targets, index, squares, losses)


@brief
def _note_losses(
    x: Array, curved: Array, targets: Array, rows: Array, squares: Array, losses: Array
) -> None:
    for row in rows:  # Apart, so that the misses of the cache overlap.
        losses[row] = squares[row] / 2
    for i in range(len(x)):
        value = np.float32(0)
        for k in range(x.shape[1]):
            value += x[i, k] * (np.float32(0.5) * curved[i, k] - targets[i, k])
        losses[rows[i]] += value


def stride(x: Array, previous: Array, scales: Array, inertia: float) -> Array:
    """`x + inertia·(x − previous·scales)`."""
    new, cast = np.empty(x.shape, x.dtype), x.dtype.type
    _stride(x, previous, scales, cast(1), cast(inertia), new)
    return new


def steady_move(x: Array, previous: Array) -> Array:
    """`x − previous`, less the part that is the columns' growth."""
    new, cast = np.empty(x.shape, x.dtype), x.dtype.type
    _stride(x, previous, growth(x, previous), cast(0), cast(1), new)
    return new


@bare
def _stride(x: Array, last: Array, scales: Array, kept: float, inertia: float, new: Array) -> None:
    for j in range(len(x)):
        for k in range(x.shape[1]):
            new[j, k] = kept * x[j, k] + inertia * (x[j, k] - last[j, k] * scales[k])


@bare
def carry(
    old: Array, begun: Array, new: Array, scales: Array, shares: Array, ahead: Array, sums: Array
) -> None:
    """Fill `ahead` with `new`, plus `shares` of its moves from `old·scales` and from `begun`.

    The columns of `ahead` and of `new` are added to the two rows of `sums`.
    """
    inertia, follow_through = shares[0], shares[1]
    for j in range(len(new)):
        for k in range(new.shape[1]):
            x = new[j, k]
            y = x + inertia * (x - old[j, k] * scales[k]) + follow_through * (x - begun[j, k])
            ahead[j, k] = y
            sums[0, k] += y
            sums[1, k] += x


def moved_within(support: Array, start: Array, move: Array, share: float) -> Array:
    """Only the entries in the support follow that share of the move."""
    _moved_within(support, start, move, move.dtype.type(share), new := np.empty_like(move))
    return new


@bare
def _moved_within(support: Array, start: Array, move: Array, share: float, new: Array) -> None:
    for j in range(len(move)):
        for k in range(move.shape[1]):
            new[j, k] = start[j, k] + (share * move[j, k] if support[j, k] > 0 else np.float32(0))


@kernel
def leap(x: Array, previous: Array, inertia: float, most: float) -> Array:
    """`x·(x / previous)^inertia`, of positive numbers, for ratios up to `most` either way.

    The power is Padé's approximation, which is as good a guess and costs no logarithm.
    """
    new = np.empty_like(x)
    one, high, low = np.float32(1), np.float32(most), np.float32(1 / most)
    more, less = np.float32(1 + inertia), np.float32(1 - inertia)
    for j in range(len(x)):
        for k in range(x.shape[1]):
            ratio = min(max(x[j, k] / previous[j, k], low), high) if previous[j, k] > 0 else one
            new[j, k] = x[j, k] * (more * ratio + less) / (less * ratio + more)
    return new


@kernel
def at_or_above(x: Array, floors: Array) -> Array:
    new = np.empty(x.shape, x.dtype)
    for j in range(len(x)):
        for k in range(x.shape[1]):
            new[j, k] = floors[k] if x[j, k] < floors[k] else x[j, k]
    return new
