"""Rows of which only some entries count: not the missing ones, nor those that are held out. The
rest may have weights."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._kernels.gaps import count_gaps, list_gaps, zero_filled
from .._types import Array, Batch, Index
from .products import SparseTile
from .rows import DenseRows, Rows, SparseRows
from .spilled import mapped

_SPARSE_BELOW = 0.1  # The share of observed entries at which sparse products overtake BLAS.
_WORTH_PICKING = 0.25  # A larger share of the rows is read sooner with the others than copied out.


class Holdout(NamedTuple):
    """An entry is held out if its row and its column are in the same group.

    That takes no storage, and even a sparse matrix's zeros are held out at no cost.
    """

    row_groups: Array
    column_groups: Array
    n_groups: int


class Pattern(NamedTuple):
    """The weights in a tile: `listed`, plus the rows' `unlisted_weight` outside the holdout."""

    listed: Any
    groups: Array | None
    height: int


class Observed(Rows):
    """Its tiles have zeros for the entries that do not count, and its dense forms have NaN."""

    is_compiled = False

    def __init__(
        self,
        inner: Rows,
        has_nan: bool,
        absent_is_missing: bool,
        holdout: Holdout | None = None,
        weights: Rows | None = None,
        absent_weight: float = 0.0,
    ) -> None:
        """`absent_weight` is that of the entries which sparse `weights` do not store."""
        self._inner = self._original = inner
        self._has_nan, self._absent_is_missing = has_nan, absent_is_missing
        self.holdout, self._given_weights, self._weights = holdout, weights, None
        self.unlisted_weight = float(not (absent_is_missing if inner.is_sparse else has_nan))
        if weights is not None:
            self.unlisted_weight = absent_weight if weights.is_sparse else 0.0
            own = _aligned(inner, weights, absent_is_missing, self.unlisted_weight)
            self._inner, self._weights = own
        elif isinstance(inner, DenseRows) and has_nan:
            self._thin_out(inner)
        self.lists_all = not self.unlisted_weight
        self.shape, self.dtype, self.n_stored = inner.shape, inner.dtype, self._inner.n_stored

    def _thin_out(self, dense: DenseRows) -> None:
        n_observed, most = 0, _SPARSE_BELOW * dense.array.size
        for _, tile in dense.tiles():
            if (n_observed := n_observed + int(np.count_nonzero(~np.isnan(tile)))) >= most:
                return
        found = [scipy.sparse.csr_array(~np.isnan(tile)) for _, tile in dense.tiles()]
        where = scipy.sparse.vstack(found, format="csr")
        values = dense.array[where.nonzero()]
        self._inner = SparseRows(where.indptr, where.indices, values, dense.shape[1])

    @property
    def original(self) -> Rows:
        return self._original

    @property
    def is_weighted(self) -> bool:
        return self._weights is not None

    @property
    def _lacks_only_nan(self) -> bool:
        """Of a dense array. That commonest case needs no patterns to be made."""
        return not (self.is_sparse or self.is_weighted or self.holdout is not None)

    def holding_out(self, holdout: Holdout | None) -> "Observed":
        kinds = self._has_nan, self._absent_is_missing
        return Observed(self._original, *kinds, holdout, self._given_weights, self.unlisted_weight)

    def tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Any]]:
        if not self._lacks_only_nan:
            yield from ((index, values) for index, values, _ in self.patterned_tiles(batch))
            return
        for index, tile in self._inner.tiles(batch):
            is_whole = (self.counts[0][index] == self.shape[1]).all()
            yield index, tile if is_whole else zero_filled(tile)

    @cached_property
    def _survey(self) -> tuple[Array, Array, Array]:
        """Each row's squares, and the NaN in each row and in each column, by one pass."""
        squares, by_row = self.vector(), self.vector(int)

        def survey(piece: Batch) -> Array:
            by_column = np.zeros(self.shape[1], int)
            for index, tile in self._inner.tiles(piece):
                squares[index], (_, n_missing) = DenseRows(tile).scan()
                if n_missing:
                    by_row[index], own = _counted_gaps(tile)
                    by_column += own
            return by_column

        return squares, by_row, np.sum(self.on_threads(survey), axis=0)

    def patterned_tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Any, Pattern]]:
        """Each tile with its pattern, which `pattern_products` and `grams` take."""
        for index, tile in self._inner.tiles(batch):
            csr = tile.csr() if self.is_sparse else None
            values = tile if csr is None else csr.data
            height = len(tile) if csr is None else csr.shape[0]
            groups, is_held = None, np.zeros((), bool)
            if self.holdout is not None:
                groups, columns = self.holdout.row_groups[index], self.holdout.column_groups
                if csr is None:
                    is_held = groups[:, None] == columns
                else:
                    is_held = np.repeat(groups, np.diff(csr.indptr)) == columns[csr.indices]
            is_missing = np.isnan(values)
            counts = ~(is_missing | is_held)
            listed = None
            if self._weights is not None:
                own: Any = (
                    self._weights[index] if csr is None else tile._replace(data=self._weights)
                )
                listed = counts * (own if csr is None else own.csr().data)
                counts = listed > 0
                if not self.lists_all:
                    listed -= self.dtype.type(self.unlisted_weight) * ~is_held
                listed = _like(csr, listed)
            elif self.lists_all:
                listed = _like(csr, counts.astype(self.dtype))
            elif is_missing.any():
                listed = _like(csr, -(is_missing & ~is_held).astype(self.dtype))
            kept = zero_filled(values)
            if not self._lacks_only_nan:
                kept *= counts  # `where` would mispredict a branch at each gap.
            yield index, _like(csr, kept), Pattern(listed, groups, height)

    def stored_weights(self, pattern: Pattern) -> Array | None:
        """Those of a sparse tile's non-zeros, or `None` for ones."""
        if self.lists_all:
            return pattern.listed.data
        return pattern.listed.data + self.unlisted_weight if self.is_weighted else None

    def weigh(self, values: Any, pattern: Pattern) -> Any:
        """A tile times its weights."""
        if not self.is_weighted:
            return values
        if self.is_sparse:
            return values._replace(data=values.data * self.stored_weights(pattern))
        return values * pattern.listed

    def scan(self) -> tuple[Array, Sequence[int]]:
        if self._lacks_only_nan:
            return self._survey[0], (0, 0)
        if not self.is_weighted:
            return super().scan()
        squares, ones = self.vector(), np.ones(self.shape[1])

        def fill(piece: Batch) -> None:
            for index, values, pattern in self.patterned_tiles(piece):
                plain, weighed = self.native(values), self.native(self.weigh(values, pattern))
                squares[index] = (weighed.astype(np.float64) * plain) @ ones

        self.on_threads(fill)
        return squares, (0, 0)

    def pattern_products(self, x: Array) -> "_PatternProducts":
        """`products` for the matrix of each entry's weight."""
        return _PatternProducts(self, x, self.unlisted_weight, self.holdout)

    def seen_by_groups(self, x: Array) -> Array | None:
        """What each group of rows sees beside the listed entries, if anything."""
        return None if self.lists_all else self.unlisted_weight * _seen_by_groups(self.holdout, x)

    def dense_weights(self, pattern: Pattern) -> Array:
        weights = np.full((1, 1), self.unlisted_weight, self.dtype)
        if pattern.listed is not None:
            weights = weights + self.dense(pattern.listed)
        if self.holdout is not None and pattern.groups is not None:
            weights = weights * (pattern.groups[:, None] != self.holdout.column_groups)
        return weights

    def weighted_dense_tiles(self, batch: Batch) -> Iterator[tuple[Index, Array, Array]]:
        for piece in self._short_batches(batch):
            for index, values, pattern in self.patterned_tiles(piece):
                yield index, self.dense(values), self.dense_weights(pattern)

    def dense_tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Array]]:
        for index, values, weights in self.weighted_dense_tiles(batch):
            yield index, np.where(weights, values, np.nan)

    @cached_property
    def counts(self) -> tuple[Array, Array]:
        """The entries that count, in each row and in each column."""
        n_rows, n_columns = self.shape
        if self._lacks_only_nan:
            return mapped(lambda gaps: n_columns - gaps, self._survey[1]), n_rows - self._survey[2]
        by_row = self.vector(int)

        def count(piece: Batch) -> Array:
            ones = _PatternProducts(self, np.ones((n_columns, 1)), not self.lists_all, self.holdout)
            for index, _, pattern in self.patterned_tiles(piece):
                if self.is_weighted:
                    pattern = pattern._replace(
                        listed=_entrywise(self._listed_count, pattern.listed)
                    )
                by_row[index] = np.rint(ones.right(pattern)[:, 0])
                ones.add(pattern, np.ones((pattern.height, 1)))
            return ones.total()[:, 0]

        return by_row, np.rint(np.sum(self.on_threads(count), axis=0)).astype(int)

    def _listed_count(self, listed: Array) -> Array:
        """What a listed weight adds to the count of entries."""
        counts = listed + self.unlisted_weight > 0
        return counts.astype(self.dtype) - (not self.lists_all)

    def gapped_tiles(self, batch: Batch) -> Iterator[tuple[Index, Array, SparseTile]]:
        """`dense_tiles`, each with the places of its NaN, and room for values there."""
        tiles = self._inner.tiles(batch) if self._lacks_only_nan else self.dense_tiles(batch)
        for index, tile in tiles:
            counts = self._survey[1][index] if self._lacks_only_nan else _counted_gaps(tile)[0]
            indptr = np.r_[0, np.cumsum(counts, dtype=np.int64)]
            list_gaps(tile, indptr, indices := np.empty(indptr[-1] + 1, np.int32))
            room, rows = np.empty(indptr[-1], self.dtype), np.arange(len(tile))
            yield index, tile, SparseTile(indptr, indices[:-1], room, rows, self.shape[1])

    @cached_property
    def gaps(self) -> SparseTile:
        """Where the entries that do not count lie. It has no values."""
        n_rows, width = self.shape
        n_gaps = width - self.counts[0][:]
        batch = np.flatnonzero(n_gaps)

        def places(piece: Batch) -> list[Array]:
            return [own.indices for *_, own in self.gapped_tiles(piece)]

        found = self.on_threads(places, batch if len(batch) < _WORTH_PICKING * n_rows else None)
        indices = np.concatenate([np.empty(0, np.int32), *chain(*found)])
        return SparseTile(np.r_[0, np.cumsum(n_gaps)], indices, indices[:0], n_gaps, width)

    def transposed(self) -> Rows:
        holdout = self.holdout and Holdout(*self.holdout[1::-1], self.holdout.n_groups)
        return Observed(
            self._original.transposed(), self._has_nan, self._absent_is_missing, holdout
        )


