"""This checkout's time and objective against another's, by turns. It prints a Markdown table."""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from statistics import geometric_mean, mean, median

from scripts import suite
from scripts.benchmarks import cases

HERE = Path(__file__).parents[2]


def serve(checkout):
    """Fits each case that is asked for, with that checkout's package."""
    sys.path.insert(0, checkout)
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        case, keywords = json.loads(line)
        model, A = cases.model_and_data(case, **keywords)
        clock = time.process_time if keywords.get("n_workers") == 1 else time.perf_counter
        began = clock()
        model.fit_transform(A)
        phases = " ".join(f"{p.name} {p.rounds}" for p in getattr(model, "phases_", ()))
        print(json.dumps([clock() - began, model.objective_, phases or model.n_iter_]), flush=True)


def started(checkout):
    command = [sys.executable, "-m", __spec__.name, str(checkout), "--serve"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    server = subprocess.Popen(command, cwd=HERE, env=os.environ, **pipes)

    def fit(case, keywords):
        print(json.dumps([case, keywords]), file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    return fit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="the other one's folder")
    parser.add_argument("cases", nargs="*", default=cases.DEFAULTS, help='see cases.py, or "all"')
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--method", default="auto", help="for this checkout")
    parser.add_argument("--one-thread", action="store_true", help="and processor time")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(options.checkout)
        return
    both = {"n_workers": 1} if options.one_thread else {}
    sides = (started(options.checkout), both), (started(HERE), both | {"method": options.method})
    ratios, rises = [], []

    def rows():
        for case in cases.cases() if options.cases == ["all"] else options.cases:
            for fit, keywords in sides:
                fit(case, keywords | {"random_state": 0, "max_iter": 2})  # To compile.
            runs = [
                [fit(case, keywords | {"random_state": seed}) for fit, keywords in sides]
                for seed in range(options.seeds)
            ]
            theirs, ours = ([*zip(*side, strict=True)] for side in zip(*runs, strict=True))
            ratios.append(median(ours[0]) / median(theirs[0]))
            rises.append(mean(ours[1]) / mean(theirs[1]) - 1)
            times = f"{median(theirs[0]):.3f}", f"{median(ours[0]):.3f}", f"{ratios[-1]:.2f}"
            yield case, *times, f"{rises[-1]:+.2%}", theirs[2][0], ours[2][0]

    header = "Case", "Theirs, s", "Ours, s", "Ratio", "Objective", "Their course", "Our course"
    suite.print_table(header, rows())
    print(f"\nGeometric mean {geometric_mean(ratios):.3f}, mean objective {mean(rises):+.3%}")


if __name__ == "__main__":
    main()
