"""Noticing that kernels are being compiled, which makes a first run slow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Lock

from numba.core import event

from .._kernels.active_set import invert


class _Once(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell, self._told = tell, Lock()

    def on_start(self, _: object) -> None:
        if self._told.acquire(blocking=False):
            self._tell()

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def on_first_compilation(tell: Callable[[], None], has_other_processes: bool) -> Iterator[None]:
    listener = _Once(tell)
    # Other processes' events do not reach us, but with an empty cache they are sure to compile.
    if has_other_processes and not _has_cache():
        listener.on_start(None)
    with event.install_listener("numba:compile", listener):
        yield


def _has_cache() -> bool:
    folder = invert.stats.cache_path  # type: ignore[attr-defined]
    return folder is not None and any(Path(folder).glob("*.nbi"))
