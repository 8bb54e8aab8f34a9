"""SPRING: algorithm 1 of Driggs, Tang, Liang, Davies and Schönlieb, for any number of blocks.

    for k = 1, 2, …
        x ← prox(x − γ ∇̃ₓ(x, y))
        y ← prox(y − γ ∇̃ᵧ(x, y))

`solve` is the loop, and `BlockUpdate.advance` is one of its lines. A fit is a list of phases, each
of which runs this loop with its own estimator ∇̃, batch, momentum and stopping rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from .._backends.shards import Shards
from .._types import Point
from .estimators import Draw, Estimator
from .momentum import Momentum
from .monitor import Monitor
from .phases import BatchSchedule, Move, Phase
from .state import Clock, Memory, State
from .steps import Situation, StepRule


def solve(phases: Sequence[Phase], state: State, monitor: Monitor) -> None:
    """Run rounds until a stopping rule, `max_iter` or `max_time` sets `state.status`."""
    with monitor.watching(phases, state):
        while state.status is None:
            phase = phases[state.phase]
            monitor.before_round(state)
            moves = [
                update.advance(monitor.shards, state.point, state.memory, state.clock)
                for update in phase.updates
            ]
            monitor.after_round(phases, state, moves)


@dataclass(frozen=True)
class BlockUpdate:
    name: str
    number: int
    """The block's place in the order, which gives it a random stream of its own."""
    estimator: Estimator
    batch: BatchSchedule
    momentum: Momentum
    step: StepRule

    def advance(self, shards: Shards, point: Point, memories: Memory, clock: Clock) -> Move:
        memory, x = memories.setdefault(self.name, {}), point[self.name]
        draw = Draw(self.name, (clock.seed, clock.round, self.number), self.batch(clock))

        # x̂ = x + β (x − x_before). Without momentum, as in the paper, that is x.
        ahead = self.momentum.extrapolate(x, memory, clock)
        at = point | {self.name: ahead}
        # ∇̃(x̂, y): the workers sum over their batches, and the estimator combines the sums.
        estimate = self.estimator.estimate(shards, at, draw, memory, clock)
        # x ← prox(x̂ − γ ∇̃), where the step rule chooses γ.
        factor = estimate.step_factor * self.momentum.step_factor * clock.damping
        step = self.step(
            Situation(shards, at, draw, self.estimator, estimate, factor, memory, clock)
        )
        point[self.name] = step.x

        clock.lipschitz = max(clock.lipschitz, step.lipschitz)
        return Move(estimate.rows, estimate.is_full, step.squared_map, x, ahead, estimate.value)
