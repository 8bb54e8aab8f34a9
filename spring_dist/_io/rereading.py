"""Rows that are read again in the middle of a fit must be the rows that were read at first.

Their content decides. A file's time would not do: a copy can keep it, a `touch` changes it, and
the nodes may each have their own copy under one path.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._kernels.checksum import dense_checksum, sparse_checksum
from .._paths import AnyPath, Url, is_on_web
from .source import Source

Checksums = Sequence[int]
"""One for each source of a fit, such as the data and its weights."""

_MOST_NAMED = 3
# What the stores call a file's size, version and time of writing.
_VERSION_FIELDS = "size", "ETag", "etag", "generation", "mtime", "LastModified", "created"


class Checksum:
    """Of the blocks that it is given, which follow one another from that row of a matrix."""

    def __init__(self, first_row: int, n_columns: int) -> None:
        self.value, self._row = 0, first_row
        self._keys = np.random.PCG64(0).random_raw(n_columns) | np.uint64(1)

    def add(self, block: Any) -> None:
        """`block` is an array or a canonical CSR matrix."""
        is_sparse = scipy.sparse.issparse(block)
        values = np.ascontiguousarray(block.data if is_sparse else block)
        if values.itemsize > 8:
            values = values.astype(np.float64)
        rest = values.view(f"u{values.itemsize}"), self._keys, self._row
        own = (
            sparse_checksum(block.indptr, block.indices, *rest)
            if is_sparse
            else dense_checksum(*rest)
        )
        self.value, self._row = (self.value + int(own)) % 2**64, self._row + block.shape[0]


def checksum_of(matrix: Any, first_row: int) -> int:
    checksum = Checksum(first_row, matrix.shape[1])
    checksum.add(matrix)
    return checksum.value


class SameRows:
    """The coordinator's record of what the shards have read. Make it before they first read."""

    def __init__(self, sources: Sequence[Source], of_shard: Callable[[Any], Checksums]) -> None:
        self.of_shard = of_shard
        self.whole: Checksums = ()
        self._sources = sources
        self._versions = [{file: _version(file) for file in source.files()} for source in sources]
        self._by_span: dict[tuple[int, int], Checksums] = {}

    def forget(self) -> None:
        """Before all the rows are loaded afresh, in another dtype."""
        self.whole, self._by_span = (), {}

    def compare(self, found: Mapping[tuple[int, int], Checksums]) -> None:
        """Takes the checksums of shards that were just made, by their first rows and their ends.

        They are either all the shards, cut in any way, or some of those of the last such time.
        """
        if found.keys() <= self._by_span.keys():
            for span, checksums in found.items():
                self._require(checksums, self._by_span[span])
            return
        whole = [sum(parts) % 2**64 for parts in zip(*found.values(), strict=True)]
        if self.whole:
            self._require(whole, self.whole)
        else:  # There is no content to go by yet, and the shards may have read different files.
            for number in range(len(self._sources)):
                if changed := self._changed_files(number):
                    raise RuntimeError(
                        f"{changed} changed while it was being read. Run the fit again once "
                        "nothing writes to it"
                    )
        self.whole, self._by_span = whole, dict(found)

    def check_of_copies(self) -> Callable[[Checksums], None]:
        """For a worker to call on the checksums of a copy of all the rows."""
        return partial(_require_same, self.whole, [source.origin for source in self._sources])

    def _require(self, found: Checksums, expected: Checksums) -> None:
        if list(found) != list(expected):
            names = [self._changed_files(n) or own.origin for n, own in enumerate(self._sources)]
            _require_same(expected, names, found)

    def _changed_files(self, number: int) -> str:
        changed = [str(f) for f, old in self._versions[number].items() if _version(f) != old]
        return ", ".join(changed[:_MOST_NAMED]) + " and more" * (len(changed) > _MOST_NAMED)


def _require_same(expected: Checksums, names: Sequence[object], found: Checksums) -> None:
    for first, name, again in zip(expected, names, found, strict=True):
        if again != first:
            raise RuntimeError(
                f"{name or 'the data'} has changed during the fit: rows that were read again are "
                "not those that were read at first. Put it back as it was, or start a new fit"
            )


def _version(path: AnyPath) -> Any:
    """What changes when the file, or any file in the folder, is written or replaced."""
    with suppress(OSError):  # If it cannot be read either, the reader will say why.
        if isinstance(path, Url):
            is_folder = not is_on_web(path) and path.is_dir()
            infos = path.infos_below() if is_folder else [path.info()]
            return {tuple(str(info.get(field)) for field in _VERSION_FIELDS) for info in infos}
        below = [os.path.join(top, name) for top, _, names in os.walk(path) for name in names]
        return {(s.st_ino, s.st_size, s.st_mtime_ns) for s in map(os.stat, below or [str(path)])}
    return None
