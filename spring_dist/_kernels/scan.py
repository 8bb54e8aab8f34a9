"""One pass over the data that finds all that validation needs."""

import numpy as np

from .._types import Array
from .pool import parallel, share_of, tasks_for


def scan_rows(values: Array, bounds: Array, squares: Array) -> Array:
    """Write each row's sum of squares, and return how many entries are negative and how many NaN.

    Row i is `values[bounds[i]:bounds[i + 1]]`. Its sum leaves out NaN, and shows an infinity.
    """
    counts = np.zeros((tasks_for(0.4 * (bounds[-1] - bounds[0]), len(squares)), 2), np.int64)
    _scan(len(counts), values, bounds.astype(np.int64, copy=False), squares, counts)
    return counts.sum(axis=0)


@parallel
def _scan(
    task: int, n_tasks: int, _: int, values: Array, bounds: Array, squares: Array, counts: Array
) -> None:
    start, stop = share_of(task, n_tasks, len(squares))
    n_negative = n_missing = 0
    for i in range(start, stop):
        row, total = range(np.uint64(bounds[i]), np.uint64(bounds[i + 1])), 0.0
        for p in row:
            total += np.float64(values[p]) * np.float64(values[p])
            n_negative += values[p] < 0
        if total != total:
            total = 0.0
            for p in row:
                value = np.float64(values[p] if values[p] == values[p] else np.float32(0))
                total += value * value
                n_missing += values[p] != values[p]
        squares[i] = total
    counts[task, 0], counts[task, 1] = n_negative, n_missing


def is_canonical(indptr: Array, indices: Array, n_columns: int) -> bool:
    """Whether each row of a CSR matrix has columns that rise, and lie in range.

    `indptr` must rise from 0 to the number of indices.
    """
    is_faulty = np.zeros(tasks_for(0.2 * len(indices), len(indptr) - 1), bool)
    _find_faults(len(is_faulty), indptr, indices, n_columns, is_faulty)
    return not is_faulty.any()


@parallel
def _find_faults(
    task: int, n_tasks: int, _: int, indptr: Array, indices: Array, n_columns: int, out: Array
) -> None:
    (start, stop), one, is_faulty = share_of(task, n_tasks, len(indptr) - 1), np.uint64(1), False
    for i in range(start, stop):
        first, end = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        if first < end:
            is_faulty |= indices[first] < 0 or indices[end - one] >= n_columns
        for p in range(first + one, end):
            is_faulty |= indices[p] <= indices[p - one]
    out[task] = is_faulty
