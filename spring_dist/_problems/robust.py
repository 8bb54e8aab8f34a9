"""Low rank plus outliers: `½‖A − W Xᵀ − S‖² + λ‖S‖₁ + R(W) + J(X)`.

The best S is the residual, shrunk by λ, so it need not be stored. What is left is Huber's loss.
"""

from dataclasses import dataclass

import numpy as np

from .._kernels.sweeps import Accuracy
from .._rows.rows import spans
from .._types import Array, Point
from .descents import descent_for, improved
from .factorization import CODES, COMPONENTS, CodeTerms, Factorization, MatrixShard, Visit, halved
from .penalties import separable
from .quadratics import Descent
from .terms import Terms

_COOLING, _BRISK = 0.7, 0.7
_MOST_OUTLIERS = 0.25  # Of a row. With more, a slow move may hide behind the brisk ones.
_FIRST_SHARE, _FAINTEST = 0.03, 1e-14
_NEGLIGIBLE = 1e-13  # For float32 too, since a damped move is shorter than the way that is left.
_NEWTON_ENTRIES = 1 << 19


@dataclass(frozen=True)
class Robust(Factorization):
    threshold: float

    is_least_squares = False
    sampler = "svrg"  # SAGA's table would be as large as the data, and dense.
    has_dense_table = True

    def terms(self, shard: MatrixShard) -> CodeTerms:
        return _RobustTerms(shard, self.threshold)

    def slope(self, residual: Array) -> Array:
        return np.clip(residual, -self.threshold, self.threshold)

    def row_losses(self, residual: Array) -> Array:
        slope = self.slope(residual)
        return np.vecdot(slope, residual - slope / 2)


