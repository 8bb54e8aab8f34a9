"""Threads that share out a list."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any

from .._kernels.waiting import Vigil, new_count

_LINGERING_LOOKS = 3 << 14  # Until the caller has let go of Python's lock.

Spread = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""`map`, which may use several threads."""


def in_turn(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


class _Helper:
    """A thread that runs one job at a time, with less delay than a pool of futures.

    The queues carry everything. The counts only tell when they will not make a thread sleep.
    """

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self._given, self._own, self._callers = new_count(), Vigil(), Vigil()
        self.thread = threading.Thread(target=self._serve, name="spring_dist", daemon=True)
        self.thread.start()

    def give(self, job: Callable[[], Any] | None) -> None:
        self._jobs.put(job)
        self._given[0] += 1

    def outcome(self) -> tuple[Any, BaseException | None]:
        if self._outcomes.empty():
            self._callers.keep(self._own.count, self._given[0])
        return self._outcomes.get()

    def _serve(self) -> None:
        while job := self._jobs.get():
            try:
                self._outcomes.put((job(), None))
            except BaseException as error:
                self._outcomes.put((None, error))
            del job
            n_done = self._own.count[0] + 1
            self._own.keep(self._given, n_done + 1, _LINGERING_LOOKS)


class Team:
    """The caller would only wait, so it is one of the `size` threads."""

    def __init__(self, size: int) -> None:
        self._helpers = [_Helper() for _ in range(size - 1)]
        self._idle = self._helpers

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """The first item runs in the caller, and it alone may use what is left of the team."""
        idle, size = self._idle, min(len(self._idle) + 1, len(items))
        if size < 2:
            return in_turn(function, items)
        helpers, self._idle = idle[: size - 1], idle[size - 1 :]
        shares = [items[len(items) * i // size : len(items) * (i + 1) // size] for i in range(size)]
        for helper, share in zip(helpers, shares[1:], strict=True):
            helper.give(partial(contextvars.copy_context().run, in_turn, function, share))
        try:
            results = in_turn(function, shares[0])
        finally:
            outcomes = [helper.outcome() for helper in helpers]
            self._idle = idle
        for more, error in outcomes:
            if error is not None:
                raise error
            results += more
        return results

    def dismiss(self) -> None:
        for helper in self._helpers:
            helper.give(None)

    def close(self) -> None:
        self.dismiss()
        for helper in self._helpers:
            helper.thread.join()
