"""From a source to the rows that a worker holds, in memory or on its disk."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.heartbeat import beat
from .._rows.rows import Rows, rows_of, spans_by_size, sparse_bytes
from .._rows.streamed import Streamed
from .rereading import Checksum
from .source import InMemory, Source, canonical

_BLOCK_BYTES = 1 << 25


def load(
    source: Source,
    dtype: np.dtype[Any],
    budget: float,
    vector_room: float = math.inf,
    first_row: int | None = None,
) -> Rows:
    """The rows of `source`, in memory if they fit in `budget` bytes.

    Given the place of the first in the whole matrix, they come with their `checksum`.
    """
    if first_row is None:
        return _load(source, dtype, budget, vector_room, None)
    checksum = Checksum(first_row, source.shape[1])
    rows = _load(source, dtype, budget, vector_room, checksum)
    if not isinstance(rows, Streamed):
        checksum.add(rows.matrix())
    rows.checksum = checksum.value
    return rows


def _load(
    source: Source,
    dtype: np.dtype[Any],
    budget: float,
    vector_room: float,
    of_streamed: Checksum | None,
) -> Rows:
    block_bytes = min(_BLOCK_BYTES, budget / 8)
    blocks = _blocks(source, dtype, block_bytes)
    size = math.prod(source.shape) * dtype.itemsize
    if source.n_stored is not None:
        size = source.n_stored * (dtype.itemsize + 4) + 4 * source.shape[0]
    if isinstance(source, InMemory) and size <= budget:
        return rows_of(source.matrix, dtype, vector_room)
    if source.n_stored is not None:
        # The count of entries may be an estimate, so it is the blocks that tell whether they fit.
        held, size = deque[Any](), 0
        for block in blocks:
            held.append(block)
            values = block.nnz * max(dtype.itemsize, block.dtype.itemsize)
            size += values + block.indices.nbytes + block.indptr.nbytes
            if 2 * size > budget:  # Joining the blocks needs them twice.
                blocks = _after(held, blocks)
                break
        else:
            return rows_of(scipy.sparse.vstack(held, format="csr"), dtype, vector_room)
    elif size <= budget:
        return rows_of(_dense(source, dtype, blocks), dtype, vector_room)
    if of_streamed is not None:  # On their way, which saves reading them back.
        blocks = _summed(blocks, dtype, of_streamed)
    return Streamed(blocks, source.shape, dtype, block_bytes, vector_room)


def _blocks(source: Source, dtype: np.dtype[Any], block_bytes: float) -> Iterator[Any]:
    for start, stop in _spans(source, dtype, block_bytes):
        beat()
        yield canonical(source.read(start, stop))


def _spans(source: Source, dtype: np.dtype[Any], block_bytes: float) -> Iterator[tuple[int, int]]:
    """The first row and the end of each block."""
    (n_rows, n_columns), done = source.shape, 0
    if source.n_stored is None:
        height = max(1, int(block_bytes // max(n_columns * dtype.itemsize, 1)))
        yield from ((start, min(start + height, n_rows)) for start in range(0, n_rows, height))
        return
    for lengths in source.row_lengths(0, n_rows):
        for span in spans_by_size(sparse_bytes(lengths, dtype), block_bytes):
            yield done + span.start, done + span.stop
        done += len(lengths)


def _summed(blocks: Iterator[Any], dtype: np.dtype[Any], checksum: Checksum) -> Iterator[Any]:
    for block in blocks:
        converted = rows_of(block, dtype).matrix()
        checksum.add(converted)
        yield converted


def _after(held: deque[Any], rest: Iterator[Any]) -> Iterator[Any]:
    """`held` and then `rest`. Unlike `itertools.chain`, it lets go of each block as it passes."""
    while held:
        yield held.popleft()
    yield from rest


def _dense(source: Source, dtype: np.dtype[Any], blocks: Iterator[Any]) -> Any:
    if source.fills_in_place and source.dtype == dtype:
        return source.read(0, source.shape[0])
    array, start = np.empty(source.shape, dtype), 0
    for block in blocks:
        array[start : (start := start + len(block))] = block
    return array
