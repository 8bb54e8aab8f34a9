import numpy as np
import pytest
import scipy.sparse
import sklearn.decomposition

from spring_dist import SparsePCA, prox

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def blocky(n_rows=150):
    rng = np.random.default_rng(0)
    loadings = np.kron(np.diag([3.0, 2, 1]), np.ones(4))
    return rng.standard_normal((n_rows, 3)) @ loadings + 0.3 * rng.standard_normal((n_rows, 12)) + 5


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "saga", "batch_size": 40, "n_shards": 2},
        {"method": "sarah", "batch_size": 40},
        {"method": "ipalm", "step": "lipschitz", "tol": 1e-7},
        {"method": "ipalm", "step": "backtracking", "tol": 1e-7},
    ],
    ids=str,
)
def test_it_agrees_with_scikit_learn(settings):
    A = blocky()
    theirs = sklearn.decomposition.SparsePCA(3, alpha=2, method="cd", random_state=0).fit(A)
    ours = SparsePCA(3, alpha=2, random_state=0, **settings)
    codes = ours.fit_transform(A)
    assert ours.objective_ == pytest.approx(theirs.error_[-1], rel=2e-4)
    signs = np.sign(np.vecdot(ours.components_, theirs.components_))
    np.testing.assert_allclose(ours.components_ * signs[:, None], theirs.components_, atol=0.01)
    np.testing.assert_allclose(np.linalg.norm(ours.components_, axis=1), 1)
    np.testing.assert_allclose(codes * signs, theirs.transform(A), atol=0.1)
    rebuilt = theirs.inverse_transform(theirs.transform(A))
    np.testing.assert_allclose(ours.inverse_transform(codes), rebuilt, atol=0.05)


def test_code_alpha_gives_a_critical_point_of_the_papers_objective():
    A = blocky() - 5
    model = SparsePCA(3, alpha=4, code_alpha=1, tol=1e-12, max_iter=5000, random_state=0)
    W = model.fit_transform(A)
    H, residual = model.components_, W @ model.components_ - A
    assert not model.mean_.any()
    for factor, gradient, weight in ((W, residual @ H.T, 1), (H, W.T @ residual, 4)):
        assert 0 < np.count_nonzero(factor) < factor.size
        assert np.abs(gradient).max() <= weight + 1e-2
        np.testing.assert_allclose(
            gradient[factor != 0], -weight * np.sign(factor[factor != 0]), atol=1e-2
        )
    expected = (residual**2).sum() / 2 + np.abs(W).sum() + 4 * np.abs(H).sum()
    assert model.objective_ == pytest.approx(expected)


@pytest.mark.parametrize("settings", [{}, {"step": "lipschitz", "method": "saga", "max_iter": 5}])
def test_sparse_input_is_centred_like_dense(settings):
    A = np.maximum(blocky() - 6, 0)
    dense, sparse = (SparsePCA(3, alpha=0.5, random_state=0, **settings) for _ in range(2))
    expected = dense.fit_transform(A)
    np.testing.assert_allclose(sparse.fit_transform(scipy.sparse.csr_array(A)), expected, atol=1e-6)
    np.testing.assert_allclose(sparse.explained_variance_, dense.explained_variance_)


def test_without_a_penalty_the_variance_is_pcas():
    model = SparsePCA(3, alpha=0, random_state=0).fit(blocky())
    pca = sklearn.decomposition.PCA(3).fit(blocky())
    np.testing.assert_allclose(model.explained_variance_, pca.explained_variance_, rtol=1e-5)
    np.testing.assert_allclose(
        model.explained_variance_ratio_, pca.explained_variance_ratio_, rtol=1e-5
    )


def test_correlated_components_are_not_counted_twice(planted):
    A = planted()
    model, centred = SparsePCA(4, alpha=0.3, random_state=0).fit(A), A - A.mean(axis=0)
    H = model.components_
    assert np.abs(H @ H.T - np.eye(4)).max() > 0.1
    spans = [((centred @ np.linalg.pinv(H[:k]) @ H[:k]) ** 2).sum() / 399 for k in range(1, 5)]
    np.testing.assert_allclose(np.cumsum(model.explained_variance_), spans)


def test_a_prox_replaces_the_l1_term():
    model = SparsePCA(3, component_prox=prox.TopS(4), random_state=0).fit(blocky())
    np.testing.assert_array_equal(model.components_ != 0, np.kron(np.eye(3), np.ones(4)))
