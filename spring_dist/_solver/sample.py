"""Tall data: SGD on a batch that grows until more rows stop helping.

The components need a number of rows that depends on the rank and the accuracy, and not on how many
there are. Each time that number has doubled, fresh rows compare the components with those of
before. When the gain is slight, one exact pass gives the codes, and shows whether the sample was
fair. If it was not, the fit goes on with full passes.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._backends.cluster import Cluster
from .._kernels.leaps import stride
from .._problems.factorization import COMPONENTS, Factorization, MatrixShard, Visit
from .._problems.on_shards import code_terms
from .._rows.spilled import sum_of
from .._types import Array, Key
from .state import Clock, State
from .update import WarmUp

PACE = 10.0
"""The full-batch epochs that a stochastic epoch is worth at most."""

_ROUNDS_PER_CHECK = 12  # The rows so far double in two of these.
_SLIGHT = 5.0  # Times `tol`.
# Past one epoch a doubling outweighs the final pass, and brings no new rows. It must gain more.
_DEARNESS = 5.0
_FIRST_CHECK = 4
_LARGEST_BATCH = 0.4
_FADING = 0.84  # Of the running average of the iterates, which has less noise than the last one.
_MOST_REMIXING_INERTIA, _REMIXING_HEAD_START = 0.97, 10
_SHARPENING_STEPS = 2
_JUDGING_SHARE = 0.25  # Of the batch.
_CONFIRMING_SHARE = 0.02  # Of all the rows.


def slight(loss: float, tol: float, ceiling: float | None) -> float:
    """A gain that is not worth going on for."""
    return _SLIGHT * tol * min(loss, (ceiling or math.inf) - loss)


@dataclass(frozen=True)
class GrowingSample:
    cluster: Cluster
    warm_up: WarmUp
    tol: float
    ceiling: float | None
    problem: Factorization

    def remixed(self, ahead: Array, x: Array, memory: dict[str, Array], clock: Clock) -> Array:
        """Remixing the components is the slowest kind of move, and the least noisy. So it bears
        more inertia, and one look at it serves for the next round too."""
        if clock.streak % 2 or "remixing" not in memory:
            memory["remixing"] = self.problem.remixing(x, memory["previous"], self.cluster.team.map)
        k = clock.streak + _REMIXING_HEAD_START
        more = min(k / (k + 3), _MOST_REMIXING_INERTIA) - self.warm_up.inertia_at(clock)
        return self.problem.remixed(ahead, x, memory["remixing"], more)

    def is_enough(self, state: State) -> bool:
        """After each round. If the sample has stopped growing, the point is left at the average."""
        clock, x = state.clock, state.point[COMPONENTS]
        memory, last = state.memory.setdefault("sample", {}), state.memory[COMPONENTS].pop("last")
        slope, ones = self.problem.gradient(x, last, self.cluster.team.map), np.ones_like(x[0])
        for name, now in ("average", x), ("slope", slope):
            memory[name] = stride(now, memory.get(name, now), ones, -_FADING)
        period = _ROUNDS_PER_CHECK // self.warm_up.haste
        x, check = memory["average"], 0 if clock.round % period else clock.round // period
        is_enough, is_finite = False, np.isfinite(x).all()
        is_over = self.warm_up.fraction_at(clock) > _LARGEST_BATCH or not is_finite
        if is_finite and (is_over or check >= _FIRST_CHECK - 2):
            x = self._sharpened(x, memory["slope"], last)
            if check >= _FIRST_CHECK and "older" in memory and self.tol:
                is_enough = self._gains_little(clock, [memory["older"], x])
            memory["older"], memory["old"] = memory.get("old", x), x
        if is_enough or is_over:
            clock.warm_until, clock.refresh, clock.streak = clock.epochs, True, 0
            state.point[COMPONENTS] = x
            del state.memory["sample"]
            state.memory[COMPONENTS].pop("remixing", None)
        return is_enough

    def _sharpened(self, x: Array, slope: Array, last: Array) -> Array:
        """An average has the non-zeros of all its iterates, and may break a constraint.

        Their slopes say how hard each entry was held at zero, so a step by the average slope gives
        the zeros back. Averaged statistics would too, but the iterates' jitter biases them.
        """
        statistics = self.problem.tilted(x, last, slope)
        for _ in range(_SHARPENING_STEPS):
            x = self.problem.step(x, statistics, statistics, 1.0, self.cluster.team.map)
        return x

    def _gains_little(self, clock: Clock, points: list[Array]) -> bool:
        """A small batch may say so by chance, which would waste a pass, so a larger one checks."""
        fraction = _JUDGING_SHARE * self.warm_up.fraction_at(clock)
        dearness = _DEARNESS if clock.epochs > 1 else 1.0
        key = clock.seed, clock.round, 0, 4
        for share in sorted({fraction, max(fraction, _CONFIRMING_SHARE)}):
            before, now = self.cluster.sum(_fresh_losses, points, key, share)
            if not abs(before - now) <= dearness * slight(now, self.tol, self.ceiling):
                return False
        return True


def _fresh_losses(shard: MatrixShard, points: list[Array], key: Key, fraction: float) -> Array:
    terms, losses = code_terms(shard), []
    chosen, scale = terms.draw(key, fraction)
    for x in points:
        terms.visit(x, chosen, Visit(stores=False))
        losses.append(scale * sum_of(shard.losses if chosen is None else shard.losses[chosen]))
    return np.array(losses)
