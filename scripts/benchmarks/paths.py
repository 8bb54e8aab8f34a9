"""What constraints, gaps, rank, height and threads cost, against a plain fit in the same run."""

import argparse
import itertools
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

from scripts import suite
from spring_dist import NMF, prox


def seconds_of(function, *arguments):
    time.sleep(suite.PAUSE)
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def fits(cases, n_seeds):
    """Each case's median seconds and objective. They take turns, so that a slow spell hits all."""
    runs = {name: [] for name in cases}
    for A, rank, keywords in cases.values():
        NMF(rank, max_iter=2, **keywords).fit(A[:2000])  # To compile.
    for seed in range(n_seeds):
        for name, (A, rank, keywords) in cases.items():
            model = NMF(rank, random_state=seed, **keywords)
            runs[name].append((seconds_of(model.fit_transform, A), model.objective_))
    return {name: tuple(map(median, zip(*own, strict=True))) for name, own in runs.items()}


def against_first(found):
    plain = next(iter(found.values()))[0]
    for name, (seconds, objective) in found.items():
        yield name, f"{seconds:.2f}", f"{seconds / plain:.2f}× the first", f"{objective:.7g}"


def fashion(n_seeds):
    A = suite.load("fashion")
    one, chance = A.copy(), np.random.default_rng(0).random(A.shape, np.float32)
    one[0, 0] = np.nan
    cases = {
        "Fashion-MNIST, rank 49": (A, 49, {}),
        "max_nonzeros=196": (A, 49, {"max_nonzeros": 196}),
        "code_prox=Simplex()": (A, 49, {"code_prox": prox.Simplex()}),
        "One NaN": (one, 49, {}),
        "5% missing": (np.where(chance < 0.05, np.nan, A), 49, {}),
        "30% missing": (np.where(chance < 0.3, np.nan, A), 49, {}),
        "Rank 200": (A, 200, {}),
    }
    return against_first(fits(cases, n_seeds))


def threads(n_seeds):
    """A shared host may not give two whole cores, so bare products show what it does give."""
    A, fit, products = suite.load("fashion"), {1: [], 2: []}, {1: [], 2: []}
    x, tiles = np.ones((A.shape[1], 49), A.dtype), np.split(A, 100)
    NMF(49, max_iter=2).fit(A[:2000])

    def multiply(n_threads):
        with threadpool_limits(1), ThreadPoolExecutor(n_threads) as pool:
            list(pool.map(lambda tile: tile.T @ (tile @ x), 3 * tiles))

    for seed, n in itertools.product(range(3 * n_seeds), fit):
        model = NMF(49, random_state=seed, n_workers=n)
        fit[n].append(seconds_of(model.fit_transform, A))
        products[n].append(seconds_of(multiply, n))
    for name, runs in ("Fashion-MNIST on one thread", fit), ("Bare products on one", products):
        ratio = median(np.divide(runs[1], runs[2]))
        yield name, f"{median(runs[1]):.2f}", f"{ratio:.2f}× that on two", ""


def yale(n_seeds):
    A = suite.load("yale")
    cases = {"Yale, rank 49": (A, 49, {}), "max_nonzeros=256": (A, 49, {"max_nonzeros": 256})}
    return against_first(fits(cases, n_seeds))


def spectra(n_seeds):
    A, shares = suite.load("jasper"), {"code_prox": prox.Simplex()}
    cases = {
        "Jasper Ridge on a simplex, rank 8": (A, 8, shares),
        'method="ipalm"': (A, 8, shares | {"method": "ipalm"}),
    }
    return against_first(fits(cases, n_seeds))


def tall(n_seeds):
    A = suite.patches(1_500_000)
    fitted, runs = NMF(32, random_state=0).fit(A[:100_000]), []
    for seed in range(n_seeds):
        model = NMF(32, random_state=seed)
        steps = model.fit_transform, fitted.transform, lambda A: A @ fitted.components_.T
        runs.append([*(seconds_of(step, A) for step in steps), model.objective_])
    fit, transform, product, objective = np.median(runs, axis=0)
    yield (
        "1.5 million patches",
        f"{fit:.2f}",
        f"{fit / transform:.2f}× the next",
        f"{objective:.7g}",
    )
    yield "Their transform", f"{transform:.2f}", f"{transform / product:.2f}× the next", ""
    yield "The bare product", f"{product:.2f}", "", ""


def pieces(n_seeds):
    A, model = suite.load("fashion"), NMF(49, random_state=0)
    seconds = seconds_of(lambda: [model.partial_fit(piece) for piece in np.split(A, 60)])
    error = suite.relative_error(A, model.transform(A), model.components_)
    whole = suite.relative_error(A, *suite.fitted(NMF(49, random_state=0), A))
    yield "partial_fit in 60 pieces", f"{seconds:.2f}", f"{error / whole - 1:+.2%} in error", ""


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fashion, threads, yale, spectra, tall, pieces)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = (row for name in options.parts for row in parts[name](options.seeds))
    suite.print_table(["Fit", "Seconds", "Ratio", "Objective"], rows)
