"""The fast method as a scheme: one block, whose oracle solves the codes as it goes."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from .._backends.cluster import Cluster
from .._problems.factorization import COMPONENTS, Factorization
from .._problems.on_shards import attach, exact_loss, solve_codes, totals
from .._problems.penalties import is_cone
from .._types import Array
from . import guard
from .blockwise import check_tables
from .choices import Workload, for_metric, inertia_for
from .sample import PACE, GrowingSample, slight
from .scheme import Ending, Measure, Scheme
from .settings import Settings
from .state import State, Status
from .steps import Metric
from .tending import dead_components, loss_of_odd_rows, rebalanced, revived, traded
from .update import BlockUpdate

_INERTIA = 0.5
_HEAD_START = 2  # The metric step bears more inertia than iPALM's formula begins with.
_MOST_REVIVALS, _MOST_PAID_TRADES = 3, 10
_WELL_PAID = 0.9  # The share of the objective that is left after such a trade.
_TRIAL_EPOCHS = 8
# What a step may still gain after a sample, in slight gains. Under squares it ends the sample's
# noise at once, so a moderate gain earns a second try. What is left then is slow, and counts more.
_FAIR_GAINS, _NOISY_GAIN = (0.6, 0.2), 2.5
# The relative rounding that a loss may have before it costs a pass. The error can be five times it.
_PRECISION, _FINAL_PRECISION = 1e-3, 2e-4
_SINGLE_PRECISION = 2e-5  # The least share of the data that float32 can go on fitting.
_WORTH_REBALANCING = 0.005  # Of the objective.


class MetricScheme(Scheme):
    is_guarded = True
    loss, statistics = math.nan, np.empty(0)

    def __init__(
        self, cluster: Cluster, problem: Factorization, settings: Settings, work: Workload
    ) -> None:
        self.cluster, self.problem, self.n_rows = cluster, problem, work.n_rows
        ceiling = cluster.install("problem", attach, replace(problem, past=None))
        self.ceiling = None if math.isnan(ceiling) else ceiling
        self._precision = min(_PRECISION, 4 * settings.tol or _PRECISION)
        choice = for_metric(settings, problem, work)
        if problem.has_dense_table and choice.estimator(settings).has_table:
            check_tables(cluster, work.dense_sizes(1), settings, "or more machines")
        self.method, self._fraction, self._max_iter = (
            choice.method,
            choice.fraction,
            settings.max_iter,
        )
        self._sample = None
        if choice.warm_up and choice.warm_up.noisy_fraction and problem.past is None:
            limits = settings.tol, self.ceiling, problem
            self._sample = GrowingSample(cluster, choice.warm_up, *limits)
        self._slight = partial(slight, tol=settings.tol, ceiling=self.ceiling)
        self.updates = [
            BlockUpdate(
                COMPONENTS,
                0,
                choice.estimator(settings),
                choice.fraction,
                Metric(problem, cluster.team.map),
                inertia_for(settings, choice.method, _INERTIA),
                _HEAD_START,
                choice.warm_up,
                extrapolate=problem.extrapolated,
                follow_through=problem.follow_through,
                remixed=self._sample.remixed if self._sample else None,
            )
        ]

    def prepare(self, state: State) -> None:
        if self._sample is not None and not state.clock.round:
            state.clock.warm_until = math.inf
        elif self._sample is None and state.clock.is_growing:  # Resumed on other workers.
            state.clock.warm_until, state.clock.refresh = state.clock.epochs, True

    def shortcut(self, state: State) -> Ending | None:
        sample = self._sample
        if state.clock.round == 1 and self.ceiling is None and self.problem.is_majorised:
            state.clock.first_objective = np.nan_to_num(
                self.measure(state, False)[0], posinf=0
            ).item()
        if not (sample and state.clock.is_growing and sample.is_enough(state)):
            return None
        new = state.point[COMPONENTS]
        for most in _FAIR_GAINS if self.problem.is_least_squares else [1.0]:
            state.point[COMPONENTS] = new
            ending, new, gain = self._reviewed(state)
            if not most < gain <= _NOISY_GAIN or state.clock.epochs >= self._max_iter:
                break
        if not math.isfinite(ending.objective):
            return None
        state.best, state.memory[COMPONENTS]["total"] = ending.objective, self.statistics
        state.kept = dict(state.point)
        is_fair = abs(gain) <= most and not self._has_odd_rows(self.loss)
        # Copying the codes is dear, so it waits until the fit must go on, unless they are
        # penalised: then `tend` may rescale them.
        may_wait = is_fair and is_cone(self.problem.code_prox)
        if not may_wait:
            guard.keep(self, state)
        if is_fair and not self.tend(state):
            return ending
        if may_wait:
            self.cluster.sum(guard.set_aside, "kept")
        return None

    def _reviewed(self, state: State) -> tuple[Ending, Array, float]:
        """An exact pass, the step that would follow, and that step's gain over a slight one."""
        ending, x, problem = self.finish(state), state.point[COMPONENTS], self.problem
        state.oracle_calls += self.n_rows
        state.clock.epochs = state.clock.warm_until = round(state.oracle_calls / self.n_rows, 9)
        if not math.isfinite(ending.objective):
            return ending, x, math.nan
        new = problem.step(x, self.statistics, self.statistics, 1.0, self.cluster.team.map)
        gain = problem.explained(new, self.statistics) - problem.explained(x, self.statistics)
        slight = self._slight(self.loss)
        return ending, new, gain / slight if slight > 0 else math.inf if gain else 0.0

    def measure(self, state: State, after_full_pass: bool) -> Measure:
        x = state.point[COMPONENTS]
        if not np.isfinite(x).all():
            return Measure(math.nan)
        statistics = state.memory.get(COMPONENTS, {}).get("total")
        objective, _ = evaluate(
            self.cluster, self.problem, x, statistics, after_full_pass, self._precision
        )
        return objective

    def pace(self, state: State) -> float:
        if self.updates[0].is_plain(state.clock):
            return 1.0
        return min(PACE, 1 / (self._fraction * state.clock.growth))

    def tend(self, state: State) -> bool:
        x, statistics = state.point[COMPONENTS], state.memory[COMPONENTS]["total"]
        if not self.problem.is_majorised:  # Newton's step is too long only now and then.
            state.clock.damping = min(1.0, 2 * state.clock.damping)
        state.point[COMPONENTS] = state.kept[COMPONENTS] = self.problem.regauged(x, statistics)
        if x.dtype == np.float32 and 0 < state.best < _SINGLE_PRECISION * (self.ceiling or 0):
            # What is left to explain drowns in float32's rounding. The data can stay as it is.
            state.point[COMPONENTS] = state.kept[COMPONENTS] = x.astype(np.float64)
            state.memory.clear()
            state.best = math.inf
            return True
        is_dead = dead_components(self.problem, x, self.problem.with_past(statistics))
        if is_dead.any() and state.revivals < _MOST_REVIVALS:
            state.revivals += 1
            state.point[COMPONENTS] = revived(self.cluster, self.problem, x, is_dead)
            return True
        if (new := self._traded(state)) is not None:
            state.revivals, state.point[COMPONENTS] = state.revivals + 1, new
            state.clock.trial_until = state.clock.epochs + _TRIAL_EPOCHS
            return True
        balanced = rebalanced(self.cluster, self.problem, x, _WORTH_REBALANCING * state.best)
        if balanced is not None:
            state.point[COMPONENTS] = balanced
        return balanced is not None

    def _has_odd_rows(self, loss: float) -> bool:
        return loss_of_odd_rows(self.cluster, loss) > self._slight(loss)

    def _traded(self, state: State) -> Array | None:
        has_paid = bool(state.trail) and state.best < _WELL_PAID * state.trail[0]
        most = _MOST_PAID_TRADES if has_paid else _MOST_REVIVALS
        may_trade = self.problem.is_least_squares and state.revivals < most
        if not (may_trade and self._sample and self._has_odd_rows(state.best)):
            return None
        statistics = state.memory[COMPONENTS]["total"]
        return traded(self.cluster, self.problem, state.point[COMPONENTS], statistics)

    def gradient_map(self, state: State) -> float:
        x = state.point[COMPONENTS]
        statistics = self.cluster.sum(solve_codes, x, False)
        return gradient_map_at(self.problem, x, statistics)

    def finish(self, state: State, deadline: float = math.inf) -> Ending:
        x = state.point[COMPONENTS]
        if not np.isfinite(x).all():
            return Ending(math.nan, math.nan)
        is_kept = x is state.kept.get(COMPONENTS)
        is_measured = is_kept and math.isfinite(state.best)
        if is_kept and not is_measured and state.clock.round:  # The guard went back to the start.
            x = state.point[COMPONENTS] = self.problem.feasible(x)
        if self.is_tentative and is_measured and state.status == Status.CONVERGED:
            return Ending(state.best, math.nan)
        objective, self.loss, self.statistics = settle(self.cluster, self.problem, x, deadline)
        return Ending(objective, gradient_map_at(self.problem, x, self.statistics))


