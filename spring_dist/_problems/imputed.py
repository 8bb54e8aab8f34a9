"""A factorization whose missing entries are filled in with the fit, and so cost by their number.

The filled matrix is the observed one plus a sparse matrix of guesses. At the guesses' own codes its
gradient is the true one, and the shared Gram matrices bound each row's and column's own from above.
So this is the plain method, and as fast in epochs unless a column lacks much.
"""

from dataclasses import dataclass

import numpy as np

from .._kernels.leaps import stride
from .._kernels.sparse import Operand
from .._kernels.sweeps import Accuracy
from .._rows.products import SparseProducts
from .._types import Array, Index
from .descents import improved
from .factorization import COMPONENTS, CodeTerms, Improved, MatrixShard, Visit
from .incomplete import FROZEN, Incomplete, IncompleteTerms, enough_for, observed
from .quadratics import Descent

_FEW_ROWS, _FEW_GAPS = 0.25, 0.15
_ROUGH = Accuracy(sweeps=4, slowdown=0.0)
_FILLINGS = {4: 6, 8: 14}  # By the bytes of a number.
_INERTIA = 0.2  # Each filling leaves up to about half of a code's error, and then under a third.
_SURE = 0.25  # A slow row moves less than it has left to go.


@dataclass(frozen=True)
class Imputed(Incomplete):
    def terms(self, shard: MatrixShard) -> CodeTerms:
        return _ImputedTerms(shard, COMPONENTS)


class _ImputedTerms(IncompleteTerms):
    """SAGA's table is the codes and the guesses, which `Memory.cleaned` holds."""

    _is_settled: Array

    def solve(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        shard, memory, gaps = self.shard, self.shard.memory, observed(self.shard).gaps
        if memory.cleaned is None or memory.offsets is None:
            memory.cleaned, memory.offsets = np.zeros(len(gaps.indices), x.dtype), shard.squares / 2
        memory.cleaned = memory.cleaned.astype(x.dtype, copy=False)
        known, offsets = memory.cleaned, memory.offsets
        operand, products = Operand.of(x), SparseProducts(x)
        values = np.empty_like(known) if table is None else known

        def filled_in(
            descent: Descent, rows: Array, targets: Array, codes: Array, accuracy: Accuracy
        ) -> Array:
            guesses = gaps._replace(data=values, rows=rows)
            guesses.sample(codes, operand)
            return improved(descent, targets + products.right(guesses), codes, accuracy)

        def settled(descent: Descent, rows: Array, targets: Array, codes: Array) -> Array:
            last, ones = codes, np.ones(x.shape[1], x.dtype)
            for _ in range(_FILLINGS[x.itemsize]):
                new = filled_in(descent, rows, targets, codes, _ROUGH)
                codes, last = stride(new, last, ones, _INERTIA), new
            new = filled_in(descent, rows, targets, codes, how.accuracy)
            move, size = np.square([new - codes, new]) @ np.diagonal(descent.gram)
            self._is_settled[rows] = move <= _SURE * how.accuracy.negligible * size
            return new

        def improve(descent: Descent, index: Index, targets: Array, old: Array | None) -> Improved:
            rows = np.arange(index.start, index.stop) if isinstance(index, slice) else index
            lacks, accuracy = gaps.indptr[rows + 1] > gaps.indptr[rows], how.accuracy_now
            if not lacks.any():
                return improved(descent, targets, old, accuracy), 0.0
            guesses = gaps._replace(data=values, rows=rows)
            if how.subtracts and old is not None:
                products.add(guesses._replace(data=known), -shard.weighted(index, old))
            if accuracy.is_exact:
                new = improved(descent, targets, old, _ROUGH if old is None else FROZEN)
                new[lacks] = settled(descent, rows[lacks], targets[lacks], new[lacks])
                if not lacks.all():
                    new[~lacks] = improved(descent, targets[~lacks], new[~lacks], accuracy)
            else:
                new = improved(descent, targets, None, _ROUGH) if old is None else old
                for _ in range(2 if old is None else 1):
                    new = filled_in(descent, rows, targets, new, accuracy)
            guesses.sample(new, operand)
            products.add(guesses, shard.weighted(index, new))
            pull = products.right(guesses)
            targets += pull
            added = np.vecdot(pull, new) / 2
            if table is not None:
                offsets[index] = shard.squares[index] / 2 + added
            return new, added

        statistics = self.solve_by(improve, x, chosen, how, stored, table)
        statistics[: len(x)] += products.total()
        return statistics

    def settle(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        """Filling in again and again settles nearly all rows with few gaps, for far less than a
        Gram matrix of their own costs."""
        data = observed(self.shard)
        n_gaps = np.diff(data.gaps.indptr)
        is_poor = data.counts[0] < enough_for(x.shape[1], len(x))
        is_hard = (n_gaps > _FEW_GAPS * len(x)) | is_poor
        if table is None or is_hard.mean() > _FEW_ROWS:
            return super().settle(x, chosen, how, stored, table)
        self._is_settled = n_gaps == 0
        statistics = CodeTerms.settle(self, x, None, how, stored, table)
        lacking = np.flatnonzero((is_hard | ~self._is_settled) & (n_gaps > 0))
        frozen = how._replace(accuracy=FROZEN)
        statistics = statistics - self.solve(x, lacking, frozen, table, table)
        self.make_exact(x, table, how, lacking)
        return statistics + self.solve(x, lacking, frozen, table, table)
