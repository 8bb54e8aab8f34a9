"""What each acceleration is worth: the time and the objective without it. It prints Markdown.

One stays only if some kind of data takes a tenth longer without it, or gets a wrong answer.
"""

import argparse
import math
import time
import warnings
from contextlib import ExitStack
from statistics import geometric_mean, mean, median
from unittest import mock

import numpy as np

from scripts import suite
from scripts.benchmarks import cases
from spring_dist._problems.terms import random_rows
from spring_dist._subproblems.fista import Fista

DENSE = ["fashion", "patches", "pines", "jasper", "yale", "orl", "fashion-12", "video-10"]
TALL = ["fashion", "patches", "pines", "jasper", "fashion-12"]


def nothing(*_):
    return None


# For each: the cases in which it runs, and the replacements that turn it off.
MECHANISMS = {
    "Sketch": (DENSE, {"_fitting.starts.sketch_shape": nothing}),
    "Its sample of columns": (["orl", "video-10"], {"_fitting.sketch._FEWEST_COLUMNS": 10**9}),
    "A sketch for restarts": (
        ["ten-starts", "consensus"],
        {"_fitting.starts.NonnegativeStart.for_restarts": lambda start, *_: start},
    ),
    "Growing batch": (TALL, {"_solver.schedules._LARGEST_FIRST_BATCH": 0.0}),
    "Its faster growth after a sketch": (
        TALL,
        {
            "_solver.schedules._ROWS_AFTER_SKETCH": (0, 0),
            "_solver.schedules._ROUNDS_PER_DOUBLING_AFTER_SKETCH": 24,
        },
    ),
    "Its looser rule after one epoch": (TALL, {"_solver.dynamic_batch._SMALL_LATE_DOUBLING": 5.0}),
    "Iterate averaging": (TALL, {"_solver.dynamic_batch._AVERAGING": 1.0}),
    "Golden-ratio order of rows": (
        TALL,
        {
            "_problems.terms.golden_ratio_rows": lambda n_rows, first, size: random_rows(
                np.random.default_rng(first), n_rows, size
            )
        },
    ),
    "Over-relaxation": (
        ["jasper", "yale", "orl", "tdt2", "kl-tdt2"],
        {"_solver.schedules.OVER_RELAXATION": 0.0, "_solver.sketched.OVER_RELAXATION": 0.0},
    ),
    "Our dense product": (
        DENSE,
        {
            "_kernels.dense._SMALL": math.inf,
            "_kernels.dense.product": lambda tile, factor, rank: tile @ factor[:, :rank],
        },
    ),
    "Regrouping unfinished rows": (
        ["fashion", "patches", "fashion-120"],
        {"_kernels.coordinate_descent._MOST_PANELS": 1},
    ),
    "Imputation": (["few-gaps"], {"_fitting.posing._LEAST_RANK_TO_IMPUTE": math.inf}),
    "Newton's method for divergences": (
        ["kl-pbmc3k", "kl-pcawg", "is-yale"],
        {"_fitting.posing._MOST_NEWTON_RANK": 0},
    ),
    "The solver for a simplex": (
        ["simplex"],
        {"_subproblems.OnSimplex": lambda gram, prox, dtype, _: Fista(gram, prox, dtype)},
    ),
    "Block coordinate descent": (["max-nonzeros"], {"_subproblems.BlockCoordinateDescent": Fista}),
    "A start on some columns": (["wide"], {"_fitting.starts.n_columns_to_keep": nothing}),
    "Rescaling": (["penalised"], {"_solver.fast.scales_for_penalties": nothing}),
}


def fit(case, replacements, **keywords):
    """On one thread and by processor time, which vary least."""
    model, A = cases.model_and_data(case, n_workers=1, **keywords)
    with ExitStack() as stack:
        for name, value in replacements.items():
            stack.enter_context(mock.patch(f"spring_dist.{name}", value))
        began = time.process_time()
        model.fit_transform(A)
        return time.process_time() - began, model.objective_


def worth(case, replacements, n_seeds):
    for side in {}, replacements:
        fit(case, side, max_iter=1)  # To compile.
    on, off = zip(
        *(
            [fit(case, side, random_state=seed) for side in ({}, replacements)]
            for seed in range(n_seeds)
        ),
        strict=True,
    )
    ratio = median(seconds for seconds, _ in off) / median(seconds for seconds, _ in on)
    return ratio, mean(value for _, value in off) / mean(value for _, value in on) - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mechanisms", nargs="*", default=MECHANISMS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--every-case", action="store_true", help="of cases.py")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    def rows():
        for name in options.mechanisms:
            chosen, replacements = MECHANISMS[name]
            chosen = cases.cases() if options.every_case else chosen
            found = {case: worth(case, replacements, options.seeds) for case in chosen}
            ratios, rises = zip(*found.values(), strict=True)
            worst = max(found, key=found.get)
            most = f"{found[worst][0]:.2f} (`{worst}`)"
            yield name, len(found), f"{geometric_mean(ratios):.2f}", most, f"{mean(rises):+.2%}"

    suite.print_table(("Without", "Cases", "Time", "At most", "Objective"), rows())


if __name__ == "__main__":
    main()
