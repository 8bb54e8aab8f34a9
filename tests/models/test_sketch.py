"""The fit to a sketch, with which the default start ends."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_sample_image

from spring_dist import NMF
from spring_dist._solver.sketched import fit_product


def loss_of(A, x):
    return sum(scipy.optimize.nnls(x, row)[1] ** 2 for row in A)


@pytest.fixture(scope="module")
def overlapping():
    rng = np.random.default_rng(0)
    return rng.random((300, 8)) ** 2 @ rng.random((8, 500)) ** 2 + rng.random((300, 500)) / 10


@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0, 1e-12]))
def test_a_fit_to_a_product_ends_at_a_stationary_point(seed, rank, tol):
    rng = np.random.default_rng(seed)
    left, right = rng.random((30, 6)) ** 4, rng.random((20, 6)) ** 4
    x, codes, _ = fit_product(left, right, rng.random((20, rank)), 120, tol)
    A = left @ right.T
    for own, other, target in (x, codes, A), (codes, x, A.T):
        slope = (own @ other.T - target.T) @ other
        step = np.maximum(own - slope / np.square(other).sum(axis=0), 0) - own
        assert np.linalg.norm(step @ other.T) < 3e-3 * np.linalg.norm(A)


def test_momentum_does_not_drive_the_components_scales_apart():
    rng = np.random.default_rng(0)
    left, right = (np.c_[rng.random((n, 10)) ** 2, rng.random((n, 15)) / 5] for n in (300, 200))
    start = rng.random((200, 20))
    early, last = (fit_product(left, right, start, n, 1e-12).x for n in (2, 100))
    growth = last.sum(axis=0) / early.sum(axis=0)
    assert growth.max() < 5 * growth.min()


def test_it_is_the_same_on_any_threads():
    rng = np.random.default_rng(0)
    A = rng.random((3000, 20)) ** 2 @ rng.random((20, 300)) + rng.random((3000, 300)) / 9
    alone, shared = (NMF(20, n_shards=3, n_workers=n, random_state=0).fit(A) for n in (1, 3))
    assert alone.phases_[0].name == "sketch"
    np.testing.assert_array_equal(shared.components_, alone.components_)


def test_it_saves_most_epochs_and_ends_no_higher(overlapping):
    near, far = (NMF(8, init=init, random_state=0).fit(overlapping) for init in (None, "nndsvda"))
    assert near.n_iter_ < far.n_iter_ / 2
    assert near.objective_ < 1.001 * far.objective_


@pytest.mark.lengthy
def test_a_rank_near_half_the_columns_ends_as_low_as_from_a_plain_start():
    windows = sliding_window_view(load_sample_image("flower.jpg")[..., 1], (16, 16))
    A = windows[::3, ::4].reshape(-1, 256).astype(np.float32)
    default, plain = (NMF(112, init=init, random_state=0).fit(A) for init in (None, "nndsvda"))
    assert default.objective_ < 1.005 * plain.objective_


def test_it_gives_way_to_max_time(overlapping):
    model = NMF(8, random_state=0, max_time=1e-9)
    with pytest.warns(match="max_time"):
        hurried = model.fit(overlapping).history_[0].objective
    assert hurried > 1.05 * NMF(8, random_state=0).fit(overlapping).history_[0].objective


@pytest.mark.parametrize("shape", [(300, 500), (900, 100)])
def test_it_is_the_same_for_a_full_sparse_matrix_and_any_shards(planted, shape):
    A = planted(*shape, rank=6)
    dense = NMF(6, random_state=0, n_shards=1).fit(A)
    listed = NMF(6, random_state=0, n_shards=3).fit(scipy.sparse.csr_array(A))
    np.testing.assert_allclose(listed.components_, dense.components_, atol=1e-5)


@pytest.mark.slow
def test_kinds_of_row_that_the_sketch_missed_still_get_components():
    rng = np.random.default_rng(0)
    kinds = rng.random((8, 120)) ** 3
    rows = np.repeat(np.arange(8), [9000, 6000, 4980, 4, 4, 4, 4, 4])
    A = kinds[rows] * (1 + rng.random((len(rows), 1))) + 0.02 * rng.random((len(rows), 120))
    for seed in range(3):
        x = NMF(8, random_state=seed).fit(A).components_.T
        assert loss_of(A[-20:], x) < 0.01 * np.square(A[-20:]).sum()


@pytest.mark.parametrize("is_wide", [True, False])
def test_it_keeps_a_faint_component_of_two_rows_or_columns(is_wide):
    rng = np.random.default_rng(0)
    parts = rng.random((7, length := 1500 if is_wide else 1100)) ** 3
    parts[5:] = 0
    parts[5, 300:302] = parts[6, 900:902] = 1.0
    A = rng.random((200, 7)) ** 2 @ parts + 0.002 * rng.random((200, length))
    A, noise = (A if is_wide else A.T), A.size * 0.002**2 / 12 / 2
    models = [NMF(7, random_state=seed).fit(A) for seed in range(3)]
    assert [phase.name for phase in models[0].phases_].count("sketch") == 1 + is_wide
    # Without one of the two, the objective would be some 400 times the noise.
    assert max(model.history_[0].objective for model in models) < 30 * noise
