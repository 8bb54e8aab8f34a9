"""Shards on workers: place them, call them, and place them again as workers come and go."""

import itertools
import math
import time
import warnings
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from .._kernels.pool import using
from . import tree
from .balance import Balance, deal
from .cpus import allowed_cpus, single_threaded_blas
from .gpus import GpuClaims
from .host import Host
from .protocol import Backend, Call, Reply, Worker, WorkerLostError, running_on
from .shards import Own, Shards
from .team import Team

_Result = TypeVar("_Result")

# A shard that takes its worker down this often is probably the cause.
_MOST_LOSSES_PER_SHARD = 3
_LAST_HOPE_SECONDS = 60.0  # To wait for a new worker when none is left.
_SECONDS_BETWEEN_RECRUITING = 0.5

_numbers = itertools.count(1)


class Slot(NamedTuple):
    """A shard's place among the others."""

    number: int
    start: int
    budgets: float = 1.0
    """The multiple of `worker_memory` that it may use."""
    has_moved: bool = False
    """Whether it comes in mid-fit, to a worker that the user did not size for it."""
    gpu: int | None = None
    """`Worker.gpu`."""


class Check(Protocol):
    """Raises if shards that were just made do not hold the rows that they should."""

    @property
    def of_shard(self) -> Callable[[Any], Any]: ...

    def compare(self, found: dict[tuple[int, int], Any]) -> None:
        """Takes `of_shard` of each, by its first row and its end."""


class Layout(NamedTuple):
    """How to make the shard of any rows: as `create(slot, *describe(start, stop))`, on a worker.

    If it is threaded, `describe` also gets the bounds between, which cut a part for each thread.
    """

    create: Callable[..., Any]
    describe: Callable[..., tuple[Any, ...]]
    cut: Callable[[Sequence[int]], list[int]]
    """From a weight for each shard to its first row, and then the number of rows."""
    locate: Callable[[int, int], str | None] = lambda start, stop: None
    check: Check | None = None
    is_threaded: bool = False
    """Whether a shard can use all its worker's CPUs, so that each worker needs only one."""


