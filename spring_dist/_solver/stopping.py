"""The stopping rules."""

import numpy as np

from .scheme import Scheme
from .settings import Settings
from .state import State

_SHORTEST_WINDOW = 2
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
    ceiling = max(state.trail) if ceiling is None else ceiling
    eps = max((float(np.finfo(x.dtype).eps) for x in state.point.values()), default=2e-16)
    return max(min(abs(objective), ceiling - objective), 100 * eps * abs(objective), eps * ceiling)
