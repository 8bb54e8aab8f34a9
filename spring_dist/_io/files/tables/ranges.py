"""A large table, of which the coordinator counts the lines and each worker parses its own."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ...._backends.cpus import allowed_cpus
from ...._types import Array
from ..lazy import OnDisk
from ..messages import Refusal, reading
from .body import Body, Rows
from .pieces import Piece


class _Range(NamedTuple):
    piece: Piece
    """Without its data."""
    n_bytes: int
    n_rows: int
    is_counted: bool
    """Whether its rows are simply its lines."""


def find_ranges(body: Body, pieces: Iterable[Piece]) -> tuple["Ranges", str | None]:
    """The table, and the name of its last row. Only its ends and odd pieces are parsed."""
    ranges: list[_Range] = []
    names: list[str] = []
    for piece in pieces:
        n_rows = piece.n_lines
        if not (is_counted := piece.is_plain and bool(ranges) and not piece.is_last):
            rows = body.without_tallies(body.rows(piece))
            n_rows, names = len(rows.values), rows.names() if piece.is_last else []
        ranges.append(_Range(piece._replace(data=b""), len(piece.data), n_rows, is_counted))
    source = Ranges(body, ranges)
    if body.layout.labels:
        source.find_row_names = source.names
    return source, names[-1] if names else None


class Ranges(OnDisk):
    def __init__(self, body: Body, ranges: list[_Range]) -> None:
        self.file, self._body, self._ranges = body.records.text.file, body, ranges
        self._edges = [0, *accumulate(span.n_rows for span in ranges)]
        self.shape, self.dtype = (self._edges[-1], len(body.layout.numeric)), np.dtype(np.float64)

    def _holding(self, start: int, stop: int) -> slice:
        return slice(bisect_right(self._edges, start) - 1, bisect_left(self._edges, stop))

    def narrowed(self, start: int, stop: int) -> tuple[OnDisk, int, int]:
        held = self._holding(start, stop)
        offset = self._edges[held.start]
        return Ranges(self._body, self._ranges[held]), start - offset, stop - offset

    def blocks(self, start: int, stop: int) -> Iterator[Array]:
        held = self._holding(start, stop)
        parsed = self._parsed(self._ranges[held], with_labels=False)
        for rows, offset in zip(parsed, self._edges[held], strict=True):
            yield rows.values[max(start - offset, 0) : stop - offset]

    def read(self, start: int, stop: int) -> Array:
        """On all cores, since here no workers share them."""
        rows = np.empty((stop - start, self.shape[1]))

        def fill(span: tuple[int, int]) -> None:
            for block in self.blocks(*span):
                rows[span[0] - start : span[1] - start] = block

        cuts = sorted({start, stop, *(edge for edge in self._edges if start < edge < stop)})
        pool = ThreadPoolExecutor(allowed_cpus())
        try:
            with reading(self.file):
                list(pool.map(fill, pairwise(cuts)))
        finally:
            pool.shutdown(cancel_futures=True)
        return rows

    def names(self) -> list[str]:
        parsed = self._parsed(self._ranges, with_labels=True)
        return [name for rows in parsed for name in rows.names()][: self.shape[0]]

    def _parsed(self, ranges: list[_Range], with_labels: bool) -> Iterator[Rows]:
        with self.file.open("rb") as stream:
            for piece, n_bytes, n_rows, is_counted in ranges:
                stream.seek(piece.offset)
                if len(data := stream.read(n_bytes)) < n_bytes:
                    raise Refusal("it has been cut off since it was opened")
                rows = self._body.rows(piece._replace(data=data), with_labels or not is_counted)
                rows = rows if is_counted else self._body.without_tallies(rows)
                if len(rows.values) != n_rows:
                    raise Refusal("it has changed since it was opened")
                yield rows
