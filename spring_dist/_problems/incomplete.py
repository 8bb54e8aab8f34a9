"""What the problems share in which only some entries count: the view, and exact codes.

A row that lacks entries has a Gram matrix of its own. That is a sum over what it has, or the shared
one less what it lacks, whichever is shorter.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._kernels.grams import add_outers
from .._kernels.simd import padded, padded_zeros
from .._kernels.sweeps import Accuracy
from .._rows.entries import entries_of
from .._rows.observed import Holdout, Observed, Pattern
from .._rows.products import SparseTile
from .._rows.rows import spans
from .._types import Array, Index
from .descents import descend_with_own_grams
from .factorization import CODES, CodeTerms, Factorization, MatrixShard, Visit

FROZEN = Accuracy(sweeps=0, slowdown=0.0)

_GRAM_BYTES = 1 << 21  # Of the matrices that are held at once.
_ENOUGH_PER_COMPONENT = 4


def observe(shard: MatrixShard, absent_is_missing: bool, holdout: Holdout | None = None) -> Array:
    """Make the shard's view the entries that count, and return their number in each column."""
    kinds = shard.has_nan, absent_is_missing
    shard.data = Observed(shard.data.original, *kinds, holdout, shard.entry_weights)
    shard.squares, _ = shard.data.scan()
    return shard.data.counts[1]


def observed(shard: MatrixShard) -> Observed:
    assert isinstance(shard.data, Observed)
    return shard.data


def enough_for(rank: int, n_entries: int) -> int:
    """How many of its `n_entries` a row or column must have observed to stand by itself."""
    return min(_ENOUGH_PER_COMPONENT * rank, n_entries)


class CodePrior(NamedTuple):
    """A pull towards the usual code, for each component, on rows with few observations."""

    centre: Array
    strength: Array


@dataclass(frozen=True)
class Incomplete(Factorization):
    prior: CodePrior | None = field(default=None, kw_only=True, compare=False)

    is_least_squares = False

    def slope(self, residual: Array) -> Array:
        return np.nan_to_num(residual, posinf=np.inf, neginf=-np.inf)

    def row_losses(self, residual: Array) -> Array:
        return super().row_losses(self.slope(residual))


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


class IncompleteTerms(CodeTerms):
    """An ordinary visit may approximate. Exact codes have a pass of their own."""

    def settle(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        codes = self.shard.new_table(x) if table is None else table
        if stored is not codes:
            self.solve(x, None, Visit(wants_statistics=False), stored, codes)
        self.make_exact(x, codes, how)
        if not how.wants_statistics:
            return x[:0]
        return self.solve(x, None, how._replace(accuracy=FROZEN), codes, table)

    def make_exact(self, x: Array, codes: Array, how: Visit, batch: Array | None = None) -> None:
        data, wide = observed(self.shard), x.astype(np.float64)
        prox = self.shard.problem.code_prox
        products, own = data.products(wide), OwnGrams(wide, data.seen_by_groups(wide))
        for index, values, pattern in data.patterned_tiles(batch):
            targets, new = products.right(data.weigh(values, pattern)), codes[index].astype(float)
            pull, centre = self.prior_of(index)
            targets += pull * centre
            for span, grams in own.of(pattern):
                if time.monotonic() > how.deadline:
                    return
                if isinstance(pull, np.ndarray):
                    grams.reshape(len(grams), -1)[:, :: x.shape[1] + 1] += pull[span]
                descend_with_own_grams(grams, targets[span], new[span], prox, how.accuracy)
            if (is_empty := data.counts[0][index] == 0).any():
                new[is_empty] = prox(np.zeros_like(new[is_empty]), 0.0)
            codes[index] = new

    def prior_of(self, index: Index) -> tuple[Array | float, Array | float]:
        """The prior's strength on these rows, which fades as they have more, and its centre."""
        problem, data = self.shard.problem, self.shard.data
        if not (isinstance(problem, Incomplete) and isinstance(data, Observed) and problem.prior):
            return 0.0, 0.0
        counts = data.counts[0][index][:, None]
        lack = np.maximum(1 - counts / enough_for(len(problem.prior.centre), data.shape[1]), 0)
        return lack * (counts > 0) * problem.prior.strength, problem.prior.centre

    def losses(self, x: Array) -> Array:
        data, x, losses = observed(self.shard), x.astype(np.float64), self.shard.data.vector()
        if data.is_sparse and not data.lists_all:  # Its zeros count, and are never listed.
            own, products = OwnGrams(x, data.seen_by_groups(x)), data.products(x)
            for index, values, pattern in data.patterned_tiles():
                codes = self.shard.local[CODES][index].astype(float)
                slopes = -products.right(values)
                for span, grams in own.of(pattern):
                    slopes[span] += (grams @ codes[span, :, None])[..., 0] / 2
                found = self.shard.squares[index] / 2 + np.vecdot(slopes, codes)
                losses[index] = np.maximum(found, 0)
            return losses
        for index, entries in entries_of(data, x, None, skips_zeros=False):
            residual = entries.values - entries.fitted(self.shard.local[CODES][index])
            losses[index] = entries.row_sums(residual * residual) / 2
        return losses
