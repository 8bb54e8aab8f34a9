"""Real Dask schedulers and workers that start in milliseconds, and share most of their memory.

They are forked from a server that has imported this module, and so has loaded all the kernels.
"""

import asyncio
import ctypes
import logging
import multiprocessing
import os
import sys
import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed
import numpy as np

import spring_dist._backends.dask  # noqa: F401
from spring_dist import NMF

sys.path.insert(0, str(Path(__file__).absolute().parents[2] / "tests"))  # For `faults` and `hosts`.
os.environ |= {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
warnings.filterwarnings("ignore", "max_iter epochs passed")
NMF(2, n_workers=1, max_iter=2).fit(np.ones((9, 9), np.float32))

context = multiprocessing.get_context("forkserver")
context.set_forkserver_preload([__name__])

_QUIET = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def _serve(kind, arguments, options, namespace_of, pipe):
    if namespace_of:
        with open(f"/proc/{namespace_of}/ns/net") as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    logging.disable(logging.CRITICAL)

    async def serve():
        async with kind(*arguments, **options, **_QUIET) as server:
            pipe.send(server.address)
            await server.finished()

    asyncio.run(serve())
    os._exit(0)


class Pool:
    """A scheduler in a process of its own, so that its time is not the coordinator's."""

    def __init__(self, stack, address):
        self._stack, self.workers = stack, {}
        self.address, _ = self._start(distributed.Scheduler, (), {"host": address, "port": 0}, None)

    def _start(self, *arguments):
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(*arguments, theirs), daemon=True)
        process.start()
        self._stack.callback(process.kill)
        assert ours.poll(120), "it did not start"
        return ours.recv(), process

    def add(self, threads=1, host=None):
        """A worker, on loopback or on one of `hosts.network`'s hosts."""
        options = {"nthreads": threads, "memory_limit": 0}
        options["host"] = host.address if host else "127.0.0.1"
        address, process = self._start(
            distributed.Worker, (self.address,), options, host and host.pid
        )
        self.workers[address] = process, host


@contextmanager
def pool(address="127.0.0.1"):
    with ExitStack() as stack:
        yield Pool(stack, address)


def client_of(address):
    return distributed.Client(address, direct_to_workers=True, set_as_default=False)
