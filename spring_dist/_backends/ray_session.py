"""Connecting to Ray, or starting a local one that stays on this machine."""

import logging
import os
import re
import secrets
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import psutil

from .._extras import require

ray = require("ray", "ray")

_HEAD_SECONDS = 30.0  # For a head that is still starting.
_LONGEST_ROOT = 34  # Ray adds 69 bytes to make a socket's path, which may have 103 on macOS.


def _temp_root() -> Path:
    """The folder in which Ray makes its own."""
    is_linux = sys.platform == "linux"
    usual = "/tmp" if os.name == "posix" else tempfile.gettempdir()
    return Path(os.getenv("RAY_TMPDIR") or (is_linux and os.getenv("TMPDIR")) or usual)


def _running_cluster() -> str | None:
    """The address to join. Ray itself would try that of a dead head for minutes."""
    named = os.getenv("RAY_ADDRESS", "")
    if re.fullmatch(r"[^/]+:\d+", named) and not _listens(named, _HEAD_SECONDS):
        raise ConnectionError(f"RAY_ADDRESS is {named}, and no Ray head answers there")
    if named not in ("", "auto", "local"):
        return named
    # Only `ray stop` deletes this file, so it outlives a head that ended in any other way.
    with suppress(OSError):
        left = (_temp_root() / "ray" / "ray_current_cluster").read_text().strip()
        if named != "local" and _has_node_here(left) and _listens(left, 0.0):
            return left
    if named == "auto":
        if not _has_node_here(""):
            raise ConnectionError("RAY_ADDRESS is auto, and no Ray node runs on this machine")
        return named
    return None


def _has_node_here(address: str) -> bool:
    """Whether a node runs on this machine whose head's address starts so."""
    commands = (process.info["cmdline"] or () for process in psutil.process_iter(["cmdline"]))
    return any(word.startswith(f"--gcs-address={address}") for words in commands for word in words)


def _listens(address: str, patience: float) -> bool:
    host, _, port = address.rpartition(":")
    deadline = time.monotonic() + patience
    while True:
        with suppress(OSError), socket.create_connection((host.strip("[]"), int(port)), timeout=5):
            return True
        if time.monotonic() >= deadline:
            return False
        time.sleep(0.5)


@contextmanager
def _short_temp_root() -> Iterator[Path]:
    """Through a link if need be, so that Ray's logs and spilled objects stay on the chosen disk."""
    root = _temp_root().absolute()
    if len(os.fsencode(root)) <= _LONGEST_ROOT or os.name != "posix":
        yield root
        return
    root.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        Path(folder, "t").symlink_to(root)
        yield Path(folder, "t")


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
def _staying_on_this_machine(home: Path, temp_root: Path) -> Iterator[None]:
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
        "RAY_TMPDIR": str(temp_root),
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
                elif address and address != _client_address():
                    raise RuntimeError(
                        f"cannot use {address}, since this process is already connected to Ray "
                        f"({_client_address() or 'as a driver'}): call ray.shutdown() first, or "
                        'pass backend="ray" to use that connection'
                    )
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()

    def _connect(self, address: str | None, n_local: int) -> None:
        """Ray takes SIGTERM over, and exits with a code of its own."""
        handler = signal.getsignal(signal.SIGTERM) or signal.SIG_DFL
        try:
            self._init(address, n_local)
        except SystemExit:
            if callable(handler):
                handler(signal.SIGTERM, None)
            raise
        finally:
            with suppress(ValueError):  # Only the main thread may.
                signal.signal(signal.SIGTERM, handler)

    def _init(self, address: str | None, n_local: int) -> None:
        if address := address or _running_cluster():
            self._stack.callback(ray.shutdown)
            ray.init(address, logging_level=logging.ERROR)
            return
        root = self._stack.enter_context(_short_temp_root())
        home = self._stack.enter_context(tempfile.TemporaryDirectory())
        self._stack.callback(ray.shutdown)
        with _staying_on_this_machine(Path(home), root):
            ray.init(
                "local", num_cpus=n_local, include_dashboard=False, logging_level=logging.ERROR
            )


def _client_address() -> str | None:
    """The ray:// address of this process's connection, if it is of that kind."""
    client = ray.util.client.ray
    if not client.is_connected():
        return None
    return f"ray://{client.get_context().client_worker._conn_str}"


session = _Session()