def _aligned(
    data: Rows, weights: Rows, absent_is_missing: bool, absent_weight: float
) -> tuple[Rows, Array]:
    """The data in the layout of its weights, and their values. If absent weights count, the
    layout has the data's non-zeros too."""
    if not all(isinstance(rows, DenseRows | SparseRows) for rows in (data, weights)):
        raise MemoryError("with weights for the entries, each shard must fit in worker_memory")
    values, given = data.matrix(), weights.matrix()
    if absent_weight:
        stored, given = scipy.sparse.coo_array(values), given.tocoo()
        places = np.r_[given.row, stored.row], np.r_[given.col, stored.col]
        # The imaginary parts mark the weights that were given, of which some may be zero.
        both = scipy.sparse.csr_array((np.r_[given.data + 1j, 0 * stored.row], places), data.shape)
        merged = np.where(both.data.imag, both.data.real, absent_weight).astype(data.dtype)
        given = scipy.sparse.csr_array((merged, both.indices, both.indptr), data.shape)
    elif data.is_sparse and absent_is_missing:
        is_stored = values.copy()
        is_stored.data = np.ones_like(values.data)
        given = scipy.sparse.csr_array(is_stored.multiply(given))
        given.sort_indices()
    if not scipy.sparse.issparse(given):
        return DenseRows(values.toarray()) if data.is_sparse else data, given
    rows = np.repeat(np.arange(data.shape[0]), np.diff(given.indptr))
    there = (
        np.asarray(values[rows, given.indices], data.dtype).reshape(-1) if given.nnz else given.data
    )
    return SparseRows(given.indptr, given.indices, there, data.shape[1]), given.data


