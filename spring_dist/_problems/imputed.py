"""A factorization whose missing entries are filled in with the fit, and so cost by their number.

The filled matrix is the observed one plus a sparse matrix of guesses. At the guesses' own codes its
gradient is the true one, and the shared Gram matrices bound each row's and column's own from above.
So this is the plain method, and as fast in epochs unless a column lacks much. A row whose gaps hide
much of a component would hardly move, and is solved under its own Gram matrix.
"""

from dataclasses import dataclass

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
from .factorization import COMPONENTS, CodeTerms, Improved, MatrixShard, Visit, halved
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

    def __init__(
        self, x: Array, gaps: SparseTile, descent: Descent, prox: Prox, is_settled: Array
    ) -> None:
        self._x, self._gaps, self._descent, self._prox = x, gaps, descent, prox
        self._operand, self.products = Operand.of(x), SparseProducts(x)
        self._is_settled = is_settled
        wide = x.astype(np.float64)  # The descent's matrix is rougher, or zero if the fit diverged.
        self._root = inverse_root(wide.T @ wide if descent.gram.any() else descent.gram, x.dtype)
        basis = x @ self._root  # It is orthonormal.
        leverage = np.vecdot(basis, basis)[:, None]
        self._guesser = Guesser(basis)
        self._probes = SparseProducts(np.hstack([leverage, basis]) * leverage)

    def fill(self, rows: Array, codes: Array) -> SparseTile:
        """The gaps of those rows, as these codes have them."""
        (guesses := self._gaps._replace(rows=rows)).sample(codes, self._operand)
        return guesses

    def solved(self, rows: Array, targets: Array, old: Array | None, accuracy: Accuracy) -> Array:
        if old is not None and not accuracy.sweeps:
            return old
        if not (is_hard := self._hidden(rows) > _MOST_HIDDEN).any():
            return self._by_filling(rows, targets, old, accuracy)
        new = np.empty_like(targets)
        for method, own in (self._by_own_grams, is_hard), (self._by_filling, ~is_hard):
            if own.any():
                start = None if old is None else old[own]
                new[own] = method(rows[own], targets[own], start, accuracy)
        return new

    def _hidden(self, rows: Array) -> Array:
        """How much of a probe lies in the components' span: each gap's leverage, and else zero.

        Filling in leaves at least that share of some error in the code. For scattered gaps of like
        leverage, it is about their share of the row.
        """
        ones = np.broadcast_to(self._x.dtype.type(1), self._gaps.data.shape)
        sums = self._probes.right(self._gaps._replace(data=ones, rows=rows))
        squares, along = sums[:, 0], sums[:, 1:]
        return np.vecdot(along, along) / np.where(squares, squares, 1)

    def _by_own_grams(
        self, rows: Array, targets: Array, old: Array | None, accuracy: Accuracy
    ) -> Array:
        codes = self._descent.solved(targets, _ROUGH) if old is None else old
        if accuracy.is_exact:  # It is not settled, and so gets a pass in float64.
            return codes
        targets, codes = targets.astype(np.float64), codes.astype(np.float64)
        gaps = self._gaps._replace(rows=rows).compact()
        lacking = gaps._replace(data=np.full(len(gaps.data), -1, self._x.dtype))
        own = OwnGrams(self._x, np.ones((1, len(self._x))))
        for span, grams in own.of(Pattern(lacking, None, len(rows))):
            descend_with_own_grams(grams, targets[span], codes[span], self._prox, _OWN_ACCURACY)
        return codes

    def _by_filling(
        self, rows: Array, targets: Array, old: Array | None, accuracy: Accuracy
    ) -> Array:
        new, indptr = self._improved(rows, targets, old, accuracy), self._gaps.indptr
        if accuracy.is_exact and (lacks := indptr[rows + 1] > indptr[rows]).any():
            new[lacks] = self._settled(rows[lacks], targets[lacks], new[lacks], accuracy)
        return new

    def _improved(
        self, rows: Array, targets: Array, old: Array | None, accuracy: Accuracy
    ) -> Array:
        """Under the shared Gram matrix, with the gaps filled once."""
        if old is None:
            self._guesser.fill(guesses := self._gaps._replace(rows=rows), targets @ self._root)
        else:
            guesses = self.fill(rows, old)
        return improved(self._descent, targets + self.products.right(guesses), old, accuracy)

    def _settled(self, rows: Array, targets: Array, codes: Array, accuracy: Accuracy) -> Array:
        """Fill in again and again, and note which codes have come to rest."""
        weights = np.diagonal(self._descent.gram).astype(codes.dtype)

        def rests(new: Array, old: Array) -> Array:
            move, size = np.square(new - old) @ weights, np.square(new) @ weights
            return move <= _SURE * accuracy.negligible * size

        last, live = codes.copy(), np.arange(len(rows))
        for _ in range(_MOST_FILLINGS[codes.itemsize]):
            ahead = codes[live]
            new = self._improved(rows[live], targets[live], ahead, _ROUGH)
            codes[live], last[live] = stride(new, last[live], np.ones_like(weights), _INERTIA), new
            if not len(live := live[~rests(new, ahead)]):
                break
        new = self._improved(rows, targets, codes, accuracy)
        self._is_settled[rows] = rests(new, codes)
        return new


