"""Signals end a job at once, or while it iterates with a checkpoint, once it has been saved."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

EXIT_CODE = 75  # EX_TEMPFAIL: run it again.

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, n)]


@dataclass
class Deferred:
    """The signal that a job has had, if any."""

    number: int | None = None
    has_checkpoint: bool = True
    is_deferring: bool = False
    raised: BaseException | None = None

    def note(self, number: int, _: object) -> None:
        if number == self.number == signal.SIGINT:
            raise KeyboardInterrupt
        if self.raised is not None and sys.exception() is self.raised:
            return  # The job is clearing up already.
        self.number = number
        if not self.is_deferring:
            self.obey(True)

    def obey(self, is_saved: bool) -> None:
        if self.number is None:
            return
        code = 128 + self.number if not self.has_checkpoint else EXIT_CODE if is_saved else 1
        self.raised = KeyboardInterrupt() if self.number == signal.SIGINT else SystemExit(code)
        raise self.raised


_current: ContextVar[Deferred | None] = ContextVar("deferred", default=None)


@contextmanager
def answering(has_checkpoint: bool = True) -> Iterator[Deferred]:
    """For a whole job. A signal raises, so that workers and drafts are cleared away."""
    if (deferred := _current.get()) is not None:
        yield deferred
        return
    deferred = Deferred(has_checkpoint=has_checkpoint)
    with ExitStack() as stack:
        stack.callback(_current.reset, _current.set(deferred))
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                # A job that a shell has put in the background ignores Ctrl-C.
                if has_checkpoint or signal.getsignal(number) != signal.SIG_IGN:
                    before = signal.signal(number, deferred.note)
                    stack.callback(signal.signal, number, before or signal.SIG_DFL)
            stack.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
            sys.unraisablehook = partial(_raise_again, deferred, sys.unraisablehook)
        try:
            yield deferred
        except BaseException as error:
            # Ray, and a module that was being imported, raise their own in place of ours.
            if deferred.raised is None or error is deferred.raised:
                raise
            raise deferred.raised from None


def answering_if(checkpoint: object) -> AbstractContextManager[object]:
    """For a library call, which without a checkpoint leaves the program's own handlers alone."""
    return nullcontext() if checkpoint is None else answering()


def _raise_again(deferred: Deferred, usual_hook: Callable[[Any], Any], event: Any) -> None:
    """Python drops what a handler raises inside a finalizer, and Numba's compiler runs many."""
    if deferred.number is not None and event.exc_value is deferred.raised:
        threading.Timer(0.01, signal.raise_signal, [deferred.number]).start()
    else:
        usual_hook(event)


@contextmanager
def deferring() -> Iterator[Deferred]:
    """A signal is only noted, and the caller must `obey` it. A second Ctrl-C stops at once."""
    with answering() as deferred:
        before, deferred.is_deferring = deferred.is_deferring, True
        try:
            yield deferred
        finally:
            deferred.is_deferring = before
