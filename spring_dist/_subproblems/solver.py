"""What every solver for rows that share a Gram matrix does alike."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._backends.team import spread
from .._kernels.arrays import copied
from .._kernels.coordinate_descent import Accuracy
from .._types import Array
from ..prox import Prox
from .inverses import ridge_inverse

_GUESS_RIDGE = 3e-3  # Of the diagonal. That is enough to tame nearly parallel components.
_PIECE_ENTRIES, _MOST_PIECES = 1 << 15, 16


def pieces(x: Array) -> list[slice]:
    """A factor's rows, for threads to share. The cuts do not depend on how many threads there are,
    so that this cannot change a result."""
    count = min(-(-x.size // _PIECE_ENTRIES), _MOST_PIECES, len(x))
    return [slice(len(x) * i // count, len(x) * (i + 1) // count) for i in range(count)]


class Solver(ABC):
    splits_by_rows = True
    """Whether each row is a problem of its own."""
    is_compiled = False
    """Whether its work is in our kernels, which use all the threads."""

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any]) -> None:
        self.gram, self._prox, self._dtype = gram, prox, dtype
        self._inverse: Array | None = None

    @abstractmethod
    def improve(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        """Move `x` towards the minimum, in place."""

    def solve(self, targets: Array, start: Array | None, accuracy: Accuracy) -> Array:
        x = self.guess(targets) if start is None else copied(start)
        self.improve(targets, x, accuracy)
        return x

    def solve_in_pieces(self, targets: Array, start: Array, accuracy: Accuracy) -> Array:
        """`solve`, on all the threads even if it is not compiled."""
        if self.is_compiled or not self.splits_by_rows:
            return self.solve(targets, start, accuracy)
        x = start.copy()
        spread(lambda piece: self.improve(targets[piece], x[piece], accuracy), pieces(x))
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
