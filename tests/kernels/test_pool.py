"""The pool runs every task once, and sharing work among threads changes no kernel's result."""

import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import psutil
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import NMF
from spring_dist._kernels import arrays, dense, pool
from spring_dist._kernels.multiplicative import rise_of_powers, times_power
from spring_dist._kernels.scan import is_canonical
from spring_dist._rows.columns import kept_columns
from spring_dist._rows.products import SparseProducts, SparseTile

seeds = st.integers(0, 10**6)


@pool.parallel
def count(task, n_tasks, seat, visits, seats, spins):
    for _ in range(spins):
        visits[task] = max(np.sqrt(visits[task] * visits[task]), 0)
    visits[task] += 1
    seats[task] = seat


@contextmanager
def threads(size):
    """That many real ones, however few cores there are."""
    with closing(pool.Pool(size)) as own, pool.using(own):
        yield


def visited(n_tasks, spins=0):
    visits, seats = np.zeros(n_tasks), np.zeros(n_tasks, int)
    count(n_tasks, visits, seats, spins)
    assert (visits == 1).all()
    return set(seats)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_each_task_runs_once_whether_the_helpers_are_awake_or_asleep(size):
    with threads(size):
        for number in range(600):
            assert visited(1 + number % 40) <= set(range(size))
            time.sleep(0.004 * (number % 100 == 0))
        assert len(visited(50, spins=200_000)) > (size > 1)


def test_pools_in_two_threads_do_not_meet():
    def work(_):
        with threads(2):
            return all(visited(9, 10) <= {0, 1} for _ in range(200))

    with ThreadPoolExecutor(2) as both:
        assert all(both.map(work, range(2)))


def test_a_closed_pool_leaves_no_thread():
    before = {thread.id for thread in psutil.Process().threads()}
    with threads(6):
        visited(50, spins=100_000)
        helpers = {thread.id for thread in psutil.Process().threads()} - before
    time.sleep(0.1)
    assert helpers
    assert not helpers & {thread.id for thread in psutil.Process().threads()}


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_finishes_its_parents_kernels_alone():
    def in_child():
        visited(20)
        pool.current_pool().close()
        with threads(2):
            visited(20)

    with threads(3):
        visited(50, spins=10_000)
        child = multiprocessing.get_context("fork").Process(target=in_child)
        child.start()
        child.join(60)
    assert child.exitcode == 0


def test_memory_is_used_again_only_once_no_view_of_it_is_left():
    shape, dtype = (300, 300), np.dtype("f4")
    with threads(1):
        view = pool.empty(shape, dtype)[5:].T
        address = view.ctypes.data - 5 * 300 * 4
        assert not np.shares_memory(view, other := pool.empty(shape, dtype))
        del view
        assert pool.empty(shape, dtype).ctypes.data == address != other.ctypes.data


@given(seeds, st.sampled_from([1, 70, 1500]), st.sampled_from([5, 30]))
def test_dense_results_do_not_depend_on_the_threads(seed, height, rank):
    rng = np.random.default_rng(seed)
    a, x, w = (rng.random(s, "f") for s in [(height, 203), (203, rank), (height, rank)])
    rows = np.sort(rng.choice(height, 1 + height // 2, replace=False))

    def results():
        products = dense.matmul(a, x, less=w, floor=45.0), dense.transposed_matmul(a, w)
        sums = arrays.column_sums(a), arrays.combination(a, 1, a, -0.5)
        return *products, *sums, arrays.rows_at(a, rows), arrays.padded(a)[:, :203]

    with threads(5):
        shared = results()
    expected = np.maximum(a @ x - w, 45), a.T @ w, [a.sum(axis=0)], a / 2, a[rows], a
    for ours, alone, plain in zip(shared, results(), expected, strict=True):
        np.testing.assert_array_equal(ours, alone)
        np.testing.assert_allclose(ours, plain, rtol=1e-5)


@given(seeds, st.sampled_from([2, 7]), st.sampled_from([20, 3000]))
def test_sparse_totals_by_groups_of_rows_and_ranges_of_columns(seed, size, width):
    rng = np.random.default_rng(seed)
    whole = rng.random((900, width), "f")
    whole *= whole < 5 * rng.random((900, 1)) ** 3 / np.sqrt(1 + np.arange(width))
    rows, left = np.flatnonzero(rng.random(900) < 0.8), rng.random((900, 30), "f")
    with threads(size):
        products = SparseProducts(np.zeros((width, 30), "f"))
        for some in rows, rows[:9]:
            tile = SparseTile.of(scipy.sparse.csr_array(whole))._replace(rows=some)
            products.add(tile, left[some])
        total = products.total()
    expected = whole[rows].T @ left[rows] + whole[rows[:9]].T @ left[rows[:9]]
    np.testing.assert_allclose(total, expected, rtol=1e-4)


@given(seeds)
def test_chosen_columns_are_kept_and_scaled(seed):
    rng = np.random.default_rng(seed)
    whole, scales = rng.poisson(0.4, (9, 12)) * 1.0, rng.poisson(1.0, 12) + np.eye(12)[0]
    kept = kept_columns(scales)(scipy.sparse.csr_array(whole))
    np.testing.assert_array_equal(kept.toarray(), (whole * scales)[:, scales > 0])
    assert is_canonical(kept.indptr, kept.indices, kept.shape[1])


@pytest.mark.parametrize("indices", [[1, 1, 0], [1, 0, 2], [-1, 0, 2], [0, 1, 3]])
def test_columns_that_repeat_fall_or_lie_outside_are_found(indices):
    assert not is_canonical(np.array([0, 2, 2, 3], "i4"), np.array(indices, "i4"), 3)


@given(seeds, st.sampled_from([-1.5, -1.0, 0.3, 2.0]))
def test_float32_powers_and_logarithms_keep_their_digits(seed, exponent):
    x = 10 ** np.random.default_rng(seed).uniform(-15, 15, (40, 1)).astype("f")
    ones = np.ones_like(x)
    np.testing.assert_allclose(times_power(ones, x, exponent), x.astype(float) ** exponent, 2e-5)
    logs = [rise_of_powers(ones[:1], ones[:1], row[None], 0.0) for row in x]
    np.testing.assert_allclose(logs, np.log(x[:, 0].astype(float)), rtol=3e-7, atol=2e-7)


def tall(n_rows=9000):
    rng = np.random.default_rng(0)
    parts = rng.random((24, 300), np.float32) * (rng.random((24, 300)) < 0.08)
    return rng.random((n_rows, 24), np.float32) @ parts + rng.random((n_rows, 300), np.float32) / 9


@pytest.mark.parametrize("keywords", [{}, {"max_nonzeros": 30}, {"alpha_W": 1e-4}])
def test_shards_on_threads_end_where_shards_in_turn_do(keywords):
    alone, together = (
        NMF(24, n_shards=4, n_workers=n, random_state=0, **keywords).fit_transform(tall())
        for n in (1, 4)
    )
    np.testing.assert_array_equal(together, alone)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "loss", ["frobenius", pytest.param("kullback-leibler", marks=pytest.mark.lengthy)]
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_many_threads_share_one_shard_and_end_where_one_does(layout, loss):
    A = layout(np.floor(tall(3000)))
    one, many = (
        NMF(33, beta_loss=loss, n_workers=n, max_iter=3, random_state=0).fit(A) for n in (1, 32)
    )
    assert [worker["shards"] for worker in many._workers] == [1]
    assert many.objective_ == pytest.approx(one.objective_, rel=2e-3)
