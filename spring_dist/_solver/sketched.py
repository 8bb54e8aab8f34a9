"""NMF of a matrix that is itself a product, `left @ right.T`, such as a sketch of the data.

It runs the ordinary loop on such rows. A round costs by the rows plus the columns, so the
coordinator can afford many.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backends.shards import LocalShard, Shards
from .._datafits.squared import LeastSquares
from .._kernels.arrays import combination
from .._kernels.dense import matmul, transposed_matmul
from .._kernels.entrywise import column_growth, slope_along
from .._problems.codes import attach
from .._problems.factorization import CODES, COMPONENTS, Factorization
from .._problems.matrix_shard import MatrixShard
from .._rows.low_rank import LowRankRows
from .._types import Array
from ..prox import NonNegative
from .checkpoint import Checkpoints
from .estimators import Estimator
from .loop import BlockUpdate, solve
from .momentum import Momentum, Nesterov
from .monitor import Monitor
from .objective import Ending, Measure, Objective
from .phases import FixedBatch, Move, Phase, Round, Verdict
from .settings import Settings
from .state import Clock, PhaseReport, State
from .steps import Metric
from .timer import Timer

NAME = "sketch"
OVER_RELAXATION = 0.6  # Well below 1, so that what a step solves exactly soon stops swinging.

_PROBLEM = Factorization(LeastSquares(), NonNegative(), NonNegative(), True)
_STEADY_MOMENTUM = 0.7
_ROUNDS_PER_CHECK = 4
_ROUNDING = 1e-6  # Of the null loss.


class Fitted(NamedTuple):
    x: Array
    codes: Array
    report: PhaseReport


def fit_product(
    left: Array,
    right: Array,
    x: Array,
    n_rounds: int,
    tol: float = 0.0,
    *,
    unexplained: float = 0.0,
    timer: Timer | None = None,
) -> Fitted:
    """At most `n_rounds` from the components `x`. The columns of `right` may have any lengths.

    With a `tol` this is iPALM. A fixed number of rounds has a constant momentum, with which fewer
    random starts agree on a sketch's errors. `unexplained` is the loss that the product leaves of
    the data that it stands for.
    """
    squares = np.vecdot(matmul(left, transposed_matmul(right, right)), left).astype(np.float64)
    squares += 2 * unexplained / len(left)
    shard = MatrixShard(0, 0, LowRankRows(left, right), squares)
    objective = _ProductObjective(LocalShard(shard))
    momentum = Momentum(_STEADY_MOMENTUM, formula=_PROBLEM.extrapolate)
    if tol:
        momentum = Nesterov(offset=2, over_relaxation=OVER_RELAXATION, formula=_PROBLEM.extrapolate)
    update = BlockUpdate(COMPONENTS, 0, Estimator(), FixedBatch(), momentum, Metric(_PROBLEM))
    rules = [_SmallSlope(tol, _ROUNDING * objective.magnitude)] if tol else []
    state = State({COMPONENTS: np.ascontiguousarray(x)}, Clock(0))
    timer, nowhere = timer or Timer(time.perf_counter(), None), Checkpoints(None, objective.shards)
    monitor = Monitor(objective, Settings(max_iter=n_rounds), timer, nowhere)
    solve([Phase(NAME, [update], rules)], state, monitor)
    shard.terms.clear()  # They refer back to it, which would keep its arrays until a collection.
    return Fitted(state.point[COMPONENTS], shard.local[CODES], state.reports[0])


class _ProductObjective(Objective):
    """Only a start comes of it, so it has no safeguard, and is measured only where that is free."""

    is_guarded = False

    def __init__(self, shards: Shards) -> None:
        self.shards, self.magnitude = shards, shards.sum(attach, _PROBLEM)[1]

    def measure(self, state: State, moves: Sequence[Move]) -> Measure:
        return Measure(moves[0].estimate.loss)

    def gradient_map(self, state: State) -> float:
        return math.nan

    def finish(self, state: State) -> Ending:
        return Ending(state.trail[-1])


@dataclass(frozen=True)
class _SmallSlope:
    """A round's gain is its slope times its move, since two losses differ mostly by rounding."""

    tol: float
    least_loss: float

    def __call__(self, state: State, last: Round) -> Verdict | None:
        if state.clock.round % _ROUNDS_PER_CHECK:
            return None
        new, (*_, before, ahead, statistics) = state.point[COMPONENTS], last.moves[0]
        assert before is not None and ahead is not None
        slopes = matmul(combination(new, 1, ahead, -1), statistics.gram)
        gain = slope_along(slopes, before * column_growth(new, before), new)
        is_small = abs(gain) <= self.tol * max(statistics.loss, self.least_loss)
        return Verdict.CONVERGED if is_small else None
