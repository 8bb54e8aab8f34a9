"""Tiles as plain arrays of entries, dense or sparse alike, for losses that work entry by entry."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._kernels import dense
from .._kernels.arrays import padded
from .._kernels.multiplicative import of_entries, row_sums
from .._kernels.pool import empty
from .._kernels.simd import PART_BYTES
from .._kernels.sparse import Operand
from .._losses import Loss
from .._types import Array, Batch, Index
from .observed import Observed, Pattern
from .products import DenseProducts, Products, SparseProducts, SparseTile
from .rows import Rows, lengths_of, spans, spans_by_size, tile_scale, within

_ENTRIES_PER_TILE = 1 << 17  # Several arrays of that many stay in the cache.
_FEWEST_DENSE_ROWS = 64


class Entries:
    """A dense tile. Entries that do not count have a weight of zero."""

    def __init__(self, values: Array, weights: Array | None, x: Array, fitting: Any) -> None:
        """`fitting` is the components as `fitted` takes them."""
        self.values, self.weights, self._fitting = values, weights, fitting
        self.x = x
        """In a listed tile, its rows are padded."""
        self.pattern: Pattern | None = None
        self.omits_zeros = False
        """Whether there are zeros that count, and that these entries leave out."""

    @property
    def indptr(self) -> Array:
        return np.arange(len(self.values) + 1) * self.values.shape[1]

    def listed(self) -> tuple[Array, Array, Array, Array]:
        """As `newton` takes them."""
        nothing = np.empty(0, self.x.dtype)
        values, weights = (
            nothing if array is None else np.require(array, self.x.dtype, "C").reshape(-1)
            for array in (self.values, self.weights)
        )
        return self.indptr, self._indices, values, weights

    @property
    def _indices(self) -> Array:
        return np.arange(self.values.shape[1], dtype=np.int32)

    def fitted(self, codes: Array) -> Array:
        return dense.product(codes, self._fitting, len(self.x))

    def weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def each(self, loss: Loss, which: int, fits: Array) -> Array:
        """That function of the loss at each entry, times its weight."""
        return of_entries(loss, which, self.values, fits, self.weights)

    def tile(self, loss: Loss, which: int, fits: Array) -> Any:
        """The same, as products take it."""
        return self.each(loss, which, fits)

    def row_sums(self, values: Array) -> Array:
        return row_sums(self.indptr, values)


class _Listed(Entries):
    def __init__(self, places: SparseTile, weights: Array | None, x: Operand) -> None:
        super().__init__(places.data, weights, x.rows, x)
        self._places = places

    @property
    def indptr(self) -> Array:
        return self._places.indptr.astype(np.int64)

    @property
    def _indices(self) -> Array:
        return self._places.indices

    def fitted(self, codes: Array) -> Array:
        out = self._places._replace(data=empty(self.values.shape, self.x.dtype))
        out.sample(codes.astype(self.x.dtype, copy=False), self._fitting)
        return out.data

    def tile(self, loss: Loss, which: int, fits: Array) -> SparseTile:
        return self._places._replace(data=self.each(loss, which, fits))


def is_listed(data: Rows, skips_zeros: bool) -> bool:
    """Whether `entries_of` gives the stored entries alone."""
    return data.is_sparse and (skips_zeros or (isinstance(data, Observed) and data.lists_all))


def products_for(data: Rows, x: Array, skips_zeros: bool) -> Products:
    return SparseProducts(x) if is_listed(data, skips_zeros) else DenseProducts(x)


def entries_of(
    data: Rows, x: Array, batch: Batch, skips_zeros: bool
) -> Iterator[tuple[Index, Entries]]:
    """With `skips_zeros`, the caller accounts for the zeros of a sparse matrix by itself."""
    if is_listed(data, skips_zeros):
        yield from _listed(data, Operand.of(x), batch)
        return
    if isinstance(data, Observed):
        tiles: Any = data.weighted_dense_tiles(batch)
    else:
        tiles = ((index, tile, None) for index, tile in data.dense_tiles(batch))
    height = max(_FEWEST_DENSE_ROWS, _ENTRIES_PER_TILE // data.shape[1]) * tile_scale()
    transposed = padded(x.T, PART_BYTES)
    for index, tile, weights in tiles:
        weights = None if weights is None else np.broadcast_to(weights, tile.shape)
        for span in spans(len(tile), None, height):
            own = None if weights is None else weights[span]
            yield within(index, span), Entries(tile[span], own, x, transposed)


def _listed(data: Rows, x: Operand, batch: Batch) -> Iterator[tuple[Index, Entries]]:
    if isinstance(data, Observed):
        for index, values, pattern in data.patterned_tiles(batch):
            entries = _Listed(values, data.stored_weights(pattern), x)
            entries.pattern, entries.omits_zeros = pattern, not data.lists_all
            yield index, entries
        return
    for index, tile in data.tiles(batch):
        lengths = lengths_of(tile.indptr, tile.rows)
        for span in spans_by_size(lengths, _ENTRIES_PER_TILE * tile_scale()):
            entries = _Listed(tile._replace(rows=tile.rows[span]).compact(), None, x)
            entries.omits_zeros = True
            yield within(index, span), entries
