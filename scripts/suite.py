"""The data sets that the benchmarks use, all in float32, and how a run is timed and judged."""

import itertools
import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.text import TfidfTransformer

DATA = Path(os.getenv("SPRING_DIST_DATA", Path(__file__).parents[2] / "shared" / "data"))

PAUSE = 0.15  # For the threads of the last BLAS call to stop spinning.

RANKS = {"fashion": 49, "yale": 49, "orl": 49, "pines": 16, "tdt2": 30, "pbmc3k": 20, "patches": 32}
RANKS["jasper"] = 8
COUNT_RANKS = {"pbmc_facs": 6, "pbmc3k": 10, "tdt2": 30, "classic3": 3, "fashion": 49}
COUNT_RANKS["pcawg_sbs96"] = 20
_FILES = {
    "fashion": "fashion_mnist.npz",
    "yale": "yaleb_32x32.npz",
    "orl": "orl_64x64.npz",
    "pines": "indian_pines.npz",
    "jasper": "jasper_ridge.npz",
}


def load(name):
    """Dense sets are scaled to 0–1."""
    if name == "tdt2":
        counts = scipy.io.loadmat(DATA / "TDT2.mat")["fea"].tocsr()
        return TfidfTransformer().fit_transform(counts).astype(np.float32)
    if name == "pbmc3k":
        return scipy.sparse.load_npz(DATA / "pbmc3k.npz").astype(np.float32).log1p()
    if name == "patches":
        return patches(600_000)
    pixels = np.load(DATA / _FILES[name])["X"].astype(np.float32)
    pixels /= pixels.max()
    return pixels


def counts(name):
    """Raw counts, or for Fashion-MNIST its grey levels."""
    if name == "tdt2":
        return scipy.io.loadmat(DATA / "TDT2.mat")["fea"].tocsr().astype(np.float32)
    path = DATA / _FILES.get(name, f"{name}.npz")
    arrays = np.load(path)
    return (arrays["X"] if "X" in arrays else scipy.sparse.load_npz(path)).astype(np.float32)


def cells(copies):
    """`pbmc_facs` that many times over, each with a Poisson draw of every count."""
    A = counts("pbmc_facs")

    def draw(seed):
        copy = A.copy()
        copy.data[:] = np.random.default_rng(seed).poisson(A.data)
        copy.eliminate_zeros()
        return copy

    with ThreadPoolExecutor() as pool:
        return scipy.sparse.vstack(list(pool.map(draw, range(copies))), format="csr")


def wide():
    """500,000 × 1,000,000 with 13 million ones, in columns that follow Zipf's law.

    Each row has one of 100 topics, which moves a third of its entries to columns of its own.
    """
    rng, (n_rows, n_columns), n_draws = np.random.default_rng(0), (500_000, 1_000_000), 13_700_000
    rows = rng.integers(n_rows, size=n_draws)
    ranks = np.exp(rng.uniform(0, math.log(n_columns), n_draws)).astype(int)
    ranks += (rng.random(n_draws) < 1 / 3) * 50 * (1 + rows % 100)
    columns = rng.permutation(n_columns)[ranks % n_columns]
    where = rows.astype(np.int32), columns.astype(np.int32)
    A = scipy.sparse.csr_array((np.ones(n_draws, np.float32), where), (n_rows, n_columns))
    A.data[:] = 1
    return A


def short_texts():
    """TDT2's words, dealt at random from each story to texts of about 25."""
    A, rng = counts("tdt2").tocoo(), np.random.default_rng(0)
    stories, words = (np.repeat(axis, A.data.astype(int)) for axis in (A.row, A.col))
    n_texts = 1 + np.bincount(stories) // 25
    texts = (np.cumsum(n_texts) - n_texts)[stories] + rng.integers(n_texts[stories])
    ones = np.ones(len(words), np.float32)
    return scipy.sparse.csr_array((ones, (texts.astype(np.int32), words)))


def shifted_fashion(copies):
    """Fashion-MNIST that many times over, each shifted by one more pixel."""
    A = load("fashion")
    tall = np.empty((copies, *A.shape), A.dtype)
    for shift in range(copies):
        tall[shift] = np.roll(A, shift, axis=1)
    return tall.reshape(-1, A.shape[1])


def patches(count, side=16):
    """Distinct patches from the colour planes of scikit-learn's two sample photographs."""
    planes = np.concatenate([image.transpose(2, 0, 1) for image in load_sample_images().images])
    windows = sliding_window_view(planes.astype(np.float32) / 255, (side, side), axis=(1, 2))
    chosen = np.random.default_rng(0).choice(np.prod(windows.shape[:3]), count, replace=False)
    return windows[np.unravel_index(chosen, windows.shape[:3])].reshape(count, -1)


def relative_error(A, W, H):
    """‖A − WH‖ / ‖A‖, summed in float64."""
    H = np.asarray(H, np.float64)
    squares = fitted = 0.0
    for start in range(0, A.shape[0], 4096):
        rows, codes = (
            A[start : start + 4096].astype(np.float64),
            np.float64(W[start : start + 4096]),
        )
        values = rows.data if scipy.sparse.issparse(rows) else rows
        squares += np.vdot(values, values)
        fitted += np.vdot(2 * (rows @ H.T) - codes @ (H @ H.T), codes)
    return float(np.sqrt(max(1 - fitted / squares, 0)))


def divergence(A, W, H):
    """Σ a·log(a/m) − a + m, summed in float64."""
    H, total = np.asarray(H, np.float64), 0.0
    for start in range(0, A.shape[0], 512):
        rows = scipy.sparse.coo_array(A[start : start + 512])
        codes, a = np.float64(W[start : start + 512]), np.float64(rows.data)
        m = np.maximum((codes @ H)[rows.row, rows.col], 1e-30)
        total += a @ np.log(a / m) - a.sum() + codes.sum(axis=0) @ H.sum(axis=1)
    return float(total)


def fitted(model, A):
    return model.fit_transform(A), model.components_


def timed(solver, A, *arguments, measure=relative_error):
    """The seconds of `solver(*arguments)`, and the error on A of the W and H that it returns."""
    time.sleep(PAUSE)
    began = time.perf_counter()
    W, H = solver(*arguments)
    return time.perf_counter() - began, measure(A, W, H)


def budget_curve(solver, A, target, first, cap, measure=relative_error):
    """`timed` runs of `solver(budget)`, with the budget doubled and then bisected at `target`."""
    is_whole, budget, too_small, enough = isinstance(first, int), first, 0, math.inf
    while enough - too_small > max(0.15 * too_small, is_whole):
        seconds, error = timed(solver, A, budget, measure=measure)
        yield seconds, error
        too_small, enough = (too_small, budget) if error <= target else (budget, enough)
        if enough == first or (enough == math.inf and (seconds > cap / 2 or budget > 1e4 * first)):
            return
        budget = 2 * budget if enough == math.inf else (too_small + enough) / 2
        budget = math.ceil(budget) if is_whole else budget


def print_table(header, rows):
    print()
    for cells in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
