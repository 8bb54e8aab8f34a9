"""The workers' half of the randomized SVD: their rows, scaled and imputed, along some vectors."""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from .._datafits.own_grams import observed
from .._kernels.gaps import put, zero_filled
from .._problems.matrix_shard import MatrixShard
from .._rows.imputation import Imputer
from .._rows.products import DenseProducts, Products
from .._rows.rows import DenseRows, count_of
from .._types import Array, Batch, Index

FAINT = 0.1  # Of the usual row or column. Evening does not blow up those below it.


class Projection(NamedTuple):
    vectors: Array
    units: Array | None
    """What each column is divided by."""
    usual_row: float
    """The norm towards which rows are equilibrated, or zero."""
    trust: Array | None = None
    """How far the first vectors guide the guesses for gaps. Without it, those are zeros."""
    noise: float = 1.0
    """The variance along the first vector past those, as a share of the largest."""

    def equilibrated(self, matrix: Array) -> Array:
        return matrix if self.units is None else matrix / self.units

    def products(self, shard: MatrixShard) -> Products:
        make = shard.data.products if self.trust is None else DenseProducts
        return make(self.equilibrated(self.vectors))

    def tiles(
        self, shard: MatrixShard, rows: Batch, products: Products
    ) -> Iterator[tuple[Index, Any, Array]]:
        """Each with its coordinates."""
        if self.trust is None:
            for index, tile in shard.data.tiles(rows):
                yield index, tile, products.right(tile)
            return
        guides = self.vectors[:, : len(self.trust)] * self.trust
        imputer, of_guides = Imputer(guides, self.noise), DenseProducts(self.equilibrated(guides))
        for index, raw, gaps in observed(shard.data).gapped_tiles(rows):
            imputer.fill(gaps, of_guides.right(tile := zero_filled(raw)))
            if self.units is not None:
                gaps.data[:] *= self.units[gaps.indices, 0]
            put(*gaps[:3], tile)
            yield index, tile, products.right(tile)

    def weighted(self, shard: MatrixShard, index: Index, left: Array) -> Array:
        if self.usual_row:
            sizes = shard.squares[index, None] ** 0.5 / self.usual_row + FAINT
            left = left / sizes.astype(left.dtype)
        return shard.weighted(index, left)


def gram_product(shard: MatrixShard, rows: Array | None, along: Projection) -> Array:
    """`AᵀA` times the vectors, with its rows still to be equilibrated."""

    def of(piece: Batch) -> Array:
        products = along.products(shard)
        for index, tile, left in along.tiles(shard, piece, products):
            products.add(tile, along.weighted(shard, index, left))
        return products.total()

    return reduce(add, shard.data.on_threads(of, rows, is_compiled=True))


def column_totals(shard: MatrixShard, rows: Array | None = None) -> Array:
    """The weighted sum of those rows, as a column."""
    data = shard.data

    def of(piece: Batch) -> Array:
        products = data.products(np.zeros((data.shape[1], 1), data.dtype))
        for index, tile in data.tiles(piece):
            products.add(tile, shard.weighted(index, np.ones((count_of(index), 1), data.dtype)))
        return products.total()

    return reduce(add, data.on_threads(of, rows, is_compiled=True))


def signed_squares(shard: MatrixShard, rows: Array | None, along: Projection) -> Array:
    """The squares of the positive coordinates, and of all."""
    sums = np.zeros((2, along.vectors.shape[1]))
    for index, _, left in along.tiles(shard, rows, along.products(shard)):
        squares = along.weighted(shard, index, np.square(left))
        sums += (squares * (left > 0)).sum(axis=0), squares.sum(axis=0)
    return sums


def coordinates(shard: MatrixShard, rows: Array | None, along: Projection) -> tuple[Array, float]:
    parts, squares = [along.vectors[:0]], 0.0
    for index, tile, left in along.tiles(shard, rows, along.products(shard)):
        parts.append(left * np.sqrt(along.weighted(shard, index, np.ones_like(left[:, :1]))))
        own = shard.squares[index] if along.trust is None else DenseRows(tile).scan()[0]
        squares += float(shard.weighted(index, own).sum())
    return np.vstack(parts), squares
