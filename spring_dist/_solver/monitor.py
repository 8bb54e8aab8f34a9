"""What happens between rounds: counting, measuring, reporting, saving and changing phase."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from . import safeguard
from .checkpoint import Checkpoints
from .objective import Objective
from .phases import Move, Phase, Round, Verdict, first_main_phase
from .progress_bar import current_bar
from .settings import Settings
from .state import PhaseReport, Progress, State, Status
from .timer import Timer


class Monitor:
    def __init__(
        self, objective: Objective, settings: Settings, timer: Timer, checkpoints: Checkpoints
    ) -> None:
        self.shards, self._objective, self._settings = objective.shards, objective, settings
        self._timer, self._checkpoints = timer, checkpoints
        self._round_began, self._has_new_epoch = 0.0, True

    @contextmanager
    def watching(self, phases: Sequence[Phase], state: State) -> Iterator[None]:
        if state.history:  # It was resumed, and its seconds go on from there.
            resumed = time.perf_counter() - state.history[-1].seconds
            self._timer.began = min(self._timer.began, resumed)
        with self._checkpoints.on_signals(), np.errstate(over="ignore", invalid="ignore"):
            self._objective.prepare(state)
            safeguard.allow_for_upsets(self.shards, state)
            if not state.best.point:
                state.best.point, state.best.is_current = dict(state.point), True
            state.status = self._status(state)
            yield
            self._checkpoints.save(state)

    def before_round(self, state: State) -> None:
        if self._has_new_epoch and (weights := self.shards.better_cut()):
            self._objective.cut_anew(weights)
            state.clock.needs_full_pass = True
        self._checkpoints.pause(state)
        safeguard.leave_best(self._objective, state)
        state.converged_by, self._round_began = None, time.perf_counter()

    def after_round(self, phases: Sequence[Phase], state: State, moves: Sequence[Move]) -> None:
        phase, epoch = phases[state.phase], int(state.clock.epochs)
        report = self._count(phase, state, moves)
        if bar := current_bar.get():
            bar.show_phase(phase.name)
        self._has_new_epoch = state.clock.epochs >= epoch + 1 or self._timer.is_up
        is_unmeasured = state.clock.round == 1 or not self._has_new_epoch
        if is_unmeasured and (estimate := self._objective.estimate(state, moves)) is not None:
            report.note(estimate, self._timer.seconds)
        if self._has_new_epoch:
            report.note(self._end_epoch(phase, state, moves), self._timer.seconds)

        last = Round(moves, self._has_new_epoch)
        verdict = next(filter(None, (rule(state, last) for rule in phase.rules)), None)
        if verdict == Verdict.CONVERGED:
            state.converged_by = [self._settings.stop, float(self._settings.tol)]
        elif verdict is not None:
            is_next = verdict == Verdict.NEXT_PHASE
            state.phase = state.phase + 1 if is_next else first_main_phase(phases)
            state.memory, state.clock.phase_round = {}, 0
        if self._has_new_epoch or verdict == Verdict.CONVERGED:
            state.status = self._status(state)
        report.seconds += time.perf_counter() - self._round_began

    def _count(self, phase: Phase, state: State, moves: Sequence[Move]) -> PhaseReport:
        clock, rows = state.clock, sum(move.rows for move in moves)
        if not (clock.phase_round and state.reports and state.reports[-1].name == phase.name):
            state.reports.append(PhaseReport(phase.name))
        report = state.reports[-1]
        report.rounds, report.rows = report.rounds + 1, report.rows + round(rows / len(moves))

        state.oracle_calls += rows
        epochs = round(state.oracle_calls / (self.shards.bounds[-1] * len(moves)), 9)
        self._timer.note_round(time.perf_counter() - self._round_began, epochs - clock.epochs)
        clock.epochs, clock.round, clock.needs_full_pass = epochs, clock.round + 1, False
        clock.phase_round, clock.since_restart = clock.phase_round + 1, clock.since_restart + 1
        return report

    def _end_epoch(self, phase: Phase, state: State, moves: Sequence[Move]) -> float:
        """Returns the objective, as the history has it."""
        objective, settings = self._objective, self._settings
        measure, best = objective.measure(state, moves), state.best
        safeguard.allow_for_upsets(self.shards, state)
        value = safeguard.judge(objective, phase, state, measure, settings.tol)
        if state.best is not best and objective.repair(state, moves):
            state.trail = [value]
            state.clock.restart()

        gradient_map = objective.gradient_map(state) if settings.stop == "gradient_map" else None
        # A round that costs more than an epoch skips a number. One cut short gets the next.
        epoch = max(int(state.clock.epochs), state.history[-1].epoch + 1 if state.history else 1)
        progress = Progress(
            epoch, self._timer.seconds, value, round(state.oracle_calls), gradient_map
        )
        state.history.append(progress)
        announce(progress, settings)
        return value

    def _status(self, state: State) -> Status | None:
        settings = self._settings
        if not state.history:
            return None if settings.max_iter else Status.MAX_ITER
        stop, tol = state.converged_by or (None, 0.0)
        if stop == settings.stop and tol <= settings.tol:
            return Status.CONVERGED
        if state.history[-1].epoch >= settings.max_iter:
            return Status.MAX_ITER
        return Status.MAX_TIME if self._timer.is_up else None


def announce(progress: Progress, settings: Settings) -> None:
    if settings.verbose and (bar := current_bar.get()):
        bar.show_epoch(progress)
    elif settings.verbose:
        epoch, seconds, objective = progress.epoch, progress.seconds, progress.objective
        print(f"epoch {epoch:4d}  {seconds:8.2f} s  objective {objective:.8g}", flush=True)
    if settings.callback is not None:
        settings.callback(progress)
