"""Non-negative factors for a matrix that is itself a product, `left @ right.T`.

A pass over it costs by its rows plus its columns, so the coordinator can afford many.
"""

import math
import time
from collections.abc import Callable

import numpy as np

from .._backends.team import Spread, in_turn
from .._kernels.leaps import growth, stride
from .._kernels.sweeps import Accuracy
from .._types import Array
from ..prox import Box
from .factorization import FOLLOW_THROUGH, pieces
from .quadratics import descent_for

# Rough codes brake the inertia, far more than rough components do.
_CODES, _COMPONENTS = Accuracy(sweeps=7, slowdown=0.01), Accuracy(sweeps=3, slowdown=0.02)
_ROUNDS_PER_CHECK, _JUDGED_ROWS = 4, 1024
_LEAST_PIECE, _LARGEST_PIECE = 1 << 14, 1 << 16  # In entries.

Moments = tuple[Array, Array]
"""Of a factor: its products with its side of the matrix, and with itself."""


def best_fit(left: Array, right: Array, other: Array) -> Array:
    """Roughly the non-negative `new` for which `new @ other.T` is nearest to `left @ right.T`."""
    return _improved(left, (right.T @ other, other.T @ other), None, _CODES, in_turn)


def refitted(
    left: Array,
    right: Array,
    x: Array,
    n_rounds: int,
    is_slight: Callable[[float, float], bool] | None = None,
    deadline: float = math.inf,
    spread: Spread = in_turn,
) -> tuple[Array, Array]:
    """Codes and components from the start `x`, with the inertia of a fit on the full batch.

    It ends sooner at `deadline`, or once `is_slight(gain, explained)`: a round's gain, and the
    squares that the factors explain.
    """
    ahead, guess, last_codes, streak = x, None, None, 0
    ones, pull = np.ones(x.shape[1], x.dtype), -FOLLOW_THROUGH / (1 + FOLLOW_THROUGH)
    for number in range(1, n_rounds + 1):
        of_ahead = _moments(right, ahead, spread)
        codes = _improved(left, of_ahead, guess, _CODES, spread)
        of_codes = _moments(left, codes, spread)
        new = _improved(right, of_codes, ahead.copy(), _COMPONENTS, spread)
        if time.perf_counter() > deadline or number == n_rounds:
            break
        if is_slight and number % _ROUNDS_PER_CHECK == 0:
            gain = _gain(x, ahead, new, of_codes[1])
            fitted = 2 * np.vdot(of_ahead[0], of_codes[0]) - np.vdot(of_ahead[1], of_codes[1])
            if is_slight(abs(gain), float(fitted)):
                break
            streak *= gain > 0
        # The first step mends the scale, and is no guide.
        previous = stride(x, ahead, ones, pull) if number > 1 else new
        x, streak = new, streak + 1
        inertia = (streak + 2) / (streak + 5)
        ahead = _carried(x, previous, (1 + FOLLOW_THROUGH) * inertia)
        guess = _carried(codes, codes if last_codes is None else last_codes, inertia)
        last_codes = codes if number > 1 else None
    return codes, new


def _gain(x: Array, ahead: Array, new: Array, gram: Array) -> float:
    """The slope times the move, in squares. A difference of losses would drown in rounding."""
    every = -(-len(x) // _JUDGED_ROWS)
    x, ahead, new = (np.ascontiguousarray(factor[::every]) for factor in (x, ahead, new))
    return 2 * every * float(np.vdot((ahead - new) @ gram, x * growth(new, x) - new))


def _carried(factor: Array, previous: Array, inertia: float) -> Array:
    return stride(factor, previous, growth(factor, previous), inertia)


def _pieces(factor: Array) -> list[slice]:
    return pieces(factor, True, min(max(-(-factor.size // 2), _LEAST_PIECE), _LARGEST_PIECE))


def _moments(side: Array, factor: Array, spread: Spread) -> Moments:
    def of(piece: slice) -> Moments:
        return side[piece].T @ factor[piece], factor[piece].T @ factor[piece]

    products, grams = zip(*spread(of, _pieces(factor)), strict=True)
    return sum(products[1:], products[0]), sum(grams[1:], grams[0])


def _improved(
    side: Array, other: Moments, factor: Array | None, accuracy: Accuracy, spread: Spread
) -> Array:
    """The factor on this side, given the one on the other. It changes in place."""
    products, gram = other
    descent = descent_for(gram, Box(0), gram.dtype)
    new = np.empty((len(side), len(gram)), gram.dtype) if factor is None else factor

    def improve(piece: slice) -> None:
        targets = side[piece] @ products
        if factor is None:
            new[piece] = descent.guess(targets)
        descent.descend(targets, new[piece], accuracy)

    spread(improve, _pieces(new))
    return new
