"""Dask and Ray clusters across `hosts.network`, and a record of each call that a fit makes."""

import time
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import NamedTuple
from unittest import mock

import numpy as np
import psutil

from scripts.benchmarks import forked
from spring_dist._backends.cluster import Cluster

# isort: split
import hosts


class Timed(NamedTuple):
    """One call to the workers, and what the coordinator did since the last. Times are seconds."""

    name: str
    kind: str
    step: float
    """The time before the call."""
    step_cpu: float
    call: float
    call_cpu: float
    work: float
    """The slowest worker's part of the call."""
    n_bytes: int
    """What crossed the coordinator's link, both ways, with all headers."""

    @property
    def seconds(self):
        return self.step + self.call

    @property
    def cpu(self):
        return self.step_cpu + self.call_cpu


def _traffic():
    link = psutil.net_io_counters(pernic=True)["wire"]
    return link.bytes_sent + link.bytes_recv


def _clocks():
    return np.array([time.perf_counter(), time.process_time()])


@contextmanager
def tracing():
    """Yields a list that grows by a `Timed` for each call."""
    calls, attempt, traffic, ended = [], Cluster._attempt, _traffic(), _clocks()

    def timed(cluster, call):
        nonlocal traffic, ended
        began = _clocks()
        reply = attempt(cluster, call)
        times = *(began - ended), *(_clocks() - began), max(reply.seconds.values())
        before, traffic = traffic, _traffic()
        calls.append(Timed(call.function.__name__, call.kind, *times, traffic - before))
        ended = _clocks()
        return reply

    with mock.patch.object(Cluster, "_attempt", timed):
        yield calls


def usual_round(calls):
    """The medians over the sampled rounds that follow another."""
    rounds = [now[2:] for last, now in pairwise(calls) if last.name == now.name == "_sample"]
    return Timed("_sample", "sum", *np.median(rounds, axis=0))


class Dask:
    """The scheduler has the first host, and the workers share the others."""

    def __init__(self, stack, net):
        self._stack, self._hosts, self._pools = stack, net.hosts, {}
        forked.context.Process().start()  # The server, which takes a while.

    @contextmanager
    def workers(self, count, threads=1):
        """Yields the `backend` that has that many."""
        if (count, threads) not in self._pools:
            self._pools[count, threads] = forked.Pool(self._stack, self._hosts[0])
        self._pool = self._pools[count, threads]
        self.grow_to(count, threads)
        yield self._pool.client

    def grow_to(self, count, threads=1):
        for number in range(len(self._pool.workers), count):
            self._pool.add(self._hosts[1 + number % (len(self._hosts) - 1)], threads)


class Ray:
    """The head has the first host, and each other has a node. Fits share the slow-starting actors.

    A node has several actors where there are more workers than hosts.
    """

    def __init__(self, stack, net):
        address = stack.enter_context(hosts.ray_on(net, hosts=net.hosts[1:], head=net.hosts[0]))
        from spring_dist._backends import ray  # Ray reads the cluster's settings at import.

        # The hosts share their process ids, so Ray would take the head for this host's node.
        stack.enter_context(ray.ray.init(address, _node_ip_address=net.here.address))
        self._ray, self._nodes, self._actors = ray, list(ray._by_node("CPU")), {}

    def _actor(self, node, number, threads):
        if (node, number, threads) not in self._actors:
            self._actors[node, number, threads] = self._ray._RayWorker(node, threads)
            self._actors[node, number, threads].close = lambda: None
        return self._actors[node, number, threads]

    @contextmanager
    def workers(self, count, threads=1):
        self._joining, self._count = [], 0
        self.grow_to(count, threads)
        with mock.patch.multiple(self._ray.RayBackend, start=self._lend, recruit=self._lend):
            yield "ray"

    def grow_to(self, count, threads=1):
        each = -(-count // len(self._nodes))
        for n in range(self._count, count):
            self._joining.append(self._actor(self._nodes[n // each], n % each, threads))
        self._count = count

    def _lend(self, *_):
        actors, self._joining = self._joining, []
        return actors


ENGINES = {"dask": Dask, "ray": Ray}


@contextmanager
def engine_on(name, n_hosts, delay=0):
    with ExitStack() as stack:
        yield ENGINES[name](stack, stack.enter_context(hosts.network(1 + n_hosts, delay)))
