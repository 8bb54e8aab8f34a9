"""`out=`: one .npy file of the codes, which the workers write, on a shared disk or in a store."""

import errno
import io
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._backends.visibility import check_shared
from .._files import replace_file
from .._paths import AnyPath, Url, as_path, check_writable, draft_of, in_full
from .._problems.matrix_shard import MatrixShard
from .._types import Array
from . import shared_file
from .codes import codes_in_pieces, codes_of, gather
from .placement import Placed

_SMALLEST_MERGED_PART = 5 * 2**20  # S3's rule, for all but the last.


def destination(out: Any) -> Callable[[Placed, Array], Any]:
    return gather if out is None else CodesFile(as_path(out).absolute())


class CodesFile:
    """It appears whole or not at all. A call returns a memory map of it, or its URL."""

    def __init__(self, path: AnyPath) -> None:
        if isinstance(path, Url):
            check_writable(path.parent)
        elif not path.parent.is_dir():
            raise FileNotFoundError(f"the folder {path.parent} does not exist")
        if path.exists():
            raise FileExistsError(f"{path} exists already: remove it, or choose another name")
        self._path = path

    def check(self, placed: Placed, rank: int) -> None:
        if not isinstance(self._path, Url):
            check_room(self._path.parent, (placed.shape[0], rank), placed.result_dtype)
        check_shared(placed.cluster, self._path.parent, "the folder for the codes")

    def __call__(self, placed: Placed, x: Array) -> Array | str:
        self.check(placed, x.shape[1])
        path, dtype = self._path, placed.result_dtype
        header = _header((placed.shape[0], x.shape[1]), dtype)
        if placed.order is not None:  # A shard's rows would lie all over the file.
            codes = placed.in_source_order(np.concatenate(placed.shards.map(codes_of, x, dtype)))
            with replace_file(path) as file:
                file.writelines([header, codes.data])
            return in_full(path) if isinstance(path, Url) else np.load(path, mmap_mode="r")
        with draft_of(path) as draft:
            if isinstance(path, Url):
                _join(placed.shards.map(_upload_part, draft, header, x, dtype), path)
                return in_full(path)
            shared_file.create(draft, len(header) + placed.shape[0] * x.shape[1] * dtype.itemsize)
            ranges = placed.shards.map(_write_part, draft, len(header), x, dtype)
            shared_file.finish(draft, header, ranges)
            draft.replace(path)
        return np.load(path, mmap_mode="r")


def check_room(folder: Path, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
    """Raise if the disk has no room for codes of that shape. A quota does not show here."""
    size, disk = int(shape[0]) * int(shape[1]) * dtype.itemsize, shutil.disk_usage(folder)
    if disk.total and size > disk.free:  # Some network file systems tell no size at all.
        raise OSError(
            errno.ENOSPC,
            f"the codes need {size / 1e6:,.1f} MB, and the disk has {disk.free / 1e6:,.1f} MB free",
            str(folder),
        )


def _header(shape: tuple[int, int], dtype: np.dtype[Any]) -> bytes:
    fields = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    with io.BytesIO() as file:
        np.lib.format.write_array_header_1_0(file, fields)
        return file.getvalue()


def _write_part(
    shard: MatrixShard, path: Path, offset: int, x: Array, dtype: np.dtype[Any]
) -> shared_file.Written:
    pieces = (codes.ravel().view(np.uint8).data for codes in codes_in_pieces(shard, x, dtype))
    return shared_file.write_range(path, offset + shard.start * x.shape[1] * dtype.itemsize, pieces)


def _upload_part(
    shard: MatrixShard, folder: Url, header: bytes, x: Array, dtype: np.dtype[Any]
) -> tuple[Url, int]:
    """An object cannot be written in place, so each shard's bytes become one of their own."""
    part = folder / f"rows-from-{shard.start}"
    with replace_file(part) as file:
        file.write(b"" if shard.start else header)
        for codes in codes_in_pieces(shard, x, dtype):
            file.write(codes.data)
        return part, file.tell()


def _join(parts: list[tuple[Url, int]], path: Url) -> None:
    if all(size >= _SMALLEST_MERGED_PART for _, size in parts[:-1]):
        with suppress(OSError):  # Where the store cannot, the bytes pass through this process.
            path.merge([part for part, _ in parts])
            return
    with replace_file(path) as file:
        for part, _ in parts:
            with part.open("rb") as source:
                shutil.copyfileobj(source, file)
