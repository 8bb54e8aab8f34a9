"""A factorization whose missing entries are filled in with the fit, and so cost by their number.

The filled matrix is the observed one plus a sparse matrix of guesses. At the guesses' own codes its
gradient is the true one, and the shared Gram matrices bound each row's and column's own from above.
So this is the plain method, and as fast in epochs unless a column lacks much. A row whose gaps hide
much of a component would hardly move, and is solved under its own Gram matrix.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels.leaps import stride
from .._kernels.sparse import Operand
from .._kernels.sweeps import Accuracy
from .._rows.guesses import Guesser
from .._rows.observed import Pattern
from .._rows.products import SparseProducts, SparseTile
from .._types import Array, Index
from ..prox import Prox
from .descents import descend_with_own_grams, improved
from .factorization import COMPONENTS, CodeTerms, Improved, MatrixShard, Visit
from .incomplete import FROZEN, Incomplete, IncompleteTerms, OwnGrams, enough_for, observed
from .quadratics import Descent, inverse_root

_MOST_HIDDEN = 0.5
_OWN_ACCURACY = Accuracy(sweeps=30, slowdown=1e-4, is_exact=True)
_FEW_ROWS = 0.25
_ROUGH = Accuracy(sweeps=4, slowdown=0.0)
_MOST_FILLINGS = {4: 10, 8: 24}  # By the bytes of a number.
_INERTIA = 0.2  # Each filling leaves up to about half of a code's error, and then under a third.
_SURE = 0.25  # A slow row moves less than it has left to go.


@dataclass(frozen=True)
class Imputed(Incomplete):
    def terms(self, shard: MatrixShard) -> CodeTerms:
        return _ImputedTerms(shard, COMPONENTS)


class _Filler:
    """Solves the codes of rows with gaps. Their `targets` are those of the observed entries."""

    def __init__(self, x: Array, gaps: SparseTile, prox: Prox) -> None:
        self._x, self._gaps, self._prox = x, gaps, prox
        self._operand, self.products = Operand.of(x), SparseProducts(x)

    @cached_property
    def _root(self) -> Array:
        """It makes the components orthonormal."""
        return inverse_root(self._x.T @ self._x, self._x.dtype)

    @cached_property
    def _guesser(self) -> Guesser:
        return Guesser(self._x @ self._root)

    @cached_property
    def _probes(self) -> SparseProducts:
        basis = self._x @ self._root
        leverage = np.vecdot(basis, basis)[:, None]
        return SparseProducts(np.hstack([leverage, basis]) * leverage)

    @cached_property
    def _own_grams(self) -> OwnGrams:
        return OwnGrams(self._x, np.ones((1, len(self._x))))

    def fill(self, rows: Array, codes: Array) -> SparseTile:
        """The gaps of those rows, as these codes have them."""
        (guesses := self._gaps._replace(rows=rows)).sample(codes, self._operand)
        return guesses

    def hidden(self, rows: Array) -> Array:
        """How much of a probe lies in the components' span: each gap's leverage, and else zero.

        Filling in leaves at least that share of some error in the code. For scattered gaps of like
        leverage, it is about their share of the row.
        """
        ones = np.broadcast_to(self._x.dtype.type(1), self._gaps.data.shape)
        sums = self._probes.right(self._gaps._replace(data=ones, rows=rows))
        squares, along = sums[:, 0], sums[:, 1:]
        return np.vecdot(along, along) / np.where(squares, squares, 1)

    def improved(
        self, descent: Descent, rows: Array, targets: Array, old: Array | None, accuracy: Accuracy
    ) -> Array:
        """Under the shared Gram matrix, with the gaps filled once."""
        if old is None:
            self._guesser.fill(guesses := self._gaps._replace(rows=rows), targets @ self._root)
        else:
            guesses = self.fill(rows, old)
        return improved(descent, targets + self.products.right(guesses), old, accuracy)

    def by_own_grams(self, rows: Array, targets: Array, codes: Array) -> Array:
        targets, codes = targets.astype(np.float64), codes.astype(np.float64)
        gaps = self._gaps._replace(rows=rows).compact()
        lacking = gaps._replace(data=np.full(len(gaps.data), -1, self._x.dtype))
        for span, grams in self._own_grams.of(Pattern(lacking, None, len(rows))):
            descend_with_own_grams(grams, targets[span], codes[span], self._prox, _OWN_ACCURACY)
        return codes

    def settled(
        self, descent: Descent, rows: Array, targets: Array, codes: Array, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """Fill in again and again, and tell which codes have come to rest."""
        weights = np.diagonal(descent.gram).astype(codes.dtype)

        def rests(new: Array, old: Array) -> Array:
            return np.square(new - old) @ weights <= _SURE * accuracy.negligible * (
                new**2 @ weights
            )

        last, live = codes.copy(), np.arange(len(rows))
        for _ in range(_MOST_FILLINGS[codes.itemsize]):
            ahead = codes[live]
            new = self.improved(descent, rows[live], targets[live], ahead, _ROUGH)
            codes[live], last[live] = stride(new, last[live], np.ones_like(weights), _INERTIA), new
            if not len(live := live[~rests(new, ahead)]):
                break
        new = self.improved(descent, rows, targets, codes, accuracy)
        return new, rests(new, codes)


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
        known, offsets = gaps._replace(data=memory.cleaned), memory.offsets
        room = gaps._replace(data=np.empty_like(known.data)) if table is None else known
        filler = _Filler(x, room, shard.problem.code_prox)

        def filled(descent: Descent, rows: Array, targets: Array, old: Array | None) -> Array:
            new = filler.improved(descent, rows, targets, old, accuracy := how.accuracy_now)
            if accuracy.is_exact and (lacks := gaps.indptr[rows + 1] > gaps.indptr[rows]).any():
                own = rows[lacks], targets[lacks], new[lacks]
                new[lacks], self._is_settled[rows[lacks]] = filler.settled(descent, *own, accuracy)
            return new

        def apart(descent: Descent, rows: Array, targets: Array, old: Array | None) -> Array:
            start = descent.solved(targets, _ROUGH) if old is None else old
            return start if how.accuracy_now.is_exact else filler.by_own_grams(rows, targets, start)

        def solved(descent: Descent, rows: Array, targets: Array, old: Array | None) -> Array:
            if old is not None and not how.accuracy.sweeps:
                return old
            if not (is_hard := filler.hidden(rows) > _MOST_HIDDEN).any():
                return filled(descent, rows, targets, old)
            new = np.empty_like(targets)
            for method, own in (apart, is_hard), (filled, ~is_hard):
                if own.any():
                    start = None if old is None else old[own]
                    new[own] = method(descent, rows[own], targets[own], start)
            return new

        def improve(descent: Descent, index: Index, targets: Array, old: Array | None) -> Improved:
            rows = np.arange(index.start, index.stop) if isinstance(index, slice) else index
            if (gaps.indptr[rows + 1] == gaps.indptr[rows]).all():
                return improved(descent, targets, old, how.accuracy_now), 0.0
            if how.subtracts and old is not None:
                filler.products.add(known._replace(rows=rows), -shard.weighted(index, old))
            guesses = filler.fill(rows, new := solved(descent, rows, targets, old))
            filler.products.add(guesses, shard.weighted(index, new))
            pull = filler.products.right(guesses)
            targets += pull
            added = np.vecdot(pull, new) / 2
            if table is not None:
                offsets[index] = shard.squares[index] / 2 + added
            return new, added

        statistics = self.solve_by(improve, x, chosen, how, stored, table)
        statistics[: len(x)] += filler.products.total()
        return statistics

    def settle(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        """Filling in again and again settles nearly all rows with few gaps, for far less than a
        Gram matrix of their own costs. The rest get one here."""
        data = observed(self.shard)
        n_gaps = np.diff(data.gaps.indptr)
        is_poor = data.counts[0] < enough_for(x.shape[1], len(x))
        if table is None or is_poor.mean() > _FEW_ROWS:
            return super().settle(x, chosen, how, stored, table)
        self._is_settled = n_gaps == 0
        statistics = CodeTerms.settle(self, x, None, how, stored, table)
        lacking = np.flatnonzero((is_poor | ~self._is_settled) & (n_gaps > 0))
        frozen = how._replace(accuracy=FROZEN)
        statistics = statistics - self.solve(x, lacking, frozen, table, table)
        self.make_exact(x, table, how, lacking)
        return statistics + self.solve(x, lacking, frozen, table, table)
