"""Divergences, weights, fixed components and fitting in pieces."""

import pickle

import numpy as np
import pytest
import scipy.io.wavfile
import scipy.sparse
import sklearn.decomposition
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import xlogy

from spring_dist import NMF, load_model, non_negative_factorization, prox, select_rank
from spring_dist._fitting import posing
from spring_dist._kernels.multiplicative import extrapolate_logarithm
from spring_dist._losses.beta import beta_divergence

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

KL = {"beta_loss": "kullback-leibler", "random_state": 0}
BETAS = [-0.5, 0, 0.5, 1, 1.5, 2, 3]


def divergences(A, M, beta):
    if beta == 1:
        return xlogy(A, A) - xlogy(A, M) - A + M
    if beta == 0:
        return A / M - np.log(A / M) - 1
    return (A**beta + (beta - 1) * M**beta - beta * A * M ** (beta - 1)) / (beta * (beta - 1))


@pytest.fixture(scope="module")
def counts(planted):
    return np.random.default_rng(0).poisson(3 * planted(600, 40)).astype(float)


@pytest.fixture(params=["Newton", "multiplicative"])
def either_method(request, monkeypatch):
    monkeypatch.setattr(posing, "_suits_newton", lambda *_: request.param == "Newton")


@pytest.mark.parametrize("beta", BETAS)
def test_a_divergences_parts_are_its_derivatives(beta):
    a, m = 0.2 + np.random.default_rng(0).random((2, 50))
    loss, nudge = beta_divergence(beta), 1e-6
    np.testing.assert_allclose(loss.value(a, m), divergences(a, m, beta), atol=1e-12)
    slopes = (loss.value(a, m + nudge) - loss.value(a, m - nudge)) / (2 * nudge)
    np.testing.assert_allclose(
        loss.positive_part(a, m) - loss.negative_part(a, m), slopes, atol=1e-7
    )
    np.testing.assert_allclose(loss.curvature(m, m), m ** (beta - 2))


@pytest.mark.parametrize("inertia", [0, 0.5, 0.9, 1])
def test_momentum_on_the_logarithm_is_nearly_a_power_and_is_bounded(inertia):
    x, previous = 1 + np.random.default_rng(0).random((2, 30, 4)) / 2
    np.testing.assert_allclose(
        extrapolate_logarithm(x, previous, inertia, 5), x * (x / previous) ** inertia, 3e-3
    )
    far = extrapolate_logarithm(np.ones((1, 3)), np.array([[1e-30, 1e30, 0]]), inertia, 5)[0]
    assert 1 <= far[0] <= 5 and 0.2 <= far[1] <= 1 and far[2] == 1


def test_an_entry_at_zero_that_should_rise_does_so_in_a_few_epochs(monkeypatch):
    monkeypatch.setattr(posing, "_suits_newton", lambda *_: False)
    rng = np.random.default_rng(0)
    W, H = rng.random((300, 2)) ** 4, 1 + rng.random((2, 40))
    H[0, 20:] = H[1, 1:20] = 0
    start = H.copy()
    start[0, 0] = 0
    model = NMF(2, init="custom", max_iter=8, tol=0, **KL).fit(W @ H, W=W, H=start)
    np.testing.assert_allclose(
        model.components_[0, 0] / model.components_[0, 1], H[0, 0] / H[0, 1], 0.1
    )


