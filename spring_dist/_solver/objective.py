"""What the loop needs to know of a problem on its shards, beside how each block moves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._backends.shards import Shards
from .._datafits import Statistics
from .phases import Move
from .state import State


class Measure(NamedTuple):
    objective: float
    is_exact: bool = True
    rounding: float = 0.0
    """How far rounding may have moved it."""


class Ending(NamedTuple):
    objective: float
    gradient_map: float = math.nan
    loss: float = math.nan
    statistics: Statistics | None = None
    """For a factorization, those of the exact codes, if the shards hold them."""


class Objective(ABC):
    shards: Shards
    is_guarded: bool
    null_loss: float | None = None
    """The objective of explaining nothing, where that has a meaning."""
    magnitude = 0.0
    """The size of the terms that cancel in the objective, where that is known."""

    @abstractmethod
    def measure(self, state: State, moves: Sequence[Move]) -> Measure:
        """The objective at the end of an epoch, whose last round made these moves."""

    def estimate(self, state: State, moves: Sequence[Move]) -> float | None:
        """The objective before these moves, if they tell it at no cost."""
        return None

    @abstractmethod
    def gradient_map(self, state: State) -> float:
        """The norm of the paper's generalized gradient map. The state is left as it is."""

    @abstractmethod
    def finish(self, state: State) -> Ending:
        """The figures of the point at which the fit has ended."""

    def prepare(self, state: State) -> None:  # noqa: B027
        """Give the shards whatever they lack before the first round."""

    def cut_anew(self, weights: dict[Any, int]) -> None:
        """Share the rows out again, and carry over what the new shards cannot derive."""
        self.shards.cut_anew(weights)

    def repair(self, state: State, moves: Sequence[Move]) -> bool:
        """Edit a point that was just accepted. Returns whether that changed its objective."""
        return False
