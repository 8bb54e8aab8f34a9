"""A factorization's plain partial gradients, for the paper's step rules.

The two blocks mirror each other. The gradient in X is a sum over the rows of A, and the gradient in
W is a sum over its columns, which is the same sum on Aᵀ.
"""

from collections.abc import Iterator

import numpy as np

from .._datafits.squared import LeastSquares
from .._rows.observed import Observed
from .._rows.rows import Rows
from .._types import Array, Index, Key, Point
from .factorization import CODES, COMPONENTS
from .matrix_shard import MatrixShard
from .terms import EVERYTHING, Batch, SmoothTerms, batch_size, random_rows


class FactorTerms(SmoothTerms):
    """`Σᵢ (own·otherᵢ − aᵢ) otherᵢᵀ`, where `own` is this block and `aᵢ` a row of `data`."""

    shard: MatrixShard

    def __init__(self, shard: MatrixShard, name: str) -> None:
        super().__init__(shard, name)
        self._loss = shard.problem.datafit.loss
        self._is_plain = type(shard.problem.datafit) is LeastSquares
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
        return Batch(random_rows(np.random.default_rng(key), n_columns, size), n_columns / size)

    def sum(self, point: Point, chosen: Array | None) -> Array:
        own, other = point[self.name], point[self._other]
        if not self._is_plain:
            return sum((slope.T @ other[i] for i, slope in self._slopes(point, chosen)), 0 * own)
        products = self._data.products(own)
        for index, tile in self._data.tiles(chosen):
            products.add(tile, other[index])
        return own @ self._gram(point, chosen) - products.total()

    def tabulate(self, point: Point) -> Array:
        # Each term has rank one, so its two factors stand for it.
        other = point[self._other]
        self.state.table = [np.zeros(self._data.shape, other.dtype), np.zeros_like(other)]
        return self.exchange(point, None)

    def exchange(self, point: Point, chosen: Array | None) -> Array:
        slopes, others = self.state.table
        change, other = np.zeros_like(point[self.name]), point[self._other]
        for index, slope in self._slopes(point, chosen):
            change += slope.T @ other[index] - slopes[index].T @ others[index]
            slopes[index], others[index] = slope, other[index]
        return change

    def loss(self, point: Point, chosen: Array | None) -> float:
        if self._data.is_sparse and self._is_plain:
            return (
                float(self._data.residuals(point[self.name], point[self._other], chosen).sum()) / 2
            )
        values = (self._loss.value(a, m) for _, a, m in self._fits(point, chosen))
        return sum(float(part.sum(dtype=np.float64)) for part in values)

    def curvature(self, point: Point, chosen: Array | None, key: Key) -> Array:
        return self._gram(point, chosen)

    def _gram(self, point: Point, chosen: Array | None) -> Array:
        other = point[self._other] if chosen is None else point[self._other][chosen]
        return other.T @ other

    def _fits(self, point: Point, chosen: Array | None) -> Iterator[tuple[Index, Array, Array]]:
        """Each tile and its fit. A missing entry is taken to be fitted exactly."""
        for index, tile in self._data.dense_tiles(chosen):
            fitted = point[self._other][index] @ point[self.name].T
            has_gaps = isinstance(self._data, Observed)
            yield index, np.where(np.isnan(tile), fitted, tile) if has_gaps else tile, fitted

    def _slopes(self, point: Point, chosen: Array | None) -> Iterator[tuple[Index, Array]]:
        for index, a, m in self._fits(point, chosen):
            yield index, self._loss.positive_part(a, m) - self._loss.negative_part(a, m)
