"""A factorization whose missing entries are filled in with the fit, and so cost by their number.

The filled matrix is the observed one plus a sparse matrix of guesses. At the guesses' own codes its
gradient is the true one, and the shared Gram matrices bound each row's and column's own from above.
So this is the plain method, and as fast in epochs unless a column lacks much.
"""

from dataclasses import dataclass

import numpy as np

from .._kernels.sparse import Operand
from .._rows.products import SparseProducts
from .._types import Array, Index
from .factorization import COMPONENTS, CodeTerms, Improved, MatrixShard, Visit
from .incomplete import FROZEN, Incomplete, IncompleteTerms, observed
from .quadratics import Descent, improved

_FEW_ROWS = 0.25


@dataclass(frozen=True)
class Imputed(Incomplete):
    def terms(self, shard: MatrixShard) -> CodeTerms:
        return _ImputedTerms(shard, COMPONENTS)


class _ImputedTerms(IncompleteTerms):
    """SAGA's table is the codes and the guesses, which `Memory.cleaned` holds."""

    def solve(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        shard, memory, gaps = self.shard, self.shard.memory, observed(self.shard).gaps
        if memory.cleaned is None or memory.offsets is None or memory.cleaned.dtype != x.dtype:
            memory.cleaned, memory.offsets = np.zeros(len(gaps.indices), x.dtype), shard.squares / 2
        known, offsets = memory.cleaned, memory.offsets
        operand, products = Operand.of(x), SparseProducts(x)
        values = np.empty_like(known) if table is None else known

        def improve(descent: Descent, index: Index, targets: Array, old: Array | None) -> Improved:
            rows = np.arange(index.start, index.stop) if isinstance(index, slice) else index
            if not (gaps.indptr[rows + 1] > gaps.indptr[rows]).any():
                return improved(descent, targets, old, how.accuracy_now), 0.0
            guesses = gaps._replace(data=values, rows=rows)
            if how.subtracts and old is not None:
                products.add(guesses._replace(data=known), -shard.weighted(index, old))
            new = improved(descent, targets, None, how.accuracy_now) if old is None else old
            for _ in range(2 if old is None else 1):
                guesses.sample(new, operand)
                new = improved(descent, targets + products.right(guesses), new, how.accuracy_now)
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
        """Where few rows lack entries, the others are solved as complete data is."""
        lacking = np.flatnonzero(np.diff(observed(self.shard).gaps.indptr))
        if table is None or len(lacking) > _FEW_ROWS * self.shard.n_rows:
            return super().settle(x, chosen, how, stored, table)
        statistics = CodeTerms.settle(self, x, None, how, stored, table)
        frozen = how._replace(accuracy=FROZEN)
        statistics = statistics - self.solve(x, lacking, frozen, table, table)
        self.make_exact(x, table, how, lacking)
        return statistics + self.solve(x, lacking, frozen, table, table)
