"""One pass over the data that finds all that validation needs."""

import numpy as np

from .._types import Array
from .jit import bare


@bare
def scan_rows(values: Array, bounds: Array, squares: Array) -> int:
    """Write each row's sum of squares, and return how many entries are negative.

    Row i is `values[bounds[i]:bounds[i + 1]]`. A NaN or an infinity shows in its row's sum.
    """
    negatives = 0
    for i in range(len(squares)):
        row = values[bounds[i] : bounds[i + 1]]
        total = 0.0
        for p in range(len(row)):
            total += np.float64(row[p]) * np.float64(row[p])
            negatives += row[p] < 0
        squares[i] = total
    return negatives


def zero_filled(tile: Array) -> Array:
    """A copy with zeros for NaN."""
    out = np.empty(tile.shape, tile.dtype)
    _fill(tile.reshape(-1), out.reshape(-1))
    return out


@bare
def _fill(values: Array, out: Array) -> None:
    for p in range(len(values)):
        out[p] = values[p] if values[p] == values[p] else 0
