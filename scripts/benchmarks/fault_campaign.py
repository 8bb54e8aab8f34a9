"""Real faults at seeded moments, one kind to a fit, each compared with an undisturbed fit.

    python -m scripts.benchmarks.fault_campaign [--dask 280] [--processes 10] [--ray 100]

The Dask workers each have a host of their own, so this needs root, iproute2 and a network namespace
that has only loopback. On processes and Ray, the jobs are in turn a fit, a consensus and a
`transform`. `signal_campaign.py` has the signals. The exit status is 1 if a job hangs, fails or
ends 0.5% off.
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
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np

from scripts import suite
from scripts.benchmarks import forked
from spring_dist import NMF, ConsensusNMF, load_model
from spring_dist._backends import open_backend
from spring_dist._backends.cluster import Cluster
from spring_dist._solver import checkpoint

# isort: split
import hosts
from faults import Fault, eventually, moment_of, sabotage

N_WORKERS, TIMEOUT, HANG_SECONDS = 9, 2.0, 120
KINDS = [
    *("kill", "kill an inner node", "freeze", "freeze an inner node", "cut a link", "two at once"),
    *("scale up", "scale down", "fill the disk", "kill the coordinator"),
]
JOBS = "fit", "consensus", "transform"


def fit(folder, job="fit", **settings):
    """The error, from the factors themselves, and the warnings on the way."""
    if job == "consensus":
        model = ConsensusNMF(10, n_init=2 * N_WORKERS, random_state=0, **settings)
    elif job == "transform":
        model = load_model(folder / "model.npz").set_params(**settings)
    else:
        model = NMF(10, batch_size=0.25, random_state=0, **settings)
    run = model.transform if job == "transform" else model.fit_transform
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        codes = run(folder / "data.npy", out=Path(out, "codes.npy"))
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
            yield seed, "fit", kind, error, was_felt


def moments_of(folder, job, **settings):
    """How many calls of each kind reach every shard in an undisturbed job."""
    with mock.patch.object(Cluster, "_attempt", autospec=True, side_effect=Cluster._attempt) as spy:
        fit(folder, job, **settings)
    calls = [called.args[1] for called in spy.call_args_list]
    return Counter(moment_of(c) for c in calls if c.own is None or len(c.own) == N_WORKERS)


@contextmanager
def time_limit():
    def give_up(*_):
        sys.exit("the job hangs")

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(HANG_SECONDS)
    yield
    signal.alarm(0)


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
        settings = {"backend": name, "n_workers": N_WORKERS}
        moments = {job: moments_of(folder, job, **settings) for job in JOBS}
        for seed in seeds:
            rng, (turn, place) = np.random.default_rng(seed), divmod(seed, len(JOBS))
            job, is_frozen = JOBS[place], rng.random() < 1 / 3
            kind, number = ("freeze", signal.SIGSTOP) if is_frozen else ("kill", signal.SIGKILL)
            moment, count = list(moments[job].items())[turn % len(moments[job])]
            # In the first half of them, since the clock has a say in how many there are.
            skip, shard = rng.integers([(count + 1) // 2, N_WORKERS]).tolist()
            with time_limit(), sabotage(Fault(moment, skip, shard, number)):
                error, messages, _ = fit(folder, job, worker_timeout=5 * TIMEOUT, **settings)
            yield seed, job, kind, error, any("loaded again" in text for text in messages)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, count in {"dask": 280, "processes": 10, "ray": 100}.items():
        parser.add_argument(f"--{name}", type=int, default=count, metavar="FITS")
    parser.add_argument("--first-seed", type=int, default=0)
    given, outcomes = parser.parse_args(), defaultdict(list)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the disk is unmounted.
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        pictures = suite.load("fashion")[:3000].reshape(-1, 28, 28)
        np.save(folder / "data.npy", pictures[:, ::2, ::2].reshape(len(pictures), -1))
        error, _, model = fit(folder, n_shards=N_WORKERS)
        model.set_params(n_shards=None).save(folder / "model.npz")
        undisturbed = {"fit": error} | {job: fit(folder, job)[0] for job in JOBS[1:]}
        for name in ("dask", "processes", "ray"):
            if seeds := range(given.first_seed, given.first_seed + getattr(given, name)):
                fits = (
                    on_dask(folder, seeds)
                    if name == "dask"
                    else on_own_workers(name, folder, seeds)
                )
                for seed, job, kind, error, was_felt in fits:
                    outcome = error / undisturbed[job] - 1, was_felt
                    outcomes[name, job, kind].append(outcome)
                    print(name, seed, job, kind, *outcome, file=sys.stderr, flush=True)
    worst = {key: max((change for change, _ in found), key=abs) for key, found in outcomes.items()}
    suite.print_table(
        [
            "Backend",
            "Job",
            "Fault",
            "Runs",
            "Of which it reached",
            "Worst error against undisturbed",
        ],
        (
            [*key, len(found), sum(was_felt for _, was_felt in found), f"{worst[key]:+.3%}"]
            for key, found in outcomes.items()
        ),
    )
    sys.exit(int(max(map(abs, worst.values())) > 0.005))


if __name__ == "__main__":
    main()
