import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import example, given
from hypothesis import strategies as st
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

from spring_dist import NMF, prox
from spring_dist._datafits.own_grams import OwnGrams
from spring_dist._kernels.coordinate_descent import Accuracy, Separable, coordinate_descent
from spring_dist._kernels.grams import outer_rows, times_each
from spring_dist._kernels.newton import Effort, newton
from spring_dist._kernels.proxes import apply_prox
from spring_dist._kernels.sparse import Operand
from spring_dist._losses.beta import beta_divergence
from spring_dist._rows.centred import Centred
from spring_dist._rows.observed import Pattern
from spring_dist._rows.products import SparseTile
from spring_dist._rows.rows import rows_of
from spring_dist._subproblems import exact_accuracy, improve_each, improve_packed, solver_for
from spring_dist._subproblems.penalties import Transposed, Weighted, compiled, nonnegative

seeds, dtypes = st.integers(0, 10**6), st.sampled_from([np.float32, np.float64])
THOROUGH = Accuracy(5000, 0.0)


def descend(gram, terms, targets, x, accuracy):
    penalty = terms.table(len(gram), x.dtype)
    return coordinate_descent(gram.astype(x.dtype), targets, x, penalty, accuracy)


@given(seed=seeds, rank=st.integers(1, 11), n_rows=st.integers(1, 40), dtype=dtypes)
def test_sweeps_solve_non_negative_least_squares(seed, rank, n_rows, dtype):
    rng = np.random.default_rng(seed)
    x, rows = rng.standard_normal((30, rank)), rng.standard_normal((n_rows, 30))
    codes = np.zeros((n_rows, rank), dtype)
    descend(x.T @ x, Separable(lower=0.0), (rows @ x).astype(dtype), codes, THOROUGH)
    expected = [scipy.optimize.nnls(x, row)[0] for row in rows]
    np.testing.assert_allclose(codes, expected, atol=100 * np.finfo(dtype).eps)


@given(seed=seeds, l1=st.floats(0, 3), l2=st.floats(0, 3), shares_gram=st.booleans())
def test_sweeps_meet_the_optimality_condition(seed, l1, l2, shares_gram):
    rng = np.random.default_rng(seed)
    x, targets = rng.standard_normal((20, 6)), 10 * rng.standard_normal((5, 6))
    codes, terms = rng.random((5, 6)) / 2, Separable(l1, l2, -0.4, 0.6)
    if shares_gram:
        descend(x.T @ x, terms, targets, codes, THOROUGH)
    else:
        grams = np.tile(outer_rows(x).sum(axis=0), (5, 1))
        np.testing.assert_allclose(times_each(grams, codes), codes @ x.T @ x)
        own = np.tile(x.T @ x, (5, 1, 1))
        improve_each(own, targets, codes, Weighted(terms), THOROUGH)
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
    batch, products = np.sort(rng.choice(50, 17, replace=False)), rows.products(x)
    for index, tile in rows.tiles(batch):
        np.testing.assert_allclose(products.right(tile), dense[index] @ x, atol=1e-5)
        products.add(tile, codes[index])
    np.testing.assert_allclose(products.total(), dense[batch].T @ codes[batch], atol=1e-5)
    np.testing.assert_allclose(rows.scan()[0], (dense**2).sum(axis=1), atol=1e-5)
    residuals = ((dense - codes @ x.T) ** 2).sum(axis=1)
    np.testing.assert_allclose(rows.residuals(x, codes), residuals, rtol=1e-4)
    flipped = np.concatenate([tile for _, tile in rows.transposed().dense_tiles()])
    np.testing.assert_allclose(flipped, dense.T, atol=1e-6)


@given(seeds, st.sampled_from([3, 20, 50]), dtypes)
def test_a_product_is_sampled_at_the_stored_places(seed, rank, dtype):
    rng = np.random.default_rng(seed)
    places = scipy.sparse.csr_array(rng.random((9, 14)) < rng.random((9, 1)), dtype=dtype)
    left, right = rng.random((9, rank)).astype(dtype), rng.random((14, rank)).astype(dtype)
    expected = places.toarray() * (left @ right.T)
    SparseTile.of(places).sample(left, Operand.of(right))
    np.testing.assert_allclose(places.toarray(), expected, 1e-5)


