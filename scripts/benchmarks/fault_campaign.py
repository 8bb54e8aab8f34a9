"""Real faults at seeded moments, one kind to a fit, each compared with an undisturbed fit.

    python -m scripts.benchmarks.fault_campaign [--dask 280] [--processes 10] [--ray 10]

The Dask workers each have a host of their own, so this needs root, iproute2 and a network namespace
that has only loopback. The exit status is 1 if a fit hangs, fails or ends 0.5% off.
"""

import argparse
import itertools
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path
from unittest import mock

import numpy as np

from scripts import suite
from scripts.benchmarks import forked
from spring_dist import NMF
from spring_dist._backends import open_backend
from spring_dist._backends.cluster import Cluster
from spring_dist._solver import checkpoint

# isort: split
import hosts
from faults import Fault, eventually, sabotage

N_WORKERS, TIMEOUT, HANG_SECONDS = 9, 2.0, 120
KINDS = [
    *("kill", "kill an inner node", "freeze", "freeze an inner node", "cut a link", "two at once"),
    *("scale up", "scale down", "fill the disk", "kill the coordinator"),
]
MOST_CALLS_BEFORE = {"loading": 1, "warm-up": 5, "round": 6, "refresh": 2, "writing": 1}


def fit(folder, **settings):
    """The error, from the factors themselves, and the warnings on the way."""
    model = NMF(10, batch_size=0.25, random_state=0, **settings)
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        codes = model.fit_transform(folder / "data.npy", out=Path(out, "codes.npy"))
        error = suite.relative_error(np.load(folder / "data.npy"), codes, model.components_)
    return error, [str(warning.message) for warning in seen], model


def coordinate(folder, address, kind, moment, pipe):
    """One fit, which tells the campaign when its moment has come and goes on without waiting."""
    calls, attempt = itertools.count(), Cluster._attempt

    def counted(cluster, call):
        if next(calls) == moment:
            inner = [root.link.name for root in cluster._roots if root.height]
            pipe.send(([worker.name for worker in cluster.workers], inner))
            if kind in ("scale up", "fill the disk", "kill the coordinator"):
                time.sleep(0.7 if kind == "scale up" else 0.02)  # Or a late one finds it done.
        return attempt(cluster, call)

    Cluster._attempt, checkpoint._SECONDS_BETWEEN = counted, 0.0
    saved = folder / "disk" / "saved" if kind in KINDS[-2:] else None
    with forked.client_of(address) as client:
        error, messages, model = fit(
            folder, backend=client, worker_timeout=TIMEOUT, checkpoint=saved
        )
    pipe.send((error, messages, len(model._workers), next(calls)))


def close_worker(address, dask_scheduler):
    dask_scheduler.close_worker(address)


class DaskCampaign:
    def __init__(self, stack, folder):
        self.folder, self.net = folder, stack.enter_context(hosts.network(N_WORKERS + 1))
        self.pool = forked.Pool(stack, self.net.here)
        self.client = self.pool.client
        (folder / "disk").mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "x", folder / "disk"], check=True)
        stack.callback(subprocess.run, ["umount", "--lazy", folder / "disk"])
        self.repair([])
        self.n_calls = self.run(None, -1, None)[-1]

    def repair(self, victims):
        for address in victims:
            process, host = self.pool.workers.pop(address)
            process.kill()
            host.restore()
            self.client.sync(self.client.scheduler.unregister, address=address, stimulus_id="end")
        while len(self.pool.workers) < N_WORKERS:
            self.add()
        assert eventually(lambda: self.client.nthreads().keys() == self.pool.workers.keys())
        subprocess.run(["find", self.folder / "disk", "-mindepth", "1", "-delete"], check=True)

    def add(self):
        used = [host for _, host in self.pool.workers.values()]
        return self.pool.add(next(host for host in self.net.hosts if host not in used))

    def run(self, kind, moment, rng):
        ours, theirs = forked.context.Pipe()
        arguments = self.folder, self.pool.address, kind, moment, theirs
        coordinator = forked.context.Process(target=coordinate, args=arguments)
        coordinator.start()
        theirs.close()
        victims = []
        try:
            if moment >= 0:
                victims = self.strike(kind, *self.hear(ours), coordinator, rng)
            if moment >= 0 and kind == "kill the coordinator":
                return self.run(kind, -1, rng)
            return self.hear(ours)
        finally:
            coordinator.kill()
            self.repair(victims)

    def hear(self, pipe):
        if not pipe.poll(HANG_SECONDS):
            raise TimeoutError("the fit hangs")
        return pipe.recv()

    def strike(self, kind, names, inner, coordinator, rng):
        """Returns the workers that the next fit must not have."""
        if kind == "scale up":
            return [self.add()]
        if kind == "kill the coordinator":
            time.sleep(0.05 * rng.random())
            coordinator.kill()
            coordinator.join()
            return []
        if kind == "fill the disk":
            with suppress(OSError), (self.folder / "disk" / "filler").open("wb", 0) as file:
                while file.write(bytes(1 << 16)):
                    pass
            return []
        count = {"two at once": 2, "scale down": int(rng.integers(1, 6))}.get(kind, 1)
        victims = rng.choice(inner if "inner" in kind else names, count, replace=False).tolist()
        for address in victims:
            process, host = self.pool.workers[address]
            how = (
                rng.choice(["kill", "freeze", "cut"]) if kind == "two at once" else kind.split()[0]
            )
            if how == "cut":
                host.cut()
            elif how == "scale":
                self.client.run_on_scheduler(close_worker, address)
            else:
                os.kill(process.pid, signal.SIGKILL if how == "kill" else signal.SIGSTOP)
        return victims


