"""The fast method's work on a shard: solve some rows' codes, and sum their statistics.

The codes are a function of the components, so the estimators see a problem of one block.
"""

import math
import time
import weakref
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from .._datafits import CodeProblem, Statistics
from .._kernels.arrays import put_rows
from .._kernels.coordinate_descent import Accuracy
from .._rows.spilled import parts_of, stretches
from .._subproblems import exact_accuracy
from .._subproblems.penalties import separable
from .._types import Array, Index, Key, Point
from .factorization import CODES, COMPONENTS, Factorization
from .integrative import loss_over_batches, over_batches
from .matrix_shard import MatrixShard
from .terms import MOST_RUNS, Batch, Terms

_WARM_ACCURACY = Accuracy(sweeps=12, slowdown=0.02)
_COLD_ACCURACY = Accuracy(20, 3e-4, 1e-7)  # Rougher codes would bias SGD's steps.
_N_GROUPS = 20


class Visit(NamedTuple):
    """What a pass over some rows does."""

    accuracy: Accuracy = _WARM_ACCURACY
    stores: bool = True
    """Whether the new codes take the place of the stored ones."""
    subtracts: bool = False
    """Whether to take off the statistics of the stored codes."""
    wants_statistics: bool = True
    steps_batches: bool = False
    """Whether the batches' own components take a step, in integrative NMF."""
    deadline: float = math.inf
    """On `time.monotonic`. After it, codes are no longer made exact."""


def visit(shard: MatrixShard, x: Array, chosen: Array | None, how: Visit) -> Statistics:
    """Solve the chosen rows' codes, note their losses, and return their statistics."""
    stored = table = shard.local.get(CODES)
    # Only a full pass begins a table, so that it never has holes.
    if chosen is None and how.stores and (stored is None or stored.dtype != x.dtype):
        table = shard.new_table(x)
    if stored is None and chosen is not None:
        how = how._replace(accuracy=_COLD_ACCURACY)
    work = partial(_visit_rows, shard, how, stored, table if how.stores else None, shard.losses)
    problem = shard.problem
    is_compiled = problem.datafit.is_compiled and separable(problem.code_prox) is not None

    def solve_rows(own: CodeProblem, rows: Index | None) -> Statistics:
        return reduce(add, shard.data.on_threads(partial(work, own), rows, is_compiled))

    if problem.is_integrative:
        with np.errstate(all="ignore"):
            statistics = over_batches(shard, x, chosen, solve_rows, how.steps_batches)
    else:
        statistics = solve_rows(shard.code_problem(x), chosen)
    if table is not None:
        shard.local[CODES] = table
    return statistics


def _visit_rows(
    shard: MatrixShard,
    how: Visit,
    stored: Array | None,
    table: Array | None,
    row_losses: Array,
    problem: CodeProblem,
    batch: Index | None,
) -> Statistics:
    accuracy, loss, code_penalty = how.accuracy, 0.0, 0.0
    with np.errstate(all="ignore"):  # Divergence is for the safeguard to find.
        current = shard.begin(problem, accuracy.is_exact)
        for index, tile in current.tiles(batch):
            if accuracy.is_exact and time.monotonic() > how.deadline:
                accuracy = _WARM_ACCURACY
            old = None if stored is None else current.stored(stored, index)
            codes = current.solve(index, tile, old, accuracy)
            if how.wants_statistics:
                weigh, less = shard.weigher(index), old if how.subtracts else None
                row_losses[index] = losses = weigh(current.add(index, tile, codes, weigh, less))
                if not how.subtracts:
                    loss += float(losses.sum())
                    code_penalty += current.penalty(shard.problem.code_prox, codes, weigh)
            if table is not None:
                put_rows(table, index, codes)
        statistics = current.statistics()
    statistics.loss, statistics.code_penalty = loss, code_penalty
    return statistics


