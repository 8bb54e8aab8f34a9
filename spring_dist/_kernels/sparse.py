"""Products with chosen rows of a CSR matrix, read where they lie.

The dense operands have one padded row for each row or column of the sparse one, so each non-zero
costs a multiply-add on as few bytes as hold the rank. The time goes into fetching those bytes.
"""

from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .arrays import padded
from .jit import bare
from .pool import empty, n_threads, parallel, room, share_of, tasks_for
from .simd import (
    PART_BYTES,
    load_like,
    load_parts,
    prefetch,
    store,
    total,
    totals,
    zeros_for,
)

Parts = tuple[int, ...]

_MOST_PARTS = 6  # In a vector. Two such vectors of sums stay in the registers.
_CACHE_BYTES = 1 << 20  # Of an operand that needs no prefetching.
# A group's total needs this many entries for each column, and a range this many in each row.
_ENTRIES_PER_COLUMN, _ENTRIES_PER_RANGE = 12, 3
_SAMPLED_PER_RANGE, _ROWS_AHEAD = 128, 4
# Positions are unsigned throughout, which spares Numba's test for a negative index.
_ONE, _TWO, _THREE, _LOOK_AHEAD = map(np.uint64, (1, 2, 3, 32))


class Operand(NamedTuple):
    """A dense matrix as the kernels take it."""

    rows: Array
    parts: Parts
    is_large: bool

    @classmethod
    def of(cls, matrix: Array) -> "Operand":
        needed = -(-matrix.shape[1] * matrix.itemsize // PART_BYTES)
        n_vectors = -(-needed // _MOST_PARTS)
        count = -(-needed // n_vectors)
        rows = padded(matrix, count * PART_BYTES)
        return cls(rows, (0,) * count, rows.nbytes > _CACHE_BYTES)

    def cost(self, indptr: Array, rows: Array) -> float:
        """About the nanoseconds of a product with those rows, if they are of the usual length."""
        return len(rows) * (1 + indptr[-1] / (len(indptr) - 1)) * (1 + self.rows[0].nbytes / 64)


def multiply(
    indptr: Array, indices: Array, data: Array, rows: Array, right: Operand, rank: int
) -> Array:
    """`A[rows] @ right`."""
    out, sums = (
        empty((len(rows), rank), right.rows.dtype),
        room(right.rows.shape[1], right.rows.dtype),
    )
    n_tasks = tasks_for(right.cost(indptr, rows), len(rows))
    _multiply(n_tasks, indptr, indices, data, rows, out, sums, *right)
    return out


@parallel
def _multiply(
    task: int,
    n_tasks: int,
    seat: int,
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    out: Array,
    sums: Array,
    right: Array,
    parts: Parts,
    is_large: bool,
) -> None:
    """Two sums take turns, so that neither waits for its last addition."""
    start, end = share_of(task, n_tasks, len(rows))
    last = np.uint64(max(len(indices) - 2, 0))
    for i in range(start, end):
        for k in range(0, right.shape[1], len(parts) * PART_BYTES // right.itemsize):
            even = odd = zeros_for(load_parts(sums, seat, k, parts))
            p, stop = np.uint64(indptr[rows[i]]), np.uint64(indptr[rows[i] + 1])
            while p + _ONE < stop:
                if is_large:
                    ahead = min(p + _LOOK_AHEAD, last)
                    prefetch(right, indices[ahead], k, even)
                    prefetch(right, indices[ahead + _ONE], k, even)
                even += load_parts(right, indices[p], k, parts) * data[p]
                odd += load_parts(right, indices[p + _ONE], k, parts) * data[p + _ONE]
                p += _TWO
            if p < stop:
                even += load_parts(right, indices[p], k, parts) * data[p]
            store(sums, seat, k, even + odd)
        for k in range(out.shape[1]):
            out[i, k] = sums[seat, k]


def n_groups_for(indptr: Array, rows: Array, n_columns: int) -> int:
    """How many totals `add_transposed` should have. Each must be worth clearing and adding up."""
    n_entries = len(rows) * int(indptr[-1]) // (len(indptr) - 1)
    most = max(1, n_entries // (_ENTRIES_PER_COLUMN * n_columns))
    return n_threads() // -(-n_threads() // most)


def add_transposed(
    indptr: Array, indices: Array, data: Array, rows: Array, left: Operand, totals: Array
) -> None:
    """Add `A[rows].T @ left` to the sum of the matrices in `totals`.

    Each of those takes a group of the rows. Where there are more threads than groups, each thread
    owns a range of the columns, so that a small batch needs no total for each thread.
    """
    n_groups, row_length = len(totals), indptr[-1] / (len(indptr) - 1)
    n_tasks = tasks_for(left.cost(indptr, rows), n_threads())
    n_ranges = max(1, min(n_tasks // n_groups, int(row_length // _ENTRIES_PER_RANGE)))
    cuts = np.empty((n_ranges + 1, len(rows)), np.int64)
    cuts[0], cuts[-1] = indptr[rows], indptr[rows + 1]
    if n_ranges > 1:
        some = np.sort(indices[: indptr[-1] : 1 + indptr[-1] // (_SAMPLED_PER_RANGE * n_ranges)])
        firsts = some[len(some) * np.arange(n_ranges) // n_ranges]
        _cut(tasks_for(20 * cuts.size, len(rows)), indices, firsts, cuts)
    groups = np.array([0, len(rows)])
    if n_groups > 1:
        work = np.cumsum(cuts[-1] - cuts[0] + 1)
        groups = np.searchsorted(work, np.arange(n_groups + 1) * work[-1] // n_groups, "right")
    is_large = totals[0].nbytes > _CACHE_BYTES * n_ranges
    arrays = indices, data, cuts, groups, left.rows, totals
    _add_transposed(n_groups * n_ranges, *arrays, left.parts, is_large)


@parallel
def _cut(task: int, n_tasks: int, _: int, indices: Array, firsts: Array, cuts: Array) -> None:
    """Where each row reaches the first column of each range, by bisection."""
    start, stop = share_of(task, n_tasks, cuts.shape[1])
    for i in range(start, stop):
        for number in range(1, len(firsts)):
            low, length = cuts[0, i], cuts[len(firsts), i] - cuts[0, i]
            while length > 1:
                half = length >> 1
                low += half * (indices[np.uint64(low + half - 1)] < firsts[number])
                length -= half
            cuts[number, i] = low + (length > 0 and indices[np.uint64(low)] < firsts[number])


@parallel
def _add_transposed(
    task: int,
    n_tasks: int,
    _: int,
    indices: Array,
    data: Array,
    cuts: Array,
    groups: Array,
    left: Array,
    totals: Array,
    parts: Parts,
    is_large: bool,
) -> None:
    group, number = task // (len(cuts) - 1), task % (len(cuts) - 1)
    out, last, end = totals[group], np.uint64(max(len(indices) - 2, 0)), groups[group + 1]
    line = load_parts(out, 0, 0, (0,))
    for i in range(groups[group], end):
        soon = cuts[number, min(i + _ROWS_AHEAD, end - 1)]
        prefetch(indices[None], 0, soon, line)
        prefetch(data[None], 0, soon, line)
        for k in range(0, out.shape[1], len(parts) * PART_BYTES // out.itemsize):
            weights = load_parts(left, i, k, parts)
            p, stop = np.uint64(cuts[number, i]), np.uint64(cuts[number + 1, i])
            while p + _ONE < stop:
                if is_large:
                    ahead = min(p + _LOOK_AHEAD, last if len(cuts) == 2 else stop - _TWO)
                    prefetch(out, indices[ahead], k, weights)
                    prefetch(out, indices[ahead + _ONE], k, weights)
                even, odd, a, b = indices[p], indices[p + _ONE], data[p], data[p + _ONE]
                store(out, even, k, load_parts(out, even, k, parts) + weights * a)
                store(out, odd, k, load_parts(out, odd, k, parts) + weights * b)
                p += _TWO
            if p < stop:
                store(out, indices[p], k, load_parts(out, indices[p], k, parts) + weights * data[p])


def sample_product(
    indptr: Array, indices: Array, out: Array, rows: Array, left: Operand, right: Operand
) -> None:
    """`left @ right.T`, at the places of `A[rows]` alone, written where their values would lie."""
    n_tasks = tasks_for(right.cost(indptr, rows), len(rows))
    _sample_product(n_tasks, indptr, indices, out, rows, left.rows, *right)


@parallel
def _sample_product(
    task: int,
    n_tasks: int,
    _: int,
    indptr: Array,
    indices: Array,
    out: Array,
    rows: Array,
    left: Array,
    right: Array,
    parts: Parts,
    is_large: bool,
) -> None:
    start, end = share_of(task, n_tasks, len(rows))
    last, lanes = np.uint64(len(indices) - 1), len(parts) * PART_BYTES // right.itemsize
    line = out[None]

    def term(own: Any, p: Any, k: int) -> Any:
        if is_large:
            prefetch(right, indices[min(p + _LOOK_AHEAD, last)], k, own)
        return own * load_parts(right, indices[p], k, parts)

    for i in range(start, end):
        for k in range(0, right.shape[1], lanes):
            own = load_parts(left, i, k, parts)
            p, stop = np.uint64(indptr[rows[i]]), np.uint64(indptr[rows[i] + 1])
            while p + _THREE < stop:
                a, b = term(own, p, k), term(own, p + _ONE, k)
                four = totals(a, b, term(own, p + _TWO, k), term(own, p + _THREE, k))
                store(line, 0, p, four + load_like(line, 0, p, four) if k else four)
                p += _TWO + _TWO
            for q in range(p, stop):
                product = total(term(own, q, k))
                out[q] = out[q] + product if k else product


def compacted(
    indptr: Array, indices: Array, data: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """The three arrays of `A[rows]`."""
    ends, starts = np.zeros(len(rows) + 1, indices.dtype), indptr[rows]
    np.cumsum(indptr[rows + 1] - starts, out=ends[1:])
    new = empty((int(ends[-1]),), indices.dtype), empty((int(ends[-1]),), data.dtype)
    _compact(tasks_for(ends[-1], len(rows)), starts, ends, indices, data, *new)
    return ends, *new


@parallel
def _compact(
    task: int,
    n_tasks: int,
    _: int,
    starts: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    new_indices: Array,
    new_data: Array,
) -> None:
    start, stop = share_of(task, n_tasks, len(starts))
    for i in range(start, stop):
        old, new = np.uint64(starts[i]), np.uint64(indptr[i])
        for p in range(np.uint64(indptr[i + 1] - indptr[i])):
            new_indices[new + p], new_data[new + p] = indices[old + p], data[old + p]


def with_columns(
    indptr: Array, indices: Array, data: Array, places: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """The CSR arrays once each column has moved to its place, or is gone if that is negative, and
    has been multiplied by the scale of that place."""
    ends, n_tasks = np.zeros(len(indptr), np.int64), tasks_for(len(data), len(indptr) - 1)
    given = indptr, indices, data, places, scales, ends
    _move_columns(n_tasks, *given, places[:0], scales[:0], False)
    np.cumsum(ends, out=ends)
    new = np.empty(ends[-1], np.int32), np.empty(ends[-1], data.dtype)
    _move_columns(n_tasks, *given, *new, True)
    return ends.astype(np.int32) if ends[-1] < 2**31 else ends, *new


@parallel
def _move_columns(
    task: int,
    n_tasks: int,
    _: int,
    indptr: Array,
    indices: Array,
    data: Array,
    places: Array,
    scales: Array,
    ends: Array,
    new_indices: Array,
    new_data: Array,
    writes: bool,
) -> None:
    """Unless it `writes`, it counts each row's entries."""
    start, stop = share_of(task, n_tasks, len(ends) - 1)
    for i in range(start, stop):
        at = ends[i] if writes else 0
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            place = places[np.uint64(indices[p])]
            if writes and at < ends[i + 1]:  # The next entry overwrites one that is gone.
                new_indices[at], new_data[at] = place, data[p] * scales[max(place, 0)]
            at += place >= 0
        if not writes:
            ends[i + 1] = at


@bare
def list_nonzeros(dense: Array, indptr: Array, indices: Array, data: Array) -> None:
    """Fill a CSR matrix, whose arrays have room for all the entries."""
    count = indptr[0] = np.uint64(0)
    for i in range(len(dense)):
        for j in range(dense.shape[1]):
            indices[count], data[count] = j, dense[i, j]
            count += np.uint64(dense[i, j] != 0)
        indptr[i + 1] = count
