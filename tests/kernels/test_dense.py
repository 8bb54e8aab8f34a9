import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from llvmlite.binding import get_host_cpu_features

from spring_dist._rows.products import DenseProducts

LAYOUTS = np.ascontiguousarray, np.asfortranarray, lambda tile: np.repeat(tile, 2, axis=1)[:, ::2]


def check(seed, heights, width, rank, types, layout=LAYOUTS[0]):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((width, rank)).astype(types[1])
    products, expected = DenseProducts(x), np.zeros(x.shape)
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
    tile, products = rng.random((11, 300), "f"), DenseProducts(rng.random((300, 8), "f"))
    alone = [products.right(row[None])[0] for row in tile]
    np.testing.assert_array_equal(products.right(tile), alone)


def test_long_sums_of_equal_terms_keep_their_digits():
    """They round the same way at each step, so one running sum would be off by 1e-3."""
    tenth = np.float32(0.1)
    products = DenseProducts(np.ones((100_000, 8), "f"))
    np.testing.assert_allclose(products.right(np.full((1, 100_000), tenth)), 1e4, rtol=2e-5)
    products = DenseProducts(np.ones((64, 8), "f"))
    for _ in range(100):
        products.add(np.full((4096, 64), tenth), np.ones((4096, 8), "f"))
    np.testing.assert_allclose(products.total(), 40960, rtol=2e-5)
