"""The fast method's list of phases, and what "auto" means. Nothing here depends on the clock."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._problems.factorization import COMPONENTS, Factorization
from .._subproblems import is_scale_invariant
from .._subproblems.penalties import separable, unpinned
from .dynamic_batch import (
    GatheredSgd,
    GrowingBatch,
    NoiseLimitedMomentum,
    SampleIsEnough,
    SampleWasFair,
)
from .estimators import ESTIMATORS, FULL_BATCH, Estimator, Sgd, SgdWithoutReplacement
from .fast import ExactCodesUpdate, FastObjective
from .gathered import Gathered
from .loop import BlockUpdate
from .momentum import Momentum, Nesterov
from .phases import BatchSchedule, FixedBatch, Phase, StoppingRule
from .settings import Settings, fraction_of
from .sketched import OVER_RELAXATION
from .steps import Metric
from .stopping import BatchOutgrown, EndOfEpoch, convergence_rule

_STOCHASTIC_MOMENTUM = 0.5
_SMALLEST_BATCH = 1 / 20  # More rounds in an epoch add noise faster than they add progress.
_LARGEST_BATCH = 1 / 4  # With a larger one, iPALM on the full batch is as good.
_LARGEST_FIRST_BATCH = 1 / 16  # It leaves a sample room to grow.
# The rows for each component with which a batch's Gram matrix stands in for the whole one, and
# those that it needs with the noise of a stale table on top.
_ROWS_PER_COMPONENT, _SAGA_ROWS_PER_COMPONENT = 10, 40
# A fit to a sketch has made the slow moves already, so fewer and larger rounds follow it.
_ROUNDS_PER_DOUBLING, _ROUNDS_PER_DOUBLING_AFTER_SKETCH = 24, 10
_ROWS_AFTER_SKETCH = 600, 1000
_FLOPS = 5e10  # The order of one core's speed, to weigh a round trip against a batch.
_SPARSE_SLOWDOWN = 4  # Of a multiply-add.
# The least work in a round. Few epochs settle a sparse fit, so each of its rounds must do more.
_DENSE_ROUND_SECONDS, _SPARSE_ROUND_SECONDS = 1e-4, 2e-3
_SHORT_TRIP_SECONDS = 1e-3


class Workload(NamedTuple):
    n_rows: int
    n_columns: int
    n_stored: int | None
    """The stored entries of a sparse matrix."""
    n_observed: int | None
    rank: int
    itemsize: int
    starts_from_sketch: bool
    starts_from_fit: bool = False

    @property
    def row_flops(self) -> float:
        dense = self.n_stored is None
        entries = self.n_columns if dense else _SPARSE_SLOWDOWN * (self.n_stored or 0) / self.n_rows
        return 4 * self.rank * entries + 10 * self.rank**2

    @property
    def row_bytes(self) -> float:
        if self.n_stored is None:
            return self.n_columns * self.itemsize
        return 8 + self.n_stored / self.n_rows * (self.itemsize + 4)

    def rows_in(self, seconds: float) -> float:
        return seconds * _FLOPS / self.row_flops

    def rows_with(self, entries_per_column: float) -> float:
        counts = self.n_stored, self.n_observed, (size := self.n_rows * self.n_columns)
        return entries_per_column * size / (min(n for n in counts if n is not None) or math.inf)

    def fewest_rows(self, problem: Factorization) -> float:
        """A batch must outweigh the coordinator's step, and show each column some data."""
        _, n_columns, n_stored, _, rank, *_ = self
        return max(
            _ROWS_PER_COMPONENT * rank,
            n_columns * rank * (10 * rank + 100) / self.row_flops,
            self.rows_with(problem.datafit.entries_per_column(rank)),
            0 if n_stored is None else self.rows_in(_SPARSE_ROUND_SECONDS),
        )


def phases_for(objective: FastObjective, settings: Settings, work: Workload) -> list[Phase]:
    """For tall data: SGD on a growing batch, a full pass, and the method if that pass shows more to
    gain. iPALM follows a stochastic method only if the safeguard has had to grow its batch."""
    plan = _Plan(objective, settings, work)
    fraction = fraction_of(settings.batch_size, work.n_rows)
    is_tall = plan.automatic_batch() <= _LARGEST_BATCH if fraction is None else fraction < 1
    # SGD solves each code anew. Where gradient steps must do that they fall short, and the
    # components' lengths run away.
    can_warm_up = settings.warm_up and is_scale_invariant(objective.problem.code_prox)
    method, is_integrative = settings.method, objective.problem.is_integrative
    if method == "auto":
        # What a growing batch leaves to gain is slow, and needs more momentum than noise allows.
        # The batches' own components move only at full passes, so there sampling gains nothing.
        samples = is_tall and (fraction is not None or not can_warm_up) and not is_integrative
        method = objective.problem.datafit.estimator if samples else "ipalm"

    main = [plan.phase("palm" if method == "palm" else "ipalm", FixedBatch())]
    if method not in FULL_BATCH:
        batch = FixedBatch(fraction or min(plan.automatic_batch(), _LARGEST_BATCH))
        main.insert(0, plan.phase(method, batch, BatchOutgrown(batch)))
    if settings.method in FULL_BATCH or not can_warm_up or is_integrative:
        return main
    warm_up = plan.warm_up(main[0], fraction, is_tall)
    return [*(phase._replace(is_warm_up=True) for phase in warm_up), *main]


