"""Non-negative factors for a matrix that is itself a product, `left @ right.T`.

A pass over it costs by its rows plus its columns, so the coordinator can afford many.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._backends.team import Spread, in_turn
from .._backends.tree import added
from .._kernels.leaps import carry, growth
from .._kernels.sweeps import Accuracy
from .._types import Array
from ..prox import Box
from .descents import descent_for
from .factorization import FOLLOW_THROUGH
from .pieces import pieces

_LEAST_PIECE, _LARGEST_PIECE = 1 << 14, 1 << 17  # In entries.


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

    @classmethod
    def of(cls, side: Array, factor: Array) -> "Moments":
        return cls(side.T @ factor, factor.T @ factor)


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
    factor = _Factor(left, other.shape[1], STEADY.longer, spread)
    factor.step(Moments.of(right, other))
    return factor.new


def refitted(left: Array, right: Array, x: Array, n_rounds: int) -> tuple[Array, Array]:
    """The codes and components after that many steady rounds from the start `x`."""
    last = next(itertools.islice(rounds(left, right, x, STEADY), n_rounds - 1, None))
    return last.codes, last.new


def rounds(
    left: Array, right: Array, x: Array, pace: Pace, spread: Spread = in_turn
) -> Iterator[Round]:
    """Alternating steps from the components `x`, without end."""
    for_codes, for_components = pace[:2] if len(left) < len(right) else pace[1::-1]
    codes = _Factor(left, x.shape[1], for_codes, spread)
    components = _Factor(right, x.shape[1], for_components, spread, np.ascontiguousarray(x))
    of_ahead = Moments.of(right, x)
    for number in itertools.count(1):
        rising = (number + 2) / (number + 5) if pace.inertia is None else 0.0
        of_codes = codes.step(of_ahead, rising if number > 2 else 0.0)
        old, ahead = components.new, components.ahead
        # The first step mends the scale, and is no guide.
        shares = (pace.inertia or rising, FOLLOW_THROUGH * rising) if number > 1 else ()
        of_next = components.step(of_codes, *shares)
        yield Round(old, ahead, codes.new, components.new, of_ahead, of_codes)
        of_ahead = of_next


class _Factor:
    """It is `new`, and its next step begins at `ahead`. The one with a `start` leads.

    Inertia must leave out the drift of each column's scale, which nothing would brake. That is
    taken out a step late, so that a thread needs only its own rows.
    """

    def __init__(
        self, side: Array, rank: int, accuracy: Accuracy, spread: Spread, start: Array | None = None
    ) -> None:
        self._side, self._accuracy, self._spread = side, accuracy, spread
        self._leads = start is not None
        self.new = self.ahead = np.zeros((len(side), rank), side.dtype) if start is None else start
        self._is_begun, self._drift = self._leads, np.ones(rank, self.new.dtype)
        half = -(-self.new.size // 2)
        self._pieces = pieces(self.new, True, min(max(half, _LEAST_PIECE), _LARGEST_PIECE))

    def step(self, other: Moments, inertia: float = 0.0, follow_through: float = 0.0) -> Moments:
        """Returns what the other factor is fitted to: the moments of `ahead`, if this one leads."""
        dtype, shares = other.gram.dtype, (inertia, follow_through)
        descent, old, begun = descent_for(other.gram, Box(0), dtype), self.new, self.ahead
        new, ahead, cast = np.empty_like(old), np.empty_like(old), np.array(shares, dtype)
        descent.prepare()

        def of(piece: slice) -> tuple[Array, Array, Array]:
            side, sums = self._side[piece], np.zeros((2, new.shape[1]), dtype)
            targets = side @ other.products
            # Not `solved`: from a see-saw's first codes, some spectra end a little higher.
            new[piece] = begun[piece] if self._is_begun else descent.guess(targets)
            descent.descend(targets, new[piece], self._accuracy)
            carry(old[piece], begun[piece], new[piece], self._drift, cast, ahead[piece], sums)
            return *Moments.of(side, (ahead if self._leads else new)[piece]), sums

        products, gram, sums = reduce(added, self._spread(of, self._pieces))
        self._drift = growth(sums[:1], sums[1:])
        self.new, self.ahead, self._is_begun = new, ahead, True
        return Moments(products, gram)