def on_dask(folder, seeds):
    with ExitStack() as stack:
        campaign = DaskCampaign(stack, folder)
        for seed in seeds:
            rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
            # The first calls open the checkpoint folder, where a full disk is rightly an error.
            first = 8 if kind == "fill the disk" else 0
            # A worker that comes in the last epochs is rightly not used.
            last = campaign.n_calls // 2 if kind == "scale up" else campaign.n_calls - 3
            moment = int(rng.integers(first, last))
            error, messages, n_workers, _ = campaign.run(kind, moment, rng)
            was_felt = bool(messages) or n_workers > N_WORKERS or kind == KINDS[-1]
            yield seed, kind, error, was_felt


def on_own_workers(name, folder, seeds):
    """The fits hand their workers on, since each takes seconds to start."""
    with ExitStack() as stack:
        if name == "ray":  # An actor for each CPU.
            stack.enter_context(mock.patch("spring_dist._backends.ray._MOST_THREADS", 1))
        stack.callback((backend := open_backend(name)).close)
        workers = backend.start(N_WORKERS, N_WORKERS)
        stack.callback(lambda: [worker.close() for worker in workers])

        def keep(cluster):
            workers[:] = cluster.workers

        stack.enter_context(mock.patch.object(type(backend), "start", lambda *_: list(workers)))
        stack.enter_context(mock.patch.object(Cluster, "_close_workers", keep))
        fit(folder, backend=name, n_workers=N_WORKERS)
        for seed in seeds:
            rng = np.random.default_rng(seed)
            kind, number = [("kill", signal.SIGKILL), ("freeze", signal.SIGSTOP)][seed % 3 // 2]
            moment, most = list(MOST_CALLS_BEFORE.items())[seed % len(MOST_CALLS_BEFORE)]
            fault = Fault(moment, int(rng.integers(most)), int(rng.integers(N_WORKERS)), number)
            with sabotage(fault):
                error, messages, _ = fit(
                    folder, backend=name, n_workers=N_WORKERS, worker_timeout=5 * TIMEOUT
                )
            yield seed, kind, error, bool(messages)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, count in {"dask": 280, "processes": 10, "ray": 10}.items():
        parser.add_argument(f"--{name}", type=int, default=count, metavar="FITS")
    parser.add_argument("--first-seed", type=int, default=0)
    given, outcomes = parser.parse_args(), defaultdict(list)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the disk is unmounted.
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        pictures = suite.load("fashion")[:3000].reshape(-1, 28, 28)
        np.save(folder / "data.npy", pictures[:, ::2, ::2].reshape(len(pictures), -1))
        undisturbed = fit(folder, n_shards=N_WORKERS)[0]
        for name in ("dask", "processes", "ray"):
            if seeds := range(given.first_seed, given.first_seed + getattr(given, name)):
                fits = (
                    on_dask(folder, seeds)
                    if name == "dask"
                    else on_own_workers(name, folder, seeds)
                )
                for seed, kind, error, was_felt in fits:
                    outcomes[name, kind].append((error / undisturbed - 1, was_felt))
                    print(name, seed, kind, *outcomes[name, kind][-1], file=sys.stderr, flush=True)
    worst = {key: max((change for change, _ in found), key=abs) for key, found in outcomes.items()}
    suite.print_table(
        ["Backend", "Fault", "Fits", "Of which it reached", "Worst error against undisturbed"],
        (
            [*key, len(found), sum(was_felt for _, was_felt in found), f"{worst[key]:+.3%}"]
            for key, found in outcomes.items()
        ),
    )
    sys.exit(int(max(map(abs, worst.values())) > 0.005))


if __name__ == "__main__":
    main()
