"""FISTA, which suits any penalty (Beck and Teboulle 2009):

    x ← prox(y − (G y − t) / L),    y ← x + k/(k + 3) · (x − x_before)

A step that points uphill is taken again without momentum (O'Donoghue and Candès 2015). Under a
penalty on each row, each row restarts and ends by itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.coordinate_descent import Accuracy
from .._kernels.entrywise import accept_steps
from .._kernels.proxes import BALL, GROUP, apply_to_rows
from .._rows.rows import spans
from .._types import Array
from ..prox import Prox
from .multipliers import exact_minima
from .penalties import compiled
from .solver import Solver

# A gradient step is much shorter than a sweep, and its length says little of the way that is left.
_STEPS_PER_SWEEP, _NEGLIGIBLE_SHARE = 5, 1e-3
_ILL_CONDITIONED = 2e3  # The condition number past which gradient steps end short of the minimum.
_GRAM_ENTRIES = 1 << 18


def fista(
    times_gram: Callable[[Array], Array],
    lipschitz: float,
    prox: Prox,
    targets: Array,
    x: Array,
    accuracy: Accuracy,
) -> None:
    """Improve `x`, which is C-contiguous, in place."""
    step, code = 1 / lipschitz if lipschitz > 0 else 1.0, compiled(prox)
    shape = x.shape if prox.rowwise else (1, x.size)
    ahead, since_restart = x.copy(), np.zeros(shape[0], np.intp)
    negligible = _NEGLIGIBLE_SHARE * accuracy.negligible
    for _ in range(_STEPS_PER_SWEEP * accuracy.sweeps):
        new = (ahead - step * (times_gram(ahead) - targets)).astype(x.dtype, copy=False)
        if code:
            apply_to_rows(new, step, code)
        elif np.isfinite(new).all():  # A user's map might hide a NaN from the safeguard, or raise.
            new = np.ascontiguousarray(prox(new, step), x.dtype)
        arrays = new.reshape(shape), x.reshape(shape), ahead.reshape(shape)
        if not accept_steps(*arrays, since_restart, negligible):
            break


class Fista(Solver):
    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any]) -> None:
        super().__init__(gram, prox, dtype)
        self.splits_by_rows = prox.rowwise
        self._cast, self._eigenvalues = gram.astype(dtype), np.linalg.eigvalsh(gram)

    def improve(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        least, most = float(self._eigenvalues[0]), float(self._eigenvalues[-1])
        code = compiled(self._prox)
        has_exact_method = code and code.size and code.kind in (BALL, GROUP)
        if code and has_exact_method and accuracy.is_exact and most > _ILL_CONDITIONED * least:
            for span in spans(len(x), None, max(1, _GRAM_ENTRIES // self.gram.size)):
                x[span] = exact_minima(self.gram[None], targets[span], x[span], code)
        else:
            fista(lambda y: y @ self._cast, most, self._prox, targets, x, accuracy)
