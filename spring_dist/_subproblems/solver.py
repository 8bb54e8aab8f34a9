"""What every solver for rows that share a Gram matrix does alike."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._backends.team import Spread
from .._kernels.coordinate_descent import Accuracy
from .._types import Array
from ..prox import Prox
from .inverses import ridge_inverse
from .pieces import pieces

_GUESS_RIDGE = 3e-3  # Of the diagonal. That is enough to tame nearly parallel components.


class Solver(ABC):
    splits_by_rows = True
    """Whether each row is a problem of its own."""

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any]) -> None:
        self.gram, self._prox, self._dtype = gram, prox, dtype
        self._inverse: Array | None = None

    @abstractmethod
    def improve(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        """Move `x` towards the minimum, in place."""

    def solve(self, targets: Array, start: Array | None, accuracy: Accuracy) -> Array:
        x = self.guess(targets) if start is None else start.copy()
        self.improve(targets, x, accuracy)
        return x

    def solve_in_pieces(
        self, targets: Array, start: Array, accuracy: Accuracy, spread: Spread
    ) -> Array:
        """`solve`, shared among threads."""
        x = np.empty(start.shape, self._dtype)

        def solve(piece: slice) -> None:
            x[piece] = start[piece]
            self.improve(targets[piece], x[piece], accuracy)

        spread(solve, pieces(x, self.splits_by_rows))
        return x

    def guess(self, targets: Array) -> Array:
        """A start for rows that have none: the unconstrained minimum, projected."""
        return np.ascontiguousarray(
            self._prox(targets @ self.inverse_for_guesses, 0.0), self._dtype
        )

    @property
    def inverse_for_guesses(self) -> Array:
        if self._inverse is None:
            largest = float(np.finfo(self._dtype).max)  # A component may be nearly zero.
            inverse = ridge_inverse(self.gram, _GUESS_RIDGE).clip(-largest, largest)
            self._inverse = inverse.astype(self._dtype)
        return self._inverse


def ridge_minima(grams: Array, targets: Array) -> Array:
    """Nearly the unconstrained minimum of each row, under its own matrix. This changes `grams`."""
    diagonals = np.einsum("ikk->ik", grams)
    diagonals[:] = np.where(diagonals > 0, (1 + _GUESS_RIDGE) * diagonals, 1)
    return np.linalg.solve(grams, targets[..., None])[..., 0]
