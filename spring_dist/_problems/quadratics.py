"""Minimising `½ xᵀ G x − tᵀx + R(x)` for each row of a matrix, under any penalty R.

Here are the general method and those for entrywise penalties. `descents` chooses.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels.pivots import invert, solve_duals, solve_exactly
from .._kernels.scratch import all_of
from .._kernels.sweeps import Accuracy, Quadratic, Separable
from .._types import Array
from ..prox import Prox

_GUESS_RIDGE = 3e-3  # Of the diagonal. Enough to tame nearly parallel components.
_RANK_PER_ZERO = 16  # A row with fewer zeros is solved exactly for less than its sweeps cost.
_MOST_INVERTED_EACH_ROUND = 32  # Above that rank, too few rows have so few zeros.
_FEW_SWEEPS = 6  # So few cost less than an exact solve, and will do if it is well-conditioned.
# Limits on the inflation of variance.
_WORTH_A_DUAL, _WORTH_A_DUAL_TO_FEW = 3.0, 20.0
_LARGEST_SWEPT, _LARGEST_INVERTED = 100.0, 1e7
_LARGEST_SWUNG = 50.0  # For rough codes. From a few times that, smooth components fit worse.


def inverse(gram: Array, ridge: float) -> Array:
    """`(G + ridge·diag(G))⁻¹`, whatever the scale of each coordinate. Flat ones get zero."""
    scale = _unit_scale(gram)
    scales = np.outer(scale, scale)
    return np.linalg.inv(gram * scales + ridge * np.eye(len(gram))) * scales


def _unit_scale(gram: Array) -> Array:
    lengths = np.sqrt(np.maximum(np.diagonal(gram), 0))
    return np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)


def inverse_root(gram: Array, dtype: np.dtype[Any]) -> Array:
    """Half the pseudo-inverse. The whole would spread a flat direction's rounding over all."""
    scale = _unit_scale(gram)
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    is_kept = values > 8 * np.finfo(dtype).eps * values[-1]
    return (scale[:, None] * vectors / np.sqrt(np.where(is_kept, values, np.inf))).astype(dtype)


def rough_inverse(gram: Array, ridge: float) -> Array:
    """`inverse`, sooner, for a ridge that is far above the rounding of G. Else it may be zero."""
    ridged = gram.astype(np.float64, order="C")
    ridged.reshape(-1)[:: len(ridged) + 1] *= 1 + ridge
    return conditioning(ridged)[0]


class Descent:
    """Accelerated proximal gradient, which suits any penalty. Subclasses are faster for some."""

    splits_by_rows = False

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any]) -> None:
        self.gram, self._prox, self._dtype = gram, prox, dtype
        self._inverse: Array | None = None

    def prepare(self, cold: Accuracy | None = None) -> None:
        """For `descend`, or `solved` to that accuracy, before threads share it. Else each would."""

    def solved(self, targets: Array, accuracy: Accuracy) -> Array:
        """For rows that have no start."""
        x = self.guess(targets)
        if accuracy.sweeps:
            self.descend(targets, x, accuracy)
        return x

    def guess(self, targets: Array) -> Array:
        """A start for rows that have none. From zero, the first sweeps would be badly skewed."""
        return np.ascontiguousarray(self._prox(self._unconstrained(targets), 0.0), self._dtype)

    def _unconstrained(self, targets: Array) -> Array:
        if self._inverse is None:
            self._inverse = rough_inverse(self.gram, _GUESS_RIDGE).astype(self._dtype)
        return targets @ self._inverse

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        """Improve `x` in place."""
        gram, lipschitz = self.gram.astype(self._dtype), np.linalg.eigvalsh(self.gram)[-1]
        proximal_gradient(lambda y: y @ gram, float(lipschitz), self._prox, targets, x, accuracy)


def proximal_gradient(
    times_gram: Callable[[Array], Array],
    lipschitz: float,
    prox: Prox,
    targets: Array,
    x: Array,
    accuracy: Accuracy,
) -> None:
    """Improve `x` in place, with Nesterov's inertia, restarted whenever it points uphill."""
    step = 1 / lipschitz if lipschitz > 0 else 1.0

    def value(y: Array) -> float:
        return float(np.vecdot(times_gram(y) / 2 - targets, y).sum(dtype=float)) + prox.value(y)

    def stepped(y: Array) -> Array:
        free = y - step * (times_gram(y) - targets)
        return np.ascontiguousarray(prox(free, step), x.dtype) if np.isfinite(free).all() else free

    first = current = ahead = stepped(x)
    streak = 0
    # Its steps are much shorter than a sweep's, and their length says little of the way left.
    for _ in range(5 * accuracy.sweeps):
        new = stepped(ahead)
        move = new - current
        streak = 0 if np.vdot(ahead - new, move) > 0 else streak + 1
        current, ahead = new, new + streak / (streak + 3) * move
        if not np.vdot(move, move) > 1e-3 * accuracy.negligible * np.vdot(new, new):
            break
    # Only the first step is sure to descend.
    x[:] = min(first, current, key=value) if np.isfinite(current).all() else current


