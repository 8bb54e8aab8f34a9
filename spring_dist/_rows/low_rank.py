"""Rows that are a product, `left @ right.T`. A pass costs by the rows plus the columns."""

from collections.abc import Iterator

import numpy as np

from .._kernels.arrays import rows_at
from .._kernels.dense import matmul, transposed_matmul
from .._types import Array, Batch, Index
from .products import Products
from .rows import Rows


class LowRankRows(Rows):
    """Its tiles are rows of `left`, and only its own products can read them."""

    n_stored = None

    def __init__(self, left: Array, right: Array) -> None:
        self._left, self._right = left, right
        self.shape, self.dtype = (len(left), len(right)), left.dtype

    def tiles(self, batch: Batch = None) -> Iterator[tuple[Index, Array]]:
        index = slice(0, len(self._left)) if batch is None else batch
        yield index, rows_at(self._left, index)

    def products(self, x: Array) -> Products:
        return _LowRankProducts(self._right, x)

    def dense(self, tile: Array) -> Array:
        return tile @ self._right.T


class _LowRankProducts:
    def __init__(self, right: Array, x: Array) -> None:
        self._right, self._along = right, transposed_matmul(right, x)
        self._total = np.zeros_like(self._along)

    def right(self, tile: Array) -> Array:
        return matmul(tile, self._along)

    def add(self, tile: Array, left: Array) -> None:
        transposed_matmul(tile, left, self._total)

    def total(self) -> Array:
        return matmul(self._right, self._total)
