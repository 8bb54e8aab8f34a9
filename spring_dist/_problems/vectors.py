"""Descents for penalties on whole vectors: each code, or each component."""

from functools import cached_property
from typing import Any

import numpy as np

from .._kernels.proxes import SIMPLEX, ProxCode, step_rows, sweep_components
from .._kernels.sweeps import Accuracy, Separable, sweep_orders
from .._rows.rows import spans
from .._types import Array
from ..prox import Box, Prox
from .multipliers import exact_minima, with_rest
from .penalties import Transposed, compiled
from .quadratics import Descent, Sweeps

_SWEPT_STIFFNESS = 6.0  # A stiffer sum would slow the sweeps down.
_BEFORE_EXACT_SHARES = Accuracy(sweeps=20, slowdown=1e-4)
# Past that inflation, rough codes lead the components astray. Pivots are dearer at a higher rank.
_LARGEST_SWEPT_SHARES = 20.0
_LARGEST_STEPPED = 2e3  # The condition number past which gradient steps end short of the minimum.
_GRAM_ENTRIES = 1 << 18


class RowSteps(Descent):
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


class Shrunk(RowSteps):
    """For a ball or a group."""

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        if accuracy.is_exact:
            least, most = np.linalg.eigvalsh(self.gram)[[0, -1]]
            if most > _LARGEST_STEPPED * least:
                for span in spans(len(x), None, max(1, _GRAM_ENTRIES // self.gram.size)):
                    x[span] = exact_minima(self.gram[None], targets[span], x[span], self._code)
                return
        super().descend(targets, x, accuracy)


class Shares(Descent):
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
        self._sweeps, self._stiff = (
            Sweeps(stiff, Box(0), dtype, Separable(lower=0.0)),
            stiff.astype(dtype),
        )
        self._needs_pivots = self._sweeps.inflation > max(_LARGEST_SWEPT_SHARES, len(gram))
        self._total, self._centre = code.size, centre.astype(dtype)
        self._shift, self._cast = (code.size * along).astype(dtype), gram.astype(dtype)

    def guess(self, targets: Array) -> Array:
        pulled = targets - self._shift
        pulled += (self._stiffness * self._total - pulled @ self._centre)[:, None]
        return self._sweeps.guess(pulled)

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        rough = _BEFORE_EXACT_SHARES if accuracy.is_exact else accuracy
        self._scale(np.maximum(x, 0, out=x), shifted := targets - self._shift)
        old = x.copy()
        self._hold(shifted, x, rough)
        # Multipliers do not descend, and the guard needs a step that does.
        is_worse = np.vecdot((x + old) @ self._cast / 2 - targets, x - old) > 0
        x[is_worse] = old[is_worse]
        if accuracy.is_exact or self._needs_pivots:
            x[:] = exact_minima(self.gram[None], targets, x, ProxCode(SIMPLEX, self._total))

    def _hold(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        """Multipliers, from a feasible `x` until a sum's squared relative lack is `slowdown`."""
        ones = np.ones(x.shape[1], x.dtype)
        weights = (x > 0) * self._centre  # A short component's slope is the least sensitive.
        multipliers = np.vecdot(x @ self._stiff - targets, weights) / (weights @ ones)
        self._sweeps.descend(pulled := targets + multipliers[:, None], x, accuracy)
        for _ in range(accuracy.sweeps):
            lack = self._total - x @ ones
            if not len(rows := np.flatnonzero(np.abs(lack) > accuracy.slowdown**0.5 * self._total)):
                break
            pulled[rows] += self._stiffness * lack[rows, None]
            self._sweeps.descend(pulled[rows], part := x[rows], accuracy)
            x[rows] = part
        self._scale(x, targets)

    def _scale(self, x: Array, targets: Array) -> None:
        """To the sum. A row of zeros gets the component that pulls hardest."""
        sums = x @ np.ones(x.shape[1], x.dtype)
        if len(empty := np.flatnonzero(sums == 0)):
            x[empty, targets[empty].argmax(axis=1)] = sums[empty] = 1
        x *= (self._total / sums)[:, None]


class CappedShares(Descent):
    """An empty component takes the share that the others leave."""

    splits_by_rows = True

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], code: ProxCode) -> None:
        super().__init__(gram, prox, dtype)
        self._shares = Shares(np.pad(gram, (0, 1)), prox, dtype, code)

    def descend(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        targets, whole = with_rest(targets, x)
        self._shares.descend(targets, whole, accuracy)
        x[:] = whole[:, :-1]


class ComponentSweeps(Descent):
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
