"""Shards larger than the worker's memory budget, read from disk in every pass."""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.heartbeat import beat
from .._turns import Ask, in_turns
from .._types import Array, Index
from .rows import DenseRows, Rows, SparseRows, dense_height, rows_of, spans, within
from .spilled import on_scratch_disk

_RUN_BYTES = 1 << 16  # A read this long costs little more than its seek.
_FEWEST_RUNS = 128  # In a batch, so that it is a fair sample of a file that is sorted by class.

_sharing: ContextVar[Ask | None] = ContextVar("sharing", default=None)


class Streamed(Rows):
    """Rows in unnamed scratch files, which any source is copied to once, decoded and in `dtype`.

    The next block is read while this one is worked on.
    """

    def __init__(
        self, blocks: Iterable[Any], shape: tuple[int, int], dtype: np.dtype[Any], height: int
    ) -> None:
        """`blocks` are all dense, or all canonical CSR. A read takes at most `height` rows."""
        self.shape, self.dtype, self.n_stored = shape, dtype, None
        self._values, self._columns = _Scratch(dtype), _Scratch(np.dtype(np.int32))
        lengths = []
        for block in blocks:
            beat()
            if scipy.sparse.issparse(block):
                self._columns.append(block.indices)
                lengths.append(np.diff(block.indptr))
                block = block.data
            self._values.append(block)
        if lengths:
            self._indptr = np.cumsum(np.concatenate([[0], *lengths]), dtype=np.int64)
            self.n_stored = int(self._indptr[-1])
        self._height = height
        self._run = max(1, _RUN_BYTES * self.shape[0] // max(self._values.nbytes, 1))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Runs of neighbouring rows. A random rotation makes every row as likely as any other."""
        n_rows, run = self.shape[0], max(1, min(self._run, size // _FEWEST_RUNS))
        n_runs = -(-size // run)
        starts = np.sort(rng.choice(n_rows - size + n_runs, n_runs, replace=False))
        starts += (run - 1) * np.arange(n_runs) + rng.integers(n_rows)
        rows = (starts[:, None] + np.arange(run)).reshape(-1)[:size]
        rows %= n_rows  # In place, since a batch of tall data may be much of the budget.
        rows.sort()
        return rows

    def deal(self, first: int, size: int) -> Array:
        return self.draw(np.random.default_rng(first), size)

    def tiles(self, batch: Array | None = None) -> Iterator[tuple[Index, Any]]:
        # A batch is short, so it is read tile by tile for the reads to overlap anything.
        tile_height = dense_height(self.shape[1], self.dtype.itemsize)
        height = min(self._height, 2 * tile_height) if not self.is_sparse else self._height
        blocks = list(spans(self.shape[0], batch, height))
        ask, which = _sharing.get(), (id(self), None if batch is None else batch.tobytes())
        with ThreadPoolExecutor(1) as reader:
            ahead: dict[int, Future[Rows]] = {}

            def read(number: int) -> Rows:
                this = ahead.pop(number, None) or reader.submit(self._read, blocks[number])
                if number + 1 < len(blocks):
                    ahead[number + 1] = reader.submit(self._read, blocks[number + 1])
                return this.result()

            for number, block in enumerate(blocks):
                rows = read(number) if ask is None else ask((number, which, read))
                for span, tile in rows.tiles():
                    yield within(block, span), tile

    def _read(self, index: Index) -> Rows:
        rows = np.arange(index.start, index.stop) if isinstance(index, slice) else index
        breaks = np.flatnonzero(np.diff(rows) != 1) + 1
        starts, stops = rows[np.r_[0, breaks]], rows[np.r_[breaks - 1, -1]] + 1
        n_columns = self.shape[1]
        if not self.is_sparse:
            values = self._values.read(starts * n_columns, stops * n_columns)
            return DenseRows(values.reshape(-1, n_columns))
        indptr = np.cumsum(np.r_[0, self._indptr[rows + 1] - self._indptr[rows]], dtype=np.int32)
        bounds = self._indptr[starts], self._indptr[stops]
        return SparseRows(
            indptr, self._columns.read(*bounds), self._values.read(*bounds), n_columns
        )


def sharing_reads(functions: Sequence[Callable[[], Any]]) -> list[Any]:
    """The functions' results. A block that several of them pass over is read once."""

    def job(function: Callable[[], Any], ask: Ask) -> Any:
        _sharing.set(ask)
        return function()

    def serve(requests: dict[int, Any]) -> dict[int, Rows]:
        number, which, read = max(requests.values(), key=lambda request: request[0])
        takers = [job for job, request in requests.items() if request[:2] == (number, which)]
        return dict.fromkeys(takers, read(number))

    return in_turns([partial(job, function) for function in functions], serve)


def rebuilt(rows: Rows, alter: Callable[[Any], Any], n_columns: int) -> Rows:
    """New rows from `alter`, which takes a few of them. They lie on disk if `rows` do."""
    if isinstance(rows, Streamed):
        blocks = (alter(rows.native(tile)) for _, tile in rows.tiles())
        new: Rows = Streamed(blocks, (rows.shape[0], n_columns), rows.dtype, rows._height)
    else:
        new = rows_of(alter(rows.matrix()), rows.dtype)
    new.vector_room = rows.original.vector_room
    return new


class _Scratch:
    """A flat array in a file that vanishes with this object or its process."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._dtype = dtype
        with on_scratch_disk():
            # Unbuffered, so that closing it has nothing left to write to a full disk.
            self._file = tempfile.TemporaryFile(buffering=0, prefix="spring_dist")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.nbytes = 0

    def append(self, values: Array) -> None:
        rest = np.ascontiguousarray(values, self._dtype).reshape(-1).view(np.uint8)
        self.nbytes += len(rest)
        with on_scratch_disk():
            while len(rest):
                rest = rest[self._file.write(rest.data) :]

    def read(self, starts: Array, stops: Array) -> Array:
        out = np.empty((stops - starts).sum(), self._dtype)
        rest, size = out.view(np.uint8).data, self._dtype.itemsize
        for start, stop in zip((starts * size).tolist(), (stops * size).tolist(), strict=True):
            os.preadv(self._file.fileno(), [rest[: stop - start]], start)
            rest = rest[stop - start :]
        return out