class CodeTerms(Terms):
    """Each row's statistics, at its code as solved anew from the stored one."""

    shard: MatrixShard

    def __init__(self, shard: MatrixShard) -> None:
        super().__init__(shard, COMPONENTS)
        self._codes_are_table = shard.problem.datafit.codes_are_table
        self.run = -(-shard.n_rows // (_N_GROUPS * MOST_RUNS))

    def draw(self, key: Key, fraction: float) -> Batch:
        self.n_groups = None if self.state.table is None else len(self.state.table)
        return super().draw(key, fraction)

    def sum(self, point: Point, chosen: Array | None) -> Statistics:
        return visit(self.shard, point[COMPONENTS], chosen, Visit())

    def full_pass(self, point: Point) -> Statistics:
        return visit(self.shard, point[COMPONENTS], None, Visit(steps_batches=True))

    def tabulate(self, point: Point) -> Statistics:
        x, stored = point[COMPONENTS], self.shard.local.get(CODES)
        if self._codes_are_table:
            return self.full_pass(point)
        if stored is None or stored.dtype != x.dtype:
            visit(self.shard, x, None, Visit(wants_statistics=False))
        self.n_groups = min(_N_GROUPS, self.shard.n_rows)
        return super().tabulate(point)

    def exchange(self, point: Point, chosen: Array | None) -> Statistics:
        if self._codes_are_table:
            return visit(self.shard, point[COMPONENTS], chosen, Visit(subtracts=True))
        return super().exchange(point, chosen)

    def move_anchor(self, point: Point) -> None:
        super().move_anchor({COMPONENTS: point[COMPONENTS]})

    def since_anchor(self, point: Point, chosen: Array | None) -> Statistics:
        """Both codes start from the stored ones, so that their errors cancel."""
        then = visit(self.shard, self.state.anchor[COMPONENTS], chosen, Visit(stores=False))
        return visit(self.shard, point[COMPONENTS], chosen, Visit(stores=False)) - then

    def since_full_pass(self, point: Point, chosen: Array | None) -> tuple[Statistics, int]:
        if not self._codes_are_table:
            return super().since_full_pass(point, chosen)
        return visit(self.shard, point[COMPONENTS], chosen, Visit(stores=False, subtracts=True)), 1


def attach(shard: MatrixShard, problem: Factorization) -> tuple[float, float]:
    """Set a shard up for a new fit. Returns its rows' squares and `DataFit.magnitudes`, summed."""
    shard.problem, shard.local = problem, {}
    shard.memory.clear()
    # A cycle would keep the rows until Python next collects garbage.
    shard.terms = {COMPONENTS: CodeTerms(weakref.proxy(shard))}
    magnitudes = (
        shard.weighted(span, problem.datafit.magnitudes(shard.squares[span])).sum()
        for span in stretches(shard.squares)
    )
    shard.magnitude = float(sum(magnitudes))
    return shard.total(shard.squares), shard.magnitude


def solve_codes(
    shard: MatrixShard, x: Array, stores: bool, seconds: float
) -> tuple[Statistics, float]:
    """The statistics at the exact codes, or at those that there is time for, and the magnitude."""
    how = Visit(exact_accuracy(x.dtype), stores, deadline=time.monotonic() + seconds)
    return visit(shard, x, None, how), shard.magnitude


def rough_pass(shard: MatrixShard, x: Array) -> float:
    """Gives every row a code and a loss."""
    return visit(shard, x, None, Visit()).loss


def ensure_codes(shard: MatrixShard, x: Array) -> None:
    """A shard has none before a transform, or if it was made anew."""
    if CODES not in shard.local:
        visit(shard, x, None, Visit(exact_accuracy(x.dtype), wants_statistics=False))


def exact_loss(shard: MatrixShard, x: Array) -> float:
    """At the stored codes, by a pass of its own."""
    ensure_codes(shard, x)
    if shard.problem.is_integrative:
        return loss_over_batches(shard, x)
    return shard.total(shard.row_losses(x))


def recent_loss(shard: MatrixShard) -> tuple[float, int]:
    """The sum of the rows' losses at their last visits, and how many rows have had one."""
    seen = [(part.sum(), len(part)) for part in (p[p != np.inf] for p in parts_of(shard.losses))]
    return float(sum(total for total, _ in seen)), sum(count for _, count in seen)


def code_sizes(shard: MatrixShard, rank: int) -> Array:
    """For each component, the weighted sums of its codes' sizes and of their squares."""
    return shard.code_sizes() if CODES in shard.local else np.zeros((2, rank))
