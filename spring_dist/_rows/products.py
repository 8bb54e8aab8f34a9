"""The two products of a pass, `A X` and `Aᵀ W`, tile by tile."""

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse

from .._kernels import dense, sparse
from .._kernels.arrays import cleared, padded, padded_room
from .._kernels.simd import PART_BYTES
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
        sparse.sample_product(*self[:4], Operand.of(left), right)

    def compact(self) -> "SparseTile":
        """The same rows in arrays of their own, which are views if the rows are neighbours."""
        first, last, rows = self.rows[0], self.rows[-1], np.arange(len(self.rows))
        if last - first + 1 != len(rows):
            return SparseTile(*sparse.compacted(*self[:4]), rows, self.n_columns)
        indptr = self.indptr[first : last + 2]
        span = slice(indptr[0], indptr[-1])
        arrays = (
            (indptr - indptr[0]).astype(self.indices.dtype),
            self.indices[span],
            self.data[span],
        )
        return SparseTile(*arrays, rows, self.n_columns)

    def whole(self) -> Any:
        """The matrix that its rows were chosen from. SciPy's constructor might copy."""
        whole = scipy.sparse.csr_array((len(self.indptr) - 1, self.n_columns))
        whole.data, whole.indices, whole.indptr = self.data, self.indices, self.indptr
        return whole

    def csr(self) -> Any:
        """A copy of its rows."""
        indptr, indices, data = sparse.compacted(*self[:4])
        return SparseTile(indptr, indices, data, self.rows, self.n_columns).whole()


class Products(Protocol):
    def right(self, tile: Any) -> Array:
        """`tile @ X`, in a new array."""

    def add(self, tile: Any, left: Array) -> None:
        """Add `tile.T @ left` to the total."""

    def total(self) -> Array: ...


class DenseProducts:
    def __init__(self, x: Array) -> None:
        self._x = x
        self._total: Array | None = None

    @cached_property
    def _padded(self) -> Array:
        return padded(self._x, PART_BYTES)

    def right(self, tile: Array) -> Array:
        return dense.product(tile, self._padded, self._x.shape[1])

    def add(self, tile: Array, left: Array) -> None:
        left = left.astype(self._x.dtype, copy=False)
        self._total = dense.transposed_matmul(tile, left, self._total)

    def total(self) -> Array:
        return np.zeros(self._x.shape, self._x.dtype) if self._total is None else self._total


class SparseProducts:
    def __init__(self, x: Array) -> None:
        self._x = x
        self._totals: Array | None = None

    @cached_property
    def operand(self) -> Operand:
        return Operand.of(self._x)

    def right(self, tile: SparseTile) -> Array:
        return sparse.multiply(*tile[:4], self.operand, self._x.shape[1])

    def add(self, tile: SparseTile, left: Array) -> None:
        own, n_columns = Operand.of(left.astype(self._x.dtype, copy=False)), len(self._x)
        if self._totals is None:
            n_groups = sparse.n_groups_for(tile.indptr, tile.rows, n_columns)
            room = padded_room(n_groups * n_columns, own.rows.shape[1], own.rows.dtype)
            self._totals = cleared(room).reshape(n_groups, n_columns, -1)
        sparse.add_transposed(*tile[:4], own, self._totals)

    def total(self) -> Array:
        if self._totals is None:
            return np.zeros(self._x.shape, self._x.dtype)
        if self._totals.shape == (1, *self._x.shape):
            return self._totals[0]
        total = dense.summed(self._totals, self._x.shape[1])
        self._totals = self._totals[:1]
        return total
