"""NMF under any `Divergence`, by majorisation with inertia.

At components X̃, Jensen's inequality bounds the loss by `Σ P·X^p/p − N·X^q/q` and a constant, entry
by entry. P and N are sums over the rows, and are the statistics, stacked as `[N; P]`. The bound's
minimum is the multiplicative update. Inertia acts on the logarithm, so no factor turns negative.
"""

import math
import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._backends.team import Spread, in_turn
from .._kernels.leaps import leap
from .._kernels.sweeps import Separable
from .._rows.entries import Entries, entries_of
from .._rows.spilled import stretches, sum_of
from .._types import Array, Key, Point
from .divergences import Beta, Divergence, KullbackLeibler
from .factorization import CODES, COMPONENTS, CodeTerms, MatrixShard, Visit
from .incomplete import Incomplete, IncompleteTerms
from .newton import descend_counts, exactly, settle_by_newton
from .parts import GradientParts, floored, positive_fit, raised
from .penalties import separable, unpinned
from .pieces import pieces
from .terms import EVERYTHING, Batch, Terms, batch_size

_LARGEST_LEAP = 5.0
_OVERSHOOT = 1.7  # The power of each update of a code but the last.
_LIFT = 0.02
_UPDATES, _COLD_UPDATES = 2, 6
_RANK_PER_LAST_UPDATE = 3  # Before the exact codes. They save Hessians, which cost by rank².
_N_GROUPS, _RUNS_PER_GROUP = 20, 128


@dataclass(frozen=True)
class Entrywise(Incomplete):
    divergence: Divergence

    sampler = "sag"

    def terms(self, shard: MatrixShard) -> CodeTerms:
        return EntrywiseTerms(shard, self.divergence)

    def entries_per_column(self, rank: int) -> int:
        return rank * super().entries_per_column(rank)

    def code_squares(self, x: Array, statistics: Array) -> Array:
        """Only whether they are zero is known."""
        return np.ones(len(x), statistics.dtype) @ statistics[len(x) :].clip(0, np.inf)

    def gradient(self, x: Array, statistics: Array, spread: Spread = in_turn) -> Array:
        (p, q), x = self.divergence.exponents, floored(x)
        return statistics[len(x) :] * x ** (p - 1) - statistics[: len(x)] * x ** (q - 1)

    def lipschitz(self, x: Array, statistics: Array) -> float:
        """There is none. This is the bound's curvature at a usual entry."""
        usual = float(x.mean()) or 1.0
        return float(statistics[len(x) :].max()) * usual ** (self.divergence.exponents[0] - 2)

    def explained(self, x: Array, statistics: Array, spread: Spread = in_turn) -> float:
        (p, q), x = self.divergence.exponents, floored(x)
        rising, falling = x**p / p if p != 1 else x, x**q / q if q else np.log(x)
        gains = np.einsum("jk,jk->j", statistics[: len(x)], falling).sum(dtype=np.float64)
        costs = np.einsum("jk,jk->j", statistics[len(x) :], rising).sum(dtype=np.float64)
        return float(gains - costs)

    def resting(self, x: Array, moments: Array) -> Array:
        (p, q), x, sums = self.divergence.exponents, floored(x), moments[0, 1:]
        push = self.divergence.push(np.maximum(x @ sums / moments[0, 0], x.min()))[:, None] * sums
        return np.vstack([push * raised(x, 1 - q), push * raised(x, 1 - p)], dtype=x.dtype)

    def tilted(self, x: Array, statistics: Array, gradient: Array) -> Array:
        (p, q), x, push = self.divergence.exponents, floored(x), statistics[len(x) :]
        pull = np.maximum(push * raised(x, p - 1) - gradient, 0) * raised(x, 1 - q)
        return np.vstack([pull, push], dtype=statistics.dtype)

    def extrapolated(self, x: Array, previous: Array, inertia: float) -> Array:
        """A product cannot pass zero, and sampled fits end worse with the drift left out."""
        return leap(x, previous, inertia, _LARGEST_LEAP)

    def step(self, x: Array, estimate: Array, metric: Array, gamma: float, spread: Spread) -> Array:
        (p, q), (n_fixed, prox) = self.divergence.exponents, unpinned(self.component_prox)
        penalty, start, new = separable(prox), floored(x), x.copy()
        assert penalty is not None
        is_sampled = estimate is not metric or gamma != 1

        def improve(piece: slice) -> None:
            old = start[piece, n_fixed:]
            pull = estimate[: len(x)][piece, n_fixed:] * raised(old, q - 1)
            push = metric[len(x) :][piece, n_fixed:] * raised(old, p - 1)
            if is_sampled:  # The noise may be of either sign.
                slope = estimate[len(x) :][piece, n_fixed:] * raised(old, p - 1) - pull
                pull = np.maximum(push - gamma * slope, push / _LARGEST_LEAP)
            new[piece, n_fixed:] = updated(old, pull, push, penalty, p, q, lift=gamma * _LIFT)

        spread(improve, pieces(x, True))
        new[:, n_fixed:] = floored(new)[:, n_fixed:]
        return new


