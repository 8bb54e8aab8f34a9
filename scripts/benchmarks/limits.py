"""How close the parts come to the machine's limits, and SparsePCA beside scikit-learn's."""

import argparse
import resource
import subprocess
import sys
import time
import timeit
import warnings
from statistics import median

import numpy as np
import sklearn.decomposition
from threadpoolctl import threadpool_limits

from scripts import suite
from spring_dist import NMF, SparsePCA
from spring_dist._rows.rows import rows_of


def best(function, repeat=7):
    return min(timeit.repeat(function, number=1, repeat=repeat))


def epoch_seconds(A, rank, **settings):
    """The mean over a SAGA epoch and its full pass, after the warm-up and the first pass."""
    history = NMF(rank, max_iter=8, tol=0, random_state=0, **settings).fit(A).history_
    return median(np.diff([progress.seconds for progress in history[1::2]])) / 2


def dense():
    A, rng = suite.load("fashion"), np.random.default_rng(0)
    H, W = rng.random((49, 784), np.float32), rng.random((len(A), 49), np.float32)
    for threads in (1, None):
        with threadpool_limits(threads):
            right = min(best(lambda: A @ H.T), best(lambda: H @ A.T))
            bare = right + min(best(lambda: W.T @ A), best(lambda: A.T @ W))
        time.sleep(0.2)
        epoch = min(epoch_seconds(A, 49, n_workers=threads) for _ in range(3))
        cores = "one thread" if threads else "all threads"
        yield f"Dense epoch, {cores}: {epoch:.3f} s, bare BLAS {bare:.3f} s, {epoch / bare:.2f}×"


def sparse():
    for name in ("tdt2", "pbmc3k"):
        A, rank, rng = suite.load(name), suite.RANKS[name], np.random.default_rng(0)
        x, W = (rng.random((length, rank), np.float32) for length in A.shape[::-1])
        rows = rows_of(A, A.dtype)

        def ours(rows=rows, x=x, W=W):
            products = rows.products(x)
            for index, tile in rows.tiles():
                products.right(tile)
                products.add(tile, W[index])
            return products.total()

        mine, scipys = best(ours, 25), best(lambda A=A, x=x, W=W: (A @ x, A.T @ W), 25)
        yield f"Products, {name}: {mine:.4f} s, SciPy {scipys:.4f} s, {scipys / mine:.1f}×"


def scale():
    """In a process of its own, since peak memory never falls."""
    yield subprocess.check_output(
        [sys.executable, "-m", __spec__.name, "_scale"], text=True
    ).strip()


def _scale():
    A = suite.patches(600_000, side=28)
    NMF(49, random_state=0).fit_transform(A)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / A.nbytes
    tall, short = epoch_seconds(A, 49), epoch_seconds(A[:60_000], 49)
    yield f"600,000 × 784: the process peaks at {peak:.2f}× the data"
    yield f"An epoch: {tall:.3f} s, at 60,000 rows {short:.3f} s, {tall / short:.1f}×"


def start():
    script = (
        "from sklearn.datasets import load_digits; from {} import NMF; "
        "NMF(16, random_state=0).fit_transform(load_digits().data)"
    )
    commands = (
        [sys.executable, "-Wignore", "-c", script.format(module)]
        for module in ("spring_dist", "sklearn.decomposition")
    )
    ours, theirs = (best(lambda c=command: subprocess.run(c, check=True)) for command in commands)
    yield f"A whole script: {ours:.2f} s, on scikit-learn {theirs:.2f} s, {ours / theirs:.2f}×"


def spca():
    A = suite.load("yale")
    SparsePCA(2, max_iter=2).fit(A[:50])

    def run(model):
        time.sleep(0.2)
        seconds = timeit.timeit(lambda: model.fit(A), number=1)
        return seconds, sparse_pca_objective(A, model.components_, 0.5)

    runs = [run(SparsePCA(25, alpha=0.5, random_state=seed)) for seed in range(3)]
    seconds, objective = map(median, zip(*runs, strict=True))
    yield f"SparsePCA: {seconds:.2f} s, objective {objective:.1f}"
    for method in ("cd", "lars"):
        model = sklearn.decomposition.SparsePCA(25, alpha=0.5, method=method, random_state=0)
        theirs, their_objective = run(model)
        yield (
            f"scikit-learn, {method}: {theirs:.1f} s ({theirs / seconds:.0f}×), objective "
            f"{their_objective:.1f} (ours is {100 * (objective / their_objective - 1):+.3f}%)"
        )


def sparse_pca_objective(A, directions, alpha):
    """scikit-learn's objective for unit-norm components, at their best scales and codes."""
    A, V = np.float64(A) - A.mean(axis=0, dtype=np.float64), np.float64(directions)
    products, gram, weights = A @ V.T, V @ V.T, alpha * np.abs(V).sum(axis=1)
    codes = np.zeros_like(products)
    for _ in range(300):
        for k in np.flatnonzero(weights):
            pull = products[:, k] - codes @ gram[k] + codes[:, k] * gram[k, k]
            codes[:, k] = pull * max(1 - weights[k] / np.linalg.norm(pull), 0) / gram[k, k]
    return ((A - codes @ V) ** 2).sum() / 2 + weights @ np.linalg.norm(codes, axis=0)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (dense, sparse, scale, start, spca)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts:
        for line in (parts | {"_scale": _scale})[name]():
            print(line, flush=True)
