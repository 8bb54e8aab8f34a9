"""Real faults at chosen moments, and a count of what is left running."""

import logging
import math
import os
import signal
import tempfile
import time
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import psutil

from spring_dist._backends import open_backend
from spring_dist._backends.cluster import Cluster, Layout


class Fault(NamedTuple):
    """The worker of `shard` signals itself once it has done the work of a call, before it replies.

    The call is the one after `skip` others of that moment.
    """

    moment: str
    skip: int = 0
    shard: int = 0
    number: int = signal.SIGKILL


def moment_of(call):
    name = call.function.__name__
    if name == "_sample":
        return "warm-up" if type(call.common[0]).__name__.startswith("Sgd") else "round"
    names = {"open_shard": "loading", "_start": "refresh", "_write_part": "writing"}
    return (names | {"_save_part": "saving"}).get(name, name)


def _fatal(call, fault, folder):
    function = call.function

    def run(first, *arguments):
        result = function(first, *arguments)
        if (first.number if call.kind == "create" else first.index) == fault.shard:
            Path(folder, str(os.getpid())).touch()
            signal.raise_signal(fault.number)  # In this thread, or it might reply before it stops.
        return result

    return replace(call, function=run)


@contextmanager
def sabotage(*faults):
    """Yields a function that lists the processes hit so far. Every fault must come to pass."""
    pending, attempt = list(faults), Cluster._attempt

    def meddle(cluster, call):
        called = call.own or range(len(cluster.owners))
        for fault in [f for f in pending if f.moment == moment_of(call) and f.shard in called]:
            pending.remove(fault)
            if not fault.skip:
                return attempt(cluster, _fatal(call, fault, folder))
            pending.append(fault._replace(skip=fault.skip - 1))
        return attempt(cluster, call)

    def victims():
        return [int(path.name) for path in Path(folder).iterdir()]

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Cluster, "_attempt", meddle):
        try:
            yield victims
        finally:
            for pid in victims():
                with suppress(psutil.NoSuchProcess):
                    if psutil.Process(pid).status() == psutil.STATUS_STOPPED:
                        os.kill(pid, signal.SIGKILL)
    assert not pending, f"these faults never happened: {pending}"


@contextmanager
def slowed(seconds_a_row, by_worker):
    """Each round waits by the shard's rows, times the factor `by_worker(owner)`."""
    attempt = Cluster._attempt

    def meddle(cluster, call):
        if call.function.__name__ not in ("_sample", "_start"):
            return attempt(cluster, call)
        function = call.function
        factors = [by_worker(owner) for owner in cluster.owners]

        def run(shard, *arguments):
            time.sleep(seconds_a_row * shard.n_rows * factors[shard.index])
            return function(shard, *arguments)

        return attempt(cluster, replace(call, function=run))

    with mock.patch.object(Cluster, "_attempt", meddle):
        yield


@contextmanager
def eager_for_workers(kind):
    """A fit waits for each new worker of that class, and uses it however loaded the machine is."""
    is_ready = kind.is_ready
    with (
        mock.patch.object(kind, "is_ready", lambda new: eventually(lambda: is_ready(new), 120)),
        mock.patch("spring_dist._backends.cluster._SECONDS_BETWEEN_RECRUITING", 0),
        mock.patch("spring_dist._backends.balance._AFFORDABLE_SECONDS", math.inf),
        mock.patch("spring_dist._backends.balance._NOISE_SECONDS", math.inf),
    ):
        yield


@contextmanager
def in_one_process(threads):
    """A client of real Dask workers with these numbers of threads. They talk over TCP, and share
    this process, so that they start at once."""
    import distributed

    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}

    def worker(count):
        return {
            "cls": distributed.Worker,
            "options": local | {"nthreads": count, "memory_limit": 0},
        }

    with (
        distributed.SpecCluster(
            {f"first-{number}": worker(count) for number, count in enumerate(threads)},
            {"cls": distributed.Scheduler, "options": local | {"port": 0}},
            worker(1),
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False, direct_to_workers=True) as client,
    ):
        yield client


def cluster_of(backend, n_cpus):
    return Cluster(open_backend(backend), n_cpus, n_cpus, 120, False)


def place(cluster, create, n_shards):
    """Shards of one row each, which are `create(number)`."""
    layout = Layout(
        lambda slot: create(slot.number), lambda *span: (), lambda w: list(range(len(w) + 1))
    )
    cluster.place(layout, n_shards)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def eventually(condition, seconds=60):
    """Whether `condition()` comes true in time."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


def give_each_cpu_a_ray_actor(monkeypatch):
    """As if each were a node."""
    from spring_dist._backends.ray import RayBackend

    on_nodes = RayBackend._workers_on

    def on_cpus(backend, nodes, n_cpus):
        count = min(n_cpus, sum(nodes.values()))
        return [worker for _ in range(count) for worker in on_nodes(backend, nodes, 1)]

    monkeypatch.setattr(RayBackend, "_workers_on", on_cpus)
