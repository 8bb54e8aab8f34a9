"""Sources that stay in their files until a worker reads them."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from ..._backends.heartbeat import beat
from ..._paths import AnyPath
from ..._types import Array
from ..source import InMemory, Source, canonical, float_dtype
from .messages import Caution, Turned, check_fits, reading, size_of

_BLOCK_BYTES = 1 << 23
# Less than a fit of rank 1 holds for each row and column of a sparse matrix, however empty.
_NUMBERS_PER_ROW, _NUMBERS_PER_COLUMN = 4, 32
_LABELS = "row_names", "column_names", "notes", "parts", "grid", "find_obs"


class OnDisk(Source):
    """A description of a matrix in a file. It holds no handle, and nothing for each row."""

    file: AnyPath
    find_row_names: Callable[[], list[str] | None] | None = None

    is_read_whole = False
    """Whether to read any of its rows is to decode them all."""

    @abstractmethod
    def blocks(self, start: int, stop: int) -> Iterator[Any]:
        """Those rows, in the pieces that the format decodes best."""

    @property
    def origin(self) -> AnyPath:
        return self.file

    def files(self) -> list[AnyPath]:
        return [self.file]

    @cached_property
    def row_names(self) -> list[str] | None:  # type: ignore[override]
        """Read on demand, because they grow with the rows and a fit does not need them."""
        with reading(self.file):
            return self.find_row_names() if self.find_row_names else None

    def read(self, start: int, stop: int) -> Any:
        return _Part(self, start, stop).read(0, stop - start)

    def part(self, start: int, stop: int) -> Source:
        return _Part(*self.narrowed(start, stop))

    def narrowed(self, start: int, stop: int) -> tuple["OnDisk", int, int]:
        """The lightest source that has those rows, and their place in it."""
        return self.nameless(), start, stop

    def nameless(self) -> Self:
        bare = copy.copy(self)
        for name in (*_LABELS, "find_row_names"):
            vars(bare).pop(name, None)
        return bare

    def turned(self) -> Source:
        """The transpose, without names. A format that can be read by columns stays on disk."""
        return InMemory(load(self).matrix.T)


class _Part(Source):
    """Rows of a file. Reads that follow one another share a pass, so nothing is decoded twice."""

    fills_in_place = True

    def __init__(self, whole: OnDisk, start: int, stop: int) -> None:
        self._whole, self._start, self._stop = whole, start, stop
        self.shape, self.dtype = (stop - start, whole.shape[1]), whole.dtype
        if whole.n_stored is not None:
            self.n_stored = whole.n_stored * (stop - start) // max(whole.shape[0], 1)
        self._pass: tuple[int, Iterator[Any], Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Part, (self._whole, self._start, self._stop)

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        return self._whole.row_lengths(self._start + start, self._start + stop)

    def read(self, start: int, stop: int) -> Any:
        if start == stop:
            empty = np.empty((0, self.shape[1]), self.dtype)
            return empty if self.n_stored is None else scipy.sparse.csr_array(empty)
        last, self._pass = self._pass, None
        if last is None or last[0] != start:
            last = start, self._whole.blocks(self._start + start, self._stop), None
        _, blocks, rest = last
        pieces, done, n_rows, dense = [], 0, stop - start, None
        with reading(self._whole.file):
            while done < n_rows:
                beat()
                block = InMemory(next(blocks) if rest is None else rest)
                taken = min(n_rows - done, block.shape[0])
                if self.n_stored is None and taken < n_rows:
                    dense = (
                        np.empty((n_rows, self.shape[1]), self.dtype) if dense is None else dense
                    )
                    dense[done : done + taken] = block.read(0, taken)
                else:
                    pieces.append(block.read(0, taken))
                rest = block.read(taken, block.shape[0]) if taken < block.shape[0] else None
                done += taken
        if stop < self.shape[0]:
            self._pass = stop, blocks, rest
        if dense is not None:
            return dense
        return (
            pieces[0] if len(pieces) == 1 else canonical(scipy.sparse.vstack(pieces, format="csr"))
        )


def cuts(start: int, stop: int, height: int) -> Iterator[tuple[int, int]]:
    """The range, cut at the multiples of `height`."""
    for first in range(start - start % height, stop, height):
        yield max(first, start), min(first + height, stop)


def block_height(n_columns: int, dtype: np.dtype[Any]) -> int:
    return 1 + _BLOCK_BYTES // max(1, n_columns * dtype.itemsize)


def bytes_of(shape: tuple[int, ...], dtype: np.dtype[Any], n_stored: int | None = None) -> int:
    if n_stored is None:
        return shape[0] * shape[1] * dtype.itemsize
    n_numbers = _NUMBERS_PER_ROW * shape[0] + _NUMBERS_PER_COLUMN * shape[1]
    return n_stored * (dtype.itemsize + 4) + n_numbers * float_dtype(dtype).itemsize


def check_loadable(
    shape: tuple[int, ...], dtype: np.dtype[Any], n_stored: int | None = None
) -> None:
    check_fits(bytes_of(shape, dtype, n_stored), f"to work on a {size_of(shape)} matrix")


def load(source: Source) -> InMemory:
    """All its rows, without names."""
    if isinstance(source, InMemory):
        return source
    check_loadable(source.shape, source.dtype, source.n_stored)
    return InMemory(source.read(0, source.shape[0]))


def transposed(source: Source) -> Source:
    turned = source.turned() if isinstance(source, OnDisk) else InMemory(load(source).matrix.T)
    turned.row_names, turned.column_names = source.column_names, source.row_names
    turned.notes, turned.image_shape = source.notes, source.image_shape
    return turned


def oriented(source: Source, transpose: bool | None) -> Source:
    """Where the reader has turned the file, that is the transposing that was asked for."""
    is_turned = any(isinstance(note, Turned) for note in source.notes)
    if transpose is None or (not transpose and not is_turned):
        return source
    if transpose and is_turned:
        note = "That is what transpose=True asks for. For genes as rows, give transpose=False."
        source.notes = [*source.notes, Caution(note)]
        return source
    source = transposed(source)
    source.notes = [
        *source.notes,
        f"Then {'turned back' if is_turned else 'transposed'}, as asked.",
    ]
    return source


def upright(source: Source, what: str, samples: str) -> Source:
    """For a format that has a sample in each column."""
    turned = transposed(source)
    note = Turned(f"Read as {what}, and turned so that {samples} are rows and genes are columns.")
    turned.notes = [note, *source.notes]
    return turned


def settled(source: Source) -> Source:
    """`source`, read now if each worker would otherwise have to read all of it."""
    if not (isinstance(source, OnDisk) and source.is_read_whole):
        return source
    loaded = load(source)
    for name in (*_LABELS, "image_shape"):
        setattr(loaded, name, getattr(source, name))
    return loaded
