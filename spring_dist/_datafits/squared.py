"""Squared error: `½‖A − W Xᵀ‖²`, where `X = Hᵀ` as in the paper.

With `B = AᵀW` and `C = WᵀW`, the gradient in X is `X C − B`, and C is the exact curvature. A row's
share of B and C follows from its code, so the codes are SAGA's table. On the full batch, the step
is that of HALS (Cichocki and Phan 2009).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._kernels.arrays import combination
from .._kernels.coordinate_descent import Accuracy
from .._kernels.dense import matmul, transposed_matmul
from .._kernels.entrywise import row_losses
from .._losses import Loss
from .._losses.beta import Squared
from .._rows.spilled import mapped
from .._subproblems import solver_for
from .._subproblems.inverses import variance_inflation
from .._types import Array, Batch, Index
from . import CodeProblem, DataFit, Pass, ProxStep, Statistics, Weigh

# A step starts from a point that is one round old, so few sweeps do. Small ones are nearly free.
_STEP_ACCURACY, _SMALL_STEP_ACCURACY, _SMALL_STEP = Accuracy(4, 0.04), Accuracy(8, 0.02), 1 << 14
FLOAT32_INFLATION = 2e3  # Past this variance inflation, float32 products spoil exact codes.


@dataclass
class SharedGram(Statistics):
    products: Array
    """B."""
    gram: Array
    """C."""

    @property
    def code_squares(self) -> Array:
        return np.diagonal(self.gram)

    def gradient(self, x: Array) -> Array:
        return matmul(x, self.gram, less=self.products)

    def lipschitz(self, x: Array) -> float:
        return float(np.linalg.norm(self.gram, 2))

    def step(self, step: ProxStep) -> Array:
        x, free = step.x, slice(step.n_fixed, None)
        gram, targets = self.gram[free, free] / step.gamma, self.products
        if step.n_fixed or step.gradient is not None or step.gamma != 1:
            gradient = self.gradient(x) if step.gradient is None else step.gradient
            targets = matmul(x[:, free], gram, less=gradient[:, free])
        solver = solver_for(gram, step.prox, x.dtype)
        accuracy = _SMALL_STEP_ACCURACY if x.size <= _SMALL_STEP else _STEP_ACCURACY
        return solver.solve_in_pieces(targets, x[:, free], accuracy)


@dataclass(frozen=True)
class LeastSquares(DataFit):
    loss: Loss = Squared(2.0)  # noqa: RUF009  (it is a tuple)

    codes_are_table = is_compiled = True

    def begin(self, problem: CodeProblem, is_exact: bool) -> Pass:
        return SquaredPass(precise_enough(problem, is_exact))

    def row_losses(self, problem: CodeProblem, codes: Array, batch: Batch = None) -> Array:
        return mapped(lambda squares: squares / 2, problem.data.residuals(problem.x, codes, batch))

    def at_rest(self, x: Array, moments: Array) -> Statistics:
        gram = moments[1:, 1:].astype(x.dtype)
        return SharedGram(x @ gram, gram)


def precise_enough(problem: CodeProblem, is_exact: bool) -> CodeProblem:
    """In float64, if exact codes need that."""
    x = problem.x
    if (
        is_exact
        and x.dtype == np.float32
        and variance_inflation(transposed_matmul(x, x)) > FLOAT32_INFLATION
    ):
        return problem._replace(x=x.astype(np.float64))
    return problem


class Tile(NamedTuple):
    rows: Any
    targets: Array
    """The rows times X."""


class SquaredPass(Pass):
    """A tile stays in the cache from its product with X until its product with the codes."""

    def __init__(self, problem: CodeProblem) -> None:
        super().__init__(problem)
        self.gram = transposed_matmul(self.x, self.x)
        self.solver = solver_for(self.gram, self.prox, self.x.dtype)
        self.products, self.code_gram = self._products(), np.zeros(self.gram.shape)

    def _products(self) -> Any:
        return self.data.products(self.x)

    def tiles(self, batch: Batch) -> Iterator[tuple[Index, Any]]:
        for index, rows in self.data.tiles(batch):
            yield index, Tile(rows, self.products.right(rows))

    def solve(self, index: Index, tile: Any, old: Array | None, accuracy: Accuracy) -> Array:
        return self.solver.solve(tile.targets, old, accuracy)

    def add(self, index: Index, tile: Any, codes: Array, weigh: Weigh, less: Array | None) -> Array:
        change = weigh(codes if less is None else combination(codes, 1, less, -1))
        self.products.add(tile.rows, change)
        self.code_gram += transposed_matmul(
            codes if less is None else combination(codes, 1, less, 1), change
        )
        return row_losses(self.squares[index], codes, matmul(codes, self.gram), tile.targets)

    def statistics(self) -> Statistics:
        gram = (self.code_gram + self.code_gram.T) / 2
        return SharedGram(self.products.total(), gram.astype(self.x.dtype))
