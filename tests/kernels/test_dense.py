import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from llvmlite.binding import get_host_cpu_features

from spring_dist._kernels import supports
from spring_dist._rows.products import _NarrowProducts, dense_products

LAYOUTS = np.ascontiguousarray, np.asfortranarray, lambda tile: np.repeat(tile, 2, axis=1)[:, ::2]


def check(seed, heights, width, rank, types, layout=LAYOUTS[0]):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((width, rank)).astype(types[1])
    products, expected = _NarrowProducts(x), np.zeros(x.shape)
    rounding = 500 * np.finfo(x.dtype).eps
    for height in heights:
        tile = layout(rng.standard_normal((height, width)).astype(types[0]))
        left = layout(rng.standard_normal((height, rank)).astype(x.dtype))
        right = products.right(tile)
        assert right.dtype == x.dtype
        assert right.flags.c_contiguous
        np.testing.assert_allclose(right, np.float64(tile) @ x, atol=rounding)
        products.add(tile, left)
        expected += np.float64(tile).T @ left
    np.testing.assert_allclose(products.total(), expected, atol=rounding)


@given(
    seed=st.integers(0, 10**6),
    heights=st.lists(st.sampled_from([0, 1, 2, 3, 4, 63, 65, 130]), max_size=3),
    width=st.sampled_from([1, 2, 7, 64, 257, 515]),
    rank=st.sampled_from([3, 8, 100]),
    types=st.sampled_from([("f4", "f4"), ("f8", "f8"), ("f4", "f8")]),
    layout=st.sampled_from(LAYOUTS),
)
def test_products_match_numpy_at_every_edge(seed, heights, width, rank, types, layout):
    check(seed, heights, width, rank, types, layout)


@pytest.mark.skipif(not get_host_cpu_features().get("avx2"), reason="the CPU has no AVX2")
def test_they_match_in_the_narrower_strips_of_avx2():
    cpu = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    script = f"import runpy; runpy.run_path({__file__!r})['check'](0, [70, 5], 259, 37, 'ff')"
    subprocess.run([sys.executable, "-c", script], env=os.environ | cpu, check=True)


def test_a_rows_product_does_not_depend_on_its_place():
    rng = np.random.default_rng(0)
    tile, products = rng.random((11, 300), "f"), _NarrowProducts(rng.random((300, 8), "f"))
    alone = [products.right(row[None])[0] for row in tile]
    np.testing.assert_array_equal(products.right(tile), alone)


def test_long_sums_of_equal_terms_keep_their_digits():
    """They round the same way at each step, so one running sum would be off by 1e-3."""
    tenth = np.float32(0.1)
    products = _NarrowProducts(np.ones((100_000, 8), "f"))
    np.testing.assert_allclose(products.right(np.full((1, 100_000), tenth)), 1e4, rtol=2e-5)
    products = _NarrowProducts(np.ones((64, 8), "f"))
    for _ in range(100):
        products.add(np.full((4096, 64), tenth), np.ones((4096, 8), "f"))
    np.testing.assert_allclose(products.total(), 40960, rtol=2e-5)


def listed(x):
    """Whether or not it pays."""
    with mock.patch.object(supports, "_DENSE_COST", 100.0):
        return supports.Supports.of(x, 1000)


@given(
    seed=st.integers(0, 10**6),
    height=st.sampled_from([0, 1, 7, 24, 47, 48, 49, 130]),
    width=st.sampled_from([1, 7, 143, 144, 145, 151, 288, 515]),
    rank=st.sampled_from([1, 3, 8, 13, 100]),
    density=st.sampled_from([0, 0.02, 0.3, 1]),
    types=st.sampled_from([("f4", "f4"), ("f8", "f8"), ("f4", "f8")]),
    layout=st.sampled_from(LAYOUTS),
)
def test_skipping_zeros_matches_numpy(seed, height, width, rank, density, types, layout):
    rng = np.random.default_rng(seed)
    x = (rng.standard_normal((width, rank)) * (rng.random((width, rank)) < density)).astype(
        types[1]
    )
    tile = layout(rng.standard_normal((height, width)).astype(types[0]))
    found = listed(layout(x)).multiply(tile)
    assert found.dtype == x.dtype
    np.testing.assert_allclose(found, np.float64(tile) @ x, atol=500 * np.finfo(x.dtype).eps)


def test_skipping_zeros_keeps_the_digits_of_a_long_sum():
    found = listed(np.ones((100_000, 8), "f")).multiply(np.full((1, 100_000), np.float32(0.1)))
    np.testing.assert_allclose(found, 1e4, rtol=2e-5)


@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_a_diverged_factor_shows_in_the_product(wild):
    x = np.eye(200, 20, dtype="f")
    x[150, 3] = wild
    is_finite = np.isfinite(listed(x).multiply(np.ones((50, 200), "f")))
    assert (is_finite == (np.arange(20) != 3)).all()


@pytest.mark.parametrize(
    ("height", "rank", "density", "skips"),
    [(600, 50, 0.1, True), (600, 50, 0.9, False), (10, 50, 0.1, False), (600, 5, 0.1, False)],
)
def test_zeros_are_skipped_where_that_pays(monkeypatch, height, rank, density, skips):
    monkeypatch.setattr(supports, "_DENSE_COST", 1.0)
    monkeypatch.setattr(supports, "_multiply", spy := mock.Mock(wraps=supports._multiply))
    rng = np.random.default_rng(0)
    x, tile = np.float32(rng.random((300, rank)) < density), rng.random((height, 300), "f")
    np.testing.assert_allclose(dense_products(x).right(tile), tile @ x, rtol=1e-5)
    assert spy.called == skips
