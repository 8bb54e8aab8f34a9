"""Workers that are Ray actors, one for each CPU of the cluster."""

import itertools
from contextlib import ExitStack, suppress
from typing import Any

from .._extras import require
from .cpus import allowed_cpus
from .protocol import Backend, Call, RemoteHost, Reply, Worker, WorkerLostError
from .ray_session import session

ray = require("ray", "ray")

_START_SECONDS = 120.0


class _RayWorker(Worker):
    def __init__(self, node: str) -> None:
        # The actor reserves no CPU, so that a second fit shares the cluster and does not wait.
        placement = ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(node, soft=True)
        actor_class = ray.remote(num_cpus=0, scheduling_strategy=placement)(RemoteHost)
        self._actor = actor_class.remote()
        self._ready = self._actor.run.remote(Call(len, {}))
        self.name = f"Ray actor {self._actor._actor_id.hex()[:8]}"
        self.location = node

    def submit(self, call: Call, timeout: float) -> None:
        if self._ready is not None:
            self._get(self._ready, max(timeout, _START_SECONDS))
            self._ready = None
        self._pending = self._actor.run.remote(call)

    def result(self, timeout: float) -> Reply:
        return self._get(self._pending, timeout)

    def _get(self, reference: Any, timeout: float) -> Reply:
        try:
            return ray.get(reference, timeout=timeout)
        except ray.exceptions.GetTimeoutError:
            raise WorkerLostError(f"{self.name} did not answer within worker_timeout") from None
        except ray.exceptions.OutOfMemoryError as error:
            raise WorkerLostError(f"{self.name} ran out of memory") from error
        except (ray.exceptions.RayActorError, ray.exceptions.ObjectLostError) as error:
            raise WorkerLostError(f"{self.name} died") from error

    def close(self) -> None:
        with suppress(Exception):
            ray.kill(self._actor)


def _slots() -> list[str]:
    """A node's id for each of its CPUs, with the nodes taking turns."""
    nodes = [node for node in ray.nodes() if node["Alive"]]
    per_node = [[node["NodeID"]] * int(node["Resources"].get("CPU", 0)) for node in nodes]
    return [node for turn in itertools.zip_longest(*per_node) for node in turn if node]


class RayBackend(Backend):
    name = "ray"
    round_trip = 4e-3

    def __init__(self, address: str | None) -> None:
        self._address = address
        self._stack = ExitStack()

    def start(self, n_workers: int | None, at_most: int) -> list[Worker]:
        n_local = min(n_workers or allowed_cpus(), at_most)
        self._stack.enter_context(session.use(self._address, n_local))
        slots = _slots()
        if not slots:
            raise RuntimeError("the Ray cluster has no node with a CPU")
        count = min(n_workers or len(slots), at_most)
        return [_RayWorker(node) for node in itertools.islice(itertools.cycle(slots), count)]

    def replace(self, lost: Worker) -> Worker | None:
        slots = _slots()
        if not slots:
            return None
        return _RayWorker(lost.location if lost.location in slots else slots[-1])

    def close(self) -> None:
        self._stack.close()
