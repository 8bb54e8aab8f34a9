"""The one object that runs on each worker."""

import math
import time
import traceback
import weakref
from collections.abc import Callable, Collection
from typing import Any

import cloudpickle

from .._kernels.pool import using
from . import heartbeat, wire
from .cpus import single_threaded_blas
from .protocol import Call, Reply
from .team import Team, spread
from .tree import Branch, fold, joined, send

_BRIEF_SECONDS = 1e-4


class Host:
    """Keeps a worker's shards, works on them with a thread for each CPU, and passes sums on."""

    def __init__(self, cpus: int) -> None:
        self.team = Team(cpus)
        weakref.finalize(self, self.team.dismiss).atexit = False  # A call may be under way then.
        self._name, self._n_shards, self._attempt = "", 0, 0
        self._shards: dict[int, Any] = {}
        self._answers: dict[int, tuple[int, Any]] = {}
        self._branches: list[Branch] = []
        self._seconds: dict[Callable[..., Any], float] = {}  # A peak that fades, for each function.
        self._heartbeat, self._awaits_children = heartbeat.Heartbeat(), False

    def silence(self) -> float:
        """The seconds since the last heartbeat. A parent's children are timed by the parent."""
        return 0.0 if self._awaits_children else time.monotonic() - self._heartbeat.last

    def cancel(self) -> None:
        """End the call under way, and any later one, at its next heartbeat."""
        self._heartbeat.is_cancelled = True

    def arrange(
        self, name: str, kept: Collection[int], n_shards: int, branches: list[Branch]
    ) -> None:
        """Take a place in the tree, and let go of all other shards."""
        self._name, self._n_shards, self._branches = name, n_shards, branches
        self._shards = {index: shard for index, shard in self._shards.items() if index in kept}
        self._answers = {index: answer for index, answer in self._answers.items() if index in kept}

    def run(self, call: Call) -> Reply:
        token = heartbeat.current.set(self._heartbeat)
        try:
            heartbeat.beat()
            return self._run(call)
        finally:
            heartbeat.current.reset(token)
            self._heartbeat.last, self._awaits_children = time.monotonic(), False

    def _run(self, call: Call) -> Reply:
        if call.attempt < self._attempt:
            return Reply()
        self._attempt = call.attempt
        if call.kind == "host":
            return Reply({"host": call.function(self, *call.common)})
        # The children first, so that they work while we do.
        collect = send(self._branches if call.kind == "sum" else [], call)
        own = self._work(call)
        self._awaits_children = True
        reply = joined([own, *collect()])
        if call.kind == "sum" and len(reply.results) > 1:
            reply.results = fold(reply.results, self._n_shards)
        return reply

    def _work(self, call: Call) -> Reply:
        own = dict.fromkeys(sorted(self._shards), ()) if call.own is None else call.own
        indices = [index for index in own if call.kind == "create" or index in self._shards]

        def answer(index: int) -> Any:
            if call.kind == "create":
                self._answers.pop(index, None)
                self._shards[index] = call.function(*own[index], *call.common)
                return None
            if self._answers.get(index, (None,))[0] != call.number:
                self._answers.pop(index, None)
                result = call.function(self._shards[index], *own[index], *call.common)
                self._answers[index] = call.number, result
            return self._answers[index][1]

        def timed(index: int) -> tuple[Any, float]:
            began = time.perf_counter()
            heartbeat.beat()
            return answer(index), time.perf_counter() - began

        # A call that has been brief of late is not worth waking a thread for.
        peak = self._seconds.get(call.function, math.inf)
        is_brief = peak < _BRIEF_SECONDS * len(indices)
        began = time.perf_counter()
        try:
            # One shard has all the threads. With several, each has one, as when alone.
            with using(None if is_brief and len(indices) > 1 else self.team):
                outcomes = spread(timed, indices)
        except Exception as error:
            return Reply(error=self._sendable(error))
        seconds = time.perf_counter() - began
        results, work = [result for result, _ in outcomes], sum(own for _, own in outcomes)
        self._seconds[call.function] = max(work, peak / 2 if peak < math.inf else 0.0)
        keys = [(1, index) for index in indices] if call.kind == "sum" else indices
        return Reply(dict(zip(keys, results, strict=True)), {self._name: seconds})

    def _sendable(self, error: Exception) -> Exception:
        return error


class RemoteHost(Host):
    """A host in another process. Its errors travel as results, so that whatever the transport
    itself raises means a lost worker."""

    def run(self, call: Call) -> Reply:
        with single_threaded_blas(), using(self.team):
            return super().run(call)

    def answer(self, frames: list[Any]) -> list[Any]:
        """`run`, for a transport that carries the frames of `wire`."""
        try:
            call = wire.unpack(frames)
            call.frames = frames
            return wire.pack(self.run(call))
        except Exception as error:
            return wire.pack(Reply(error=sendable(error)))

    def _sendable(self, error: Exception) -> Exception:
        return sendable(error)


def sendable(error: Exception) -> Exception:
    """A copy of `error` that survives pickling and carries its traceback."""
    trace = "".join(traceback.format_exception(error))
    try:
        error = cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"On the worker:\n{trace}")
    return error
