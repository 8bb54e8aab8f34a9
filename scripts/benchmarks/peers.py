"""The outside solvers for `--peers`. They are not among our dependencies:

    pip install torch==2.13.0 nmf-torch pyplanc spams-bin torchnmf poismf
    micromamba install --channel conda-forge r-rcppml

Each runs in a process of its own, since their OpenMP and BLAS libraries clash, and in its likeliest
settings, of which the fastest counts. Converting the data to a peer's own layout is not timed.
pyplanc and RcppML have only float64.
nmf-torch, torchnmf and spams get a dense copy of a sparse matrix.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from contextlib import suppress

import numpy as np
import scipy.sparse

from scripts import suite
from spring_dist._backends.cpus import allowed_cpus


def dense(A):
    return A.toarray() if scipy.sparse.issparse(A) else A


def minibatch(A, rank, size):
    from sklearn.decomposition import MiniBatchNMF

    settings = {"batch_size": size, "max_no_improvement": None, "random_state": 0}
    return lambda epochs: suite.fitted(MiniBatchNMF(rank, max_iter=epochs, **settings), A), 2


def torch(A, rank, mode):
    from nmf import run_nmf

    rows, settings = dense(A), {"mode": mode, "tol": 1e-9, "n_jobs": allowed_cpus()}

    def run(count):
        return run_nmf(rows, rank, batch_max_iter=count, online_max_pass=count, **settings)[:2]

    return run, 10 if mode == "batch" else 1  # It fails below ten batch iterations.


def planc(A, rank, algo):
    import pyplanc

    columns = (scipy.sparse.csc_matrix(A.T) if scipy.sparse.issparse(A) else A.T).astype(float)

    def run(count):
        found = pyplanc.nmf(columns, rank, niter=count, algo=algo, ncores=allowed_cpus())
        return np.array(found.H), np.array(found.W).T

    return run, 4


def online(A, rank, size):
    import spams

    columns, settings = dense(A).T, {"K": rank, "batchsize": size, "numThreads": allowed_cpus()}

    def run(count):
        components, codes = spams.nmf(columns, return_lasso=True, iter=count, **settings)
        return codes.T.toarray(), components.T

    return run, 16


_R = """
library(Matrix); library(RcppML); setwd("{folder}"); setRcppMLthreads({cpus})
numbers <- function(name, kind) readBin(name, kind, file.size(name))
A <- if (file.exists("p")) new("dgCMatrix", x = numbers("x", "double"), i = numbers("i", "integer"),
    p = numbers("p", "integer"), Dim = c({d}L, {n}L)) else matrix(numbers("x", "double"), {d})
run <- function(count) {{
    m <- nmf(A, {rank}, tol = 1e-12, maxit = count, seed = 1, verbose = FALSE)
    writeBin(c(m$h * m$d, t(m$w)), "factors"); cat("done\\n")
}}
"""


def rcppml(A, rank, _):
    """In one R process, which holds the matrix with a sample in each column."""
    folder, (n, d) = tempfile.TemporaryDirectory(), A.shape
    is_sparse = scipy.sparse.issparse(A)
    np.float64(A.data if is_sparse else A).tofile(f"{folder.name}/x")
    for name, array in {"i": A.indices, "p": A.indptr}.items() if is_sparse else ():
        np.int32(array).tofile(f"{folder.name}/{name}")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    r = subprocess.Popen(["R", "--no-echo", "--vanilla"], **pipes)
    r.stdin.write(_R.format(folder=folder.name, cpus=allowed_cpus(), n=n, d=d, rank=rank))

    def run(count):
        print(f"run({count})", file=r.stdin, flush=True)
        assert r.stdout.readline() == "done\n"
        factors = np.fromfile(f"{folder.name}/factors").reshape(-1, rank)
        return factors[:n], factors[n:].T

    run(1)  # R has started by its end.
    return run, 4


def torch_counts(A, rank, _):
    from nmf import run_nmf

    rows, settings = dense(A), {"beta_loss": "kullback-leibler", "algo": "mu", "mode": "batch"}
    return lambda count: run_nmf(rows, rank, batch_max_iter=count, tol=1e-9, **settings)[:2], 10


def torchnmf(A, rank, _):
    import torch
    from torchnmf.nmf import NMF

    rows = torch.from_numpy(dense(A))

    def run(count):
        model = NMF(rows.shape, rank)
        model.fit(rows, beta=1, tol=1e-9, max_iter=count)
        return model.H.detach().numpy(), model.W.detach().numpy().T

    return run, 4


def poismf(A, rank, method):
    from poismf import PoisMF

    entries = scipy.sparse.coo_matrix(A)

    def run(count):
        model = PoisMF(rank, method, l2_reg=0.0, niter=count, reindex=False).fit(entries)
        return model.A, model.B.T

    return run, 1


COUNT_PEERS = {
    "nmf-torch, KL": (torch_counts, [None]),
    "torchnmf": (torchnmf, [None]),
    "poismf": (poismf, ["tncg", "cg"]),
}
PEERS = {
    "MiniBatchNMF": (minibatch, [1024]),
    "nmf-torch": (torch, ["batch", "online"]),
    "pyplanc": (planc, ["hals", "anlsbpp"]),
    "spams": (online, [512]),
    "RcppML": (rcppml, [None]),
}


def curves(peer, name, target, cap):
    """Seconds and error of whole runs, for each of the peer's settings."""
    for setting in (PEERS | COUNT_PEERS)[peer][1]:
        # Block pivoting is threaded by OpenMP, and must not thread its BLAS as well.
        variables = {"OPENBLAS_NUM_THREADS": "1"} if setting == "anlsbpp" else {}
        with tempfile.NamedTemporaryFile("r") as log:
            job = json.dumps([peer, setting, name, target, cap, log.name])
            with suppress(subprocess.TimeoutExpired):
                subprocess.run(
                    [sys.executable, "-m", __spec__.name, job],
                    env=os.environ | variables,
                    stdout=subprocess.DEVNULL,
                    timeout=8 + 3 * cap,
                    check=True,
                )
            yield [json.loads(line) for line in log]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peer, setting, name, target, cap, path = json.loads(sys.argv[1])
    if peer in PEERS:
        A, rank, measure = suite.load(name), suite.RANKS[name], suite.relative_error
    else:
        A, rank, measure = suite.counts(name), suite.COUNT_RANKS[name], suite.divergence
    run, first = (PEERS | COUNT_PEERS)[peer][0](A, rank, setting)
    with open(path, "w") as log:
        for point in suite.budget_curve(run, A, target, first, cap, measure):
            print(json.dumps(point), file=log, flush=True)
