"""Any divergence, by multiplicative updates (Lee and Seung 2001; Févotte and Idier 2011).

Near given components, Jensen's inequality bounds the loss by `Σ P·X^p/p − N·X^q/q` and a constant,
entry by entry. P and N are sums over the rows, and the bound's minimum is the multiplicative
update. Momentum acts on the logarithm, so no factor turns negative. Such updates never reach a
zero, so exact codes come from Newton's method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._kernels.arrays import combination
from .._kernels.coordinate_descent import Accuracy
from .._kernels.entrywise import column_growth
from .._kernels.multiplicative import (
    extrapolate_logarithm,
    multiplicative_update,
    rise_of_powers,
    times_power,
)
from .._kernels.newton import Effort, newton
from .._losses import Divergence
from .._rows.entries import Entries, entries_of
from .._subproblems.entrywise import active_set_penalty
from .._subproblems.penalties import separable
from .._types import Array, Batch, Index
from . import CodeProblem, DataFit, Pass, ProxStep, Statistics, Weigh
from .gradient_parts import GradientParts, floored, for_codes
from .own_grams import prior_on

_LARGEST_FACTOR = 5.0  # By which momentum or a noisy gradient may change an entry.
_LIFT = 0.02
_UPDATES, _COLD_UPDATES, _UPDATES_BEFORE_NEWTON = 2, 6, 10
_MOST_NEWTON_STEPS = 100
_NEGLIGIBLE = {4: 1e-8, 8: 1e-19}  # By the bytes of a number.


@dataclass
class JensenBound(Statistics):
    negative: Array
    """N."""
    positive: Array
    """P, which has one row where that stands for all."""
    exponents: tuple[float, float] = field(kw_only=True)

    @property
    def code_squares(self) -> Array:
        return self.positive.clip(0, np.inf).sum(axis=0)

    def _parts_at(self, x: Array) -> tuple[Array, Array]:
        """The negative and the positive part of the gradient."""
        p, q = self.exponents
        return times_power(self.negative, x, q - 1), times_power(self.positive, x, p - 1)

    def gradient(self, x: Array) -> Array:
        negative, positive = self._parts_at(floored(x))
        return combination(negative, -1, positive, 1)

    def lipschitz(self, x: Array) -> float:
        """There is no such constant. This is the bound's curvature at a usual entry."""
        return float(self.positive.max()) * (float(x.mean()) or 1.0) ** (self.exponents[0] - 2)

    def change(self, old: Array, new: Array) -> float:
        (p, q), old, new = self.exponents, floored(old), floored(new)
        rise = rise_of_powers(self.positive, old, new, p)
        return rise - rise_of_powers(self.negative, old, new, q)

    def step(self, step: ProxStep) -> Array:
        x, terms, free = floored(step.x), separable(step.prox), slice(step.n_fixed, None)
        assert terms is not None
        negative, positive = self._parts_at(x)
        if step.gradient is not None or step.gamma != 1:
            gradient = positive - negative if step.gradient is None else step.gradient
            # An estimate's noise may be of either sign.
            negative = np.maximum(positive - step.gamma * gradient, positive / _LARGEST_FACTOR)
        parts = x[:, free], negative[:, free], positive[:, free]
        penalty = terms.table(x.shape[1] - step.n_fixed, x.dtype)
        new = multiplicative_update(*parts, penalty, self.exponents, step.gamma * _LIFT)
        return floored(np.hstack([x[:, : step.n_fixed], new]) if step.n_fixed else new)[:, free]


@dataclass(frozen=True)
class Multiplicative(DataFit):
    loss: Divergence

    estimator = "sag"
    is_compiled = True
    noisy_entries, most_momentum = 16.0, 0.7
    reaches_zero = False
    has_slow_steps = True

    def begin(self, problem: CodeProblem, is_exact: bool) -> Pass:
        return MultiplicativePass(problem, self.loss)

    def row_losses(self, problem: CodeProblem, codes: Array) -> Array:
        return self._row_losses(problem, codes, np.float64)

    def _row_losses(self, problem: CodeProblem, codes: Array, dtype: type) -> Array:
        data = problem.data
        x: Array = np.asarray(floored(problem.x), dtype)
        parts, losses = GradientParts(data, x, self.loss), data.vector()

        def fill(piece: Batch) -> None:
            for index, entries in entries_of(data, x, piece, self.loss.skips_zeros):
                w: Array = np.asarray(codes[index], dtype)
                losses[index] = parts.losses(entries, entries.fitted(w), w)

        data.on_threads(fill, is_compiled=True)
        return losses

    def null_loss(self, squares: float) -> None:
        return None

    def magnitudes(self, squares: Array) -> Array:
        norms = np.sqrt(np.where(squares > 0, squares, 1))
        return (squares > 0) * norms * self.loss.positive_part(norms, norms)

    def entries_per_column(self, rank: int) -> int:
        return 2 * max(rank, super().entries_per_column(rank))

    def extrapolate(
        self, x: Array, previous: Array, momentum: float, growth: Array | None
    ) -> Array:
        """Noise in a logarithm raises the mean, and momentum would compound that until it
        overflowed. So where the scale is free, each component keeps the sum that it has."""
        if growth is None:
            return extrapolate_logarithm(x, previous, momentum, _LARGEST_FACTOR)
        ahead = extrapolate_logarithm(
            x, times_power(growth[None], previous, 1), momentum, _LARGEST_FACTOR
        )
        return times_power(column_growth(x, ahead)[None], ahead, 1)

    def at_rest(self, x: Array, moments: Array) -> Statistics:
        x, sums = floored(x), moments[0, 1:]
        usual = np.maximum(x @ sums / moments[0, 0], x.min())
        part = (self.loss.positive_part(usual, usual)[:, None] * sums).astype(x.dtype)
        return bound_at(x, part, part, self.loss)


