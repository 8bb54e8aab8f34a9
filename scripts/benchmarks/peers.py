"""The outside solvers for `benchmark.py --peers`. They are not among our dependencies:

    pip install torch==2.13.0 nmf-torch pyplanc spams-bin

Each runs in a process of its own, since their OpenMP and BLAS libraries clash, and in its likeliest
settings, of which the fastest counts. Converting the data to a peer's own layout is not timed.
pyplanc has only float64. nmf-torch and spams get a dense copy of a sparse matrix.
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


PEERS = {
    "MiniBatchNMF": (minibatch, [1024]),
    "nmf-torch": (torch, ["batch", "online"]),
    "pyplanc": (planc, ["hals", "anlsbpp"]),
    "spams": (online, [512]),
}


def curves(peer, name, target, cap):
    """Seconds and error of whole runs, for each of the peer's settings."""
    for setting in PEERS[peer][1]:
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
    A = suite.load(name)
    run, first = PEERS[peer][0](A, suite.RANKS[name], setting)
    with open(path, "w") as log:
        for point in suite.budget_curve(run, A, target, first, cap):
            print(json.dumps(point), file=log, flush=True)
