"""Inputs on which a plausible wrong answer is easy to give, and a search for more of them."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import sklearn.decomposition
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits

from spring_dist import NMF, RobustPCA, SparsePCA, load_model, prox, select_rank
from spring_dist._kernels.coordinate_descent import Accuracy
from spring_dist._problems.factorization import Factorization
from spring_dist._subproblems import solver_for

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

seeds, dtypes = st.integers(0, 10**6), st.sampled_from([np.float32, np.float64])


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("beta_loss", [2, 1])
def test_few_ratings_are_predicted_near_their_range(seed, beta_loss):
    rng = np.random.default_rng(seed)
    whole = rng.integers(1, 6, (40, 30)).astype(float)
    is_hidden = rng.random(whole.shape) < 0.7
    A, model = np.where(is_hidden, np.nan, whole), NMF(5, beta_loss=beta_loss, random_state=0)
    for codes in (model.fit_transform(A), model.transform(A)):
        predicted = codes @ model.components_
        assert predicted.max() < 8
        assert rmse((predicted - whole)[is_hidden]) < 1.15 * rmse(whole[is_hidden] - np.nanmean(A))
    assert model.shrinkage_ > 0


def test_shrinkage_has_its_stated_objective_and_yields_to_a_penalty():
    rng = np.random.default_rng(0)
    A = np.where(rng.random((40, 30)) < 0.7, np.nan, rng.integers(1, 6, (40, 30)))
    model = NMF(5, shrinkage=2.0, random_state=0)
    W, H, centre = model.fit_transform(A), model.components_, (np.nanmean(A) / 5) ** 0.5
    pull = ((W - centre) ** 2).sum() + ((H - centre) ** 2).sum()
    assert model.objective_ == pytest.approx(np.nansum((A - W @ H) ** 2) / 2 + pull)
    assert NMF(5, alpha_W=0.01, max_iter=2).fit(A).shrinkage_ == 0
    assert select_rank(A, [2, 6], random_state=0).errors[1] < 2


@pytest.mark.parametrize(("shape", "rank", "share"), [((60, 40), 3, 0.65), ((8, 6), 1, 0.3)])
def test_an_exactly_low_rank_matrix_is_still_recovered(shape, rank, share):
    rng = np.random.default_rng(0)
    whole = (0.2 + rng.random((shape[0], rank))) @ (0.2 + rng.random((rank, shape[1])))
    model = NMF(rank, random_state=0)
    codes = model.fit_transform(np.where(rng.random(shape) < share, np.nan, whole))
    assert rmse(codes @ model.components_ - whole) < 2e-3 * rmse(whole)


def test_a_new_row_with_few_observations_gets_a_usual_code(planted, tmp_path):
    whole = planted(600, 60, rank=10, noise=0.5)
    NMF(10, random_state=0).fit(whole[:400]).save(tmp_path / "model.npz")
    model, new = load_model(tmp_path / "model.npz"), whole[400:]
    is_hidden = np.random.default_rng(1).random(new.shape) < 0.85
    predicted = model.inverse_transform(model.transform(np.where(is_hidden, np.nan, new)))
    assert rmse((predicted - new)[is_hidden]) < 0.8 * rmse(new - whole.mean(axis=0))


def test_film_ratings_with_default_settings(data_file):
    ratings = scipy.sparse.load_npz(data_file("movielens_small.npz")).tocoo()
    test = np.random.default_rng(0).random(ratings.nnz) < 0.2
    train = ratings.data[~test], (ratings.row[~test], ratings.col[~test])
    model = NMF(10, absent="missing", random_state=0)
    codes = model.fit_transform(scipy.sparse.csr_array(train, ratings.shape))
    predicted = np.vecdot(codes[ratings.row[test]], model.components_.T[ratings.col[test]])
    assert rmse(predicted - ratings.data[test]) < 0.92


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("change", ["shift", "column shifts", "units"])
def test_outliers_are_found_whatever_the_offsets_and_units(change, dtype):
    rng = np.random.default_rng(0)
    low = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 60))
    spikes = 10 * (rng.random(low.shape) < 0.05)
    shift = {"shift": 1000, "column shifts": 3000 * rng.random(60)}.get(change, 0)
    units = 10.0 ** rng.integers(-2, 4, 60) if change == "units" else 1
    A = ((low + spikes + shift) * units).astype(dtype)
    model = RobustPCA(3 + (change != "units"), random_state=0)
    codes = model.fit_transform(A)
    found = model.outliers(A) / units
    np.testing.assert_array_equal(np.abs(found) > 1, spikes > 0)
    assert np.abs(found - spikes).max() < 0.5
    residual = A - codes.astype(float) @ model.components_
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(residual), rel=1e-3)


@pytest.mark.parametrize(("dtype", "mean"), [(np.float32, 1e5), (np.float64, 1e9)])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_sparse_pca_survives_a_large_mean(dtype, mean, form):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 30)) + 0.03 * rng.normal(size=(200, 30))
    A = (A + mean).astype(dtype)
    centred = A - A.mean(axis=0, dtype=float)
    bound = np.linalg.norm(np.linalg.svd(centred, compute_uv=False)[3:])
    model = SparsePCA(3, alpha=1e-3, ridge_alpha=0, random_state=0).fit(form(A))
    assert bound <= model.reconstruction_err_ < 1.005 * bound
    assert (
        np.linalg.norm(centred - model.transform(form(A[:200])) @ model.components_) < 1.005 * bound
    )


@pytest.mark.parametrize("change", ["shift", "units"])
def test_float32_goes_on_to_what_float64_finds(planted, change):
    A = planted(300) + 300 if change == "shift" else planted(300) * np.r_[1e4, 1e3, np.ones(28)]
    single, double = (NMF(5, random_state=0, max_iter=999) for _ in range(2))
    codes = single.fit_transform(A.astype(np.float32))
    assert codes.dtype == single.components_.dtype == np.float32
    assert single.reconstruction_err_ < 1.3 * double.fit(A).reconstruction_err_


def spectra():
    places = np.linspace(0, 1, 80)
    return np.exp(-((places - np.linspace(0.2, 0.8, 6)[:, None]) ** 2) / 0.18)


@pytest.mark.parametrize("gaps", [0, 3])
@pytest.mark.parametrize("beta_loss", [2, 1])
def test_components_that_are_set_and_overlap_give_exact_codes(gaps, beta_loss, tmp_path):
    model, W = NMF(beta_loss=beta_loss), np.random.default_rng(0).random((50, 6))
    model.components_, A = spectra(), W @ spectra()
    A[:, 10 : 10 + gaps] = np.nan
    np.testing.assert_allclose(model.transform(A), W, atol=1e-6)
    np.testing.assert_allclose(model.inverse_transform(W), W @ spectra())
    model.save(tmp_path / "model.npz")
    np.testing.assert_allclose(load_model(tmp_path / "model.npz").transform(A), W, atol=1e-6)


def test_float32_codes_of_overlapping_components_are_those_of_float64():
    model, H = NMF(), spectra().astype(np.float32)
    A = (np.random.default_rng(0).random((50, 6)) @ H).astype(np.float32)
    model.components_ = H
    expected = [scipy.optimize.nnls(H.T.astype(float), row.astype(float))[0] for row in A]
    np.testing.assert_allclose(model.transform(A), expected, atol=1e-5)


def test_every_model_takes_components_that_are_set():
    H, W = np.eye(2, 5) + 0.1, np.array([[1.0, -2], [3, 4]])
    models = SparsePCA(ridge_alpha=0), RobustPCA(threshold=1.0, alpha=0), RobustPCA()
    for model in models:
        model.components_ = H.tolist()
    for model in models[:2]:
        np.testing.assert_allclose(model.transform(W @ H), W, atol=1e-6)
    with pytest.raises(ValueError, match="give threshold and alpha as numbers"):
        models[2].transform(W @ H)
    with pytest.raises(ValueError, match="expecting 5 features"):
        models[0].transform(np.ones((2, 4)))


@pytest.mark.parametrize("units", [1, np.geomspace(1, 1e4, 64)])
def test_without_a_penalty_sparse_pca_is_pca(units):
    A = load_digits().data[:500] * units
    expected = sklearn.decomposition.PCA(3, svd_solver="full").fit(A).components_
    np.testing.assert_allclose(SparsePCA(3, alpha=0).fit(A).components_, expected, atol=1e-6)


def a_case(seed, dtype, has_gaps):
    rng = np.random.default_rng(seed)
    n_rows, n_columns, rank = rng.integers(60, 90), rng.integers(60, 80), int(rng.integers(1, 10))
    A = rng.random((n_rows, rank)) ** 3 @ rng.random((rank, n_columns)) ** 3
    A = (A + 0.05 * rng.random(A.shape)) * 10.0 ** rng.integers(-4, 5)
    return np.where(rng.random(A.shape) < 0.04 * has_gaps, np.nan, A).astype(dtype), rank, rng


@pytest.mark.slow
@given(seed=seeds, dtype=dtypes, has_gaps=st.booleans(), is_sparse=st.booleans())
def test_codes_are_optimal_and_every_figure_is_true(seed, dtype, has_gaps, is_sparse):
    A, rank, _ = a_case(seed, dtype, has_gaps)
    model = NMF(rank, random_state=seed, max_iter=8)
    W = model.fit_transform(scipy.sparse.csr_array(A) if is_sparse else A).astype(float)
    H, tolerance = model.components_.astype(float), 1e-3 if dtype == np.float32 else 1e-6
    residual = np.nan_to_num(W @ H - A)
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(residual), rel=tolerance)
    assert model.objective_ == pytest.approx((residual**2).sum() / 2, rel=2 * tolerance)
    norms = np.linalg.norm(H, axis=1)
    gap = np.minimum(W * norms, residual @ H.T / np.where(norms, norms, 1))
    assert np.abs(gap).max() < tolerance * np.linalg.norm(np.nan_to_num(A), axis=1).max()


@settings(max_examples=10)
@given(seed=seeds, kind=st.sampled_from([NMF, SparsePCA, RobustPCA]))
def test_a_rows_code_depends_on_no_other_row(seed, kind):
    A, rank, rng = a_case(seed, np.float64, kind is NMF)
    model = kind(rank, random_state=0, max_iter=10).fit(A)
    codes, rows = model.transform(A), rng.integers(len(A), size=7)
    np.testing.assert_allclose(
        model.transform(A[rows]), codes[rows], atol=1e-6 * np.abs(codes).max()
    )


@settings(max_examples=10)
@given(seed=seeds)
def test_sparse_pca_ignores_shifts_order_and_scale(seed):
    A, rank, rng = a_case(seed, np.float64, False)
    A /= A.std()
    plain = SparsePCA(rank, alpha=0.1, max_iter=15, random_state=0).fit(A)
    moved = 7 * A[rng.permutation(len(A))] + 1e4 * rng.standard_normal(A.shape[1])
    other = SparsePCA(rank, alpha=0.7, max_iter=15, random_state=0).fit(moved)
    np.testing.assert_allclose(other.components_, plain.components_, atol=1e-4)
    assert other.reconstruction_err_ == pytest.approx(7 * plain.reconstruction_err_, rel=1e-4)


UNDER_A_CAP = """
import resource, numpy as np
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
from spring_dist import NMF, RobustPCA, SparsePCA
rng = np.random.default_rng(0)
for kind in (NMF, SparsePCA, RobustPCA):
    try:
        kind(10_000).fit(rng.random((200, 30)))
    except MemoryError as error:
        print(error)
