"""The fast method's objective: a function of the components alone, with the codes solved for."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._backends.shards import Shards
from .._backends.team import spread
from .._datafits import Statistics
from .._kernels.arrays import is_finite
from .._problems.codes import attach, exact_loss, recent_loss, solve_codes
from .._problems.factorization import COMPONENTS, Factorization
from .._rows.rows import spans
from .._subproblems.penalties import separable
from .._types import Array, Point
from . import safeguard
from .objective import Ending, Measure, Objective
from .phases import BatchSchedule, FixedBatch, Move
from .reinitialisation import for_rare_rows, revived
from .rescaling import rescale_codes, scales_for_penalties
from .settings import Settings
from .state import Clock, Memory, PhaseReport, State
from .timer import Timer

# The relative rounding that a loss may have before it costs a pass. The error can be five times it.
_PRECISION, _FINAL_PRECISION = 1e-3, 2e-4
_CACHED_ENTRIES = 1 << 16
FLOAT32_FLOOR = 4e-5  # The least share of the data that float32 can go on fitting.


class FastObjective(Objective):
    is_guarded = True

    def __init__(
        self, shards: Shards, problem: Factorization, settings: Settings, timer: Timer
    ) -> None:
        self.shards, self.problem, self.timer, self.tol = shards, problem, timer, settings.tol
        squares, self.magnitude = shards.install("problem", attach, replace(problem, past=None))
        self.null_loss = problem.datafit.null_loss(squares)
        self.exact: tuple[Array, Ending] | None = None
        """The components of the last pass for exact codes, and what it found."""

    def prepare(self, state: State) -> None:
        x, reports = state.point[COMPONENTS], state.reports
        if not state.clock.round and reports and self._needs_float64(x, reports[-1].objectives[-1]):
            state.point[COMPONENTS] = x.astype(np.float64)

    def _needs_float64(self, x: Array, objective: float) -> bool:
        """Whether what is left to explain drowns in float32's rounding. The data stays as it is."""
        return x.dtype == np.float32 and 0 < objective < FLOAT32_FLOOR * (self.null_loss or 0)

    def exact_ending_at(self, x: Array) -> Ending | None:
        return self.exact[1] if self.exact and self.exact[0] is x else None

    def estimate(self, state: State, moves: Sequence[Move]) -> float | None:
        """A batch of the estimators that reduce variance sums differences, and tells nothing."""
        (move,), is_sgd = moves, state.reports[-1].name == "sgd"
        if move.before is None or not (
            (is_sgd or move.is_full) and math.isfinite(move.estimate.loss)
        ):
            return None
        return move.estimate.loss + _penalties(self.problem, move.before, move.estimate)

    def measure(self, state: State, moves: Sequence[Move]) -> Measure:
        x, (move,) = state.point[COMPONENTS], moves
        if not is_finite(x):
            return Measure(math.nan)
        if (known := self.exact_ending_at(x)) is not None:
            return Measure(known.objective)
        if move.is_full and move.ahead is not None:
            precision = min(_PRECISION, 4 * self.tol or _PRECISION)
            given = self.shards, self.problem, x, move.ahead, move.estimate
            return _evaluate(*given, self.magnitude, precision)[0]
        # The stored codes go stale as the components' scales drift, so this is only an estimate.
        total, count = self.shards.sum(recent_loss)
        loss = total * self.shards.bounds[-1] / count if count else self.null_loss or 0.0
        return Measure(loss + _penalties(self.problem, x, move.estimate), is_exact=False)

    def repair(self, state: State, moves: Sequence[Move]) -> bool:
        """Make the moves that alternating steps make slowly or never."""
        problem, best, statistics = self.problem, state.best, moves[0].estimate
        if not problem.datafit.is_majorised:  # Newton's step is too long only now and then.
            state.clock.damping = min(1.0, 2 * state.clock.damping)
        x = problem.normalised(state.point[COMPONENTS], statistics)
        state.point[COMPONENTS] = best.point[COMPONENTS] = x

        if self._needs_float64(x, best.objective):
            state.point[COMPONENTS] = best.point[COMPONENTS] = x.astype(np.float64)
            state.memory, best.objective = {}, math.inf
            return True
        new = revived(self.shards, problem, state, statistics)
        new = for_rare_rows(self.shards, problem, state, self.small_gain) if new is None else new
        if new is not None:
            safeguard.leave_best(self, state)
            state.point[COMPONENTS] = new
            return True
        if (scales := scales_for_penalties(self.shards, problem, x, best.objective)) is not None:
            safeguard.leave_best(self, state)
            self.shards.sum(rescale_codes, scales)
            state.point[COMPONENTS] = x * scales
            return True
        return False

    def small_gain(self, loss: float) -> float:
        """`tol` times this loss, or times what the fit has taken off it if that is less."""
        return self.tol * min(loss, (self.null_loss or math.inf) - loss)

    def gradient_map(self, state: State) -> float:
        x = state.point[COMPONENTS]
        return _gradient_map(self.problem, x, self.shards.sum(solve_codes, x, False, math.inf)[0])

    def finish(self, state: State) -> Ending:
        """A point that has been measured needs no pass. Its codes may then still be rough."""
        x, best = state.point[COMPONENTS], state.best
        if not is_finite(x):
            return Ending(math.nan)
        if best.is_current and math.isfinite(best.objective):
            return self.exact_ending_at(x) or Ending(best.objective)
        if best.is_current and state.clock.round:  # The safeguard went back to the start.
            x = state.point[COMPONENTS] = self.problem.feasible(x)
        return exact_ending(self.shards, self.problem, x, self.timer, state.reports)


