"""Shards larger than the worker's memory budget, read from disk in every pass."""

import math
import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.heartbeat import beat
from .._types import Array, Batch, Index
from .rows import (
    DenseRows,
    Rows,
    SparseRows,
    count_of,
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
from .spilled import on_scratch_disk, stretches, zeros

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

    @classmethod
    def joined(cls, parts: Sequence["Streamed"]) -> "Streamed":
        """Their rows, which stay in their files."""
        if len(parts) == 1:
            return parts[0]
        first, n_rows = parts[0], sum(part.shape[0] for part in parts)
        budgets = len(parts) * first.block_bytes, len(parts) * first.vector_room
        whole, start = cls((), (n_rows, first.shape[1]), first.dtype, *budgets), 1
        if first.is_sparse:
            whole.indptr, whole.n_stored = zeros((n_rows + 1,), np.int64, whole.vector_room), 0
        for part in parts:
            whole._values.extend(part._values)
            whole._columns.extend(part._columns)
            if whole.n_stored is not None:
                for span in stretches(part.indptr):
                    ends = part.indptr[span] + whole.n_stored
                    whole.indptr[start + span.start - 1 : start + span.stop - 1] = ends
                whole.n_stored, start = int(ends[-1]), start + part.shape[0]
        return whole

    def tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Any]]:
        blocks = self._blocks(batch)
        with ThreadPoolExecutor(1) as reader:
            reads = (reader.submit(self._read, block) for block in blocks)
            ahead = next(reads, None)
            for block in blocks:
                assert ahead is not None
                this, ahead, first = ahead, next(reads, None), 0
                for index in block:
                    beat()
                    own = slice(first, first := first + count_of(index))
                    yield index, this.result().tile(own)

    def tile(self, index: Index) -> Any:
        return self._read([index]).tile(slice(0, count_of(index)))

    def _blocks(self, batch: Batch) -> list[list[Index]]:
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

    def _sized_tiles(self, batch: Batch) -> Iterator[tuple[Index, int]]:
        """The rows of each tile, and their bytes."""
        (n_rows, n_columns), itemsize = self.shape, self.dtype.itemsize
        if not self.is_sparse:
            most = max(1, int(self.block_bytes // (n_columns * itemsize)))
            for index in spans(n_rows, batch, min(dense_height(n_columns, itemsize), most)):
                yield index, count_of(index) * n_columns * itemsize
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


def rebuilt(rows: Rows, alter: Callable[[Any], Any], n_columns: int) -> Rows:
    """New rows from `alter`, which takes a few of them. They lie on disk if `rows` do."""
    own = rows.original
    if not isinstance(own, Streamed):
        return rows.like(rows_of(alter(own.matrix()), own.dtype, own.vector_room))
    blocks, shape = (alter(own.native(tile)) for _, tile in own.tiles()), (own.shape[0], n_columns)
    return rows.like(Streamed(blocks, shape, own.dtype, own.block_bytes, own.vector_room))


class _File:
    """It vanishes with this object or its process."""

    def __init__(self) -> None:
        with on_scratch_disk():
            # Unbuffered, so that closing it has nothing left to write to a full disk.
            self._file = tempfile.TemporaryFile(buffering=0, prefix="spring_dist")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._position = threading.Lock()  # The threads that read share the file's.

    def append(self, rest: Array) -> None:
        with on_scratch_disk():
            while len(rest):
                rest = rest[self._file.write(rest.data) :]

    def read_into(self, target: memoryview, start: int) -> int:
        with self._position:
            self._file.seek(start)
            if not (count := self._file.readinto(target)):
                raise OSError("the scratch copy of the shard has been cut off")
        return count


class _Scratch:
    """A flat array in one or more files."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._dtype, self._files, self._starts, self.nbytes = dtype, list[_File](), list[int](), 0

    def append(self, values: Array) -> None:
        if not self._files:
            self._files, self._starts = [_File()], [0]
        own = np.ascontiguousarray(values, self._dtype).reshape(-1).view(np.uint8)
        self._files[-1].append(own)
        self.nbytes += len(own)

    def extend(self, other: "_Scratch") -> None:
        self._files += other._files
        self._starts += [self.nbytes + start for start in other._starts]
        self.nbytes += other.nbytes

    def read(self, starts: Array, stops: Array) -> Array:
        out = np.empty((stops - starts).sum(), self._dtype)
        rest, size = out.view(np.uint8).data, self._dtype.itemsize
        for start, stop in zip((starts * size).tolist(), (stops * size).tolist(), strict=True):
            while start < stop:
                at = bisect_right(self._starts, start) - 1
                count = self._files[at].read_into(rest[: stop - start], start - self._starts[at])
                start, rest = start + count, rest[count:]
        return out
