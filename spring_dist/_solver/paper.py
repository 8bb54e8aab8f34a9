"""A factorization under the paper's step rules: both factors move in every round."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._backends.shards import Shards
from .._problems.codes import attach, ensure_codes
from .._problems.factorization import CODES, COMPONENTS, Factorization
from .._problems.factors import FactorTerms
from .._problems.matrix_shard import MatrixShard
from .._types import Array, Point
from ..prox import Prox
from .blockwise import BlockPlan, BlockwiseObjective, sampling_for
from .fast import exact_ending
from .objective import Ending, Measure
from .phases import Move
from .schedules import Workload
from .settings import Settings
from .state import State
from .tables import check_tables
from .timer import Timer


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


class PaperObjective(BlockwiseObjective):
    def __init__(
        self,
        shards: Shards,
        problem: Factorization,
        settings: Settings,
        work: Workload,
        timer: Timer,
    ) -> None:
        sampling = sampling_for(settings, settings.method, settings.batch_size, work.n_rows, True)
        if sampling.has_table:
            row_bytes = 2 * work.n_columns * work.itemsize
            sizes = [row_bytes * (stop - start) for start, stop in pairwise(shards.bounds)]
            check_tables(shards, sizes, settings, "or step='metric', whose table is the codes")
        plans = [
            BlockPlan(COMPONENTS, _ComponentPenalty(problem), sampling, work.n_rows),
            BlockPlan(CODES, _CodePenalty(problem), sampling, work.n_columns, "columns"),
        ]
        super().__init__(shards, plans, settings)
        self.problem, self._timer = problem, timer
        squares, self.magnitude = shards.install("problem", _attach, problem)
        self.null_loss = problem.datafit.null_loss(squares)

    def prepare(self, state: State) -> None:
        self.shards.install("codes", ensure_codes, state.point[COMPONENTS])

    def measure(self, state: State, moves: Sequence[Move]) -> Measure:
        x = state.point[COMPONENTS]
        loss, code_penalty, squares = self.shards.sum(_parts, x)
        if not np.isfinite(loss + code_penalty + squares.sum() + x.sum()):  # Gaps would hide a NaN.
            return Measure(float("nan"))
        self.shards.remember("codes", ensure_codes, x)
        return Measure(loss + code_penalty + self.problem.component_penalty(squares).value(x))

    def finish(self, state: State) -> Ending:
        gradient_map, x = self.gradient_map(state), state.point[COMPONENTS]
        self.shards.forget("codes")
        ending = exact_ending(self.shards, self.problem, x, self._timer, state.reports)
        return ending._replace(gradient_map=gradient_map)


def _attach(shard: MatrixShard, problem: Factorization) -> tuple[float, float]:
    sums = attach(shard, problem)
    shard.terms = {name: FactorTerms(shard, name) for name in (COMPONENTS, CODES)}
    return sums


def _code_squares(shard: MatrixShard) -> Array:
    return np.einsum("ik,ik->k", shard.local[CODES], shard.local[CODES])


def _parts(shard: MatrixShard, x: Array) -> tuple[float, float, Array]:
    terms = shard.terms[COMPONENTS]
    assert isinstance(terms, FactorTerms)
    with np.errstate(over="ignore", invalid="ignore"):
        loss = terms.loss(shard.local | {COMPONENTS: x}, None)
        return loss, shard.problem.code_prox.value(shard.local[CODES]), _code_squares(shard)
