"""How a growing sample ends."""

import numpy as np
import pytest
from sklearn.datasets import load_digits

from spring_dist import NMF, prox


def parts(n_rows, n_columns, rank, noise):
    rng = np.random.default_rng(0)
    codes = rng.random((n_rows, rank)) ** 3
    components = rng.random((rank, n_columns)) * (rng.random((rank, n_columns)) < 0.3)
    return np.maximum(codes @ components + rng.normal(0, noise, (n_rows, n_columns)), 0)


def test_a_sample_leaves_as_many_zeros_as_a_converged_fit():
    A = parts(40_000, 100, 12, 0.05)
    sampled = NMF(7, random_state=0).fit(A)
    converged = NMF(7, random_state=0, method="ipalm", tol=1e-7, max_iter=2000).fit(A)
    assert len(sampled.history_) <= 2
    zeros = [np.mean(model.components_ == 0) for model in (sampled, converged)]
    assert zeros[0] > 0.9 * zeros[1] > 0.2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("penalty", "share_missing"),
    [(prox.GroupL2(0.01), 0), (prox.TopS(3), 0), (prox.L0(1e-3), 0), (prox.Simplex(), 0.4)],
    ids=repr,
)
def test_any_penalty_on_the_codes_ends_near_the_full_batch(penalty, share_missing):
    pixels = np.tile(load_digits().data / 16, (3, 1))
    pixels[np.random.default_rng(0).random(pixels.shape) < share_missing] = np.nan
    default, full = (
        NMF(12, code_prox=penalty, method=method, max_iter=30, random_state=0).fit(pixels)
        for method in ("auto", "ipalm")
    )
    assert default.objective_ < 1.08 * full.objective_


@pytest.mark.parametrize("seed", [2, 6])
def test_a_fair_sample_goes_on_in_float64_if_float32_is_too_coarse(seed):
    rng = np.random.default_rng(seed)
    A = rng.random((6000, 4)) ** 2 @ (rng.random((4, 60)) + 20) + 0.1 * rng.random((6000, 60))
    single, double = (NMF(2, random_state=0).fit(A.astype(dtype)) for dtype in "fd")
    assert single.objective_ == pytest.approx(double.objective_, rel=1e-3)
