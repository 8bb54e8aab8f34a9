"""Non-negative factors for a matrix that is itself a product, `left @ right.T`.

A pass over it costs by its rows plus its columns, so the coordinator can afford many.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._backends.team import Spread, in_turn
from .._kernels.leaps import growth, stride
from .._kernels.sweeps import Accuracy
from .._types import Array
from ..prox import Box
from .descents import descent_for
from .factorization import FOLLOW_THROUGH, pieces

_LEAST_PIECE, _LARGEST_PIECE = 1 << 14, 1 << 16  # In entries.

_Fill = Callable[[slice], None]


class Pace(NamedTuple):
    shorter: Accuracy
    """For the factor with fewer rows."""
    longer: Accuracy
    inertia: float | None
    """A constant, or `None` for that of a fit on the full batch, which then moves the codes too."""


STEADY = Pace(Accuracy(sweeps=4, slowdown=0.02), Accuracy(sweeps=4, slowdown=0.02), 0.7)
# A rough factor brakes a high inertia, and the shorter one's sweeps are cheap.
BOLD = Pace(Accuracy(sweeps=7, slowdown=0.01), Accuracy(sweeps=4, slowdown=0.02), None)
# At a high rank none are cheap, and fewer end as low.
BRISK = Pace(Accuracy(sweeps=4, slowdown=0.01), Accuracy(sweeps=3, slowdown=0.02), None)


class Moments(NamedTuple):
    """A factor's products with its side of the matrix, and with itself."""

    products: Array
    gram: Array


class Round(NamedTuple):
    """The components were `old`. The codes were fitted to `ahead`, and `new` to the codes."""

    old: Array
    ahead: Array
    codes: Array
    new: Array
    of_ahead: Moments
    of_codes: Moments


def thinning(sizes: Array, count: int, rng: np.random.Generator) -> Callable[[Array], Array]:
    """What keeps about `count` rows, drawn by their squared `sizes`, scaled to stand for all."""
    chances = np.einsum("ik,ik->i", sizes, sizes)
    if np.count_nonzero(chances) <= count:
        return lambda rows: rows
    for _ in range(3):  # What the certain rows cannot use goes to the others.
        chances = np.minimum(chances * (count / chances.sum()), 1)
    # Evenly spaced draws, since neighbours are often alike.
    kept = np.diff(np.floor(chances.cumsum(dtype=np.float64) + rng.random()), prepend=0) > 0
    return lambda rows: rows[kept] / np.sqrt(chances[kept, None])


def best_fit(left: Array, right: Array, other: Array, spread: Spread = in_turn) -> Array:
    """Roughly the non-negative `new` for which `new @ other.T` is nearest to `left @ right.T`."""
    return _improved(left, _moments(right, other, spread), None, STEADY.longer, spread)


def refitted(left: Array, right: Array, x: Array, n_rounds: int) -> tuple[Array, Array]:
    """The codes and components after that many steady rounds from the start `x`."""
    last = next(itertools.islice(rounds(left, right, x, STEADY), n_rounds - 1, None))
    return last.codes, last.new


def rounds(
    left: Array, right: Array, x: Array, pace: Pace, spread: Spread = in_turn
) -> Iterator[Round]:
    """Alternating steps from the components `x`, without end."""
    ahead, guess, last_codes, ones = x, None, None, np.ones(x.shape[1], x.dtype)
    for_codes, for_components = pace[:2] if len(left) < len(right) else pace[1::-1]
    for number in itertools.count(1):
        of_ahead = _moments(right, ahead, spread)
        codes, fill = _improving(left, of_ahead, guess, for_codes)
        of_codes = _moments(left, codes, spread, fill)
        new = _improved(right, of_codes, ahead, for_components, spread)
        yield Round(x, ahead, codes, new, of_ahead, of_codes)
        if number == 1:  # That step mends the scale, and is no guide.
            ahead, guess = new, codes
        elif pace.inertia is not None:
            ahead, guess = stride(new, x, ones, pace.inertia), codes
        else:
            inertia = (number + 2) / (number + 5)
            previous = stride(x, ahead, ones, -FOLLOW_THROUGH / (1 + FOLLOW_THROUGH))
            ahead = _carried(new, previous, (1 + FOLLOW_THROUGH) * inertia)
            guess = codes if last_codes is None else _carried(codes, last_codes, inertia)
            last_codes = codes
        x = new


def _carried(factor: Array, previous: Array, inertia: float) -> Array:
    return stride(factor, previous, growth(factor, previous), inertia)


def _pieces(factor: Array) -> list[slice]:
    return pieces(factor, True, min(max(-(-factor.size // 2), _LEAST_PIECE), _LARGEST_PIECE))


def _moments(side: Array, factor: Array, spread: Spread, fill: _Fill | None = None) -> Moments:
    def of(piece: slice) -> Moments:
        if fill:
            fill(piece)
        return Moments(side[piece].T @ factor[piece], factor[piece].T @ factor[piece])

    parts = _pieces(factor) if fill else pieces(factor, True, _LARGEST_PIECE)
    products, grams = zip(*spread(of, parts), strict=True)
    return Moments(sum(products[1:], products[0]), sum(grams[1:], grams[0]))


def _improved(
    side: Array, other: Moments, old: Array | None, accuracy: Accuracy, spread: Spread
) -> Array:
    new, fill = _improving(side, other, old, accuracy)
    spread(fill, _pieces(new))
    return new


def _improving(
    side: Array, other: Moments, old: Array | None, accuracy: Accuracy
) -> tuple[Array, _Fill]:
    """Room for the factor on this side, given the one on the other, and what fills a piece."""
    descent = descent_for(other.gram, Box(0), other.gram.dtype)
    new = np.empty((len(side), len(other.gram)), other.gram.dtype)

    def fill(piece: slice) -> None:
        targets = side[piece] @ other.products
        # Not `solved`: from a see-saw's first codes, some spectra end a little higher.
        new[piece] = descent.guess(targets) if old is None else old[piece]
        descent.descend(targets, new[piece], accuracy)

    return new, fill
