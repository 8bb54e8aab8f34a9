"""Exact codes under a divergence. Multiplicative updates near a zero, but never reach it."""

import time

import numpy as np

from .._kernels.pivots import solve_exactly
from .._kernels.poisson import Effort, descend_poisson
from .._kernels.sweeps import Separable
from .._rows.entries import Entries, entries_of
from .._rows.observed import Pattern
from .._rows.products import SparseTile
from .._rows.rows import spans
from .._types import Array
from .divergences import Divergence
from .factorization import Visit
from .incomplete import IncompleteTerms, OwnGrams
from .parts import GradientParts, positive_fit
from .penalties import separable
from .quadratics import pivot_penalty

_HESSIANS, _STEPS_PER_HESSIAN = 100, 4  # A step costs far less than a Hessian.
_HESSIAN_BYTES = 1 << 24
_NEGLIGIBLE = {4: 1e-7, 8: 1e-17}  # By itemsize: a step's square, against the code's.
_RETREAT = 0.25
_FAINT = 3e-3  # Of a row's largest part. The active set starts without such codes.


def exactly(x: Array) -> Effort:
    # The kernel does not take the step that it finds negligible, as `_Tile` does.
    return Effort(updates=1, steps=_HESSIANS, negligible=_NEGLIGIBLE[x.itemsize] / 100)


def descend_counts(
    parts: GradientParts,
    entries: Entries,
    codes: Array,
    penalty: Separable,
    effort: Effort,
    pull: Array | float = 0.0,
    centre: Array | float = 0.0,
) -> Array:
    """Better `codes` under Kullback-Leibler loss, whose push is constant. It has a kernel."""
    counts, rank = entries.tile(entries.values), codes.shape[1]
    listed = SparseTile.of_dense(counts) if isinstance(counts, np.ndarray) else counts
    zeros, push = np.zeros((1, rank)), parts.push_on_codes(entries, entries.values)
    linear = zeros + push + penalty.l1 - pull * centre
    ridge = zeros + penalty.l2 + pull + parts.is_empty
    codes = np.clip(parts.lifted(codes), penalty.lower, penalty.upper, dtype=entries.x.dtype)
    bounds = pivot_penalty(penalty._replace(l1=0.0), rank)
    descend_poisson(listed[:3], entries.x, linear, ridge, bounds, codes, effort)
    return codes


def settle_by_newton(
    terms: IncompleteTerms, divergence: Divergence, x: Array, codes: Array, how: Visit
) -> None:
    """Projected Newton steps on each row of `codes`, in place, until it stops moving."""
    data, rank = terms.shard.data, x.shape[1]
    parts, own = GradientParts(data, x, divergence), OwnGrams(x)
    penalty, rows = separable(terms.shard.problem.code_prox), np.arange(len(codes))
    assert penalty is not None
    lengths = np.ones(len(codes))
    for _ in range(_HESSIANS):
        unsettled = [rows[:0]]
        for batch in spans(len(codes), rows, max(1, _HESSIAN_BYTES // (8 * rank**2))):
            assert not isinstance(batch, slice)
            for index, entries in entries_of(data, x, batch, divergence.skips_zeros):
                if time.monotonic() > how.deadline:
                    return
                pull, centre = terms.prior_of(index)
                tile = _Tile(entries, parts, penalty, pull, centre, codes[index], lengths[index])
                curvatures = divergence.curvature(entries.values, tile.m)
                pieces = own.of(Pattern(entries.tile(curvatures), None, len(tile.codes)))
                is_moving = tile.descend(np.concatenate([grams for _, grams in pieces]))
                codes[index], lengths[index] = tile.codes, tile.lengths
                unsettled.append(np.asarray(index)[is_moving])
        rows = np.concatenate(unsettled)


class _Tile:
    def __init__(
        self,
        entries: Entries,
        parts: GradientParts,
        penalty: Separable,
        pull: Array | float,
        centre: Array | float,
        codes: Array,
        lengths: Array,
    ) -> None:
        self._entries, self._parts, self._penalty = entries, parts, penalty
        self._linear, self._ridge = penalty.l1 - pull * centre, penalty.l2 + pull + parts.is_empty
        self.codes, self.lengths = np.clip(codes, penalty.lower, penalty.upper), lengths
        self.m, self._slope = self._at(self.codes)

    def _at(self, codes: Array) -> tuple[Array, Array]:
        m = positive_fit(self._entries, codes)
        push = self._parts.push_on_codes(self._entries, m).astype(np.float64)
        slope = push - self._parts.pull_on_codes(self._entries, m)
        return m, slope + self._linear + self._ridge * codes

    def descend(self, hessians: Array) -> Array:
        """A few steps with these Hessians. Returns whether each row is still on its way."""
        rank, dtype = self.codes.shape[1], self.codes.dtype
        diagonals = hessians.reshape(len(hessians), -1)[:, :: rank + 1]
        diagonals += self._ridge + rank * np.finfo(dtype).eps * diagonals
        # With no curvature the slope is the push alone, and the code's place is its lower bound.
        is_flat = ~(diagonals > 0)
        bounds = pivot_penalty(self._penalty._replace(l1=0.0), rank)
        is_moving = np.isfinite(hessians.sum(axis=(1, 2)) + self._slope.sum(axis=1))
        goal = self.codes.astype(np.float64)
        sizes = goal * np.sqrt(diagonals)
        goal[sizes < _FAINT * sizes.max(axis=1, keepdims=True)] = self._penalty.lower
        for _ in range(_STEPS_PER_HESSIAN):
            curved = (hessians @ self.codes.astype(np.float64)[..., None])[..., 0]
            solve_exactly(hessians, curved - self._slope, goal, np.flatnonzero(is_moving), bounds)
            goal[is_flat] = self._penalty.lower
            move = (goal - self.codes) * (self.lengths * is_moving)[:, None]
            gain = -np.vecdot(self._slope, move)
            trial = np.clip(self.codes + move, *self._penalty[2:]).astype(dtype)
            slope = self._at(trial)[1]
            # The trapezoid rule judges the step, and sees the wall at m = 0 without a logarithm.
            is_slight = gain <= _NEGLIGIBLE[dtype.itemsize] * np.vecdot(curved, self.codes)
            is_better = np.vecdot(slope, move) <= gain
            self.codes[is_better], self._slope[is_better] = trial[is_better], slope[is_better]
            self.lengths = np.where(is_better, 1.0, _RETREAT * self.lengths)
            is_moving &= ~is_slight
            if not is_moving.any():
                break
        return is_moving