def bound_at(x: Array, negative: Array, positive: Array, loss: Divergence) -> JensenBound:
    """From the two parts of the gradient at `x`."""
    p, q = loss.exponents
    return JensenBound(
        times_power(negative, x, 1 - q), times_power(positive, x, 1 - p), exponents=(p, q)
    )


def rough_effort(is_cold: bool) -> Effort:
    return Effort(_COLD_UPDATES if is_cold else _UPDATES, steps=0)


def exact_effort(is_cold: bool, itemsize: int) -> Effort:
    """A multiplicative update costs far less than a Hessian, and saves some."""
    updates = _UPDATES_BEFORE_NEWTON if is_cold else 1
    return Effort(updates, _MOST_NEWTON_STEPS, negligible=_NEGLIGIBLE[itemsize])


class MultiplicativePass(Pass):
    def __init__(self, problem: CodeProblem, loss: Divergence) -> None:
        super().__init__(problem._replace(x=for_codes(problem.x)))
        terms = separable(self.prox)
        assert terms is not None
        self.loss, self.terms, self.parts = loss, terms, GradientParts(self.data, self.x, loss)

    def tiles(self, batch: Batch) -> Iterator[tuple[Index, Entries]]:
        return entries_of(self.data, self.x, batch, self.loss.skips_zeros)

    def solve(self, index: Index, tile: Entries, old: Array | None, accuracy: Accuracy) -> Array:
        sizes, codes = self.parts.sizes, old
        is_cold: Any = np.True_ if old is None else ~(old @ sizes > 0)
        if is_cold.any():  # They begin with equal shares of their sums.
            sums = tile.row_sums(tile.weigh(tile.values)).astype(sizes.dtype)
            codes = sums[:, None] * (1 / len(sizes) / sizes)
            codes = codes if old is None else np.where(is_cold[:, None], codes, old)
        assert codes is not None
        is_mostly_cold = bool(is_cold.mean() > 0.5)
        if not accuracy.is_exact:
            return self.improve(tile, codes, is_mostly_cold)
        effort = exact_effort(is_mostly_cold, codes.itemsize)
        return self.by_rows(tile, codes, effort, *prior_on(self.problem, index))

    def improve(self, tile: Entries, codes: Array, is_cold: bool) -> Array:
        return self.by_rows(tile, codes, rough_effort(is_cold))

    def by_rows(
        self,
        tile: Entries,
        codes: Array,
        effort: Effort,
        prior_strength: Array | float = 0.0,
        prior_centre: Array | float = 0.0,
    ) -> Array:
        (l1, l2, _, _), zeros = self.terms, np.zeros((1, codes.shape[1]))
        linear = zeros + l1 - prior_strength * prior_centre
        if self.loss.skips_zeros:
            linear = linear + self.parts.positive_in_codes(tile, tile.values)
        ridge = zeros + l2 + prior_strength + self.parts.is_empty
        bounds = active_set_penalty(self.terms._replace(l1=0.0), codes.shape[1])
        codes = self.parts.floored_codes(codes)
        newton(self.loss, tile.listed(), tile.x, linear, ridge, bounds, codes, effort)
        return codes

    def add(
        self, index: Index, tile: Entries, codes: Array, weigh: Weigh, less: Array | None
    ) -> Array:
        self.add_at(tile, m := tile.fitted(codes), codes, weigh)
        return self.parts.losses(tile, m, codes)

    def add_at(self, tile: Entries, m: Array, codes: Array, weigh: Weigh) -> None:
        self.parts.add(tile, m, weigh(codes))

    def statistics(self) -> Statistics:
        return bound_at(self.x, *self.parts.in_components(), self.loss)
