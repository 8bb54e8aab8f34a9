"""A factorization's plain partial gradients, for the paper's step rules.

The two blocks mirror each other. The gradient in X is a sum over the rows of A, and the gradient in
W is a sum over its columns, which is the same sum on Aᵀ.
"""

from collections.abc import Iterator

import numpy as np

from .._rows.rows import Rows
from .._types import Array, Index, Key, Point
from .factorization import CODES, COMPONENTS, MatrixShard
from .terms import EVERYTHING, Batch, SmoothTerms, batch_size


class FactorTerms(SmoothTerms):
    """`Σᵢ (own·otherᵢ − aᵢ) otherᵢᵀ`, where `own` is this block and `aᵢ` a row of `data`."""

    shard: MatrixShard

    def __init__(self, shard: MatrixShard, name: str) -> None:
        super().__init__(shard, name)
        self._other = COMPONENTS if name == CODES else CODES
        self._data: Rows = shard.data.transposed() if name == CODES else shard.data

    def draw(self, key: Key, fraction: float) -> Batch:
        if self.name == COMPONENTS:
            return super().draw(key, fraction)
        # Every shard takes the same columns.
        n_columns = self._data.shape[0]
        size = batch_size(n_columns, fraction)
        if size == n_columns:
            return EVERYTHING
        return Batch(self._data.draw(np.random.default_rng(key), size), n_columns / size)

    def sum(self, point: Point, chosen: Array | None) -> Array:
        own, other = point[self.name], point[self._other]
        if not self.shard.problem.is_least_squares:
            return sum((slope.T @ other[i] for i, slope in self._slopes(point, chosen)), 0 * own)
        products = self._data.products(own)
        for index, tile in self._data.tiles(chosen):
            products.add(tile, other[index])
        return own @ self._gram(point, chosen) - products.total()

    def tabulate(self, point: Point) -> Array:
        # Each term has rank one, so its two factors stand for it.
        other = point[self._other]
        self.memory.slopes = np.zeros(self._data.shape, other.dtype)
        self.memory.others = np.zeros_like(other)
        return self.exchange(point, None)

    def exchange(self, point: Point, chosen: Array | None) -> Array:
        slopes, others = self.memory.slopes, self.memory.others
        assert slopes is not None and others is not None
        change, other = np.zeros_like(point[self.name]), point[self._other]
        for index, slope in self._slopes(point, chosen):
            change += slope.T @ other[index] - slopes[index].T @ others[index]
            slopes[index], others[index] = slope, other[index]
        return change

    def loss(self, point: Point, chosen: Array | None) -> float:
        if self._data.is_sparse and self.shard.problem.is_least_squares:
            return (
                float(self._data.residuals(point[self.name], point[self._other], chosen).sum()) / 2
            )
        losses = self.shard.problem.row_losses
        return sum(
            float(losses(r).sum(dtype=np.float64)) for _, r in self._residuals(point, chosen)
        )

    def curvature(self, point: Point, chosen: Array | None, key: Key) -> Array:
        return self._gram(point, chosen)

    def _gram(self, point: Point, chosen: Array | None) -> Array:
        other = point[self._other] if chosen is None else point[self._other][chosen]
        return other.T @ other

    def _residuals(self, point: Point, chosen: Array | None) -> Iterator[tuple[Index, Array]]:
        for index, tile in self._data.dense_tiles(chosen):
            yield index, point[self._other][index] @ point[self.name].T - tile

    def _slopes(self, point: Point, chosen: Array | None) -> Iterator[tuple[Index, Array]]:
        for index, residual in self._residuals(point, chosen):
            yield index, self.shard.problem.slope(residual)
