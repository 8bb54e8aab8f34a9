"""The stopping rules."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .scheme import Scheme
from .settings import Settings
from .state import Clock, State, Status

_SHORTEST_WINDOW = 2
SETTLED = _SHORTEST_WINDOW + 1
"""A trail of as many equal objectives has converged."""
_EXACT = 1e-13  # Of the ceiling. An exact fit would go on gaining the same share for ever.


def has_converged(scheme: Scheme, state: State, settings: Settings) -> bool:
    if settings.stop == "gradient_map":
        norms = [p.gradient_map for p in state.history if p.gradient_map is not None]
        return bool(norms) and norms[-1] <= settings.tol * max(norms)
    if not (state.trail and settings.tol):
        return False
    if scheme.ceiling is not None and 0 <= state.trail[-1] <= _EXACT * scheme.ceiling:
        return True
    # Over a window that grows with the run, so that a short stall does not end a long fit.
    window = max(_SHORTEST_WINDOW, len(state.trail) // 4)
    if len(state.trail) <= window:
        return False
    recent = state.trail[-window - 1 :]
    gain = (max(recent) - min(recent)) / window / scheme.pace(state)
    return gain <= settings.tol * yardstick(state, scheme.ceiling)


def yardstick(state: State, ceiling: float | None) -> float:
    """What `tol` is a share of: the objective, or what the fit has taken off it if that is less.

    A model that explains a tenth of the data would otherwise stop ten times too soon.
    """
    objective = state.trail[-1]
    ceiling = max(*state.trail, state.clock.first_objective) if ceiling is None else ceiling
    eps = max((float(np.finfo(x.dtype).eps) for x in state.point.values()), default=2e-16)
    return max(min(abs(objective), ceiling - objective), 100 * eps * abs(objective), eps * ceiling)


class Timer:
    """Holds a fit to `max_time`, give or take a second or a tenth, its final pass included."""

    def __init__(self, began: float, max_time: float | None) -> None:
        self._deadline = began + (max_time or math.inf)
        self._grace = max(1.0, (max_time or 0) / 10) / 2
        self._n_rounds, self._pass = 0, math.inf

    @contextmanager
    def timing(self, clock: Clock) -> Iterator[None]:
        began, epochs = time.perf_counter(), clock.epochs
        yield
        self._n_rounds += 1
        if clock.epochs > epochs + 0.01:  # A smaller round shows only its fixed cost.
            self._pass = min(self._pass, (time.perf_counter() - began) / (clock.epochs - epochs))

    @property
    def _pass_seconds(self) -> float:
        """Unknown after the first round, which may have compiled the kernels."""
        return self._pass if self._n_rounds > 1 and self._pass < math.inf else 0.0

    @property
    def is_up(self) -> bool:
        """Whether one more pass, and then the final one, would end too late."""
        return time.perf_counter() > self._deadline - max(0, 2 * self._pass_seconds - self._grace)

    def last_call(self, status: Status) -> float:
        """When the final pass must make do without exact codes."""
        is_late = status == Status.MAX_TIME
        return self._deadline + self._grace - self._pass_seconds if is_late else math.inf
