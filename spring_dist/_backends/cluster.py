"""Shards on workers: place them once, call them all, and place them again if a worker is lost."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

from .cpus import allowed_cpus, single_threaded_blas
from .protocol import Backend, Call, Reply, Worker, WorkerLostError, running_on
from .threads import Team

_Result = TypeVar("_Result")
_Own = Sequence[tuple[Any, ...]] | None

# A shard that takes its worker down this often is probably the cause.
_MOST_LOSSES_PER_SHARD = 3


class Shards(Protocol):
    """All that the mathematics needs from a cluster."""

    def map(self, function: Callable[..., _Result], *common: Any) -> list[_Result]: ...


@dataclass(frozen=True)
class Inline:
    """One shard in this process, for running a coordinator's code on a worker."""

    shard: Any

    def map(self, function: Callable[..., _Result], *common: Any) -> list[_Result]:
        return [function(self.shard, *common)]


class Cluster:
    """Running workers, as a context manager that leaves nothing behind."""

    def __init__(self, backend: Backend, n_workers: int | None, at_most: int, timeout: float):
        self.round_trip = backend.round_trip
        self.losses = 0
        self.owners: list[Worker] = []
        self.busy: dict[str, float] = {}  # Seconds of work, by worker.
        self.workers: list[Worker] = []
        self._backend = backend
        self._timeout = timeout
        self._setup: dict[str, Call] = {}
        self._shard_losses: dict[int, int] = {}
        with ExitStack() as stack:
            stack.enter_context(single_threaded_blas())
            stack.callback(running_on.reset, running_on.set(backend))
            stack.callback(backend.close)
            stack.callback(self._close_workers)
            self.workers = backend.start(n_workers, at_most)
            self.team = Team(min(len(self.workers), allowed_cpus()))
            stack.callback(self.team.close)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _close_workers(self) -> None:
        for worker in self.workers:
            worker.close()

    def place(self, create: Callable[..., Any], own: _Own, owners: Sequence[Worker]) -> None:
        """Make shard i as `create(*own[i])`, on `owners[i]`."""
        self.owners, self._setup = list(owners), {}
        call = self._call(create, (), own)._replace(creates=True)
        self._run(call)
        self._setup = {"shards": call}

    def install(
        self, name: str, function: Callable[..., _Result], *common: Any, own: _Own = None
    ) -> list[_Result]:
        """`map`, and repeat it on any shard that is placed again, until `name` is used anew."""
        results = self.map(function, *common, own=own)
        self.remember(name, function, *common, own=own)
        return results

    def remember(
        self, name: str, function: Callable[..., Any], *common: Any, own: _Own = None
    ) -> None:
        """`install` for shards that are placed again only."""
        self._setup.pop(name, None)
        self._setup[name] = self._call(function, common, own)

    def map(
        self, function: Callable[..., _Result], *common: Any, own: _Own = None
    ) -> list[_Result]:
        """`function(shard, *own[i], *common)` on every shard, in row order.

        It runs once on a shard that survives. One that is lost is made anew, from its data and
        what was installed, and then gets the call.
        """
        results = self._run(self._call(function, common, own))
        return [results[index] for index in range(len(self.owners))]

    def _call(self, function: Callable[..., Any], common: tuple[Any, ...], own: _Own) -> Call:
        return Call(function, dict(enumerate(own or [()] * len(self.owners))), common)

    def _run(self, call: Call) -> dict[int, Any]:
        results: dict[int, Any] = {}
        while pending := {i: own for i, own in call.own.items() if i not in results}:
            replies, lost = self._attempt(call._replace(own=pending))
            # Even if the call has failed, since a silent worker might answer the next one late.
            orphans = self._recover(lost)
            results = {i: r for i, r in (results | _merged(replies)).items() if i not in orphans}
        return results

    def _attempt(self, call: Call) -> tuple[list[Reply], dict[Worker, WorkerLostError]]:
        shares: dict[Worker, dict[int, Any]] = {}
        for index, own in call.own.items():
            shares.setdefault(self.owners[index], {})[index] = own
        replies, lost = [], {}
        for worker, share in shares.items():
            try:
                worker.submit(call._replace(own=share), self._timeout)
            except WorkerLostError as error:
                lost[worker] = error
        deadline = time.monotonic() + self._timeout
        for worker in (worker for worker in shares if worker not in lost):
            try:
                # A worker that has already answered must not be blamed for another's silence.
                reply = worker.result(max(deadline - time.monotonic(), min(self._timeout, 5.0)))
            except WorkerLostError as error:
                lost[worker] = error
            else:
                replies.append(reply)
                self.busy[worker.name] = self.busy.get(worker.name, 0.0) + reply.seconds
        return replies, lost

    def _recover(self, lost: dict[Worker, WorkerLostError]) -> set[int]:
        """Make the lost workers' shards anew, and return their numbers."""
        orphans: set[int] = set()
        while lost:
            orphans |= {index for index, owner in enumerate(self.owners) if owner in lost}
            for worker in lost:
                self.workers.remove(worker)
                worker.close()
            for worker, error in lost.items():
                self._rehome(worker, error)
            lost = self._set_up(sorted(orphans))
        return orphans

    def _set_up(self, indices: list[int]) -> dict[Worker, WorkerLostError]:
        """Stops at a further loss, so that no shard gets a step twice or out of order."""
        for call in self._setup.values():
            replies, lost = self._attempt(call._replace(own={i: call.own[i] for i in indices}))
            if lost:
                return lost
            try:
                _merged(replies)
            except Exception as error:
                raise WorkerLostError(
                    f"a worker was lost, and its rows cannot be loaded again: {error}"
                ) from error
        return {}

    def _rehome(self, worker: Worker, error: WorkerLostError) -> None:
        self.losses += 1
        orphans = [index for index, owner in enumerate(self.owners) if owner is worker]
        for index in orphans:
            self._shard_losses[index] = self._shard_losses.get(index, 0) + 1
            if self._shard_losses[index] > _MOST_LOSSES_PER_SHARD:
                raise WorkerLostError(
                    f"{error}, and shard {index} has now lost {self._shard_losses[index]} workers. "
                    "If they run out of memory, set worker_memory or add workers; if they are "
                    "only slow, raise worker_timeout"
                ) from error
        replacement = self._backend.replace(worker)
        if replacement is not None:
            self.workers.append(replacement)
        if not self.workers:
            raise WorkerLostError(f"{error}, and no other worker is left") from error
        for index in orphans:
            self.owners[index] = replacement or min(self.workers, key=self.owners.count)
        heirs = ", ".join(sorted({self.owners[index].name for index in orphans}))
        warnings.warn(f"{error}; its rows are loaded again on {heirs}", stacklevel=2)


def _merged(replies: list[Reply]) -> dict[int, Any]:
    for reply in replies:
        if reply.error is not None:
            raise reply.error
    return {index: result for reply in replies for index, result in reply.results.items()}
