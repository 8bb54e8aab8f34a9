"""Coordinate descent on many small quadratics that share one Gram matrix."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .jit import brief
from .panels import descend_rows
from .scratch import all_of

_LEAST_WITH_CORE = 24  # The rank below which a second visit costs nearly as much as the first.


class Separable(NamedTuple):
    """The penalty `l1·|x| + l2·x²/2` on `lower ≤ x ≤ upper`, which the sweeps apply themselves.

    Each weight is one number, or one for each coordinate.
    """

    l1: float | Array = 0.0
    l2: float | Array = 0.0
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def has_l1(self) -> bool:
        return bool(self.l1.any() if isinstance(self.l1, np.ndarray) else self.l1)

    def table(self, rank: int, dtype: Any = np.float64) -> Array:
        """A row for each of the four, and a column for each coordinate."""
        table = np.empty((4, rank), dtype)
        table[0], table[1], table[2], table[3] = self
        return table


class Accuracy(NamedTuple):
    """When a row's sweeps end. Moves and sizes are squared, and weighted by the Gram diagonal.

    They end after `sweeps`, or once a sweep moves the row less than `slowdown` times the first one
    did, or `negligible` times its own size. So its result never depends on its neighbours.
    """

    sweeps: int
    slowdown: float
    negligible: float = 0.0
    is_exact: bool = False
    """Whether an active set finishes the rows that the sweeps may have left short."""


@lru_cache(maxsize=8)
def sweep_orders(size: int, n_core: int = 0) -> Array:
    """Fixed shuffles of the coordinates.

    Non-negative factors are all positively correlated, which is the worst case for a cyclic order,
    and one order for all sweeps would make inertia unstable. The first `n_core` come last, twice.
    """
    orders, rng = np.tile(np.arange(size, dtype=np.uint64), (32, 1)), np.random.default_rng(0)
    parts = orders[:, n_core:], orders[:, :n_core], orders[:, :n_core]
    return np.hstack([rng.permuted(part, axis=1) for part in parts])


class Quadratic:
    """`½ xᵀ G x − tᵀx + penalty(x)`, prepared for many targets `t`.

    Under x ≥ 0 the multipliers solve the same kind of problem, in the `inverse` of the curvature.
    A sweep of either leaves the other's point in what it clips off, and the moves that are slow in
    one are fast in the other. So given the inverse, rows that have no start see-saw between them.

    What stays slow lies mostly in the *core*: the half of the coordinates whose variance is most
    inflated. So each of those sweeps visits the core again, for a quarter more.
    """

    def __init__(
        self, gram: Array, penalty: Separable, dtype: np.dtype[Any], inverse: Array | None = None
    ) -> None:
        sides = [(gram, penalty.table(len(gram)))]
        ranking, n_core = np.arange(len(gram), dtype=np.uint64), 0
        if inverse is not None:
            sides.append((inverse, _orthant(len(gram))))
            if len(gram) >= _LEAST_WITH_CORE:
                inflations = gram.diagonal() * inverse.diagonal()
                ranking, n_core = ranking[np.argsort(-inflations)], len(gram) // 8 * 4
        size, (tiny, eps) = -(-len(gram) // 4) * 4, _limits(dtype)
        couplings = np.empty((len(sides), size, size), dtype)
        terms = np.empty((len(sides), 5, size), dtype)
        for i, side in enumerate(sides):
            _prepare(*side, ranking, tiny, couplings[i], terms[i])
        self._prepared = couplings, terms, ranking, sweep_orders(size, n_core)
        self._rounding = (2 * eps) ** 2

    def descend(
        self, targets: Array, x: Array, accuracy: Accuracy, rows: Array | None = None
    ) -> Array:
        """Improve those rows of `x`, or all, in place. Returns the ones that ran out of sweeps.

        The see-saw ignores what `x` holds.
        """
        rows = all_of(x) if rows is None else rows
        limits = accuracy.sweeps, accuracy.slowdown, max(accuracy.negligible, self._rounding)
        return descend_rows(self._prepared, targets.astype(x.dtype, copy=False), x, rows, limits)


@lru_cache(maxsize=8)
def _orthant(rank: int) -> Array:
    return Separable(lower=0.0).table(rank)


@cache
def _limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    return float(np.finfo(dtype).tiny), float(np.finfo(dtype).eps)


@brief
def _prepare(
    gram: Array, weights: Array, ranking: Array, tiny: float, coupling: Array, terms: Array
) -> None:
    """Coordinate k will move to `prox(step[k]·t[k] − coupling[k]·x)`.

    The rows of `terms` are that step, the prox's threshold, the curvature and the two bounds.
    """
    for k in range(len(coupling)):
        for j in range(len(coupling)):
            coupling[k, j] = 0
        for j in range(len(terms)):
            terms[j, k] = 0
    for k in range(len(gram)):
        row, (l1, l2) = gram[ranking[k]], (weights[0, ranking[k]], weights[1, ranking[k]])
        curvature = row[ranking[k]] + l2
        terms[3, k], terms[4, k] = weights[2, ranking[k]], weights[3, ranking[k]]
        if not tiny < curvature < 1 / tiny:
            coupling[k, k] = 0 if l1 else -1  # It stays, unless ℓ1 pulls it to zero.
            continue
        step = 1 / curvature
        for j in range(len(gram)):
            coupling[k, j] = step * row[ranking[j]]
        coupling[k, k], terms[0, k], terms[1, k], terms[2, k] = 0, step, step * l1, curvature
