"""Tall data: SGD on a batch that grows geometrically, until more rows stop helping.

The components need a number of rows that depends on the rank and the accuracy, and not on how many
there are (Byrd, Chin, Nocedal and Wu 2012). Each time the rows so far have doubled, fresh ones
compare the components with those of before. When the gain is small, one full pass gives the codes,
and shows whether the sample was fair.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backends.shards import Shards
from .._kernels.arrays import is_finite
from .._kernels.entrywise import extrapolate
from .._problems.codes import Visit, visit
from .._problems.factorization import COMPONENTS
from .._problems.matrix_shard import MatrixShard
from .._types import Array, Key, Point
from . import safeguard
from .estimators import Draw, Estimate, SgdWithoutReplacement
from .fast import FastObjective
from .gathered import Gathered
from .momentum import Momentum
from .phases import Round, Verdict
from .state import Clock, State

_LARGEST_BATCH = 0.4
_AVERAGING = 0.16  # The weight of the newest iterate in the running average.
_JUDGING_SHARE = 0.25  # Of the batch.
# The gains that count as small, as multiples of `tol`. After the first epoch, a doubling brings no
# new rows and costs more than the final pass.
_SMALL_DOUBLING, _SMALL_LATE_DOUBLING, _SMALL_STEP = 5.0, 25.0, 3.0
_SHORT_SAMPLE = 1.5  # Epochs.
_MOST_EPOCHS = 6  # A fit that took more is ill-conditioned, and one step says little of it.


@dataclass(frozen=True)
class GrowingBatch:
    first: float
    rounds_per_doubling: int

    def __call__(self, clock: Clock) -> float:
        return min(1.0, self.first * 2 ** (clock.phase_round / self.rounds_per_doubling))


@dataclass(frozen=True)
class NoiseLimitedMomentum(Momentum):
    """Momentum multiplies the noise, so it rises towards `beta` as the batch grows."""

    batch: GrowingBatch = field(kw_only=True)
    noisy_batch: float = field(kw_only=True)
    """The share of the rows at which a step is all noise."""

    def weight(self, clock: Clock) -> float:
        return min(max(1 - math.sqrt(self.noisy_batch / self.batch(clock)), 0.0), self.beta)


@dataclass(frozen=True)
class GatheredSgd(SgdWithoutReplacement):
    """It stays on the coordinator, and leaves to the workers the rounds that are faster there."""

    gathered: Gathered = field(kw_only=True)

    def estimate(
        self, shards: Shards, point: Point, draw: Draw, memory: dict[str, Any], clock: Clock
    ) -> Estimate:
        if (found := self.gathered.next_batch(point[draw.name], clock)) is None:
            return SgdWithoutReplacement().estimate(shards, point, draw, memory, clock)
        return Estimate(found[0], *found, False, 1.0)


@dataclass(frozen=True)
class SampleIsEnough:
    """It leaves the point at a running average of the iterates, which has less noise than any one
    of them (Polyak and Juditsky 1992)."""

    objective: FastObjective
    batch: GrowingBatch
    gathered: Gathered | None = None

    def __call__(self, state: State, last: Round) -> Verdict | None:
        clock, x, statistics = state.clock, state.point[COMPONENTS], last.moves[0].estimate
        memory = state.memory.setdefault("average", {})
        problem, newest = self.objective.problem, {"x": x}
        if problem.datafit.reaches_zero:
            newest["gradient"] = statistics.gradient(x)
        for name, now in newest.items():
            memory[name] = extrapolate(now, memory.get(name, now), _AVERAGING - 1)

        doublings, since_check = divmod(clock.phase_round, self.batch.rounds_per_doubling // 2)
        is_outgrown = self.batch(clock) > _LARGEST_BATCH or clock.batch_growth > 1
        if not is_outgrown and (since_check or doublings < 2):
            return None
        if not is_finite(memory["x"]):
            safeguard.restore(self.objective.shards, state)
            return Verdict.END_WARM_UP
        average = memory["x"]
        if "gradient" in newest:
            # An average has the non-zeros of all its iterates, and may break a constraint. A step
            # along the average gradient, which says how hard each was held at zero, mends both.
            average = problem.step(average, statistics, memory["gradient"], 1.0)
        older, memory["older"], memory["old"] = memory.get("older"), memory.get("old"), average
        is_enough = older is not None and self._gains_little(clock, older, average)
        if not (is_enough or is_outgrown):
            return None
        state.point[COMPONENTS], state.best.is_current = average, False
        if problem.datafit.has_slow_steps and clock.epochs > _SHORT_SAMPLE:
            return Verdict.END_WARM_UP  # It took so long for lack of rounds, and needs more.
        return Verdict.NEXT_PHASE if is_enough else Verdict.END_WARM_UP

    def _gains_little(self, clock: Clock, older: Array, now: Array) -> bool:
        if not self.objective.tol:
            return False
        key, share = (clock.seed, clock.round, 0, 4), _JUDGING_SHARE * self.batch(clock)
        losses = self.gathered.fresh_losses([older, now], share) if self.gathered else None
        if losses is None:
            losses = self.objective.shards.sum(_fresh_losses, [older, now], key, share)
        before, after = losses
        small = _SMALL_LATE_DOUBLING if clock.epochs > 1 else _SMALL_DOUBLING
        return bool(abs(before - after) <= small * self.objective.small_gain(after))


def _fresh_losses(shard: MatrixShard, points: list[Array], key: Key, fraction: float) -> Array:
    chosen, scale = shard.terms[COMPONENTS].draw(key, fraction)
    return scale * np.array([visit(shard, x, chosen, Visit(stores=False)).loss for x in points])


@dataclass(frozen=True)
class SampleWasFair:
    """After the full pass: one more step would gain little. If not, the fit takes that step."""

    objective: FastObjective

    def __call__(self, state: State, last: Round) -> Verdict | None:
        objective, x = self.objective, state.point[COMPONENTS]
        ending = objective.exact_ending_at(x)
        if ending is None or ending.statistics is None or not state.best.is_current:
            return Verdict.NEXT_PHASE  # The safeguard or a repair has moved the point.
        new = objective.problem.step(x, ending.statistics, None, 1.0)
        gain = -ending.statistics.change(x, new)
        # A slow step shows little but the sample's noise, as a doubling of the rows does.
        small = _SMALL_DOUBLING if objective.problem.datafit.has_slow_steps else _SMALL_STEP
        small *= objective.small_gain(ending.loss)
        if abs(gain) <= small and state.clock.epochs <= _MOST_EPOCHS:
            return Verdict.CONVERGED
        safeguard.leave_best(objective, state)
        state.point[COMPONENTS] = new
        return Verdict.NEXT_PHASE
