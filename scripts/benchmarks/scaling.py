"""The figures of docs/scaling.md, one table to a run.

    python -m scripts.benchmarks.scaling coordinator dask --workers 4 16 64
    python -m scripts.benchmarks.scaling {threads,balance,delay,traffic,projection} {dask,ray}
    python -m scripts.benchmarks.scaling out-of-core

All but the last build `tests/hosts.py`'s network, so they need what it needs. The last needs 12 GB
in the temporary folder.
"""

import argparse
import os
import resource
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

from scripts import suite
from scripts.benchmarks.critical_path import projecting
from scripts.benchmarks.scaling_model import Costs
from scripts.benchmarks.traced import engine_on, tracing, usual_round
from spring_dist import NMF
from spring_dist._backends.cluster import Cluster

# isort: split
from faults import slowed

RANK, REPEATS = 49, 3
NODES, THREADS, LINK = 32, 32, {"delay": 1e-4, "bytes_a_second": 10e9 / 8}
SAGA = {"method": "saga", "batch_size": 0.05, "warm_up": False, "tol": 0}


def fashion(folder, n_rows, dtype=np.uint8):
    """A file of Fashion-MNIST repeated, each copy shifted by one more column."""
    rows, path = np.load(suite.DATA / "fashion_mnist.npz")["X"], folder / f"{n_rows}.npy"
    with path.open("wb") as file:
        descr, shape = np.lib.format.dtype_to_descr(np.dtype(dtype)), (n_rows, rows.shape[1])
        np.lib.format.write_array_header_1_0(
            file, {"descr": descr, "fortran_order": False, "shape": shape}
        )
        for copy, start in enumerate(range(0, n_rows, len(rows))):
            for block in np.array_split(rows[: n_rows - start], 20):
                file.write(np.roll(block, copy, axis=1).astype(dtype).data)
    return path


def fit(engine, path, count, threads=1, **settings):
    """The model, and the calls that it made."""
    with engine.workers(count, threads) as backend, tracing() as calls:
        return NMF(RANK, backend=backend, random_state=0, **settings).fit(path), calls


def usual_rounds(engine, path, counts, repeats=REPEATS):
    """For each number of workers. They take turns, since a shared machine's speed drifts."""
    calls = {count: [] for count in counts}
    for count in [*calls] * repeats:
        calls[count] += fit(engine, path, count, n_shards=count, max_iter=2, **SAGA)[1]
    return {count: usual_round(found) for count, found in calls.items()}


def costs_of(rounds):
    costs = Costs.from_rounds(rounds[1], rounds[3])
    print(*(f"{name} {ms(getattr(costs, name))} ms," for name in Costs._fields[:3]), end=" ")
    print(f"{costs.n_bytes / 1e3:.0f} kB")
    return costs


def seconds_after_loading(calls):
    return sum(call.seconds for call in calls[1:])


def ms(seconds):
    return f"{1e3 * seconds:.1f}"


def off(predicted, measured):
    return f"{predicted / measured - 1:+.0%}"


def keep_a_core_for_the_coordinator():
    """As on a real cluster. The processes that servers start later inherit their cores."""
    ours, *theirs = os.sched_getaffinity(0)
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        for thread in process.threads():
            os.sched_setaffinity(thread.id, theirs if process.pid != os.getpid() else [ours])


def idle_share(seconds=5):
    """What this process spends while it only stays connected."""
    began = time.process_time()
    time.sleep(seconds)
    return (time.process_time() - began) / seconds


def coordinator(given, folder):
    path = fashion(folder, 20_000)
    with engine_on(given.engine, 4) as engine:
        fit(engine, path, max(given.workers), max_iter=1, method="palm", init="random")
        keep_a_core_for_the_coordinator()
        rounds = usual_rounds(engine, path, [1, 3, *given.workers], given.repeats)
        costs = costs_of(rounds)._replace(waiting=idle_share())
    print(f"Waiting costs {costs.waiting:.1%}")
    first, lines = rounds[given.workers[0]], []
    for count in given.workers:
        now = rounds[count]
        cpu, n_bytes = costs.coordinator(count, now.call - rounds[3].call)
        lines.append(
            [count, ms(now.call), ms(now.cpu), f"{now.cpu / first.cpu:.2f}", off(cpu, now.cpu)]
        )
        lines[-1] += [f"{now.n_bytes / 1e3:,.0f}", f"{now.n_bytes / first.n_bytes:.2f}"]
        lines[-1] += [off(n_bytes, now.n_bytes)]
    header = ["Workers", "Wait, ms", "Processor, ms", "Ratio", "Model", "kB", "Ratio", "Model"]
    suite.print_table(header, lines)


