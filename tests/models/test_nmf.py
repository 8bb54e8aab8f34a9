import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import sklearn.decomposition
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from spring_dist import NMF, Status, prox
from spring_dist._solver import safeguard

quiet = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
METHODS = ["palm", "ipalm", "sgd", "saga", "sag", "svrg", "sarah"]


def objective(A, W, H, alpha_W=0.0, alpha_H=0.0, l1_ratio=0.0):
    def penalty(M):
        return l1_ratio * np.abs(M).sum() + (1 - l1_ratio) * (M**2).sum() / 2

    n, d = A.shape
    return ((A - W @ H) ** 2).sum() / 2 + d * alpha_W * penalty(W) + n * alpha_H * penalty(H)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "penalties",
    [
        {},
        {"alpha_W": 0.003, "alpha_H": 0.001, "l1_ratio": 0.0},
        {"alpha_W": 0.003, "alpha_H": 0.001, "l1_ratio": 0.6},
        {"alpha_W": 0.002, "alpha_H": 0.002, "l1_ratio": 1.0},
    ],
)
@pytest.mark.parametrize("n_rows", [300, 12000])
def test_it_minimises_scikit_learns_objective(planted, penalties, n_rows):
    A = planted(n_rows)
    ours, theirs = (
        NMF(4, tol=1e-6, max_iter=999, n_init=2, **penalties),  # ℓ1 has several local minima.
        sklearn.decomposition.NMF(4, **penalties),
    )
    found, rival = (
        objective(A, m.set_params(random_state=0).fit_transform(A), m.components_, **penalties)
        for m in (ours, theirs)
    )
    assert found <= 1.002 * rival
    assert ours.objective_ == pytest.approx(found, rel=1e-8)
    assert ours.status_ == Status.CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_every_method_reaches_the_same_error(planted, method, form):
    A = planted(2000)
    best = NMF(4, random_state=0, tol=1e-6).fit(A).reconstruction_err_
    model = NMF(4, method=method, batch_size=200, random_state=0, n_shards=2, max_iter=400)
    W = model.fit_transform(form(A))
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(A - W @ model.components_))
    assert model.reconstruction_err_ < 1.02 * best


@quiet
@pytest.mark.parametrize("step", ["lipschitz", "backtracking", "theory", 1e-4])
def test_linearized_steps_treat_sparse_like_dense(planted, step):
    A = planted(60) * (planted(60, seed=1) > 0.5)
    model = NMF(3, step=step, method="saga", batch_size=0.25, max_iter=6, random_state=0, tol=0)
    dense = [p.objective for p in model.fit(A).history_]
    sparse = [p.objective for p in model.fit(scipy.sparse.csr_array(A)).history_]
    np.testing.assert_allclose(sparse, dense, rtol=1e-7)
    assert dense[-1] < dense[0]


@quiet
def test_the_safeguard_rescues_a_batch_that_is_too_small(planted, monkeypatch):
    A = planted(3000, 60, rank=12)
    best = NMF(12, random_state=0).fit(A).objective_
    tiny = NMF(12, method="saga", batch_size=12, random_state=0, n_workers=1)
    assert tiny.fit(A).objective_ < 1.03 * best
    assert tiny.status_ == Status.CONVERGED

    monkeypatch.setattr(safeguard, "restore", lambda shards, state: None)
    unguarded = tiny.set_params(max_iter=4).fit(A).objective_
    assert not unguarded < 10 * best


@quiet
@given(seed=st.integers(0, 1000), rank=st.integers(1, 6), method=st.sampled_from(["palm", "ipalm"]))
def test_full_batch_fits_never_rise(planted, seed, rank, method):
    A = planted(30, 8, seed=seed)
    model = NMF(rank, method=method, random_state=seed, max_iter=25, tol=0, init="random")
    W = model.fit_transform(A)
    assert (np.diff([p.objective for p in model.history_]) <= 0).all()
    assert model.objective_ <= model.history_[-1].objective * (1 + 1e-9)
    assert min(W.min(), model.components_.min()) >= 0


