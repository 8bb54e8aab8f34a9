"""One pass over the data that finds all that validation needs."""

import numpy as np

from .._types import Array
from .jit import bare


@bare
def scan_rows(values: Array, bounds: Array, squares: Array) -> tuple[int, int]:
    """Write each row's sum of squares, and return how many entries are negative and how many NaN.

    Row i is `values[bounds[i]:bounds[i + 1]]`. Its sum leaves out NaN, and shows an infinity.
    """
    n_negative = n_missing = 0
    for i in range(len(squares)):
        row = values[bounds[i] : bounds[i + 1]]
        total = 0.0
        for p in range(len(row)):
            total += np.float64(row[p]) * np.float64(row[p])
            n_negative += row[p] < 0
        if total != total:
            total = 0.0
            for p in range(len(row)):
                value = np.float64(row[p] if row[p] == row[p] else np.float32(0))
                total += value * value
                n_missing += row[p] != row[p]
        squares[i] = total
    return n_negative, n_missing
