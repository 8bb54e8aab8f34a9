"""Workers that are Dask actors: one on each Dask worker, with a thread for each of its threads."""

import asyncio
import contextvars
import math
import time
import uuid
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import dask.config
import distributed
from distributed.actor import ProxyRPC
from distributed.protocol import to_serialize

from . import wire
from .heartbeat import Cancelled
from .host import RemoteHost
from .local_dask import LocalDask
from .protocol import Backend, Call, Link, NoAnswerError, Reply, Worker, WorkerLostError, allot

_START_SECONDS = 120.0
_POLL_SECONDS = 0.25
_PRIORITY = 1000  # Starting an actor takes a moment, and should not queue behind others' tasks.
_MOST_TRIES = 4  # Of one worker, while there are others. Each stall costs the fit a timeout.


class _Actor:
    def __init__(self, cpus: int) -> None:
        self._host = RemoteHost(cpus)
        # Dask has one thread for all its actors, in which two fits' parents would block each other.
        self._thread = ThreadPoolExecutor(1, "spring_dist")

    async def answer(self, *frames: Any) -> list[Any]:
        worker, run = distributed.get_worker(), contextvars.copy_context().run
        work = asyncio.wrap_future(self._thread.submit(run, self._host.answer, list(frames)))
        while not (await asyncio.wait([work], timeout=_POLL_SECONDS))[0]:
            # Dask drops an actor whose fit has ended or died, but cannot end its thread.
            if self not in worker.state.actors.values():
                self._host.cancel()
        if isinstance(work.exception(), Cancelled):
            raise ConnectionError("its fit has ended")
        # It can no longer make calls, and would report its children as lost.
        if worker.status.name in ("closing", "closed"):
            raise ConnectionError("it is closing")
        return work.result()

    async def silence(self) -> float:
        return self._host.silence()


def _occupy(actor: str) -> None:
    """A task that lasts as long as the actor. To Dask only tasks are work, and it would retire our
    workers as idle. Once it has seceded, it takes no thread from others."""
    worker = distributed.get_worker()
    distributed.secede()
    while actor in worker.state.actors and worker.status.name in ("running", "paused"):
        time.sleep(_POLL_SECONDS / 10)  # A worker that is closed before this task ends complains.


class _DaskLink(Link):
    """As one worker calls another's actor. `distributed.Actor` would start a client on each."""

    def __init__(self, address: str, key: str) -> None:
        self.name, self._key = address, key

    def _caller(self) -> Any:
        return distributed.get_worker()

    def _rpc(self) -> Any:
        return self._caller().rpc(self.name)

    def submit(self, call: Call) -> None:
        self._pending = self._ask("answer", list(map(to_serialize, wire.frames_of(call))))

    def _ask(self, method: str, arguments: list[Any]) -> Future[Any]:
        request = self._rpc().actor_execute(function=method, actor=self._key, args=arguments)
        return asyncio.run_coroutine_threadsafe(request, self._caller().loop.asyncio_loop)

    def silence(self, timeout: float) -> float:
        question = self._ask("silence", [])
        with suppress(Exception):
            return float(question.result(timeout)["result"])
        question.cancel()
        self._pending.cancel()
        return math.inf

    def result(self, timeout: float) -> Reply:
        """Waits in short spells: Dask goes on trying to reach a dead worker for half a minute."""
        deadline, spell = time.monotonic() + timeout, _POLL_SECONDS
        while not _is_done(self._pending, min(spell, deadline - time.monotonic())):
            if time.monotonic() > deadline:
                raise NoAnswerError(f"Dask worker {self.name}")
            if not _running(self._caller(), "ncores", [self.name]):
                raise self._lost("left the cluster")
            spell = min(2 * spell, 2.0)
        try:
            response = self._pending.result()
            if "exception" in response:
                raise response["exception"]
        except Exception as error:
            raise self._lost(f"was lost ({error})") from error
        return wire.unpack(list(response["result"]))

    def _lost(self, how: str) -> WorkerLostError:
        self._pending.cancel()
        return WorkerLostError(f"Dask worker {self.name} {how}")


def _is_done(future: Future[Any], seconds: float) -> bool:
    with suppress(TimeoutError):
        future.exception(max(seconds, 0))
    return future.done()


def _running(caller: Any, handler: str = "ncores_running", among: Any = None) -> dict[str, int]:
    """The threads of each worker that is not paused or retiring, or with "ncores" of each one."""
    try:
        request = getattr(caller.scheduler, handler)(workers=among)
        return asyncio.run_coroutine_threadsafe(request, caller.loop.asyncio_loop).result(30)
    except Exception as error:
        raise ConnectionError(f"the Dask scheduler does not answer ({error!r})") from error


