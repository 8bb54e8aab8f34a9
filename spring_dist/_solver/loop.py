"""The solver loop: the paper's algorithm 1, with a look at the objective after each epoch."""

import time
from dataclasses import replace

import numpy as np

from . import guard
from .checkpoint import Checkpoints
from .scheme import Ending, Scheme
from .settings import Settings
from .state import Progress, State, Status
from .stopping import SETTLED, Timer, has_converged


def solve(
    scheme: Scheme, state: State, settings: Settings, began: float, checkpoints: Checkpoints
) -> Ending:
    """Run until `state.status` is set. `began` is the fit's start on `time.perf_counter`."""
    timer = Timer(began, settings.max_time)
    if state.history:  # Resumed: its seconds go on from there.
        began = min(began, time.perf_counter() - state.history[-1].seconds)
    with checkpoints.on_signals(), np.errstate(over="ignore", invalid="ignore"):
        scheme.prepare(state)
        guard.allow_for_upsets(scheme, state)
        state.status = _status(scheme, state, settings, timer)
        if scheme.is_guarded and not state.kept:
            guard.keep(scheme, state)
        while state.status is None:
            if weights := scheme.cluster.better_cut():
                scheme.cut_anew(weights)
                state.clock.refresh = not state.clock.is_growing
            epoch = int(state.clock.epochs) + 1
            while True:
                checkpoints.pause(state)
                with timer.timing(state.clock):
                    is_exact = _round(scheme, state)
                if ending := scheme.shortcut(state):
                    state.trail, state.status = [ending.objective] * SETTLED, Status.CONVERGED
                    _record(scheme, state, settings, ending.objective, time.perf_counter() - began)
                    checkpoints.save(state)
                    return ending
                if state.clock.epochs >= epoch or timer.is_up:
                    break
            measure = scheme.measure(state, is_exact)
            guard.allow_for_upsets(scheme, state)
            objective = guard.judge(scheme, state, measure, settings.tol)
            _record(scheme, state, settings, objective, time.perf_counter() - began)
            state.status = _status(scheme, state, settings, timer)
        checkpoints.save(state)
    with np.errstate(over="ignore", invalid="ignore"):  # It is saved, so a signal need not wait.
        return guard.finish(scheme, state, timer.last_call(state.status))


def _round(scheme: Scheme, state: State) -> bool:
    """Move each block in turn. Returns whether all of them saw their full gradients."""
    clock = state.clock
    reports = []
    for update in scheme.updates:
        reports.append(update.advance(scheme.cluster, state.point, state.memory, replace(clock)))
        clock.lipschitz = max(clock.lipschitz, reports[-1].lipschitz)
    state.oracle_calls += sum(report.calls for report in reports)
    clock.epochs = round(state.oracle_calls / (scheme.n_rows * len(reports)), 9)
    clock.round += 1
    clock.streak += 1
    clock.refresh = False
    return all(report.is_exact for report in reports)


def _record(
    scheme: Scheme, state: State, settings: Settings, objective: float, seconds: float
) -> None:
    gradient_map = scheme.gradient_map(state) if settings.stop == "gradient_map" else None
    # A round that costs more than an epoch skips a number. One cut short by max_time gets the next.
    epoch = max(int(state.clock.epochs), state.history[-1].epoch + 1 if state.history else 1)
    progress = Progress(epoch, seconds, objective, round(state.oracle_calls), gradient_map)
    state.history.append(progress)
    announce(progress, settings)


def announce(progress: Progress, settings: Settings) -> None:
    if settings.verbose:
        epoch, seconds, objective = progress.epoch, progress.seconds, progress.objective
        print(f"epoch {epoch:4d}  {seconds:8.2f} s  objective {objective:.8g}", flush=True)
    if settings.callback is not None:
        settings.callback(progress)


def _status(scheme: Scheme, state: State, settings: Settings, timer: Timer) -> Status | None:
    if not state.history:
        return None if settings.max_iter else Status.MAX_ITER
    if has_converged(scheme, state, settings):
        return Status.CONVERGED
    if state.history[-1].epoch >= settings.max_iter:
        return Status.MAX_ITER
    return Status.MAX_TIME if timer.is_up else None
