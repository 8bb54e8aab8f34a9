"""A shard's rows, dense or sparse, behind one interface."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from .._backends.heartbeat import beat
from .._backends.team import spread
from .._kernels.arrays import rows_at
from .._kernels.dense import matmul
from .._kernels.pool import n_threads, using
from .._kernels.scan import scan_rows
from .._types import Array, Batch, Index
from .products import DenseProducts, Products, SparseProducts, SparseTile
from .spilled import zeros

# A dense tile stays in the cache between its two products.
_TILE_BYTES = 3 << 20
_TILE_ROWS = range(256, 4097)
_SPARSE_TILE_ENTRIES = 1 << 19  # Some losses copy a tile several times over.
_LEAST_PIECE = 50_000  # Entries. A thread would spend a smaller one waiting for Python's lock.
_Result = TypeVar("_Result")


def tile_scale() -> int:
    """Threads that share a tile wait for its Python, so each takes more than it would alone."""
    return 1 if n_threads() == 1 else 4 * n_threads()


def spans(n_rows: int, batch: Batch, height: int) -> Iterator[Index]:
    """`batch`, or all the rows, in near-equal pieces of at most `height`."""
    batch = slice(0, n_rows) if batch is None else batch
    length = count_of(batch)
    count = -(-length // height)
    for piece in range(count):
        beat()
        yield within(batch, slice(length * piece // count, length * (piece + 1) // count))


def count_of(index: Index) -> int:
    return index.stop - index.start if isinstance(index, slice) else len(index)


def spans_by_size(sizes: Array, most: float) -> list[slice]:
    """Runs of `sizes` with near-equal sums, each above `most` by less than its first item."""
    ends = np.cumsum(sizes, dtype=np.int64)
    count = math.ceil(ends[-1] / most)
    cuts = np.searchsorted(ends, np.arange(1, count) * (ends[-1] / max(count, 1)), "right")
    return [slice(*pair) for pair in pairwise(np.unique(np.r_[0, cuts, len(ends)]).tolist())]


def lengths_of(indptr: Array, index: Index) -> Array:
    """The stored entries in each of those rows of a CSR matrix."""
    if isinstance(index, slice):
        return np.diff(indptr[index.start : index.stop + 1])
    return indptr[index + 1] - indptr[index]


def sparse_bytes(lengths: Array, dtype: np.dtype[Any]) -> Array:
    """Those of rows with that many entries: their values, their columns and a pointer."""
    return lengths.astype(np.int64) * (dtype.itemsize + 4) + 4


def sparse_spans(indptr: Array, batch: Batch) -> Iterator[Index]:
    """`batch`, or all the rows of a CSR matrix, in tiles with limited rows and entries."""
    most = _SPARSE_TILE_ENTRIES * tile_scale()
    for index in spans(len(indptr) - 1, batch, _TILE_ROWS[-1] * tile_scale()):
        lengths = lengths_of(indptr, index)
        if lengths.sum() <= most:
            yield index
        else:
            yield from (within(index, span) for span in spans_by_size(lengths, most))


def within(block: Index, span: Any) -> Index:
    """That span of a block's rows."""
    if isinstance(block, slice):
        return slice(block.start + span.start, block.start + span.stop)
    return block[span]


def listed(index: Index) -> Array:
    """The rows of `index` as an array."""
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def dense_height(n_columns: int, itemsize: int) -> int:
    height = _TILE_BYTES // (n_columns * itemsize)
    return min(max(height, _TILE_ROWS[0]), _TILE_ROWS[-1]) * tile_scale()


def sparse_residuals(tile: SparseTile, x: Array, gram: Array, codes: Array) -> Array:
    """Each row's `‖a − X w‖²`, from `x` and its Gram matrix in float64."""
    a = tile.csr().astype(np.float64)
    return np.maximum((a * a).sum(axis=1) + np.vecdot(codes @ gram - 2 * (a @ x), codes), 0)


