"""Counts, weights and clicks, against the plain fit of the same data and against peers.

"clicks" needs `pip install implicit`.
"""

import argparse
import time
import warnings

import numpy as np
import scipy.sparse
import sklearn.decomposition

from scripts import suite
from spring_dist import NMF

KL = {"beta_loss": "kullback-leibler"}


def seconds_of(function, *arguments, **keywords):
    time.sleep(suite.PAUSE)
    began = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - began


def fitted(A, rank, weights=None, **keywords):
    """The model and its seconds, after a small fit that compiles its kernels."""
    some = None if weights is None else weights[:20_000]
    NMF(rank, max_iter=1, **keywords).fit(A[:20_000], weights=some)
    model = NMF(rank, random_state=0, **keywords)
    return model, seconds_of(model.fit_transform, A, weights=weights)


def row(name, seconds, other, against, figure=""):
    return name, f"{seconds:.3g}", against, f"{other:.3g}", f"{seconds / other:.3g}", figure


def cells():
    A = suite.cells(80)
    (plain, plain_seconds), (model, seconds) = fitted(A, 30), fitted(A, 30, **KL)
    yield row("KL on 300,000 cells", seconds, plain_seconds, "Plain", f"{model.objective_:.6g}")
    times = (seconds_of(own.transform, A) for own in (model, plain))
    yield row("Its transform", *times, "Plain")


def pictures():
    A = suite.load("fashion")
    plain, (model, seconds) = fitted(A, 49)[1], fitted(A, 49, weights=1 / (0.1 + A))
    yield row("Weights on Fashion-MNIST", seconds, plain, "Plain", f"{model.objective_:.6g}")
    model, seconds = fitted(A + 0.01, 36, beta_loss="itakura-saito")
    yield row("Itakura-Saito on it", seconds, plain, "Plain", f"{model.objective_:.6g}")


def texts():
    A, theirs = suite.short_texts(), sklearn.decomposition.NMF(20, solver="mu", **KL)
    (model, seconds), their_seconds = fitted(A, 20, **KL), seconds_of(theirs.fit, A)
    lower = f"{model.objective_:.6g} against {theirs.reconstruction_err_**2 / 2:.6g}"
    yield row("KL on short texts", seconds, their_seconds, "scikit-learn", lower)


def ndcg(scores, seen, held_out):
    """At 10, over the users who have held-out clicks, among the items that each has not seen."""
    scores, counts = np.where(seen.toarray(), -np.inf, scores), np.diff(held_out.indptr)
    top, discounts = np.argsort(-scores, axis=1)[:, :10], 1 / np.log2(np.arange(2, 12))
    gains = np.take_along_axis(held_out.toarray(), top, axis=1) @ discounts
    return np.mean((gains / discounts.cumsum()[counts.clip(1, 10) - 1])[counts > 0])


def clicks(rank=16, confidence=3.0, ridge=20.0):
    """MovieLens, with a fifth of the clicks held out."""
    from implicit.cpu.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    seen = scipy.sparse.csr_array(scipy.sparse.load_npz(suite.DATA / "movielens_small.npz"))
    held_out = seen.copy()
    held_out.data[:] = np.random.default_rng(0).random(seen.nnz) < 0.2
    seen.data[:] = 1 - held_out.data
    seen.eliminate_zeros()
    held_out.eliminate_zeros()
    weights = confidence * seen
    penalties = {"alpha_W": ridge / seen.shape[1], "alpha_H": ridge / seen.shape[0]}
    with threadpool_limits(1, "blas"):
        theirs = AlternatingLeastSquares(rank, regularization=ridge, random_state=0)
        their_seconds = seconds_of(theirs.fit, scipy.sparse.csr_matrix(weights), False)
    their_score = ndcg(theirs.user_factors @ theirs.item_factors.T, seen, held_out)
    for name, own, keywords in [
        ("Clicks, absent_weight=1", weights, {"absent_weight": 1}),
        ("Clicks, dense weights", np.maximum(weights.toarray(), 1), {}),
    ]:
        model, seconds = fitted(seen, rank, own, **penalties, **keywords)
        score = ndcg(model.transform(seen, weights=own) @ model.components_, seen, held_out)
        figures = f"{model.objective_:.6g}; NDCG@10 {score:.3f} against {their_score:.3f}"
        yield row(name, seconds, their_seconds, "implicit", figures)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cells, pictures, texts, clicks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = (own for name in options.parts for own in parts[name]())
    suite.print_table(["Fit", "Seconds", "Against", "Its seconds", "Ratio", "Objective"], rows)
