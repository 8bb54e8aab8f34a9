"""Matrices that lie in chunks of rows on a cluster, as Dask's and Ray's do."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._types import Array
from .source import Source, equal_lengths


class Chunk(NamedTuple):
    handle: Any
    """What its engine finds it by."""
    n_rows: int
    n_stored: int | None = None
    holders: Sequence[str] = ()


class Chunks(Source):
    """The rows of some chunks, from row `first` of them on. It holds handles only."""

    def __init__(
        self, chunks: Sequence[Chunk], shape: tuple[int, int], dtype: np.dtype[Any], first: int = 0
    ) -> None:
        self._chunks = [chunk for chunk in chunks if chunk.n_rows]
        self._starts = list(accumulate((c.n_rows for c in self._chunks), initial=-first))
        self.shape, self.dtype = shape, dtype
        if any(chunk.n_stored is not None for chunk in self._chunks):
            self.n_stored = sum(
                (shape[1] * chunk.n_rows if chunk.n_stored is None else chunk.n_stored)
                * (span.stop - span.start)
                // chunk.n_rows
                for chunk, span in self._pieces(0, shape[0])
            )

    def fetch(self, pieces: list[tuple[Any, slice]]) -> list[Any]:
        """Those rows of the chunks with those handles."""
        raise NotImplementedError

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[Chunk, slice]]:
        for index in range(bisect_right(self._starts, start) - 1, len(self._chunks)):
            chunk, offset = self._chunks[index], self._starts[index]
            if offset >= stop:
                return
            yield chunk, slice(max(start - offset, 0), min(stop - offset, chunk.n_rows))

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        for chunk, span in self._pieces(start, stop):
            n_stored = self.shape[1] * chunk.n_rows if chunk.n_stored is None else chunk.n_stored
            yield from equal_lengths(n_stored, chunk.n_rows, span.start, span.stop)

    def read(self, start: int, stop: int) -> Any:
        blocks = self.fetch([(chunk.handle, span) for chunk, span in self._pieces(start, stop)])
        if self.n_stored is not None or any(map(scipy.sparse.issparse, blocks)):
            return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, blocks)), format="csr")
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def part(self, start: int, stop: int) -> Source:
        chunks, spans = zip(*self._pieces(start, stop), strict=True)
        part = type(self)(chunks, (stop - start, self.shape[1]), self.dtype, spans[0].start)
        if self.n_stored is not None and part.n_stored is None:
            part.n_stored = part.shape[0] * part.shape[1]  # All shards are sparse, or none is.
        return part

    def location(self, start: int, stop: int) -> str | None:
        rows: Counter[str] = Counter()
        for chunk, span in self._pieces(start, stop):
            rows.update(dict.fromkeys(chunk.holders, span.stop - span.start))
        return max(rows, key=rows.__getitem__, default=None)
