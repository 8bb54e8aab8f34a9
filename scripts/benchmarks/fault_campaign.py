"""Kills and freezes real workers at seeded moments, and compares each fit with an undisturbed one.

    python -m scripts.benchmarks.fault_campaign DATA.npz [processes] [dask] [ray] [cut-link]

The file holds a non-negative matrix `X`. `cut-link` needs root, iproute2 and a network namespace
with no other interface than loopback. The exit status is 1 if any error is over 0.5% worse.
"""

import argparse
import logging
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil

from spring_dist import NMF
from spring_dist._backends import open_backend

sys.path.insert(0, str(Path(__file__).absolute().parents[2] / "tests"))
os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)  # Ray's workers need `faults` too.
from faults import Fault, eventually, sabotage

MOST_CALLS_BEFORE = {"loading": 1, "warm-up": 8, "round": 25, "refresh": 2, "writing": 1}
QUIET = {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


def seeded_faults(seed):
    rng = np.random.default_rng(seed)
    for moment, most in [*MOST_CALLS_BEFORE.items()] * 2:
        yield Fault(moment, int(rng.integers(most)), int(rng.integers(2)))
    yield Fault("round", int(rng.integers(25)), int(rng.integers(2)), signal.SIGSTOP)


@contextmanager
def cluster_for(name):
    """One cluster for all the fits, as a user would have."""
    with ExitStack() as stack:
        if name == "dask":
            import dask
            from distributed import Client, LocalCluster

            # Or the cluster gives up on a worker that its nanny is slow to restart.
            stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}))
            cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **QUIET)
            stack.enter_context(cluster)
            yield stack.enter_context(Client(cluster))
            return
        if name == "ray":
            backend = open_backend(name)
            stack.callback(backend.close)
            backend.start(2, 2)
        yield name


def ip(command, inside=None):
    enter = ["nsenter", "--net", "--target", str(inside)] if inside else []
    subprocess.run([*enter, "ip", *command.split()], check=True)


@contextmanager
def three_hosts():
    """A Dask scheduler here, and a worker in each of two more namespaces, behind a bridge."""
    from distributed import Client, LocalCluster

    if any(name != "lo" and stats.isup for name, stats in psutil.net_if_stats().items()):
        sys.exit("cut-link builds a network: run it in a namespace that has only loopback")
    with ExitStack() as stack:
        ip("link add hub type bridge")
        stack.callback(ip, "link delete hub")
        ip("address add 10.9.0.1/24 dev hub")
        ip("link set hub up")
        cluster = LocalCluster(n_workers=0, host="10.9.0.1", scheduler_port=0, **QUIET)
        stack.enter_context(cluster)
        for host in (2, 3):
            worker = [sys.executable, "-m", "distributed.cli.dask_worker", "--no-nanny"]
            worker += [cluster.scheduler_address, f"--host=10.9.0.{host}", "--nthreads=1"]
            process = subprocess.Popen(
                ["unshare", "--net", "sh", "-c", 'echo; read -r _; exec "$@"', "sh", *worker],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            process.stdout.readline()  # Its namespace exists.
            ip(f"link add link{host} type veth peer name wire netns {process.pid}")
            ip(f"link set link{host} master hub up")
            ip(f"address add 10.9.0.{host}/24 dev wire", process.pid)
            ip("link set wire up", process.pid)
            ip("link set lo up", process.pid)
            process.stdin.close()
        yield stack.enter_context(Client(cluster, direct_to_workers=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("kinds", nargs="*", default=["processes", "dask", "ray"])
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--rank", type=int, default=20)
    parser.add_argument("--timeout", type=float, default=30, help="for a frozen or cut-off worker")
    given = parser.parse_args()
    data = np.load(given.data)["X"][: given.rows]
    settings = {"n_shards": 2, "n_workers": 2, "batch_size": 0.05, "random_state": 0}

    def error(**more):
        """From the factors themselves, and the number of workers lost on the way."""
        model = NMF(given.rank, **settings | more)
        if not isinstance(model.backend, str | None):
            assert eventually(lambda: len(model.backend.nthreads()) == 2, 300)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            np.save(Path(folder, "data.npy"), data)
            codes = model.fit_transform(Path(folder, "data.npy"), out=Path(folder, "codes.npy"))
            residual = np.linalg.norm((data - codes @ model.components_).astype(np.float64))
        return residual, sum("loaded again" in str(warning.message) for warning in seen)

    def report(kind, what, found, n_lost):
        changes.append(found / undisturbed - 1 if n_lost else np.inf)
        print(f"| {kind} | {what} | {n_lost} | {changes[-1]:+.3%} |", flush=True)

    def cut(progress):
        if progress.epoch == 2:
            ip("link set link3 down")

    undisturbed, changes = error()[0], []
    print("| Backend | Fault | Workers lost | Error against undisturbed |\n|---|---|---|---|")
    for kind in given.kinds:
        if kind == "cut-link":
            with three_hosts() as client:
                found = error(backend=client, callback=cut, worker_timeout=given.timeout)
                report("dask", "link cut after epoch 2", *found)
            continue
        with cluster_for(kind) as backend:
            for fault in seeded_faults(list(kind.encode())):
                is_frozen = fault.number == signal.SIGSTOP
                with sabotage(fault):
                    found = error(
                        backend=backend, worker_timeout=given.timeout if is_frozen else 600
                    )
                what = f"shard {fault.shard} {'frozen' if is_frozen else 'killed'}"
                report(kind, f"{what}: {fault.moment}, call {fault.skip + 1}", *found)
    print(f"\nThe worst is {max(changes):+.3%}.")
    sys.exit(int(max(changes) > 0.005))


if __name__ == "__main__":
    main()