A = np.where(rng.random((2000, 2000)) < 0.25, rng.random((2000, 2000)), np.nan)
status = NMF(200, max_time=1).fit(A).status_
# Not `ru_maxrss`, which starts from the peak of the process that started this one.
print(status, open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


@pytest.mark.lengthy
@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_under_a_memory_cap_a_fit_is_refused_or_stays_small():
    lines = subprocess.check_output([sys.executable, "-Wignore", "-c", UNDER_A_CAP], text=True)
    *refusals, last = lines.splitlines()
    assert len(refusals) == 3
    assert all("10,000 × 10,000" in line and "Lower n_components" in line for line in refusals)
    assert last.split()[0] == "max_time" and int(last.split()[1]) < 800_000


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_rows", [300, 20_000])
def test_more_components_than_columns_still_have_exact_codes(planted, dtype, n_rows):
    A = planted(n_rows, 8, dtype=dtype)
    model = NMF(32, init="random", random_state=0, tol=0.1)
    residual = A - model.fit_transform(A) @ model.components_
    best = [scipy.optimize.nnls(model.components_.T.astype(float), a)[1] for a in A[:100]]
    np.testing.assert_allclose(np.linalg.norm(residual[:100], axis=1), best, atol=1e-4)
    assert np.isfinite([progress.objective for progress in model.history_]).all()


@pytest.mark.parametrize("constraint", [prox.Simplex(), prox.Box(0.1, 2)])
def test_an_empty_components_codes_keep_their_constraint(constraint):
    """On the simplex, a dim row is a share of a component and the rest of nothing."""
    A = np.outer([0.25, 0.5, 1.0], [1.0, 2.0, 3.0])
    model = NMF(2, code_prox=constraint, random_state=0).fit(A)
    model.components_ = np.array([[1.0, 2.0, 3.0], [0, 0, 0]])
    codes = model.transform(A)
    np.testing.assert_allclose(codes @ model.components_, A, atol=1e-6)
    np.testing.assert_allclose(constraint(codes, 0.0), codes, atol=1e-9)


def test_a_fit_that_ends_on_a_revival_keeps_its_constraint(planted):
    A, dead = planted(60, 30, rank=3), np.zeros((2, 30))
    dead[0, :5] = 1
    for max_iter in 1, 2, 3:
        model = NMF(2, init="custom", max_nonzeros=5, max_iter=max_iter)
        model.fit_transform(A, W=np.ones((60, 2)) * [1, 0], H=dead)
        assert np.count_nonzero(model.components_, axis=1).max() == 5


@pytest.mark.parametrize("seed", [7, 13, 27])
def test_a_fit_that_ends_on_a_trade_keeps_its_constraint(seed):
    rng = np.random.default_rng(seed)
    A = np.outer(rng.random(1500) ** 3, rng.random(200)).astype(np.float32)
    A[rng.random(1500) < 0.98] = 0
    model = NMF(8, max_nonzeros=50, random_state=seed).fit(A)
    assert np.count_nonzero(model.components_, axis=1).max() <= 50


@pytest.mark.parametrize("seed", range(4))
def test_the_error_is_exact_beside_huge_entries_in_float32(planted, seed):
    A = planted(9000, 120, rank=3, noise=0.15, seed=seed, dtype=np.float32)
    A[[5, 4000, 8000], [1, 50, 99]] = 1600
    model = NMF(6, random_state=seed)
    error = np.linalg.norm(A - model.fit_transform(A).astype(float) @ model.components_)
    assert model.reconstruction_err_ == pytest.approx(error, rel=1e-4)


@given(seeds, st.integers(2, 12), st.integers(1, 12))
def test_rough_codes_on_a_simplex_are_never_worse_than_their_start(seed, rank, n_sweeps):
    rng = np.random.default_rng(seed)
    x = rng.random((20, rank)) * 10 ** rng.uniform(-4, 2, rank)
    start = rng.dirichlet(np.full(rank, 0.2), 50)
    A = start @ x.T * rng.uniform(0.9, 1.1, (50, 1))
    solver = solver_for(x.T @ x, prox.Simplex(), x.dtype)
    codes = solver.solve(A @ x, start, Accuracy(n_sweeps, 0.02))
    before, after = (np.linalg.norm(A - W @ x.T, axis=1) for W in (start, codes))
    assert (after <= before + 1e-6 * np.linalg.norm(A, axis=1)).all()


LOWEST_SLOPES = {  # For each penalty, the least that a slope can give within it.
    prox.Simplex(): lambda slope, _: slope.min(axis=1),
    prox.CappedSimplex(): lambda slope, _: slope.min(axis=1).clip(None, 0),
    prox.L2Ball(0.5): lambda slope, _: -0.5 * np.linalg.norm(slope.clip(None, 0), axis=1),
    prox.GroupL2(0.1): lambda slope, norms: (
        -0.1 * norms - 2 * norms * (np.linalg.norm(slope.clip(None, 0), axis=1) - 0.1).clip(0)
    ),
}


@pytest.mark.parametrize("penalty", LOWEST_SLOPES, ids=repr)
@pytest.mark.parametrize("share_missing", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_codes_are_exact_for_components_of_very_unequal_lengths(penalty, share_missing, seed):
    rng, model = np.random.default_rng(seed), NMF(6, code_prox=penalty, shrinkage=0)
    H = model.components_ = rng.random((6, 30)) * np.geomspace(0.3, 3e3, 6)[:, None]
    A = rng.random((20, 6)) / H.mean(axis=1) / 3 @ H * rng.uniform(0.8, 1.2, (20, 30))
    A[rng.random(A.shape) < share_missing] = np.nan
    W = model.transform(A)
    np.testing.assert_allclose(penalty(W.copy(), 0.0), W, atol=1e-12)
    residual = np.nan_to_num(W @ H - A)
    slope = residual @ H.T
    gaps = np.vecdot(slope, W) - LOWEST_SLOPES[penalty](slope, np.linalg.norm(W, axis=1))
    assert (gaps < 1e-3 * np.vecdot(residual, residual)).all()  # Frank and Wolfe's bound.


def test_a_fit_that_falls_back_on_its_start_keeps_its_constraint(planted, monkeypatch):
    monkeypatch.setattr(Factorization, "step", lambda self, x, *_: x * np.nan)
    model = NMF(3, max_nonzeros=5, max_iter=2, random_state=0).fit(planted())
    assert np.count_nonzero(model.components_, axis=1).tolist() == [5, 5, 5]


@pytest.mark.parametrize("constraint", [prox.Simplex(), prox.CappedSimplex()])
def test_huge_entries_still_project_onto_the_simplex(constraint):
    assert constraint(np.float32([[3e8, 1e8, 3e8]]), 1.0).tolist() == [[0.5, 0, 0.5]]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(3))
def test_more_principal_components_than_the_data_has_still_explain_all_of_it(dtype, seed):
    rng = np.random.default_rng(seed)
    A = np.repeat(rng.standard_normal((3, 12)), 20, axis=0).astype(dtype)
    model = SparsePCA(8, alpha=0, ridge_alpha=0, random_state=0).fit(A)
    squares = np.linalg.svd(A - A.mean(axis=0), compute_uv=False)[:8] ** 2
    assert model.status_ == "converged"
    np.testing.assert_allclose(model.explained_variance_ratio_, squares / squares.sum(), atol=1e-5)
    np.testing.assert_allclose(model.inverse_transform(model.transform(A)), A, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dependent_components_without_a_ridge_still_fit_their_span(dtype):
    rng, model = np.random.default_rng(0), SparsePCA(6, ridge_alpha=0)
    model.components_ = (rng.integers(1, 9, (6, 3)) @ rng.integers(-9, 9, (3, 20))).astype(dtype)
    A = rng.standard_normal((10, 6)).astype(dtype) @ model.components_
    np.testing.assert_allclose(model.transform(A) @ model.components_, A, atol=1e-2)


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_shares_of_similar_spectra_end_near_the_minimum_of_the_full_batch(data_file, seed):
    cube = np.load(data_file("jasper_ridge.npz"))["X"].astype(np.float32)
    default, full = (
        NMF(8, code_prox=prox.Simplex(), method=method, random_state=seed).fit(cube).objective_
        for method in ("auto", "ipalm")
    )
    assert default < 1.1 * full
