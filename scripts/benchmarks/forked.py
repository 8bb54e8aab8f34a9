"""Real Dask schedulers and workers that start in milliseconds, and share most of their memory.

They are forked from a server that has imported this module, and so has loaded all the kernels.
"""

import asyncio
import ctypes
import gc
import logging
import multiprocessing
import os
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask.config
import distributed
import numpy as np

import spring_dist._backends.dask  # noqa: F401
from spring_dist import NMF

sys.path.insert(0, str(Path(__file__).absolute().parents[2] / "tests"))  # For `faults` and `hosts`.
os.environ |= {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
warnings.filterwarnings("ignore", "max_iter epochs passed")
with tempfile.TemporaryDirectory() as _folder:
    np.save(Path(_folder, "ones.npy"), np.ones((9, 9), np.uint8))
    NMF(2, n_workers=1, max_iter=2).fit(Path(_folder, "ones.npy"))

context = multiprocessing.get_context("forkserver")
context.set_forkserver_preload([__name__, "scripts.suite", "hosts"])
gc.freeze()  # Or each worker's collector would copy the pages that they share.

# Dozens of workers' profilers and monitors would fill a small machine by themselves.
dask.config.set(
    {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.worker.memory.monitor-interval": "10s",
    }
)

_QUIET = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def _serve(make_server, namespace_of, pipe):
    with open(f"/proc/{namespace_of}/ns/net") as namespace:
        assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    logging.disable(logging.CRITICAL)

    async def serve():
        async with make_server() as server:
            pipe.send(server.address)
            await server.finished()

    asyncio.run(serve())
    os._exit(0)


class Pool:
    """A scheduler in a process of its own, so that its time is not the coordinator's."""

    def __init__(self, stack, host):
        self._stack, self.workers = stack, {}
        self.address, _ = self._start(host, distributed.Scheduler, port=0)
        self.client = stack.enter_context(client_of(self.address))

    def _start(self, host, kind, *arguments, **options):
        ours, theirs = context.Pipe()
        call = partial(kind, *arguments, host=host.address, **options, **_QUIET)
        process = context.Process(target=_serve, args=(call, host.pid, theirs), daemon=True)
        process.start()
        self._stack.callback(process.kill)
        assert ours.poll(120), "it did not start"
        return ours.recv(), process

    def add(self, host, threads=1):
        """The address of a new worker on one of `hosts.network`'s hosts."""
        address, process = self._start(
            host, distributed.Worker, self.address, nthreads=threads, memory_limit=0
        )
        self.workers[address] = process, host
        return address


def client_of(address):
    return distributed.Client(address, direct_to_workers=True, set_as_default=False)
