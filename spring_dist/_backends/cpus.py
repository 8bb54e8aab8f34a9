"""How many CPUs and how much memory we may use, and keeping BLAS within them."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy  # noqa: F401  (its BLAS must be loaded before threadpoolctl looks)
from threadpoolctl import ThreadpoolController

from . import cgroups

_SCHEDULER_LIMITS = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "NSLOTS")


def allowed_cpus(wanted: int = sys.maxsize) -> int:
    """The least of the CPU affinity, the control groups' quotas and the batch job's allocation."""
    if wanted == 1:  # Reading the quotas would be a good part of a small fit.
        return 1
    limits = [bound_cpus(wanted), *cgroups.cpu_quotas()]
    limits += [int(text) for name in _SCHEDULER_LIMITS if (text := os.getenv(name, "")).isdigit()]
    return max(1, min(wanted, *limits))


def bound_cpus(wanted: int) -> int:
    """At most those that this thread may run on."""
    has_affinity = hasattr(os, "sched_getaffinity")
    return min(wanted, len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1)


def allowed_memory(less_what_is_held: bool = False) -> int:
    """Bytes: the least that the machine, the control groups, the batch job and `ulimit` allow."""
    import psutil

    limits = [psutil.virtual_memory().total, *cgroups.memory_limits()]
    unmapped = []
    with suppress(AttributeError):  # Where the system enforces no such limits, psutil has none.
        process = psutil.Process()
        used = process.memory_info()
        # These two count what is mapped, which the libraries alone make large.
        for kind, mapped in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                unmapped.append(limit - mapped)
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or limits[0])
    with suppress(KeyError, ValueError):
        per_cpu = int(os.environ["SLURM_MEM_PER_CPU"]) * 2**20
        limits.append(per_cpu * int(os.environ["SLURM_CPUS_ON_NODE"]) or limits[0])
    held = psutil.Process().memory_info().rss if less_what_is_held else 0
    return max(1, min([min(limits) - held, *unmapped]))


def memory_per_worker() -> int:
    """Bytes, asked on a worker: Dask's limit for it, or else its CPUs' share of the memory."""
    cpus = 1
    with suppress(KeyError, AttributeError, ValueError):
        worker = sys.modules["distributed"].get_worker()
        if limit := worker.memory_manager.memory_limit:
            return int(limit)
        cpus = worker.state.nthreads
    # A task of a batch job may be bound to one CPU, and share the node's memory with the others.
    on_node = os.getenv("SLURM_CPUS_ON_NODE", "")
    return (
        cpus
        * allowed_memory()
        // max(cpus, allowed_cpus(), int(on_node) if on_node.isdigit() else 1)
    )


_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_holders: list[Any] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is global to the process, so of several fits the last to end lifts it."""
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limiter = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()
