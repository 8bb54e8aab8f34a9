"""Workers that are Dask actors, one on each Dask worker."""

import pickle
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

import cloudpickle
import dask.config
import distributed
import numpy as np

from .cpus import allowed_cpus
from .local_dask import LocalDask
from .protocol import Backend, Call, RemoteHost, Reply, Worker, WorkerLostError, failure

_START_SECONDS = 120.0
_REPLACEMENT_SECONDS = 10.0
_LAST_HOPE_SECONDS = 60.0  # The same, when no other worker is left.
_POLL_SECONDS = 0.25
_ALIGNMENT = 8

_binding = threading.Lock()  # `Client.as_current` edits Dask's global configuration.


def _pack(message: Any) -> list[Any]:
    """Pickle it ourselves: Dask takes a message that it cannot unpickle for a broken link."""
    buffers: list[pickle.PickleBuffer] = []
    body = cloudpickle.dumps(message, protocol=5, buffer_callback=buffers.append)
    return [body, *(buffer.raw() if buffer.raw().nbytes else b"" for buffer in buffers)]


def _unpack(frames: list[Any]) -> Any:
    # Dask's frames start at any address, and NumPy rounds unaligned arrays by other routines.
    return pickle.loads(frames[0], buffers=map(_aligned, frames[1:]))


def _aligned(frame: Any) -> Any:
    raw = np.frombuffer(frame, np.uint8)
    return raw.copy() if raw.ctypes.data % _ALIGNMENT else frame


class _Actor:
    def __init__(self) -> None:
        self._host = RemoteHost()

    def run(self, *frames: Any) -> list[Any]:
        try:
            return _pack(self._host.run(_unpack(list(frames))))
        except Exception as error:
            return _pack(failure(error))


class _DaskWorker(Worker):
    def __init__(self, client: Any, address: str) -> None:
        self.name = self.location = address
        self._client = client
        self._future = client.submit(_Actor, actor=True, workers=[address], pure=False)
        self._actor: Any = None
        self.is_silent = False

    def submit(self, call: Call, timeout: float) -> None:
        frames = _pack(call)
        if self._actor is None:
            self._actor = self._started(timeout)
        try:
            self._pending = self._actor.run(*frames)
        except RuntimeError as error:
            raise WorkerLostError(f"Dask worker {self.name} was lost") from error

    def _started(self, timeout: float) -> Any:
        def pause(seconds: float) -> None:
            until = time.monotonic() + seconds
            while not self._future.done():
                if time.monotonic() > until:
                    raise TimeoutError
                time.sleep(0.005)

        self._wait(pause, timeout)
        if self._future.status == "error" and self._is_listed():
            raise RuntimeError(
                f"Dask worker {self.name} cannot start spring_dist: is it installed there?"
            ) from self._future.exception()
        # An actor binds to the current client, which need not be the default one.
        with _binding, self._client.as_current():
            return distributed.Actor(_Actor, self.name, self._future.key)

    def result(self, timeout: float) -> Reply:
        return _unpack(self._wait(self._pending.result, timeout))

    def _wait(self, attempt: Any, timeout: float) -> Any:
        """Wait in short spells: a task or call for a dead worker would stay pending for good."""
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            try:
                return attempt(_POLL_SECONDS)
            except TimeoutError:
                if not self._is_listed():
                    raise WorkerLostError(f"Dask worker {self.name} left the cluster") from None
            except Exception as error:
                raise WorkerLostError(f"Dask worker {self.name} was lost ({error})") from error
        self.is_silent = True
        raise WorkerLostError(f"Dask worker {self.name} did not answer within worker_timeout")

    def _is_listed(self) -> bool:
        return self.name in _addresses(self._client)

    def close(self) -> None:
        self._actor = None
        with suppress(Exception):
            self._future.cancel()


def _addresses(client: Any) -> list[str]:
    try:
        return sorted(client.sync(client.scheduler.ncores, callback_timeout=30))
    except Exception as error:
        raise ConnectionError(f"the Dask scheduler does not answer ({error!r})") from error


class DaskBackend(Backend):
    name = "dask"
    round_trip = 4e-3

    def __init__(self, target: Any) -> None:
        self._target = target
        self._stack = ExitStack()
        self._local: LocalDask | None = None
        self._taken: set[str] = set()
        self._lost: set[str] = set()
        self.is_users_client = True

    def start(self, n_workers: int | None, at_most: int) -> list[Worker]:
        self.client = self._connect()
        if self._local is not None:
            addresses = self._local.add_workers(min(n_workers or allowed_cpus(), at_most))
        else:
            addresses = self._free_addresses(_START_SECONDS)[:n_workers][:at_most]
        if not addresses:
            raise RuntimeError(
                f"the Dask cluster still has no worker after {_START_SECONDS:.0f} s: "
                "call client.wait_for_workers() before the fit"
            )
        return [self._recruit(address) for address in addresses]

    def _connect(self) -> Any:
        if isinstance(self._target, distributed.Client):
            return self._target
        if self._target is None:
            with suppress(ValueError), _binding:
                return distributed.get_client()
        self.is_users_client = False
        address = self._target or dask.config.get("scheduler-address", None)
        if address is None:
            self._local = LocalDask(self._stack)
            address = self._local.address
        # On another cluster, Dask's configuration says whether its workers can be reached.
        is_direct = True if self._local else None
        client = distributed.Client(address, set_as_default=False, direct_to_workers=is_direct)
        self._stack.callback(client.close)
        return client

    def _free_addresses(self, patience: float) -> list[str]:
        deadline = time.monotonic() + patience
        while True:
            listed = _addresses(self.client)
            self._lost.intersection_update(listed)  # A later worker may get the same port.
            free = [address for address in listed if address not in self._taken | self._lost]
            if free or time.monotonic() > deadline:
                return free
            time.sleep(_POLL_SECONDS)

    def _recruit(self, address: str) -> Worker:
        self._taken.add(address)
        return _DaskWorker(self.client, address)

    def replace(self, lost: Worker) -> Worker | None:
        assert isinstance(lost, _DaskWorker)
        if self._local is not None:
            self._local.remove_worker(lost.name)
            return self._recruit(*self._local.add_workers(1))
        self._taken.remove(lost.name)
        self._lost.add(lost.name)
        # A nanny restarts a worker that died, but not one that is frozen.
        patience = 0.0 if lost.is_silent else _REPLACEMENT_SECONDS
        free = self._free_addresses(patience if self._taken else _LAST_HOPE_SECONDS)
        return self._recruit(free[0]) if free else None

    def close(self) -> None:
        self._stack.close()