@dataclass(frozen=True)
class _Plan:
    objective: FastObjective
    settings: Settings
    work: Workload

    def automatic_batch(self) -> float:
        """It also takes about as long as the round trip, unless that is long."""
        work, shards = self.work, self.objective.shards
        seconds = min(3 * shards.round_trip, _SHORT_TRIP_SECONDS + shards.round_trip / 2)
        rows = max(
            work.fewest_rows(self.objective.problem),
            work.rows_in(seconds) * shards.cpus,
            _SAGA_ROWS_PER_COMPONENT * work.rank,
        )
        return min(1.0, max(rows / work.n_rows, _SMALLEST_BATCH))

    def phase(self, method: str, batch: FixedBatch, *rules: StoppingRule) -> Phase:
        problem = self.objective.problem
        momentum = Momentum(_STOCHASTIC_MOMENTUM * (method != "palm"), formula=problem.extrapolate)
        if method == "ipalm":
            # A step that may overshoot, or that picks a support, bears no over-relaxation.
            is_convex = separable(unpinned(problem.component_prox)[1]) is not None
            share = OVER_RELAXATION if is_convex and problem.datafit.is_majorised else 0.0
            momentum = Nesterov(offset=2, over_relaxation=share, formula=problem.extrapolate)
        update = self._update(ESTIMATORS[method](self.settings.restart), batch, momentum)
        converges = convergence_rule(self.objective, self.settings, 1 if batch.fraction == 1 else 2)
        return Phase(method, [update], [converges, *rules])

    def _update(
        self, estimator: Estimator, batch: BatchSchedule, automatic: Momentum
    ) -> BlockUpdate:
        problem, inertia = self.objective.problem, self.settings.inertia
        given = None if isinstance(inertia, str) else Momentum(inertia, formula=problem.extrapolate)
        return BlockUpdate(COMPONENTS, 0, estimator, batch, given or automatic, Metric(problem))

    def warm_up(self, main: Phase, fraction: float | None, is_tall: bool) -> list[Phase]:
        objective, problem, work = self.objective, self.objective.problem, self.work
        check = Phase("full pass", [ExactCodesUpdate(objective)], [SampleWasFair(objective)])
        if work.starts_from_fit:
            return [check] * (self.settings.stop == "objective" and self.settings.method == "auto")
        if fraction is not None:
            momentum = Momentum(_STOCHASTIC_MOMENTUM, formula=problem.extrapolate)
            update = self._update(Sgd(), FixedBatch(fraction), momentum)
            is_useful = is_tall and not work.starts_from_sketch
            return [Phase("sgd", [update], [EndOfEpoch()])] * is_useful

        batch = self._growing_batch()
        noisy_rows = max(work.rank, work.rows_with(problem.datafit.noisy_entries))
        momentum = NoiseLimitedMomentum(
            problem.datafit.most_momentum,
            batch=batch,
            noisy_batch=noisy_rows / work.n_rows,
            formula=problem.extrapolate,
        )
        update = self._update(SgdWithoutReplacement(), batch, momentum)
        # The signed models ask for more accuracy than a sample gives.
        can_end_early = problem.is_nonnegative and problem.past is None
        if not (can_end_early and batch.first <= _LARGEST_FIRST_BATCH):
            is_useful = is_tall and not work.starts_from_sketch
            return [Phase("sgd", [update], [EndOfEpoch()])] * is_useful

        gathered = None
        if objective.shards.may_gather and work.n_observed is None:
            gathered = Gathered(objective.shards, problem, batch, work.row_bytes)
            update = replace(update, estimator=GatheredSgd(gathered=gathered))
        phases = [Phase("sgd", [update], [SampleIsEnough(objective, batch, gathered)])]
        if self.settings.stop == "objective":
            if self.settings.method != "auto":  # An estimator that was named runs in any case.
                phases.append(main._replace(rules=[EndOfEpoch(fewest_rounds=2)]))
            phases.append(check)
        return phases

    def _growing_batch(self) -> GrowingBatch:
        """A sample takes as many rounds from a larger start, so it ignores the round trip."""
        work, fewest = self.work, self.work.fewest_rows(self.objective.problem)
        largest = _LARGEST_FIRST_BATCH * work.n_rows
        rows = max(fewest, min(work.rows_in(_DENSE_ROUND_SECONDS), largest))
        if not (work.starts_from_sketch and rows <= largest):
            # Multiplicative updates need more rounds, which small, dense batches can afford.
            is_slow = self.objective.problem.datafit.has_slow_steps and work.n_stored is None
            return GrowingBatch(rows / work.n_rows, _ROUNDS_PER_DOUBLING * (1 + is_slow))
        least, most = _ROWS_AFTER_SKETCH
        rows = max(rows, min(max(2 * fewest, least), most, largest / 2))
        return GrowingBatch(rows / work.n_rows, _ROUNDS_PER_DOUBLING_AFTER_SKETCH)
