"""Rows from anywhere in a source, in any order."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.cpus import memory_per_worker
from .._kernels.pool import n_threads
from .._rows.rows import Rows, lengths_of
from .._types import Array
from .loading import block_spans, load, stacked
from .source import InMemory, Source, canonical, float_dtype

_SHARE_FOR_THE_COPY = 0.25  # Of a worker's memory.


def scattered(source: Source, rows: Array, budget: int | None) -> Source:
    """Those rows, as the source of a shard. `budget` is `worker_memory`."""
    if not source.is_in_memory:
        return _Scattered(source, rows, budget)
    first, last = int(rows.min()), int(rows.max())
    return InMemory(canonical(source.read(first, last + 1))[rows - first])


class _Scattered(Source):
    """Files are slow to read row by row. So the first read copies all its rows, in one pass."""

    def __init__(self, source: Source, rows: Array, budget: int | None) -> None:
        in_order = np.sort(rows)
        self._wanted, self._places = _Wanted(source, in_order), np.searchsorted(in_order, rows)
        self.shape, self.dtype = self._wanted.shape, source.dtype
        self.n_stored, self._budget = self._wanted.n_stored, budget

    @cached_property
    def _copy(self) -> Rows:
        cuts = np.unique(np.linspace(0, self.shape[0], n_threads() + 1).astype(int)).tolist()
        parts = list(map(self._wanted.part, cuts[:-1], cuts[1:]))
        room = _SHARE_FOR_THE_COPY * (self._budget or memory_per_worker())
        return load(parts, float_dtype(self.dtype), room)

    def read(self, start: int, stop: int) -> Any:
        return self._copy.native(self._copy.tile(self._places[start:stop]))

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        yield lengths_of(self._copy.indptr, self._places[start:stop])


class _Wanted(Source):
    """Sorted rows of a source. A read skips the blocks that hold none of them."""

    def __init__(self, source: Source, rows: Array) -> None:
        first, last = int(rows[0]), int(rows[-1])
        self._source, self._rows = source.part(first, last + 1), rows - first
        self.shape, self.dtype = (len(rows), source.shape[1]), source.dtype
        if source.n_stored is not None:
            self.n_stored = source.n_stored * len(rows) // source.shape[0]

    def read(self, start: int, stop: int) -> Any:
        rows, blocks = self._rows[start:stop], []
        stretch = self._source.part(int(rows[0]), int(rows[-1]) + 1)
        rows = rows - rows[0]
        for low, high in block_spans(stretch, float_dtype(self.dtype)):
            if len(own := rows[np.searchsorted(rows, low) : np.searchsorted(rows, high)]):
                block = canonical(stretch.read(int(own[0]), int(own[-1]) + 1))
                blocks.append(block[own - own[0]])
        return (stacked if scipy.sparse.issparse(blocks[0]) else np.concatenate)(blocks)
