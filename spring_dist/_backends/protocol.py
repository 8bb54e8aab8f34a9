"""What a backend provides, and the one object that runs on each of its workers."""

import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import cloudpickle

from .cpus import single_threaded_blas


class WorkerLostError(RuntimeError):
    """A worker died, or stayed silent past the timeout."""


class Call(NamedTuple):
    """`function(shard, *own[index], *common)` for each index in `own`.

    With `creates`, the function takes no shard, and its result becomes the shard.
    """

    function: Callable[..., Any]
    own: dict[int, tuple[Any, ...]]
    common: tuple[Any, ...] = ()
    creates: bool = False


class Reply(NamedTuple):
    results: dict[int, Any]
    seconds: float
    error: Exception | None = None


class Host:
    """Keeps a worker's shards and runs calls on them."""

    def __init__(self) -> None:
        self._shards: dict[int, Any] = {}

    def run(self, call: Call) -> Reply:
        began = time.perf_counter()
        results: dict[int, Any] = {}
        try:
            for index, own in call.own.items():
                if call.creates:
                    self._shards[index] = call.function(*own, *call.common)
                    results[index] = None
                else:
                    results[index] = call.function(self._shards[index], *own, *call.common)
        except Exception as error:
            return Reply({}, 0.0, error)
        return Reply(results, time.perf_counter() - began)


class RemoteHost(Host):
    """A host in another process. Its errors travel as results, so that whatever the transport
    itself raises means a lost worker."""

    def run(self, call: Call) -> Reply:
        with single_threaded_blas():
            reply = super().run(call)
        return reply if reply.error is None else failure(reply.error)


def failure(error: Exception) -> Reply:
    """A reply with a copy of `error` that survives pickling and carries its traceback."""
    trace = "".join(traceback.format_exception(error))
    try:
        error = cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"On the worker:\n{trace}")
    return Reply({}, 0.0, error)


class Worker(ABC):
    """The coordinator's handle on one host. It has one call under way at a time."""

    name: str
    location = ""
    """Where it runs, in the words of its engine, for placing it beside data."""

    @abstractmethod
    def submit(self, call: Call, timeout: float) -> None:
        """Start `call`. Raises `WorkerLostError`."""

    @abstractmethod
    def result(self, timeout: float) -> Reply:
        """Wait for the call under way. Raises `WorkerLostError`."""

    @abstractmethod
    def close(self) -> None:
        """End the host, whatever state it is in."""


class Backend(ABC):
    name: str
    round_trip: float
    """The usual seconds that a call costs beside its work. Batches are sized to outweigh it."""

    @abstractmethod
    def start(self, n_workers: int | None, at_most: int) -> list[Worker]:
        """Start `n_workers`, by default as many as we are allowed, but no more than `at_most`."""

    def replace(self, lost: Worker) -> Worker | None:
        """A new worker in place of `lost`, or `None` if the survivors must take its shards."""
        return None

    def close(self) -> None:  # noqa: B027
        """Stop whatever `start` started beside the workers."""


running_on: ContextVar[Backend | None] = ContextVar("running_on", default=None)
"""The backend of the fit under way. Data on a cluster is in reach of that cluster alone."""
