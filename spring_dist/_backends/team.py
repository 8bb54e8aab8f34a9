"""A worker's threads. They share a kernel's tasks, or else a list of calls in Python."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from .._kernels.pool import Pool, current_pool, using
from . import heartbeat
from .cpus import bound_cpus

_Result = TypeVar("_Result")


def spread(function: Callable[[Any], _Result], items: Sequence[Any]) -> list[_Result]:
    """`map` on this thread's team, for work that is NumPy's or a reader's, and not our kernels'.

    Unless there is only one item, each runs its own kernels alone.
    """
    team = current_pool()
    if isinstance(team, Team) and min(team.size, len(items)) > 1:
        with using(None):
            return team.map(function, items)
    return in_turn(function, items)


def in_turn(function: Callable[[Any], _Result], items: Sequence[Any]) -> list[_Result]:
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


class Team(Pool):
    """The caller would only wait, so it is one of the `size` threads."""

    def __init__(self, size: int) -> None:
        super().__init__(size, bound_cpus)
        self._helpers: list[_Helper] = []

    def map(self, function: Callable[[Any], _Result], items: Sequence[Any]) -> list[_Result]:
        size = min(self.size, len(items))
        self._helpers += [_Helper() for _ in range(size - 1 - len(self._helpers))]
        helpers = self._helpers[: size - 1]
        shares = [items[len(items) * i // size : len(items) * (i + 1) // size] for i in range(size)]
        for helper, share in zip(helpers, shares[1:], strict=True):
            helper.jobs.put(partial(contextvars.copy_context().run, in_turn, function, share))
        try:
            results = in_turn(function, shares[0])
        except (KeyboardInterrupt, SystemExit):
            if (own := heartbeat.current.get()) is not None:
                own.is_cancelled = True  # Or the helpers would finish their work first.
            raise
        finally:
            outcomes = [helper.outcomes.get() for helper in helpers]
        for more, error in outcomes:
            if error is not None:
                raise error
            results += more
        return results

    def dismiss(self) -> None:
        """`close`, without waiting for the threads that run Python."""
        super().close()
        for helper in self._helpers:
            helper.jobs.put(None)

    def close(self) -> None:
        self.dismiss()
        while self._helpers:
            self._helpers.pop().thread.join()
