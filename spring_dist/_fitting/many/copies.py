"""Small data: each worker has a copy of all the rows, and each of its CPUs runs whole fits."""

import time
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from ..._backends.cluster import Slot
from ..._backends.protocol import Call
from ..._backends.shards import LocalShard
from ..._backends.team import spread
from ..._kernels.pool import current_pool, using
from ..._problems.matrix_shard import MatrixShard
from ..._solver.settings import Settings
from ..factorize import Fit
from ..placement import Contents, Placed, checksums_of, open_shard
from .trial import Trial

_NAME = "copy"


class _Outline(NamedTuple):
    """All that a fit asks of a source once its rows are placed."""

    shape: tuple[int, int]


@contextmanager
def copied(placed: Placed) -> Iterator[None]:
    cluster = placed.cluster
    steps = [call for name, call in cluster.installed.items() if name != "checkpoint"]
    check = placed.same_rows and placed.same_rows.check_of_copies()
    cluster.install(_NAME, _copy, placed.contents([0, placed.shape[0]]), steps, check)
    yield
    cluster.forget(_NAME)
    cluster.sum(_let_go)


def fit_on_copies(
    placed: Placed, trials: Sequence[Trial], settings: Settings, began: float | None
) -> list[Fit | None]:
    """The CPUs take turns at the trials. Without `began`, each has a clock of its own."""
    seats = seats_of(placed)
    count = len(seats)
    facts = {name: value for name, value in vars(placed).items() if name != "shards"}
    facts["source"], facts["same_rows"] = _Outline(placed.source.shape), None
    facts["batches"] = None  # The copies have theirs.
    facts["weights"] = placed.weights._replace(entries=None)
    quiet = replace(settings, backend=None, checkpoint=None, callback=None, verbose=0)
    age = None if began is None else time.perf_counter() - began
    # There and back again, so that no CPU gets the larger rank of every pair.
    owners = [min(n % (2 * count), ~n % (2 * count)) for n in range(len(trials))]
    shares: list[dict[int, list[Trial]]] = [{} for _ in placed.cluster.owners]
    for trial, owner in zip(trials, owners, strict=True):
        shares[seats[owner]].setdefault(owner, []).append(trial)
    common = facts, replace(quiet, random_state=None), age
    fits = ChainMap(*placed.cluster.map(_fit_all, *common, own=[(share,) for share in shares]))
    return [fits[owner].pop(0) for owner in owners]


def seats_of(placed: Placed) -> list[int]:
    """For each fit that can run at once, the shard beside which it does."""
    owners = placed.cluster.owners
    counts = (1 if placed.device else max(1, own.cpus // owners.count(own)) for own in owners)
    return [shard for shard, count in enumerate(counts) for _ in range(count)]


def _copy(
    shard: MatrixShard,
    contents: Contents,
    steps: list[Call],
    check: Callable[..., None] | None,
) -> None:
    shard.whole = open_shard(Slot(0, 0), contents, None, check is not None, shard.data.device_name)
    if check is not None:
        check(checksums_of(shard.whole))
    for step in steps:
        step.function(shard.whole, *step.common)


def _let_go(shard: MatrixShard) -> None:
    shard.whole = None


def _fit_all(
    shard: MatrixShard, shares: dict[int, list[Trial]], *common: Any
) -> dict[int, list[Fit | None]]:
    def fit(owner: int) -> tuple[int, list[Fit | None]]:
        # Even a fit that runs alone has one thread, so that it rounds as it does beside others.
        with using(current_pool() if shard.data.device_name else None):
            return owner, _fit(shard, shares[owner], *common)

    return dict(spread(fit, list(shares)))


def _fit(
    shard: MatrixShard,
    trials: Sequence[Trial],
    facts: dict[str, Any],
    settings: Settings,
    age: float | None,
) -> list[Fit | None]:
    assert shard.whole is not None
    fits: list[Fit | None] = []
    began = None if age is None else time.perf_counter() - age
    for trial in trials:
        if trial.is_left_out(began, settings):
            fits.append(None)
            continue
        placed = Placed(LocalShard(shard.whole.twin()), **facts)
        fit = trial.run(placed, settings, began or time.perf_counter())
        fits.append(replace(fit, statistics=None))
    return fits