@given(seeds, st.integers(1, 9), dtypes)
def test_a_rows_sweeps_do_not_depend_on_its_neighbours(seed, rank, dtype):
    rng = np.random.default_rng(seed)
    factors, (targets, start) = rng.random((37, rank, 12)), rng.random((2, 37, rank)).astype(dtype)
    grams, terms, accuracy = factors @ factors.mT, Separable(0.1, 0.1, 0.0), Accuracy(9, 0.02)
    packed = grams[:, *np.tril_indices(rank)].astype(dtype, order="C")

    def solved(rows):
        shared, own = start[rows], start[rows]
        descend(grams[0], terms, targets[rows], shared, accuracy)
        improve_packed(packed[rows], targets[rows], own, Weighted(terms), accuracy)
        return np.hstack([shared, own])

    some = rng.permutation(37)[:5]
    np.testing.assert_array_equal(solved(np.arange(37))[some], solved(some))


@given(seeds, st.integers(1, 9), st.integers(1, 500), dtypes)
def test_rows_that_end_at_different_sweeps_keep_their_places(seed, rank, n_rows, dtype):
    rng = np.random.default_rng(seed)
    factor, (targets, start) = rng.random((rank, 12)), rng.random((2, 500, rank)).astype(dtype)
    quadratic = factor @ factor.T, Separable(lower=0.0)
    accuracy, together, alone = Accuracy(8, 0.01), start[:n_rows].copy(), start[:n_rows].copy()
    is_moving = descend(*quadratic, targets[:n_rows], together, accuracy)
    each = [
        descend(*quadratic, targets[i : i + 1], alone[i : i + 1], accuracy) for i in range(n_rows)
    ]
    np.testing.assert_array_equal(together, alone)
    np.testing.assert_array_equal(is_moving, np.concatenate(each))


def cold_problem(seed, rank, n_rows, common=0.0):
    """Components that share a common part, and noisy rows with about half of them in each."""
    rng = np.random.default_rng(seed)
    x = rng.random((4 * rank + 4, rank)) + common
    rows = (rng.random((n_rows, rank)) * (rng.random((n_rows, rank)) < 0.5)) @ x.T
    return x, rows + 0.1 * rng.standard_normal(rows.shape)


@pytest.mark.parametrize("length", [0, 1e-22, 1e-20, 1e-12, 1e12])
def test_exact_codes_bear_a_component_of_any_length(length):
    x, rows = cold_problem(0, 6, 30)
    least = sum(scipy.optimize.nnls(x[:, 1:], row)[1] ** 2 for row in rows)
    x = np.float32(x * [length, 1, 1, 1, 1, 1])
    solver = solver_for(x.T @ x, prox.Box(0), x.dtype)
    found = solver.solve(np.float32(rows) @ x, None, exact_accuracy(x.dtype))
    assert np.square(rows - found @ x.T).sum() < 1.001 * least


@pytest.mark.lengthy
def test_many_smooth_components_do_not_prolong_a_fit():
    photograph = load_sample_image("flower.jpg")[::2, ::2] / np.float32(255)
    A = extract_patches_2d(photograph, (8, 8), max_patches=60_000, random_state=0)
    fits = [NMF(60, random_state=seed).fit(A.reshape(len(A), -1)) for seed in range(8)]
    assert np.mean([fit.n_iter_ for fit in fits]) < 16


SCAN = """
import numpy as np
from spring_dist._kernels.scan import _scan, scan_rows
negatives, _ = scan_rows(np.array([1.0, -2.0]), np.array([0, 2]), np.empty(1))
print(negatives, len(_scan.launcher.stats.cache_hits))
"""


def scan_in_new_process(**variables):
    command = [sys.executable, "-c", SCAN]
    return subprocess.check_output(command, env=os.environ | variables, text=True).split()


@pytest.mark.slow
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


def test_momentum_solves_nearly_parallel_components_in_few_sweeps():
    rng = np.random.default_rng(0)
    x = rng.random((200, 6)) + 1
    codes, found = rng.random((50, 6)), np.zeros((50, 6))
    descend(
        x.T @ x, Separable(lower=0.0), codes @ x.T @ x, found, Accuracy(sweeps=100, slowdown=0.0)
    )
    np.testing.assert_allclose(found, codes, atol=1e-3)


def optimality_gap(gram, targets, codes, prox):
    """How far a proximal gradient step moves the codes, against their size."""
    step = 1 / np.linalg.eigvalsh(gram)[-1]
    moved = prox(codes - step * (codes @ gram - targets), step)
    return np.abs(moved - codes).max() / max(np.abs(codes).max(), 1e-3)


