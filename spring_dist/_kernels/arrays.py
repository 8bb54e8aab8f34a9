"""Copies and sums of whole factors, shared among threads. No result depends on how many."""

from typing import Any

import numpy as np

from .._types import Array, Index
from .pool import empty, n_threads, parallel, share_of, tasks_for
from .simd import PART_BYTES, VECTOR_BYTES, first_line, load_within, store_within

_SMALL = 1 << 15  # Entries. NumPy is done with fewer before a kernel has started.
_ENTRIES_PER_SUM, _MOST_SUMS = 1 << 14, 256
_IN_ORDER = np.empty(0, np.intp)


def light_tasks(array: Array, nanoseconds: float = 0.4) -> int:
    """For that much work on each entry."""
    return tasks_for(array.size * nanoseconds, len(array))


def n_sums(array: Array) -> int:
    """The tasks of a sum over its rows, each of which has a partial sum of its own."""
    return max(1, min(array.size // _ENTRIES_PER_SUM, _MOST_SUMS, len(array)))


def plain(array: Array) -> Array:
    """Numba compiles a kernel anew for arrays that are strided or read-only."""
    return array if array.flags.carray else np.array(array, order="C")


def _is_worth_sharing(size: int, target: Any, source: Any) -> bool:
    return (
        size > _SMALL
        and n_threads() > 1
        and type(target) is type(source) is np.ndarray
        and target.dtype == source.dtype
        and target.flags.c_contiguous
        and source.flags.c_contiguous
        and source.ndim == 2
    )


def _copy(target: Array, to: Array, source: Array, rows: Array) -> Array:
    n_rows = len(to) or len(target)
    n_tasks = tasks_for(n_rows * (10 + target[0].nbytes / 8), n_rows)
    _copy_rows(n_tasks, target.view(np.uint32), to, source.view(np.uint32), rows, n_rows)
    return target


@parallel
def _copy_rows(
    task: int, n_tasks: int, _: int, target: Array, to: Array, source: Array, rows: Array, n: int
) -> None:
    """The target's rows may be shorter than the source's, or longer and filled up with zeros."""
    start, stop = share_of(task, n_tasks, n)
    for i in range(start, stop):
        new, old = to[i] if len(to) else i, rows[i] if len(rows) else i
        for k in range(0, target.shape[1], PART_BYTES // 4):
            store_within(target, new, k, load_within(source, old, k))


def rows_at(array: Array, index: Index) -> Array:
    """`array[index]`, which for a batch is faster this way."""
    if isinstance(index, slice) or type(array) is not np.ndarray:
        return array[index]
    if not _is_worth_sharing(len(index) * array[:1].size, array, array):
        return array.take(index, axis=0)
    return _copy(empty((len(index), array.shape[1]), array.dtype), _IN_ORDER, array, index)


def put_rows(array: Array, index: Index, rows: Array) -> None:
    """`array[index] = rows`."""
    if not (isinstance(rows, np.ndarray) and _is_worth_sharing(rows.size, array, rows)):
        array[index] = rows
    elif isinstance(index, slice):
        _copy(array[index], _IN_ORDER, rows, _IN_ORDER)
    else:
        _copy(array, index, rows, _IN_ORDER)


def resized(matrix: Array, out: Array) -> Array:
    """`matrix` in `out`, whose rows may be shorter, or longer and then filled up with zeros."""
    if _is_worth_sharing(out.size, out, matrix):
        return _copy(out, _IN_ORDER, matrix, _IN_ORDER)
    width = min(matrix.shape[1], out.shape[1])
    out[:, :width] = matrix[:, :width]
    if width < out.shape[1]:
        out[:, width:] = 0
    return out


def copied(matrix: Array) -> Array:
    return resized(matrix, empty(matrix.shape, matrix.dtype))


def padded(matrix: Array, unit: int = VECTOR_BYTES) -> Array:
    """`matrix` from a cache line on, with rows that fill whole units of that many bytes."""
    is_whole = not matrix.shape[1] * matrix.itemsize % unit and matrix.flags.carray
    if is_whole and matrix.size > _SMALL and not first_line(matrix):
        return matrix
    return resized(matrix, padded_room(len(matrix), matrix.shape[1], matrix.dtype, unit))


def padded_room(n_rows: int, width: int, dtype: np.dtype[Any], unit: int = PART_BYTES) -> Array:
    return empty((n_rows, -(-width * dtype.itemsize // unit) * unit // dtype.itemsize), dtype, True)


def cleared(out: Array) -> Array:
    """`out`, filled with zeros."""
    if out.size > _SMALL and n_threads() > 1:
        _clear(light_tasks(out, 0.2), out.reshape(-1).view(np.uint8))
    else:
        out.fill(0)
    return out


@parallel
def _clear(task: int, n_tasks: int, _: int, out: Array) -> None:
    start, stop = share_of(task, n_tasks, len(out))
    for j in range(np.uint64(start), np.uint64(stop)):
        out[j] = 0


def combination(a: Any, alpha: float, b: Any = None, beta: float = 0.0) -> Any:
    """`alpha·a + beta·b`, or without b the first term."""
    other = a if b is None else b
    if not (_is_worth_sharing(np.size(a), a, other) and a.shape == other.shape):
        scaled = a if alpha == 1 and b is not None else alpha * a
        return (
            scaled
            if b is None
            else scaled - b
            if beta == -1
            else scaled + (b if beta == 1 else beta * b)
        )
    number, out = a.dtype.type, empty(a.shape, a.dtype)
    terms = a.reshape(-1), number(alpha), other.reshape(-1), number(beta)
    _combine(light_tasks(a), *terms, out.reshape(-1))
    return out


@parallel
def _combine(
    task: int, n_tasks: int, _: int, a: Array, alpha: float, b: Array, beta: float, out: Array
) -> None:
    start, stop = share_of(task, n_tasks, len(out))
    for j in range(np.uint64(start), np.uint64(stop)):
        out[j] = alpha * a[j] + beta * b[j] if beta else alpha * a[j]


def column_sums(*factors: Array) -> Array:
    """In float64, in a row for each of one or two factors of one shape."""
    first, *rest = map(plain, factors)
    sums = np.zeros((n_sums(first), len(factors), first.shape[1]))
    _sum_columns(len(sums), first, rest[0] if rest else first, sums)
    return sums[0] if len(sums) == 1 else np.add.reduce(sums)


@parallel
def _sum_columns(task: int, n_tasks: int, _: int, a: Array, b: Array, sums: Array) -> None:
    start, stop = share_of(task, n_tasks, len(a))
    for which in range(sums.shape[1]):
        factor, own = b if which else a, sums[task, which]
        for j in range(start, stop):
            for k in range(len(own)):
                own[k] += factor[j, k]


def is_finite(x: Array) -> bool:
    return bool(np.isfinite(column_sums(x) if x.size > _SMALL else x).all())
