"""Rows less their mean or over their units. A subtraction is implicit where it would densify."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._kernels.pool import empty
from .._types import Array, Batch, Index
from .products import Products, SparseTile
from .rows import Rows, sparse_residuals


class Centred(Rows):
    """`inner − outer(weights, mean)`. The weights are ones, until the matrix is transposed."""

    is_compiled = False

    def __init__(self, inner: Rows, mean: Array, weights: Array | None = None) -> None:
        self.shape, self.dtype, self.n_stored = inner.shape, inner.dtype, inner.n_stored
        self._inner, self._mean = inner, mean.astype(inner.dtype)
        ones = np.broadcast_to(self.dtype.type(1), self.shape[:1])
        self._weights = ones if weights is None else weights

    @property
    def original(self) -> Rows:
        return self._inner.original

    def tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Any]]:
        for index, tile in self._inner.tiles(batch):
            weights = np.ascontiguousarray(self._weights[index])
            if self.is_sparse:
                yield index, (tile, weights)
            else:
                shift = weights[:, None] * self._mean if (weights != 1).any() else self._mean
                yield index, np.subtract(tile, shift, out=empty(tile.shape, tile.dtype))

    def products(self, x: Array) -> Products:
        inner = self._inner.products(x)
        return _CentredProducts(inner, x, self._mean) if self.is_sparse else inner

    def dense(self, tile: Any) -> Array:
        if not self.is_sparse:
            return tile
        return self._inner.dense(tile[0]) - tile[1][:, None] * self._mean

    def scan(self) -> tuple[Array, Sequence[int]]:
        zero = self.dtype.type(0)
        nothing = (np.broadcast_to(zero, (length, 1)) for length in self.shape[::-1])
        return self.residuals(*nothing), (0, 0)

    def residuals(self, x: Array, codes: Array, batch: Batch = None) -> Array:
        if not self.is_sparse:
            return super().residuals(x, codes, batch)
        out, extended = self.vector(), np.c_[x, self._mean].astype(np.float64)
        gram = extended.T @ extended
        for index, (tile, weights) in self.tiles(batch):
            out[index] = sparse_residuals(tile, extended, gram, np.c_[codes[index], weights])
        return out

    def transposed(self) -> Rows:
        return Centred(self._inner.transposed(), self._weights, self._mean)


class _Altered(Rows):
    """Rows whose tiles are `inner`'s, changed as they are read."""

    is_compiled = False

    def __init__(self, inner: Rows, by_column: Array) -> None:
        self.shape, self.dtype, self.n_stored = inner.shape, inner.dtype, inner.n_stored
        self._inner, self._by_column = inner, by_column.astype(inner.dtype)

    @property
    def original(self) -> Rows:
        return self._inner.original

    def tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Any]]:
        for index, tile in self._inner.tiles(batch):
            rows = self._alter(self._inner.native(tile))
            yield index, SparseTile.of(rows) if self.is_sparse else rows

    def matrix(self) -> Any:
        return self._alter(self._inner.matrix())

    @abstractmethod
    def _alter(self, rows: Any) -> Any: ...


class Shifted(_Altered):
    """Sparse rows less a vector with few non-zeros, whose columns are then stored in full."""

    def _alter(self, rows: Any) -> Any:
        ones = scipy.sparse.csr_array(np.ones((rows.shape[0], 1), self.dtype))
        return scipy.sparse.csr_array(rows - ones @ scipy.sparse.csr_array(self._by_column[None]))


class Divided(_Altered):
    """Rows with each column in a unit of its own."""

    def _alter(self, rows: Any) -> Any:
        if not self.is_sparse:
            return rows / self._by_column
        values = rows.data / self._by_column[rows.indices]
        return scipy.sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)


class _CentredProducts:
    def __init__(self, inner: Products, x: Array, mean: Array) -> None:
        self._inner, self._mean = inner, mean
        self._shift = mean @ x
        self._sums = np.zeros_like(self._shift)

    def right(self, tile: Any) -> Array:
        return self._inner.right(tile[0]) - tile[1][:, None] * self._shift

    def add(self, tile: Any, left: Array) -> None:
        self._inner.add(tile[0], left)
        self._sums += tile[1] @ left

    def total(self) -> Array:
        total = self._inner.total()
        total[: len(self._mean)] -= self._mean[:, None] * self._sums
        return total