@given(
    seed=seeds,
    rank=st.integers(1, 14),
    width=st.sampled_from([1e-3, 0.05, 0.3, 1.0]),
    terms=st.sampled_from([(0, 0, 0, np.inf), (0.3, 0, -np.inf, np.inf), (0.1, 1e-9, -0.2, 0.7)]),
    noise=st.sampled_from([0, 0.3]),
)
def test_exact_codes_are_optimal_however_the_components_overlap(seed, rank, width, terms, noise):
    rng = np.random.default_rng(seed)
    x = np.exp(-((np.linspace(0, 1, 12)[:, None] - rng.random(rank)) ** 2) / width) + 1e-3
    rows = rng.random((9, rank)) @ x.T + noise * rng.standard_normal((9, 12))
    gram, penalty = x.T @ x, Weighted(Separable(*terms))
    codes = solver_for(gram, penalty, x.dtype).solve(rows @ x, None, exact_accuracy(x.dtype))
    assert optimality_gap(gram, rows @ x, codes, penalty) < 1e-7
    if terms[0] == 0:
        least = np.array([scipy.optimize.nnls(x, row, maxiter=9999)[1] for row in rows])
        excess = np.linalg.norm(rows - codes @ x.T, axis=1) - least
        assert excess.max() < 1e-5 * np.linalg.norm(rows, axis=1).max()


VECTOR_PROXES = [
    *(prox.TopS(3), prox.TopS(2, nonnegative=True), prox.L0(0.4), prox.L2Ball(0.7)),
    *(prox.GroupL2(0.8), prox.Simplex(2), prox.CappedSimplex()),
]


@given(seed=seeds, dtype=dtypes, penalty=st.sampled_from(VECTOR_PROXES), clips=st.booleans())
def test_compiled_proxes_are_the_public_ones(seed, dtype, penalty, clips):
    rng = np.random.default_rng(seed)
    x = (rng.standard_normal(rng.integers(1, 40)) * 10.0 ** rng.integers(-3, 3)).astype(dtype)
    x[rng.random(len(x)) < 0.3] = 0
    penalty = nonnegative(penalty) if clips else penalty
    expected = penalty(x[None], 0.6)[0]
    apply_prox(x, 0.6, compiled(penalty), np.empty(len(x), np.float32))
    np.testing.assert_allclose(x, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("constraint", [prox.Simplex(), prox.CappedSimplex()])
def test_the_simplex_keeps_its_total_beside_huge_entries(constraint):
    x = np.array([3e17, 1e17, 3e17])
    apply_prox(x, 1.0, compiled(constraint), np.empty(3, np.float32))
    assert x.tolist() == [0.5, 0, 0.5]


def test_top_s_keeps_s_of_equal_sizes():
    x = np.array([1.0, -1, 1, 1 + 1e-12, 0.5])
    apply_prox(x, 1.0, compiled(prox.TopS(2)), np.empty(5, np.float32))
    assert np.count_nonzero(x) == 2 and x[3] > 1 and x[4] == 0


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=40), st.integers(1, 8))
@example([1, 1e-50, 1e-60, 0], 2)
@example([3e-320, 1e-320, -2e-320], 2)
@example([1.5e308, 1.7e308, 1.6e308, 1], 2)
def test_top_s_keeps_the_largest_of_any_sizes(values, s):
    x = np.array(values)
    apply_prox(x, 1.0, compiled(prox.TopS(s)), np.empty(len(x), np.float32))
    assert np.count_nonzero(x) <= s and ((x == values) | (x == 0)).all()
    assert np.sort(abs(x))[-s:].tolist() == sorted(map(abs, values))[-s:]


@pytest.mark.slow
@given(seed=seeds, penalty=st.sampled_from(VECTOR_PROXES), of_components=st.booleans())
def test_compiled_descents_end_at_a_fixed_point(seed, penalty, of_components):
    rng = np.random.default_rng(seed)
    x, targets = rng.standard_normal((30, 5)) + 0.5, 9 * rng.standard_normal((7, 5))
    gram, given = x.T @ x, Transposed(penalty) if of_components else penalty
    found = solver_for(gram, given, x.dtype).solve(targets, 0 * targets, THOROUGH)
    assert optimality_gap(gram, targets, found, given) < 1e-6


