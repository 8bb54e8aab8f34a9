"""A Dask cluster on loopback, for a user who has none.

Dask's own local workers import the caller's script again, and die of the signals that ask the
coordinator for a checkpoint. These do neither.
"""

import asyncio
import logging
import os
import socket
import tempfile
from contextlib import ExitStack

import distributed

from . import channel
from .child import Child, can_start_processes

_START_SECONDS = 120.0
_QUIET_LOOPBACK = {"host": "127.0.0.1", "silence_logs": logging.CRITICAL}
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def serve(connection: socket.socket, _: socket.socket) -> None:
    scheduler, folder = channel.decode(channel.receive(connection))

    async def work() -> None:
        settings = _QUIET_LOOPBACK | _NO_DASHBOARD | {"local_directory": folder}
        async with distributed.Worker(scheduler, nthreads=1, memory_limit=0, **settings) as worker:  # type: ignore[arg-type]
            channel.send(connection, worker.address)
            await asyncio.to_thread(connection.recv, 1)
            os._exit(0)

    asyncio.run(work())


class LocalDask:
    def __init__(self, stack: ExitStack) -> None:
        """Closing `stack` stops it all."""
        if not can_start_processes():
            raise ValueError(
                "starting a Dask cluster needs Linux or macOS: pass a Client of your own"
            )
        self._stack = stack
        self._children: dict[str, Child] = {}
        self._folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="spring_dist"))
        cluster = distributed.LocalCluster(
            n_workers=0,
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs=dict(_NO_DASHBOARD),
            **_QUIET_LOOPBACK,
        )
        self.address: str = stack.enter_context(cluster).scheduler_address

    def add_workers(self, count: int) -> list[str]:
        children = []
        for _ in range(count):
            children.append(child := Child(serve))
            self._stack.callback(child.close)
            child.connection.settimeout(_START_SECONDS)
            channel.send(child.connection, (self.address, self._folder))
        try:
            started = {channel.decode(channel.receive(c.connection)): c for c in children}
        except (EOFError, OSError) as error:
            raise RuntimeError(f"a local Dask worker did not start ({error!r})") from error
        self._children |= started
        return list(started)

    def remove_worker(self, address: str) -> None:
        self._children.pop(address).close()
