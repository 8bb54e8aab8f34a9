"""`absent_weight`: sparse weights that give what the same weights give when dense."""

import numpy as np
import pytest
import scipy.sparse

from spring_dist import NMF

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def clicks(seed=0):
    rng = np.random.default_rng(seed)
    chances = rng.random((80, 3)) ** 3 @ rng.random((3, 50)) ** 3
    return scipy.sparse.csr_array(1.0 * (rng.random((80, 50)) < 2 * chances))


@pytest.mark.parametrize("loss", ["frobenius", "kullback-leibler"])
@pytest.mark.parametrize("layout", [scipy.sparse.csr_array, lambda A: A.toarray()])
def test_absent_entries_weigh_what_they_would_in_dense_weights(loss, layout):
    """Some clicks have no weight stored, some zeros have one, and some weights are zero."""
    A, weights = clicks(), scipy.sparse.csr_array(3 * clicks() + clicks(1))
    weights.data[::7] = 0
    weights.eliminate_zeros()
    weights.data[::11] = 0
    whole = np.full(A.shape, 0.3)
    whole[weights.tocoo().coords] = weights.data

    def objective(codes, H):
        a, m = A.toarray(), codes @ H
        each = (a - m) ** 2 / 2 if loss == "frobenius" else scipy.special.kl_div(a, m + 1e-300)
        return np.sum(whole * each)

    keywords = {"beta_loss": loss, "random_state": 0, "tol": 1e-7, "shrinkage": 0}
    ours, dense = NMF(3, absent_weight=0.3, **keywords), NMF(3, **keywords)
    codes = ours.fit_transform(layout(A), weights=weights)
    assert ours.objective_ == pytest.approx(objective(codes, ours.components_), rel=1e-6)
    dense.set_params(init="custom").fit(A, H=ours.components_, weights=whole)
    assert ours.objective_ == pytest.approx(dense.objective_, rel=1e-4)
    dense.components_ = ours.components_
    expected = dense.transform(A, weights=whole)
    np.testing.assert_allclose(ours.transform(layout(A), weights=weights), expected, atol=1e-6)


def test_clicks_whose_absent_entries_do_not_count_are_refused():
    with pytest.raises(ValueError, match=r"every entry that counts is 1.*absent_weight=1"):
        NMF(3).fit(clicks(), weights=5 * clicks())
    with pytest.raises(ValueError, match=r"every entry that counts is 1.*absent='zero'"):
        NMF(3, absent="missing").fit(clicks())


@pytest.mark.parametrize(
    ("keywords", "weights"),
    [({}, None), ({}, np.ones((80, 50))), ({"absent": "missing"}, clicks())],
)
def test_absent_weight_needs_absent_weights(keywords, weights):
    with pytest.raises(ValueError, match="absent_weight"):
        NMF(3, absent_weight=1, **keywords).fit(clicks(), weights=weights)
