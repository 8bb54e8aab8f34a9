import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import NMF, select_rank
from spring_dist._fitting.holdout import holdout_of
from spring_dist._rows.observed import Observed
from spring_dist._rows.rows import rows_of

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def as_observed_entries(A):
    rows, columns = np.nonzero(~np.isnan(A))
    return scipy.sparse.csr_array((A[rows, columns], (rows, columns)), A.shape)


@given(
    seed=st.integers(0, 10**6),
    form=st.sampled_from(["dense", "zeros", "unknown"]),
    share=st.sampled_from([0, 0.3, 0.97]),
    holds_out=st.booleans(),
)
def test_the_view_counts_exactly_the_observed_entries(seed, form, share, holds_out):
    rng = np.random.default_rng(seed)
    A = rng.random((30, 14)) * (rng.random((30, 14)) < 0.6)
    A[rng.random(A.shape) < share] = np.nan
    forms = {"dense": np.array, "zeros": scipy.sparse.csr_array, "unknown": as_observed_entries}
    holdout = holdout_of(seed, 4, range(30), 14) if holds_out else None
    view = Observed(rows_of(forms[form](A), A.dtype), share > 0, form == "unknown", holdout)
    if holds_out:
        A = np.where(holdout.row_groups[:, None] == holdout.column_groups, np.nan, A)
    x, left, batch = rng.random((14, 3)), rng.random((30, 3)), np.sort(rng.permutation(30)[:11])
    values, ones = view.products(x), view.pattern_products(x)
    for index, tile, pattern in view.patterned_tiles(batch):
        np.testing.assert_allclose(values.right(tile), np.nan_to_num(A[index]) @ x)
        np.testing.assert_allclose(ones.right(pattern), ~np.isnan(A[index]) @ x, atol=1e-12)
        ones.add(pattern, left[index])
    np.testing.assert_allclose(ones.total(), ~np.isnan(A[batch]).T @ left[batch], atol=1e-12)
    assert view.counts[0].sum() == view.counts[1].sum() == np.count_nonzero(~np.isnan(A))
    for rows, expected in ((view, A), (view.transposed(), A.T)):
        np.testing.assert_array_equal(np.concatenate([t for _, t in rows.dense_tiles()]), expected)


@given(st.integers(0, 10**6), st.sampled_from([np.float32, np.float64]), st.sampled_from([0, 30]))
def test_rows_with_few_gaps_get_their_exact_codes(seed, dtype, overlap):
    rng = np.random.default_rng(seed)
    H = np.kron(np.eye(10), np.ones(10)) + rng.random((10, 100)) / 50 + overlap
    A = (rng.random((80, 10)) ** 2 @ H + rng.random((80, 100))).astype(dtype)
    A[rng.random(A.shape) < 0.04] = np.nan
    A[0, :10] = A[1, :9] = A[2, :7] = np.nan  # Filling in would take ages to settle these.
    model = NMF(10, init="custom", shrinkage=0, max_iter=1).fit(A, H=H)
    H, W = model.components_.astype(float), model.transform(A)
    best = [scipy.optimize.nnls(H.T[row == row], row[row == row])[1] ** 2 for row in A]
    np.testing.assert_allclose(np.nansum(np.square(A - W @ H), axis=1), best, rtol=1e-4)
    assert model.objective_ == pytest.approx(sum(best) / 2, rel=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "saga", "batch_size": 150, "n_shards": 2},
        {"method": "sarah", "batch_size": 150},
        {"step": "lipschitz", "method": "ipalm", "max_iter": 600},
        {"max_nonzeros": 29},
    ],
    ids=str,
)
def test_hidden_entries_are_recovered(planted, settings):
    whole = planted(600, noise=0.01)
    is_hidden = np.random.default_rng(1).random(whole.shape) < 0.3
    A = np.where(is_hidden, np.nan, whole)
    model = NMF(4, random_state=0, **settings)
    W = model.fit_transform(A)
    residual = W @ model.components_ - whole
    assert np.sqrt(np.mean(residual[is_hidden] ** 2)) < 0.03
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(residual[~is_hidden]))
    seen = ~is_hidden[0]
    best = scipy.optimize.nnls(model.components_.T[seen], A[0, seen])[0]
    np.testing.assert_allclose(model.transform(A[:1])[0], best, atol=1e-4)


def test_nan_masks_and_absent_entries_all_mean_the_same(planted):
    A = np.floor(5 * planted(80))  # With zeros, which are observed.
    A[np.random.default_rng(0).random(A.shape) < 0.4] = np.nan
    expected = NMF(3, random_state=0).fit_transform(A)
    for X, absent in (
        (as_observed_entries(A), "missing"),
        (scipy.sparse.csr_array(A), "zero"),
        (np.ma.array(np.nan_to_num(A, nan=-1), mask=np.isnan(A)), "zero"),
    ):
        found = NMF(3, random_state=0, absent=absent).fit_transform(X)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def noisy(seed, rank=5):
    rng = np.random.default_rng(seed)
    clean = rng.random((200, rank)) ** 2 @ rng.random((rank, 50)) ** 2
    return np.abs(clean + 0.1 * rng.standard_normal(clean.shape))


