"""Kinds of data on which the defaults must still be right."""

import numpy as np
import pytest
import scipy.sparse

from spring_dist import NMF, RobustPCA, SparsePCA, prox, select_rank

SEEDS = pytest.mark.parametrize("seed", range(3))
KL = {"beta_loss": "kullback-leibler", "random_state": 0}


def relative_error(truth, found):
    return np.linalg.norm(truth - found) / np.linalg.norm(truth)


def worst_cosine(truth, found):
    truth, found = (M / np.linalg.norm(M, axis=1, keepdims=True) for M in (truth, found))
    return (truth @ found.T).max(axis=1).min()


def lines(rng, count, n_channels, width):
    """Spectra of three narrow peaks each."""
    offsets = np.linspace(0, 1, n_channels) - rng.random((count, 3, 1))
    return np.exp(-np.square(offsets / width)).sum(axis=1)


def low_rank_part(A, rank):
    model = RobustPCA(rank, random_state=0)
    return model.inverse_transform(model.fit_transform(A))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("fill", "share"), [(-9999, 0.02), (1e7, 0.05), (65535, 0.001)])
def test_fill_values_do_not_set_robust_pcas_scales(fill, share, dtype):
    rng = np.random.default_rng(1)
    truth = rng.normal(size=(250, 3)) @ rng.normal(size=(3, 60))
    A = np.where(rng.random(truth.shape) < share, fill, rng.normal(truth, 0.05))
    assert relative_error(truth, low_rank_part(A.astype(dtype), 3)) < 0.05


@SEEDS
@pytest.mark.parametrize("share", [0.001, 0.01])
def test_spikes_in_empty_channels_are_outliers(seed, share):
    rng = np.random.default_rng(seed + 1)
    truth = 1000 * rng.gamma(2, 1, (300, 3)) @ lines(rng, 3, 160, 0.02)
    A = rng.poisson(truth) + 40_000.0 * (rng.random(truth.shape) < share)
    assert relative_error(truth, low_rank_part(A, 3)) < 0.04


@pytest.mark.parametrize(
    ("axis", "decades", "dtype"), [(1, 12, "f8"), (1, 12, "f4"), (0, 12, "f8"), (1, 15, "f8")]
)
def test_itakura_saito_is_blind_to_the_scale_of_rows_and_columns(axis, decades, dtype):
    rng = np.random.default_rng(1)
    truth = rng.gamma(0.5, 1, (200, 4)) @ rng.gamma(0.5, 1, (4, 80))
    A = truth * rng.gamma(20, 0.05, truth.shape)
    scales = np.expand_dims(np.logspace(0, -decades, A.shape[axis]), 1 - axis)
    plain, scaled = (
        NMF(4, beta_loss="itakura-saito", random_state=0).fit(data.astype(dtype)).objective_
        for data in (A, A * scales)
    )
    assert scaled == pytest.approx(plain, rel=0.01)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("rank", [4, 33])  # By Newton's method, and by multiplicative updates.
@pytest.mark.parametrize("n_pieces", [0, 2])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_counts_in_unseen_features_say_nothing_of_the_codes(form, rank, n_pieces):
    rng = np.random.default_rng(1)
    is_seen = np.arange(200) % 8 > 0
    A = rng.poisson(rng.gamma(0.5, 100, (200, 4)) @ rng.dirichlet([0.2] * 200, 4)) * is_seen
    model = NMF(rank, max_iter=10, **KL)
    for piece in np.split(A[:150], n_pieces or 1):
        (model.partial_fit if n_pieces else model.fit)(form(piece))
    assert not model.components_[:, ~is_seen].any()
    with_more = A[150:] + rng.poisson(1, (50, 200)) * ~is_seen
    fits = [model.transform(form(new)) @ model.components_ for new in (A[150:], with_more)]
    assert relative_error(*fits) < 1e-4


@SEEDS
@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.parametrize("kinds_per_piece", [1, 2])
def test_kinds_of_row_that_come_late_get_components(seed, beta, kinds_per_piece):
    rng = np.random.default_rng(seed + 10)
    kinds = rng.gamma(0.2, 1, (6, 150))
    A = rng.poisson(rng.gamma(5, 1, (1200, 1)) * np.repeat(kinds, 200, axis=0))
    model = NMF(6, beta_loss=beta, random_state=0)
    for piece in np.split(A, 6 // kinds_per_piece):
        model.partial_fit(piece)
    assert worst_cosine(kinds, model.components_) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_rare_kind_of_counts_gets_a_component(seed):
    rng = np.random.default_rng(seed)
    kinds, rows = rng.dirichlet([0.1] * 120, 6), rng.integers(0, 5, 20_000)
    rows[rng.choice(len(rows), 25)] = 5
    A = rng.poisson(300 * kinds[rows])
    best = NMF(6, init="custom", **KL).fit(A, H=kinds + 1e-4).objective_
    assert NMF(6, **KL).fit(A).objective_ < 1.005 * best


@SEEDS
@pytest.mark.parametrize("share", [0, 0.02, 0.2])
@pytest.mark.parametrize("penalty", [prox.TopS(2), prox.L0(1e-2)], ids=repr)
def test_sparse_codes_are_found_despite_gaps(seed, share, penalty):
    rng = np.random.default_rng(seed + 1)
    spectra = lines(rng, 10, 80, 0.03)
    codes = rng.uniform(0.5, 1.5, (200, 10)) * (rng.random((200, 10)).argsort(axis=1) < 2)
    model = NMF(10, code_prox=penalty)
    model.components_ = spectra
    found = model.transform(np.where(rng.random((200, 80)) < share, np.nan, codes @ spectra))
    assert np.mean(np.abs(found - codes).max(axis=1) > 0.01) < 0.03


@SEEDS
@pytest.mark.parametrize(("beta", "unit"), [(2, 1), (2, 1e-12), (1, 1e6)])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_rounding_does_not_choose_the_rank(seed, beta, unit):
    rng = np.random.default_rng(seed)
    A = unit * rng.random((150, 3)) @ rng.random((3, 30))
    assert select_rank(A, range(2, 7), beta_loss=beta, random_state=0).rank == 3


@SEEDS
@pytest.mark.parametrize("beta", [2, 1, 0])
def test_an_exact_fit_converges(seed, beta):
    A = np.exp(np.random.default_rng(seed + 1).uniform(0.5, 1.5, (200, 5)))
    model = NMF(5, beta_loss=beta, random_state=0)
    assert relative_error(A, model.fit_transform(A) @ model.components_) < 1e-5
    assert model.status_ == "converged"


@pytest.mark.parametrize("kind", [NMF, SparsePCA, RobustPCA])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_fill_value_near_the_end_of_float32_is_named(planted, kind, form):
    A = planted(dtype=np.float32)
    A[5, 7] = 9.97e36
    with pytest.raises(ValueError, match=r"9.97e\+36 at row 5, column 7"):
        kind(3).fit(form(A))
