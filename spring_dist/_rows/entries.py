"""Tiles as plain arrays of entries, dense or sparse alike, for losses that work entry by entry."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._kernels.sparse import Operand
from .._types import Array, Index
from .observed import Observed, Pattern
from .products import Products, SparseProducts, SparseTile, dense_products
from .rows import Rows, lengths_of, spans, spans_by_size, within

_ENTRIES_PER_TILE = 1 << 17  # Several arrays of that many stay in the cache.
_FEWEST_DENSE_ROWS = 64


class Entries:
    """A dense tile. Entries that do not count have a weight of zero."""

    def __init__(self, values: Array, weights: Array | None, x: Array) -> None:
        self.values, self.weights, self.x = values, weights, x
        """In a listed tile, the rows of `x` are padded."""
        self.pattern: Pattern | None = None
        self.omits_zeros = False
        """Whether there are zeros that count, and that these entries leave out."""

    @property
    def n_rows(self) -> int:
        return len(self.values)

    def listed(self, skips_zeros: bool) -> tuple[Array, Array, Array, Array]:
        """As `newton` takes them. With `skips_zeros`, the zeros are left out."""
        nothing = np.empty(0, self.x.dtype)
        if skips_zeros:  # Then only the products of weights and values matter.
            places = SparseTile.of_dense(self.weigh(self.values).astype(self.x.dtype, copy=False))
            return *places[:3], nothing
        height, width = self.values.shape
        values, weights = (
            nothing if array is None else np.array(array, self.x.dtype, order="C").reshape(-1)
            for array in (self.values, self.weights)
        )
        indptr = np.arange(height + 1, dtype=np.int32) * width
        return indptr, np.arange(width, dtype=np.int32), values, weights

    def fitted(self, codes: Array) -> Array:
        return codes @ self.x.T

    def weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def tile(self, values: Array) -> Any:
        """`values` times the weights, as products take them."""
        return self.weigh(values)

    def row_sums(self, values: Array) -> Array:
        return self.weigh(values).sum(axis=1).astype(np.float64)


class _Listed(Entries):
    def __init__(self, places: SparseTile, weights: Array | None, x: Operand) -> None:
        super().__init__(places.data, weights, x.rows)
        self._places, self._operand = places, x

    @property
    def n_rows(self) -> int:
        return len(self._places.rows)

    def listed(self, skips_zeros: bool) -> tuple[Array, Array, Array, Array]:
        weights = self.values[:0] if self.weights is None else self.weights
        return *self._places[:3], weights

    def fitted(self, codes: Array) -> Array:
        out = self._places._replace(data=np.empty(len(self.values), self.x.dtype))
        out.sample(codes.astype(self.x.dtype, copy=False), self._operand)
        return out.data

    def tile(self, values: Array) -> SparseTile:
        return self._places._replace(data=self.weigh(values))

    def row_sums(self, values: Array) -> Array:
        indptr, sums = self._places.indptr, np.zeros(len(self._places.rows))
        is_filled = indptr[1:] > indptr[:-1]
        if len(values):
            sums[is_filled] = np.add.reduceat(self.weigh(values), indptr[:-1][is_filled])
        return sums


def is_listed(data: Rows, skips_zeros: bool) -> bool:
    """Whether `entries_of` gives the stored entries alone."""
    return data.is_sparse and (skips_zeros or (isinstance(data, Observed) and data.lists_all))


def products_for(data: Rows, x: Array, skips_zeros: bool) -> Products:
    return SparseProducts(x) if is_listed(data, skips_zeros) else dense_products(x)


def entries_of(
    data: Rows, x: Array, batch: Array | None, skips_zeros: bool
) -> Iterator[tuple[Index, Entries]]:
    """With `skips_zeros`, the caller accounts for the zeros of a sparse matrix by itself."""
    if is_listed(data, skips_zeros):
        yield from _listed(data, Operand.of(x), batch)
        return
    if isinstance(data, Observed):
        tiles: Any = data.weighted_dense_tiles(batch)
    else:
        tiles = ((index, tile, None) for index, tile in data.dense_tiles(batch))
    height = max(_FEWEST_DENSE_ROWS, _ENTRIES_PER_TILE // data.shape[1])
    for index, tile, weights in tiles:
        weights = None if weights is None else np.broadcast_to(weights, tile.shape)
        for span in spans(len(tile), None, height):
            own = None if weights is None else weights[span]
            yield within(index, span), Entries(tile[span], own, x)


def _listed(data: Rows, x: Operand, batch: Array | None) -> Iterator[tuple[Index, Entries]]:
    if isinstance(data, Observed):
        for index, values, pattern in data.patterned_tiles(batch):
            entries = _Listed(values, pattern.listed.data if data.lists_all else None, x)
            entries.pattern, entries.omits_zeros = pattern, not data.lists_all
            yield index, entries
        return
    for index, tile in data.tiles(batch):
        for span in spans_by_size(lengths_of(tile.indptr, tile.rows), _ENTRIES_PER_TILE):
            entries = _Listed(tile._replace(rows=tile.rows[span]).compact(), None, x)
            entries.omits_zeros = True
            yield within(index, span), entries
