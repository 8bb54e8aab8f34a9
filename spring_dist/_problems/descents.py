"""The choice of a method for small quadratics, by their penalty."""

from typing import Any

import numpy as np

from .._kernels.grams import descend_each
from .._kernels.pivots import solve_exactly
from .._kernels.proxes import BALL, CAPPED, GROUP, SIMPLEX
from .._kernels.sweeps import Accuracy
from .._types import Array
from ..prox import Prox
from .multipliers import exact_minima
from .penalties import Transposed, compiled, separable
from .quadratics import Descent, Ridge, Sweeps, pivot_penalty, proximal_gradient
from .vectors import CappedShares, ComponentSweeps, RowSteps, Shares, Shrunk

_SWEEPS_BEFORE_PIVOTS = 4  # They find most of the zeros for less.
_CONVEX = {SIMPLEX: Shares, CAPPED: CappedShares, BALL: Shrunk, GROUP: Shrunk}


def descent_for(gram: Array, prox: Prox, dtype: np.dtype[Any]) -> Descent:
    """The fastest method that is exact for `prox`."""
    # A diverging run must reach the guard, which LAPACK's errors would prevent.
    gram = np.asarray(gram, np.float64) if np.isfinite(gram).all() else np.zeros(gram.shape)
    if (terms := separable(prox)) is not None:
        is_smooth = (terms.lower, terms.upper) == (-np.inf, np.inf) and not terms.has_l1
        return (Ridge if is_smooth else Sweeps)(gram, prox, dtype, terms)
    if (code := compiled(prox)) is not None:
        kind = _CONVEX.get(code.kind, RowSteps) if code.size else RowSteps
        return kind(gram, prox, dtype, code)
    by_component = isinstance(prox, Transposed) and prox.inner.rowwise
    return (ComponentSweeps if by_component else Descent)(gram, prox, dtype)


def is_scale_blind(prox: Prox) -> bool:
    """Whether its method is blind to the components' lengths, as gradient steps are not."""
    code = compiled(prox)
    return separable(prox) is not None or (code is not None and code.kind in (SIMPLEX, CAPPED))


def improved(descent: Descent, targets: Array, old: Array | None, accuracy: Accuracy) -> Array:
    if old is None:
        return descent.solved(targets, accuracy)
    new = old.copy()
    if accuracy.sweeps:
        descent.descend(targets, new, accuracy)
    return new


def descend_with_own_grams(
    grams: Array, targets: Array, x: Array, prox: Prox, accuracy: Accuracy
) -> None:
    """Improve each row of `x` in place, under its own matrix in `grams`, which this uses up."""
    terms, rank = separable(prox), x.shape[1]
    if terms is None:
        # On a simplex the exact minimum costs less than gradient steps.
        is_wanted = accuracy.is_exact or is_scale_blind(prox)
        if is_wanted and (code := compiled(prox)) and code.size and code.kind in _CONVEX:
            x[:] = exact_minima(grams, targets, prox(x, 0.0), code)
            return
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