class _RobustTerms(CodeTerms):
    """The statistics of `A − S`, with S from each row's last code."""

    def __init__(self, shard: MatrixShard, threshold: float) -> None:
        super().__init__(shard, COMPONENTS)
        self._threshold = threshold

    def tabulate(self, point: Point) -> Array:
        self.shard.memory.cleaned = np.empty(self.shard.data.shape, point[COMPONENTS].dtype)
        return self.sum(point, None)

    def since_restart(self, point: Point, chosen: Array | None) -> tuple[Array, int]:
        return Terms.since_restart(self, point, chosen)

    def since_anchor(self, point: Point, chosen: Array | None) -> Array:
        anchor = self.anchored({COMPONENTS: point[COMPONENTS]})
        then, now = (
            self.visit(p[COMPONENTS], chosen, Visit(stores=False)) for p in (anchor, point)
        )
        return now - then

    def solve(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        shard, rank = self.shard, x.shape[1]
        gram, memory = x.T @ x, shard.memory
        descent = descent_for(gram, shard.problem.code_prox, x.dtype)
        statistics = np.zeros((len(x) + rank, rank), x.dtype)
        if memory.offsets is None:
            memory.offsets = halved(shard.squares)
        for index, tile in shard.data.dense_tiles(chosen):
            tile = tile.astype(x.dtype, copy=False)
            old = None if stored is None else stored[index].astype(x.dtype, copy=False)
            new, cleaned = self._fit(descent, x, tile, old, how.accuracy_now)
            statistics += np.concatenate([cleaned.T @ new, new.T @ new])
            if how.subtracts:
                assert old is not None and memory.cleaned is not None
                statistics -= np.concatenate([memory.cleaned[index].T @ old, old.T @ old])
            offset = np.vecdot(cleaned, cleaned).astype(np.float64) / 2
            offset += self._threshold * np.abs(tile - cleaned).sum(axis=1)
            shard.losses[index] = offset + np.vecdot(new @ gram / 2 - cleaned @ x, new)
            if table is not None:
                table[index], memory.offsets[index] = new, offset
                if memory.cleaned is not None:
                    memory.cleaned[index] = cleaned
        return statistics

    def _fit(
        self, descent: Descent, x: Array, tile: Array, old: Array | None, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """Alternate between outliers and codes. Returns the codes, and the rows less outliers."""
        threshold = self._threshold
        codes = improved(descent, tile @ x, None, accuracy) if old is None else old.copy()
        limits = np.full((len(tile), 1), threshold, x.dtype)
        if old is None:
            # A pass moves the fit by no more than the threshold, so that starts high and falls.
            limits = np.maximum(limits, (tile - codes @ x.T).std(axis=1, keepdims=True))
        cleaned, rows = np.empty_like(tile), np.arange(len(tile))
        moves, is_settled = np.full(len(tile), np.nan), np.zeros(len(tile), bool)
        for _ in range(accuracy.sweeps if accuracy.is_exact or old is None else 1):
            before, limit = codes[rows], limits[rows]
            fitted = before @ x.T
            fitted += np.clip(tile[rows] - fitted, -limit, limit)
            after = improved(descent, fitted @ x, before, accuracy)
            cleaned[rows], codes[rows] = fitted, after
            limits[rows] = np.maximum(_COOLING * limit, threshold)
            is_hot, move = limit[:, 0] > limits[rows, 0], np.square(before - after).sum(axis=1)
            # A short move shows that the end is near only while the moves shrink fast.
            is_short = move <= accuracy.negligible * np.vecdot(after, after)
            is_settled[rows] = ~is_hot & is_short & (move <= _BRISK * moves[rows])
            goes_on = accuracy.is_exact & ~is_settled[rows] & ~(move > _BRISK * moves[rows])
            moves[rows] = np.where(is_hot, np.nan, move)
            if not len(rows := rows[is_hot | goes_on]):
                break
        if accuracy.is_exact:
            is_wild = (np.abs(tile - cleaned) > threshold).mean(axis=1) > _MOST_OUTLIERS
            slow = np.flatnonzero(is_wild | ~is_settled)
            for some in spans(len(slow), slow, max(1, _NEWTON_ENTRIES // x.size)):
                codes[some] = self._exact(x, tile[some], codes[some], accuracy)
                fitted = codes[some] @ x.T
                cleaned[some] = fitted + np.clip(tile[some] - fitted, -threshold, threshold)
        return codes, cleaned

    def _exact(self, x: Array, tile: Array, codes: Array, accuracy: Accuracy) -> Array:
        """Damped Newton, since a row far larger than the threshold would need endless passes.

        An outlier has no curvature. It gets a share of that which bounds its loss from above, and
        the share falls for as long as the steps descend.
        """
        problem, threshold, penalty = self.shard.problem, self._threshold, self._ridge
        x, codes, diagonal = x.astype(np.float64), codes.astype(np.float64), np.arange(x.shape[1])
        ridge = penalty + _FAINTEST * np.square(x).sum(axis=0) + np.finfo(float).tiny
        rows, shares = np.arange(len(tile)), np.full((len(tile), 1), _FIRST_SHARE)
        for _ in range(accuracy.sweeps):
            old, share = codes[rows], shares[rows]
            residual = old @ x.T - tile[rows]
            sizes = np.maximum(np.abs(residual), threshold)
            grams = np.where(sizes > threshold, share * threshold / sizes, 1)[:, None] * x.T @ x
            grams[:, diagonal, diagonal] += ridge
            slope = problem.slope(residual) @ x + penalty * old
            move = np.linalg.solve(grams, -slope[..., None])[..., 0]
            rise = problem.row_losses(residual + move @ x.T) - problem.row_losses(residual)
            descends = rise + penalty * np.vecdot(old + move / 2, move) <= 0
            codes[rows[descends]] += move[descends]
            shares[rows] = np.where(descends[:, None], share / 4, np.minimum(8 * share, 1))
            is_moving = np.vecdot(move, move) > _NEGLIGIBLE * np.vecdot(old, old)
            if not len(rows := rows[is_moving & (descends | (share[:, 0] < 1))]):
                break
        return codes

    @property
    def _ridge(self) -> float:
        penalty = separable(self.shard.problem.code_prox)
        assert penalty is not None
        return float(penalty.l2)

    def losses(self, x: Array) -> Array:
        codes, losses = self.shard.local[CODES], self.shard.data.vector()
        for index, tile in self.shard.data.dense_tiles():
            losses[index] = self.shard.problem.row_losses(codes[index] @ x.T - tile)
        return losses
