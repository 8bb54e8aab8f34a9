"""Block coordinate descent, for a penalty on each whole component, such as `max_nonzeros`.

With the others fixed, the minimum in component k is one proximal map:

    xₖ ← prox(xₖ + (tₖ − Σⱼ Gₖⱼ xⱼ) / Gₖₖ)
"""

from typing import Any

import numpy as np
from numba.extending import overload

from .._kernels.coordinate_descent import Accuracy, sweep_orders
from .._kernels.jit import bare, kernel
from .._kernels.proxes import apply_prox
from .._types import Array, Scalar
from .penalties import Transposed, compiled
from .solver import Solver


class BlockCoordinateDescent(Solver):
    splits_by_rows = False

    def improve(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        assert isinstance(self._prox, Transposed)
        components, targets, gram = x.T.copy(), targets.T.copy(), self.gram.astype(self._dtype)
        room = np.empty_like(components[0]), np.empty(len(x), np.float32)
        orders, code, first = (
            sweep_orders(len(gram))[:, : len(gram)],
            compiled(self._prox.inner),
            0.0,
        )
        sweep, prox = (_compiled_sweep, code) if code else (_sweep, self._prox.inner)
        for number in range(accuracy.sweeps):
            move = sweep(gram, targets, components, orders[number % len(orders)], prox, *room)
            first = first or move
            if not move > accuracy.slowdown * first:
                break
        x[:] = components.T


def _sweep(
    gram: Array, targets: Array, x: Array, order: Array, prox: Any, free: Array, spare: Array
) -> float:
    """Each row of `x` is a component. Returns the weighted square of the move."""
    move = 0.0
    for k in order:
        step = _gradient_step(gram, targets, x, k, free)
        _apply(free, step, prox, spare)
        move += gram[k, k] * _replace(x[k], free)
    return move


_compiled_sweep = kernel(_sweep)


def _apply(x: Array, step: float, prox: Any, spare: Array) -> None:
    """A user's own map, in place. In compiled code, a built-in one takes its place."""
    x[:] = prox(x[None], step)[0]


overload(_apply, strict=False)(
    lambda *_: lambda x, step, code, spare: apply_prox(x, step, code, spare)
)


@bare
def _gradient_step(gram: Array, targets: Array, x: Array, k: int, out: Array) -> float:
    """Fill `out` with the unconstrained minimum in component k. Returns the step's length."""
    rank, length = x.shape
    step = x.dtype.type(1 / gram[k, k] if gram[k, k] > np.finfo(x.dtype).tiny else 1.0)
    for j in range(length):
        out[j] = targets[k, j]
    for i in range(0, rank - 3, 4):
        a, b, c, d = gram[k, i], gram[k, i + 1], gram[k, i + 2], gram[k, i + 3]
        for j in range(length):
            out[j] -= a * x[i, j] + b * x[i + 1, j] + c * x[i + 2, j] + d * x[i + 3, j]
    for i in range(rank - rank % 4, rank):
        for j in range(length):
            out[j] -= gram[k, i] * x[i, j]
    for j in range(length):
        out[j] = x[k, j] + step * out[j]
    return np.float64(step)


@bare
def _replace(old: Array, new: Array) -> Scalar:
    """Returns the squared change."""
    squares = np.float32(0)
    for j in range(len(old)):
        squares += (new[j] - old[j]) ** 2
        old[j] = new[j]
    return squares
