"""Connecting to Ray, or starting a local one that stays on this machine."""

import logging
import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from .._extras import require

ray = require("ray", "ray")


def _has_running_cluster() -> bool:
    folder = Path(os.getenv("RAY_TMPDIR") or tempfile.gettempdir(), "ray")
    return bool(os.getenv("RAY_ADDRESS")) or (folder / "ray_current_cluster").exists()


def _share_token(home: Path) -> None:
    """Ray keeps one token for the life of this process, so both homes must hold the same."""
    token = Path.home() / ".ray" / "auth_token"
    with suppress(OSError):
        token.parent.mkdir(mode=0o700, exist_ok=True)
        with open(token, "x", opener=partial(os.open, mode=0o600)) as file:
            file.write(secrets.token_hex(32))
    with suppress(OSError):
        (home / ".ray").mkdir(mode=0o700)
        shutil.copy(token, home / ".ray")


@contextmanager
def _staying_on_this_machine(home: Path) -> Iterator[None]:
    """Settings under which Ray starts on loopback, and neither reports nor looks anything up.

    It asks cloud metadata addresses where it runs unless its home holds a cluster file.
    """
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    _share_token(home)
    for name in (".local", ".cache"):
        if (Path.home() / name).exists():
            (home / name).symlink_to(Path.home() / name)
    settings = {
        "HOME": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_worker_niceness": "0",  # By default any other program would starve the workers.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    constants = ray._private.ray_constants  # It has read the last of these at import.
    before, was_open = {name: os.getenv(name) for name in settings}, constants.ENABLE_RAY_CLUSTER
    os.environ.update(settings)
    constants.ENABLE_RAY_CLUSTER = False
    try:
        yield
    finally:
        constants.ENABLE_RAY_CLUSTER = was_open
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


class _Session:
    """Ray has one connection to a process, so of several fits the last to end closes ours."""

    def __init__(self) -> None:
        self._lock, self._stack, self._users = threading.Lock(), ExitStack(), 0

    @contextmanager
    def use(self, address: str | None, n_local: int) -> Iterator[None]:
        try:
            with self._lock:
                self._users += 1
                if not ray.is_initialized():
                    self._connect(address, n_local)
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()

    def _connect(self, address: str | None, n_local: int) -> None:
        if threading.current_thread() is threading.main_thread():  # Ray takes SIGTERM over.
            handler = signal.getsignal(signal.SIGTERM) or signal.SIG_DFL
            self._stack.callback(_restore_sigterm, handler)
        if address or _has_running_cluster():
            self._stack.callback(ray.shutdown)
            ray.init(address or os.getenv("RAY_ADDRESS") or "auto", logging_level=logging.ERROR)
            return
        home = self._stack.enter_context(tempfile.TemporaryDirectory())
        self._stack.callback(ray.shutdown)
        with _staying_on_this_machine(Path(home)):
            ray.init(
                "local", num_cpus=n_local, include_dashboard=False, logging_level=logging.ERROR
            )


def _restore_sigterm(handler: Any) -> None:
    with suppress(ValueError):  # Only the main thread may.
        signal.signal(signal.SIGTERM, handler)


session = _Session()
