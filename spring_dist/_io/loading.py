"""From a source to the rows that a worker holds, in memory or on its disk."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain
from typing import Any

import numpy as np

from .._backends.heartbeat import beat
from .._backends.team import spread
from .._rows.rows import Rows, rows_of, spans_by_size, sparse_bytes
from .._rows.streamed import Streamed
from .._types import Array
from .rereading import Checksum
from .source import InMemory, Source, canonical, csr_view

_BLOCK_BYTES = 1 << 25


def load(
    parts: Sequence[Source],
    dtype: np.dtype[Any],
    budget: float,
    vector_room: float = math.inf,
    first_row: int | None = None,
) -> Rows:
    """The rows of `parts`, in memory if they fit in `budget` bytes. A thread reads each part.

    Given the place of the first row in the whole matrix, they come with their `checksum`.
    """
    (first, *others), starts = parts, [0, *accumulate(part.shape[0] for part in parts)]
    shape, share = (starts[-1], first.shape[1]), 1 / len(parts)
    checksums = [None if first_row is None else Checksum(first_row + at, shape[1]) for at in starts]
    block_bytes, size = min(_BLOCK_BYTES, share * budget / 8), math.prod(shape) * dtype.itemsize
    if first.n_stored is not None:
        size = first.n_stored * (dtype.itemsize + 4) + 4 * shape[0]

    def blocks_of(number: int) -> Iterator[Any]:
        return _blocks(parts[number], dtype, block_bytes, checksums[number])

    def streamed(number: int, blocks: Iterator[Any]) -> Streamed:
        return Streamed(blocks, parts[number].shape, dtype, block_bytes, share * vector_room)

    def fill(number: int) -> None:
        start = starts[number]
        for block in blocks_of(number):
            array[start : (start := start + len(block))] = block

    def held_or_streamed(number: int) -> deque[Any] | Streamed:
        # The count of entries may be an estimate, so it is the blocks that tell whether they fit.
        held, blocks = deque[Any](), blocks_of(number)
        for block in blocks if first.n_stored is not None else ():
            held.append(block)
            sizes[number] += block.data.nbytes + block.indices.nbytes + block.indptr.nbytes
            if 2 * sum(sizes) > budget:  # Joining the blocks needs them twice.
                break
        else:
            if first.n_stored is not None:
                return held
        return streamed(number, _after(held, blocks))

    fills_in_place = first.fills_in_place and first.dtype == dtype and first.n_stored is None
    is_one_read = isinstance(first, InMemory) or fills_in_place
    rows: Rows
    if is_one_read and not others and size <= budget:
        matrix = first.matrix if isinstance(first, InMemory) else first.read(0, shape[0])
        rows = rows_of(canonical(matrix), dtype)
        if checksums[0] is not None:
            checksums[0].add(rows.matrix())
    elif first.n_stored is None and size <= budget:
        array = np.empty(shape, dtype)
        spread(fill, range(len(parts)))
        rows = rows_of(array, dtype)
    else:
        sizes = [0] * len(parts)
        loaded: list[Any] = spread(held_or_streamed, range(len(parts)))
        if all(isinstance(own, deque) for own in loaded):
            rows = rows_of(stacked(list(chain(*loaded))), dtype)
        else:
            for number, own in enumerate(loaded):
                if isinstance(own, deque):
                    loaded[number] = streamed(number, _after(own, iter(())))
            rows = Streamed.joined(loaded)
    rows.vector_room = vector_room
    rows.checksum = sum(checksum.value for checksum in checksums if checksum) % 2**64
    return rows


def _blocks(
    source: Source, dtype: np.dtype[Any], block_bytes: float, checksum: Checksum | None
) -> Iterator[Any]:
    """They are canonical, and in `dtype`."""
    for start, stop in block_spans(source, dtype, block_bytes):
        beat()
        block = rows_of(canonical(source.read(start, stop)), dtype).matrix()
        if checksum is not None:
            checksum.add(block)
        yield block


def block_spans(
    source: Source, dtype: np.dtype[Any], block_bytes: float = _BLOCK_BYTES
) -> Iterator[tuple[int, int]]:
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


def _after(held: deque[Any], rest: Iterator[Any]) -> Iterator[Any]:
    """`held` and then `rest`. Unlike `itertools.chain`, it lets go of each block as it passes."""
    while held:
        yield held.popleft()
    yield from rest


def stacked(blocks: list[Any]) -> Any:
    """CSR blocks as one matrix. Unlike SciPy, it copies on all the threads, and keeps the columns'
    numbers in 32 bits however many entries there are."""
    if len(blocks) == 1:
        return blocks[0]
    ends, n_columns = [0, *accumulate(len(block.data) for block in blocks)], blocks[0].shape[1]
    indices, data = np.empty(ends[-1], _index_for(n_columns)), np.empty(ends[-1], blocks[0].dtype)

    def copy(number: int) -> Array:
        block, span = blocks[number], slice(ends[number], ends[number + 1])
        indices[span], data[span] = block.indices, block.data
        return block.indptr[1:].astype(_index_for(ends[-1])) + span.start

    indptr = np.concatenate([[0], *spread(copy, range(len(blocks)))], dtype=_index_for(ends[-1]))
    return csr_view(indptr, indices, data, n_columns)


def _index_for(largest: int) -> Any:
    return np.int32 if largest < 2**31 else np.int64
