"""Workers that are Ray actors, one for each CPU of the cluster."""

import itertools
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
from .cpus import allowed_cpus
from .protocol import Backend, Call, RemoteHost, Reply, Worker, WorkerLostError

ray = require("ray", "ray")

_START_SECONDS = 120.0


class _RayWorker(Worker):
    def __init__(self, node: str) -> None:
        # The actor reserves no CPU, so that a second fit shares the cluster and does not wait.
        placement = ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(node, soft=True)
        actor_class = ray.remote(num_cpus=0, scheduling_strategy=placement)(RemoteHost)
        self._actor = actor_class.remote()
        self._ready = self._actor.run.remote(Call(len, {}))
        self.name = f"Ray actor {self._actor._actor_id.hex()[:8]}"
        self.location = node

    def submit(self, call: Call, timeout: float) -> None:
        if self._ready is not None:
            self._get(self._ready, max(timeout, _START_SECONDS))
            self._ready = None
        self._pending = self._actor.run.remote(call)

    def result(self, timeout: float) -> Reply:
        return self._get(self._pending, timeout)

    def _get(self, reference: Any, timeout: float) -> Reply:
        try:
            return ray.get(reference, timeout=timeout)
        except ray.exceptions.GetTimeoutError:
            raise WorkerLostError(f"{self.name} did not answer within worker_timeout") from None
        except ray.exceptions.OutOfMemoryError as error:
            raise WorkerLostError(f"{self.name} ran out of memory") from error
        except (ray.exceptions.RayActorError, ray.exceptions.ObjectLostError) as error:
            raise WorkerLostError(f"{self.name} died") from error

    def close(self) -> None:
        with suppress(Exception):
            ray.kill(self._actor)


def _slots() -> list[str]:
    """A node's id for each of its CPUs, with the nodes taking turns."""
    nodes = [node for node in ray.nodes() if node["Alive"]]
    per_node = [[node["NodeID"]] * int(node["Resources"].get("CPU", 0)) for node in nodes]
    return [node for turn in itertools.zip_longest(*per_node) for node in turn if node]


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


_session = _Session()


class RayBackend(Backend):
    name = "ray"
    round_trip = 4e-3

    def __init__(self, address: str | None) -> None:
        self._address = address
        self._stack = ExitStack()

    def start(self, n_workers: int | None, at_most: int) -> list[Worker]:
        n_local = min(n_workers or allowed_cpus(), at_most)
        self._stack.enter_context(_session.use(self._address, n_local))
        slots = _slots()
        if not slots:
            raise RuntimeError("the Ray cluster has no node with a CPU")
        count = min(n_workers or len(slots), at_most)
        return [_RayWorker(node) for node in itertools.islice(itertools.cycle(slots), count)]

    def replace(self, lost: Worker) -> Worker | None:
        slots = _slots()
        if not slots:
            return None
        return _RayWorker(lost.location if lost.location in slots else slots[-1])

    def close(self) -> None:
        self._stack.close()
