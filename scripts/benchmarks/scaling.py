"""Where a round's time goes on each backend, and what follows for large clusters, in Markdown.

    python -m scripts.benchmarks.scaling [fashion_mnist.npz]
    python -m scripts.benchmarks.scaling [fashion_mnist.npz] --out-of-core

The file's `X` is repeated to the size needed, each copy shifted by one more column. Without a file
the data is synthetic. --out-of-core needs 12 GB in the temporary folder.
"""

import argparse
import pickle
import resource
import sys
import tempfile
import time
import timeit
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import psutil

from spring_dist import NMF
from spring_dist._backends.cluster import Cluster

RANK, EPOCHS, ROUNDS_PER_EPOCH, REPEATS = 49, 3, 20, 3
LINK_BYTES_PER_SECOND = 10e9 / 8
ROUNDS = ("_sample", "_start")


class Timed(NamedTuple):
    """One call to all the workers."""

    name: str
    began: float
    ended: float
    cpu: float
    """The coordinator's own processor time."""
    work: list[float]
    n_bytes: tuple[int, int] | None


class Run(NamedTuple):
    """Seconds, from the end of the first round, which loads the kernels, to the end of the last."""

    total: float
    compute: float
    wait: float
    transfer: float
    cpu: float
    n_rounds: int
    rows_per_second: float
    error: float

    @property
    def coordinator(self):
        return self.total - self.compute - self.wait - self.transfer


@contextmanager
def timing(weighs=False):
    calls, attempt = [], Cluster._attempt

    def timed(cluster, call):
        began, cpu = time.perf_counter(), time.process_time()
        replies, lost = attempt(cluster, call)
        ended, cpu, n_bytes = time.perf_counter(), time.process_time() - cpu, None
        if weighs and call.function.__name__ in ROUNDS:
            sent = [call._replace(own={index: own}) for index, own in call.own.items()]
            n_bytes = tuple(sum(len(pickle.dumps(m, 5)) for m in side) for side in (sent, replies))
        work = [reply.seconds for reply in replies]
        calls.append(Timed(call.function.__name__, began, ended, cpu, work, n_bytes))
        return replies, lost

    with mock.patch.object(Cluster, "_attempt", timed):
        yield calls


def sample_rows(path):
    if path is not None:
        return np.load(path)["X"]
    rng = np.random.default_rng(0)
    product = rng.random((20_000, 80), np.float32) ** 4 @ rng.random((80, 784), np.float32) ** 4
    return (product * (200 / product.max()) + rng.integers(8, size=product.shape)).astype(np.uint8)


def write_repeated(path, rows, n_rows, dtype):
    with path.open("wb") as file:
        descr, shape = np.lib.format.dtype_to_descr(np.dtype(dtype)), (n_rows, rows.shape[1])
        np.lib.format.write_array_header_1_0(
            file, {"descr": descr, "fortran_order": False, "shape": shape}
        )
        for copy, start in enumerate(range(0, n_rows, len(rows))):
            for block in np.array_split(rows[: n_rows - start], 20):
                file.write(np.roll(block, copy, axis=1).astype(dtype).data)


def measure(path, backend, n_workers):
    """The same shards, batches and seed each time, so every run does the same arithmetic."""
    settings = {"n_shards": 2, "batch_size": 1 / ROUNDS_PER_EPOCH, "random_state": 0}
    model = NMF(RANK, backend=backend, n_workers=n_workers, max_iter=EPOCHS, tol=0, **settings)
    with timing() as calls:
        model.fit(path)
    first, *_, last = (i for i, call in enumerate(calls) if call.name in ROUNDS)
    kept = calls[first + 1 : last + 1]
    compute, slowest = (sum(f(call.work) for call in kept) for f in (np.mean, max))
    return Run(
        total=kept[-1].ended - calls[first].ended,
        compute=compute,
        wait=slowest - compute,
        transfer=sum(call.ended - call.began for call in kept) - slowest,
        cpu=sum(call.cpu for call in kept),
        n_rounds=sum(call.name in ROUNDS for call in kept),
        rows_per_second=model.history_[-1].oracle_calls / (compute * n_workers),
        error=model.reconstruction_err_,
    )


