"""The stopping rules that any problem can use."""

from dataclasses import dataclass

import numpy as np

from .objective import Objective
from .phases import BatchSchedule, Round, StoppingRule, Verdict
from .settings import Settings
from .state import State

_SHORTEST_WINDOW = 2
_WHILE_GATHERING = 0.1  # Of `tol`.
_FEWEST_LATE_ROUNDS = 8  # What an earlier phase has left to gain shows only under momentum.
_EXACT = 1e-13  # Of the magnitude. An exact fit would go on gaining the same share for ever.
_LARGEST_GROWN_BATCH = 0.5  # Past this share of the rows, sampling saves less than its noise costs.


def convergence_rule(
    objective: Objective, settings: Settings, epochs_per_measure: int = 1
) -> StoppingRule:
    """The rule that `stop` names."""
    if settings.stop == "gradient_map":
        return SmallGradientMap(settings.tol)
    return SmallGain(objective, settings.tol, epochs_per_measure)


@dataclass(frozen=True)
class SmallGain:
    """The last quarter of the run gained less than `tol` per epoch. The window grows with the run,
    so that a short stall does not end a long fit."""

    objective: Objective
    tol: float
    epochs_per_measure: int

    def __call__(self, state: State, last: Round) -> Verdict | None:
        trail = state.trail
        if not (last.ends_epoch and trail and self.tol):
            return None
        if self.objective.magnitude and 0 <= trail[-1] <= _EXACT * self.objective.magnitude:
            return Verdict.CONVERGED
        window = max(_SHORTEST_WINDOW, len(trail) // 4)
        if len(trail) <= window or (state.phase and state.clock.phase_round < _FEWEST_LATE_ROUNDS):
            return None
        recent = trail[-window - 1 :]
        small = window * self.epochs_per_measure * self.tol * yardstick(self.objective, state)
        if trail[-2] - trail[-1] > trail[-3] - trail[-2]:  # Momentum is still gathering.
            small *= _WHILE_GATHERING
        return Verdict.CONVERGED if max(recent) - min(recent) <= small else None


def yardstick(objective: Objective, state: State) -> float:
    """What `tol` is a share of: the objective, or what the fit has taken off it if that is less.

    A model that explains a tenth of the data would otherwise stop ten times too soon.
    """
    value, highest = state.trail[-1], objective.null_loss
    if highest is None:
        firsts = (report.objectives[0] for report in state.reports if report.objectives)
        highest = max(*state.trail, *filter(np.isfinite, firsts), value)
    eps = max((float(np.finfo(x.dtype).eps) for x in state.point.values()), default=2e-16)
    return max(min(abs(value), highest - value), 100 * eps * abs(value), eps * highest)


@dataclass(frozen=True)
class SmallGradientMap:
    tol: float

    def __call__(self, state: State, last: Round) -> Verdict | None:
        norms = [p.gradient_map for p in state.history if p.gradient_map is not None]
        is_small = last.ends_epoch and norms and norms[-1] <= self.tol * max(norms)
        return Verdict.CONVERGED if is_small else None


@dataclass(frozen=True)
class EndOfEpoch:
    fewest_rounds: int = 1

    def __call__(self, state: State, last: Round) -> Verdict | None:
        is_over = last.ends_epoch and state.clock.phase_round >= self.fewest_rounds
        return Verdict.NEXT_PHASE if is_over else None


@dataclass(frozen=True)
class BatchOutgrown:
    """The safeguard has doubled this batch until the full one is better."""

    batch: BatchSchedule

    def __call__(self, state: State, last: Round) -> Verdict | None:
        is_large = state.clock.batch_growth > 1 and self.batch(state.clock) > _LARGEST_GROWN_BATCH
        return Verdict.NEXT_PHASE if is_large else None
