"""All that changes during a fit, and what the fit reports."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from .._types import Point, public


@public
class Status(StrEnum):
    """Why a fit ended. Its values equal the strings "converged", "max_iter" and "max_time"."""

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
    """The state of a fit after an epoch.

    Attributes
    ----------
    epoch : int
        Its number, from 1.
    seconds : float
        The time since the fit began.
    objective : float
        After an epoch of mini-batches, a factorization's is an estimate. If the epoch raised the
        objective, the fit went back to its best point, and this is the objective there.
    oracle_calls : int
        The gradients of single rows so far, over all the blocks.
    gradient_map : float or None
        The norm of the generalized gradient map, where that is the stopping rule.
    """

    epoch: int
    seconds: float
    objective: float
    oracle_calls: int
    gradient_map: float | None = None


@public
@dataclass
class PhaseReport:
    """One stage of a fit, as it ran.

    Attributes
    ----------
    name : str
        The gradient estimator, or "sketch", "full pass" or "exact codes".
    rounds : int
        How often it updated the blocks.
    rows : int
        The rows that it visited, each counted as often as it was.
    seconds : float
        The time that it took.
    objectives, times : list of float
        The objective wherever it was measured or estimated, and the seconds since the fit began.
    """

    name: str
    rounds: int = 0
    rows: int = 0
    seconds: float = 0.0
    objectives: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)

    def note(self, objective: float, seconds: float) -> None:
        self.objectives.append(objective)
        self.times.append(seconds)


@dataclass
class Clock:
    """The few numbers that steer a round. Workers get a copy."""

    seed: int
    round: int = 0
    epochs: float = 0.0
    phase_round: int = 0
    """The rounds since this phase began."""
    since_restart: int = 0
    """The rounds since momentum was last reset."""
    needs_full_pass: bool = False
    batch_growth: int = 1
    """The factor by which the safeguard has grown the batch."""
    damping: float = 1.0
    """The factor by which the safeguard has shortened the step."""
    lipschitz: float = 0.0
    """The largest estimate so far, over all blocks."""

    def restart(self) -> None:
        """After the point has jumped, momentum and the estimators' tables are of no use."""
        self.since_restart, self.needs_full_pass = 0, True


@dataclass
class Best:
    """What the safeguard goes back to."""

    point: Point = field(default_factory=dict)
    objective: float = math.inf
    is_current: bool = False
    """Whether the fit is at this point now."""
    has_local_blocks: bool = False
    """Whether the shards have copied their blocks at it yet."""
    trial_until: float = 0.0
    """The epochs by which a point that was moved uphill on purpose must have become the best."""


Memory = dict[str, dict[str, Any]]
"""What each block's update, and each stopping rule, remembers from round to round."""


@dataclass
class State:
    """The coordinator's part of a fit. With the shards' arrays, it is the checkpoint."""

    point: Point
    clock: Clock
    oracle_calls: float = 0.0
    history: list[Progress] = field(default_factory=list)
    reports: list[PhaseReport] = field(default_factory=list)
    converged_by: list[Any] | None = None
    """`stop` and `tol`, once the fit has converged."""
    phase: int = 0
    memory: Memory = field(default_factory=dict)
    best: Best = field(default_factory=Best)
    trail: list[float] = field(default_factory=list)
    """The exact objectives that the stopping rule judges by."""
    n_revivals: int = 0
    last_try: float = math.inf
    """The objective at which rare rows were last offered a component."""
    upsets: int = 0
    """The cluster's upsets that the safeguard has allowed for."""
    status: Status | None = None
