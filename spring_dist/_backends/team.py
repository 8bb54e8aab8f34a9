"""Threads that share out a list."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any

Spread = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""`map`, which may use several threads."""


def in_turn(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


class _Helper:
    """A thread that runs one job at a time, with less delay than a pool of futures."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self.outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self.thread = threading.Thread(target=self._serve, name="spring_dist", daemon=True)
        self.thread.start()

    def _serve(self) -> None:
        while job := self.jobs.get():
            try:
                self.outcomes.put((job(), None))
            except BaseException as error:
                self.outcomes.put((None, error))
            del job  # It may hold the last reference to a large array.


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
            helper.jobs.put(partial(contextvars.copy_context().run, in_turn, function, share))
        try:
            results = in_turn(function, shares[0])
        finally:
            outcomes = [helper.outcomes.get() for helper in helpers]
            self._idle = idle
        for more, error in outcomes:
            if error is not None:
                raise error
            results += more
        return results

    def dismiss(self) -> None:
        for helper in self._helpers:
            helper.jobs.put(None)

    def close(self) -> None:
        self.dismiss()
        for helper in self._helpers:
            helper.thread.join()
