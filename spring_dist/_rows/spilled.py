"""Arrays with a row for each sample, such as codes, that are too large for the worker's budget."""

import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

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
    """An array in an unnamed file. Indexing copies, and then lets go of the pages that it touched,
    since Dask counts a mapped page as the worker's memory."""

    _pages: mmap.mmap | None = None

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: np.dtype[Any]) -> "Spilled":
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
        rows = np.array(np.asarray(self)[index])
        self._let_go()
        return rows

    def __setitem__(self, index: Any, rows: Any) -> None:
        np.asarray(self)[index] = rows
        self._let_go()

    def _let_go(self) -> None:
        if self._pages is not None and hasattr(mmap, "MADV_DONTNEED"):
            self._pages.madvise(mmap.MADV_DONTNEED)


def stretches(array: Array) -> list[slice]:
    """All the rows of `array`, in pieces if it is on disk."""
    if not isinstance(array, Spilled):
        return [slice(None)]
    height = max(1, _STRETCH_BYTES * len(array) // array.nbytes)
    return [slice(start, start + height) for start in range(0, len(array), height)]


def copy_into(target: Array, source: Array) -> None:
    for span in stretches(target if isinstance(target, Spilled) else source):
        target[span] = source[span]


def copy_of(array: Array) -> Array:
    """On disk if `array` is."""
    copy = (Spilled if isinstance(array, Spilled) else np).empty(array.shape, array.dtype)
    copy_into(copy, array)
    return copy
