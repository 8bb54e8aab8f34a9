"""The figures of docs/gpu.md: fits on a GPU beside the same machine's cores, and beside peers.

Every time is from host memory to the codes in host memory, after a fit that compiled the kernels.
"peer" needs `pip install nmf-torch`.
"""

import argparse
import contextlib
import io
import time
import warnings
from functools import cache
from statistics import mean, median

import numpy as np
import scipy.sparse
import torch

from scripts import suite
from spring_dist import NMF, ConsensusNMF
from spring_dist._backends.cpus import allowed_cpus

KL = {"beta_loss": "kullback-leibler"}
cells = cache(suite.cells)


def timed(model, A):
    time.sleep(suite.PAUSE)
    began = time.perf_counter()
    model.fit_transform(A)
    return time.perf_counter() - began, model.objective_


def beside_the_cpu(name, A, kind, rank, n_seeds, **keywords):
    """The median times and the mean objectives."""
    runs = {"cpu": [], "cuda": []}
    brief = keywords | {"max_iter": 1} | ({"n_init": 2} if kind is ConsensusNMF else {})
    for device in runs:
        kind(rank, device=device, **brief).fit(A)
    for seed in range(n_seeds):
        for device, own in runs.items():
            own.append(timed(kind(rank, device=device, random_state=seed, **keywords), A))
    (cpu, theirs), (gpu, ours) = ([*zip(*own, strict=True)] for own in runs.values())
    times = f"{median(cpu):.3g}", f"{median(gpu):.3g}", f"{median(cpu) / median(gpu):.1f}"
    return name, rank, *times, f"{mean(ours) / mean(theirs) - 1:+.3%}"


HEADER = "Fit", "Rank", "CPU, s", "GPU, s", "Ratio", "Objective, GPU against CPU"


def large(n_seeds):
    yield HEADER
    yield beside_the_cpu("300,000 cells, KL", cells(80), NMF, 30, n_seeds, **KL)
    yield beside_the_cpu("300,000 cells", cells(80), NMF, 30, n_seeds)
    A = suite.shifted_fashion(16)
    yield beside_the_cpu("960,000 pictures", A, NMF, 49, n_seeds)
    yield beside_the_cpu("240,000 pictures, KL", A[:240_000], NMF, 49, n_seeds, **KL)


def consensus(_):
    yield HEADER
    genes = {"n_genes": 2000}
    yield beside_the_cpu("300,000 cells, 2,000 genes", cells(80), ConsensusNMF, 30, 1, **genes)
    yield beside_the_cpu("The same, KL", cells(80), ConsensusNMF, 30, 1, **genes, **KL)


def small(n_seeds):
    yield HEADER
    for name in "fashion", "yale", "jasper", "tdt2", "pbmc3k":
        yield beside_the_cpu(name, suite.load(name), NMF, suite.RANKS[name], n_seeds)
    for name in "pbmc3k", "tdt2", "pcawg_sbs96":
        rank = suite.COUNT_RANKS[name]
        yield beside_the_cpu(f"{name}, KL", suite.counts(name), NMF, rank, n_seeds, **KL)
    penalties = {"alpha_W": 1e-4, "alpha_H": 1e-6, "l1_ratio": 0.5}
    yield beside_the_cpu("yale, ℓ1 and ℓ2", suite.load("yale"), NMF, 25, n_seeds, **penalties)


def peer(_):
    """Each of its methods runs with its defaults, and then ours until it has their error."""
    from nmf import run_nmf

    def theirs(A, rank, keywords):
        with contextlib.redirect_stdout(io.StringIO()):
            return run_nmf(A, rank, use_gpu=True, **keywords)[:2]

    def ours(A, rank, loss, seconds):
        limits = {} if seconds is None else {"max_time": seconds, "tol": 0, "max_iter": 10**5}
        return suite.fitted(NMF(rank, device="cuda", random_state=0, **loss, **limits), A)

    yield "Data", "Rank", "nmf-torch's method", "Its s", "Its error", "Ours to that, s", "Ratio"
    hals = {"algo": "halsvar"}, {"algo": "hals"}, {"algo": "mu"}
    for name, A, rank, loss, methods in [
        ("fashion", suite.load("fashion"), 49, {}, hals),
        ("yale", suite.load("yale"), 49, {}, hals),
        ("pbmc3k", suite.load("pbmc3k"), 20, {}, hals),
        ("pbmc_facs, KL", suite.counts("pbmc_facs"), 10, KL, hals[2:]),
    ]:
        dense = A.toarray() if scipy.sparse.issparse(A) else A  # It takes no sparse matrix.
        measure = suite.divergence if loss else suite.relative_error
        ours(A, rank, loss, None)
        default = suite.timed(ours, A, A, rank, loss, None, measure=measure)
        for method in methods:
            theirs(dense, rank, loss | method | {"batch_max_iter": 10})
            seconds, error = suite.timed(theirs, A, dense, rank, loss | method, measure=measure)
            (soonest, reached), budget = default, default[0]
            while reached > error and budget < seconds:
                budget *= 1.5
                soonest, reached = suite.timed(ours, A, A, rank, loss, budget, measure=measure)
            times = f"{soonest:.3g}", f"{seconds / soonest:.1f}"
            times = times if reached <= error else (f"No ({reached / error - 1:+.2%})", "")
            yield name, rank, method["algo"], f"{seconds:.3g}", f"{error:.6g}", *times


def published(n_seeds):
    """RcppML's sizes, with random entries and 20 full passes from a random start."""
    rng = np.random.default_rng(0)
    sparse = rng.random((40_000, 5000), np.float32)
    sparse = scipy.sparse.csr_array(sparse * (sparse < 0.165))
    yield "Data", "Rank", "RcppML's published s", "Ours, s", "Ours transposed, s"
    for name, A, rank, theirs in [
        (f"5,000 × 40,000 with {sparse.nnz:,} non-zeros", sparse, 20, 2.78),
        ("5,000 × 10,000", rng.random((10_000, 5000), np.float32), 64, 0.88),
    ]:
        model = NMF(rank, device="cuda", method="palm", init="random", max_iter=20, tol=0)
        both = A.T.tocsr() if A is sparse else A.T.copy(), A
        times = ([timed(model, own)[0] for _ in range(n_seeds + 1)][1:] for own in both)
        yield name, rank, theirs, *(f"{median(own):.3g}" for own in times)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (large, consensus, small, peer, published)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{torch.cuda.get_device_name()}, {allowed_cpus()} CPUs, PyTorch {torch.__version__}")
    for name in options.parts:
        rows = parts[name](options.seeds)
        suite.print_table(next(rows), rows)
