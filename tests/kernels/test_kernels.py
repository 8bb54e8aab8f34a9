import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from spring_dist._kernels.packed import descend_each, outer_rows, times_each
from spring_dist._kernels.sweeps import Accuracy, Quadratic, Separable, sweep_orders
from spring_dist._rows.centred import Centred
from spring_dist._rows.rows import rows_of

seeds, dtypes = st.integers(0, 10**6), st.sampled_from([np.float32, np.float64])
THOROUGH = Accuracy(5000, 0.0)


@given(seed=seeds, rank=st.integers(1, 11), n_rows=st.integers(1, 40), dtype=dtypes)
def test_sweeps_solve_non_negative_least_squares(seed, rank, n_rows, dtype):
    rng = np.random.default_rng(seed)
    x, rows = rng.standard_normal((30, rank)), rng.standard_normal((n_rows, 30))
    codes = np.zeros((n_rows, rank), dtype)
    quadratic = Quadratic(x.T @ x, Separable(lower=0.0), np.dtype(dtype))
    quadratic.descend((rows @ x).astype(dtype), codes, THOROUGH)
    expected = [scipy.optimize.nnls(x, row)[0] for row in rows]
    np.testing.assert_allclose(codes, expected, atol=100 * np.finfo(dtype).eps)


@given(seed=seeds, l1=st.floats(0, 3), l2=st.floats(0, 3), shares_gram=st.booleans())
def test_sweeps_meet_the_optimality_condition(seed, l1, l2, shares_gram):
    rng = np.random.default_rng(seed)
    x, targets = rng.standard_normal((20, 6)), 10 * rng.standard_normal((5, 6))
    codes, terms = rng.random((5, 6)) / 2, Separable(l1, l2, -0.4, 0.6)
    if shares_gram:
        Quadratic(x.T @ x, terms, codes.dtype).descend(targets, codes, THOROUGH)
    else:
        grams = np.tile(outer_rows(x).sum(axis=0), (5, 1))
        np.testing.assert_allclose(times_each(grams, codes), codes @ x.T @ x)
        descend_each(grams, targets, codes, np.array(terms), sweep_orders(6), *THOROUGH)
    free = codes - (codes @ x.T @ x + l2 * codes - targets)
    fixed_point = np.clip(np.sign(free) * np.maximum(np.abs(free) - l1, 0), -0.4, 0.6)
    np.testing.assert_allclose(codes, fixed_point, atol=1e-9)


@given(
    seed=seeds,
    rank=st.sampled_from([1, 3, 16, 33, 70]),
    dtype=dtypes,
    is_sparse=st.booleans(),
    is_centred=st.booleans(),
)
def test_products_match_numpy(seed, rank, dtype, is_sparse, is_centred):
    rng = np.random.default_rng(seed)
    dense = rng.random((50, 23)) * (rng.random((50, 23)) < 0.2)
    rows = rows_of(scipy.sparse.csr_array(dense) if is_sparse else dense, np.dtype(dtype))
    if is_centred:
        rows, dense = Centred(rows, dense.mean(axis=0)), dense - dense.mean(axis=0)
    x, codes = rng.random((23, rank)).astype(dtype), rng.random((50, rank)).astype(dtype)
    batch, products = rows.draw(rng, 17), rows.products(x)
    for index, tile in rows.tiles(batch):
        np.testing.assert_allclose(products.right(tile), dense[index] @ x, atol=1e-5)
        products.add(tile, codes[index])
    np.testing.assert_allclose(products.total(), dense[batch].T @ codes[batch], atol=1e-5)
    np.testing.assert_allclose(rows.scan()[0], (dense**2).sum(axis=1), atol=1e-5)
    residuals = ((dense - codes @ x.T) ** 2).sum(axis=1)
    np.testing.assert_allclose(rows.residuals(x, codes), residuals, rtol=1e-4)
    flipped = np.concatenate([tile for _, tile in rows.transposed().dense_tiles()])
    np.testing.assert_allclose(flipped, dense.T, atol=1e-6)


SCAN = """
import numpy as np
from spring_dist._kernels.scan import scan_rows
negatives = scan_rows(np.array([1.0, -2.0]), np.array([0, 2]), np.empty(1))
print(negatives, len(scan_rows.stats.cache_hits))
"""


def scan_in_new_process(**variables):
    command = [sys.executable, "-c", SCAN]
    return subprocess.check_output(command, env=os.environ | variables, text=True).split()


def test_the_cache_is_used_and_its_damage_survived(tmp_path):
    assert scan_in_new_process(NUMBA_CACHE_DIR=str(tmp_path)) == ["1", "0"]
    assert scan_in_new_process(NUMBA_CACHE_DIR=str(tmp_path)) == ["1", "1"]
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:40])
    assert scan_in_new_process(NUMBA_CACHE_DIR=str(tmp_path)) == ["1", "0"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a folder that even root cannot write")
def test_kernels_work_with_nowhere_to_cache():
    only_there = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert scan_in_new_process(NUMBA_CACHE_DIR="/proc/none", **only_there) == ["1", "0"]


def test_inertia_solves_nearly_parallel_components_in_few_sweeps():
    rng = np.random.default_rng(0)
    x = rng.random((200, 6)) + 1
    codes, found = rng.random((50, 6)), np.zeros((50, 6))
    quadratic = Quadratic(x.T @ x, Separable(lower=0.0), x.dtype)
    quadratic.descend(codes @ x.T @ x, found, Accuracy(sweeps=100, slowdown=0.0))
    np.testing.assert_allclose(found, codes, atol=1e-3)
