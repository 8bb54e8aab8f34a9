"""A factorization under the paper's step rules: both factors move in every iteration."""

import math
from dataclasses import dataclass

import numpy as np

from .._backends.cluster import Cluster, Shards
from .._problems.factorization import CODES, COMPONENTS, Factorization, MatrixShard
from .._problems.factors import FactorTerms
from .._problems.on_shards import attach, ensure_codes
from .._types import Array, Point
from ..prox import Prox
from .blockwise import BlockPlan, BlockwiseScheme, check_tables
from .choices import Workload, for_gradients
from .metric import settle
from .scheme import Ending, Measure
from .settings import Settings
from .state import State


@dataclass(frozen=True)
class _ComponentPenalty:
    problem: Factorization

    def __call__(self, shards: Shards, point: Point) -> Prox:
        return self.problem.component_penalty(shards.sum(_code_squares))


@dataclass(frozen=True)
class _CodePenalty:
    problem: Factorization

    def __call__(self, shards: Shards, point: Point) -> Prox:
        return self.problem.code_penalty(point[COMPONENTS])


class PaperScheme(BlockwiseScheme):
    def __init__(
        self,
        cluster: Cluster,
        problem: Factorization,
        settings: Settings,
        work: Workload,
    ) -> None:
        choice = for_gradients(settings, settings.method, settings.batch_size, work.n_rows, True)
        if choice.estimator(settings).has_table:
            check_tables(
                cluster, work.dense_sizes(2), settings, "or step='metric', whose table is the codes"
            )
        plans = [
            BlockPlan(COMPONENTS, _ComponentPenalty(problem), choice, work.n_rows),
            BlockPlan(CODES, _CodePenalty(problem), choice, work.n_columns, "columns"),
        ]
        super().__init__(cluster, work.n_rows, plans, settings)
        self.problem, self.method = problem, choice.method
        self.ceiling = cluster.install("problem", _attach, problem)

    def prepare(self, state: State) -> None:
        self.cluster.install("codes", ensure_codes, state.point[COMPONENTS])

    def measure(self, state: State, after_full_pass: bool) -> Measure:
        x = state.point[COMPONENTS]
        loss, code_penalty, squares = self.cluster.sum(_parts, x)
        if not np.isfinite(loss + code_penalty + squares.sum() + x.sum()):  # Gaps would hide a NaN.
            return Measure(float("nan"))
        self.cluster.remember("codes", ensure_codes, x)
        return Measure(loss + self.problem.penalties(x, squares, code_penalty))

    def finish(self, state: State, deadline: float = math.inf) -> Ending:
        gradient_map = self.gradient_map(state)
        objective, self.loss, self.statistics = settle(
            self.cluster, self.problem, state.point[COMPONENTS], deadline
        )
        return Ending(objective, gradient_map)


def _attach(shard: MatrixShard, problem: Factorization) -> float:
    ceiling = attach(shard, problem)
    shard.terms |= {name: FactorTerms(shard, name) for name in (COMPONENTS, CODES)}
    return ceiling


def _code_squares(shard: MatrixShard) -> Array:
    return np.einsum("ik,ik->k", shard.local[CODES], shard.local[CODES])


def _parts(shard: MatrixShard, x: Array) -> tuple[float, float, Array]:
    terms = shard.terms[COMPONENTS]
    assert isinstance(terms, FactorTerms)
    with np.errstate(over="ignore", invalid="ignore"):
        loss = terms.loss(shard.local | {COMPONENTS: x}, None)
        return loss, shard.problem.code_prox.value(shard.local[CODES]), _code_squares(shard)