def updated(
    x: Array,
    pull: Array,
    push: Array,
    penalty: Separable,
    p: float,
    q: float,
    power: float = 1.0,
    lift: float = 0.0,
) -> Array:
    """The multiplicative update for a gradient of `push − pull`, and the penalty's.

    A product takes many rounds to raise an entry from near zero. So one that should rise gets at
    least `lift` of its row's mass, times the share of its pull that is unmet.
    """
    l1, l2, lower, upper = penalty
    exponent: Array | float = power / (p - q)
    if l1:
        pull, push = (pull - l1, push) if l1 < 0 else (pull, push + l1)
    if l2:
        push = push + l2 * x
        exponent = power / (p - q + max(2 - p, 0) * l2 * x / push)
    with np.errstate(divide="ignore", invalid="ignore"):  # A masked division is far slower.
        ratio = np.divide(pull, push, dtype=x.dtype)
        if not push.min() > 0:
            ratio[np.broadcast_to(~(push > 0), x.shape)] = 1
        new = x * (ratio if isinstance(exponent, float) and exponent == 1 else ratio**exponent)
        if lift:
            least = (ratio - 1) / pull * (lift * np.einsum("jk,jk->j", x, push))[:, None]
            np.fmax(new, least, out=new)
    return np.clip(new, lower, upper) if lower or upper < np.inf else new


