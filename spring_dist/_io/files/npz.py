"""NumPy's .npz, with dense arrays or one of SciPy's sparse matrices."""

import math
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..._paths import AnyPath
from ..._types import Array
from ..source import InMemory, Source
from .containers import Entry, annotate, choose, kind_of
from .lazy import OnDisk, check_loadable
from .messages import Refusal, check_matrix, quoted, size_of
from .npy import read_header
from .options import Options

_SPARSE_MEMBERS = ("data", "indices", "indptr", "row", "col", "coords", "offsets", "shape")


def open_npz(file: AnyPath, options: Options) -> Source:
    options.allow("a .npz file", "key")
    headers = _headers(file)
    entries = {key: Entry(shape, kind_of(dtype)) for key, (shape, dtype) in headers.items()}
    is_sparse = {"format", "shape", "data"} <= entries.keys() and entries["format"].kind == "U"
    if is_sparse:
        entries = {key: entry for key, entry in entries.items() if key not in _SPARSE_MEMBERS}
    if is_sparse and options.key is None:
        stored, dtype = headers["data"]
        source = _Npz(file, None, tuple(_read(file, "shape").tolist()), dtype, math.prod(stored))
        source.notes = ["Read as a SciPy sparse matrix."]
    else:
        key = choose(entries, options.key)
        source = _Npz(file, key, *headers[key], None)
        source.notes = [f"Read {quoted(key)} from a NumPy archive."]
    return annotate(source, entries, partial(_read, file))


def _headers(file: AnyPath) -> dict[str, tuple[tuple[int, ...], np.dtype[Any]]]:
    headers = {}
    with file.open("rb") as stream, zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as content:
                    shape, _, dtype = read_header(content)
                key = member.filename.removesuffix(".npy")
                if math.prod(shape) * dtype.itemsize > member.file_size and not dtype.hasobject:
                    raise Refusal(f"{quoted(key)} is cut off short of its {size_of(shape)} entries")
                headers[key] = shape, dtype
    return headers


def _read(file: AnyPath, key: str) -> Array:
    with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
        return archive[key]


class _Npz(OnDisk):
    """Its shape is known from the headers, which is all that a folder of parts needs at first."""

    is_read_whole = True

    def __init__(
        self,
        file: AnyPath,
        key: str | None,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        n_stored: int | None,
    ) -> None:
        check_matrix(shape, dtype)
        self.file, self._key, self.n_stored = file, key, n_stored
        self.shape, self.dtype = (shape[0], shape[1]), dtype.newbyteorder("=")

    def blocks(self, start: int, stop: int) -> Iterator[Any]:
        check_loadable(self.shape, self.dtype, self.n_stored)
        if self._key is None:
            with self.file.open("rb") as stream:
                matrix = scipy.sparse.load_npz(stream)
        else:
            matrix = _read(self.file, self._key).astype(self.dtype, copy=False)
        yield InMemory(matrix).read(start, stop)
