"""A factorization that is fitted to the observed entries alone, with their weights.

Each row's code, and each column of the components, then has a Gram matrix of its own. Those are
products too: of the pattern of observed entries with the other factor's outer products. The
statistics are `[B | G]`, with the packed Gram matrix of column j in row j of G.
"""

from dataclasses import dataclass

import numpy as np

from .._backends.team import Spread, in_turn
from .._kernels.grams import descend_each, outer_rows, packed_places, times_each
from .._kernels.sweeps import Accuracy
from .._types import Array
from ..prox import Prox
from .descents import descend_with_own_grams
from .factorization import COMPONENTS, CodeTerms, MatrixShard, Visit
from .incomplete import Incomplete, IncompleteTerms, gram_rounding, gram_spans, observed
from .penalties import separable, unpinned
from .pieces import pieces

_ACCURACY = Accuracy(sweeps=30, slowdown=0.003)
_COLD_ACCURACY = Accuracy(sweeps=60, slowdown=1e-5, is_exact=True)


@dataclass(frozen=True)
class Masked(Incomplete):
    def entries_per_column(self, rank: int) -> int:
        return rank * super().entries_per_column(rank)

    def terms(self, shard: MatrixShard) -> CodeTerms:
        return _MaskedTerms(shard, COMPONENTS)

    def code_squares(self, x: Array, statistics: Array) -> Array:
        return _diagonals(x, statistics).max(axis=0)

    def gradient(self, x: Array, statistics: Array, spread: Spread = in_turn) -> Array:
        products, grams = _split(x, statistics)
        return times_each(grams, x) - products

    def lipschitz(self, x: Array, statistics: Array) -> float:
        """The trace bounds the largest eigenvalue, and closely for non-negative factors."""
        return float(_diagonals(x, statistics).sum(axis=1).max())

    def explained(self, x: Array, statistics: Array, spread: Spread = in_turn) -> float:
        products, grams = _split(x, statistics)
        return float(np.vecdot(products - times_each(grams, x) / 2, x).sum(dtype=np.float64))

    def resting(self, x: Array, moments: Array) -> Array:
        packed = moments[1:, 1:][np.tril_indices(x.shape[1])]
        return np.hstack([x @ moments[1:, 1:], np.tile(packed, (len(x), 1))], dtype=x.dtype)

    def targets(self, grams: Array, x: Array, gradient: Array, prox: Prox) -> Array:
        """Of the quadratics that each row of `x` steps by."""
        return times_each(grams, x) - gradient

    def step(self, x: Array, estimate: Array, metric: Array, gamma: float, spread: Spread) -> Array:
        n_fixed, prox = unpinned(self.component_prox)
        if n_fixed == x.shape[1]:
            return x
        free = x[:, n_fixed:].copy()
        rows, columns = np.tril_indices(x.shape[1])
        places = x.shape[1] + np.flatnonzero(np.minimum(rows, columns) >= n_fixed)

        def improve(piece: slice) -> None:
            grams = metric[piece].take(places, axis=1) / gamma
            gradient = self.gradient(x[piece], estimate[piece])[:, n_fixed:]
            targets = self.targets(grams, free[piece], gradient, prox)
            descend_packed(grams, targets, free[piece], prox, _ACCURACY)

        spread(improve, pieces(x, separable(prox) is not None))
        return np.hstack([x[:, :n_fixed], free])


class _MaskedTerms(IncompleteTerms):
    def solve(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        shard, data = self.shard, observed(self.shard)
        products, outers = data.products(x), data.pattern_products(outer_rows(x))
        prox, cancelled = shard.problem.code_prox, 0.0 if data.lists_all else np.vecdot(x.T, x.T)
        for index, values, pattern in data.patterned_tiles(chosen):
            tile = data.weigh(values, pattern)
            targets, grams = products.right(tile), outers.right(pattern)
            old = np.zeros_like(targets) if stored is None else stored[index].astype(x.dtype)
            new = old.copy()
            if how.accuracy.sweeps and stored is None:
                new = _cold_codes(grams, targets, prox, cancelled)
            elif how.accuracy.sweeps:
                descend_packed(grams, targets, new, prox, _ACCURACY)
            if how.wants_statistics:
                outer = outer_rows(new) - outer_rows(old) if how.subtracts else outer_rows(new)
                products.add(tile, shard.weighted(index, new - old if how.subtracts else new))
                outers.add(pattern, shard.weighted(index, outer))
                self.note(index, new, times_each(grams, new), targets)
            if table is not None:
                table[index] = new
        return np.hstack([products.total(), outers.total()])


def _split(x: Array, statistics: Array) -> tuple[Array, Array]:
    return statistics[:, : x.shape[1]], np.ascontiguousarray(statistics[:, x.shape[1] :])


def _diagonals(x: Array, statistics: Array) -> Array:
    return statistics[:, x.shape[1] - 1 + np.cumsum(np.arange(1, x.shape[1] + 1))]


def descend_packed(packed: Array, targets: Array, x: Array, prox: Prox, accuracy: Accuracy) -> None:
    if (terms := separable(prox)) is not None:
        descend_each(packed, targets, x, terms, accuracy)
    else:
        descend_with_own_grams(packed[:, packed_places(x.shape[1])], targets, x, prox, accuracy)


def _cold_codes(packed: Array, targets: Array, prox: Prox, cancelled: Array | float) -> Array:
    """Sweeps from zero fall short on correlated components, and would lead a sample's steps astray.

    `cancelled` is the diagonal of a matrix from which these were made by subtraction.
    """
    codes, rank = np.zeros(targets.shape), targets.shape[1]
    places, rounding = packed_places(rank).astype(np.intp), gram_rounding(rank, packed.dtype)
    for span in gram_spans(len(codes), rank):
        grams = packed[span].take(places, axis=1).astype(np.float64)
        diagonals = grams.reshape(len(grams), -1)[:, :: rank + 1]
        diagonals += rounding * np.maximum(diagonals, cancelled)
        wide = targets[span].astype(np.float64)
        descend_with_own_grams(grams, wide, codes[span], prox, _COLD_ACCURACY)
    return codes.astype(targets.dtype)
