"""Minimising `½ xᵀ G x − tᵀx + R(x)` for each row of a matrix, under any penalty R."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.sweeps import Accuracy, Quadratic, Separable, sweep_orders
from .._types import Array
from ..prox import Prox, _Entrywise

_GUESS_RIDGE = 3e-3  # Of the diagonal. Enough to tame nearly parallel components.


@dataclass(frozen=True)
class Weighted(_Entrywise):
    """An entrywise penalty, whose weights may differ from column to column."""

    terms: Separable

    def _terms(self) -> Any:
        return self.terms

    def value(self, x: Array) -> float:
        l1, l2, _, _ = self.terms
        absolute = np.abs(x).sum(axis=0, dtype=np.float64) if np.any(l1) else 0.0
        squared = np.square(x).sum(axis=0, dtype=np.float64) if np.any(l2) else 0.0
        return float(np.sum(l1 * absolute + l2 / 2 * squared))

    def __call__(self, x: Array, step: float) -> Array:
        l1, l2, lower, upper = (np.asarray(term, x.dtype) for term in self.terms)
        return np.clip((x - np.clip(x, -step * l1, step * l1)) / (1 + step * l2), lower, upper)


@dataclass(frozen=True)
class Transposed(Prox):
    """A penalty that was written for `H`, applied to `X = Hᵀ`."""

    inner: Prox

    def value(self, x: Array) -> float:
        return self.inner.value(x.T)

    def __call__(self, x: Array, step: float) -> Array:
        return np.ascontiguousarray(self.inner(x.T, step).T, x.dtype)


def separable(prox: Prox) -> Separable | None:
    inner = prox.inner if isinstance(prox, Transposed) else prox
    is_builtin = isinstance(inner, _Entrywise) and type(inner).__module__.startswith("spring_dist")
    return Separable(*inner._terms()) if isinstance(inner, _Entrywise) and is_builtin else None


def inverse(gram: Array, ridge: float) -> Array:
    """`(G + ridge·diag(G))⁻¹`, whatever the scale of each coordinate. Flat ones get zero."""
    scale = np.sqrt(np.maximum(np.diagonal(gram), 0))
    scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    scales = np.outer(scale, scale)
    return np.linalg.inv(gram * scales + ridge * np.eye(len(gram))) * scales


class Descent:
    """Accelerated proximal gradient, which suits any penalty. Subclasses are faster for some."""

    splits_by_rows = False

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any]) -> None:
        self._gram, self._prox, self._dtype = gram, prox, dtype
        self._inverse: Array | None = None

    def guess(self, targets: Array) -> Array:
        """A start for rows that have none. From zero, the first sweeps would be badly skewed."""
        if self._inverse is None:
            self._inverse = inverse(self._gram, _GUESS_RIDGE).astype(self._dtype)
        return np.ascontiguousarray(self._prox(targets @ self._inverse, 0.0), self._dtype)

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        """Improve `x` in place."""
        gram, lipschitz = self._gram.astype(self._dtype), np.linalg.eigvalsh(self._gram)[-1]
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
        super().__init__(gram, Weighted(terms), dtype)
        self._quadratic = Quadratic(gram, terms, dtype)

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        self._quadratic.descend(targets, x, accuracy)


class _Ridge(Descent):
    splits_by_rows = True

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], terms: Separable) -> None:
        penalised = gram + np.eye(len(gram)) * terms.l2
        self._solution = inverse(penalised, 8 * float(np.finfo(dtype).eps)).astype(dtype)

    def guess(self, targets: Array) -> Array:
        return np.empty_like(targets)

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        np.matmul(targets, self._solution, out=x)


class _ComponentSweeps(Descent):
    """For a penalty on each whole component, whose subproblem is then the plain prox."""

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        assert isinstance(self._prox, Transposed)
        components, goals = x.T.copy(), targets.T.copy()
        gram, first = self._gram.astype(self._dtype), 0.0
        orders = sweep_orders(len(gram))
        for sweep in range(accuracy.sweeps):
            before = components.copy()
            for k in orders[sweep % len(orders)]:
                step = 1 / (float(gram[k, k]) if gram[k, k] > np.finfo(self._dtype).tiny else 1.0)
                free = components[k] + step * (goals[k] - gram[k] @ components)
                components[k] = self._prox.inner(free[None], step)[0]
            before -= components
            moved = float(np.diagonal(self._gram) @ np.vecdot(before, before))
            first = first or moved
            if not moved > accuracy.slowdown * first:
                break
        x[:] = components.T


def descent_for(gram: Array, prox: Prox, dtype: np.dtype[Any]) -> Descent:
    """The fastest method that is exact for `prox`."""
    # A diverging run must reach the guard, which LAPACK's errors would prevent.
    gram = np.asarray(gram, np.float64) if np.isfinite(gram).all() else np.zeros(gram.shape)
    if (terms := separable(prox)) is not None:
        is_smooth = not np.any(terms.l1) and terms.lower == -np.inf and terms.upper == np.inf
        return (_Ridge if is_smooth else _Sweeps)(gram, prox, dtype, terms)
    by_component = isinstance(prox, Transposed) and prox.inner.rowwise
    return (_ComponentSweeps if by_component else Descent)(gram, prox, dtype)


def improved(descent: Descent, targets: Array, old: Array | None, accuracy: Accuracy) -> Array:
    new = descent.guess(targets) if old is None else old.copy()
    descent.descend(targets, new, accuracy)
    return new
