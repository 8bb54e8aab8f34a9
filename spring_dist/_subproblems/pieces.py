"""A factor's rows, cut into pieces for the coordinator's threads to share.

The cuts do not depend on the number of threads, so that it cannot change a result.
"""

import numpy as np

from .._backends.team import Spread
from .._kernels.coordinate_descent import PANEL_BYTES
from .._types import Array

_PIECE_ENTRIES = 1 << 15
LIGHT_PIECE_ENTRIES = 1 << 17  # For work that costs far less than sweeps.
_MOST_PIECES = 16


def pieces(x: Array, may_split: bool, entries: int = _PIECE_ENTRIES) -> list[slice]:
    """Each holds about that many entries, in whole panels of coordinate descent."""
    length, unit = len(x), PANEL_BYTES // x.itemsize
    count = -(-x.size // entries) if may_split else 1
    count = min(count + count % 2, _MOST_PIECES) if count > 1 else 1
    starts = sorted({-(-length * i // (count * unit)) * unit for i in range(1, count)})
    bounds = [0, *(start for start in starts if start < length), length]
    return [*map(slice, bounds, bounds[1:])]


def product(x: Array, square: Array, spread: Spread) -> Array:
    """`x @ square`."""
    if x.size <= LIGHT_PIECE_ENTRIES:
        return x @ square
    new = np.empty(x.shape, np.result_type(x, square))
    parts = pieces(x, True, LIGHT_PIECE_ENTRIES)
    spread(lambda piece: np.matmul(x[piece], square, out=new[piece]), parts)
    return new
