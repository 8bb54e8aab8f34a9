"""New rows that are made from a shard's own, such as those that preprocessing leaves."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._kernels.pool import n_threads
from .._rows.rows import Rows, spans
from .._rows.streamed import Streamed
from .._types import Array
from .loading import load, stacked
from .source import Source, pointed_lengths

Run = tuple[slice, Callable[[Any], Any]]
"""Neighbouring rows, and what becomes of any dense or CSR block of them."""

_LEAST_PART = 1 << 20  # Entries that are worth a thread.


def altered(rows: Rows, runs: list[Run], n_columns: int, room: float) -> Rows:
    """They are in memory if they fit in `room` beside the old ones, even if those are on disk."""
    old = rows.original
    n_entries = np.prod(old.shape, dtype=float) if old.n_stored is None else old.n_stored
    held = 0 if isinstance(old, Streamed) else n_entries * (old.dtype.itemsize + 4 * old.is_sparse)
    n_parts, n_rows = min(n_threads(), 1 + int(n_entries // _LEAST_PART)), old.shape[0]
    pieces = spans(n_rows, None, -(-n_rows // n_parts))
    parts = [_Altered(old, piece, runs, n_columns) for piece in pieces]
    new = load(parts, old.dtype, max(room - held, room / 8), old.vector_room)
    new.checksum = old.checksum
    return rows.like(new)


class _Altered(Source):
    def __init__(self, rows: Rows, span: Any, runs: list[Run], n_columns: int) -> None:
        self._rows, self._start, self._runs = rows, span.start, runs
        self.shape, self.dtype = (span.stop - span.start, n_columns), rows.dtype
        self.n_stored = rows.n_stored

    def read(self, start: int, stop: int) -> Any:
        rows, start, stop = self._rows, self._start + start, self._start + stop
        blocks = [
            alter(rows.viewed(tile))
            for run, alter in self._runs
            if run.start < stop and start < run.stop
            for _, tile in rows.tiles(slice(max(start, run.start), min(stop, run.stop)))
        ]
        return (stacked if scipy.sparse.issparse(blocks[0]) else np.concatenate)(blocks)

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        return pointed_lengths(self._rows.indptr, self._start + start, self._start + stop)