class _DaskWorker(_DaskLink, Worker):
    n_budgets = 1

    def __init__(self, client: Any, address: str, cpus: int) -> None:
        self._client, self.location, self.cpus = client, address, cpus
        self._actor = self._task(_Actor, cpus, actor=True)
        self._occupation: Any = None
        self._probe: Any = None
        self._is_closed = False
        super().__init__(address, self._actor.key)

    def _task(self, *call: Any, **options: Any) -> Any:
        pinned = {"workers": [self.location], "pure": False, "priority": _PRIORITY}
        return self._client.submit(*call, **pinned, **options)

    def _caller(self) -> Any:
        return self._client

    def _rpc(self) -> Any:
        if self._client.direct_to_workers:
            return self._client.rpc(self.name)
        return ProxyRPC(self._client.scheduler, self.name)

    def link(self) -> Link:
        return _DaskLink(self.name, self._key)

    def is_ready(self) -> bool:
        return self._actor.done()

    def submit(self, call: Call) -> None:
        if self._occupation is None:
            self._await_start(max(call.timeout, _START_SECONDS))
            # The key as text in a partial, or Dask would take it for a dependency.
            self._occupation = self._task(partial(_occupy, self._key), key=f"fit-{self._key}")
        super().submit(call)

    def _await_start(self, timeout: float) -> None:
        """A task for a worker that is dead or paused would stay pending for good."""
        began = checked = time.monotonic()
        while not self._actor.done():
            time.sleep(0.005)
            if time.monotonic() > checked + _POLL_SECONDS:
                checked = time.monotonic()
                if checked > began + timeout or not _running(self._client, among=[self.name]):
                    raise WorkerLostError(f"Dask worker {self.name} did not start its actor")
        if self._actor.status == "error" and _running(self._client, among=[self.name]):
            raise RuntimeError(
                f"Dask worker {self.name} cannot start spring_dist: is it installed there?"
            ) from self._actor.exception()

    def has_recovered(self) -> bool:
        """Whether the fit gave it up, and it has run a task since."""
        if self._is_closed and self._probe is None:
            self._probe = self._task(int, key=f"probe-{self._key}")
        return self._probe is not None and self._probe.status == "finished"

    def close(self) -> None:
        self._is_closed = True
        with suppress(Exception):
            self._client.cancel([task for task in (self._actor, self._occupation) if task])


class DaskBackend(Backend):
    name = "dask"
    round_trip = 4e-3

    def __init__(self, target: Any) -> None:
        self._target = target
        self._stack = ExitStack()
        self._local: LocalDask | None = None
        self._tried: dict[str, _DaskWorker] = {}
        self._tries: Counter[str] = Counter()
        self.is_users_client = True

    def start(self, n_cpus: int | None, at_most: int) -> list[Worker]:
        self._free_our_thread()
        self.client = self._connect()
        if self._local is not None:
            return self._start_local(self.local_count(n_cpus, at_most))
        if workers := self.recruit(min(n_cpus or at_most, at_most), _START_SECONDS):
            return workers
        if _running(self.client, "ncores"):
            raise RuntimeError("every Dask worker is paused or retiring: free some of their memory")
        raise RuntimeError(
            f"the Dask cluster still has no worker after {_START_SECONDS:.0f} s: "
            "call client.wait_for_workers() before the fit"
        )

    def _free_our_thread(self) -> None:
        """A fit that is itself a task holds a thread that our actor may need in order to start."""
        with suppress(ValueError, AttributeError, KeyError):
            key = distributed.worker.thread_state.key
            if distributed.get_worker().state.tasks[key].state == "executing":
                distributed.secede()
                self._stack.callback(distributed.rejoin)

    def _connect(self) -> Any:
        if isinstance(self._target, distributed.Client):
            if self._target.status == "closed":
                raise ConnectionError(
                    "the Dask client in backend has been closed. To go on without it, call "
                    "model.set_params(backend=None)"
                )
            return self._target
        if self._target is None:
            with suppress(ValueError):
                return distributed.get_client()
        self.is_users_client = False
        address = self._target or dask.config.get("scheduler-address", None)
        if address is None:
            self._local = LocalDask(self._stack)
            address = self._local.address
        # On another cluster, Dask's configuration says whether its workers can be reached.
        is_direct = True if self._local else None
        client = distributed.Client(address, set_as_default=False, direct_to_workers=is_direct)
        self._stack.callback(client.close)
        return client

    def _start_local(self, count: int) -> list[Worker]:
        assert self._local is not None
        return [_DaskWorker(self.client, address, 1) for address in self._local.add_workers(count)]

    def recruit(self, at_most: int, patience: float = 0.0) -> list[Worker]:
        deadline, demand = time.monotonic() + patience, None
        while not (free := self._untried(patience > 0)) and time.monotonic() < deadline:
            # An adaptive cluster starts a worker only for a task.
            demand = demand or self.client.submit(int, key=f"fit-{uuid.uuid4().hex}")
            time.sleep(_POLL_SECONDS)
        counts = zip(free, allot(at_most, list(free.values())), strict=True)
        workers = {at: _DaskWorker(self.client, at, cpus) for at, cpus in counts if cpus}
        self._tried |= workers
        self._tries.update(workers.keys())
        return list(workers.values())

    def _untried(self, is_urgent: bool) -> dict[str, int]:
        """The threads of each worker that is new, or that stalled and answers again."""
        if self._local is not None:
            return {}
        running = _running(self.client)
        if not self._tried.keys() <= running.keys():  # A later worker may get the same port.
            for address in self._tried.keys() - _running(self.client, "ncores").keys():
                del self._tried[address], self._tries[address]
        for address, worker in list(self._tried.items()):
            if (is_urgent or self._tries[address] < _MOST_TRIES) and worker.has_recovered():
                del self._tried[address]
        return {address: running[address] for address in sorted(running.keys() - self._tried)}

    def replace(self, lost: Worker) -> Worker | None:
        if self._local is None:
            return next(iter(self.recruit(lost.cpus)), None)
        self._local.remove_worker(lost.name)
        return self._start_local(1)[0]

    def close(self) -> None:
        self._tried.clear()  # And with them, their probes.
        self._stack.close()