@pytest.mark.slow
@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    beta=st.sampled_from(BETAS),
    form=st.sampled_from(["dense", "sparse", "gaps", "sparse gaps", "absent"]),
    alpha=st.sampled_from([0, 0.002]),
    is_weighted=st.booleans(),
)
def test_the_objective_is_as_stated_and_the_codes_are_its_minimum(
    either_method, seed, beta, form, alpha, is_weighted
):
    rng = np.random.default_rng(seed)
    A = rng.poisson(4 * rng.random((50, 3)) @ rng.random((3, 25))) + 0.5 * (beta < 1)
    is_seen = rng.random(A.shape) < (1 if form in ("dense", "sparse") else 0.8)
    X = np.where(is_seen, A, np.nan)
    if form == "absent":
        X = scipy.sparse.csr_array((A[is_seen], np.nonzero(is_seen)), A.shape)
    rows, entries = (rng.random(50), 0.1 + rng.random(A.shape)) if is_weighted else (None, None)
    model = NMF(3, beta_loss=beta, alpha_W=alpha, l1_ratio=0.5, shrinkage=0, max_iter=6)
    model.set_params(absent="missing" if form == "absent" else "zero", random_state=0)
    X = scipy.sparse.csr_array(X) if "sparse" in form else X
    W, H = model.fit_transform(X, sample_weight=rows, weights=entries), model.components_
    rows, weights = (rows, entries * is_seen) if is_weighted else (np.ones(50), is_seen)
    M = np.maximum(W @ H, 1e-100)
    loss = rows @ (weights * divergences(A, M, beta)).sum(axis=1)
    penalty = 25 * rows @ (W / 2 + W**2 / 4).sum(axis=1) + rows.sum() * (H / 2 + H**2 / 4).sum()
    assert model.objective_ == pytest.approx(loss + alpha * penalty, rel=1e-6)
    assert model.reconstruction_err_ == pytest.approx((2 * loss) ** 0.5, rel=1e-6)
    slopes = (weights * M ** (beta - 2.0) * (M - A)) @ H.T + 25 * alpha * (1 + W) / 2
    sizes = (weights * M ** (beta - 1.0)) @ H.T
    assert np.abs(np.minimum(W / W.max(), slopes / sizes)).max() < 1e-5


@pytest.mark.parametrize("beta", [0, 1, 1.5])
def test_it_ends_no_higher_than_scikit_learn(either_method, counts, beta):
    A, keywords = counts + 0.5 * (beta == 0), {"beta_loss": beta, "solver": "mu", "random_state": 0}
    theirs = sklearn.decomposition.NMF(4, **keywords).fit(A).reconstruction_err_
    assert 0.9 * theirs < NMF(4, **keywords).fit(A).reconstruction_err_ <= theirs


@pytest.mark.slow
@pytest.mark.parametrize("method", ["palm", "sgd", "saga", "sag", "svrg", "sarah"])
def test_every_estimator_fits_counts(either_method, counts, method):
    model = NMF(4, method=method, batch_size=0.25, n_shards=2, **KL)
    assert (
        model.fit(scipy.sparse.csr_array(counts)).objective_
        < 1.015 * NMF(4, **KL).fit(counts).objective_
    )


@pytest.mark.lengthy
def test_every_backend_agrees_and_resumes_under_kl(backend, counts, tmp_path):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_array(counts), compressed=False)
    keywords = KL | {"n_shards": 3, "batch_size": 0.25, "max_iter": 6, "worker_memory": "40kB"}
    expected = NMF(4, n_workers=3, **keywords | {"worker_memory": None}).fit_transform(
        tmp_path / "a.npz"
    )
    model = NMF(
        4, backend=backend, checkpoint=tmp_path / "saved", **keywords | {"worker_memory": None}
    )
    model.set_params(max_iter=3).fit(tmp_path / "a.npz")
    np.testing.assert_array_equal(
        model.set_params(max_iter=6).fit_transform(tmp_path / "a.npz"), expected
    )