def threads(given, folder):
    """The same shards, batches and seed each time, so that all do the same arithmetic."""
    path, tries = fashion(folder, 140_000), {(1, 1): [], (2, 1): [], (1, 2): []}
    with engine_on(given.engine, 2) as engine:
        for layout in [*tries] * REPEATS:
            tries[layout].append(fit(engine, path, *layout, n_shards=2, max_iter=2, **SAGA)[1])
    best = {layout: min(found, key=seconds_after_loading) for layout, found in tries.items()}
    alone, lines = usual_round(best[1, 1]), []
    costs = Costs(alone.step_cpu, alone.call_cpu, alone.call - alone.work, alone.n_bytes)
    for (count, size), calls in best.items():
        seconds, usual = seconds_after_loading(calls), usual_round(calls).seconds
        predicted = alone.work / count / size + alone.step + costs.transfer(count)
        ratio = seconds / seconds_after_loading(best[2, 1])
        lines.append([count, size, f"{seconds:.2f}", f"{ratio:.2f}", ms(usual)])
        lines[-1].append(off(predicted, usual))
    suite.print_table(["Workers", "Threads", "Seconds", "Ratio", "A round, ms", "Model"], lines)


def balance(given, folder):
    """Workers wait for 0.4 ms a row, so that four of them need no more than two cores."""
    path, lines = fashion(folder, 20_000), []
    settings = SAGA | {"batch_size": 0.25, "max_iter": 8}
    with engine_on(given.engine, 4) as engine:
        fit(engine, path, 4, **settings | {"max_iter": 2})
        for case, (factor, n_shards, n_at_first) in {
            "Four alike": (1, None, 4),
            "One three times slower": (3, None, 4),
            "The same, with `n_shards=4`": (3, 4, 4),
            "The fourth joins in epoch 2": (1, None, 3),
        }.items():
            with engine.workers(n_at_first) as backend, slowed(4e-4, first_slower(factor)):
                model = NMF(RANK, backend=backend, n_shards=n_shards, random_state=0, **settings)
                model.callback = lambda progress: progress.epoch == 1 and engine.grow_to(4)
                model.fit(path)
            epochs = np.diff([0, *(progress.seconds for progress in model.history_)])
            rows = sorted(worker["rows"] for worker in model._workers)
            lines.append([case, ", ".join(map("{:,}".format, rows)), epochs[-4:].mean()])
            lines[-1].append(epochs.sum())
    suite.print_table(
        ["Workers", "Rows at the end", "Last four epochs, s each", "Ratio", "All eight, s"],
        (
            [case, rows, f"{last:.2f}", f"{last / lines[0][2]:.2f}", f"{whole:.1f}"]
            for case, rows, last, whole in lines
        ),
    )


def first_slower(factor):
    factors = {}
    return lambda worker: factors.setdefault(worker.name, 1 if factors else factor)


def delay(given, folder):
    """Short rounds are those that `batch_size="auto"` would choose if links cost nothing."""
    path, lines = fashion(folder, 140_000), []
    cases = {
        "The default": ({}, Cluster.round_trip),
        "SAGA": ({"method": "saga"}, Cluster.round_trip),
        "SAGA in short rounds": ({"method": "saga"}, 0.0),
    }
    for milliseconds in given.delays:
        with engine_on(given.engine, 2, milliseconds) as engine:
            fit(engine, path, 2, max_iter=1, method="palm")
            for case, (settings, trip) in cases.items():
                with mock.patch.object(Cluster, "round_trip", trip):
                    model, calls = fit(engine, path, 2, **settings)
                overlapped = sum(max(call.work, call.seconds - call.work) for call in calls[1:])
                times = seconds_after_loading(calls), overlapped
                lines.append([milliseconds, case, len(calls), *(f"{t:.1f}" for t in times)])
                lines[-1].append(f"{model.reconstruction_err_:,.0f}")
    header = ["Delay, ms", "Fit", "Calls", "Seconds", "If overlap were perfect", "‖A − WH‖"]
    suite.print_table(header, lines)


def traffic(given, folder):
    """The default fit, whose small batches the coordinator may fetch."""
    path, lines = fashion(folder, 140_000), []
    with engine_on(given.engine, 4) as engine:
        for count in given.workers:
            model, made = fit(engine, path, count)
            n_fetches = sum(call.name == "_rows_in_order" for call in made)
            megabytes = sum(call.n_bytes for call in made) / 1e6
            rounds = sum(phase.rounds for phase in model.phases_ if phase.name != "sketch")
            lines.append([count, rounds, len(made), n_fetches, f"{megabytes:.0f}"])
            lines[-1].append(f"{model.reconstruction_err_:,.0f}")
    suite.print_table(["Workers", "Rounds", "Calls", "Of them fetches", "MB", "‖A − WH‖"], lines)


