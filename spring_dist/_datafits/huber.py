"""Low rank plus outliers: `½‖A − W Xᵀ − S‖² + τ‖S‖₁` (Zhou et al. 2010).

The best S is the residual, soft-thresholded at τ, so it need not be stored. What is left is Huber's
loss. With S fixed, the statistics are those of squared error for `A − S`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.coordinate_descent import Accuracy
from .._kernels.dense import matmul
from .._kernels.entrywise import row_losses
from .._kernels.newton import Effort, newton
from .._kernels.pool import empty
from .._losses import Loss
from .._rows.products import DenseProducts
from .._subproblems.entrywise import active_set_penalty
from .._subproblems.penalties import separable
from .._types import Array, Batch, Index
from . import CodeProblem, DataFit, Pass, Weigh
from .squared import SquaredPass, precise_enough

_CONTINUATION = 0.7  # The factor by which a cold row's threshold falls in each iteration.
_MOST_CONTINUATIONS = 200  # That reaches a threshold thirty decades below the outliers.
_MOST_STEPS, _NEGLIGIBLE = 200, {4: 1e-14, 8: 1e-22}  # By the bytes of a number.
_LEAST_RIDGE = 1e-14  # Of the diagonal, for rows with fewer inliers than components.


@dataclass(frozen=True)
class Robust(DataFit):
    estimator = "svrg"

    def begin(self, problem: CodeProblem, is_exact: bool) -> Pass:
        return _RobustPass(precise_enough(problem, is_exact), self.loss)

    def row_losses(self, problem: CodeProblem, codes: Array) -> Array:
        losses = problem.data.vector()

        def fill(piece: Batch) -> None:
            for index, tile in problem.data.dense_tiles(piece):
                residual = matmul(codes[index].astype(problem.x.dtype), problem.x.T, less=tile)
                slope = residual.clip(-self.loss.parameter, self.loss.parameter)
                losses[index] = np.vecdot(slope, residual) - np.vecdot(slope, slope) / 2

        problem.data.on_threads(fill)
        return losses


@dataclass
class _Tile:
    rows: Array
    cleaned: Array
    """`A − S`, as of the codes' last solve."""


class _RobustPass(SquaredPass):
    def __init__(self, problem: CodeProblem, loss: Loss) -> None:
        super().__init__(problem)
        self._loss, self._threshold = loss, loss.parameter

    def _products(self) -> Any:
        return DenseProducts(self.x)

    def tiles(self, batch: Batch) -> Iterator[tuple[Index, _Tile]]:
        for index, rows in self.data.dense_tiles(batch):
            yield index, _Tile(cast := rows.astype(self.x.dtype, copy=False), cast)

    def _cleaned(self, rows: Array, codes: Array, threshold: Array | float) -> Array:
        fitted = matmul(codes, self.x.T)
        residual = np.subtract(rows, fitted, out=empty(rows.shape, fitted.dtype))
        fitted += residual.clip(-threshold, threshold, out=residual)
        return fitted

    def solve(self, index: Index, tile: _Tile, old: Array | None, accuracy: Accuracy) -> Array:
        codes = self._cold_codes(tile.rows, accuracy) if old is None else old
        if accuracy.is_exact:
            codes = self._by_newton(tile.rows, codes)
        tile.cleaned = self._cleaned(tile.rows, codes, self._threshold)
        if accuracy.is_exact:
            return codes
        return self.solver.solve(self.products.right(tile.cleaned), codes, accuracy)

    def _cold_codes(self, rows: Array, accuracy: Accuracy) -> Array:
        """An iteration moves the fit by at most the threshold, so that starts high and falls."""
        codes = self.solver.solve(rows @ self.x, None, accuracy)
        limits = (rows - codes @ self.x.T).std(axis=1, keepdims=True)
        for _ in range(_MOST_CONTINUATIONS):
            if not len(live := np.flatnonzero(limits > self._threshold)):
                break
            cleaned = self._cleaned(rows[live], codes[live], limits[live])
            codes[live] = self.solver.solve(cleaned @ self.x, codes[live], accuracy)
            limits *= _CONTINUATION
        return codes

    def _by_newton(self, rows: Array, codes: Array) -> Array:
        """Alternating with S would take endless iterations for a row far above the threshold."""
        x, codes, penalty = (
            self.x.astype(np.float64),
            codes.astype(np.float64),
            separable(self.prox),
        )
        assert penalty is not None
        ridge = penalty.l2 + _LEAST_RIDGE * np.square(x).sum(axis=0) + np.finfo(float).tiny
        indptr, values = np.arange(len(rows) + 1) * len(x), rows.astype(np.float64).reshape(-1)
        listed = indptr, np.arange(len(x), dtype=np.int32), values, values[:0]
        bounds = active_set_penalty(penalty, x.shape[1])
        effort = Effort(0, _MOST_STEPS, negligible=_NEGLIGIBLE[self.data.dtype.itemsize])
        newton(self._loss, listed, x, 0 * ridge[None], ridge[None], bounds, codes, effort)
        return codes.astype(self.x.dtype)

    def add(
        self, index: Index, tile: _Tile, codes: Array, weigh: Weigh, less: Array | None
    ) -> Array:
        cleaned, weighted = tile.cleaned, weigh(codes)
        self.products.add(cleaned, weighted)
        self.code_gram += codes.T @ weighted
        squares, targets = (
            np.vecdot(cleaned, cleaned).astype(np.float64),
            self.products.right(cleaned),
        )
        losses = row_losses(squares, codes, codes @ self.gram, targets)
        outliers = np.subtract(tile.rows, cleaned, out=empty(cleaned.shape, cleaned.dtype))
        return losses + self._threshold * np.abs(outliers, out=outliers).sum(axis=1)
