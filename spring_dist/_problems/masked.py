"""A factorization that is fitted to the observed entries alone.

Each row's code, and each column of the components, then has a Gram matrix of its own. Those are
products too: of the pattern of observed entries with the other factor's outer products. The
statistics are `[B | G]`, with the packed Gram matrix of column j in row j of G.
"""

from dataclasses import dataclass

import numpy as np

from .._kernels.packed import descend_each, outer_rows, times_each
from .._kernels.sweeps import Accuracy, sweep_orders
from .._rows.observed import Holdout, Observed
from .._types import Array
from ..prox import Prox
from .factorization import (
    CODES,
    COMPONENTS,
    CodeTerms,
    Factorization,
    MatrixShard,
    Spread,
    Visit,
    pieces,
)
from .quadratics import proximal_gradient, separable

_ACCURACY = Accuracy(sweeps=30, slowdown=0.003)
_COLD_ACCURACY = Accuracy(sweeps=60, slowdown=1e-5)  # From zero, the first sweep is no yardstick.


def observe(shard: MatrixShard, absent_is_missing: bool, holdout: Holdout | None = None) -> int:
    """Make the shard's view the entries that count, and return their number."""
    shard.data = Observed(shard.data.original, shard.has_nan, absent_is_missing, holdout)
    shard.squares, _ = shard.data.scan()
    return shard.data.count()


def observed(shard: MatrixShard) -> Observed:
    assert isinstance(shard.data, Observed)
    return shard.data


@dataclass(frozen=True)
class Masked(Factorization):
    is_least_squares = False

    def entries_per_column(self, rank: int) -> int:
        return rank * super().entries_per_column(rank)

    def terms(self, shard: MatrixShard) -> CodeTerms:
        return _MaskedTerms(shard, COMPONENTS)

    def code_squares(self, x: Array, statistics: Array) -> Array:
        return _diagonals(_split(x, statistics)[1], x.shape[1]).max(axis=0)

    def gradient(self, x: Array, statistics: Array) -> Array:
        products, grams = _split(x, statistics)
        return times_each(grams, x) - products

    def lipschitz(self, x: Array, statistics: Array) -> float:
        return _largest_trace(_split(x, statistics)[1], x.shape[1])

    def explained(self, x: Array, statistics: Array) -> float:
        products, grams = _split(x, statistics)
        return float(np.vecdot(products - times_each(grams, x) / 2, x).sum(dtype=np.float64))

    def step(self, x: Array, estimate: Array, metric: Array, gamma: float, spread: Spread) -> Array:
        new = x.copy()

        def improve(piece: slice) -> None:
            grams = _split(x, metric[piece])[1] / gamma
            targets = times_each(grams, x[piece]) - self.gradient(x[piece], estimate[piece])
            _descend(grams, targets, new[piece], self.component_prox, _ACCURACY)

        spread(improve, pieces(len(x), separable(self.component_prox) is not None))
        return new

    def slope(self, residual: Array) -> Array:
        return np.nan_to_num(residual, posinf=np.inf, neginf=-np.inf)

    def row_losses(self, residual: Array) -> Array:
        return super().row_losses(self.slope(residual))


class _MaskedTerms(CodeTerms):
    def solve(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        data, prox = observed(self.shard), self.shard.problem.code_prox
        products, outers = data.products(x), data.pattern_products(outer_rows(x))
        accuracy = how.accuracy
        if accuracy.slowdown:
            accuracy = _COLD_ACCURACY if stored is None else _ACCURACY
        for index, tile, pattern in data.patterned_tiles(chosen):
            targets, grams = products.right(tile), outers.right(pattern)
            old = np.zeros_like(targets) if stored is None else stored[index]
            new = old.copy()
            _descend(grams, targets, new, prox, accuracy)
            products.add(tile, new - old if how.subtracts else new)
            outers.add(
                pattern, outer_rows(new) - outer_rows(old) if how.subtracts else outer_rows(new)
            )
            self.note(index, np.vecdot(times_each(grams, new) / 2 - targets, new))
            if table is not None:
                table[index] = new
        return np.hstack([products.total(), outers.total()])

    def losses(self, x: Array) -> Array:
        data, x = observed(self.shard), x.astype(np.float64)
        products, outers = data.products(x), data.pattern_products(outer_rows(x))
        losses = self.shard.squares / 2
        for index, tile, pattern in data.patterned_tiles():
            codes = self.shard.local[CODES][index].astype(np.float64)
            slopes = times_each(outers.right(pattern), codes) / 2 - products.right(tile)
            losses[index] += np.vecdot(slopes, codes)
        return np.maximum(losses, 0)


def _split(x: Array, statistics: Array) -> tuple[Array, Array]:
    return statistics[:, : x.shape[1]], np.ascontiguousarray(statistics[:, x.shape[1] :])


def _diagonals(grams: Array, rank: int) -> Array:
    return grams[:, np.cumsum(np.arange(1, rank + 1)) - 1]


def _largest_trace(grams: Array, rank: int) -> float:
    """A bound on the largest eigenvalue, and a close one for non-negative factors."""
    return float(_diagonals(grams, rank).sum(axis=1).max())


def _descend(grams: Array, targets: Array, x: Array, prox: Prox, accuracy: Accuracy) -> None:
    terms = separable(prox)
    if terms is None:
        lipschitz = _largest_trace(grams, x.shape[1])
        proximal_gradient(lambda y: times_each(grams, y), lipschitz, prox, targets, x, accuracy)
    else:
        descend_each(grams, targets, x, np.array(terms), sweep_orders(x.shape[1]), *accuracy)
