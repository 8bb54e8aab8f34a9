"""Exact codes for rows that lack entries or have weights, and so have Gram matrices of their own.

A row's matrix is a sum over the entries that it has, or the shared one less those that it lacks,
whichever is shorter.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._kernels.arrays import padded
from .._kernels.coordinate_descent import Accuracy
from .._kernels.grams import add_outers
from .._kernels.multiplicative import VALUE
from .._kernels.simd import padded_zeros
from .._losses.beta import Squared
from .._rows.entries import entries_of
from .._rows.observed import Observed, Pattern
from .._rows.products import SparseTile
from .._rows.rows import Rows, spans
from .._subproblems import improve_each
from .._types import Array, Batch, Index
from . import CodeProblem

_GRAM_BYTES = 1 << 21  # Of the matrices that are held at once.
_ENOUGH_PER_COMPONENT = 4


def observed(data: Rows) -> Observed:
    assert isinstance(data, Observed)
    return data


def enough_for(rank: int, n_entries: int) -> int:
    """How many of its `n_entries` a row or column must have observed to stand by itself."""
    return min(_ENOUGH_PER_COMPONENT * rank, n_entries)


def prior_on(problem: CodeProblem, index: Index) -> tuple[Array | float, Array | float]:
    """The prior's strength on these rows, which fades as they have more entries, and its centre."""
    data, prior = problem.data, problem.prior
    if prior is None or not isinstance(data, Observed):
        return 0.0, 0.0
    counts = data.counts[0][index][:, None]
    lack = np.maximum(1 - counts / enough_for(len(prior.centre), data.shape[1]), 0)
    return lack * (counts > 0) * prior.strength, prior.centre


def gram_spans(n_rows: int, rank: int) -> Iterator[Any]:
    """As many rows at a time as the cache holds Gram matrices for."""
    return spans(n_rows, None, max(1, _GRAM_BYTES // (8 * rank**2)))


def gram_rounding(rank: int, dtype: np.dtype[Any]) -> float:
    """The share of its diagonal that keeps a Gram matrix positive definite, despite rounding."""
    return 4 * rank * float(np.finfo(dtype).eps)


class OwnGrams:
    """`Σ weight · x xᵀ` over each row's entries."""

    def __init__(self, x: Array, seen_by_groups: Array | None = None) -> None:
        self._rank = x.shape[1]
        self._x, self._work = padded(x), padded_zeros(self._rank + 4, self._rank, x.dtype)
        self._lists_all = seen_by_groups is None
        sees = np.ones((1, len(x))) if seen_by_groups is None else seen_by_groups
        self._whole = np.array([(x.T * columns) @ x for columns in sees], np.float64)
        self._whole *= 1 + gram_rounding(self._rank, x.dtype) * np.eye(self._rank)

    def of(self, pattern: Pattern) -> Iterator[tuple[Any, Array]]:
        """A few rows of a tile at a time, and their matrices."""
        listed, groups, height = pattern
        groups = np.zeros(height, int) if groups is None or self._lists_all else groups
        has_whole = np.full(height, not self._lists_all)
        if isinstance(listed, np.ndarray):
            if self._lists_all:
                has_whole = _counted(listed != 1) < _counted(listed != 0)
                listed = listed - has_whole[:, None].astype(listed.dtype)
            listed = SparseTile.of_dense(listed)
        for span in gram_spans(height, self._rank):
            grams = self._whole[groups[span]]
            grams[~has_whole[span]] = 0
            if listed is not None:
                indptr = listed.indptr[span.start : span.stop + 1]
                add_outers(indptr, listed.indices, listed.data, self._x, self._work, grams)
            yield span, grams


def _counted(flags: Array) -> Array:
    """In each row. NumPy sums bytes several times faster than booleans."""
    return flags.view(np.uint8).sum(axis=1, dtype=np.int32)


class ExactCodes:
    """Solves tiles of observed rows, in float64."""

    def __init__(self, problem: CodeProblem) -> None:
        self._problem, self._data, x = problem, observed(problem.data), problem.x.astype(np.float64)
        self._products = self._data.products(x)
        self._grams = OwnGrams(x, self._data.seen_by_groups(x))

    def solve(
        self, index: Index, values: Any, pattern: Pattern, old: Array | None, accuracy: Accuracy
    ) -> Array:
        prox, targets = self._problem.prox, self._products.right(self._data.weigh(values, pattern))
        codes = np.zeros(targets.shape) if old is None else old.astype(np.float64)
        strength, centre = prior_on(self._problem, index)
        targets += strength * centre
        for span, grams in self._grams.of(pattern):
            if isinstance(strength, np.ndarray):
                grams.reshape(len(grams), -1)[:, :: codes.shape[1] + 1] += strength[span]
            improve_each(grams, targets[span], codes[span], prox, accuracy)
        if (is_empty := self._data.counts[0][index] == 0).any():
            codes[is_empty] = prox(np.zeros_like(codes[is_empty]), 0.0)
        return codes.astype(self._problem.x.dtype)


def observed_losses(problem: CodeProblem, codes: Array, batch: Batch = None) -> Array:
    """Each row's squared error on the entries that count, in float64."""
    data, x = observed(problem.data), problem.x.astype(np.float64)
    losses = data.vector()

    def of_listed(piece: Batch) -> None:
        for index, entries in entries_of(data, x, piece, skips_zeros=False):
            fits = entries.fitted(codes[index])
            losses[index] = entries.row_sums(entries.each(Squared(2.0), VALUE, fits))

    def with_zeros(piece: Batch) -> None:
        """The zeros of these sparse rows count too, and are never listed."""
        own, products = OwnGrams(x, data.seen_by_groups(x)), data.products(x)
        for index, values, pattern in data.patterned_tiles(piece):
            w, slopes = codes[index].astype(np.float64), -products.right(values)
            for span, grams in own.of(pattern):
                slopes[span] += (grams @ w[span, :, None])[..., 0] / 2
            losses[index] = np.maximum(problem.squares[index] / 2 + np.vecdot(slopes, w), 0)

    data.on_threads(with_zeros if data.is_sparse and not data.lists_all else of_listed, batch)
    return losses
