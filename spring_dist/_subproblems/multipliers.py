"""Exact minima on a simplex, in a ball or under a group penalty, whatever the conditioning.

Given its Lagrange multiplier, each is a problem with bounds alone, which the active set solves.
"""

import numpy as np

from .._kernels.active_set import solve_exactly
from .._kernels.coordinate_descent import Separable
from .._kernels.proxes import BALL, CAPPED, SIMPLEX, ProxCode
from .._types import Array
from .entrywise import active_set_penalty

_STIFFNESS, _ROUNDS = 1e4, 5  # Each round divides the sum's error by the first.
_HALVINGS, _FAINTEST = 24, 1e-15


def exact_minima(grams: Array, targets: Array, x: Array, code: ProxCode) -> Array:
    """From a feasible `x`. The rows share the one matrix in `grams`, or have one each."""
    if code.kind == CAPPED:
        padded = np.pad(grams, ((0, 0), (0, 1), (0, 1)))
        return _on_simplex(padded, *with_slack(targets, x), 1.0)[:, :-1]
    if code.kind == SIMPLEX:
        return _on_simplex(grams, targets, x, code.size)
    return _under_ridges(grams, targets.astype(np.float64), code)


def with_slack(targets: Array, x: Array) -> tuple[Array, Array]:
    """Both with an empty component, which takes what the others lack to a sum of 1."""
    return np.pad(targets, ((0, 0), (0, 1))), np.column_stack([x, np.maximum(1 - x.sum(axis=1), 0)])


def _on_simplex(grams: Array, targets: Array, start: Array, total: float) -> Array:
    """By an augmented Lagrangian."""
    x, squares, ones = start.astype(np.float64), _squares(grams), np.ones(start.shape[1])
    slopes = x @ grams[0] if len(grams) == 1 else (grams @ x[..., None])[..., 0]
    # By the size of the fits. That of the longest component may drown the others in rounding.
    sizes = np.vecdot(slopes, x).reshape(len(grams), -1).max(axis=1, keepdims=True) / total**2
    stiffness = _STIFFNESS * np.where(sizes > 0, sizes, squares.mean(axis=1, keepdims=True))
    weights = (x > 0) / squares  # A short component's slope is the least sensitive.
    multipliers = np.vecdot(slopes - targets, weights) / (weights @ ones)
    shifted = targets + (multipliers[:, None] + stiffness * (x @ ones)[:, None])
    stiff, penalty = (
        grams + stiffness[..., None],
        active_set_penalty(Separable(lower=0.0), len(ones)),
    )
    rows, rounding = np.arange(len(x)), total * max(float(np.finfo(start.dtype).eps), 1e-12)
    for _ in range(_ROUNDS):
        solve_exactly(stiff, shifted, x, rows, penalty)
        lack = total - x @ ones
        if not len(rows := np.flatnonzero(np.abs(lack) > rounding)):
            break
        shifted += stiffness * lack[:, None]
    sums = (x @ ones)[:, None]
    return np.divide(total * x, sums, out=start.astype(np.float64), where=sums > 0)


def _under_ridges(grams: Array, targets: Array, code: ProxCode) -> Array:
    """Each row's ridge, by bisection on its logarithm."""
    x, held = np.zeros((2, *targets.shape))
    rows, squares = np.arange(len(x)), _squares(grams)
    penalty, eye = active_set_penalty(Separable(lower=code.lower), x.shape[1]), np.eye(x.shape[1])
    low = np.log(_FAINTEST * squares.min(axis=1)) + np.zeros(len(x))
    width = np.log(squares.sum(axis=1) / _FAINTEST) - low
    for _ in range(_HALVINGS):
        ridges = np.exp(low + (width := width / 2))
        solve_exactly(grams + ridges[:, None, None] * eye, targets, x, rows, penalty)
        norms = np.linalg.norm(x, axis=1)
        is_weak = norms > code.size if code.kind == BALL else norms * ridges < code.size
        low[is_weak], held[~is_weak] = np.log(ridges[is_weak]), x[~is_weak]
    return held


def _squares(grams: Array) -> Array:
    """The diagonals, lifted off zero."""
    squares = np.diagonal(grams, axis1=1, axis2=2)
    largest = squares.max(axis=1, keepdims=True)
    return np.maximum(squares, 0) + np.where(largest > 0, 1e-12 * largest, 1)
