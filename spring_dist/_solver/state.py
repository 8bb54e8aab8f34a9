"""All that changes during a fit, and what the fit reports."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from .._types import Array, Point, public


@public
class Status(StrEnum):
    """Why a fit ended. Each value equals its name in lower case."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"

    @property
    def message(self) -> str:
        return {
            "converged": "The stopping rule was met",
            "max_iter": "max_iter epochs passed before the stopping rule was met",
            "max_time": "max_time seconds passed before the stopping rule was met",
        }[self]


@public
@dataclass(frozen=True)
class Progress:
    """The state of a fit after an epoch."""

    epoch: int
    seconds: float
    objective: float
    oracle_calls: int
    """Partial gradients of single rows so far, over all blocks."""
    gradient_map: float | None = None
    """The norm of the generalized gradient map, where it is the stopping rule."""


@dataclass
class Clock:
    """The few numbers that steer a round. Workers get a copy."""

    seed: int
    round: int = 0
    epochs: float = 0.0
    streak: int = 0
    """Rounds since inertia was last reset."""
    refresh: bool = False
    """Whether the next round must be a full pass."""
    growth: int = 1
    """The factor by which the guard has grown the batch."""
    damping: float = 1.0
    """The factor by which the guard has shortened the step."""
    warm_until: float = 1.0
    """The epochs at which the warm-up ends. Infinite while a sample grows."""
    trial_until: float = 0.0
    """The epochs by which a point that was moved uphill must have become the best."""
    first_objective: float = -math.inf
    """As of the first round, for a loss that has no ceiling."""
    lipschitz: float = 0.0
    """The largest estimate so far, over all blocks."""

    @property
    def is_growing(self) -> bool:
        return self.warm_until == math.inf


@dataclass
class State:
    """The coordinator's part. With the shards' arrays, it is the checkpoint."""

    point: Point
    clock: Clock
    memory: dict[str, dict[str, Array]] = field(default_factory=dict)
    """What the update of each shared block remembers from round to round."""
    kept: Point = field(default_factory=dict)
    """The best point so far, for the guard to go back to."""
    best: float = float("inf")
    trail: list[float] = field(default_factory=list)
    """The exact objectives that the stopping rule judges by."""
    oracle_calls: float = 0.0
    revivals: int = 0
    upsets: int = 0
    """The cluster's upsets that the guard has allowed for."""
    history: list[Progress] = field(default_factory=list)
    status: Status | None = None
