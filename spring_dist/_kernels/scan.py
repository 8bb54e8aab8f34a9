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


def survey_indices(indptr: Array, indices: Array, n_columns: int) -> tuple[bool, bool]:
    """Whether a CSR matrix's columns all lie in range, and whether each row's rise.

    `indptr` must rise from 0 to the number of indices.
    """
    faults = np.zeros((tasks_for(0.3 * len(indices), len(indptr) - 1), 2), np.int64)
    _survey(len(faults), indptr, indices, n_columns, faults)
    n_outside, n_falls = faults.sum(axis=0)
    return not n_outside, not n_falls


@parallel
def _survey(
    task: int, n_tasks: int, _: int, indptr: Array, indices: Array, n_columns: int, faults: Array
) -> None:
    start, stop = share_of(task, n_tasks, len(indptr) - 1)
    first, end, one = np.uint64(indptr[start]), np.uint64(indptr[stop]), np.uint64(1)
    n_outside = n_falls = 0
    for p in range(first, end):
        n_outside += (indices[p] < 0) | (indices[p] >= n_columns)
    for p in range(first + one, end):
        n_falls += indices[p] <= indices[p - one]
    for i in range(start, stop):  # They may fall where a row begins.
        if first < indptr[i] < indptr[i + 1]:
            n_falls -= indices[indptr[i]] <= indices[indptr[i] - 1]
    faults[task, 0], faults[task, 1] = n_outside, n_falls
