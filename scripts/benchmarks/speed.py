"""NMF beside scikit-learn, and optionally other peers, in one run. It prints Markdown tables.

(a) Defaults against defaults. (b) Each solver's own time to come within 0.5% of scikit-learn's
final error. Times are whole calls: ours include validation, the start and the final codes.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path
from statistics import geometric_mean, median
from unittest import mock

import numpy as np
import sklearn.decomposition
from sklearn.decomposition import _nmf
from threadpoolctl import threadpool_info

import spring_dist
from scripts import suite
from scripts.benchmarks import peers

MARGIN = 1.005
_LONG_SECONDS = 30  # Such a fit of scikit-learn's runs for one seed.
OUR_METHODS = ("auto", "ipalm", "saga", "svrg", "sarah")


def scikit_learn_curve(A, rank, seed):
    """Seconds and error along one default fit. The clock stops while an error is computed."""
    curve, update, calls, paused = [], _nmf._update_coordinate_descent, 0, 0.0
    every = 1 if A.shape[0] < 50_000 else 4

    def watched(X, W, Ht, *rest):
        nonlocal calls, paused
        violation, calls = update(X, W, Ht, *rest), calls + 1
        if calls % (2 * every) == 0:  # Every second call updates H, on the transposed problem.
            now = time.perf_counter()
            curve.append((now - began - paused, suite.relative_error(A, Ht, W.T)))
            paused += time.perf_counter() - now
        return violation

    with mock.patch.object(_nmf, "_update_coordinate_descent", watched):
        began = time.perf_counter() + suite.PAUSE
        seconds, error = suite.timed(
            suite.fitted, A, sklearn.decomposition.NMF(rank, random_state=seed), A
        )
    return [*curve, (seconds - paused, error)]


def time_to(curve, target):
    return min((seconds for seconds, error in curve if error <= target), default=math.inf)


def closest(curve):
    return min(curve, key=lambda run: run[1], default=(math.inf, math.inf))


def our_curve(A, rank, seed, method, target, cap):
    settings = {"method": method, "tol": 0, "max_iter": 10**6, "random_state": seed}

    def run(seconds):
        return suite.fitted(spring_dist.NMF(rank, max_time=seconds, **settings), A)

    return list(suite.budget_curve(run, A, target, A.size * 5e-10, cap))


def pass_seconds(A, rank):
    """The two bare products of one pass, by BLAS on all the cores, or by SciPy on one."""
    x, W = (np.ones((length, rank), A.dtype) for length in A.shape[::-1])
    return min(timeit.repeat(lambda: (A @ x, A.T @ W), number=1, repeat=5))


def compile_seconds():
    """How much longer a first dense and sparse fit take with an empty kernel cache."""
    script = """
import time, numpy, scipy.sparse
from spring_dist import NMF
A = numpy.random.default_rng(0).random((50, 20), numpy.float32)
began = time.perf_counter()
NMF(2).fit(A).fit(scipy.sparse.csr_array(A))
print(time.perf_counter() - began)
"""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", script]
        return [float(subprocess.check_output(command, env=environment)) for _ in range(2)]


def compare(name, seeds, methods, with_peers):
    A, rank = suite.load(name), suite.RANKS[name]
    spring_dist.NMF(rank, max_iter=3, batch_size=0.25).fit(A[:400])
    theirs, ours = [], []
    for seed in seeds:  # In turns, so that a slow spell of the machine falls on both sides.
        if not (theirs and theirs[0][-1][0] > _LONG_SECONDS):
            theirs.append(scikit_learn_curve(A, rank, seed))
        ours.append(suite.timed(suite.fitted, A, spring_dist.NMF(rank, random_state=seed), A))
    (their_time, their_error), (our_time, our_error) = (
        map(median, zip(*runs, strict=True)) for runs in ([curve[-1] for curve in theirs], ours)
    )
    target, curves = MARGIN * their_error, {"scikit-learn": theirs}
    for method in methods:
        curves[method] = [our_curve(A, rank, seed, method, target, their_time) for seed in seeds]
    cap = max(4.0, 15 * median(time_to(curve, target) for curve in curves["auto"]))
    for peer in with_peers:
        found = peers.curves(peer, name, target, cap)
        curves[peer] = [min(found, key=lambda c: (time_to(c, target), closest(c)[1]))]
    shape = f"{A.shape[0]:,} × {A.shape[1]:,}, rank {rank}"
    excess = f"{100 * (our_error / their_error - 1):+.2f}%"
    row = [name, shape, f"{their_time:.2f}", f"{their_error:.5f}", f"{our_time:.3f}", excess]
    row.append(f"{our_time / pass_seconds(A, rank):.0f}")
    return row, their_time / our_time, curves, target, cap


def cell(curves, target):
    seconds = median(time_to(curve, target) for curve in curves)
    if seconds < math.inf:
        return f"{seconds:.3g}"
    seconds, error = closest(curves[0])
    if error == math.inf:
        return "not reached (no run ended)"
    return f"not reached ({100 * (error * MARGIN / target - 1):+.1f}% at {seconds:.1f})"


def plot(name, curves, target, path):
    from matplotlib.figure import Figure

    axes = Figure((7, 4), layout="constrained").subplots()
    for label in (label for label in curves if curves[label][0] and label not in OUR_METHODS[2:]):
        seconds, errors = np.transpose(sorted(curves[label][0]))
        shown = f"spring_dist, {label}" if label in OUR_METHODS else label
        axes.plot(seconds, np.minimum.accumulate(errors), ".-", label=shown)
    axes.axhline(target, color="grey", linestyle=":", label="target")
    axes.set(xscale="log", xlabel="seconds", ylabel="‖A − WH‖ / ‖A‖", title=name)
    axes.set_ylim(0.98 * target, 1.45 * target)
    axes.legend(fontsize="small")
    axes.figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(suite.RANKS), help=", ".join(suite.RANKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--methods", action="store_true", help="time each of our methods")
    parser.add_argument("--peers", nargs="*", help="some of those in peers.py, or all")
    parser.add_argument("--plot", type=Path, help="draw the first set's curves to this file")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    blas = {
        f"{pool.get('architecture')} × {pool['num_threads']}"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    print(f"scikit-learn {sklearn.__version__}; BLAS kernels and threads: {', '.join(blas)}")
    print("First call: {:.1f} s to compile, {:.1f} s from the cache".format(*compile_seconds()))
    methods = OUR_METHODS if options.methods else OUR_METHODS[:1]
    with_peers = () if options.peers is None else options.peers or peers.PEERS
    defaults, ratios, races = [], [], []
    for name in options.sets:
        row, ratio, curves, target, cap = compare(name, range(options.seeds), methods, with_peers)
        defaults.append([*row, f"{ratio:.1f}×"])
        ratios.append(ratio)
        races.append([name, *(cell(runs, target) for runs in curves.values())])
        print(
            *defaults[-1], *races[-1][1:], f"peers capped at {cap:.1f} s", sep="  ", file=sys.stderr
        )
        if options.plot and name == options.sets[0]:
            plot(name, curves, target, options.plot)
    header = ["Set", "Shape", "scikit-learn, s", "Its error", "Ours, s", "Our error"]
    header += ["Ours in passes", "Speed-up"]
    suite.print_table(header, defaults)
    print(f"\nGeometric mean: {geometric_mean(ratios):.1f}×")
    suite.print_table(["Seconds to target", *curves], races)


if __name__ == "__main__":
    main()
