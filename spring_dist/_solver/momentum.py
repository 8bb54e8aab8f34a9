"""Momentum, which the paper calls inertia: the gradient is taken at `x + β (x − x_before)`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from .._kernels.entrywise import extrapolate
from .._types import Array
from .state import Clock


def extrapolated(x: Array, previous: Array, momentum: float) -> Array:
    return x + momentum * (x - previous)


@dataclass(frozen=True)
class Momentum:
    """A constant β."""

    beta: float = 0.0
    formula: Callable[[Array, Array, float], Array] = field(default=extrapolated, kw_only=True)

    step_factor: ClassVar[float] = 1.0

    def weight(self, clock: Clock) -> float:
        return self.beta

    def extrapolate(self, x: Array, memory: dict[str, Any], clock: Clock) -> Array:
        previous, weight = memory.pop("previous", None), self.weight(clock)
        if weight or type(self) is not Momentum:
            memory["previous"] = x
        if previous is None or not (weight and clock.since_restart):
            return x
        return self.formula(x, previous, weight)


@dataclass(frozen=True)
class Nesterov(Momentum):
    """iPALM's `β = (k − 1)/(k + 2)`, in the k-th round since a restart (Pock and Sabach 2016)."""

    offset: int = 0
    """It is added to k."""
    over_relaxation: float = 0.0
    """The share of the last step that is added to the last move. At 1 this is Kim and Fessler's
    optimized gradient method, which needs √2 times fewer rounds."""

    step_factor = 0.9

    def weight(self, clock: Clock) -> float:
        k = clock.since_restart + 1 + self.offset
        return (k - 1) / (k + 2) * (1 + self.over_relaxation)

    def extrapolate(self, x: Array, memory: dict[str, Any], clock: Clock) -> Array:
        ahead = super().extrapolate(x, memory, clock)
        if share := self.over_relaxation:
            # The next move is measured from a point between these two, which adds the step to it.
            memory["previous"] = extrapolate(x, ahead, -share / (1 + share))
        return ahead