@dataclass(frozen=True)
class ExactCodesUpdate:
    """A full pass that solves the codes exactly, and leaves the components where they are."""

    objective: FastObjective
    batch: BatchSchedule = field(default_factory=FixedBatch)

    def advance(self, shards: Shards, point: Point, memories: Memory, clock: Clock) -> Move:
        own, x = self.objective, point[COMPONENTS]
        ending = exact_ending(shards, own.problem, x, own.timer, [])
        own.exact = x, ending
        return Move(shards.bounds[-1], True, 0.0, x, x, ending.statistics)


def exact_ending(
    shards: Shards,
    problem: Factorization,
    x: Array,
    timer: Timer,
    reports: list[PhaseReport],
) -> Ending:
    """Solve all the codes, exactly while there is time, and add that pass to `reports`."""
    began = time.perf_counter()
    statistics, magnitude = shards.sum(solve_codes, x, True, timer.seconds_for_exact_codes)
    measure, loss = _evaluate(shards, problem, x, x, statistics, magnitude, _FINAL_PRECISION)
    reports.append(PhaseReport("exact codes", 1, shards.bounds[-1], time.perf_counter() - began))
    reports[-1].note(measure.objective, timer.seconds)
    return Ending(measure.objective, _gradient_map(problem, x, statistics), loss, statistics)


def _evaluate(
    shards: Shards,
    problem: Factorization,
    x: Array,
    at: Array,
    statistics: Statistics,
    magnitude: float,
    precision: float,
) -> tuple[Measure, float]:
    """The objective and the loss at `x`, with the codes that gave these statistics `at` a point."""
    rounding = float(np.finfo(x.dtype).eps) * magnitude
    if x is not at and not problem.datafit.is_majorised:
        loss = shards.sum(exact_loss, x)
        rounding = float(np.finfo(x.dtype).eps) * abs(loss)
    else:
        loss = statistics.loss + (0.0 if x is at else statistics.change(at, x))
        if rounding > precision * loss:
            loss = shards.sum(exact_loss, x)
            rounding *= abs(loss / magnitude) ** 0.5 if magnitude else 0.0
    return Measure(loss + _penalties(problem, x, statistics), True, 10 * rounding), loss


def _penalties(problem: Factorization, x: Array, statistics: Statistics) -> float:
    value = statistics.code_penalty + problem.component_penalty(statistics.code_squares).value(x)
    if problem.past is not None:
        value += problem.past.statistics.change(problem.past.x, x)
    return value


def _gradient_map(problem: Factorization, x: Array, statistics: Statistics) -> float:
    """Only the components have a part in it, since the codes are at their minimum."""
    gradient = statistics.gradient(x)
    if not is_finite(gradient):
        return math.nan
    gamma = 0.5 / (statistics.lipschitz(x) or 1.0)
    prox = problem.component_penalty(statistics.code_squares)

    def squares(rows: slice) -> float:
        move = x[rows] - prox(x[rows] - gamma * gradient[rows], gamma)
        return float(np.linalg.norm(move)) ** 2

    height = len(x) if separable(prox) is None else max(1, _CACHED_ENTRIES // x.shape[1])
    return math.sqrt(sum(spread(squares, list(spans(len(x), None, height))))) / gamma
