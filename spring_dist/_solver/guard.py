"""The guard against divergence: if the objective rose, go back and take less risk.

It resets inertia and doubles the batch, so at worst it ends as PALM, which is monotone.
"""

import math
from typing import Literal

import numpy as np

from .._problems.terms import Shard
from .._rows.spilled import copy_into, copy_of, stretches
from .._types import Point
from .scheme import Ending, Measure, Scheme
from .state import State
from .stopping import yardstick

Place = Literal["kept", "probed"]


def judge(scheme: Scheme, state: State, measure: Measure, tol: float) -> float:
    """Accept or undo the work since the last exact measure. Returns the objective to report."""
    objective, clock = measure.objective, state.clock
    if not math.isfinite(objective) and not scheme.is_guarded:
        raise FloatingPointError(
            f"the fit diverged: the objective is {objective} in epoch {int(clock.epochs)}. "
            "Use a larger batch_size, or step='auto', which guards against this"
        )
    if math.isfinite(objective) and not measure.is_exact:
        clock.refresh = not clock.is_growing
        return min(objective, state.best)
    if not scheme.is_guarded or (math.isfinite(objective) and objective <= state.best):
        state.trail.append(objective)
        clock.trial_until = 0.0
        if scheme.is_guarded:
            state.best = objective
            keep(scheme, state)
        if scheme.tend(state):
            state.trail, clock.streak, clock.refresh = [objective], 0, True
        return objective
    if math.isfinite(objective) and clock.epochs < clock.trial_until:
        return state.best
    tolerated = tol * yardstick(state, scheme.ceiling) if state.trail else 0.0
    is_slight = objective - state.best <= max(tolerated, measure.rounding)
    if is_slight:
        state.trail.append(state.best)  # No progress, which is no sign of trouble.
    if not all(update.is_plain(clock) for update in scheme.updates):
        clock.growth *= 2
    elif clock.streak <= 1 and not is_slight:
        clock.damping /= 2
    restore(scheme, state)
    return state.best if math.isfinite(state.best) else objective


def finish(scheme: Scheme, state: State, deadline: float) -> Ending:
    """`Scheme.finish`, at the best point if the work since the last exact measure did harm."""
    ending = scheme.finish(state, deadline)
    is_unproven = any(x is not state.kept.get(name) for name, x in state.point.items())
    is_sound = math.isfinite(ending.objective) and ending.objective <= state.best
    if scheme.is_guarded and is_unproven and not is_sound:
        restore(scheme, state)
        ending = scheme.finish(state, deadline)
    return ending


def allow_for_upsets(scheme: Scheme, state: State) -> None:
    """New shards lack the old ones' local blocks, so the best objective may be out of reach."""
    if scheme.cluster.upsets > state.upsets:
        state.upsets, state.best, state.trail = scheme.cluster.upsets, math.inf, []


def keep(scheme: Scheme, state: State) -> None:
    state.kept = dict(state.point)
    scheme.cluster.sum(set_aside, "kept")


def restore(scheme: Scheme, state: State) -> None:
    state.point = dict(state.kept)
    scheme.cluster.sum(put_back, "kept")
    state.clock.streak, state.clock.refresh = 0, True


def set_aside(shard: Shard, place: Place) -> None:
    spares: Point = getattr(shard.memory, place)
    for name, value in shard.local.items():
        if name in spares and spares[name].dtype == value.dtype:
            copy_into(spares[name], value)
        else:
            spares[name] = copy_of(value)


def put_back(shard: Shard, place: Place) -> None:
    spares: Point = getattr(shard.memory, place)
    for name, value in shard.local.items():
        if name in spares:
            copy_into(value, spares[name])
        else:  # It was made after the last `set_aside`, and need only be fit to start from.
            for span in stretches(value):
                value[span] = np.nan_to_num(value[span], nan=0, posinf=0, neginf=0)
    shard.memory.losses = None
