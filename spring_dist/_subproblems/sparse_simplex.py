"""Rows on a simplex with few non-zeros, by trying every support.

The minimum lies inside some face of the simplex, and is then also the minimum on that face's affine
hull. So it is the best of those unconstrained minima that are not negative.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels.coordinate_descent import Accuracy
from .._rows.rows import spans
from .._types import Array
from ..prox import Prox, Simplex
from .solver import Solver

_MOST_SUPPORTS = 1000  # The cost of a row grows with their number.
_CACHED_ENTRIES = 1 << 16


def has_few_supports(prox: Prox, rank: int) -> bool:
    """Whether it is a `Simplex` on each row, with few enough non-zeros. A subclass may differ."""
    if type(prox) is not Simplex or not prox.max_nonzeros or not prox.rowwise:
        return False
    sizes = range(1, min(prox.max_nonzeros, rank) + 1)
    return sum(math.comb(rank, size) for size in sizes) <= _MOST_SUPPORTS


class _Faces(NamedTuple):
    """All those with one number of vertices. A point is its first vertex, plus moves along the
    edges from there to the others."""

    first: Array
    others: Array
    offsets: Array
    """The slope of ½ xᵀGx along each edge, at the first vertex."""
    inverses: Array
    """Of the edges' Gram matrices."""

    @classmethod
    def of(cls, gram: Array, size: int, total: float) -> "_Faces":
        supports = np.array(list(itertools.combinations(range(len(gram)), size)))
        own = gram[supports[:, :, None], supports[:, None]]
        own = own[:, 1:] - own[:, :1]
        inverses = np.linalg.pinv(own[:, :, 1:] - own[:, :, :1], 1e-12, hermitian=True)
        return cls(supports[:, 0], supports[:, 1:], total * own[:, :, :1], inverses)


class OnSparseSimplex(Solver):
    """It is exact at any accuracy, and needs no start."""

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any]) -> None:
        super().__init__(gram, prox, dtype)
        assert isinstance(prox, Simplex) and prox.max_nonzeros
        sizes, self._total = range(2, min(prox.max_nonzeros, len(gram)) + 1), prox.total
        self._faces = [_Faces.of(gram, size, prox.total) for size in sizes]
        self._entries_per_row = max([len(gram), *(faces.others.size for faces in self._faces)])

    def guess(self, targets: Array) -> Array:
        return np.zeros(targets.shape, self._dtype)

    def improve(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        for span in spans(len(x), None, max(1, _CACHED_ENTRIES // self._entries_per_row)):
            x[span] = self._minima(targets[span].T.astype(np.float64, order="C"))

    def _minima(self, targets: Array) -> Array:
        """`targets` has a column for each row."""
        total, rows = self._total, np.arange(targets.shape[1])
        at_vertices = total * (total / 2 * np.diagonal(self.gram)[:, None] - targets)
        x, lowest = np.zeros(targets.shape[::-1]), at_vertices.min(axis=0)
        x[rows, at_vertices.argmin(axis=0)] = total
        for first, others, offsets, inverses in self._faces:
            descents = targets[others] - targets[first, None] - offsets
            moves = np.einsum("fjk,fkn->fjn", inverses, descents)
            rests = total - moves.sum(axis=1)
            values = at_vertices[first] - np.einsum("fkn,fkn->fn", moves, descents) / 2
            values = np.where((rests >= 0) & (moves >= 0).all(axis=1), values, np.inf)
            better = np.flatnonzero(values.min(axis=0) < lowest)
            best = values.argmin(axis=0)[better]
            x[better], lowest[better] = 0, values[best, better]
            x[better, first[best]] = rests[best, better]
            x[better[:, None], others[best]] = moves[best, :, better]
        return x
