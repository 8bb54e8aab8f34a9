"""Rows of which only some entries count: not the missing ones, nor those that are held out."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._types import Array, Index
from .products import SparseTile
from .rows import DenseRows, Rows, SparseRows

_SPARSE_BELOW = 0.1  # The share of observed entries at which sparse products overtake BLAS.


class Holdout(NamedTuple):
    """An entry is held out if its row and its column are in the same group.

    That takes no storage, and even a sparse matrix's zeros are held out at no cost.
    """

    row_groups: Array
    column_groups: Array
    n_groups: int


class Observed(Rows):
    """Its tiles have zeros for the entries that do not count, and its dense forms have NaN."""

    def __init__(
        self, inner: Rows, has_nan: bool, absent_is_missing: bool, holdout: Holdout | None = None
    ) -> None:
        self.shape, self.dtype, self.n_stored = inner.shape, inner.dtype, inner.n_stored
        self._inner = self._original = inner
        self._settings, self._holdout = (has_nan, absent_is_missing), holdout
        # Otherwise everything counts, but for the holdout and the exceptions that are listed.
        self._lists_all = absent_is_missing if inner.is_sparse else has_nan
        if isinstance(inner, DenseRows) and has_nan:
            self._thin_out(inner)

    def _thin_out(self, dense: DenseRows) -> None:
        n_observed = sum(np.count_nonzero(~np.isnan(tile)) for _, tile in dense.tiles())
        if n_observed < _SPARSE_BELOW * dense.array.size:
            found = [scipy.sparse.csr_array(~np.isnan(tile)) for _, tile in dense.tiles()]
            where = scipy.sparse.vstack(found, format="csr")
            values = dense.array[where.nonzero()]
            self._inner = SparseRows(where.indptr, where.indices, values, self.shape[1])
            self.n_stored = len(values)

    @property
    def original(self) -> Rows:
        return self._original

    def holding_out(self, holdout: Holdout | None) -> "Observed":
        return Observed(self._original, *self._settings, holdout)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self._inner.draw(rng, size)

    def tiles(self, batch: Array | None = None) -> Iterator[tuple[Index, Any]]:
        return ((index, values) for index, values, _ in self.patterned_tiles(batch))

    def patterned_tiles(self, batch: Array | None = None) -> Iterator[tuple[Index, Any, Any]]:
        """Each tile with its pattern, which `pattern_products` takes."""
        for index, tile in self._inner.tiles(batch):
            csr = tile.csr() if self.is_sparse else None
            values = tile if csr is None else csr.data
            height = len(tile) if csr is None else csr.shape[0]
            groups, is_held = None, np.zeros((), bool)
            if self._holdout is not None:
                groups, columns = self._holdout.row_groups[index], self._holdout.column_groups
                if csr is None:
                    is_held = groups[:, None] == columns
                else:
                    is_held = np.repeat(groups, np.diff(csr.indptr)) == columns[csr.indices]
            is_missing = np.isnan(values)
            counts = ~(is_missing | is_held)
            listed = None
            if self._lists_all:
                listed = _like(csr, counts.astype(self.dtype))
            elif is_missing.any():
                listed = _like(csr, -(is_missing & ~is_held).astype(self.dtype))
            yield index, _like(csr, np.where(counts, values, 0)), (listed, groups, height)

    def pattern_products(self, x: Array) -> "_PatternProducts":
        """`products` for the matrix that has a one wherever an entry counts."""
        return _PatternProducts(self, x, self._lists_all, self._holdout)

    def dense_tiles(self, batch: Array | None = None) -> Iterator[tuple[Index, Array]]:
        for piece in self._short_batches(batch):
            for index, values, (listed, groups, _) in self.patterned_tiles(piece):
                counts = np.full((1, 1), 0.0 if self._lists_all else 1.0)
                if listed is not None:
                    counts = counts + self.dense(listed)
                if self._holdout is not None:
                    counts = counts * (groups[:, None] != self._holdout.column_groups)
                yield index, np.where(counts, self.dense(values), np.nan)

    def count(self) -> int:
        ones = self.pattern_products(np.ones((self.shape[1], 1)))
        return round(sum(ones.right(pattern).sum() for _, _, pattern in self.patterned_tiles()))

    def transposed(self) -> Rows:
        holdout = self._holdout and Holdout(*self._holdout[1::-1], self._holdout.n_groups)
        return Observed(self._original.transposed(), *self._settings, holdout)


def _like(csr: Any, values: Array) -> Any:
    """A tile with these values, in the places of `csr` if there is one."""
    if csr is None:
        return values
    return SparseTile(csr.indptr, csr.indices, values, np.arange(csr.shape[0]), csr.shape[1])


class _PatternProducts:
    """The pattern is the listed entries, plus, unless all are listed, ones outside the holdout."""

    def __init__(self, rows: Rows, x: Array, lists_all: bool, holdout: Holdout | None) -> None:
        self._listed, self._lists_all = rows.products(x), lists_all
        n_groups = 1 if holdout is None else holdout.n_groups
        self._sees = np.ones((n_groups, len(x)), x.dtype)  # The columns of each group of rows.
        if holdout is not None:
            self._sees[holdout.column_groups, np.arange(len(x))] = 0
        self._right = None if lists_all else self._sees @ x
        self._left = np.zeros((n_groups, x.shape[1]), x.dtype)

    def right(self, pattern: Any) -> Array:
        listed, groups, height = pattern
        if self._right is None:
            return self._listed.right(listed)
        out = self._right[np.zeros(height, int) if groups is None else groups]
        return out if listed is None else out + self._listed.right(listed)

    def add(self, pattern: Any, left: Array) -> None:
        listed, groups, _ = pattern
        if listed is not None:
            self._listed.add(listed, left)
        if not self._lists_all:
            members = True if groups is None else np.arange(len(self._left))[:, None] == groups
            self._left += np.broadcast_to(members, (len(self._left), len(left))) @ left

    def total(self) -> Array:
        total = self._listed.total()
        return total if self._lists_all else total + self._sees.T @ self._left
