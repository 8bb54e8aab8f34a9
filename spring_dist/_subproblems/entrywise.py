"""Solvers under an entrywise penalty: `l1·|x| + l2·x²/2` between bounds."""

from typing import Any

import numpy as np

from .._kernels.active_set import solve_exactly
from .._kernels.coordinate_descent import Accuracy, Separable, coordinate_descent
from .._kernels.dense import matmul
from .._kernels.pool import empty
from .._types import Array
from ..prox import Prox
from .inverses import inverse_root, inverted
from .solver import Solver

# Past this variance inflation, a sweep that hardly moves a row does not show that it is solved.
_ILL_CONDITIONED = 100.0
_HOPELESS = 1e3  # Past this one, sweeps stall so far from the minimum that the whole fit does.


class CoordinateDescent(Solver):
    """HALS. Where the result must be exact, the active set finishes the rows that need it."""

    is_compiled = True

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], terms: Separable) -> None:
        super().__init__(gram, prox, dtype)
        self._terms = terms
        self._cast, self._penalty = gram.astype(dtype, order="C"), terms.table(len(gram), dtype)
        self._curvature = gram.copy()
        self._curvature.reshape(-1)[:: len(gram) + 1] += terms.l2
        inverse, inflation = inverted(self._curvature)
        # Where G is singular to rounding, exact minima are huge and mean nothing.
        self.sweeps_stall = _HOPELESS < inflation < 0.01 / np.finfo(dtype).eps
        self.is_well_conditioned = bool(
            inflation <= _ILL_CONDITIONED and inverse.max() < np.finfo(dtype).max
        )
        if self.is_well_conditioned:
            self._inverse = inverse.astype(dtype)

    def solve(self, targets: Array, start: Array | None, accuracy: Accuracy) -> Array:
        if self.sweeps_stall:
            accuracy = accuracy._replace(is_exact=True)
        if start is None:
            return super().solve(targets, None, accuracy)
        self.improve(targets, x := empty(start.shape, start.dtype), accuracy, start)
        return x

    def guess(self, targets: Array) -> Array:
        if self._terms.has_l1 and self._terms.lower == 0 and self.is_well_conditioned:
            targets = targets - self._penalty[0]
        free = matmul(targets, self.inverse_for_guesses, floor=self._terms.lower)
        return (
            free if self._terms.upper == np.inf else np.minimum(free, self._terms.upper, out=free)
        )

    def improve(
        self, targets: Array, x: Array, accuracy: Accuracy, start: Array | None = None
    ) -> None:
        targets = targets.astype(x.dtype, copy=False)
        is_short = coordinate_descent(self._cast, targets, x, self._penalty, accuracy, start=start)
        if accuracy.is_exact:
            rows = np.flatnonzero(is_short | (not self.is_well_conditioned))
            penalty = active_set_penalty(self._terms, x.shape[1])
            solve_exactly(self._curvature[None], targets, x, rows, penalty)


def active_set_penalty(terms: Separable, rank: int) -> Array:
    """The rows l1, lower and upper."""
    return terms.table(rank).take((0, 2, 3), axis=0)


class Ridge(Solver):
    """With no bounds and no ℓ1, the minimum is `(G + l2·I)⁻¹ t`."""

    is_compiled = True

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], terms: Separable) -> None:
        super().__init__(gram, prox, dtype)
        self._root = inverse_root(gram + np.eye(len(gram)) * terms.l2, dtype)

    def solve(self, targets: Array, start: Array | None, accuracy: Accuracy) -> Array:
        return matmul(matmul(targets, self._root), self._root.T)

    def improve(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        x[:] = self.solve(targets, None, accuracy)
