"""Solvers for `min ½ xᵀGx − tᵀx + R(x)`, for each row of a matrix. Both factors reduce to this.

The penalty R chooses the solver. The rows share one Gram matrix G, or have one each.
"""

from typing import Any

import numpy as np

from .._kernels.active_set import solve_exactly
from .._kernels.coordinate_descent import Accuracy, coordinate_descent
from .._kernels.grams import packed_places
from .._kernels.proxes import BALL, CAPPED, GROUP, SIMPLEX
from .._types import Array
from ..prox import Prox
from .components import BlockCoordinateDescent
from .entrywise import CoordinateDescent, Ridge, active_set_penalty
from .fista import Fista, fista
from .multipliers import exact_minima
from .penalties import Transposed, WithRidge, compiled, separable
from .simplex import OnCappedSimplex, OnSimplex
from .solver import Solver, ridge_minima
from .sparse_simplex import OnSparseSimplex, has_few_supports
from .volume import MajorisedVolume, volume_penalty

_BEFORE_ACTIVE_SET = Accuracy(sweeps=4, slowdown=0.0)  # That finds most of the zeros for less.


def exact_accuracy(dtype: np.dtype[Any]) -> Accuracy:
    return Accuracy(100, 0.0, 1e-8 if dtype == np.float32 else 1e-15, is_exact=True)


def solver_for(gram: Array, prox: Prox, dtype: np.dtype[Any]) -> Solver:
    """The fastest solver for `prox`, where the rows share `gram`."""
    if isinstance(prox, WithRidge):
        gram, prox = gram + prox.ridge, prox.inner
    # A diverging run must reach the safeguard, which LAPACK's errors would prevent.
    gram = np.asarray(gram, np.float64) if np.isfinite(gram).all() else np.zeros(gram.shape)
    if (terms := separable(prox)) is not None:
        is_smooth = (terms.lower, terms.upper) == (-np.inf, np.inf) and not terms.has_l1
        return (Ridge if is_smooth else CoordinateDescent)(gram, prox, dtype, terms)
    if (code := compiled(prox)) and code.size and code.kind in (SIMPLEX, CAPPED):
        return (OnSimplex if code.kind == SIMPLEX else OnCappedSimplex)(gram, prox, dtype, code)
    if has_few_supports(prox, len(gram)):
        return OnSparseSimplex(gram, prox, dtype)
    if volume := volume_penalty(prox):
        return MajorisedVolume(gram, prox, dtype, volume)
    by_component = isinstance(prox, Transposed) and prox.inner.rowwise
    return (BlockCoordinateDescent if by_component else Fista)(gram, prox, dtype)


def is_scale_invariant(prox: Prox) -> bool:
    """Whether its solver works alike for components of any lengths. Gradient steps do not."""
    code = compiled(prox)
    return separable(prox) is not None or (code is not None and code.kind in (SIMPLEX, CAPPED))


def improve_packed(packed: Array, targets: Array, x: Array, prox: Prox, accuracy: Accuracy) -> None:
    """Improve each row of `x` in place, under the lower triangle in its row of `packed`."""
    if (terms := separable(prox)) is None:
        improve_each(packed[:, packed_places(x.shape[1])], targets, x, prox, accuracy)
        return
    packed, targets = packed.astype(x.dtype, copy=False), targets.astype(x.dtype, copy=False)
    penalty = terms.table(x.shape[1], x.dtype)
    coordinate_descent(packed, targets, x, penalty, accuracy, is_packed=True)


def improve_each(grams: Array, targets: Array, x: Array, prox: Prox, accuracy: Accuracy) -> None:
    """Improve each row of `x` in place, under its own matrix in `grams`, which this overwrites."""
    if isinstance(prox, WithRidge):
        grams += prox.ridge
        prox = prox.inner
    terms, code, rank = separable(prox), compiled(prox), x.shape[1]
    if terms is not None:
        flat, (rows, columns) = grams.reshape(len(x), -1), np.tril_indices(rank)
        packed = flat.take(rows * rank + columns, axis=1)
        improve_packed(
            packed, targets, x, prox, _BEFORE_ACTIVE_SET if accuracy.is_exact else accuracy
        )
        if accuracy.is_exact:
            flat[:, :: rank + 1] += terms.l2
            solve_exactly(grams, targets, x, np.arange(len(x)), active_set_penalty(terms, rank))
        return
    # On a simplex the exact minimum costs less than gradient steps.
    exact_kinds = (SIMPLEX, CAPPED, BALL, GROUP) if accuracy.is_exact else (SIMPLEX, CAPPED)
    if code and code.size and code.kind in exact_kinds:
        for _ in range(1 if x.any() else 2):  # Zeros do not show the scale of the solution.
            x[:] = exact_minima(grams, targets, prox(x, 0.0), code)
        return
    if (is_cold := ~x.any(axis=1)).any():  # From zero, a support would be picked by correlation.
        x[is_cold] = prox(ridge_minima(grams[is_cold], targets[is_cold]), 0.0)
    # The trace bounds the largest eigenvalue, and closely for non-negative factors.
    lipschitz = float(np.trace(grams, axis1=1, axis2=2).max())
    fista(lambda y: (grams @ y[..., None])[..., 0], lipschitz, prox, targets, x, accuracy)
