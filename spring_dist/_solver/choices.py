"""What "auto" means. Each choice follows from shapes and settings, never from the clock."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from .._gradients import ESTIMATORS, Estimator
from .._problems.factorization import Factorization
from .settings import Settings, fraction_of
from .update import WarmUp

FULL_BATCH = ("palm", "ipalm")

_ROUNDS_PER_EPOCH = 20  # More rounds add noise faster than they add progress.
_FEWEST_ROUNDS = 4  # With fewer, the extrapolated full batch is as good.
_ROWS_PER_COMPONENT = 10  # For a batch's Gram matrix to stand in for the whole one.
_SAGA_ROWS_PER_COMPONENT = 40  # For the same, with a stale table's noise on top.
_WARM_UP_RATE, _GROWING_RATE = 1.035, 1.028
_LARGEST_FIRST_BATCH = 1 / 16  # For a sample to have room to grow.
# After a head start few rounds are needed, and each should outweigh its fixed costs.
_NEAR_ROWS, _NEAR_FIRST_BATCH = (600, 1000), 1 / 32
_BRIEF_ROUND_SECONDS = 3e-4  # Such a first batch does not, so it grows faster.
_NEAR_SHARE = 0.4  # Of the rows that a sound step needs from a rough start.
_SHORT_TRIP, _SPARSE_ROUND_SECONDS = 1e-3, 2e-3
_DENSE_ROUND_SECONDS = 1e-4  # A smaller batch would leave a round hardly any shorter.
_FLOPS = 5e10  # The order of one core's speed, to weigh a round trip against a batch.
_SPARSE_PENALTY = 4  # How much slower than a dense one a sparse multiply-add runs.


class Workload(NamedTuple):
    bounds: list[int]
    """Each shard's first row, and then the number of rows."""
    n_columns: int
    n_stored: int | None
    """The stored entries of a sparse matrix."""
    n_observed: int | None
    rank: int
    itemsize: int
    round_trip: float
    starts_near: bool = False

    @property
    def n_rows(self) -> int:
        return self.bounds[-1]

    def dense_sizes(self, copies: int) -> list[int]:
        """For each shard, the bytes of that many dense copies."""
        row_bytes = copies * self.n_columns * self.itemsize
        return [row_bytes * (stop - start) for start, stop in pairwise(self.bounds)]


class Choice(NamedTuple):
    method: str
    fraction: float
    warm_up: WarmUp | None

    def estimator(self, settings: Settings) -> Estimator:
        return ESTIMATORS[self.method](settings.restart)


def for_metric(settings: Settings, problem: Factorization, work: Workload) -> Choice:
    bounds, n_columns, n_stored, n_observed, rank, _, round_trip, starts_near = work
    n_rows, n_shards = work.n_rows, len(bounds) - 1
    settings = replace(settings, warm_up=settings.warm_up and problem.bears_warm_up)
    entries = n_columns if n_stored is None else _SPARSE_PENALTY * n_stored / n_rows
    row_cost = 4 * rank * entries + 10 * rank**2
    step_cost = n_columns * rank * (10 * rank + 100)
    # The batch must outweigh the coordinator's step, and show each column some data.
    smallest = max(_ROWS_PER_COMPONENT * rank, step_cost / row_cost)
    density = min(n for n in (n_stored, n_observed, math.inf) if n is not None) / n_rows / n_columns
    smallest = max(smallest, problem.entries_per_column(rank) / (density or 1.0))
    if n_stored is not None:  # Few epochs settle a sparse fit, so each round must be worth more.
        smallest = max(smallest, _SPARSE_ROUND_SECONDS * _FLOPS / row_cost)
    fraction, first = fraction_of(settings.batch_size, n_rows), math.inf
    if fraction is None:
        # A growing sample takes as many rounds from a larger start, so it ignores the round trip.
        cheap = min(_DENSE_ROUND_SECONDS * _FLOPS / row_cost, _LARGEST_FIRST_BATCH * n_rows)
        first = max(smallest, cheap) / n_rows
        if starts_near and first <= _LARGEST_FIRST_BATCH:
            usual = min(max(2 * smallest, _NEAR_ROWS[0]), _NEAR_ROWS[1], _NEAR_FIRST_BATCH * n_rows)
            first = max(_NEAR_SHARE * smallest, cheap, usual) / n_rows
        # Larger batches save few rounds, so a long round trip is not worth outweighing.
        seconds = min(3 * round_trip, _SHORT_TRIP + round_trip / 2)
        smallest = max(smallest, seconds * _FLOPS * n_shards / row_cost)
        rows = max(smallest, _SAGA_ROWS_PER_COMPONENT * rank, n_rows / _ROUNDS_PER_EPOCH)
        fraction = min(1.0, rows / n_rows)
        is_worth_sampling = fraction <= 1 / _FEWEST_ROUNDS
        fraction = min(fraction, 1 / _FEWEST_ROUNDS)
    else:
        is_worth_sampling = fraction < 1
    method = settings.method
    if method == "auto":
        method = problem.sampler if is_worth_sampling else "ipalm"
    choice = _choice(settings, method, fraction, WarmUp(smallest / n_rows, _WARM_UP_RATE))
    is_automatic = (settings.method, settings.inertia, settings.stop) == (
        "auto",
        "auto",
        "objective",
    )
    if (
        is_automatic
        and settings.warm_up
        and problem.is_nonnegative
        and first <= _LARGEST_FIRST_BATCH
    ):
        is_brief = first * n_rows * row_cost < _BRIEF_ROUND_SECONDS * _FLOPS
        haste = 2 + is_brief if starts_near else 1
        return choice._replace(warm_up=WarmUp(first, _GROWING_RATE, rank / n_rows, haste))
    return choice


def for_gradients(
    settings: Settings, method: str, batch_size: object, n_rows: int, is_tall: bool
) -> Choice:
    """For the linearized step rules. The default batch is the paper's 2.5%."""
    fraction = fraction_of(batch_size, n_rows)
    if method == "auto":
        method = "sarah" if (is_tall if fraction is None else fraction < 1) else "ipalm"
        if method == "ipalm" and settings.step == "theory":
            method = "palm"
    if settings.step == "theory" and method not in ("palm", "saga", "sarah"):
        raise ValueError(
            f"step='theory' covers the methods 'palm', 'saga' and 'sarah', not {method!r}"
        )
    fraction = fraction or max(1 / 40, 1 / n_rows)
    choice = _choice(settings, method, fraction, WarmUp(fraction))
    return choice._replace(warm_up=None) if settings.step == "theory" else choice


def _choice(settings: Settings, method: str, fraction: float, warm_up: WarmUp) -> Choice:
    if method in FULL_BATCH:
        return Choice(method, 1.0, None)
    return Choice(method, fraction, warm_up if settings.warm_up else None)


def inertia_for(settings: Settings, method: str, stochastic: float) -> float | None:
    if not isinstance(settings.inertia, str):
        return float(settings.inertia)
    return {"palm": 0.0, "ipalm": None}.get(method, stochastic)
