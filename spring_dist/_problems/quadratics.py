"""Minimising `½ xᵀ G x − tᵀx + R(x)` for each row of a matrix, under any penalty R."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._kernels.grams import descend_each
from .._kernels.pivots import invert, solve_duals, solve_exactly
from .._kernels.proxes import SIMPLEX, ProxCode, step_rows, sweep_components
from .._kernels.sweeps import Accuracy, Quadratic, Separable, sweep_orders
from .._types import Array
from ..prox import Box, Prox
from .penalties import Transposed, compiled, separable

_GUESS_RIDGE = 3e-3  # Of the diagonal. Enough to tame nearly parallel components.
_RANK_PER_ZERO = 16  # A row with fewer zeros is solved exactly for less than its sweeps cost.
_MOST_INVERTED_EACH_ROUND = 32  # Above that rank, too few rows have so few zeros.
_FEW_SWEEPS = 6  # So few cost less than an exact solve, and will do if it is well-conditioned.
_SWEEPS_BEFORE_PIVOTS = 4  # They find most of the zeros for less.
_SWEPT_STIFFNESS = 6.0  # A stiffer sum would slow the sweeps down.
_EXACT_STIFFNESS, _MULTIPLIER_ROUNDS = 1e4, 4  # Each round divides the sum's error by the first.
_BEFORE_EXACT_SHARES = Accuracy(sweeps=20, slowdown=1e-4)
# Limits on the inflation of variance.
_WORTH_A_DUAL, _WORTH_A_DUAL_TO_FEW = 3.0, 20.0
_LARGEST_SWEPT, _LARGEST_INVERTED = 100.0, 1e7


def inverse(gram: Array, ridge: float) -> Array:
    """`(G + ridge·diag(G))⁻¹`, whatever the scale of each coordinate. Flat ones get zero."""
    scale = _unit_scale(gram)
    scales = np.outer(scale, scale)
    return np.linalg.inv(gram * scales + ridge * np.eye(len(gram))) * scales


def _unit_scale(gram: Array) -> Array:
    lengths = np.sqrt(np.maximum(np.diagonal(gram), 0))
    return np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)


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


class _Sweeps(Descent):
    splits_by_rows = True

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], terms: Separable) -> None:
        super().__init__(gram, prox, dtype)
        self._terms, self._quadratic = terms, Quadratic(gram, terms, dtype)
        self._has_dual = (terms.lower, terms.upper) == (0, np.inf) and not terms.has_l1

    def guess(self, targets: Array) -> Array:
        free = self._unconstrained(targets)
        np.maximum(free, self._terms.lower, out=free)
        return free if self._terms.upper == np.inf else np.minimum(free, self._terms.upper)

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        rank = x.shape[1]
        may_invert = self._has_dual and (accuracy.is_exact or rank <= _MOST_INVERTED_EACH_ROUND)
        worth = _WORTH_A_DUAL if accuracy.sweeps > _FEW_SWEEPS else _WORTH_A_DUAL_TO_FEW
        if may_invert and worth < self._exact.inflation < _LARGEST_INVERTED:
            most = 2 + rank // _RANK_PER_ZERO
            rows = solve_duals(self._exact.inverse, targets, x, self._exact.penalty, most)
        else:
            rows = np.arange(len(x))
        unsettled = self._quadratic.descend(targets, x, accuracy, rows) if len(rows) else rows
        if accuracy.is_exact:
            # Where components nearly coincide, a sweep that hardly moves proves nothing.
            rows = rows if self._exact.inflation > _LARGEST_SWEPT else unsettled
            solve_exactly(self._exact.gram, targets, x, rows, self._exact.penalty)

    @cached_property
    def _exact(self) -> "_Exact":
        gram = self.gram.copy()
        gram.reshape(-1)[:: len(gram) + 1] += self._terms.l2
        inverted, inflation = conditioning(gram)
        return _Exact(gram[None], inverted, inflation, pivot_penalty(self._terms, len(gram)))


class _Exact(NamedTuple):
    gram: Array
    inverse: Array
    inflation: float
    penalty: Array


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


class _Ridge(Descent):
    splits_by_rows = True

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], terms: Separable) -> None:
        penalised = gram + np.eye(len(gram)) * terms.l2
        scale = _unit_scale(penalised)
        values, vectors = np.linalg.eigh(penalised * np.outer(scale, scale))
        kept = values > 8 * np.finfo(dtype).eps * values[-1]
        # Half the pseudo-inverse. The whole would spread a flat direction's rounding over all.
        self._root = (scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])).astype(dtype)

    def guess(self, targets: Array) -> Array:
        return np.empty_like(targets)

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        np.matmul(targets @ self._root, self._root.T, out=x)


class _RowSteps(Descent):
    """For a built-in penalty on each row."""

    splits_by_rows = True

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], code: ProxCode) -> None:
        super().__init__(gram, prox, dtype)
        self._code, self._cast = code, gram.astype(dtype)

    def guess(self, targets: Array) -> Array:
        return self._unconstrained(targets)  # The kernel begins by projecting.

    @cached_property
    def _lipschitz(self) -> float:
        return float(np.linalg.eigvalsh(self.gram)[-1])

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        step_rows(self._cast, self._lipschitz, targets, x, self._code, accuracy)


class _Shares(Descent):
    """On the simplex. An augmented Lagrangian holds the sum, which leaves only x ≥ 0.

    With the sum fixed, the components may be measured from any point among them. The sweeps take
    one near the shortest, since a part that all share would slow them down.
    """

    splits_by_rows = True

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], code: ProxCode) -> None:
        super().__init__(gram, prox, dtype)
        squares = np.diagonal(gram)
        centre = 1 / (squares + (1e-12 * squares.max() or 1))
        centre /= centre.sum()
        along = gram @ centre
        centred = gram - along - along[:, None] + centre @ along
        usual = np.sort(np.diagonal(centred))[(len(gram) + 1) // 3]
        self._stiffness = float(_SWEPT_STIFFNESS * usual / len(gram) if usual > 0 else 1)
        stiff = centred + self._stiffness
        self._sweeps, self._stiff = descent_for(stiff, Box(0), dtype), stiff.astype(dtype)
        self._total, self._centre = code.size, centre.astype(dtype)
        self._shift, self._cast = (code.size * along).astype(dtype), gram.astype(dtype)

    def guess(self, targets: Array) -> Array:
        pulled = targets - self._shift
        pulled += (self._stiffness * self._total - pulled @ self._centre)[:, None]
        return self._sweeps.guess(pulled)

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        rough = _BEFORE_EXACT_SHARES if accuracy.is_exact else accuracy
        sweep = partial(self._sweeps.descend, accuracy=rough)
        self._scale(np.maximum(x, 0, out=x), shifted := targets - self._shift)
        old = x.copy()
        self._hold(sweep, self._stiff, self._stiffness, shifted, x, rough)
        # Multipliers do not descend, and the guard needs a step that does.
        is_worse = np.vecdot((x + old) @ self._cast / 2 - targets, x - old) > 0
        x[is_worse] = old[is_worse]
        if not (accuracy.is_exact and self.gram.any()):
            return
        # By the size of the fits. That of the longest component may drown the others in rounding.
        wide, penalty = x.astype(np.float64), pivot_penalty(Separable(lower=0.0), x.shape[1])
        size = np.vecdot(wide @ self.gram, wide).max() / self._total**2
        stiffness = _EXACT_STIFFNESS * (size or self._stiffness)
        stiff = self.gram + stiffness

        def pivot(pulled: Array, part: Array) -> None:
            solve_exactly(stiff[None], pulled, part, np.arange(len(part)), penalty)

        rounding = max(float(np.finfo(x.dtype).eps), 1e-12) ** 2
        self._hold(pivot, stiff, stiffness, targets, wide, Accuracy(_MULTIPLIER_ROUNDS, rounding))
        x[:] = wide

    def _hold(
        self,
        improve: Callable[[Array, Array], None],
        stiff: Array,
        stiffness: float,
        targets: Array,
        x: Array,
        accuracy: Accuracy,
    ) -> None:
        """Multipliers, from a feasible `x` until a sum's squared relative lack is `slowdown`."""
        ones = np.ones(x.shape[1], x.dtype)
        weights = (x > 0) * self._centre  # A short component's slope is the least sensitive.
        pulled = targets + (np.vecdot(x @ stiff - targets, weights) / (weights @ ones))[:, None]
        improve(pulled, x)
        for _ in range(accuracy.sweeps):
            lack = self._total - x @ ones
            if not len(rows := np.flatnonzero(np.abs(lack) > accuracy.slowdown**0.5 * self._total)):
                break
            pulled[rows] += stiffness * lack[rows, None]
            improve(pulled[rows], part := x[rows])
            x[rows] = part
        self._scale(x, targets)

    def _scale(self, x: Array, targets: Array) -> None:
        """To the sum. A row of zeros gets the component that pulls hardest."""
        sums = x @ np.ones(x.shape[1], x.dtype)
        if len(empty := np.flatnonzero(sums == 0)):
            x[empty, targets[empty].argmax(axis=1)] = sums[empty] = 1
        x *= (self._total / sums)[:, None]


