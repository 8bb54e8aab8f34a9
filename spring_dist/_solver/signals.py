"""Putting a signal off until the fits under way have been saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

EXIT_CODE = 75  # EX_TEMPFAIL: run it again.

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, n)]


@dataclass
class Deferred:
    number: int | None = None

    def note(self, number: int, _: object) -> None:
        if number == self.number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = number

    def obey(self, is_saved: bool) -> None:
        if self.number == signal.SIGINT:
            raise KeyboardInterrupt
        if self.number is not None:
            raise SystemExit(EXIT_CODE if is_saved else 1)


_current: ContextVar[Deferred | None] = ContextVar("deferred", default=None)


@contextmanager
def deferring() -> Iterator[Deferred]:
    """Fits that run side by side share the outermost. A second Ctrl-C stops at once."""
    if (deferred := _current.get()) is not None:
        yield deferred
        return
    token = _current.set(deferred := Deferred())
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, deferred.note) for number in _SIGNALS if is_main}
    try:
        yield deferred
    finally:
        _current.reset(token)
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