class Sweeps(Descent):
    splits_by_rows = True

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], terms: Separable) -> None:
        super().__init__(gram, prox, dtype)
        self._terms, self._is_orthant = terms, (terms.lower, terms.upper) == (0, np.inf)
        self._plain: Quadratic | None = None
        self._seesaw: Quadratic | None = None
        self._inverted: _Inverted | None = None

    def prepare(self, cold: Accuracy | None = None) -> None:
        if not (cold and self._seesaw_for(cold)):
            self._plain = self._plain or Quadratic(self.gram, self._terms, self._dtype)

    def _seesaw_for(self, accuracy: Accuracy) -> Quadratic | None:
        most = _LARGEST_SWEPT if accuracy.is_exact else _LARGEST_SWUNG
        if not (self._is_orthant and accuracy.sweeps and self.inflation <= most):
            return None
        if self._seesaw is None:
            self._seesaw = Quadratic(self.gram, self._terms, self._dtype, self._whole.inverse)
        return self._seesaw

    def solved(self, targets: Array, accuracy: Accuracy) -> Array:
        if (seesaw := self._seesaw_for(accuracy)) is None:
            return super().solved(targets, accuracy)
        x = np.empty(targets.shape, self._dtype)
        unsettled = seesaw.descend(targets, x, accuracy)
        if accuracy.is_exact:
            self._pivot(targets, x, unsettled)
        return x

    def guess(self, targets: Array) -> Array:
        free = self._unconstrained(targets)
        np.maximum(free, self._terms.lower, out=free)
        return free if self._terms.upper == np.inf else np.minimum(free, self._terms.upper)

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        rank, has_dual = x.shape[1], self._is_orthant and not self._terms.has_l1
        may_invert = has_dual and (accuracy.is_exact or rank <= _MOST_INVERTED_EACH_ROUND)
        worth = _WORTH_A_DUAL if accuracy.sweeps > _FEW_SWEEPS else _WORTH_A_DUAL_TO_FEW
        if may_invert and worth < self.inflation < _LARGEST_INVERTED:
            rows = solve_duals(self._whole.inverse, targets, x, 2 + rank // _RANK_PER_ZERO)
        else:
            rows = all_of(x)
        if not len(rows):
            return
        self.prepare()
        assert self._plain is not None
        unsettled = self._plain.descend(targets, x, accuracy, rows)
        if accuracy.is_exact:
            # Where components nearly coincide, a sweep that hardly moves proves nothing.
            self._pivot(targets, x, rows if self.inflation > _LARGEST_SWEPT else unsettled)

    def _pivot(self, targets: Array, x: Array, rows: Array) -> None:
        if len(rows):
            penalty = pivot_penalty(self._terms, len(self.gram))
            solve_exactly(self._whole.gram[None], targets, x, rows, penalty)

    @property
    def inflation(self) -> float:
        return self._whole.inflation

    @property
    def _whole(self) -> "_Inverted":
        """The curvature with that of the penalty.

        Before Python 3.12, `cached_property` would make all shards wait for one lock.
        """
        if self._inverted is None:
            gram, l2 = self.gram, self._terms.l2
            if isinstance(l2, np.ndarray) or l2:
                gram = gram + np.eye(len(gram)) * l2
            self._inverted = _Inverted(np.ascontiguousarray(gram), *conditioning(gram))
        return self._inverted


class _Inverted(NamedTuple):
    gram: Array
    inverse: Array
    inflation: float


def conditioning(gram: Array) -> tuple[Array, float]:
    """The inverse, and the largest factor by which correlation inflates a coordinate's variance.

    Where rounding has left no inverse, they are zero and infinity.
    """
    inverted = np.empty(gram.shape)
    inflation = invert(np.ascontiguousarray(gram, np.float64), inverted, np.empty(gram.shape))
    return inverted if inflation < np.inf else np.zeros(gram.shape), inflation


def pivot_penalty(terms: Separable, rank: int) -> Array:
    """The rows l1, lower and upper."""
    return terms.table(rank).take((0, 2, 3), axis=0)


class Ridge(Descent):
    splits_by_rows = True

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], terms: Separable) -> None:
        self._root = inverse_root(gram + np.eye(len(gram)) * terms.l2, dtype)

    def guess(self, targets: Array) -> Array:
        return np.empty_like(targets)

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        np.matmul(targets @ self._root, self._root.T, out=x)
