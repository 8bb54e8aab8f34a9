"""Fits of many kinds, by name, for the benchmarks that compare one solver with another."""

from functools import cache

import numpy as np

from scripts import suite

KL = {"beta_loss": "kullback-leibler"}
DEFAULTS = list(suite.RANKS)


@cache
def data(name):
    if name == "video":
        return np.load(suite.DATA / "escalator_video.npz")["X"].astype(np.float32) / 255
    if name.startswith("counts of "):
        return suite.counts(name.removeprefix("counts of "))
    if name == "some fashion":
        return data("fashion")[:20_000]
    if name.endswith("% missing"):
        A = data("some fashion")
        chances = np.random.default_rng(0).random(A.shape, np.float32)
        return np.where(100 * chances < int(name.split("%")[0]), np.nan, A)
    if name == "jasper with a gap":
        A = data("jasper").copy()
        A[np.random.default_rng(0).random(len(A)) < 0.18, :66] = np.nan
        return A
    if name == "wide":
        return suite.wide()
    if name == "positive yale":
        return data("yale") + 0.01
    return suite.load(name)


def cases():
    """The model, the data, the rank and the keywords of each."""
    from spring_dist import prox

    found = {name: ("NMF", name, rank, {}) for name, rank in suite.RANKS.items()}
    for name, rank in ("fashion", 12), ("fashion", 120), ("yale", 15), ("orl", 100), ("video", 10):
        found[f"{name}-{rank}"] = "NMF", name, rank, {}
    found["pcawg"] = "NMF", "counts of pcawg_sbs96", 20, {}
    for name in "pbmc3k", "tdt2", "classic3", "pcawg_sbs96":
        found[f"kl-{name.split('_')[0]}"] = "NMF", f"counts of {name}", suite.COUNT_RANKS[name], KL
    return found | {
        "wide": ("NMF", "wide", 64, {}),
        "kl-fashion": ("NMF", "some fashion", 25, KL),
        "is-yale": ("NMF", "positive yale", 10, {"beta_loss": "itakura-saito"}),
        "few-gaps": ("NMF", "5% missing", 49, {}),
        "many-gaps": ("NMF", "30% missing", 20, {}),
        "gap-jasper": ("NMF", "jasper with a gap", 8, {}),
        "simplex": ("NMF", "some fashion", 25, {"code_prox": prox.Simplex()}),
        "simplex-jasper": ("NMF", "jasper", 8, {"code_prox": prox.Simplex()}),
        "max-nonzeros": ("NMF", "yale", 49, {"max_nonzeros": 256}),
        "top-s": ("NMF", "yale", 25, {"code_prox": prox.TopS(4)}),
        "penalised": ("NMF", "yale", 25, {"alpha_W": 1e-4, "alpha_H": 1e-6, "l1_ratio": 0.5}),
        "ten-starts": ("NMF", "pbmc3k", 20, {"n_init": 10}),
        "consensus": ("ConsensusNMF", "counts of kang_ifnb", 8, {"n_init": 20, "n_genes": 2000}),
        "sparse-pca": ("SparsePCA", "yale", 25, {"alpha": 0.5}),
        "tall-sparse-pca": ("SparsePCA", "some fashion", 25, {"alpha": 1.0}),
        "tall-robust-pca": ("RobustPCA", "pines", 8, {}),
        "robust-pca": ("RobustPCA", "video", 5, {}),
    }


def model_and_data(case, **keywords):
    import spring_dist

    kind, name, rank, own = cases()[case]
    return getattr(spring_dist, kind)(rank, **own | keywords), data(name)