def slowdown_of_a_pass(n_threads):
    """By the critical path, a thread's time for its share of the rows against its time alone."""
    A = suite.shifted_fashion(16)
    model = NMF(RANK, n_workers=n_threads, random_state=0).fit(A[:60_000])
    with projecting(n_threads) as found:
        model.transform(A)
    return n_threads * found.seconds / (found.serial + found.work.total())


def projection(given, folder):
    """One core's real fits, at a large cluster's round trip, are replayed through the model."""
    path, small, lines = fashion(folder, 250_000), fashion(folder, 20_000), []
    slowdown = slowdown_of_a_pass(THREADS)
    with engine_on(given.engine, 2) as engine:
        costs = costs_of(usual_rounds(engine, small, [1, 3], 1))
        transfer, fits = costs.transfer(NODES, **LINK), {}
        for method in "saga", "auto":
            # A process's pipe is about as fast as the link that is assumed.
            model = NMF(RANK, backend="processes", n_workers=1, method=method, random_state=0)
            with mock.patch.object(Cluster, "round_trip", transfer), tracing() as fits[method]:
                model.fit(path)
    print(f"A call's transfer takes {ms(transfer)} ms. Threads slow a pass by {slowdown:.2f}")
    for method, made in fits.items():
        # A sample does not grow with the data, so the nodes share its work.
        sampled = {"_apply", "_signs", *(["_sample", "_fresh_losses"] if method == "auto" else [])}
        work = waiting = 0.0
        for call in made:
            if call.name == "_rows_in_order":
                waiting += call.call + NODES * costs.child
                continue
            waiting += transfer + (call.work / NODES if call.name in sampled else 0)
            work += 0 if call.name in sampled else call.work
        steps = sum(call.step for call in made[1:])
        whole = slowdown * work + waiting + steps
        times = work, slowdown * work, waiting, steps, whole
        lines.append([method, len(made), *(f"{t:.1f}" for t in times), f"{whole / work:.2f}"])
    header = ["Method", "Calls", "A core's work, s", "On 32 threads, s", "Transfer, s"]
    suite.print_table([*header, "Coordinator, s", "The fit, s", "Ratio"], lines)


def out_of_core(given, folder):
    path, peaks = fashion(folder, round(6e9 / 4 / 784), np.float32), {}

    def note_peaks(progress):
        for worker in psutil.Process().children():
            lines = Path(f"/proc/{worker.pid}/status").read_text().splitlines()
            peaks[worker.pid] = next(int(line.split()[1]) for line in lines if "VmHWM" in line)

    model = NMF(RANK, backend="dask", n_workers=2, worker_memory="1GB", random_state=0)
    model.set_params(max_iter=3, callback=note_peaks)
    began = time.perf_counter()
    codes = model.fit_transform(path, out=folder / "codes.npy")
    seconds, own = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    some = np.load(path, mmap_mode="r")[::100]
    error = np.linalg.norm(some - codes[::100] @ model.components_) / np.linalg.norm(some)
    suite.print_table(
        ["File, GB", "Seconds", "Coordinator's peak, MB", "A worker's peak, MB", "Relative error"],
        [
            [f"{path.stat().st_size / 1e9:.1f}", f"{seconds:.0f}"]
            + [f"{kib * 1024 / 1e6:.0f}" for kib in (own, max(peaks.values()))]
            + [f"{error:.4f}"]
        ],
    )


def main():
    tables = coordinator, threads, balance, delay, traffic, projection, out_of_core
    by_name = {table.__name__.replace("_", "-"): table for table in tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=by_name)
    parser.add_argument("engine", choices=["dask", "ray"], nargs="?", default="dask")
    parser.add_argument("--workers", type=int, nargs="+", default=[4, 16, 64])
    parser.add_argument("--repeats", type=int, default=REPEATS, help="for the coordinator")
    parser.add_argument("--delays", type=int, nargs="+", default=[1, 10], help="ms, one way")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "max_time seconds passed")
    print(f"{psutil.cpu_count()} CPUs, load {psutil.getloadavg()[0]:.1f}")
    with tempfile.TemporaryDirectory() as folder:
        by_name[given.table](given, Path(folder))


if __name__ == "__main__":
    main()
