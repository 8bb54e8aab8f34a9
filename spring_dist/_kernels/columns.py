"""Work by column on rows that are stored by row: sums, and moving the columns."""

from typing import Any

import numpy as np
from numba.cpython.unsafe import numbers

from .._types import Array
from .jit import bare

trailing_zeros: Any = numbers.trailing_zeros


@bare
def add_moments(indices: Array, values: Array, sums: Array) -> None:
    """Add to each column's line of `sums` its count of NaN, its sum, and its sum of squares.

    Dense rows list their indices only once.
    """
    for start in range(0, len(values), max(len(indices), 1)):
        for p in range(np.uint64(len(indices))):
            value, column = np.float64(values[np.uint64(start) + p]), np.uint64(indices[p])
            if value == value:
                sums[column, 1] += value
                sums[column, 2] += value * value
            else:
                sums[column, 0] += 1


def moved_columns(
    indptr: Array, indices: Array, data: Array, places: Array, n_columns: int
) -> tuple[Array, Array, Array]:
    """The CSR arrays once each column has moved to its place, or is gone if that is negative."""
    bits, ends = data.view(f"u{data.itemsize}"), np.zeros(len(indptr), np.int64)
    new = np.empty(len(data), np.int32), np.empty_like(bits)
    _move(indptr.astype(np.int64), indices, bits, places, ends, *new)
    if (np.diff(places[places >= 0]) < 0).any():
        marks = (np.zeros(1 + (n_columns >> shift), np.uint64) for shift in (6, 12))
        _sort(ends, *new, np.empty(n_columns, bits.dtype), *marks)
    stored = slice(ends[-1])
    ends = ends.astype(np.int32) if ends[-1] < 2**31 else ends
    return ends, new[0][stored], new[1][stored].view(data.dtype)


@bare
def _move(
    indptr: Array,
    indices: Array,
    bits: Array,
    places: Array,
    ends: Array,
    new_indices: Array,
    new_bits: Array,
) -> None:
    at = np.uint64(0)
    for i in range(len(indptr) - 1):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            place = places[np.uint64(indices[p])]
            new_indices[at], new_bits[at] = place, bits[p]
            at += np.uint64(place >= 0)  # The next entry overwrites one that is gone.
        ends[i + 1] = at


@bare
def _sort(
    indptr: Array, indices: Array, bits: Array, row: Array, marks: Array, words: Array
) -> None:
    """Each row is scattered, and gathered in order. `marks` has a bit for each column that it
    holds, and `words` one for each word of `marks` that is not zero."""
    one, six, last = np.uint64(1), np.uint64(6), np.uint64(63)
    for i in range(len(indptr) - 1):
        at = np.uint64(indptr[i])
        for p in range(at, np.uint64(indptr[i + 1])):
            column = np.uint64(indices[p])
            row[column], word = bits[p], column >> six
            marks[word] |= one << (column & last)
            words[word >> six] |= one << (word & last)
        for group in range(np.uint64(len(words))):
            while words[group]:
                word = (group << six) + trailing_zeros(words[group])
                left, marks[word] = marks[word], 0
                words[group] &= words[group] - one
                while left:
                    column = (word << six) + trailing_zeros(left)
                    indices[at], bits[at] = column, row[column]
                    at, left = at + one, left & (left - one)