def test_streamed_counts_fit_as_those_in_memory(counts, tmp_path):
    np.save(tmp_path / "a.npy", counts)
    streamed = NMF(4, worker_memory="40kB", batch_size=0.25, **KL).fit(tmp_path / "a.npy")
    assert streamed.objective_ == pytest.approx(NMF(4, **KL).fit(counts).objective_, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("beta", [1, 1.5])
def test_empty_rows_and_huge_counts_leave_the_objective_exact(either_method, counts, form, beta):
    A = counts[:100].astype(np.float32)
    A[3], A[:, 5], A[7], A[8, 1] = 0, 0, 1e6 * A[7], 3e7
    model = NMF(4, beta_loss=beta, random_state=0)
    W = model.fit_transform(form(A))
    found = divergences(A.astype(float), W.astype(float) @ model.components_, beta).sum()
    assert not W[3].any() and model.objective_ == pytest.approx(found, rel=1e-5)
    assert np.isfinite(NMF(2, **KL).fit_transform(form(0 * A))).all()


@pytest.mark.slow
def test_a_huge_sparse_matrix_costs_by_its_non_zeros():
    rng = np.random.default_rng(0)
    places = rng.integers(200_000, size=(2, 50_000))
    A = scipy.sparse.csr_array((np.ones(50_000, np.float32), places), (200_000, 200_000))
    assert np.isfinite(NMF(2, max_iter=2, **KL).fit(A).objective_)


def test_what_a_loss_cannot_take_is_named(counts):
    with pytest.raises(ValueError, match=r"contains zeros.*row 0, column 1 "):
        NMF(1, beta_loss="itakura-saito").fit(scipy.sparse.csr_array([[1.0, 0], [2, 3]]))
    for bad, cause in [
        ({"max_nonzeros": 3}, "entrywise penalties only"),
        ({"code_prox": prox.Simplex()}, "entrywise penalties only"),
        ({"step": "lipschitz"}, "no other beta_loss"),
        ({"beta_loss": "hellinger"}, "beta_loss must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            NMF(2, **KL | bad).fit(counts)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_select_rank_under_kl(planted, form):
    A = np.random.default_rng(0).poisson(20 * planted(150, 60, rank=3, noise=0))
    assert select_rank(form(A), [2, 3, 5], **KL).rank == 3


def test_sorted_cells_reach_the_published_divergence(data_file):
    A = scipy.sparse.load_npz(data_file("pbmc_facs.npz")).astype(np.float32)
    assert NMF(6, n_shards=2, **KL).fit(A).objective_ < 5_423_942


def test_three_components_are_the_pianos_notes(data_file):
    sound = scipy.io.wavfile.read(data_file("piano.wav"))[1] / 32768
    frames = np.lib.stride_tricks.sliding_window_view(sound, 256)[::128]
    W = NMF(4, **KL).fit_transform(np.abs(np.fft.rfft(frames * np.hamming(256))))
    # The tune is E D C D E E E. Each note's component is the one that is loud in its frames alone.
    pitches = []
    for loudness in W.T:
        frame = int(np.convolve(loudness, np.ones(16), "valid").argmax())
        spectrum = np.abs(np.fft.rfft(sound[128 * frame :][:2048] * np.hanning(2048), 16000))
        pitches.append(200 + int(spectrum[200:400].argmax()))
    assert all(np.abs(np.subtract(pitches, note)).min() < 5 for note in (262, 294, 330))


@pytest.mark.parametrize("beta", [2, 1])
def test_a_whole_weight_is_a_repeated_row_and_a_zero_weight_a_gap(either_method, counts, beta):
    rng, A = np.random.default_rng(0), counts[:120]
    keywords = {
        "beta_loss": beta,
        "alpha_W": 1e-3,
        "random_state": 0,
        "max_iter": 15,
        "init": "random",
    }
    times, is_seen = rng.integers(4, size=120), rng.random(A.shape) < 0.8
    weighted = NMF(4, **keywords).fit(A, sample_weight=times)
    repeated = NMF(4, **keywords).fit(A.repeat(times, axis=0))
    np.testing.assert_allclose(weighted.components_, repeated.components_, atol=1e-6)
    assert weighted.objective_ == pytest.approx(repeated.objective_)
    gappy = NMF(4, **keywords).fit_transform(np.where(is_seen, A, np.nan))
    for form in (np.array, scipy.sparse.csr_array):
        model = NMF(4, **keywords)
        np.testing.assert_allclose(model.fit_transform(A, weights=form(is_seen)), gappy, atol=1e-5)
        np.testing.assert_allclose(model.transform(A, weights=form(is_seen)), gappy, atol=1e-5)


def test_bad_weights_are_named(counts):
    for bad, cause in [
        ({"sample_weight": np.ones(3)}, r"shape \(3,\)"),
        ({"sample_weight": -np.arange(600)}, "row 1"),
        ({"weights": np.ones((600, 2))}, "weights has shape"),
        ({"weights": 1 - 2 * np.eye(600, 40, -7)}, "row 7, column 0"),
    ]:
        with pytest.raises(ValueError, match=cause):
            NMF(2).fit(counts, **bad)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        KL,
        {"step": "lipschitz", "method": "ipalm", "max_iter": 400},
        {"method": "saga", "batch_size": 75},
    ],
)
@pytest.mark.parametrize("share", [0, 0.2])
def test_fixed_components_stay_and_the_rest_are_learnt(either_method, keywords, share, tmp_path):
    rng = np.random.default_rng(0)
    H = rng.random((4, 40)) * (rng.random((4, 40)) < 0.5)
    whole = rng.random((300, 4)) ** 3 @ H
    A = np.where(rng.random(whole.shape) < share, np.nan, whole)
    model = NMF(4, fixed_components=H[:2], **{"random_state": 0} | keywords)
    W = model.fit_transform(A)
    np.testing.assert_array_equal(model.components_[:2], H[:2])
    assert np.linalg.norm(W @ model.components_ - whole) < 0.02 * np.linalg.norm(whole)
    model.save(tmp_path / "model.npz")
    np.testing.assert_array_equal(load_model(tmp_path / "model.npz").fixed_components, H[:2])
    np.testing.assert_allclose(NMF(fixed_components=H).fit_transform(whole) @ H, whole, atol=1e-6)
    np.testing.assert_allclose(
        non_negative_factorization(whole, H=H, update_H=False)[0] @ H, whole, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{"random_state": 0}, KL])
