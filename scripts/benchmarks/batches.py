"""Integrative NMF: beside LIGER's solvers and a plain fit, its mixing, and its traffic.

`speed` needs `pip install pyplanc`, whose solvers run in a process of their own with their
defaults, but for a mini-batch that small data can fill. They have only float64, so we are timed in
both types. `traffic` makes network namespaces, and needs root.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy.sparse

from scripts import suite
from scripts.benchmarks.mixing import mixing, purity, transfer
from spring_dist import NMF, open_matrix
from spring_dist._backends.cpus import allowed_cpus
from spring_dist._io.opening import as_source
from spring_dist._models.base import Beside

STEPS, RANK, PENALTY = ["normalize", "variable:2000", "scale"], 20, 5.0


def donors(n_batches, n_rows):
    """Draws from `pbmc_facs`. Each batch has its own mix of cell types and factor for each gene."""
    A, rng = suite.counts("pbmc_facs"), np.random.default_rng(0)
    kinds, parts = np.load(suite.DATA / "pbmc_facs.npz")["celltype"], []
    for _ in range(n_batches):
        chances = rng.dirichlet(np.full(kinds.max() + 1, 2.0))[kinds]
        own = A[rng.choice(len(kinds), n_rows // n_batches, p=chances / chances.sum())]
        own.data[:] = rng.poisson(own.data * rng.lognormal(0, 0.5, A.shape[1])[own.indices])
        own.eliminate_zeros()
        parts.append(own)
    batch = np.repeat(np.arange(n_batches), n_rows // n_batches)
    return scipy.sparse.vstack(parts, format="csr"), batch


def kang():
    return suite.counts("kang_ifnb"), np.load(suite.DATA / "kang_ifnb.npz")["y"]


def preprocessed(A, batch):
    with NMF(2, preprocess=STEPS)._placed(as_source(A), 2, Beside(batch=batch)) as placed:
        parts = placed.shards.map(lambda shard: shard.data.matrix())
        return placed.in_source_order(scipy.sparse.vstack(parts, format="csr")), batch


def objective(parts, codes, H, V):
    total = 0.0
    for rows, W, own in zip(parts, codes, V, strict=True):
        rows, W, both = rows.astype(float), np.float64(W), np.float64(H) + own
        gram = both @ both.T + PENALTY * np.float64(own) @ own.T
        total += rows.data @ rows.data + np.vdot(W @ gram - 2 * (rows @ both.T), W)
    return total / 2


def planc(parts, solver, n_cores):
    import pyplanc

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Its progress bar.
    columns = [scipy.sparse.csc_matrix(rows.T, dtype=float) for rows in parts]
    size, began = min(5000, sum(rows.shape[0] for rows in parts) // 4), time.perf_counter()
    if solver == "bppinmf":
        found = pyplanc.bppinmf(columns, RANK, PENALTY, ncores=n_cores)
    else:
        found = pyplanc.oinmf(columns, RANK, n_cores, PENALTY, minibatchSize=size)
    seconds = time.perf_counter() - began
    return seconds, objective(parts, found.HList, found.W.T, [own.T for own in found.VList])


def soonest(solver, parts):
    """On all the cores, or on one if that is faster. Threading its BLAS too only slows it."""
    runs, os.environ["OPENBLAS_NUM_THREADS"] = [], "1"
    for n_cores in {1, allowed_cpus()}:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            runs.append(process.submit(planc, parts, solver, n_cores).result())
    return min(runs)


def ours(A, batch, seed, **keywords):
    """The seconds of a whole fit, and its objective from its factors."""
    time.sleep(suite.PAUSE)
    model, began = NMF(RANK, random_state=seed, **keywords), time.perf_counter()
    W = model.fit_transform(A, batch=batch)
    seconds = time.perf_counter() - began
    if batch is None:
        return seconds, model.objective_
    parts, codes = zip(*((A[batch == b], W[batch == b]) for b in np.unique(batch)), strict=True)
    return seconds, objective(parts, codes, model.components_, model.batch_components_)


def seconds_to(target, A, batch, seed):
    """Those of the shortest whole fit that ends at `target` or lower."""
    course = NMF(RANK, random_state=seed, tol=0, max_iter=40).fit(A, batch=batch).history_
    enough = next((own.epoch for own in course if own.objective <= target), None)
    if enough is None:
        return np.inf
    # The exact codes at its end may make a shorter fit good enough.
    runs = [ours(A, batch, seed, tol=0, max_iter=n) for n in range(max(enough - 1, 1), enough + 1)]
    return min(seconds for seconds, value in runs if value <= target)


def speed():
    """Each of our figures is the median of three seeds."""
    for name, data in ("kang_ifnb", kang()), ("100,000 cells", donors(20, 100_000)):
        A, batch = preprocessed(*data)
        parts = [A[batch == b] for b in np.unique(batch)]
        peers = [soonest(solver, parts) for solver in ("bppinmf", "oinmf")]
        for dtype in "float64", "float32":
            ours(A := A.astype(dtype), batch, 0), ours(A, None, 0)  # To compile.
            plain, (seconds, value) = (
                np.median([ours(A, own, seed) for seed in range(3)], axis=0)
                for own in (None, batch)
            )
            row = [name, dtype, f"{plain[0]:.2g}", f"{seconds:.2g}"]
            for theirs, target in peers:
                to = np.median([seconds_to(target, A, batch, seed) for seed in range(3)])
                row += [
                    f"{theirs:.3g} ({target / value - 1:+.2%})",
                    f"{to:.2g} ({theirs / to:.0f}×)",
                ]
            yield row


def quality():
    """Each figure is the mean of five seeds, and the last is the worst of six cases."""
    import pandas

    folder = suite.DATA / "cell_lines"
    source = open_matrix(folder / "*.count.csv.gz", transpose=True)
    tables = map(pandas.read_csv, sorted(folder.glob("*.metadata.csv.gz")))
    lines, batch = pandas.concat(tables).cell_line_demuxlet.to_numpy(), source.groups("file")[1]
    A = source.read(0, len(lines))

    def codes(rows, seed, is_by_batch=True, preprocess=STEPS, **keywords):
        model = NMF(6, preprocess=preprocess, random_state=seed, **keywords)
        return model.fit_transform(A[rows], batch=batch[rows] if is_by_batch else None)

    for name, keywords in {
        "With batches": {},
        "With `batch_penalty=inf`": {"batch_penalty": np.inf},
        "With batches, without `scale`": {"preprocess": STEPS[:-1]},
        "Without batches": {"is_by_batch": False},
    }.items():
        found = [codes(slice(None), seed, **keywords) for seed in range(5)]
        figures = np.mean([(mixing(W, batch), transfer(W, batch, lines)) for W in found], axis=0)
        cases = [(line, (lines != line) | (batch == b)) for line in set(lines) for b in (0, 1)]
        apart = min(purity(codes(kept, 0, **keywords), lines[kept] == line) for line, kept in cases)
        yield [name, *(f"{figure:.3f}" for figure in (*figures, apart))]


def traffic():
    """8 Dask workers, and 1,000 batches whose rows are shuffled."""
    from scripts.benchmarks.traced import engine_on, tracing

    A, batch = preprocessed(*donors(1000, 100_000))
    order = np.random.default_rng(0).permutation(len(batch))
    with tempfile.TemporaryDirectory() as folder, engine_on("dask", 4) as engine:
        scipy.sparse.save_npz(path := Path(folder, "cells.npz"), A[order], compressed=False)
        for name, labels in ("Plain", None), ("1,000", batch[order]), ("2", batch[order] % 2):
            ends = []
            with engine.workers(8) as backend, tracing() as calls:
                keywords = {"backend": backend, "method": "ipalm", "max_iter": 5, "random_state": 0}
                keywords["callback"] = lambda _, ends=ends, calls=calls: ends.append(len(calls))
                NMF(RANK, **keywords).fit(path, batch=labels)
            rounds = [sum(call.n_bytes for call in calls[a:b]) for a, b in pairwise(ends)]
            whole = sum(call.n_bytes for call in calls)
            yield [name, f"{np.median(rounds) / 1e6:.2f}", f"{whole / 1e6:.0f}"]


TABLES = {
    "speed": (speed, "Data|Type|Plain, s|Ours, s|bppinmf, s|To it, s|oinmf, s|To it, s"),
    "quality": (quality, "Fit|Mixing|Transfer|A line of one protocol stays apart"),
    "traffic": (traffic, "Batches|MB a round|MB in all"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    rows, header = TABLES[parser.parse_args().table]
    warnings.simplefilter("ignore")
    suite.print_table(header.split("|"), rows())
