"""Arrays with a row for each sample, such as codes, that are too large for the worker's budget."""

import math
import mmap
import os
import tempfile
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._kernels.arrays import put_rows
from .._types import Array

_STRETCH_BYTES = 1 << 21


@contextmanager
def on_scratch_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            f"cannot keep a scratch copy of the shard in {tempfile.gettempdir()} ({error}): "
            "set TMPDIR on the workers to a larger disk"
        ) from error


class Spilled(np.ndarray[Any, Any]):
    """An array in an unnamed file. Indexing copies, and releases the pages that it touched, since
    Dask counts a mapped page as the worker's memory. Work on all of it goes by `stretches`."""

    _pages: mmap.mmap | None = None

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: np.dtype[Any]) -> "Spilled":
        """It starts as zeros."""
        size = math.prod(shape) * dtype.itemsize
        with on_scratch_disk(), tempfile.TemporaryFile(prefix="spring_dist") as file:
            file.truncate(size)
            if hasattr(os, "posix_fallocate"):  # Or a full disk would show as a bus error.
                os.posix_fallocate(file.fileno(), 0, size)
            pages = mmap.mmap(file.fileno(), size)
        array = cls(shape, dtype, pages)
        array._pages = pages
        return array

    def __getitem__(self, index: Any) -> Any:
        plain = np.asarray(self)
        parts = [np.array(plain[part]) for part, _ in self._in_parts(index)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def __setitem__(self, index: Any, rows: Any) -> None:
        plain, has_each_row = np.asarray(self), np.ndim(rows) == self.ndim and len(rows) > 1
        for part, places in self._in_parts(index):
            plain[part] = rows[places] if has_each_row else rows

    def _in_parts(self, index: Any) -> Iterator[tuple[Any, slice]]:
        """Parts of `index` that each lie in one stretch, with their places in it. The pages of a
        part are released after its use, or a scattered batch would map the whole file at once."""
        rows: Any = range(0)
        if isinstance(index, slice):
            rows = range(len(self))[index]
        elif isinstance(index, np.ndarray) and index.ndim == 1 and index.dtype.kind == "i":
            rows = index if (index[1:] >= index[:-1]).all() else rows
        if self._pages is None or not len(rows) or not 0 <= rows[0] <= rows[-1]:
            yield index, slice(None)
            self._release(0, len(self))
            return
        start, height = 0, _stretch_height(self)
        while start < len(rows):
            part = rows[start : (stop := bisect_left(rows, rows[start] + height, start))]
            is_range = isinstance(part, range)
            yield slice(part.start, part.stop, part.step) if is_range else part, slice(start, stop)
            self._release(part[0], part[-1] + 1)
            start = stop

    def _release(self, first_row: int, stop_row: int) -> None:
        """The system maps the neighbours of a page with it, so those are released too."""
        if self._pages is not None and hasattr(mmap, "MADV_DONTNEED"):
            start = max(int(first_row) * self.strides[0] // _STRETCH_BYTES - 1, 0)
            stop = int(stop_row) * self.strides[0] // _STRETCH_BYTES + 2
            span = start * _STRETCH_BYTES, (stop - start) * _STRETCH_BYTES
            self._pages.madvise(mmap.MADV_DONTNEED, *span)


def zeros(shape: tuple[int, ...], dtype: Any, room: float) -> Array:
    """On disk if they take more than `room` bytes."""
    fits = math.prod(shape) * np.dtype(dtype).itemsize <= room
    return np.zeros(shape, dtype) if fits else Spilled.empty(shape, np.dtype(dtype))


def _stretch_height(array: Array) -> int:
    return max(1, _STRETCH_BYTES * len(array) // array.nbytes)


def stretches(array: Array) -> list[slice]:
    """All the rows of `array`, in pieces if it is on disk."""
    if not isinstance(array, Spilled):
        return [slice(0, len(array))]
    height = _stretch_height(array)
    return [slice(at, min(at + height, len(array))) for at in range(0, len(array), height)]


def parts_of(array: Array) -> Iterator[Array]:
    """The `stretches` of `array`, in memory."""
    return (array[span] for span in stretches(array))


def sum_of(array: Array) -> float:
    return float(sum(part.sum() for part in parts_of(array)))


def empty_like(array: Array) -> Array:
    """On disk if `array` is."""
    return (Spilled if isinstance(array, Spilled) else np).empty(array.shape, array.dtype)


def mapped(function: Callable[[Array], Array], array: Array) -> Array:
    """`function`, which keeps the shape and dtype, of each row. On disk if `array` is."""
    if not isinstance(array, Spilled):
        return function(array)
    out = empty_like(array)
    for span in stretches(array):
        out[span] = function(array[span])
    return out


def largest_at(values: Array, count: int) -> Array:
    """The places of the `count` largest values, sorted. Of equal values the first are taken."""
    best = [at.start + _largest_in(values[at], count) for at in stretches(values)]
    found = np.sort(np.concatenate(best))
    return np.sort(found[np.argsort(-values[found], kind="stable")[:count]])


def _largest_in(values: Array, count: int) -> Array:
    least = np.partition(values, -count)[-count] if count < len(values) else -np.inf
    places = np.flatnonzero(~(values < least))
    return places[np.argsort(-values[places], kind="stable")[:count]]


def copy_into(target: Array, source: Array) -> None:
    if not isinstance(source, np.ndarray):  # Both are on a device.
        target[:] = source
        return
    for span in stretches(target if isinstance(target, Spilled) else source):
        put_rows(target, span, source[span])


def copy_of(array: Array) -> Array:
    """On disk if `array` is."""
    if not isinstance(array, np.ndarray):
        return array.copy()
    copy = empty_like(array)
    copy_into(copy, array)
    return copy
