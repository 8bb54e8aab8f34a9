"""Weighted squared error: `½ Σ cᵢⱼ (aᵢⱼ − wᵢ·xⱼ)²`. A missing entry has a weight of zero.

Each row's code, and each row xⱼ of X, then has a Gram matrix of its own, such as `Σᵢ cᵢⱼ wᵢwᵢᵀ`.
Those are products too: of the weights with the other factor's packed outer products.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backends.team import spread
from .._kernels.coordinate_descent import Accuracy
from .._kernels.entrywise import row_losses
from .._kernels.grams import outer_rows, packed_places, times_each
from .._losses import Loss
from .._losses.beta import Squared
from .._rows.observed import Pattern
from .._subproblems import improve_each, improve_packed
from .._subproblems.inverses import variance_inflation
from .._subproblems.penalties import separable
from .._subproblems.solver import pieces
from .._types import Array, Batch, Index
from ..prox import Prox
from . import CodeProblem, DataFit, Pass, ProxStep, Statistics, Weigh
from .own_grams import ExactCodes, gram_rounding, gram_spans, observed, observed_losses
from .squared import FLOAT32_INFLATION

_ACCURACY = Accuracy(sweeps=30, slowdown=0.003)
_COLD_ACCURACY = Accuracy(sweeps=60, slowdown=1e-5, is_exact=True)


@dataclass
class ColumnGrams(Statistics):
    products: Array
    """`(C ∘ A)ᵀ W`."""
    grams: Array
    """A packed Gram matrix for each column of the data."""

    @property
    def _diagonals(self) -> Array:
        return self.grams[:, np.cumsum(np.arange(1, self.products.shape[1] + 1)) - 1]

    @property
    def code_squares(self) -> Array:
        return self._diagonals.max(axis=0)

    def gradient(self, x: Array) -> Array:
        return times_each(self.grams, x) - self.products

    def lipschitz(self, x: Array) -> float:
        """The trace bounds the largest eigenvalue, and closely for non-negative factors."""
        return float(self._diagonals.sum(axis=1).max())

    def targets(self, grams: Array, x: Array, gradient: Array, prox: Prox) -> Array:
        """The linear terms of quadratics that have this curvature, and this gradient at `x`."""
        return times_each(grams, x) - gradient

    def step(self, step: ProxStep) -> Array:
        x, n_fixed, prox = step.x, step.n_fixed, step.prox
        new = x[:, n_fixed:].copy()
        places = np.flatnonzero(np.tril_indices(x.shape[1])[1] >= n_fixed)

        def improve(piece: slice) -> None:
            grams = self.grams[piece]
            if step.gradient is None:
                gradient = times_each(grams, x[piece]) - self.products[piece]
            else:
                gradient = step.gradient[piece]
            if n_fixed or step.gamma != 1:
                grams = grams.take(places, axis=1) / step.gamma
            targets = self.targets(grams, new[piece], gradient[:, n_fixed:], prox)
            improve_packed(grams, targets, new[piece], prox, _ACCURACY)

        spread(improve, [slice(None)] if separable(prox) is None else pieces(x))
        return new


@dataclass(frozen=True)
class WeightedSquares(DataFit):
    loss: Loss = Squared(2.0)  # noqa: RUF009  (it is a tuple)

    codes_are_table = True

    def begin(self, problem: CodeProblem, is_exact: bool) -> Pass:
        return _WeightedPass(problem, is_exact)

    def row_losses(self, problem: CodeProblem, codes: Array) -> Array:
        return observed_losses(problem, codes)

    def entries_per_column(self, rank: int) -> int:
        return rank * super().entries_per_column(rank)

    def at_rest(self, x: Array, moments: Array) -> ColumnGrams:
        gram = moments[1:, 1:].astype(x.dtype)
        return ColumnGrams(x @ gram, np.tile(gram[np.tril_indices(len(gram))], (len(x), 1)))


@dataclass
class _Tile:
    values: Any
    pattern: Pattern
    weighted: Any
    quadratics: tuple[Array, Array] | None = None
    """Each row's packed Gram matrix and targets, once they have been needed."""


class _WeightedPass(Pass):
    def __init__(self, problem: CodeProblem, is_exact: bool) -> None:
        super().__init__(problem)
        self._data = observed(self.data)
        self._products = self._data.products(self.x)
        self._outers = self._data.pattern_products(outer_rows(self.x))
        self._exact = ExactCodes(problem) if is_exact else None

    def tiles(self, batch: Batch) -> Iterator[tuple[Index, _Tile]]:
        for index, values, pattern in self._data.patterned_tiles(batch):
            yield index, _Tile(values, pattern, self._data.weigh(values, pattern))

    def _quadratics(self, tile: _Tile) -> tuple[Array, Array]:
        if tile.quadratics is None:
            tile.quadratics = self._outers.right(tile.pattern), self._products.right(tile.weighted)
        return tile.quadratics

    def solve(self, index: Index, tile: _Tile, old: Array | None, accuracy: Accuracy) -> Array:
        if self._exact and accuracy.is_exact:
            if separable(self.prox) is not None and self._is_well_conditioned(tile.pattern):
                return self._by_active_set(*self._quadratics(tile), rounding=0.0)
            return self._exact.solve(index, tile.values, tile.pattern, old, accuracy)
        if old is None:
            # Sweeps from zero fall short on correlated components, which would bias SGD's steps.
            rounding = gram_rounding(self.x.shape[1], self.x.dtype)
            return self._by_active_set(*self._quadratics(tile), rounding)
        improve_packed(*self._quadratics(tile), new := old.copy(), self.prox, _ACCURACY)
        return new

    def _is_well_conditioned(self, pattern: Pattern) -> bool:
        """Whether the packed matrices have digits enough for exact codes. Weights can raise the
        variance inflation by their range at most."""
        if not (isinstance(weights := pattern.listed, np.ndarray) and self._data.is_weighted):
            return False
        return bool(weights.max() * self._inflation < FLOAT32_INFLATION * weights.min())

    @cached_property
    def _inflation(self) -> float:
        return variance_inflation(self.x.T @ self.x)

    def _by_active_set(self, packed: Array, targets: Array, rounding: float) -> Array:
        codes, rank = np.zeros(targets.shape), targets.shape[1]
        places = packed_places(rank).astype(np.intp)
        # A matrix that was made by subtraction has the rounding of the whole one.
        whole = 0.0 if self._data.lists_all else np.vecdot(self.x.T, self.x.T)
        for span in gram_spans(len(codes), rank):
            grams = packed[span].take(places, axis=1).astype(np.float64)
            diagonals = grams.reshape(len(grams), -1)[:, :: rank + 1]
            diagonals += rounding * np.maximum(diagonals, whole)
            wide = targets[span].astype(np.float64)
            improve_each(grams, wide, codes[span], self.prox, _COLD_ACCURACY)
        return codes.astype(targets.dtype)

    def add(
        self, index: Index, tile: _Tile, codes: Array, weigh: Weigh, less: Array | None
    ) -> Array:
        outers = outer_rows(codes) if less is None else outer_rows(codes) - outer_rows(less)
        self._products.add(tile.weighted, weigh(codes if less is None else codes - less))
        self._outers.add(tile.pattern, weigh(outers))
        grams, targets = self._quadratics(tile)
        return row_losses(self.squares[index], codes, times_each(grams, codes), targets)

    def statistics(self) -> Statistics:
        return ColumnGrams(self._products.total(), self._outers.total())
