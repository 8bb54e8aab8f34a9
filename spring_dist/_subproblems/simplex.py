"""Rows on a simplex, by an augmented Lagrangian. That leaves only x ≥ 0 for coordinate descent:

x ← argmin_{x ≥ 0} ½ xᵀGx − tᵀx − λ·Σx + ρ/2·(Σx − total)²,    λ ← λ + ρ·(total − Σx)
"""

from typing import Any

import numpy as np

from .._kernels.coordinate_descent import Accuracy, Separable
from .._kernels.proxes import SIMPLEX, ProxCode
from .._types import Array
from ..prox import Box, Prox
from .entrywise import CoordinateDescent
from .inverses import variance_inflation
from .multipliers import exact_minima, with_slack
from .solver import Solver

_STIFFNESS = 6.0  # This sets ρ. A larger one would slow the sweeps down.
_BEFORE_ACTIVE_SET = Accuracy(sweeps=20, slowdown=1e-4)
# Past this variance inflation, or the rank, rough codes lead the components astray.
_ILL_CONDITIONED = 20.0


class OnSimplex(Solver):
    """With the sum fixed, the components may be measured from any point among them. We take one
    near the shortest, since a part that they all share would slow the sweeps down."""

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], code: ProxCode) -> None:
        super().__init__(gram, prox, dtype)
        squares = np.diagonal(gram)
        centre = 1 / (squares + (1e-12 * squares.max() or 1))
        centre /= centre.sum()
        along = gram @ centre
        centred = gram - along - along[:, None] + centre @ along
        usual = np.sort(np.diagonal(centred))[(len(gram) + 1) // 3]
        self._rho = float(_STIFFNESS * usual / len(gram) if usual > 0 else 1)
        augmented = centred + self._rho
        self._inner = CoordinateDescent(augmented, Box(0), dtype, Separable(lower=0.0))
        self._needs_active_set = variance_inflation(augmented) > max(_ILL_CONDITIONED, len(gram))
        self._total, self._centre = code.size, centre.astype(dtype)
        self._shift, self._cast = (code.size * along).astype(dtype), gram.astype(dtype)
        self._augmented = augmented.astype(dtype)

    def guess(self, targets: Array) -> Array:
        shifted = targets - self._shift
        shifted += (self._rho * self._total - shifted @ self._centre)[:, None]
        return self._inner.guess(shifted)

    def improve(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        self._normalise(np.maximum(x, 0, out=x), shifted := targets - self._shift)
        old = x.copy()
        self._iterate(shifted, x, _BEFORE_ACTIVE_SET if accuracy.is_exact else accuracy)
        # The method of multipliers need not descend, and the safeguard needs a step that does.
        is_worse = np.vecdot((x + old) @ self._cast / 2 - targets, x - old) > 0
        x[is_worse] = old[is_worse]
        if accuracy.is_exact or self._needs_active_set:
            x[:] = exact_minima(self.gram[None], targets, x, ProxCode(SIMPLEX, self._total))

    def _iterate(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        """From a feasible `x`, until the squared relative error of each sum is `slowdown`."""
        ones = np.ones(x.shape[1], x.dtype)
        weights = (x > 0) * self._centre  # A short component's slope is the least sensitive.
        multipliers = np.vecdot(x @ self._augmented - targets, weights) / (weights @ ones)
        self._inner.improve(shifted := targets + multipliers[:, None], x, accuracy)
        for _ in range(accuracy.sweeps):
            lack = self._total - x @ ones
            if not len(rows := np.flatnonzero(np.abs(lack) > accuracy.slowdown**0.5 * self._total)):
                break
            shifted[rows] += self._rho * lack[rows, None]
            x[rows] = self._inner.solve(shifted[rows], x[rows], accuracy)
        self._normalise(x, targets)

    def _normalise(self, x: Array, targets: Array) -> None:
        """A row of zeros gets the component with the largest target."""
        sums = x @ np.ones(x.shape[1], x.dtype)
        if len(empty := np.flatnonzero(sums == 0)):
            x[empty, targets[empty].argmax(axis=1)] = sums[empty] = 1
        x *= (self._total / sums)[:, None]


class OnCappedSimplex(Solver):
    """A slack variable takes the share that the components leave."""

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], code: ProxCode) -> None:
        super().__init__(gram, prox, dtype)
        self._inner = OnSimplex(np.pad(gram, (0, 1)), prox, dtype, code)

    def improve(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        targets, whole = with_slack(targets, x)
        self._inner.improve(targets, whole, accuracy)
        x[:] = whole[:, :-1]