class _ComponentSweeps(Descent):
    """For a penalty on each whole component, whose subproblem is then the plain prox."""

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        assert isinstance(self._prox, Transposed)
        components, goals = x.T.copy(), targets.T.copy()
        gram, orders = self.gram.astype(self._dtype), sweep_orders(len(self.gram))
        code, first = compiled(self._prox.inner), 0.0
        for sweep in range(accuracy.sweeps):
            order = orders[sweep % len(orders)]
            if code is not None:
                moved = sweep_components(gram, goals, components, order, code)
            else:
                moved = self._sweep(gram, goals, components, order, self._prox.inner)
            first = first or moved
            if not moved > accuracy.slowdown * first:
                break
        x[:] = components.T

    def _sweep(self, gram: Array, goals: Array, rows: Array, order: Array, prox: Prox) -> float:
        before = rows.copy()
        for k in order:
            step = 1 / (float(gram[k, k]) if gram[k, k] > np.finfo(self._dtype).tiny else 1.0)
            rows[k] = prox((rows[k] + step * (goals[k] - gram[k] @ rows))[None], step)[0]
        before -= rows
        return float(np.diagonal(self.gram) @ np.vecdot(before, before))


def descent_for(gram: Array, prox: Prox, dtype: np.dtype[Any]) -> Descent:
    """The fastest method that is exact for `prox`."""
    # A diverging run must reach the guard, which LAPACK's errors would prevent.
    gram = np.asarray(gram, np.float64) if np.isfinite(gram).all() else np.zeros(gram.shape)
    if (terms := separable(prox)) is not None:
        is_smooth = (terms.lower, terms.upper) == (-np.inf, np.inf) and not terms.has_l1
        return (_Ridge if is_smooth else _Sweeps)(gram, prox, dtype, terms)
    if (code := compiled(prox)) is not None:
        kind = _Shares if code.kind == SIMPLEX and code.size else _RowSteps
        return kind(gram, prox, dtype, code)
    by_component = isinstance(prox, Transposed) and prox.inner.rowwise
    return (_ComponentSweeps if by_component else Descent)(gram, prox, dtype)


