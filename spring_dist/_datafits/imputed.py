"""Squared error with few missing entries, which are imputed from the fit, as in EM.

The filled matrix is the observed one plus a sparse matrix of imputed values, so gaps cost by their
number. Its gradient is the true one, and its shared Gram matrices bound each row's and column's own
from above (Srebro and Jaakkola 2003). A row whose gaps hide much of a component would hardly move
under that bound, and is solved under its own Gram matrix.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.coordinate_descent import Accuracy
from .._kernels.entrywise import extrapolate
from .._kernels.sparse import Operand
from .._rows.imputation import Imputer
from .._rows.observed import Pattern
from .._rows.products import SparseProducts, SparseTile
from .._rows.rows import listed
from .._subproblems import improve_each
from .._subproblems.inverses import inverse_root
from .._types import Array, Batch, Index
from . import CodeProblem, Pass, Statistics, Weigh
from .own_grams import ExactCodes, OwnGrams, enough_for, observed, observed_losses
from .squared import LeastSquares, SharedGram, SquaredPass, Tile, precise_enough

_MOST_HIDDEN = 0.5
_OWN_ACCURACY = Accuracy(sweeps=30, slowdown=1e-4, is_exact=True)
_ROUGH = Accuracy(sweeps=4, slowdown=0.0)
_MOST_IMPUTATIONS = {4: 10, 8: 24}  # For exact codes, by the bytes of a number.
_MOMENTUM = 0.2  # Without it, each imputation leaves up to half of a code's error.
_SAFETY = 0.25  # A slow row moves less than it has left to go.


@dataclass(frozen=True)
class Imputed(LeastSquares):
    codes_are_table = is_compiled = False

    def begin(self, problem: CodeProblem, is_exact: bool) -> Pass:
        return _ImputedPass(precise_enough(problem, is_exact))

    def row_losses(self, problem: CodeProblem, codes: Array, batch: Batch = None) -> Array:
        return observed_losses(problem, codes, batch)


class _ImputedPass(SquaredPass):
    def __init__(self, problem: CodeProblem) -> None:
        super().__init__(problem)
        self._imputer: _Imputer | None = None  # Most batches of nearly whole data have no gaps.

    def _has_gaps(self, index: Index) -> bool:
        return bool((observed(self.data).counts[0][index] < len(self.x)).any())

    def solve(self, index: Index, tile: Any, old: Array | None, accuracy: Accuracy) -> Array:
        if not self._has_gaps(index):
            return super().solve(index, tile, old, accuracy)
        self._imputer = self._imputer or _Imputer(self)
        return self._imputer.solve(listed(index), tile.targets, old, accuracy)

    def add(self, index: Index, tile: Any, codes: Array, weigh: Weigh, less: Array | None) -> Array:
        if not (self._imputer and self._has_gaps(index)):
            return super().add(index, tile, codes, weigh, less)
        imputed = self._imputer.impute(listed(index), codes)
        self._imputer.products.add(imputed, weigh(codes))
        added = self._imputer.products.right(imputed)
        losses = super().add(index, Tile(tile.rows, tile.targets + added), codes, weigh, less)
        return losses + np.vecdot(added, codes) / 2  # That is half the imputed values' squares.

    def statistics(self) -> Statistics:
        statistics = super().statistics()
        assert isinstance(statistics, SharedGram)
        if self._imputer:
            statistics.products += self._imputer.products.total()
        return statistics


class _Imputer:
    """Solves the codes of rows with gaps. Their `targets` are those of the observed entries."""

    def __init__(self, whole: SquaredPass) -> None:
        self._problem, self._solver, x = whole.problem, whole.solver, whole.x
        self._data = observed(whole.data)
        gaps = self._data.gaps
        self._gaps = gaps._replace(data=np.empty(len(gaps.indices), x.dtype))
        self._operand, self.products = Operand.of(x), SparseProducts(x)
        wide = x.astype(np.float64)  # The solver's matrix is rougher, or zero if the fit diverged.
        gram = wide.T @ wide if self._solver.gram.any() else self._solver.gram
        self._root = inverse_root(gram, x.dtype)
        basis = x @ self._root  # It is orthonormal.
        leverage = np.vecdot(basis, basis)[:, None]
        self._imputer = Imputer(basis)
        self._probes = SparseProducts(np.hstack([leverage, basis]) * leverage)

    def impute(self, rows: Array, codes: Array) -> SparseTile:
        """The gaps of those rows, as these codes fit them."""
        (imputed := self._gaps._replace(rows=rows)).sample(codes, self._operand)
        return imputed

    def solve(self, rows: Array, targets: Array, old: Array | None, accuracy: Accuracy) -> Array:
        needs_own = self._hidden_share(rows) > _MOST_HIDDEN
        if not (accuracy.is_exact or needs_own.any()):
            return self._after_imputing(rows, targets, old, accuracy)
        codes = self._solver.solve(targets, None, _ROUGH) if old is None else old.copy()
        if accuracy.is_exact:
            needs_own |= self._data.counts[0][rows] < enough_for(*self._problem.x.shape[::-1])
        if len(easy := np.flatnonzero(~needs_own)):
            given = rows[easy], targets[easy], None if old is None else old[easy], accuracy
            if accuracy.is_exact:
                codes[easy], needs_own[easy] = self._after_imputing_often(*given)
            else:
                codes[easy] = self._after_imputing(*given)
        if len(hard := np.flatnonzero(needs_own)):
            codes[hard] = self._under_own_grams(rows[hard], targets[hard], codes[hard], accuracy)
        return codes

    def _hidden_share(self, rows: Array) -> Array:
        """How much of a probe lies in the components' span: each gap's leverage, and else zero.

        Imputation leaves at least that share of some error in the code. For scattered gaps of like
        leverage, it is about their share of the row.
        """
        ones = np.broadcast_to(self._gaps.data.dtype.type(1), self._gaps.data.shape)
        sums = self._probes.right(self._gaps._replace(data=ones, rows=rows))
        squares, along = sums[:, 0], sums[:, 1:]
        return np.vecdot(along, along) / np.where(squares, squares, 1)

    def _under_own_grams(
        self, rows: Array, targets: Array, codes: Array, accuracy: Accuracy
    ) -> Array:
        x, codes = self._problem.x, codes.astype(np.float64)
        if accuracy.is_exact:  # These few rows are read again, for products in float64.
            exact = ExactCodes(self._problem)
            for index, values, pattern in self._data.patterned_tiles(rows):
                places = np.searchsorted(rows, listed(index))
                codes[places] = exact.solve(index, values, pattern, codes[places], accuracy)
            return codes
        gaps, targets = self._gaps._replace(rows=rows).compact(), targets.astype(np.float64)
        lacking = Pattern(gaps._replace(data=np.full(len(gaps.data), -1, x.dtype)), None, len(rows))
        for span, grams in OwnGrams(x, np.ones((1, len(x)))).of(lacking):
            improve_each(grams, targets[span], codes[span], self._problem.prox, _OWN_ACCURACY)
        return codes

    def _after_imputing(
        self, rows: Array, targets: Array, old: Array | None, accuracy: Accuracy
    ) -> Array:
        if old is None:
            self._imputer.fill(imputed := self._gaps._replace(rows=rows), targets @ self._root)
        else:
            imputed = self.impute(rows, old)
        return self._solver.solve(targets + self.products.right(imputed), old, accuracy)

    def _after_imputing_often(
        self, rows: Array, targets: Array, old: Array | None, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """The codes, and whether each is still moving. For a row with few gaps, this costs far
        less than a Gram matrix of its own."""
        codes = self._after_imputing(rows, targets, old, accuracy)
        weights = np.diagonal(self._solver.gram).astype(codes.dtype)

        def moves(new: Array, old: Array) -> Array:
            move, size = np.square(new - old) @ weights, np.square(new) @ weights
            return ~(move <= _SAFETY * accuracy.negligible * size)

        last, is_moving = codes.copy(), self._gaps.indptr[rows + 1] > self._gaps.indptr[rows]
        gapped = live = np.flatnonzero(is_moving)
        for _ in range(_MOST_IMPUTATIONS[codes.itemsize]):
            if not len(live):
                break
            ahead = codes[live]
            new = self._after_imputing(rows[live], targets[live], ahead, _ROUGH)
            codes[live], last[live] = extrapolate(new, last[live], _MOMENTUM), new
            live = live[moves(new, ahead)]
        if len(gapped):
            new = self._after_imputing(rows[gapped], targets[gapped], codes[gapped], accuracy)
            is_moving[gapped], codes[gapped] = moves(new, codes[gapped]), new
        return codes, is_moving