def test_pieces_reach_the_whole_fit_through_saving_and_pickling(
    either_method, planted, keywords, tmp_path
):
    A = np.random.default_rng(0).poisson(5 * planted(2000, 40)).astype(float)
    A[1500, 3] = np.nan
    unbroken, model = NMF(4, **keywords), NMF(4, **keywords)
    for number, piece in enumerate(np.split(A, 10)):
        unbroken.partial_fit(piece)
        model.partial_fit(piece).save(tmp_path / "model.npz")
        model = (
            load_model(tmp_path / "model.npz") if number % 2 else pickle.loads(pickle.dumps(model))
        )
    np.testing.assert_array_equal(model.components_, unbroken.components_)
    assert (model.n_steps_, model.n_samples_seen_) == (10, 2000)
    whole, beta = NMF(4, **keywords).fit(A), 1 if keywords is KL else 2
    loss = np.nansum(divergences(A, model.transform(A) @ model.components_, beta))
    assert loss < 1.02 * whole.objective_
    before = whole.components_
    assert np.abs(whole.partial_fit(A[:5]).components_ - before).max() < 0.05 * before.max()


def test_a_warm_start_goes_on(planted):
    model = NMF(4, warm_start=True, max_iter=3, random_state=0)
    objectives = [model.fit(planted()).objective_ for _ in range(3)]
    assert objectives[0] > objectives[1] > objectives[2]
    with pytest.raises(ValueError, match="n_components is 5"):
        model.set_params(n_components=5).fit(planted())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("beta_loss", [1, 1.5])
def test_an_empty_component_leaves_the_other_codes_as_they_are(dtype, beta_loss):
    rng = np.random.default_rng(0)
    counts, H = rng.poisson(5, (30, 20)).astype(dtype), rng.random((3, 20)).astype(dtype) ** 4
    full, padded = NMF(3, beta_loss=beta_loss), NMF(4, beta_loss=beta_loss)
    full.components_, padded.components_ = H, np.pad(H, ((0, 1), (0, 0)))
    expected = np.pad(full.transform(counts), ((0, 0), (0, 1)))
    np.testing.assert_allclose(padded.transform(counts), expected, rtol=1e-2, atol=1e-3)