def bytes_per_round(rows, n_workers):
    with timing(weighs=True) as calls:
        NMF(RANK, n_workers=n_workers, batch_size=0.25, max_iter=2, random_state=0).fit(rows[:4000])
    return np.max([call.n_bytes for call in calls if call.n_bytes], axis=0)


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def scaling(rows, folder, n_rows, backends):
    write_repeated(folder / "data.npy", rows, n_rows, rows.dtype)
    traffic = {count: bytes_per_round(rows, count) for count in (1, 2, 4, 8, 16)}
    tries = {(backend, count): [] for backend in backends for count in (1, 2)}
    for layout in [*tries] * REPEATS:
        tries[layout].append(measure(folder / "data.npy", *layout))
    runs = {layout: min(found) for layout, found in tries.items()}
    parts = ("compute", "wait", "transfer", "coordinator")
    table(
        f"Measured: {n_rows:,} × {rows.shape[1]}, rank {RANK}, {EPOCHS} epochs.",
        ["Backend", "Workers", "Seconds", "Speed-up", "Time against processes", "‖A − WH‖"]
        + [f"{part.capitalize()}, ms a round" for part in parts],
        (
            [backend, count, f"{run.total:.2f}", f"{runs[backend, 1].total / run.total:.2f}"]
            + [f"{run.total / runs['processes', count].total:.2f}", f"{run.error:,.0f}"]
            + [f"{1e3 * getattr(run, part) / run.n_rounds:.2f}" for part in parts]
            for (backend, count), run in runs.items()
        ),
    )
    table(
        "Measured: the pickled messages of one round.",
        ["Workers", "Sent, kB", "Received, kB"],
        ([count, *(f"{size / 1e3:,.0f}" for size in sizes)] for count, sizes in traffic.items()),
    )
    for backend in (name for name in backends if name in ("dask", "ray")):
        project(backend, runs[backend, 2], sum(traffic[1]), rows.shape[1])


def project(backend, run, n_bytes, n_columns):
    reply = np.ones((n_columns + RANK, RANK), np.float32)
    adding = min(timeit.repeat(lambda: reply + reply, number=100)) / 100
    per_worker = run.cpu / run.n_rounds / 2 + adding + n_bytes / LINK_BYTES_PER_SECOND
    step, speed, lines = run.coordinator / run.n_rounds, run.rows_per_second, []
    for n_rows in (10**7, 10**9):
        alone = n_rows / ROUNDS_PER_EPOCH / speed
        for count in (10, 100, 1000):
            one_round = alone / count + step + count * per_worker
            lines.append(
                [
                    f"{n_rows:,}",
                    f"{count:,}",
                    f"{4 * n_columns * n_rows / count / 1e9:,.2f}",
                    f"{ROUNDS_PER_EPOCH * one_round:,.1f}",
                    f"{alone / count / one_round:.0%}",
                    f"{(alone / per_worker) ** 0.5:,.0f}",
                ]
            )
    table(
        f"Projected, not measured, for {backend}: v = {speed:,.0f} rows a second, "
        f"s = {1e3 * step:.2f} ms, c = {1e3 * per_worker:.2f} ms.",
        ["Rows", "Workers", "GB a worker", "Seconds an epoch", "Workers busy", "Limit N*"],
        lines,
    )


def out_of_core(rows, folder, n_bytes):
    path, peaks = folder / "data.npy", {}
    write_repeated(path, rows, round(n_bytes / 4 / rows.shape[1]), np.float32)

    def note_peaks(progress):
        for worker in psutil.Process().children():
            lines = Path(f"/proc/{worker.pid}/status").read_text().splitlines()
            peaks[worker.pid] = next(int(line.split()[1]) for line in lines if "VmHWM" in line)

    model = NMF(RANK, backend="dask", n_workers=2, worker_memory="1GB", random_state=0)
    model.set_params(max_iter=EPOCHS, callback=note_peaks)
    began = time.perf_counter()
    codes = model.fit_transform(path, out=folder / "codes.npy")
    seconds, own = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    some = np.load(path, mmap_mode="r")[::100]
    error = np.linalg.norm(some - codes[::100] @ model.components_) / np.linalg.norm(some)
    table(
        f"Measured: rank {RANK}, {EPOCHS} epochs, on 2 Dask workers with a budget of 1 GB each.",
        ["File, GB", "Seconds", "Coordinator's peak, MB", "A worker's peak, MB", "Relative error"],
        [
            [f"{path.stat().st_size / 1e9:.1f}", f"{seconds:.0f}"]
            + [f"{kib * 1024 / 1e6:.0f}" for kib in (own, max(peaks.values()))]
            + [f"{error:.4f}"]
        ],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?")
    parser.add_argument("--rows", type=int, default=600_000)
    parser.add_argument(
        "--backends", nargs="*", default=["threads", "dask", "ray"], help="beside processes"
    )
    parser.add_argument("--out-of-core", nargs="?", type=float, const=6.0, metavar="GB")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "max_iter epochs passed")
    print(f"{psutil.cpu_count()} CPUs, load {psutil.getloadavg()[0]:.1f}", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        rows = sample_rows(given.data)
        if given.out_of_core:
            out_of_core(rows, Path(folder), 1e9 * given.out_of_core)
        else:
            scaling(rows, Path(folder), given.rows, ["processes", *given.backends])


if __name__ == "__main__":
    main()
