"""Any divergence, by multiplicative updates (Lee and Seung 2001; Févotte and Idier 2011).

Near given components, Jensen's inequality bounds the loss by `Σ P·X^p/p − N·X^q/q` and a constant,
entry by entry. P and N are sums over the rows, and the bound's minimum is the multiplicative
update. Momentum acts on the logarithm, so no factor turns negative. Such updates never reach a
zero, so exact codes come from Newton's method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .._backends.team import Spread, in_turn
from .._kernels.coordinate_descent import Accuracy
from .._kernels.entrywise import extrapolate_logarithm, multiplicative_update
from .._kernels.newton import Effort, newton
from .._losses import Divergence
from .._rows.entries import Entries, entries_of
from .._subproblems.entrywise import active_set_penalty
from .._subproblems.penalties import separable
from .._subproblems.pieces import pieces
from .._types import Array, Index
from . import CodeProblem, DataFit, Pass, ProxStep, Statistics, Weigh
from .gradient_parts import GradientParts, floored, for_codes, positive_fit, raised
from .own_grams import prior_on

_LARGEST_FACTOR = 5.0  # By which momentum or a noisy gradient may change an entry.
_OVER_RELAXATION = 1.7  # The power of each update of a code but the last.
_LIFT = 0.02
_UPDATES, _COLD_UPDATES = 2, 6
_MOST_NEWTON_STEPS = 100
_NEGLIGIBLE = {4: 1e-9, 8: 1e-19}  # By the bytes of a number.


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

    def gradient(self, x: Array, spread: Spread = in_turn) -> Array:
        (p, q), x = self.exponents, floored(x)
        return self.positive * raised(x, p - 1) - self.negative * raised(x, q - 1)

    def lipschitz(self, x: Array) -> float:
        """There is no such constant. This is the bound's curvature at a usual entry."""
        return float(self.positive.max()) * (float(x.mean()) or 1.0) ** (self.exponents[0] - 2)

    def change(self, old: Array, new: Array, spread: Spread = in_turn) -> float:
        (p, q), old, new = self.exponents, floored(old), floored(new)
        rise = (raised(new, p) - raised(old, p)) / p
        fall = (raised(new, q) - raised(old, q)) / q if q else np.log(new / old)
        return float(np.sum(self.positive * rise - self.negative * fall, dtype=np.float64))

    def step(self, step: ProxStep) -> Array:
        (p, q), x, terms = self.exponents, floored(step.x), separable(step.prox)
        assert terms is not None
        new, free = x.copy(), slice(step.n_fixed, None)
        penalty = terms.table(x.shape[1] - step.n_fixed, x.dtype)
        gradient = step.gradient
        if gradient is None and step.gamma != 1:
            gradient = self.gradient(x)

        def improve(piece: slice) -> None:
            old = x[piece, free]
            rows = piece if len(self.positive) > 1 else slice(None)
            positive = self.positive[rows, free] * raised(old, p - 1)
            if gradient is None:
                negative = self.negative[piece, free] * raised(old, q - 1)
            else:  # An estimate's noise may be of either sign.
                negative = positive - step.gamma * gradient[piece, free]
                negative = np.maximum(negative, positive / _LARGEST_FACTOR)
            parts = old, negative, positive, penalty, (p, q)
            new[piece, free] = multiplicative_update(*parts, 1.0, step.gamma * _LIFT)

        step.spread(improve, pieces(x, True))
        return floored(new)[:, free]


@dataclass(frozen=True)
class Multiplicative(DataFit):
    loss: Divergence

    estimator = "sag"
    step_share = 0.05

    def begin(self, problem: CodeProblem, is_exact: bool) -> Pass:
        return MultiplicativePass(problem, self.loss)

    def row_losses(self, problem: CodeProblem, codes: Array) -> Array:
        return self._row_losses(problem, codes, np.float64)

    def _row_losses(self, problem: CodeProblem, codes: Array, dtype: type) -> Array:
        data = problem.data
        x: Array = np.asarray(floored(problem.x), dtype)
        parts, losses = GradientParts(data, x, self.loss), data.vector()
        for index, entries in entries_of(data, x, None, self.loss.skips_zeros):
            w: Array = np.asarray(codes[index], dtype)
            losses[index] = parts.losses(entries, positive_fit(entries, w), w)
        return losses

    def null_loss(self, squares: float) -> None:
        return None

    def magnitudes(self, squares: Array) -> Array:
        norms = np.sqrt(np.where(squares > 0, squares, 1))
        return (squares > 0) * norms * self.loss.positive_part(norms, norms)

    def entries_per_column(self, rank: int) -> int:
        return rank * super().entries_per_column(rank)

    def extrapolate(
        self, x: Array, previous: Array, momentum: float, growth: Array | None
    ) -> Array:
        """A product cannot pass zero, and sampled fits end worse with the growth left out."""
        return extrapolate_logarithm(x, previous, momentum, _LARGEST_FACTOR)

    def at_rest(self, x: Array, moments: Array) -> Statistics:
        x, sums = floored(x), moments[0, 1:]
        usual = np.maximum(x @ sums / moments[0, 0], x.min())
        part = (self.loss.positive_part(usual, usual)[:, None] * sums).astype(x.dtype)
        return bound_at(x, part, part, self.loss)


