"""Dense and sparse matrices in HDF5 and Zarr, whose libraries have much the same interface."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..._extras import require
from ..._paths import AnyPath, Url, is_on_web
from ..._types import Array
from ..source import InMemory, Source, pointed_lengths
from .containers import texts
from .cubes import flattened, slabs, without
from .lazy import OnDisk, block_height, bytes_of, check_loadable, cuts
from .location import count_files
from .messages import Caution, Refusal, check_fits, check_matrix, quoted, reading, size_of
from .netcdf import packing_of

_MOST_BLOCKS_IN_BAND = 16  # Chunks that are taller than this are decoded more than once.
_POINTERS = 1 << 18
_ENTRIES = 1 << 20


@dataclass(frozen=True)
class Store:
    file: AnyPath
    is_zarr: bool
    is_locked: bool = False
    """By the caller, who holds it open for writing."""

    @contextmanager
    def open(self) -> Iterator[Any]:
        if self.is_zarr:
            zarr = require("zarr", "io")
            zarr.config.set({"array.rectilinear_chunks": True})  # For good: threads share it.
            try:
                yield zarr.open(self._zarr_store(), mode="r")
            except ValueError as error:
                if "rectilinear" in str(error) and not hasattr(zarr.Array, "read_chunk_sizes"):
                    raise Refusal("its rectilinear chunks need zarr 3.2 and Python 3.12") from error
                raise
        elif isinstance(self.file, Url) or self.is_locked:  # HDF5 takes no lock on a stream.
            with self.file.open("rb") as stream, require("h5py", "io").File(stream, "r") as root:
                yield root
        else:
            with require("h5py", "io").File(self.file, "r") as root:
                yield root

    def _zarr_store(self) -> Any:
        if not isinstance(self.file, Url):
            return self.file
        if self.file.query:
            raise Refusal("Zarr has an address for each chunk, and a query signs one: zip it")
        # For a name that a zip lacks, most versions of fsspec raise KeyError.
        absent = FileNotFoundError, IsADirectoryError, NotADirectoryError, KeyError
        kind = require("zarr.storage", "io").FsspecStore
        store = kind.from_mapper(self.file.mapper(), read_only=True, allowed_exceptions=absent)
        store.fs.invalidate_cache()
        return store

    def files(self, key: str) -> list[AnyPath]:
        """Where that array or group lies. Others may write to the rest of a Zarr store."""
        return [self.file / key if self.is_zarr else self.file]

    def array(self, root: Any, key: str) -> Any:
        array = root[key] if key else root
        if self.is_zarr:
            codecs = {**array.metadata.to_dict(), "attributes": None, "dimension_names": None}
            if "pickle" in str(codecs).lower():
                raise Refusal(f"{quoted(key)} is pickled, and to read it could run any code")
        elif not _has_filters(array):
            require("hdf5plugin", "io")  # Each process has to register them.
        return array

    def members(self, group: Any, depth: int | None = None) -> dict[str, Any]:
        """What lies in `group` and `depth` levels below, as far as a web server tells."""
        if not self.is_zarr:
            members: dict[str, Any] = {}
            group.visititems(members.__setitem__)
            return {
                k: node for k, node in members.items() if depth is None or k.count("/") <= depth
            }
        with suppress(*[OSError] * is_on_web(self.file)):
            return dict(sorted(group.members(max_depth=depth), key=lambda member: member[0]))
        return {}

    def read(self, key: str) -> Array:
        with self.open() as root:
            array = self.array(root, key)
            check_fits(8 * math.prod(array.shape), quoted(key))
            return array[...]

    def texts(self, key: str) -> list[str]:
        return texts(self.read(key))

    def share_written(self, array: Any) -> float:
        """Both formats make up the chunks that are absent."""
        if self.is_zarr and is_on_web(self.file):  # Where they cannot be counted.
            return 1.0
        if not self.is_zarr and not array.chunks:
            return float(array.is_virtual or not array.size or array.id.get_storage_size() > 0)
        n_chunks = _count_chunks(array)
        if self.is_zarr:
            folder = self.file / array.path
            n_others = sum((folder / n).exists() for n in ("zarr.json", ".zarray", ".zattrs"))
            n_written = count_files(folder) - n_others
        else:
            n_written = array.id.get_num_chunks()
        return n_written / n_chunks if n_chunks else 1.0


def _count_chunks(array: Any) -> int:
    try:
        chunks = getattr(array, "shards", None) or array.chunks
    except NotImplementedError:  # Zarr's rectilinear chunks have no one size.
        return math.prod(map(len, array.write_chunk_sizes))
    return math.prod(-(-n // max(c, 1)) for n, c in zip(array.shape, chunks, strict=True))


def _chunk_length(array: Any, axis: int) -> int:
    try:
        return array.chunks[axis] if array.chunks else 1
    except NotImplementedError:
        return max(array.read_chunk_sizes[axis], default=1)


def _has_filters(dataset: Any) -> bool:
    """Whether HDF5 knows all that it was compressed with."""
    settings, is_known = dataset.id.get_create_plist(), require("h5py", "io").h5z.filter_avail
    return all(is_known(settings.get_filter(n)[0]) for n in range(settings.get_nfilters()))


def _unwritten(source: Source, share: float) -> list[str]:
    if share < 1e-3:  # Next to nothing is there, so the header alone would keep us busy.
        check_loadable(source.shape, source.dtype, source.n_stored)
    note = Caution(
        f"Only {math.floor(100 * share)}% of its chunks are stored, and the rest are read as the "
        "fill value. That is right unless the file is incomplete."
    )
    return [note] * (share < 1)


class Dense(OnDisk):
    """A matrix or a cube, with its features along `axis`."""

    def __init__(self, store: Store, root: Any, key: str, axis: int | None = None) -> None:
        array = store.array(root, key)
        check_matrix(array.shape if axis is None else array.shape[:2], array.dtype)
        self.file, self.dtype = store.file, array.dtype.newbyteorder("=")
        self._store, self._key, self._stored_shape = store, key, array.shape
        self._set_axis(1 if axis is None else axis)
        self.notes = _unwritten(self, store.share_written(array))
        self._packing = packing_of(array)
        if self._packing:
            self.dtype, self.notes = self._packing.dtype, [*self.notes, self._packing.note]

    def _set_axis(self, axis: int) -> None:
        self._axis, self._grid = axis, without(self._stored_shape, axis)
        self.shape = math.prod(self._grid), self._stored_shape[axis]

    def files(self) -> list[AnyPath]:
        return self._store.files(self._key)

    def turned(self) -> Source:
        turned = self.nameless()
        turned._set_axis(1 - self._axis)
        return turned

    def blocks(self, start: int, stop: int) -> Iterator[Array]:
        with self._store.open() as root:
            array, axis = self._store.array(root, self._key), self._axis
            if array.shape != self._stored_shape:
                raise Refusal("it has changed since it was opened")
            height = block_height(self.shape[1], self.dtype)
            most = _MOST_BLOCKS_IN_BAND * height
            # Cut the first axis of which one index is few enough rows, and along its chunks.
            sizes = [math.prod(self._grid[split + 1 :]) for split in range(len(self._grid))]
            split, size = next((s, size) for s, size in enumerate(sizes) if size <= most)
            chunk = _chunk_length(array, split + (split >= axis))
            step = min(-(-height // (size * chunk)) * chunk, most // size)
            for box, rows in slabs(self._grid, split, step, start, stop):
                block = flattened(array[(*box[:axis], slice(None), *box[axis:])], axis)[rows]
                yield (
                    self._packing.unpack(block)
                    if self._packing
                    else block.astype(self.dtype, copy=False)
                )


class Compressed(OnDisk):
    """CSR, which is read in blocks, or CSC, which has to be read whole."""

    def __init__(
        self,
        store: Store,
        root: Any,
        key: str,
        shape: tuple[int, int],
        is_by_row: bool,
        members: tuple[str, str, str] = ("data", "indices", "indptr"),
    ) -> None:
        self._store, self._keys = store, [f"{key}/{member}".lstrip("/") for member in members]
        data, indices, indptr = (store.array(root, key) for key in self._keys)
        check_matrix(shape, data.dtype)
        self.file, self.shape, self.is_read_whole = store.file, shape, not is_by_row
        is_half = data.dtype.kind == "f" and data.dtype.itemsize == 2  # Which SciPy lacks.
        self.dtype = np.dtype(np.float32) if is_half else data.dtype.newbyteorder("=")
        if indptr.shape != (shape[not is_by_row] + 1,) or indices.shape != data.shape:
            raise Refusal(f"the arrays of {quoted(key)} do not make a matrix of {size_of(shape)}")
        self.n_stored = int(indptr[-1])
        if self.n_stored > data.shape[0]:
            raise Refusal(f"{quoted(key)} is cut off short of its {self.n_stored:,} entries")
        check_fits(bytes_of((0, shape[1]), self.dtype, 0), f"the columns of {size_of(shape)}")
        if store.share_written(indptr) < 1e-3:
            check_loadable(shape, self.dtype, self.n_stored)
        self.notes = _unwritten(self, min(map(store.share_written, (data, indices))))

    def turned(self) -> Source:
        turned = self.nameless()
        turned.shape, turned.is_read_whole = self.shape[::-1], not self.is_read_whole
        return turned

    def files(self) -> list[AnyPath]:
        return self._store.files(self._keys[0].rpartition("/")[0])

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        if self.is_read_whole:
            yield from super().row_lengths(start, stop)
            return
        with reading(self.file), self._store.open() as root:
            indptr = self._store.array(root, self._keys[2])
            if indptr.shape != (self.shape[0] + 1,):
                raise Refusal("it has changed since it was opened")
            for lengths in pointed_lengths(indptr, start, stop):
                if lengths.min() < 0 or lengths.sum(dtype=float) > (self.n_stored or 0):
                    raise Refusal("the sparse matrix is damaged: its row pointers are out of order")
                yield lengths

    def blocks(self, start: int, stop: int) -> Iterator[Any]:
        if self.is_read_whole:
            check_loadable(self.shape, self.dtype, self.n_stored)
            yield InMemory(self.turned().read(0, self.shape[1]).T).read(start, stop)
            return
        with self._store.open() as root:
            data, indices, indptr = (self._store.array(root, key) for key in self._keys)
            for first, last in cuts(start, stop, _POINTERS):
                pointers = indptr[first : last + 1].astype(np.int64)
                if pointers[0] < 0 or (np.diff(pointers) < 0).any():
                    raise Refusal("the sparse matrix is damaged: its row pointers are out of order")
                while len(pointers) > 1:
                    height = max(1, int(pointers.searchsorted(pointers[0] + _ENTRIES, "right")) - 1)
                    span = slice(int(pointers[0]), int(pointers[height]))
                    values = data[span].astype(self.dtype, copy=False)
                    arrays = values, indices[span], pointers[: height + 1] - pointers[0]
                    yield scipy.sparse.csr_array(arrays, (height, self.shape[1]))
                    pointers = pointers[height:]


def sparse_layout(node: Any) -> tuple[tuple[int, int], bool] | None:
    """The shape of a group that AnnData or h5sparse wrote, and whether it is stored by row."""
    attributes = node.attrs
    layout = texts([attributes.get("encoding-type", attributes.get("h5sparse_format", ""))])[0]
    if layout[:3] not in ("csr", "csc"):
        return None
    n_rows, n_columns = map(int, attributes.get("shape", attributes.get("h5sparse_shape")))
    return (n_rows, n_columns), layout[:3] == "csr"


def matrix_at(store: Store, root: Any, key: str) -> OnDisk:
    layout = sparse_layout(root[key] if key else root)
    return Compressed(store, root, key, *layout) if layout else Dense(store, root, key)