@quiet
@pytest.mark.parametrize("alpha", [0.0, 0.001])
def test_max_nonzeros_holds_and_finds_planted_parts(alpha):
    rng = np.random.default_rng(0)
    parts = np.kron(np.eye(4), np.ones(5)) * rng.uniform(0.5, 1, 20)
    A = rng.random((500, 4)) @ parts + 0.01 * rng.random((500, 20))
    model = NMF(4, max_nonzeros=5, alpha_W=alpha, l1_ratio=0.5, random_state=0).fit(A)
    assert {tuple(row > 0) for row in model.components_} == {tuple(row > 0) for row in parts}


def test_a_dead_component_is_revived(planted):
    A, H = planted(), np.random.default_rng(0).random((4, 30))
    H[2] = 0
    model = NMF(init="custom").fit(A, H=H)
    assert model.components_.any(axis=1).all()
    assert model.objective_ < 1.02 * NMF(4, random_state=0).fit(A).objective_


@pytest.mark.parametrize("init", ["nndsvd", "nndsvda", "nndsvdar", "random"])
def test_every_start_works_and_is_repeatable(planted, init):
    first, second = (NMF(4, init=init, random_state=3).fit(planted()) for _ in range(2))
    np.testing.assert_array_equal(first.components_, second.components_)
    assert first.reconstruction_err_ < 0.025 * np.linalg.norm(planted())


def test_nndsvd_matches_scikit_learns(planted):
    from sklearn.decomposition._nmf import _initialize_nmf

    from spring_dist._fitting.factorize import Launch
    from spring_dist._fitting.placement import place
    from spring_dist._io.source import InMemory

    A, model = planted(200), NMF(init="nndsvd", n_shards=3)
    with place(InMemory(A), model, model._allowed) as placed:
        x = model._start(placed, 4, False)(placed, Launch(0, None, []))
    np.testing.assert_allclose(x.T, _initialize_nmf(A, 4, "nndsvd", random_state=0)[1], atol=1e-5)


def test_transform_solves_each_row(planted):
    model = NMF(4, random_state=0).fit(planted())
    new = planted(20, seed=5)
    expected = [scipy.optimize.nnls(model.components_.T, row)[0] for row in new]
    np.testing.assert_allclose(model.transform(new), expected, atol=1e-5)
    np.testing.assert_allclose(model.inverse_transform(expected), expected @ model.components_)


class Integers(prox.Prox):
    """A user's own constraint."""

    def __call__(self, x, step):
        return np.round(x)


@quiet
@pytest.mark.parametrize("step", ["metric", "lipschitz"])
def test_either_factor_takes_a_prox(planted, step):
    rng = np.random.default_rng(0)
    A = rng.dirichlet(np.full(3, 0.3), 300) @ rng.integers(0, 30, (3, 12))
    model = NMF(3, code_prox=prox.Simplex(), step=step, method="ipalm", random_state=0)
    np.testing.assert_allclose(model.fit_transform(A).sum(axis=1), 1)
    assert model.reconstruction_err_ < 0.01 * np.linalg.norm(A)
    H = model.set_params(code_prox=None, component_prox=prox.L2Ball()).fit(A).components_
    assert np.linalg.norm(H, axis=1).max() <= 1 + 1e-9 and H.min() >= 0
    H = model.set_params(component_prox=Integers()).fit(A).components_
    assert (np.round(H) == H).all() and H.any()


def test_the_budget_ends_with_a_status_and_a_warning(planted):
    seen = []
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = NMF(4, max_iter=3, tol=0, batch_size=50, callback=seen.append).fit(planted())
    assert (model.status_, model.n_iter_) == ("max_iter", 3)
    assert seen == model.history_
    assert [p.epoch for p in seen] == [1, 2, 3]
    assert 0 < seen[0].seconds < seen[2].seconds
    with pytest.warns(ConvergenceWarning, match="max_time"):
        assert NMF(4, max_time=1e-9).fit(planted()).status_ == Status.MAX_TIME


