"""Files that are either whole or absent, and arrays in them without pickle."""

import json
import math
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ._paths import AnyPath, Url, draft_of, refuse_web
from ._types import Array

Empty = Callable[[tuple[int, ...], np.dtype[Any]], Array]

_PIECE_BYTES = 1 << 21


@contextmanager
def replace_file(path: AnyPath) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place of `path` only once it is complete and on disk."""
    if isinstance(path, Url):
        refuse_web(path)
        with tempfile.TemporaryDirectory() as folder:
            with Path(folder, "draft").open("wb") as file:
                yield file
            path.upload(Path(folder, "draft"))
        return
    with draft_of(path) as draft:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def write_arrays(path: AnyPath, arrays: Mapping[str, Array]) -> None:
    """An .npz file. Names may be any text, so they are listed in it and do not name its members."""
    members = {f"arr_{i}": array for i, array in enumerate(arrays.values())}
    members["names"] = np.array(json.dumps(list(arrays)))
    with replace_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_in_pieces(member, np.asanyarray(array))


def _write_in_pieces(file: IO[bytes], array: Array) -> None:
    """An array that is mapped from a file would otherwise be in memory all at once."""
    if array.nbytes <= _PIECE_BYTES or not (array.ndim and array.flags.c_contiguous):
        np.lib.format.write_array(file, array, allow_pickle=False)
        return
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
    for span in _pieces(array):
        file.write(array[span].tobytes())


def _read_in_pieces(file: IO[bytes], empty: Empty) -> Array:
    np.lib.format.read_magic(file)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
    if is_fortran or not shape or 0 in shape or dtype.kind != "f":
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
    array = empty(shape, dtype)
    for span in _pieces(array):
        own = span.stop - span.start, *shape[1:]
        array[span] = np.frombuffer(file.read(math.prod(own) * dtype.itemsize), dtype).reshape(own)
    return array


def _pieces(array: Array) -> Iterator[slice]:
    height = max(1, _PIECE_BYTES * len(array) // array.nbytes)
    return (slice(at, min(at + height, len(array))) for at in range(0, len(array), height))


def read_arrays(
    path: AnyPath,
    is_wanted: Callable[[str], bool] = bool,
    empty_for: Callable[[str], Empty | None] = lambda _: None,
) -> dict[str, Array]:
    """`empty_for` may give, for a name, what makes the array to fill, which can be on disk."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:

            def read(member: str, empty: Empty | None) -> Array:
                if empty is None:
                    return archive[member]
                assert archive.zip is not None
                with archive.zip.open(f"{member}.npy") as stored:
                    return _read_in_pieces(stored, empty)

            names = enumerate(json.loads(str(archive["names"])))
            return {name: read(f"arr_{i}", empty_for(name)) for i, name in names if is_wanted(name)}
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is damaged, or was not written by spring_dist ({error})"
        ) from error