def _counted_gaps(tile: Array) -> tuple[Array, Array]:
    by_row, by_column = (np.zeros(length, np.int32) for length in tile.shape)
    count_gaps(tile, by_row, by_column)
    return by_row, by_column


def _like(csr: Any, values: Array) -> Any:
    """A tile with these values, in the places of `csr` if there is one."""
    return values if csr is None else SparseTile.of(csr)._replace(data=values)


def _entrywise(function: Any, tile: Any) -> Any:
    return (
        tile._replace(data=function(tile.data)) if isinstance(tile, SparseTile) else function(tile)
    )


def _seen_by_groups(holdout: Holdout | None, x: Array) -> Array:
    """For each group of rows, a one for each column that it sees."""
    sees = np.ones((1 if holdout is None else holdout.n_groups, len(x)), x.dtype)
    if holdout is not None:
        sees[holdout.column_groups, np.arange(len(x))] = 0
    return sees


class _PatternProducts:
    def __init__(self, rows: Rows, x: Array, unlisted: float, holdout: Holdout | None) -> None:
        self._listed, self._lists_all = rows.products(x), not unlisted
        self._sees = unlisted * _seen_by_groups(holdout, x)
        self._right = None if self._lists_all else self._sees @ x
        self._left = np.zeros((len(self._sees), x.shape[1]), x.dtype)

    def right(self, pattern: Pattern) -> Array:
        listed, groups, height = pattern
        if self._right is None:
            return self._listed.right(listed)
        out = self._right[np.zeros(height, int) if groups is None else groups]
        return out if listed is None else out + self._listed.right(listed)

    def add(self, pattern: Pattern, left: Array) -> None:
        listed, groups, _ = pattern
        if listed is not None:
            self._listed.add(listed, left)
        if not self._lists_all:
            members = True if groups is None else np.arange(len(self._left))[:, None] == groups
            self._left += np.broadcast_to(members, (len(self._left), len(left))) @ left

    def total(self) -> Array:
        total = self._listed.total()
        return total if self._lists_all else total + self._sees.T @ self._left
