"""Workers that are threads of this process, and share the caller's data without a copy."""

import math
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any

from .cpus import allowed_cpus
from .protocol import Backend, Call, Host, Reply, Worker

_BRIEF_SECONDS = 1e-4


class _Helper:
    """A thread that runs one job at a time, with less delay than a pool of futures."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Any] = SimpleQueue()
        self._results: SimpleQueue[Any] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="spring_dist", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        for function, argument in iter(self._jobs.get, None):
            try:
                self._results.put((function(argument), None))
            except BaseException as error:
                self._results.put((None, error))
            del function, argument

    def submit(self, function: Callable[[Any], Any], argument: Any) -> None:
        self._jobs.put((function, argument))

    def result(self) -> Any:
        result, error = self._results.get()
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join()


class Team:
    """Threads for the coordinator's own arithmetic, which runs while the workers wait."""

    def __init__(self, size: int) -> None:
        self._helpers = [_Helper() for _ in range(size - 1)]

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        size = min(len(self._helpers) + 1, len(items))
        helpers = self._helpers[: size - 1]
        shares = [items[len(items) * i // size : len(items) * (i + 1) // size] for i in range(size)]

        def run(share: Sequence[Any]) -> list[Any]:
            return [function(item) for item in share]

        for helper, share in zip(helpers, shares[1:], strict=True):
            helper.submit(run, share)
        return run(shares[0]) + [result for helper in helpers for result in helper.result()]

    def close(self) -> None:
        for helper in self._helpers:
            helper.close()


class _CallingThread(Worker):
    """The coordinator would only wait, so it does the first worker's share itself."""

    name = "thread 0"

    def __init__(self) -> None:
        self._host = Host()

    def submit(self, call: Call, timeout: float) -> None:
        self._call = call

    def result(self, timeout: float) -> Reply:
        return self._host.run(self._call)

    def close(self) -> None:
        self.__dict__.clear()


class _OwnThread(Worker):
    """A call that has been brief of late is not worth a wake-up, and runs on the coordinator."""

    def __init__(self, number: int) -> None:
        self.name = f"thread {number}"
        self._host = Host()
        self._helper = _Helper()
        self._seconds: dict[Callable[..., Any], float] = {}  # A peak that fades, for each call.

    def submit(self, call: Call, timeout: float) -> None:
        self._call = call
        self._is_brief = self._seconds.get(call.function, math.inf) < _BRIEF_SECONDS
        if not self._is_brief:
            self._helper.submit(self._host.run, call)

    def result(self, timeout: float) -> Reply:
        # A thread cannot be killed, so there is no timeout.
        reply = self._host.run(self._call) if self._is_brief else self._helper.result()
        function = self._call.function
        self._seconds[function] = max(reply.seconds, self._seconds.get(function, 0.0) / 2)
        return reply

    def close(self) -> None:
        self._helper.close()


class ThreadBackend(Backend):
    name = "threads"
    round_trip = 5e-5

    def start(self, n_workers: int | None, at_most: int) -> list[Worker]:
        count = min(n_workers or allowed_cpus(), at_most)
        return [_CallingThread(), *(_OwnThread(number) for number in range(1, count))]
