"""The two products of a pass, `A X` and `Aᵀ W`, tile by tile."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse

from .._kernels import dense, sparse
from .._kernels.simd import PART_BYTES, padded
from .._kernels.sparse import Operand
from .._types import Array


class SparseTile(NamedTuple):
    """Chosen rows of a CSR matrix, not copied."""

    indptr: Array
    indices: Array
    data: Array
    rows: Array
    n_columns: int

    @classmethod
    def of(cls, csr: Any) -> "SparseTile":
        return cls(csr.indptr, csr.indices, csr.data, np.arange(csr.shape[0]), csr.shape[1])

    @classmethod
    def of_dense(cls, tile: Array) -> "SparseTile":
        indptr, indices = np.empty(len(tile) + 1, np.int32), np.empty(tile.size, np.int32)
        sparse.list_nonzeros(tile, indptr, indices, data := np.empty(tile.size, tile.dtype))
        stored = slice(indptr[-1])
        return cls(indptr, indices[stored], data[stored], np.arange(len(tile)), tile.shape[1])

    def sample(self, left: Array, right: Operand) -> None:
        """Make its values those of `left @ right.T`."""
        sparse.sample_product(*self[:4], Operand.of(left).rows, *right)

    def compact(self) -> "SparseTile":
        """The same rows in arrays of their own, which are views if the rows are neighbours."""
        first, last, rows = self.rows[0], self.rows[-1], np.arange(len(self.rows))
        if last - first + 1 != len(rows):
            return SparseTile.of(self.csr())
        indptr = self.indptr[first : last + 2]
        span = slice(indptr[0], indptr[-1])
        arrays = indptr - indptr[0], self.indices[span], self.data[span]
        return SparseTile(*arrays, rows, self.n_columns)

    def csr(self) -> Any:
        whole = scipy.sparse.csr_array((len(self.indptr) - 1, self.n_columns))
        whole.data, whole.indices, whole.indptr = self.data, self.indices, self.indptr
        return whole[self.rows]


class Products(Protocol):
    def right(self, tile: Any) -> Array:
        """`tile @ X`, in a new array."""

    def add(self, tile: Any, left: Array) -> None:
        """Add `tile.T @ left` to the total."""

    def total(self) -> Array: ...


def dense_products(x: Array) -> Products:
    return _NarrowProducts(x) if dense.beats_blas(x) else _BlasProducts(x)


class _BlasProducts:
    def __init__(self, x: Array) -> None:
        self._x = x
        self._total = np.empty(x.shape, x.dtype)
        self._is_empty = True

    def right(self, tile: Array) -> Array:
        return tile @ self._x

    def add(self, tile: Array, left: Array) -> None:
        if self._is_empty:
            np.matmul(tile.T, left, out=self._total)
        else:
            self._total += tile.T @ left
        self._is_empty = False

    def total(self) -> Array:
        if self._is_empty:
            self._total[:] = 0
        return self._total


class _PaddedProducts:
    _rank: int
    _total: Array

    def total(self) -> Array:
        return np.ascontiguousarray(self._total[:, : self._rank])


class _NarrowProducts(_PaddedProducts):
    def __init__(self, x: Array) -> None:
        self._rank, self._x = x.shape[1], padded(x, PART_BYTES)
        self._total, self._own = np.zeros_like(self._x), np.empty_like(self._x)

    def right(self, tile: Array) -> Array:
        out = np.empty((len(tile), self._x.shape[1]), self._x.dtype)
        dense.multiply(tile, False, self._x, out)
        return np.ascontiguousarray(out[:, : self._rank])

    def add(self, tile: Array, left: Array) -> None:
        if len(tile):
            left = padded(left.astype(self._x.dtype, copy=False), PART_BYTES)
            dense.multiply(tile, True, left, self._own)
            self._total += self._own


class SparseProducts(_PaddedProducts):
    def __init__(self, x: Array) -> None:
        self._rank, self._x = x.shape[1], Operand.of(x)
        self._total = self._x.zeros(len(x))

    def right(self, tile: SparseTile) -> Array:
        out = self._x.zeros(len(tile.rows))
        sparse.multiply(*tile[:4], out, *self._x)
        return np.ascontiguousarray(out[:, : self._rank])

    def add(self, tile: SparseTile, left: Array) -> None:
        own = Operand.of(left.astype(self._total.dtype, copy=False))
        sparse.add_transposed(*tile[:4], own.rows, self._total, *self._x[1:])
