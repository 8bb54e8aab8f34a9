"""From a source to the rows that a worker holds, in memory or on its disk."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.heartbeat import beat
from .._rows.rows import DenseRows, Rows, rows_of
from .._rows.streamed import Streamed
from .._types import Index
from .source import InMemory, Source, canonical

_BLOCK_BYTES = 1 << 25


def load(source: Source, dtype: np.dtype[Any], budget: float) -> Rows:
    """The rows of `source`, in memory if they fit in `budget` bytes."""
    n_rows, n_columns = source.shape
    if source.n_stored is None:
        size = n_rows * n_columns * dtype.itemsize
    else:
        size = 2 * source.n_stored * (dtype.itemsize + 4)  # Joining the blocks needs them twice.
    height = max(1, int(min(_BLOCK_BYTES, budget / 8) * n_rows / max(size, 1)))
    if size > budget:
        return Streamed(
            (block for _, block in _blocks(source, height)), source.shape, dtype, height
        )
    if isinstance(source, InMemory):
        return rows_of(source.matrix, dtype)
    if source.n_stored is not None:
        blocks = [block for _, block in _blocks(source, height)]
        return rows_of(scipy.sparse.vstack(blocks, format="csr"), dtype)
    if source.fills_in_place and source.dtype == dtype:
        return rows_of(source.read(0, n_rows), dtype)
    array = np.empty(source.shape, dtype)
    for span, block in _blocks(source, height):
        array[span] = block
    return DenseRows(array)


def _blocks(source: Source, height: int) -> Iterator[tuple[Index, Any]]:
    for start in range(0, source.shape[0], height):
        beat()
        stop = min(start + height, source.shape[0])
        yield slice(start, stop), canonical(source.read(start, stop))
