"""NMF under a `Divergence`, by Newton's steps on each code and each column of the components.

Near the current fit the loss is a weighted sum of squares, so this is `Masked` with weights that
change in every pass. A pass costs a few of `Entrywise`'s, and where components overlap it gains as
much as dozens. No bound holds, so the loss has a pass of its own.
"""

from dataclasses import dataclass

import numpy as np

from .._backends.team import Spread
from .._kernels.grams import outer_rows, times_each
from .._kernels.poisson import Effort
from .._kernels.sweeps import Accuracy
from .._rows.entries import Entries, products_for
from .._rows.rows import Rows
from .._rows.spilled import parts_of, stretches, sum_of
from .._types import Array
from ..prox import Prox
from .divergences import Divergence, KullbackLeibler
from .entrywise import EntrywiseTerms, updated
from .factorization import CodeTerms, MatrixShard
from .masked import Masked, descend_packed
from .newton import descend_counts
from .parts import GradientParts, Weigh, floored, positive_fit, raised
from .penalties import separable, unpinned

_ACCURACY = Accuracy(sweeps=8, slowdown=0.02)
_LEAST_KEPT = 0.15  # Of an entry, in one move. The loss has a wall at zero, which a parabola lacks.
_MOST_STRETCH = 3.0
_COLD_UPDATES = 3
_ROUGH = 1e-4  # Of the loss.
_CURVATURES = 0.5, 1e4  # Times that of an entry that is fitted exactly.


@dataclass(frozen=True)
class Curved(Masked):
    divergence: Divergence

    sampler = "ipalm"  # After a growing sample. A table of stale curvatures misleads.
    is_majorised = False

    def terms(self, shard: MatrixShard) -> CodeTerms:
        return _CurvedTerms(shard, self.divergence)

    def resting(self, x: Array, moments: Array) -> Array:
        usual = floored(x) @ moments[0, 1:] / moments[0, 0]
        curvatures = self.divergence.curvature(usual, np.maximum(usual, floored(x).min()))
        return (super().resting(x, moments) * curvatures[:, None]).astype(x.dtype)

    def extrapolated(self, x: Array, previous: Array, inertia: float) -> Array:
        return np.maximum(super().extrapolated(x, previous, inertia), _LEAST_KEPT * x)

    def targets(self, grams: Array, x: Array, gradient: Array, prox: Prox) -> Array:
        """Against a logarithm, Newton's step at most doubles an entry.

        Stretching a slope by its pull over its push makes it exact for disjoint components.
        """
        penalty, pull = separable(prox), times_each(grams, x)
        assert penalty is not None
        slope = gradient + penalty.l1 + penalty.l2 * x
        push = np.maximum(pull + np.minimum(slope, 0), pull / _MOST_STRETCH)
        ratio = np.divide(pull, push, out=np.ones_like(x), where=push > 0)
        stretch = raised(ratio, min(1, 1 - self.divergence.exponents[1]))
        return (pull - gradient - (stretch - 1) * slope).astype(x.dtype, copy=False)

    def step(self, x: Array, estimate: Array, metric: Array, gamma: float, spread: Spread) -> Array:
        new = super().step(floored(x), estimate, metric, gamma, spread)
        new, (n_fixed, prox) = (
            floored(np.maximum(new, _LEAST_KEPT * x)),
            unpinned(self.component_prox),
        )
        return np.hstack([x[:, :n_fixed], prox(new[:, n_fixed:], 0.0)])


class _CurvedParts(GradientParts):
    def __init__(self, data: Rows, x: Array, divergence: Divergence) -> None:
        super().__init__(data, x, divergence)
        outers = outer_rows(x)
        self._outers = products_for(data, outers, divergence.skips_zeros)
        self.shape = len(x), x.shape[1] + outers.shape[1]

    def _curvatures(self, entries: Entries, m: Array) -> Array:
        return entries.tile(self._divergence.tempered(entries.values, m, *_CURVATURES))

    def code_grams(self, entries: Entries, m: Array) -> Array:
        return self._outers.right(self._curvatures(entries, m))

    def add(self, entries: Entries, m: Array, codes: Array, weigh: Weigh) -> None:
        super().add(entries, m, codes, weigh)
        self._outers.add(self._curvatures(entries, m), weigh(outer_rows(codes)))

    def statistics(self) -> Array:
        grams = self._outers.total()
        products = times_each(grams, self._x) + self._pulls.total() - self._pushes.total()
        return np.hstack([products, grams], dtype=self._x.dtype)


class _CurvedTerms(EntrywiseTerms):
    def _parts(self, x: Array) -> GradientParts:
        return _CurvedParts(self.shard.data, x, self._divergence)

    def offset(self) -> float:
        return 0.0

    def _note_constant(self, x: Array, statistics: Array) -> None:
        """There is no bound."""

    def losses(self, x: Array) -> Array:
        losses = self._losses(floored(x))
        # A divergence is a difference of terms of about this size, whose rounding may swamp it.
        norms = (np.sqrt(part[part > 0]) for part in parts_of(self.shard.squares))
        size = sum(self._divergence.push(part) @ part for part in norms)
        if np.finfo(x.dtype).eps * size > _ROUGH * sum_of(losses):
            losses = super().losses(x)
        for span in stretches(losses):
            self.shard.losses[span] = self.shard.weighted(span, losses[span])
        return losses

    def _improved(
        self, sums: GradientParts, entries: Entries, codes: Array, is_cold: bool
    ) -> Array:
        problem = self.shard.problem
        assert isinstance(sums, _CurvedParts) and isinstance(problem, Curved)
        prox, penalty = problem.code_prox, self._penalty
        if self._divergence == KullbackLeibler() and entries.omits_zeros:  # Else BLAS wins.
            effort = Effort(_COLD_UPDATES * is_cold, steps=1, least_kept=_LEAST_KEPT)
            return descend_counts(sums, entries, codes, penalty, effort)
        codes = sums.lifted(super()._improved(sums, entries, codes, True) if is_cold else codes)
        m = positive_fit(entries, codes)
        pull, push = sums.pull_on_codes(entries, m), sums.push_on_codes(entries, m)
        grams, new = sums.code_grams(entries, m), codes.copy()
        descend_packed(
            grams, problem.targets(grams, codes, push - pull, prox), new, prox, _ACCURACY
        )
        new = prox(np.maximum(new, _LEAST_KEPT * codes), 0.0)
        # Where the trapezoid rule finds that a row went uphill, it takes the safe update instead.
        m = positive_fit(entries, new)
        slopes = push - pull + sums.push_on_codes(entries, m) - sums.pull_on_codes(entries, m)
        slopes += 2 * penalty.l1 + penalty.l2 * (codes + new)
        if (is_worse := ~(np.vecdot(slopes, new - codes) <= 0)).any():
            safe = updated(codes, pull, push, penalty, *self._divergence.exponents)
            new[is_worse] = safe[is_worse]
        return new