def settle(
    cluster: Cluster, problem: Factorization, x: Array, deadline: float
) -> tuple[float, float, Array]:
    """Solve all codes, exactly until `deadline`. Returns the objective, loss and statistics."""
    while True:
        statistics = cluster.sum(solve_codes, x, True, deadline - time.perf_counter())
        measure, loss = evaluate(cluster, problem, x, statistics, True, _FINAL_PRECISION)
        if measure.is_exact:  # It is, unless a worker was lost in between.
            return measure.objective, loss, statistics


def evaluate(
    cluster: Cluster,
    problem: Factorization,
    x: Array,
    statistics: Array | None,
    is_fresh: bool,
    precision: float,
) -> tuple[Measure, float]:
    """The objective and the loss. `is_fresh` says that `statistics` are the stored codes'."""
    offset, code_penalty, loss = cluster.sum(totals, is_fresh)
    is_exact = is_fresh and statistics is not None and not math.isnan(offset)
    squares = np.ones(x.shape[1]) if statistics is None else problem.code_squares(x, statistics)
    rounding = 0.0
    if is_exact:
        assert statistics is not None
        if problem.is_majorised:
            loss = offset - problem.explained(x, statistics, cluster.team.map)
        else:
            loss = offset = cluster.sum(exact_loss, x)
        rounding = float(np.finfo(x.dtype).eps) * abs(offset)
        if problem.is_majorised and rounding > precision * loss:
            loss = cluster.sum(exact_loss, x)
            rounding *= abs(loss / offset) ** 0.5
    penalties = problem.penalties(x, squares, code_penalty)
    if problem.past is not None:
        penalties -= problem.explained(x, problem.past)
    return Measure(loss + penalties, is_exact, 10 * rounding), loss


def gradient_map_at(problem: Factorization, x: Array, statistics: Array) -> float:
    """Only the components have a part in it, since the codes are at their minimum."""
    if not np.isfinite(statistics).all():
        return math.nan
    gamma = 0.5 / (problem.lipschitz(x, statistics) or 1.0)
    prox = problem.component_penalty(problem.code_squares(x, statistics))
    move = x - prox(x - gamma * problem.gradient(x, statistics), gamma)
    return float(np.linalg.norm(move)) / gamma
