"""Guesses for a row's missing entries, from its others and the span that the rows lie near."""

import numpy as np

from .._kernels.gaps import impute_gaps
from .._kernels.sparse import Operand
from .._types import Array
from .products import SparseTile

_LEAST_OUTSIDE = 0.01  # A column that nothing else predicts would get a wild guess.
_SLOWDOWN, _PER_NOISE = 0.01, 10.0  # A sweep leaves far less than it gains.
_ROWS_IN_TURN = 8


class Imputer:
    """Its guesses minimise `‖row‖² − ‖row @ basis‖²`.

    For an orthonormal basis that is the distance from the span. A vector that is shorter counts for
    less, as one should that is partly noise. `noise` is the faintest variance that matters, over
    the largest.
    """

    def __init__(self, basis: Array, noise: float = 1.0) -> None:
        self._basis = Operand.of(basis)
        outside = np.maximum(1 - np.vecdot(basis, basis), _LEAST_OUTSIDE)
        # Where a column lies nearly in the span, a sweep that gains little can be far from the end.
        self._slowdown = min(_SLOWDOWN * float(outside.min()) ** 2, _PER_NOISE * noise)
        self._steps = 1 / outside

    def fill(self, gaps: SparseTile, along: Array) -> None:
        """Make the guesses the values of `gaps`. `along` is the other entries times the basis,
        and may be overwritten."""
        (basis, parts, _), shape = self._basis, (2, _ROWS_IN_TURN)
        room = np.empty(shape, np.int64), np.empty(shape, basis.dtype)
        own = Operand.of(along).rows
        impute_gaps(*gaps[:4], own, basis, parts, self._steps, self._slowdown, *room)
