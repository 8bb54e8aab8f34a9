"""Consensus: its speed beside cNMF's, and whether its components are right and repeatable.

The part `cnmf` needs that package's command, which may be in an environment of its own.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import scipy.optimize
import scipy.sparse
from sklearn.metrics import roc_auc_score
from sklearn.metrics.pairwise import cosine_similarity

from scripts import suite
from scripts.benchmarks.paths import seconds_of
from spring_dist import NMF, ConsensusNMF, load_model
from spring_dist._backends.cpus import allowed_cpus


def matched(ours, theirs):
    cosines = cosine_similarity(ours, theirs)
    return cosines[scipy.optimize.linear_sum_assignment(cosines, maximize=True)]


def run_together(*commands, **variables):
    began, environment = time.perf_counter(), os.environ | variables
    processes = [subprocess.Popen(c, env=environment, stdout=subprocess.DEVNULL) for c in commands]
    assert {process.wait() for process in processes} == {0}
    return time.perf_counter() - began


def cnmf(options):
    import anndata
    import pandas as pd

    A, names = suite.counts("pbmc3k"), np.load(suite.DATA / "pbmc3k.npz")
    obs, var = (pd.DataFrame(index=names[key].astype(object)) for key in ("barcodes", "genes"))
    folder = options.folder or Path(tempfile.mkdtemp())
    counts, genes = folder / "counts.h5ad", folder / "genes.txt"
    anndata.AnnData(scipy.sparse.csr_matrix(A), obs, var).write_h5ad(counts)
    ConsensusNMF(8, n_init=2, n_genes=2000).fit(A)  # To compile.
    ours = [sys.executable, "-m", "spring_dist", "consensus", counts, "--n-genes=2000"]
    ours += ["--overwrite", "--out", folder / "ours"]
    our_time = median(run_together([*ours, "--ranks=7:9"]) for _ in range(3))
    run_together([*ours, "--ranks=8"])
    model = load_model(folder / "ours" / "model.npz")
    is_kept = np.isfinite(model.scale_)
    genes.write_text("\n".join(var.index[is_kept]))

    def step(name, *flags):
        return [options.cnmf, name, "--output-dir", folder, "--name", "theirs", *map(str, flags)]

    n_workers, flags = allowed_cpus(), ["--genes-file", genes, "--n-iter", 100, "--seed", 0]
    workers = (["--worker-index", i, "--total-workers", n_workers] for i in range(n_workers))
    times = [
        run_together(step("prepare", "-c", counts, *flags, "-k", *range(7, 10))),
        run_together(*(step("factorize", *own) for own in workers), OPENBLAS_NUM_THREADS="1"),
        run_together(step("combine")),
        run_together(step("k_selection_plot")),
        run_together(step("consensus", "--components", 8, "--show-clustering")),
    ]
    yield f"cNMF {sum(times):.0f} s ({np.round(times)}), ours {our_time:.1f} s"
    yield f"The ratio: {sum(times) / our_time:.1f}"
    table = folder / "theirs" / "theirs.spectra.k_8.dt_0_5.consensus.txt"
    theirs = pd.read_csv(table, sep="\t", index_col=0)[var.index[is_kept]].to_numpy()
    components = (model.components_ / model.scale_)[:, is_kept]
    correlations = np.corrcoef(theirs, components)[:8, 8:].max(axis=1)
    yield f"Our closest to each of theirs, by correlation: {correlations.round(4)}"
    starts = np.load(folder / "theirs/cnmf_tmp/theirs.spectra.k_8.merged.df.npz")["data"]
    yield f"Their starts that found it: {(cosine_similarity(theirs, starts) > 0.9).sum(axis=1)}"
    prepared, errors = A[:, is_kept].toarray() / model.scale_[is_kept], []
    for H in (theirs, components):
        errors.append(np.linalg.norm([scipy.optimize.nnls(H.T, row)[1] for row in prepared]))
    yield "Errors with exact codes: theirs {:.2f}, ours {:.2f}".format(*errors)


def seeds(_):
    for name, rank in [("pbmc3k", rank) for rank in (6, 7, 8, 10, 12)] + [("kang_ifnb", 10)]:
        A = suite.counts(name)
        models = [ConsensusNMF(rank, n_genes=2000, random_state=seed).fit(A) for seed in (0, 1)]
        agreement = matched(*(model.components_ / model.scale_ for model in models)).mean()
        prepared = A[:, np.isfinite(scale := models[0].scale_)] / scale[np.isfinite(scale)]
        singles = [NMF(rank, init="random", random_state=s).fit(prepared) for s in range(20)]
        pairs = zip(singles[::2], singles[1::2], strict=True)
        single = np.mean([matched(a.components_, b.components_) for a, b in pairs])
        yield f"{name}, rank {rank}: two consensuses {agreement:.4f}, two single fits {single:.4f}"


def starts(_):
    A, times = suite.load("pbmc3k"), {1: [], 10: []}
    for seed in range(21):
        for n_init, own in times.items():
            own.append(seconds_of(NMF(20, n_init=n_init, random_state=seed).fit_transform, A))
    one, ten = (median(own[1:]) for own in times.values())
    yield f"One start {one:.3f} s, ten {ten:.3f} s, {ten / one:.1f}×"


def signatures(options):
    known = np.load(suite.DATA / "synthetic_signatures.npz")
    A = np.random.default_rng(1).poisson(known["X"]).astype(np.float32)
    settings = {"beta_loss": "kullback-leibler", "resample": "counts", "random_state": 0}
    model = ConsensusNMF(range(17, 26), n_init=options.n_init, **settings).fit(A)
    cosines = np.sort(matched(known["signatures"], model.components_))
    yield f"Ranks 17 to 25: {model.rank_stabilities_.round(2)}. Chosen: {model.n_components_}"
    yield f"Found: {np.sum(cosines >= 0.9)} of 21. The lowest cosines: {cosines[:4].round(2)}"


def stimulation(_):
    W = ConsensusNMF(10, n_genes=2000, random_state=0).fit_transform(suite.counts("kang_ifnb"))
    labels = np.load(suite.DATA / "kang_ifnb.npz")["y"]
    yield f"The best AUC: {max(roc_auc_score(labels, usage) for usage in W.T / W.sum(axis=1)):.3f}"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cnmf, seeds, starts, signatures, stimulation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--cnmf", default="cnmf", help="the path of its command")
    parser.add_argument("--folder", type=Path, help="where to keep both sides' results")
    parser.add_argument("--n-init", type=int, default=100, help="for the signatures")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        for line in parts[name](options):
            print(line, flush=True)
