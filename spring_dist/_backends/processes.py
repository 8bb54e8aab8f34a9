"""Workers that are fresh Python processes on this machine."""

import math
import os
import selectors
import socket
import subprocess
import threading
from contextlib import suppress

from . import channel
from .child import Child, can_start_processes
from .host import RemoteHost, sendable
from .protocol import Backend, Call, NoAnswerError, Reply, Worker, WorkerLostError


def serve(connection: socket.socket, aside: socket.socket) -> None:
    host = RemoteHost(1)
    threading.Thread(target=_attend, args=[host, aside], daemon=True).start()
    with connection, suppress(EOFError, ConnectionError):
        while True:
            message = channel.receive(connection)
            try:
                channel.send(connection, host.run(channel.decode(message)))
            except Exception as error:
                channel.send(connection, Reply(error=sendable(error)))


def _attend(host: RemoteHost, aside: socket.socket) -> None:
    """Answer for `host`, and end the process once the coordinator is gone, even in mid-call."""
    with suppress(ConnectionError):
        while aside.recv(1):
            channel.send(aside, host.silence())
    os._exit(0)


class _Process(Worker):
    def __init__(self) -> None:
        self._child = Child(serve)
        self._connection, self._process = self._child.connection, self._child.process
        self.name = f"process {self._process.pid}"
        self._answers = selectors.DefaultSelector()
        self._answers.register(self._connection, selectors.EVENT_READ)

    def submit(self, call: Call) -> None:
        self._connection.settimeout(call.timeout)
        try:
            channel.send(self._connection, call)
        except (ConnectionError, TimeoutError) as error:
            raise self._lost(error) from error

    def result(self, timeout: float) -> Reply:
        if not self._answers.select(timeout):
            raise NoAnswerError(self.name)
        try:
            message = channel.receive(self._connection)
        except (EOFError, ConnectionError, TimeoutError) as error:
            raise self._lost(error) from error
        return channel.decode(message)

    def silence(self, timeout: float) -> float:
        self._child.aside.settimeout(timeout)
        with suppress(EOFError, OSError):
            self._child.aside.sendall(b"?")
            return channel.decode(channel.receive(self._child.aside))
        return math.inf

    def _lost(self, error: Exception) -> WorkerLostError:
        if isinstance(error, TimeoutError):
            return WorkerLostError(f"{self.name} did not answer within worker_timeout")
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        return WorkerLostError(f"{self.name} died with exit code {self._process.returncode}")

    def close(self) -> None:
        self._child.close()
        self._answers.close()


class ProcessBackend(Backend):
    name = "processes"
    round_trip = 3e-4

    def start(self, n_cpus: int | None, at_most: int) -> list[Worker]:
        if not can_start_processes():
            raise ValueError("backend='processes' needs Linux or macOS: use 'threads'")
        return [_Process() for _ in range(self.local_count(n_cpus, at_most))]

    def replace(self, lost: Worker) -> Worker:
        return _Process()