def bound_at(x: Array, negative: Array, positive: Array, loss: Divergence) -> JensenBound:
    """From the two parts of the gradient at `x`."""
    p, q = loss.exponents
    return JensenBound(negative * raised(x, 1 - q), positive * raised(x, 1 - p), exponents=(p, q))


def update_powers(is_cold: bool) -> list[float]:
    """One for each update of a rough code."""
    return [_OVER_RELAXATION] * ((_COLD_UPDATES if is_cold else _UPDATES) - 1) + [1.0]


def exact_effort(is_cold: bool, itemsize: int) -> Effort:
    """A multiplicative update costs far less than a Hessian, and saves some."""
    updates = _COLD_UPDATES if is_cold else 1
    return Effort(updates, _MOST_NEWTON_STEPS, negligible=_NEGLIGIBLE[itemsize])


class MultiplicativePass(Pass):
    def __init__(self, problem: CodeProblem, loss: Divergence) -> None:
        super().__init__(problem._replace(x=for_codes(problem.x)))
        terms = separable(self.prox)
        assert terms is not None
        self.loss, self.terms, self.parts = loss, terms, GradientParts(self.data, self.x, loss)

    def tiles(self, batch: Array | None) -> Iterator[tuple[Index, Entries]]:
        return entries_of(self.data, self.x, batch, self.loss.skips_zeros)

    def solve(self, index: Index, tile: Entries, old: Array | None, accuracy: Accuracy) -> Array:
        sizes, rank = self.parts.sizes, self.x.shape[1]
        codes = np.zeros((tile.n_rows, rank), self.x.dtype) if old is None else old.copy()
        if (is_cold := ~(codes @ sizes > 0)).any():  # They begin with equal shares of their sums.
            codes[is_cold] = tile.row_sums(tile.values)[is_cold, None] / rank / sizes
        is_mostly_cold = bool(is_cold.mean() > 0.5)
        if not accuracy.is_exact:
            return self.improve(tile, codes, is_mostly_cold)
        effort = exact_effort(is_mostly_cold, codes.itemsize)
        return self.by_newton(tile, codes, effort, *prior_on(self.problem, index))

    def improve(self, tile: Entries, codes: Array, is_cold: bool) -> Array:
        for power in update_powers(is_cold):
            m = positive_fit(tile, codes := self.parts.floored_codes(codes))
            parts = self.parts.negative_in_codes(tile, m), self.parts.positive_in_codes(tile, m)
            codes = self.updated(codes, *parts, power)
        return codes

    def updated(self, codes: Array, negative: Array, positive: Array, power: float) -> Array:
        penalty, exponents = self.terms.table(codes.shape[1], codes.dtype), self.loss.exponents
        return multiplicative_update(codes, negative, positive, penalty, exponents, power, 0.0)

    def by_newton(
        self,
        tile: Entries,
        codes: Array,
        effort: Effort,
        prior_strength: Array | float = 0.0,
        prior_centre: Array | float = 0.0,
    ) -> Array:
        (l1, l2, lower, upper), zeros = self.terms, np.zeros((1, codes.shape[1]))
        linear = zeros + l1 - prior_strength * prior_centre
        if self.loss.skips_zeros:
            linear = linear + self.parts.positive_in_codes(tile, tile.values)
        ridge = zeros + l2 + prior_strength + self.parts.is_empty
        bounds = active_set_penalty(self.terms._replace(l1=0.0), codes.shape[1])
        codes = np.clip(self.parts.floored_codes(codes), lower, upper, dtype=self.x.dtype)
        listed = tile.listed(self.loss.skips_zeros)
        newton(self.loss, listed, tile.x, linear, ridge, bounds, codes, effort)
        return codes

    def add(
        self, index: Index, tile: Entries, codes: Array, weigh: Weigh, less: Array | None
    ) -> Array:
        self.add_at(tile, m := positive_fit(tile, codes), codes, weigh)
        return self.parts.losses(tile, m, codes)

    def add_at(self, tile: Entries, m: Array, codes: Array, weigh: Weigh) -> None:
        self.parts.add(tile, m, weigh(codes))

    def statistics(self) -> Statistics:
        return bound_at(self.x, *self.parts.in_components(), self.loss)
