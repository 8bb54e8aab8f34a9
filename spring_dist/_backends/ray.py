"""Workers that are Ray actors: one on each node, with a thread for each of its CPUs."""

import math
import time
import warnings
from contextlib import ExitStack, suppress
from typing import Any

from .._extras import require
from . import wire
from .cpus import allowed_cpus
from .host import RemoteHost
from .protocol import Backend, Call, Link, NoAnswerError, Reply, Worker, WorkerLostError, allot
from .ray_session import session

ray = require("ray", "ray")

_START_SECONDS = 120.0
_NODE_SECONDS = 900.0  # For an autoscaler to get a machine.
_POLL_SECONDS = 0.25
_ASIDE = "aside"  # A thread of the actor that answers while a call is under way.


class _RayLink(Link):
    def __init__(self, actor: Any) -> None:
        self._actor = actor
        self.name = f"Ray actor {actor._actor_id.hex()[:8]}"

    def submit(self, call: Call) -> None:
        # Other calls may hold references to blocks or actors, which Ray must see to keep them.
        if call.kind == "sum":
            self._pending = self._actor.answer.remote(wire.frames_of(call))
        else:
            self._pending = self._actor.run.remote(call)

    def result(self, timeout: float) -> Reply:
        reply = self._get(self._pending, timeout)
        return reply if isinstance(reply, Reply) else wire.unpack(reply)

    def silence(self, timeout: float) -> float:
        with suppress(WorkerLostError):
            return self._get(
                self._actor.silence.options(concurrency_group=_ASIDE).remote(), timeout
            )
        return math.inf

    def _get(self, reference: Any, timeout: float) -> Any:
        try:
            return ray.get(reference, timeout=timeout)
        except ray.exceptions.GetTimeoutError:
            raise NoAnswerError(self.name) from None
        except ray.exceptions.OutOfMemoryError as error:
            raise WorkerLostError(f"{self.name} ran out of memory") from error
        except (ray.exceptions.RayActorError, ray.exceptions.ObjectLostError) as error:
            raise WorkerLostError(f"{self.name} died") from error
        except ray.exceptions.ActorUnschedulableError as error:
            raise WorkerLostError(f"{self.name} lost its node before it started") from error


class _RayWorker(_RayLink, Worker):
    def __init__(self, node: str, cpus: int, gpus: int = 0) -> None:
        # The actor reserves no CPU, so that a second fit shares the cluster and does not wait.
        # Ray puts such an actor on a random node, even the head, unless its affinity is hard.
        placement = ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(node, soft=False)
        actor_class = ray.remote(
            num_cpus=0, num_gpus=gpus, scheduling_strategy=placement, concurrency_groups={_ASIDE: 1}
        )(RemoteHost)
        super().__init__(actor_class.remote(cpus))
        self._started = self._actor.run.remote(Call(len))
        self.location, self.cpus = node, cpus

    def link(self) -> Link:
        return _RayLink(self._actor)

    def is_ready(self) -> bool:
        return self._started is None or bool(ray.wait([self._started], timeout=0)[0])

    def submit(self, call: Call) -> None:
        if self._started is not None:
            self._get(self._started, max(call.timeout, _START_SECONDS))
            self._started = None
        super().submit(call)

    def close(self) -> None:
        if ray.is_initialized():  # Otherwise `kill` would start Ray, or wait minutes for one.
            with suppress(Exception):
                ray.kill(self._actor)


def _by_node(resource: str) -> dict[str, int]:
    held = {n["NodeID"]: int(n["Resources"].get(resource, 0)) for n in ray.nodes() if n["Alive"]}
    return {node: count for node, count in held.items() if count}


def _demand() -> None:
    """A task that waits for a CPU is what the autoscaler adds nodes for."""


class RayBackend(Backend):
    name = "ray"
    round_trip = 4e-3

    def __init__(self, address: str | None) -> None:
        self._address = address
        self._stack = ExitStack()
        self._taken: set[str] = set()

    def start(self, n_cpus: int | None, at_most: int) -> list[Worker]:
        wanted = min(n_cpus or at_most, at_most)
        self._stack.enter_context(session.use(self._address, min(n_cpus or allowed_cpus(), wanted)))
        free = self._await_nodes(wanted if n_cpus else 1, _NODE_SECONDS)
        if not free:
            raise RuntimeError(
                f"the Ray cluster still has no node with a CPU after {_NODE_SECONDS:.0f} s"
            )
        return self._workers_on(free, wanted)

    def recruit(self, at_most: int, patience: float = 0.0) -> list[Worker]:
        return self._workers_on(self._await_nodes(at_most, patience), at_most)

    def _await_nodes(self, n_cpus: int, patience: float) -> dict[str, int]:
        deadline, demands = time.monotonic() + patience, list[Any]()
        try:
            while True:
                free = {node: n for node, n in _by_node("CPU").items() if node not in self._taken}
                if free or time.monotonic() >= deadline:
                    return free
                if not demands:
                    warnings.warn("the Ray cluster has no CPU yet: waiting for one", stacklevel=2)
                    task = ray.remote(num_cpus=1)(_demand)
                    demands = [task.remote() for _ in range(n_cpus)]
                time.sleep(_POLL_SECONDS)
        finally:
            for demand in demands:
                ray.cancel(demand)

    def _workers_on(self, nodes: dict[str, int], n_cpus: int) -> list[Worker]:
        workers: list[Worker] = []
        if self.n_gpus_here:  # Ray hides the GPUs from an actor that has not reserved one.
            gpus = {node: count for node, count in _by_node("GPU").items() if node in nodes}
            for node, count in zip(gpus, allot(n_cpus, list(gpus.values())), strict=True):
                cpus = max(1, nodes[node] // gpus[node])
                workers += [_RayWorker(node, cpus, 1) for _ in range(count)]
        else:
            counts = zip(nodes, allot(n_cpus, list(nodes.values())), strict=True)
            workers = [_RayWorker(node, cpus) for node, cpus in counts if cpus]
        self._taken |= {worker.location for worker in workers}
        return workers

    def replace(self, lost: Worker) -> Worker | None:
        if lost.location in _by_node("CPU"):
            return _RayWorker(lost.location, lost.cpus, int(lost.gpu is not None))
        return next(iter(self.recruit(lost.cpus)), None)

    def close(self) -> None:
        self._stack.close()