class _ImputedTerms(IncompleteTerms):
    """SAGA's table is the codes and the guesses, which `Memory.cleaned` holds."""

    _is_settled = np.empty(0, bool)

    def solve(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        shard, memory, gaps = self.shard, self.shard.memory, observed(self.shard).gaps
        if memory.cleaned is None or memory.offsets is None:
            memory.cleaned = np.zeros(len(gaps.indices), x.dtype)
            memory.offsets = halved(shard.squares)
        memory.cleaned = memory.cleaned.astype(x.dtype, copy=False)
        known, offsets = gaps._replace(data=memory.cleaned), memory.offsets
        room = gaps._replace(data=np.empty_like(known.data)) if table is None else known
        filler: _Filler | None = None

        def improve(descent: Descent, index: Index, targets: Array, old: Array | None) -> Improved:
            nonlocal filler
            rows = np.arange(index.start, index.stop) if isinstance(index, slice) else index
            if (gaps.indptr[rows + 1] == gaps.indptr[rows]).all():
                return improved(descent, targets, old, how.accuracy_now), None
            filler = filler or _Filler(x, room, descent, shard.problem.code_prox, self._is_settled)
            if how.subtracts and old is not None:
                filler.products.add(known._replace(rows=rows), -shard.weighted(index, old))
            guesses = filler.fill(rows, new := filler.solved(rows, targets, old, how.accuracy_now))
            filler.products.add(guesses, shard.weighted(index, new))
            pull = filler.products.right(guesses)
            targets += pull
            added = np.vecdot(pull, new) / 2
            if table is not None:
                offsets[index] = shard.squares[index] / 2 + added
            return new, added

        statistics = self.solve_by(improve, x, chosen, how, stored, table)
        if filler:
            statistics[: len(x)] += filler.products.total()
        return statistics

    def settle(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        """Filling in again and again settles nearly all rows with few gaps, for far less than a
        Gram matrix of their own costs. The rest get one here."""
        data = observed(self.shard)
        n_gaps = np.diff(data.gaps.indptr)
        is_poor = data.counts[0][:] < enough_for(x.shape[1], len(x))
        if table is None or is_poor.mean() > _FEW_ROWS:
            return super().settle(x, chosen, how, stored, table)
        self._is_settled = n_gaps == 0
        statistics = CodeTerms.settle(self, x, None, how, stored, table)
        lacking = np.flatnonzero((is_poor | ~self._is_settled) & (n_gaps > 0))
        frozen = how._replace(accuracy=FROZEN)
        statistics = statistics - self.solve(x, lacking, frozen, table, table)
        self.make_exact(x, table, how, lacking)
        return statistics + self.solve(x, lacking, frozen, table, table)
