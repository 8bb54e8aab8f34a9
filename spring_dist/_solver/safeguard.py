"""The monotone safeguard: if the objective rose, go back to the best point and take less risk.

It restarts momentum and doubles the batch. At worst a fit ends as PALM, which is monotone.
"""

import math

import numpy as np

from .._backends.shards import Shards
from .._problems.terms import Shard
from .._rows.spilled import copy_into, copy_of, stretches
from .objective import Ending, Measure, Objective
from .phases import Phase
from .state import Best, State
from .stopping import yardstick


def judge(objective: Objective, phase: Phase, state: State, measure: Measure, tol: float) -> float:
    """Accept or undo the work since the last exact measure. Returns the objective to report."""
    value, clock, best = measure.objective, state.clock, state.best
    is_finite = math.isfinite(value)
    if not (is_finite or objective.is_guarded):
        raise FloatingPointError(
            f"the fit diverged: the objective is {value} in epoch {int(clock.epochs)}. "
            "Use a larger batch_size, or step='auto', which guards against this"
        )
    if is_finite and not measure.is_exact:
        clock.needs_full_pass = True
        return min(value, best.objective)
    if is_finite and (value <= best.objective or not objective.is_guarded):
        state.best = Best(dict(state.point), value, is_current=True)
        state.trail.append(value)
        return value
    if is_finite and clock.epochs < best.trial_until:
        return best.objective

    tolerated = tol * yardstick(objective, state) if state.trail else 0.0
    if value - best.objective <= max(tolerated, measure.rounding):
        state.trail.append(best.objective)  # That is no progress, and no sign of trouble either.
        return best.objective
    if any(update.batch(clock) < 1 for update in phase.updates):
        clock.batch_growth *= 2
    elif clock.since_restart <= 1:
        clock.damping /= 2
    restore(objective.shards, state)
    return best.objective if math.isfinite(best.objective) else value


def finish(objective: Objective, state: State) -> Ending:
    """`Objective.finish`, at the best point if the work since the last exact measure did harm."""
    with np.errstate(over="ignore", invalid="ignore"):
        is_no_better = state.history and state.history[-1].objective >= state.best.objective
        if objective.is_guarded and is_no_better and not state.best.is_current:
            restore(objective.shards, state)
        ending = objective.finish(state)
        is_sound = math.isfinite(ending.objective) and ending.objective <= state.best.objective
        if objective.is_guarded and not (state.best.is_current or is_sound):
            restore(objective.shards, state)
            ending = objective.finish(state)
    return ending


def allow_for_upsets(shards: Shards, state: State) -> None:
    """New shards lack the old ones' local blocks, so the best objective may be out of reach."""
    if shards.upsets > state.upsets:
        state.upsets, state.best.objective = shards.upsets, math.inf
        state.trail, state.converged_by = [], None


def leave_best(objective: Objective, state: State) -> None:
    """Call it before any block changes. The copy is dear, and the last point needs none."""
    if objective.is_guarded and state.best.is_current and not state.best.has_local_blocks:
        objective.shards.sum(set_aside, "best")
        state.best.has_local_blocks = True
    state.best.is_current = False


def restore(shards: Shards, state: State) -> None:
    state.point, state.best.is_current = dict(state.best.point), True
    shards.sum(put_back, "best")
    state.clock.restart()


def set_aside(shard: Shard, place: str) -> None:
    by_row = shard.memory["by row"]
    for name, value in shard.local.items():
        spare = by_row.get(f"{place} {name}")
        if spare is not None and spare.dtype == value.dtype:
            copy_into(spare, value)
        else:
            by_row[f"{place} {name}"] = copy_of(value)


def put_back(shard: Shard, place: str) -> None:
    by_row = shard.memory["by row"]
    for name, value in shard.local.items():
        if f"{place} {name}" in by_row:
            copy_into(value, by_row[f"{place} {name}"])
        else:  # It was made after the last `set_aside`, and need only be fit to start from.
            for span in stretches(value):
                value[span] = np.nan_to_num(value[span], nan=0, posinf=0, neginf=0)
    by_row.pop("losses", None)
