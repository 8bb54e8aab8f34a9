"""How a growing sample ends."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_digits

from spring_dist import NMF, prox
from spring_dist._problems.divergences import divergence_of
from spring_dist._problems.entrywise import Entrywise
from spring_dist._problems.factorization import Factorization
from spring_dist._problems.masked import Masked
from spring_dist._solver.metric import MetricScheme

PLAIN = prox.NonNegative(), prox.NonNegative(), True
PROBLEMS = [Factorization(*PLAIN), Masked(*PLAIN)]
PROBLEMS += [Entrywise(*PLAIN, divergence_of(beta)) for beta in (0, 1, 1.5)]


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: type(problem).__name__)
@given(seed=st.integers(0, 10**6))
def test_tilted_statistics_have_the_gradient_that_was_asked_for(problem, seed):
    rng = np.random.default_rng(seed)
    x, elsewhere = 0.5 + rng.random((2, 7, 3))
    codes = np.c_[np.ones(20), rng.random((20, 3))]
    statistics, slope = problem.resting(elsewhere, codes.T @ codes), rng.normal(0, 0.1, x.shape)
    tilted = problem.tilted(x, statistics, slope)
    np.testing.assert_allclose(problem.gradient(x, tilted), slope, atol=1e-10)
    assert problem.lipschitz(x, tilted) == problem.lipschitz(x, statistics)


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


@pytest.mark.parametrize(("max_iter", "n_passes"), [(200, 2), (2, 1)])
def test_a_noisy_sample_gets_a_second_pass_if_max_iter_allows(monkeypatch, max_iter, n_passes):
    reviewed, endings = MetricScheme._reviewed, []

    def noisy_at_first(scheme, state):
        ending, new, _ = reviewed(scheme, state)
        endings.append(ending.objective)
        return ending, new, 2.0 if len(endings) == 1 else 0.0

    monkeypatch.setattr(MetricScheme, "_reviewed", noisy_at_first)
    A = parts(10_000, 300, 12, 0.2)
    model = NMF(12, random_state=0, max_iter=max_iter)
    codes = model.fit_transform(A)
    assert len(endings) == n_passes
    assert model.n_iter_ <= max_iter
    assert endings == sorted(set(endings), reverse=True)
    assert model.objective_ == pytest.approx(np.square(A - codes @ model.components_).sum() / 2)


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