def improved(descent: Descent, targets: Array, old: Array | None, accuracy: Accuracy) -> Array:
    new = descent.guess(targets) if old is None else old.copy()
    if accuracy.sweeps:
        descent.descend(targets, new, accuracy)
    return new


def descend_with_own_grams(
    grams: Array, targets: Array, x: Array, prox: Prox, accuracy: Accuracy
) -> None:
    """Improve each row of `x` in place, under its own matrix in `grams`, which this uses up."""
    terms, rank = separable(prox), x.shape[1]
    if terms is None:
        # The trace bounds the largest eigenvalue, and closely for non-negative factors.
        lipschitz = float(np.trace(grams, axis1=1, axis2=2).max())
        proximal_gradient(
            lambda y: (grams @ y[..., None])[..., 0], lipschitz, prox, targets, x, accuracy
        )
        return
    flat, (rows, columns) = grams.reshape(len(x), -1), np.tril_indices(rank)
    rough = accuracy._replace(sweeps=_SWEEPS_BEFORE_PIVOTS) if accuracy.is_exact else accuracy
    descend_each(flat.take(rows * rank + columns, axis=1), targets, x, terms, rough)
    if accuracy.is_exact:
        flat[:, :: rank + 1] += terms.l2
        solve_exactly(grams, targets, x, np.arange(len(x)), pivot_penalty(terms, rank))