@pytest.mark.slow
def test_select_rank_finds_the_planted_rank_on_any_shards():
    found = {
        n: [
            select_rank(noisy(s), range(3, 9), n_shards=n, n_workers=1, random_state=s)
            for s in range(10)
        ]
        for n in (1, 3)
    }
    assert sum(selection.rank == 5 for selection in found[1]) >= 9
    for one, three in zip(found[1], found[3], strict=True):
        assert one.rank == three.rank
        np.testing.assert_allclose(one.errors, three.errors, rtol=1e-5)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_the_held_out_error_is_that_of_a_fit_that_never_saw_them(form):
    A = np.maximum(noisy(0) - 0.4, 0)
    holdout = holdout_of(7, 10, range(200), 50)
    is_held = holdout.row_groups[:, None] == holdout.column_groups
    assert is_held.mean() == pytest.approx(0.1)
    model = NMF(4, init="random", random_state=7, n_init=2)
    W, H = model.fit_transform(np.where(is_held, np.nan, A)), model.components_
    noise = np.mean((W @ H - A)[~is_held] ** 2)
    usual = np.median([np.mean(W[holdout.row_groups == g] ** 2, axis=0) for g in range(10)], axis=0)
    prior = np.diag(np.sqrt(noise / usual))
    codes = [
        scipy.optimize.nnls(np.r_[H.T[seen], prior], np.r_[row[seen], np.zeros(4)])[0]
        for row, seen in zip(A, ~is_held, strict=True)
    ]
    selection = select_rank(form(A), [4], init="random", random_state=7, n_init=2)
    held_out = np.mean((codes @ H - A)[is_held] ** 2)
    assert selection.errors[0] == pytest.approx(np.sqrt(held_out), rel=1e-4)
    assert selection.training_errors[0] == pytest.approx(np.sqrt(noise))


def test_select_rank_runs_on_every_backend(backend):
    found = select_rank(noisy(0), [4, 5], backend=backend, n_shards=2, random_state=0, max_iter=8)
    expected = select_rank(noisy(0), [4, 5], n_shards=2, random_state=0, max_iter=8)
    np.testing.assert_allclose(found.errors, expected.errors)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"ranks": []}, "ranks"),
        ({"ranks": 5}, "ranks"),
        ({"ranks": [2], "holdout": 0.9}, "holdout"),
    ],
)
def test_select_rank_names_a_bad_argument(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        select_rank(noisy(0), **arguments)


def test_film_ratings_are_predicted(data_file):
    ratings = scipy.sparse.load_npz(data_file("movielens_small.npz"))
    ratings = ratings[:, np.diff(ratings.tocsc().indptr) >= 20].tocoo()
    test = np.random.default_rng(0).random(ratings.nnz) < 0.1
    train = ratings.data[~test], (ratings.row[~test], ratings.col[~test])
    train = scipy.sparse.csr_array(train, ratings.shape)
    rank = select_rank(train, range(1, 5), absent="missing", random_state=0).rank
    model = NMF(rank, absent="missing", random_state=0)
    predicted = (model.fit_transform(train) @ model.components_)[ratings.row, ratings.col]
    assert np.sqrt(np.mean((predicted - ratings.data)[test] ** 2)) < 0.86


def test_hidden_pixels_of_faces_are_recovered(data_file):
    faces = np.load(data_file("yaleb_32x32.npz"))["X"].astype(np.float32)
    is_hidden = np.random.default_rng(0).random(faces.shape) < 1 / 3
    A, model = np.where(is_hidden, np.nan, faces), NMF(16, random_state=0, max_iter=20)
    guesses = model.fit_transform(A) @ model.components_, np.nanmean(A, axis=0)
    ours, means = (np.linalg.norm((guess - faces)[is_hidden]) for guess in guesses)
    assert ours < means / 2


@pytest.mark.parametrize("seed", [0, 4, 22])
def test_codes_are_exact_where_gaps_hide_all_that_tells_components_apart(seed):
    rng, model = np.random.default_rng(seed), NMF(9, shrinkage=0)
    H = model.components_ = rng.random((9, 3)) @ rng.random((3, 30))
    H[range(6), range(6)] = 1e5
    A = rng.random((200, 9)) @ H + 0.1 * rng.random((200, 30))
    A[:, :6][rng.random((200, 6)) < 0.8] = np.nan
    residual = np.where(np.isnan(A), 0, A - model.transform(A) @ H)
    best = [scipy.optimize.nnls(H.T[~np.isnan(row)], row[~np.isnan(row)])[1] for row in A]
    np.testing.assert_allclose(np.linalg.norm(residual, axis=1), best, rtol=1e-3)
