"""A phase of a fit: the updates that make one round, and the rules that end it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, Protocol

from .._backends.shards import Shards
from .._problems.terms import Gradient
from .._types import Array, Point
from .state import Clock, Memory, State

BatchSchedule = Callable[[Clock], float]
"""The share of the rows that a round takes."""


@dataclass(frozen=True)
class FixedBatch:
    """It grows only where the safeguard asks for that."""

    fraction: float = 1.0

    def __call__(self, clock: Clock) -> float:
        return min(1.0, self.fraction * clock.batch_growth)


class Move(NamedTuple):
    """What one update did."""

    rows: float
    """The gradients of single rows that it cost."""
    is_full: bool
    """Whether it saw the full gradient."""
    squared_map: float = 0.0
    """The block's part of the squared gradient map, if the step rule measures that."""
    before: Array | None = None
    ahead: Array | None = None
    estimate: Gradient = None
    """Where the block was, where its gradient was taken, and what that was. A block that stays on
    the workers does not send these."""


class Update(Protocol):
    @property
    def batch(self) -> BatchSchedule: ...

    def advance(self, shards: Shards, point: Point, memories: Memory, clock: Clock) -> Move:
        """Move one block, whether it is in `point` or on the shards."""


class Round(NamedTuple):
    moves: Sequence[Move]
    ends_epoch: bool


class Verdict(Enum):
    NEXT_PHASE = auto()
    END_WARM_UP = auto()
    CONVERGED = auto()


StoppingRule = Callable[[State, Round], Verdict | None]
"""It is asked after every round. A rule that ends a phase may move the point for the next one."""


class Phase(NamedTuple):
    name: str
    updates: Sequence[Update]
    rules: Sequence[StoppingRule]
    is_warm_up: bool = False


def first_main_phase(phases: Sequence[Phase]) -> int:
    return next(number for number, phase in enumerate(phases) if not phase.is_warm_up)