class EntrywiseTerms(IncompleteTerms):
    """A row's share does not follow from its code alone. So a term is a fixed group of rows."""

    def __init__(self, shard: MatrixShard, divergence: Divergence) -> None:
        super().__init__(shard, COMPONENTS)
        self._divergence, self._n_groups = divergence, min(_N_GROUPS, shard.n_rows)
        run = max(1, shard.n_rows // (_N_GROUPS * _RUNS_PER_GROUP))  # Long, to be read from disk.
        self._run = run
        self._constant = 0.0

    def draw(self, key: Key, fraction: float) -> Batch:
        if self.memory.table is None:
            return super().draw(key, fraction)
        if (count := batch_size(self._n_groups, fraction)) == self._n_groups:
            return EVERYTHING
        groups = np.random.default_rng((*key, self.shard.index)).permutation(self._n_groups)[:count]
        return Batch(self._rows_in(groups), self._n_groups / count)

    def _rows_in(self, groups: Array) -> Array:
        """Runs of rows are dealt to the groups in turn."""
        run, n_rows = self._run, self.shard.n_rows
        starts = np.arange(0, n_rows, run)
        starts = starts[np.isin(starts // run % self._n_groups, groups)]
        rows = (starts[:, None] + np.arange(run)).reshape(-1)
        return rows[: np.searchsorted(rows, n_rows)]

    def tabulate(self, point: Point) -> Array:
        x = point[COMPONENTS]
        self.memory.table = np.zeros((self._n_groups, *self._parts(x).shape), x.dtype)
        if CODES not in self.shard.local or self.shard.local[CODES].dtype != x.dtype:
            self.shard.local[CODES] = self.shard.new_table(x)
            for span in stretches(self.shard.local[CODES]):
                self.shard.local[CODES][span] = 0
        statistics = self.exchange(point, None)
        self._note_constant(x, statistics)
        return statistics

    def exchange(self, point: Point, chosen: Array | None) -> Array:
        table = self.memory.table
        assert table is not None
        change = np.zeros_like(table[0])
        # A batch holds whole runs, of which only the last can be short.
        runs = np.arange(self._n_groups) if chosen is None else chosen[:: self._run] // self._run
        for group in np.unique(runs % self._n_groups):
            statistics = self.sum(point, self._rows_in(group))
            change += statistics - table[group]
            table[group] = statistics
        return change

    def since_restart(self, point: Point, chosen: Array | None) -> tuple[Array, int]:
        return Terms.since_restart(self, point, chosen)

    def since_anchor(self, point: Point, chosen: Array | None) -> Array:
        x, anchor = point[COMPONENTS], self.anchored({COMPONENTS: point[COMPONENTS]})[COMPONENTS]
        then, now = (self.visit(at, chosen, Visit(stores=False)) for at in (anchor, x))
        return now - then

    def solve(
        self, x: Array, chosen: Array | None, how: Visit, stored: Array | None, table: Array | None
    ) -> Array:
        shard, x = self.shard, floored(x)
        sums = self._parts(x)
        for index, entries in entries_of(shard.data, x, chosen, self._divergence.skips_zeros):
            codes = np.zeros((len(shard.squares[index]), x.shape[1]), x.dtype)
            codes[:] = 0 if stored is None else stored[index]
            if how.accuracy.sweeps:
                is_new = ~(codes @ sums.sizes > 0)
                if is_new.any():  # Equal shares of the row's sum.
                    totals = entries.row_sums(entries.values)[is_new, None]
                    codes[is_new] = totals / x.shape[1] / sums.sizes
                codes = self._improved(sums, entries, codes, bool(is_new.mean() > 0.5))
            if how.wants_statistics:
                m = positive_fit(entries, codes)
                sums.add(entries, m, codes, partial(shard.weighted, index))
                if shard.problem.is_majorised or chosen is not None:  # Or `losses` follows.
                    shard.losses[index] = shard.weighted(index, sums.losses(entries, m, codes))
            if table is not None:
                table[index] = codes
        statistics = sums.statistics()
        if chosen is None and table is not None and how.wants_statistics:
            self._note_constant(x, statistics)
        return statistics

    @property
    def _penalty(self) -> Separable:
        penalty = separable(self.shard.problem.code_prox)
        assert penalty is not None
        return penalty

    def _parts(self, x: Array) -> GradientParts:
        return GradientParts(self.shard.data, x, self._divergence)

    def _improved(
        self, sums: GradientParts, entries: Entries, codes: Array, is_cold: bool
    ) -> Array:
        return self._updated(sums, entries, codes, _COLD_UPDATES if is_cold else _UPDATES)

    def _updated(self, sums: GradientParts, entries: Entries, codes: Array, count: int) -> Array:
        penalty, (p, q) = self._penalty, self._divergence.exponents
        for left in reversed(range(count)):
            m = positive_fit(entries, codes := sums.lifted(codes))
            parts = sums.pull_on_codes(entries, m), sums.push_on_codes(entries, m)
            codes = updated(codes, *parts, penalty, p, q, _OVERSHOOT if left else 1.0)
        return codes

    def _note_constant(self, x: Array, statistics: Array) -> None:
        """The bound touches the loss at the components that it was made at."""
        explained = self.shard.problem.explained(x, statistics)
        self._constant = sum_of(self.shard.losses) + explained

    def make_exact(self, x: Array, codes: Array, how: Visit, batch: Array | None = None) -> None:
        if self._divergence == Beta(2.0):
            super().make_exact(x, codes, how, batch)
            return
        data, x, count = self.shard.data, floored(x), x.shape[1] // _RANK_PER_LAST_UPDATE
        sums, penalty = GradientParts(data, x, self._divergence), self._penalty
        is_compiled = self._divergence == KullbackLeibler()
        for index, entries in entries_of(data, x, None, self._divergence.skips_zeros):
            if time.monotonic() > how.deadline:
                return
            if is_compiled:
                given = sums, entries, codes[index], penalty
                codes[index] = descend_counts(*given, exactly(x), *self.prior_of(index))
            else:
                codes[index] = self._updated(sums, entries, codes[index], count)
        if not is_compiled:
            settle_by_newton(self, self._divergence, x, codes, how)

    def ceiling(self) -> float:
        return math.nan

    def offset(self) -> float:
        return self._constant

    def losses(self, x: Array) -> Array:
        return self._losses(floored(x).astype(np.float64))

    def _losses(self, x: Array) -> Array:
        losses = self.shard.data.vector()
        sums = GradientParts(self.shard.data, x, self._divergence)
        for index, entries in entries_of(self.shard.data, x, None, self._divergence.skips_zeros):
            codes = self.shard.local[CODES][index].astype(x.dtype)
            losses[index] = sums.losses(entries, positive_fit(entries, codes), codes)
        return losses
