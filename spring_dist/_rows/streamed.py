"""Shards larger than the worker's memory budget, read from disk in every pass."""

import math
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.heartbeat import beat
from .._types import Array, Index
from .rows import (
    DenseRows,
    Rows,
    SparseRows,
    dense_height,
    lengths_of,
    listed,
    rows_of,
    spans,
    spans_by_size,
    sparse_bytes,
    sparse_spans,
    within,
)
from .spilled import on_scratch_disk, zeros

_READ_BYTES = 6 << 20


class Streamed(Rows):
    """Rows in unnamed scratch files, which any source is copied to once, decoded and in `dtype`.

    The next block is read while this one is worked on. Its tiles are those that the same rows have
    in memory, unless one of those is larger than a block.
    """

    def __init__(
        self,
        blocks: Iterable[Any],
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        block_bytes: float,
        vector_room: float = math.inf,
    ) -> None:
        """`blocks` are all dense, or all canonical CSR. A read takes about `block_bytes`."""
        self.shape, self.dtype, self.n_stored = shape, dtype, None
        self.block_bytes, self.vector_room = block_bytes, vector_room
        self._values, self._columns = _Scratch(dtype), _Scratch(np.dtype(np.int32))
        n_rows = 0
        for block in blocks:
            beat()
            if scipy.sparse.issparse(block):
                if self.n_stored is None:
                    self.indptr, self.n_stored = zeros((shape[0] + 1,), np.int64, vector_room), 0
                ends = block.indptr[1:].astype(np.int64) + self.n_stored
                self.indptr[n_rows + 1 : n_rows + 1 + len(ends)] = ends
                n_rows, self.n_stored = n_rows + len(ends), self.n_stored + int(block.indptr[-1])
                self._columns.append(block.indices)
                block = block.data
            self._values.append(block)

    def tiles(self, batch: Array | None = None) -> Iterator[tuple[Index, Any]]:
        blocks = self._blocks(batch)
        with ThreadPoolExecutor(1) as reader:
            reads = (reader.submit(self._read, block) for block in blocks)
            ahead = next(reads, None)
            for block in blocks:
                assert ahead is not None
                this, ahead, first = ahead, next(reads, None), 0
                for index in block:
                    beat()
                    own = slice(first, first := first + _count(index))
                    yield index, this.result().tile(own)

    def _blocks(self, batch: Array | None) -> list[list[Index]]:
        """The tiles of each read. Reads are short, so that even a batch overlaps them with work."""
        blocks: list[list[Index]] = []
        held, most = math.inf, min(self.block_bytes, _READ_BYTES)
        for index, size in self._sized_tiles(batch):
            if held + size > most:
                blocks.append([])
                held = 0
            blocks[-1].append(index)
            held += size
        return blocks

    def _sized_tiles(self, batch: Array | None) -> Iterator[tuple[Index, int]]:
        """The rows of each tile, and their bytes."""
        (n_rows, n_columns), itemsize = self.shape, self.dtype.itemsize
        if not self.is_sparse:
            most = max(1, int(self.block_bytes // (n_columns * itemsize)))
            for index in spans(n_rows, batch, min(dense_height(n_columns, itemsize), most)):
                yield index, _count(index) * n_columns * itemsize
            return
        for index in sparse_spans(self.indptr, batch):
            sizes = sparse_bytes(lengths_of(self.indptr, index), self.dtype)
            for span in spans_by_size(sizes, self.block_bytes):
                yield within(index, span), int(sizes[span].sum())

    def _read(self, block: list[Index]) -> DenseRows | SparseRows:
        first, last, n_columns = block[0], block[-1], self.shape[1]
        index: Index
        if isinstance(first, slice) and isinstance(last, slice):
            index = slice(first.start, last.stop)
            starts, stops = np.array([first.start]), np.array([last.stop])
        else:
            index = np.concatenate(list(map(listed, block)))
            breaks = np.flatnonzero(np.diff(index) != 1) + 1
            starts, stops = index[np.r_[0, breaks]], index[np.r_[breaks - 1, -1]] + 1
        if not self.is_sparse:
            values = self._values.read(starts * n_columns, stops * n_columns)
            return DenseRows(values.reshape(-1, n_columns))
        indptr = np.cumsum(np.r_[0, lengths_of(self.indptr, index)], dtype=np.int32)
        bounds = self.indptr[starts], self.indptr[stops]
        return SparseRows(
            indptr, self._columns.read(*bounds), self._values.read(*bounds), n_columns
        )


def _count(index: Index) -> int:
    return index.stop - index.start if isinstance(index, slice) else len(index)


def rebuilt(rows: Rows, alter: Callable[[Any], Any], n_columns: int) -> Rows:
    """New rows from `alter`, which takes a few of them. They lie on disk if `rows` do."""
    own = rows.original
    if not isinstance(own, Streamed):
        return rows.like(rows_of(alter(own.matrix()), own.dtype, own.vector_room))
    blocks, shape = (alter(own.native(tile)) for _, tile in own.tiles()), (own.shape[0], n_columns)
    return rows.like(Streamed(blocks, shape, own.dtype, own.block_bytes, own.vector_room))


class _Scratch:
    """A flat array in a file that vanishes with this object or its process."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._dtype = dtype
        with on_scratch_disk():
            # Unbuffered, so that closing it has nothing left to write to a full disk.
            self._file = tempfile.TemporaryFile(buffering=0, prefix="spring_dist")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.nbytes = 0
        self._position = threading.Lock()  # The threads that read share the file's.

    def append(self, values: Array) -> None:
        rest = np.ascontiguousarray(values, self._dtype).reshape(-1).view(np.uint8)
        self.nbytes += len(rest)
        with on_scratch_disk():
            while len(rest):
                rest = rest[self._file.write(rest.data) :]

    def read(self, starts: Array, stops: Array) -> Array:
        out = np.empty((stops - starts).sum(), self._dtype)
        rest, size = out.view(np.uint8).data, self._dtype.itemsize
        with self._position:
            for start, stop in zip((starts * size).tolist(), (stops * size).tolist(), strict=True):
                self._file.seek(start)
                while start < stop:
                    if not (count := self._file.readinto(rest[: stop - start])):
                        raise OSError("the scratch copy of the shard has been cut off")
                    start, rest = start + count, rest[count:]
        return out