def test_a_tighter_tolerance_gives_a_more_critical_point(planted):
    for stop in ("objective", "gradient_map"):
        loose, tight = (
            NMF(4, tol=tol, stop=stop, random_state=0, max_iter=2000).fit(planted())
            for tol in (1e-2, 1e-6)
        )
        assert tight.objective_ < loose.objective_
        assert tight.gradient_map_ < loose.gradient_map_ / 10
    assert tight.history_[-1].gradient_map <= 1e-6 * tight.history_[0].gradient_map


def test_restarts_keep_the_best_fit_and_its_codes():
    A = np.random.default_rng(0).random((60, 40)) ** 8
    models = [NMF(9, init="random", random_state=seed).fit(A) for seed in range(2, 5)]
    singles = [model.objective_ for model in models]
    assert np.argmin(singles) == 1 and sorted(singles)[1] > 1.0002 * min(singles)
    model = NMF(9, init="random", random_state=2, n_init=3)
    W = model.fit_transform(A)
    np.testing.assert_array_equal(model.components_, models[np.argmin(singles)].components_)
    assert model.objective_ == pytest.approx(min(singles), rel=1e-14)  # Summed anew.
    assert objective(A, W, model.components_) == pytest.approx(min(singles))


def test_a_failed_fit_leaves_the_earlier_one(planted):
    model = NMF(4).fit(planted())
    before = model.components_
    with pytest.raises(ZeroDivisionError):
        model.set_params(callback=lambda progress: 1 / 0).fit(planted(50, 9))
    assert model.components_ is before and model.n_features_in_ == 30


@pytest.mark.parametrize(
    "bad",
    [
        {"n_components": 0},
        {"n_components": 2.5},
        {"method": "adam"},
        {"step": "fast"},
        {"step": -1.0},
        {"batch_size": 0},
        {"batch_size": 1.5},
        {"inertia": 1},
        {"restart": -2},
        {"max_iter": 0},
        {"tol": -1},
        {"max_time": 0},
        {"backend": "spark"},
        {"n_workers": 0},
        {"worker_memory": "lots"},
        {"random_state": "x"},
        {"callback": 3},
        {"alpha_W": -1},
        {"alpha_H": "other"},
        {"l1_ratio": 2},
        {"max_nonzeros": 0},
        {"init": "svd"},
        {"init": "custom"},
        {"code_prox": prox.NuclearNorm(1)},
        {"component_prox": abs},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(planted, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        NMF(2).set_params(**bad).fit(planted(10))


@pytest.mark.parametrize(
    ("name", "rank", "scikit_learns_error"), [("yaleb_32x32", 49, 0.18195), ("pbmc3k", 20, 0.55731)]
)
def test_real_data_is_fitted_as_well_as_by_scikit_learn(data_file, name, rank, scikit_learns_error):
    path = data_file(f"{name}.npz")
    if name == "pbmc3k":
        A = scipy.sparse.load_npz(path).astype(np.float32).log1p()
        norm = np.linalg.norm(A.data.astype(float))
    else:
        A = np.load(path)["X"]
        norm = np.linalg.norm(A.astype(float))
    assert NMF(rank, random_state=0).fit(A).reconstruction_err_ / norm < 1.001 * scikit_learns_error


@pytest.mark.parametrize("n_init", [1, 2])
def test_returned_codes_are_the_callers_own(planted, n_init):
    A, model = planted(), NMF(4, n_shards=3, n_init=n_init, random_state=0)
    W = model.fit_transform(A)
    before, again = W.copy(), model.transform(A)
    np.testing.assert_allclose(again, W, atol=1e-6)
    again[:] = 0
    model.fit_transform(2 * A)
    assert W.flags.owndata and np.array_equal(W, before)
