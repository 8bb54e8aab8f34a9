"""The fast method as a scheme: one block, whose oracle solves the codes as it goes."""

import math

import numpy as np

from .._backends.cluster import Cluster
from .._problems.factorization import (
    CODES,
    COMPONENTS,
    CodeTerms,
    Factorization,
    MatrixShard,
    Visit,
    final_accuracy,
)
from .._problems.memory import Memory
from .._rows.spilled import stretches
from .._types import Array
from .blockwise import check_tables
from .choices import Workload, for_metric, inertia_for
from .scheme import Ending, Measure, Scheme
from .settings import Settings
from .state import State
from .steps import Metric
from .tending import dead_components, rebalanced, revived
from .update import BlockUpdate

_INERTIA = 0.5
_HEAD_START = 2  # The metric step bears more inertia than iPALM's formula begins with.
_LARGEST_PACE = 10.0  # Noise keeps many short rounds from being worth as many full ones.
_MOST_REVIVALS = 3
_PRECISION = 1e-3  # The worst relative error that a loss may have before it costs a pass.
_WORTH_REBALANCING = 0.005  # Of the objective.


class MetricScheme(Scheme):
    is_guarded = True

    def __init__(
        self, cluster: Cluster, problem: Factorization, settings: Settings, work: Workload
    ) -> None:
        self.cluster, self.problem, self.n_rows = cluster, problem, work.n_rows
        self.ceiling = cluster.install("problem", attach, problem)
        self._precision = min(_PRECISION, 4 * settings.tol or _PRECISION)
        choice = for_metric(settings, problem, work)
        if problem.has_dense_table and choice.estimator(settings).has_table:
            check_tables(cluster, work.dense_sizes(1), settings, "or more machines")
        self.method, self._fraction = choice.method, choice.fraction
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
            )
        ]

    def measure(self, state: State, after_full_pass: bool) -> Measure:
        x = state.point[COMPONENTS]
        if not np.isfinite(x).all():
            return Measure(math.nan)
        statistics = state.memory[COMPONENTS].get("total")
        objective, _ = evaluate(
            self.cluster, self.problem, x, statistics, after_full_pass, self._precision
        )
        return objective

    def pace(self, state: State) -> float:
        if self.updates[0].is_plain(state.clock):
            return 1.0
        return min(_LARGEST_PACE, 1 / (self._fraction * state.clock.growth))

    def tend(self, state: State) -> bool:
        x, statistics = state.point[COMPONENTS], state.memory[COMPONENTS]["total"]
        state.point[COMPONENTS] = state.kept[COMPONENTS] = self.problem.regauged(x, statistics)
        is_dead = dead_components(x, self.problem.code_squares(x, statistics))
        if is_dead.any() and state.revivals < _MOST_REVIVALS:
            state.revivals += 1
            state.point[COMPONENTS] = revived(self.cluster, self.problem, x, is_dead)
            return True
        balanced = rebalanced(self.cluster, self.problem, x, _WORTH_REBALANCING * state.best)
        if balanced is not None:
            state.point[COMPONENTS] = balanced
        return balanced is not None

    def gradient_map(self, state: State) -> float:
        x = state.point[COMPONENTS]
        statistics = self.cluster.sum(solve_codes, x, False)
        return _gradient_map(self.problem, x, statistics)

    def finish(self, state: State) -> Ending:
        x = state.point[COMPONENTS]
        if not np.isfinite(x).all():
            return Ending(math.nan, math.nan)
        objective, self.loss, self.statistics = settle(self.cluster, self.problem, x)
        return Ending(objective, _gradient_map(self.problem, x, self.statistics))


def settle(cluster: Cluster, problem: Factorization, x: Array) -> tuple[float, float, Array]:
    """Solve all codes accurately. Returns the objective, the loss and the statistics."""
    while True:
        statistics = cluster.sum(solve_codes, x, True)
        measure, loss = evaluate(cluster, problem, x, statistics, True, _PRECISION)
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
    offset, code_penalty, loss = cluster.sum(_totals, is_fresh)
    is_exact = is_fresh and statistics is not None and not math.isnan(offset)
    squares = np.ones(x.shape[1]) if statistics is None else problem.code_squares(x, statistics)
    rounding = 0.0
    if is_exact:
        assert statistics is not None
        loss = offset - problem.explained(x, statistics)
        rounding = float(np.finfo(x.dtype).eps) * offset
        if rounding > precision * loss:
            loss = cluster.sum(_residual_loss, x)
            rounding *= (loss / offset) ** 0.5
    penalties = problem.penalties(x, squares, code_penalty)
    return Measure(loss + penalties, is_exact, 10 * rounding), loss


def _gradient_map(problem: Factorization, x: Array, statistics: Array) -> float:
    """Only the components have a part in it, since the codes are at their minimum."""
    if not np.isfinite(statistics).all():
        return math.nan
    gamma = 0.5 / (problem.lipschitz(x, statistics) or 1.0)
    prox = problem.component_penalty(problem.code_squares(x, statistics))
    move = x - prox(x - gamma * problem.gradient(x, statistics), gamma)
    return float(np.linalg.norm(move)) / gamma


def code_terms(shard: MatrixShard) -> CodeTerms:
    terms = shard.terms[CODE_TERMS]
    assert isinstance(terms, CodeTerms)
    return terms


CODE_TERMS = "codes"
"""Where every factorization keeps its `CodeTerms`, whichever terms its components are moved by."""


def attach(shard: MatrixShard, problem: Factorization) -> float:
    """Set a shard up for a new fit. Returns its loss at zero."""
    shard.problem, shard.local, shard.memory, shard.updates = problem, {}, Memory(), {}
    shard.terms = dict.fromkeys((COMPONENTS, CODE_TERMS), problem.terms(shard))
    return code_terms(shard).offset()


def solve_codes(shard: MatrixShard, x: Array, stores: bool) -> Array:
    return code_terms(shard).visit(x, None, Visit(stores=stores, accuracy=final_accuracy(x.dtype)))


def ensure_codes(shard: MatrixShard, x: Array) -> None:
    """A shard that was placed again has none."""
    if CODES not in shard.local:
        solve_codes(shard, x, True)


def _totals(shard: MatrixShard, is_fresh: bool) -> tuple[float, float, float]:
    """At the stored codes: the offset and their penalty. Then the loss as of the last visits."""
    terms = code_terms(shard)
    if not (is_fresh and terms.has_codes):
        seen = shard.losses[shard.losses != np.inf]
        recent = float(seen.mean()) * shard.n_rows if len(seen) else terms.offset()
    else:
        recent = 0.0
    if not terms.has_codes:
        return math.nan, 0.0, recent
    codes, prox = shard.local[CODES], shard.problem.code_prox
    return terms.offset(), sum(prox.value(codes[span]) for span in stretches(codes)), recent


def _residual_loss(shard: MatrixShard, x: Array) -> float:
    ensure_codes(shard, x)
    return float(code_terms(shard).losses(x).sum())