class Cluster(Shards):
    """Running workers, as a context manager that leaves nothing behind.

    With `is_pinned`, nothing depends on the clock until a worker is lost.
    """

    def __init__(
        self, backend: Backend, n_cpus: int | None, at_most: int, timeout: float, is_pinned: bool
    ) -> None:
        self.bounds = []
        self.owners: list[Worker] = []
        self.workers: list[Worker] = []
        self.busy: Counter[str] = Counter()  # Seconds of work, by worker.
        self._busy_before = self.busy.copy()
        self._backend, self._timeout, self._is_pinned = backend, timeout, is_pinned
        self.may_gather = not (is_pinned or backend.shares_memory)
        self._most_cpus = min(n_cpus or at_most, at_most)
        self._setup: dict[str, Call] = {}
        self._shard_losses: Counter[int] = Counter()
        self._balance, self._recruits, self._recruited_at = Balance(), list[Worker](), -math.inf
        with ExitStack() as stack:
            stack.enter_context(single_threaded_blas())
            stack.callback(running_on.reset, running_on.set(backend))
            stack.callback(backend.close)
            stack.callback(self._close_workers)
            self.workers = backend.start(n_cpus, at_most)
            self._claims = GpuClaims(timeout) if backend.n_gpus_here else None
            self.workers = self._admitted(self.workers)
            if not self.workers:
                raise RuntimeError(f"no {backend.name} worker has both PyTorch and a GPU")
            self.team = self.workers[0].team or Team(allowed_cpus(n_cpus or at_most))
            stack.callback(self.team.close)
            stack.enter_context(using(self.team))
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _admitted(self, workers: list[Worker]) -> list[Worker]:
        return workers if self._claims is None else self._claims.admitted(workers, next(_numbers))

    def _close_workers(self) -> None:
        for worker in (*self.workers, *self._recruits):
            worker.close()

    @property
    def cpus(self) -> int:
        return sum(worker.cpus for worker in self.workers)

    @property
    def shares_memory(self) -> bool:
        return self._backend.shares_memory

    @cached_property
    def round_trip(self) -> float:
        """The seconds that a sum costs beside its work: the backend's usual, or a power of two
        times that where the links are slower."""
        usual = self._backend.round_trip * (1 + max(root.height for root in self._roots))
        if self._is_pinned or not self.workers[0].link():
            return usual
        times = []
        for _ in range(3):
            began = time.perf_counter()
            self.sum(_nothing)
            times.append(time.perf_counter() - began)
        return usual * 2 ** max(0, round(math.log2(min(times) / usual)))

    def place(self, layout: Layout, n_shards: int) -> None:
        """Make that many shards of equal weight, in place of any that there are. If they are
        threaded and not pinned, those of a worker become one."""
        self._layout, self._setup, weights = layout, {}, [1] * n_shards
        self._make_all(deal(self.workers, layout.cut(weights), layout.locate), weights)

    def remember(self, name: str, function: Callable[..., Any], *common: Any) -> None:
        self._setup.pop(name, None)
        self._setup[name] = Call(function, common)

    def forget(self, prefix: str) -> None:
        self._setup = {name: c for name, c in self._setup.items() if not name.startswith(prefix)}

    @property
    def installed(self) -> dict[str, Call]:
        return dict(self._setup)

    def map(self, function: Callable[..., _Result], *common: Any, own: Own = None) -> list[_Result]:
        """`function(shard, *own[i], *common)` on every shard, in row order.

        It runs once on a shard that survives. One that is lost is made anew, from its data and
        what was installed, and then gets the call.
        """
        results = self._run(Call(function, common, dict(enumerate(own)) if own else None))
        return [results[index] for index in range(len(self.owners))]

    def sum(self, function: Callable[..., _Result], *common: Any, own: Own = None) -> _Result:
        """The `tree.added` results of `map`. They go by the tree, so this is what a loop calls."""
        parts = self._run(Call(function, common, dict(enumerate(own)) if own else None, "sum"))
        (total,) = tree.fold(parts, len(self.owners)).values()
        return total

    def better_cut(self) -> dict[Worker, int] | None:
        if self._is_pinned:
            return None
        self._recruit()
        if self.cpus > self.bounds[-1]:
            return None
        shares = dict.fromkeys(self.workers, 0.0)
        for owner, weight in zip(self.owners, self._weights, strict=True):
            shares[owner] += weight / self._total_weight
        seconds = {w: self.busy[w.name] - self._busy_before[w.name] for w in self.workers}
        self._busy_before = self.busy.copy()
        return self._balance.advice(shares, seconds, self._loading, {*shares} != self._dealt_to)

    def cut_anew(self, weights: dict[Worker, int]) -> None:
        """One shard for each CPU, of its worker's weight."""
        owners = [worker for worker in self.workers for _ in range(worker.cpus)]
        self.upsets += 1
        self._make_all(owners, [weights.get(owner) or max(weights.values()) for owner in owners])

    def _recruit(self) -> None:
        if time.monotonic() > self._recruited_at + _SECONDS_BETWEEN_RECRUITING:
            room = self._most_cpus - self.cpus - sum(worker.cpus for worker in self._recruits)
            self._recruits += self._backend.recruit(room) if room > 0 else []
            self._recruited_at = time.monotonic()
        for worker in [worker for worker in self._recruits if worker.is_ready()]:
            self._recruits.remove(worker)
            self.workers += self._admitted([worker])

    def _make_all(self, owners: list[Worker], weights: list[int]) -> None:
        self._cuts = self.bounds = self._layout.cut(weights)
        if self._layout.is_threaded and not self._is_pinned:
            merged: Counter[Worker] = Counter()
            for owner, weight in zip(owners, weights, strict=True):
                merged[owner] += weight
            self.bounds = [*(self._cuts[owners.index(owner)] for owner in merged), self._cuts[-1]]
            owners, weights = list(merged), list(merged.values())
        self.owners, self._weights, self._dealt_to = owners, weights, set(self.workers)
        self._total_weight = sum(self._weights)
        self._shard_losses.clear()
        self._make(set(range(len(owners))))

    def _run(self, call: Call) -> dict[Any, Any]:
        call.number = next(_numbers)
        while True:
            reply = self._attempt(call)
            # Even if the call has failed, since a silent worker might answer the next one late.
            if reply.lost:
                self._make(self._bury(reply.lost))
            if reply.error is not None:
                raise reply.error
            if not reply.lost:
                return reply.results

    def _attempt(self, call: Call) -> Reply:
        call = replace(call, attempt=next(_numbers), timeout=self._timeout)
        reply = tree.joined(tree.send(self._roots if call.kind == "sum" else self._flat, call)())
        self.busy.update(reply.seconds)
        return reply

    def _make(self, indices: set[int]) -> None:
        """Make these shards on their owners. After a further loss it begins again, so that no
        shard gets a step twice or out of order."""
        while lost := self._arrange(indices) or self._set_up(sorted(indices)):
            indices |= self._bury(lost)
        self._busy_before = self.busy.copy()

    def _arrange(self, unmade: set[int]) -> dict[str, str]:
        shards: dict[Worker, list[int]] = {}
        for index, owner in enumerate(self.owners):
            shards.setdefault(owner, []).append(index)
        self._flat = [tree.Branch(worker, frozenset(held)) for worker, held in shards.items()]
        self._roots, children = tree.grow(shards)
        waits = []
        for worker in self.workers:
            kept = set(shards.get(worker, ())) - unmade
            place = worker.name, kept, len(self.owners), children.get(worker, [])
            call = Call(Host.arrange, place, None, "host", 0, next(_numbers), self._timeout)
            waits.append(tree.send([tree.Branch(worker, frozenset())], call))
        reply = tree.joined(reply for wait in waits for reply in wait())
        if reply.error is not None:
            raise reply.error
        return reply.lost

    def _set_up(self, indices: list[int]) -> dict[str, str]:
        began, spans = time.perf_counter(), list(itertools.pairwise(self.bounds))
        # Not by rows: a shard of few rows may hold as many entries as the others.
        held: Counter[str] = Counter()
        for owner, weight in zip(self.owners, self._weights, strict=True):
            held[owner.name] += weight
        arguments = {}
        for index in indices:
            owner, (start, stop) = self.owners[index], spans[index]
            budgets = owner.n_budgets * self._weights[index] / held[owner.name]
            cuts = self._cuts[bisect_left(self._cuts, start) : bisect_left(self._cuts, stop) + 1]
            slot = Slot(index, start, budgets, self.upsets > 0, owner.gpu)
            arguments[index] = (slot, *self._layout.describe(*cuts))
        own = dict.fromkeys(indices, ())
        calls = [replace(call, own=own) for call in self._setup.values()]
        check = self._layout.check
        if check is not None:
            calls.insert(0, Call(check.of_shard, (), own))
        for call in (Call(self._layout.create, (), arguments, "create"), *calls) if own else ():
            reply = self._attempt(replace(call, number=next(_numbers)))
            if reply.lost:
                return reply.lost
            if reply.error is not None and not self.upsets:
                raise reply.error
            if reply.error is not None:
                raise WorkerLostError(
                    f"the workers changed, and their rows cannot be loaded again: {reply.error}"
                ) from reply.error
            if check is not None and call is calls[0]:
                check.compare({spans[index]: reply.results[index] for index in indices})
            if call.kind == "create" and len(indices) == len(spans):
                self._loading = time.perf_counter() - began
        return {}

    def rows_by_worker(self) -> Counter[str]:
        rows: Counter[str] = Counter()
        for owner, (start, stop) in zip(self.owners, itertools.pairwise(self.bounds), strict=True):
            rows[owner.name] += stop - start
        return rows

    def _bury(self, lost: dict[str, str]) -> set[int]:
        """Find new owners for the lost workers' shards, and return their numbers."""
        dead = [worker for worker in self.workers if worker.name in lost]
        orphans = {index for index, owner in enumerate(self.owners) if owner in dead}
        self.workers = [worker for worker in self.workers if worker not in dead]
        self.upsets, self._is_pinned = self.upsets + 1, False
        for worker in dead:
            worker.close()
            if self._claims is not None:
                self._claims.release(worker)
        for worker in dead:
            self._rehome(worker, lost[worker.name])
        return orphans

    def _rehome(self, worker: Worker, cause: str) -> None:
        orphans = [index for index, owner in enumerate(self.owners) if owner is worker]
        self._shard_losses.update(orphans)
        for index in orphans:
            if self._shard_losses[index] > _MOST_LOSSES_PER_SHARD:
                raise WorkerLostError(
                    f"{cause}, and shard {index} has now lost {self._shard_losses[index]} workers. "
                    "If they run out of memory, set worker_memory or add workers; if they are "
                    "only slow, raise worker_timeout"
                )
        if replacement := self._backend.replace(worker):
            self.workers += self._admitted([replacement])
        if not self.workers:
            found = self._recruits or self._backend.recruit(worker.cpus, _LAST_HOPE_SECONDS)
            self.workers, self._recruits = self._admitted(found), []
        if not self.workers:
            raise WorkerLostError(f"{cause}, and no other worker is left")
        for index in orphans:
            rows = self.rows_by_worker()
            self.owners[index] = min(self.workers, key=lambda w: rows[w.name] / w.cpus)
        if heirs := ", ".join(sorted({self.owners[index].name for index in orphans})):
            warnings.warn(f"{cause}; its rows are loaded again on {heirs}", stacklevel=2)


def _nothing(shard: object) -> None:
    return None
