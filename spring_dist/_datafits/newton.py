"""Any divergence, by one projected Newton step on each code and on each row of X.

Near the current fit the loss is a weighted sum of squares, whose weights are its curvatures. So the
statistics are those of `weighted.py`. A pass costs a few of `multiplicative.py`'s, and where the
components overlap it gains as much as dozens. The quadratic is no bound on the loss.
"""

from dataclasses import dataclass, field

import numpy as np

from .._kernels.coordinate_descent import Accuracy
from .._kernels.grams import outer_rows, times_each
from .._kernels.multiplicative import CURVATURE, multiplicative_update
from .._kernels.newton import Effort
from .._losses import Divergence
from .._rows.entries import Entries, products_for
from .._rows.spilled import parts_of, sum_of
from .._subproblems import improve_packed
from .._subproblems.penalties import separable
from .._types import Array
from ..prox import Prox
from . import CodeProblem, DataFit, Pass, ProxStep, Statistics, Weigh
from .gradient_parts import floored
from .multiplicative import Multiplicative, MultiplicativePass
from .weighted import ColumnGrams, WeightedSquares

_ACCURACY = Accuracy(sweeps=8, slowdown=0.02)
_LEAST_KEPT = 0.15  # Of an entry, in one move. The loss has a pole at zero, which a parabola lacks.
_MOST_STRETCH = 3.0
_COLD_UPDATES = 3
_PRECISION = 1e-4  # Of the loss.


def _stretched_targets(grams: Array, x: Array, gradient: Array, prox: Prox, q: float) -> Array:
    """Against a logarithm, Newton's step at most doubles an entry. So a slope is stretched by the
    ratio of its two parts, which makes the step exact for components that do not overlap."""
    terms, negative = separable(prox), times_each(grams, x)
    assert terms is not None
    slope = gradient + terms.l1 + terms.l2 * x
    positive = np.maximum(negative + np.minimum(slope, 0), negative / _MOST_STRETCH)
    ratio = np.divide(negative, positive, out=np.ones_like(x), where=positive > 0)
    stretch = ratio if q <= 0 else ratio ** (1 - q)
    return (negative - gradient - (stretch - 1) * slope).astype(x.dtype, copy=False)


@dataclass
class NewtonModel(ColumnGrams):
    exponents: tuple[float, float] = field(kw_only=True)

    def targets(self, grams: Array, x: Array, gradient: Array, prox: Prox) -> Array:
        return _stretched_targets(grams, x, gradient, prox, self.exponents[1])

    def step(self, step: ProxStep) -> Array:
        new = floored(step.x)
        new[:, step.n_fixed :] = super().step(step._replace(x=new))
        new = floored(np.maximum(new, _LEAST_KEPT * step.x))
        return step.prox(new[:, step.n_fixed :], 0.0)


@dataclass(frozen=True)
class ProjectedNewton(Multiplicative):
    estimator = "ipalm"  # A table of stale curvatures would mislead.
    is_majorised = is_compiled = False
    noisy_entries, most_momentum = DataFit.noisy_entries, DataFit.most_momentum
    has_slow_steps = False

    def begin(self, problem: CodeProblem, is_exact: bool) -> Pass:
        return _NewtonPass(problem, self.loss)

    def row_losses(self, problem: CodeProblem, codes: Array) -> Array:
        """This runs in every epoch, so it takes float64 only where rounding asks for that."""
        losses = self._row_losses(problem, codes, problem.x.dtype.type)
        magnitude = sum(self.magnitudes(part).sum() for part in parts_of(problem.squares))
        if np.finfo(problem.x.dtype).eps * magnitude > _PRECISION * sum_of(losses):
            return super().row_losses(problem, codes)
        return losses

    def entries_per_column(self, rank: int) -> int:
        return rank * DataFit.entries_per_column(self, rank)

    def extrapolate(
        self, x: Array, previous: Array, momentum: float, growth: Array | None
    ) -> Array:
        return np.maximum(DataFit.extrapolate(self, x, previous, momentum, growth), _LEAST_KEPT * x)

    def at_rest(self, x: Array, moments: Array) -> Statistics:
        usual = floored(x) @ moments[0, 1:] / moments[0, 0]
        weights = self.loss.curvature(usual, np.maximum(usual, floored(x).min()))[:, None]
        plain, weights = WeightedSquares().at_rest(x, moments), weights.astype(x.dtype)
        arrays = plain.products * weights, plain.grams * weights
        return NewtonModel(*arrays, exponents=self.loss.exponents)


def rough_effort(is_cold: bool) -> Effort:
    return Effort(_COLD_UPDATES * is_cold, 1, _LEAST_KEPT)


def model_at(
    x: Array, grams: Array, negative: Array, positive: Array, loss: Divergence
) -> NewtonModel:
    """From each column's Hessian and the two parts of the gradient at `x`."""
    return NewtonModel(times_each(grams, x) + negative - positive, grams, exponents=loss.exponents)


class _NewtonPass(MultiplicativePass):
    def __init__(self, problem: CodeProblem, loss: Divergence) -> None:
        super().__init__(problem, loss)
        self._outers = products_for(self.data, outer_rows(self.x), loss.skips_zeros)

    def _curvatures(self, tile: Entries, m: Array) -> Array:
        return tile.tile(self.loss, CURVATURE, m)

    def improve(self, tile: Entries, codes: Array, is_cold: bool) -> Array:
        if tile.omits_zeros:
            return self.by_rows(tile, codes, rough_effort(is_cold))
        # Dense rows get all their Hessians sooner from one matrix product.
        parts, prox = self.parts, self.prox
        codes = parts.floored_codes(super().improve(tile, codes, True) if is_cold else codes)
        m = tile.fitted(codes)
        negative, positive = parts.negative_in_codes(tile, m), parts.positive_in_codes(tile, m)
        grams, new = self._outers.right(self._curvatures(tile, m)), codes.copy()
        slopes = positive - negative
        targets = _stretched_targets(grams, codes, slopes, prox, self.loss.exponents[1])
        improve_packed(grams, targets, new, prox, _ACCURACY)
        new = prox(np.maximum(new, _LEAST_KEPT * codes), 0.0)
        # Where the trapezoid rule finds that a row went uphill, it takes the safe update instead.
        m = tile.fitted(new)
        slopes += parts.positive_in_codes(tile, m) - parts.negative_in_codes(tile, m)
        slopes += 2 * self.terms.l1 + self.terms.l2 * (codes + new)
        if (is_worse := ~(np.vecdot(slopes, new - codes) <= 0)).any():
            penalty = self.terms.table(codes.shape[1], codes.dtype)
            safe = multiplicative_update(codes, negative, positive, penalty, self.loss.exponents, 0)
            new[is_worse] = safe[is_worse]
        return new

    def add_at(self, tile: Entries, m: Array, codes: Array, weigh: Weigh) -> None:
        super().add_at(tile, m, codes, weigh)
        self._outers.add(self._curvatures(tile, m), weigh(outer_rows(codes)))

    def statistics(self) -> Statistics:
        return model_at(self.x, self._outers.total(), *self.parts.in_components(), self.loss)
