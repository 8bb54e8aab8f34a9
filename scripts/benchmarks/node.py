"""What a node's many cores would give, from measurements that need only two.

"large" counts a fit's processor time and Python calls, and projects it by `critical_path.py`.
"sets" projects each of the benchmark's sets at 8 and 32 cores.
"""

import argparse
import itertools
import sys
import threading
import time
import warnings

from scripts import suite
from scripts.benchmarks.critical_path import projecting
from spring_dist import NMF

KL = {"beta_loss": "kullback-leibler"}
LARGE = {
    "pictures": ("960,000 × 784", lambda: suite.shifted_fashion(16), 49),
    "cells": ("300,000 cells", lambda: suite.cells(80), 30),
}


def fit(A, rank, n_workers, keywords):
    NMF(rank, n_workers=n_workers, random_state=0, **keywords).fit_transform(A)


def measured(*arguments):
    """Its seconds, processor seconds and Python calls. Counting those takes under 0.1 s."""
    calls = itertools.count()

    def count(frame, event, _):
        next(calls)  # Returning None leaves the lines untraced.

    time.sleep(suite.PAUSE)
    threading.settrace(count)
    sys.settrace(count)
    began, spent = time.perf_counter(), time.process_time()
    try:
        fit(*arguments)
    finally:
        sys.settrace(None)
        threading.settrace(None)
    return time.perf_counter() - began, time.process_time() - spent, next(calls)


def projected(A, rank, n_cores, keywords):
    with projecting(n_cores) as found:
        fit(A, rank, n_cores, keywords)
    return found


def large(options):
    yield (
        *("Data", "Loss", "One core, s", "CPU at 32 threads", "Calls", "Two cores, s", "Model"),
        *("Gain at 32", "At 128", "Serial at 32, s", "GB moved"),
    )
    for name, make, rank in map(LARGE.get, options.data):
        A = make()
        for loss in options.losses:
            keywords = KL if loss == "KL" else {}
            fit(A[:60_000], rank, 2, keywords | {"max_iter": 1})
            one, many, two = (measured(A, rank, count, keywords) for count in (1, 32, 2))
            model, at_32, at_128 = (projected(A, rank, count, keywords) for count in (2, 32, 128))
            yield (
                *(
                    name,
                    loss,
                    f"{one[0]:.3g}",
                    f"{many[1] / one[1]:.2f}",
                    f"{many[2] / one[2]:.2f}",
                ),
                *(f"{two[0]:.3g}", f"{model.seconds / two[0] - 1:+.0%}"),
                *(f"{one[0] / found.seconds:.1f}" for found in (at_32, at_128)),
                *(f"{at_32.serial:.2f}", f"{at_32.n_bytes / 1e9:.0f}"),
            )


def sets(_):
    yield "Set", "One core, s", "8 cores, s", "32 cores, s"
    for name, rank in suite.RANKS.items():
        fit(A := suite.load(name), rank, 2, {})
        one = min(measured(A, rank, 1, {})[0] for _ in range(2))
        more = (min(projected(A, rank, count, {}).seconds for _ in range(3)) for count in (8, 32))
        yield name, *(f"{seconds:.3f}" for seconds in (one, *more))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (large, sets)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--losses", nargs="+", default=["squared", "KL"])
    parser.add_argument("--data", nargs="+", choices=LARGE, default=list(LARGE))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        rows = parts[name](options)
        suite.print_table(next(rows), rows)
