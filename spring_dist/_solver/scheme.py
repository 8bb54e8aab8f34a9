"""What the loop needs from a problem that has been placed on a cluster."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from .._backends.cluster import Cluster
from .._backends.protocol import Worker
from .state import State
from .update import Update


class Measure(NamedTuple):
    objective: float
    is_exact: bool = True
    rounding: float = 0.0
    """How far rounding may have moved it."""


class Ending(NamedTuple):
    objective: float
    gradient_map: float


class Scheme(ABC):
    cluster: Cluster
    n_rows: int
    updates: list[Update]
    is_guarded: bool
    ceiling: float | None = None
    """The objective of explaining nothing, where that has a meaning."""
    is_tentative = False
    """Whether the caller will `finish` only the best of many fits, so that this one need not."""

    @abstractmethod
    def measure(self, state: State, after_full_pass: bool) -> Measure:
        """The objective at the end of an epoch."""

    @abstractmethod
    def gradient_map(self, state: State) -> float:
        """The norm of the paper's generalized gradient map. The state is left as it is."""

    @abstractmethod
    def finish(self, state: State, deadline: float = math.inf) -> Ending:
        """Bring the local blocks to their final values, in haste after `deadline`."""

    def pace(self, state: State) -> float:
        """How many full-batch epochs the work between two exact measures is worth."""
        return 1.0

    def prepare(self, state: State) -> None:  # noqa: B027
        """Give the shards whatever they lack before the first round."""

    def shortcut(self, state: State) -> Ending | None:
        """After each round: a chance to `finish` at once, where that proves to be enough."""
        return None

    def cut_anew(self, weights: dict[Worker, int]) -> None:
        """Share the rows out again, and carry over what the new shards cannot derive."""
        self.cluster.cut_anew(weights)

    def tend(self, state: State) -> bool:
        """A chance to edit a point that was just accepted. Returns whether it is now unproven."""
        return False