@given(seed=seeds, width=st.sampled_from([0.05, 0.3]), far=st.sampled_from([1e-3, 1, 1e3]))
def test_codes_on_the_simplex_are_exact_for_overlapping_components(seed, width, far):
    rng, grid = np.random.default_rng(seed), np.linspace(0, 1, 60)
    x = np.exp(-(((grid[:, None] - np.linspace(0.2, 0.8, 6)) / width) ** 2))
    truth = rng.dirichlet(np.full(6, 0.3), 9)
    gram, targets = x.T @ x, far * truth @ x.T @ x
    solver = solver_for(gram, prox.Simplex(), x.dtype)
    found = solver.solve(targets, None, exact_accuracy(x.dtype))
    slopes = found @ gram - targets
    assert found.min() >= 0 and np.allclose(found.sum(axis=1), 1, rtol=0, atol=1e-14)
    # Frank and Wolfe's gap bounds the excess over the minimum.
    assert (np.vecdot(slopes, found) - slopes.min(axis=1)).max() < 1e-8 * np.abs(targets).max()
    assert far != 1 or np.abs(found - truth).max() < 1e-6


@given(seed=seeds, decades=st.sampled_from([0, 3, 6]), n_zero=st.integers(0, 2))
def test_codes_on_the_simplex_are_exact_for_components_of_any_lengths(seed, decades, n_zero):
    rng = np.random.default_rng(seed)
    x, rows = rng.random((12, 5)) ** 3, rng.random((4, 12))
    x *= 10 ** (decades * rng.random(5)) * (np.arange(5) >= n_zero)
    solver = solver_for(x.T @ x, prox.Simplex(), x.dtype)
    for row, code in zip(rows, solver.solve(rows @ x, None, exact_accuracy(x.dtype)), strict=True):
        # With the row taken from each component, a soft sum leaves the proportions exact.
        lifted = np.vstack([x - row[:, None], np.ones(5)])
        lengths = np.linalg.norm(lifted, axis=0)
        best = scipy.optimize.nnls(lifted / lengths, np.eye(13)[-1])[0] / lengths
        errors = [np.linalg.norm(x @ w - row) for w in (code, best / best.sum())]
        assert code.min() >= 0 and abs(code.sum() - 1) < 1e-14 and errors[0] < errors[1] + 1e-7


@given(seed=seeds, rank=st.sampled_from([1, 5, 18]), share=st.floats(0, 1), dtype=dtypes)
def test_each_rows_own_gram_matrix(seed, rank, share, dtype):
    rng = np.random.default_rng(seed)
    x, weights = rng.random((13, rank)).astype(dtype), np.ones((6, 13), dtype)
    weights[rng.random(weights.shape) < share] = rng.choice([0, 2.5])
    found = np.concatenate([grams for _, grams in OwnGrams(x).of(Pattern(weights, None, 6))])
    np.testing.assert_allclose(found, np.einsum("ij,jk,jl->ikl", weights, x, x), atol=1e-4)


@given(
    seed=seeds,
    rank=st.sampled_from([1, 3, 8, 13]),
    width=st.sampled_from([5, 16, 90]),
    l1=st.sampled_from([0.0, 2.0]),
    l2=st.sampled_from([0.0, 0.5]),
    upper=st.sampled_from([np.inf, 3.0]),
    start=st.sampled_from([1e-9, 1.0, 1e6]),
)
def test_codes_of_counts_are_optimal_from_any_start(seed, rank, width, l1, l2, upper, start):
    rng = np.random.default_rng(seed)
    x = rng.random((width, rank)) ** 8 + 1e-9
    counts = rng.poisson(10.0 ** rng.uniform(-2, 6, (20, 1)) * rng.random((20, rank)) ** 4 @ x.T)
    listed = SparseTile.of_dense(counts.astype(float))
    np.testing.assert_array_equal(listed.csr().toarray(), counts)
    codes, push = np.minimum(start * rng.random((20, rank)), upper), x.sum(axis=0) + l1
    terms = push[None], np.full((1, rank), l2), np.outer([0, 0, upper], np.ones(rank))
    effort = Effort(1, 100, negligible=1e-19)
    newton(beta_divergence(1), (*listed[:3], np.empty(0)), x, *terms, codes, effort)
    pull = counts / np.maximum(codes @ x.T, 1e-300) @ x
    slopes = 1 - pull / (push + l2 * codes)
    assert np.abs(slopes[(codes > 0) & (codes < upper)]).max(initial=0) < 1e-5
    assert slopes[codes == 0].min(initial=0) > -1e-5
    assert slopes[codes == upper].max(initial=0) < 1e-5
