"""Every public function and command, by its distance from the machine's limit.

The limit is the time of one pass's two bare products, by BLAS or SciPy, for each fit that it makes.
No default was tuned on these sets.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_digits

from scripts import suite
from scripts.benchmarks.speed import pass_seconds
from spring_dist import NMF, ConsensusNMF, RobustPCA, SparsePCA, load_model, select_rank

RANK, SEED = 16, {"random_state": 0}


def photo_patches():
    photos = np.load(suite.DATA / "sharp_photos.npz")["sharp"]
    return np.float32(sliding_window_view(photos, (20, 20), (1, 2))[:, ::4, ::4].reshape(-1, 400))


SETS = {
    "Small": lambda: np.float32(load_digits().data),
    "Dense": photo_patches,
    "Sparse": lambda: scipy.sparse.vstack([suite.counts("kang_ifnb")] * 15, format="csr"),
}


def functions(A, folder):
    """For each: its name, the fits that it makes, and a call. Later ones use the fitted models."""
    nmf, spca, rpca = (kind(RANK, **SEED) for kind in (NMF, SparsePCA, RobustPCA))
    kl = NMF(RANK, beta_loss="kullback-leibler", **SEED)
    pieces = np.array_split(np.arange(A.shape[0]), 10)

    def piece_by_piece():
        model = NMF(RANK, **SEED)
        for piece in pieces:
            model.partial_fit(A[piece[0] : piece[-1] + 1])

    models = {"`NMF`": nmf, "`NMF`, KL": kl, "`SparsePCA`": spca}
    if not scipy.sparse.issparse(A):  # Its loss counts every entry.
        models["`RobustPCA`"] = rpca
    for name, model in models.items():
        yield name, 1, lambda model=model: model.fit_transform(A)
        yield f"{name}: `transform`", 1, lambda model=model: model.transform(A)
    codes, steps = nmf.transform(A), ["normalize", "log1p", "variable:2000", "scale"]
    yield "`NMF` with four steps", 1, lambda: NMF(RANK, preprocess=steps, **SEED).fit_transform(A)
    yield "`partial_fit`, ten pieces", 1, piece_by_piece
    yield "`ConsensusNMF`, ten starts", 10, lambda: ConsensusNMF(RANK, n_init=10, **SEED).fit(A)
    yield "`select_rank`, two ranks", 2, lambda: select_rank(A, [RANK - 1, RANK], **SEED)
    yield "`score`", 5, lambda: nmf.score(A)
    if not scipy.sparse.issparse(A):
        yield "`inverse_transform`", 1, lambda: nmf.inverse_transform(codes)
        yield "`outliers`", 1, lambda: rpca.outliers(A)
    path = folder / "model.npz"
    yield "`save` and `load_model`", 1, lambda: nmf.save(path) or load_model(path)
    yield "`top_features`", 1, nmf.top_features
    yield "`report`", 1, lambda: nmf.report(folder / "report.html")
    yield "`plot`", 1, nmf.plot


def commands(A, folder):
    is_sparse = scipy.sparse.issparse(A)
    path = folder / ("data.npz" if is_sparse else "data.npy")
    scipy.sparse.save_npz(path, A, compressed=False) if is_sparse else np.save(path, A)
    for name, n_fits, words in [
        ("nmf", 1, [path, "--rank", RANK]),
        ("transform", 1, [folder / "nmf", path]),
        ("spca", 1, [path, "--rank", RANK]),
        *[("rpca", 1, [path, "--rank", RANK])] * (not is_sparse),
        ("rank", 2, [path, "--ranks", f"{RANK - 1},{RANK}"]),
        ("consensus", 10, [path, "--ranks", RANK, "--n-init", 10]),
    ]:
        line = [sys.executable, "-m", "spring_dist", name, *words, "--out", folder / name]
        run = [*map(str, line), "--overwrite"]
        yield (
            f"`spring-dist {name}`",
            n_fits,
            lambda r=run: subprocess.check_output(r, stderr=subprocess.DEVNULL),
        )


def main():
    parts = {part.__name__: part for part in (functions, commands)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    warnings.simplefilter("ignore")
    found, limits = {}, {}
    for size, make in SETS.items():
        limits[size] = limit = pass_seconds(A := make(), RANK)
        print(f"{size}: {A.shape}, a pass takes {1e3 * limit:.2f} ms", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            for _, _, call in functions(A[:1500], Path(folder)):
                call()  # To compile.
            for part in parser.parse_args().parts:
                for name, n_fits, call in parts[part](A, Path(folder)):
                    time.sleep(suite.PAUSE)
                    began = time.perf_counter()
                    call()
                    seconds = time.perf_counter() - began
                    found.setdefault(name, {})[size] = seconds, seconds / n_fits / limit

    def distance(name):
        return max(passes for size, (_, passes) in found[name].items() if size != "Small")

    def cells(own):
        return ("{:.2g} s ({:,.0f})".format(*own[size]) if size in own else "" for size in SETS)

    names = sorted(found, key=distance, reverse=True)
    suite.print_table(["Call", *SETS], ([name, *cells(found[name])] for name in names))


if __name__ == "__main__":
    main()