class Samples:
    """Anything with one sample in each row."""

    shape: tuple[int, ...]


class Rows(Samples, ABC):
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    n_stored: int | None
    """The number of stored entries, or `None` if it is dense."""
    indptr: Array
    """Where each sparse row's entries begin."""
    is_compiled = True
    """Whether its tiles and their products need only our kernels, which use all the threads."""
    vector_room = math.inf
    """The bytes of memory that one number for each row may take."""
    device_name: str | None = None
    """PyTorch's name for where they are, unless that is the host."""
    checksum = 0
    """Of rows that were read from a source which could change."""

    @property
    def is_sparse(self) -> bool:
        return self.n_stored is not None

    @property
    def original(self) -> "Rows":
        """The rows as they were loaded, if these are a view of them."""
        return self

    def like(self, rows: "Rows") -> "Rows":
        """Other rows, on the device that these are on."""
        return rows

    def vector(self, dtype: type = float) -> Array:
        """A zero for each row, on disk if there is no room for them in memory."""
        return zeros(self.shape[:1], dtype, self.original.vector_room)

    @abstractmethod
    def tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Any]]:
        """The rows of `batch`, which is sorted, or all rows, in pieces that `products` takes."""

    def on_threads(
        self, work: Callable[[Batch], _Result], batch: Batch = None, is_compiled: bool = False
    ) -> list[_Result]:
        """`work` on pieces of the batch, with a thread for each.

        If it `is_compiled` and so are these rows, there is one piece, whose kernels use them all.
        """
        if (is_compiled and self.is_compiled) or n_threads() == 1:
            return [work(batch)]
        n_rows, width = self.shape
        length = n_rows if batch is None else count_of(batch)
        entries = length * (20 + (width if self.n_stored is None else 4 * self.n_stored // n_rows))
        if (count := min(n_threads(), entries // _LEAST_PIECE)) < 2:
            with using(None):
                return [work(batch)]
        return spread(work, list(spans(n_rows, batch, -(-length // count))))

    def tile(self, index: Index) -> Any:
        """Any rows, in any order, as one tile."""
        raise NotImplementedError

    def products(self, x: Array) -> Products:
        return SparseProducts(x) if self.is_sparse else DenseProducts(x)

    def native(self, tile: Any) -> Any:
        """A tile as a NumPy or SciPy array."""
        return tile.csr() if self.is_sparse else tile

    def viewed(self, tile: Any) -> Any:
        """`native`, for a caller that changes nothing, and so needs no copy."""
        return tile.compact().whole() if self.is_sparse else tile

    def dense(self, tile: Any) -> Array:
        return tile.csr().toarray() if self.is_sparse else tile

    def dense_tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Array]]:
        """`tiles` as plain arrays, short enough to be cheap however wide the matrix is."""
        for piece in self._short_batches(batch):
            for index, tile in self.tiles(piece):
                yield index, self.dense(tile)

    def _short_batches(self, batch: Batch) -> Iterator[Batch]:
        if not self.is_sparse:
            yield batch
            return
        yield from map(listed, spans(self.shape[0], batch, max(1, _TILE_BYTES // self.shape[1])))

    def entries(self, batch: Batch = None) -> Iterator[tuple[Array, Array, Callable[[Any], Any]]]:
        """For each tile: its rows, its stored values, and a map from their places to rows of the
        tile and columns."""
        for where, tile in self.tiles(batch):
            index = listed(where)
            if self.is_sparse:
                coo = tile.csr().tocoo()
                yield index, coo.data, lambda at, coo=coo: (coo.row[at], coo.col[at])  # type: ignore[misc]
            else:
                yield index, tile.reshape(-1), lambda at: divmod(at, self.shape[1])

    def scan(self) -> tuple[Array, Sequence[int]]:
        """Each row's sum of squares, and the numbers of negative and of missing entries."""
        squares = self.vector()

        def scan(piece: Batch) -> Array:
            counts = np.zeros(2, int)
            for index, tile in self.tiles(piece):
                if self.is_sparse:
                    values, bounds = tile.data, tile.indptr[tile.rows[0] : tile.rows[-1] + 2]
                else:
                    values, bounds = tile.reshape(-1), np.arange(len(tile) + 1) * self.shape[1]
                counts += scan_rows(values, bounds, own := np.empty(len(bounds) - 1))
                squares[index] = own
            return counts

        return squares, np.sum(self.on_threads(scan, is_compiled=True), axis=0).tolist()

    def residuals(self, x: Array, codes: Array, batch: Batch = None) -> Array:
        """Each row's `‖a − X w‖²`, accurate even where it is tiny beside `‖a‖²`.

        Rows outside `batch` get zero.
        """
        out = self.vector()
        if self.is_sparse:
            x = x.astype(np.float64)
            gram = x.T @ x

        def fill(piece: Batch) -> None:
            for index, tile in self.tiles(piece):
                w = codes[index]
                if self.is_sparse:
                    out[index] = sparse_residuals(tile, x, gram, w)
                else:
                    out[index] = DenseRows(matmul(w, x.T, less=tile)).scan()[0]

        self.on_threads(fill, batch, is_compiled=not self.is_sparse)
        return out

    def matrix(self) -> Any:
        """All the rows as one NumPy or SciPy array."""
        raise ValueError(
            "this step rule samples columns, so each shard must fit in worker_memory: "
            "use step='metric', or more workers"
        )

    def transposed(self) -> "Rows":
        flipped = self.matrix().T
        return rows_of(flipped.tocsr() if self.is_sparse else flipped, self.dtype)


class DenseRows(Rows):
    n_stored = None

    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape, self.dtype = array.shape, array.dtype

    def tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Array]]:
        for index in spans(self.shape[0], batch, dense_height(self.shape[1], self.dtype.itemsize)):
            yield index, self.tile(index)

    def tile(self, index: Index) -> Array:
        return rows_at(self.array, index)

    def matrix(self) -> Array:
        return self.array


class SparseRows(Rows):
    def __init__(self, indptr: Array, indices: Array, data: Array, n_columns: int) -> None:
        self.indptr, self.arrays = indptr, (indptr, indices, data)
        self.shape, self.dtype = (len(indptr) - 1, n_columns), data.dtype
        self.n_stored = int(indptr[-1])

    def tiles(self, batch: Batch = None) -> Iterator[tuple[Index, SparseTile]]:
        for index in sparse_spans(self.indptr, batch):
            yield index, self.tile(index)

    def tile(self, index: Index) -> SparseTile:
        return SparseTile(*self.arrays, listed(index), self.shape[1])

    def matrix(self) -> Any:
        return SparseTile(*self.arrays, self.indptr[:0], self.shape[1]).whole()


def rows_of(matrix: Any, dtype: np.dtype[Any], vector_room: float = math.inf) -> Rows:
    """A NumPy array or a canonical CSR matrix in `dtype`, copied only if it must be."""
    rows: Rows
    if scipy.sparse.issparse(matrix):
        indptr, indices = (np.require(a, None, ["C", "A"]) for a in (matrix.indptr, matrix.indices))
        data = _converted(matrix.data, dtype)
        rows = SparseRows(indptr, indices, data, matrix.shape[1])
    else:
        rows = DenseRows(_converted(matrix, dtype))
    rows.vector_room = vector_room
    return rows


def _converted(array: Array, dtype: np.dtype[Any]) -> Array:
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return np.asarray(array)
    new, count = np.empty(array.shape, dtype), min(n_threads(), 1 + array.size // _LEAST_PIECE)
    pieces = list(spans(len(array), None, -(-len(array) // count) or 1))
    spread(lambda span: np.copyto(new[span], array[span], "unsafe"), pieces)
    return new
