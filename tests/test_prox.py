from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import prox

seeds, steps = st.integers(0, 10**6), st.floats(0.01, 5)
close = 1e-9


def rows_satisfy(test):
    return lambda y: all(test(row) for row in y)


# Each convex map, with its value and its domain written out independently.
CONVEX = [
    (prox.NonNegative(), lambda y: 0, lambda y: (y >= 0).all()),
    (prox.Box(-0.3, 0.8), lambda y: 0, lambda y: ((y >= -0.3) & (y <= 0.8)).all()),
    (prox.L1(0.7), lambda y: 0.7 * np.abs(y).sum(), None),
    (prox.SquaredL2(0.7), lambda y: 0.35 * (y**2).sum(), None),
    (prox.ElasticNet(0.4, 2), lambda y: 0.4 * np.abs(y).sum() + (y**2).sum(), None),
    (prox.GroupL2(0.9), lambda y: 0.9 * np.linalg.norm(y, axis=1).sum(), None),
    (prox.GroupL2(0.9, axis=0), lambda y: 0.9 * np.linalg.norm(y, axis=0).sum(), None),
    (prox.L2Ball(1.5), lambda y: 0, rows_satisfy(lambda r: r @ r <= 2.25 + close)),
    (prox.L2Ball(axis=None), lambda y: 0, lambda y: (y**2).sum() <= 1 + close),
    (prox.Simplex(2), lambda y: 0, rows_satisfy(lambda r: min(r) >= 0 and abs(sum(r) - 2) < close)),
    (prox.CappedSimplex(), lambda y: 0, rows_satisfy(lambda r: min(r) >= 0 and sum(r) < 1 + close)),
    (prox.NuclearNorm(0.8), lambda y: 0.8 * np.linalg.norm(y, "nuc"), None),
]


@pytest.mark.slow
@pytest.mark.parametrize(("operator", "value", "is_feasible"), CONVEX, ids=lambda v: repr(v)[:12])
@given(seed=seeds, step=steps)
def test_convex_maps_meet_their_optimality_condition(operator, value, is_feasible, seed, step):
    """y = prox(x) exactly if (x − y)/step is a subgradient at y."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((3, 4)) * rng.choice([0.1, 1, 3])
    y = operator(x, step)
    assert is_feasible is None or is_feasible(y)
    assert operator.value(y) == pytest.approx(value(y))
    for reach in np.repeat([1e-3, 0.1, 3], 20):
        z = y + reach * rng.standard_normal(x.shape) * (rng.random(x.shape) < 0.5)
        if is_feasible is not None:
            z = operator(z, 1.0)
            assert is_feasible(z)
        assert value(z) >= value(y) + np.vdot(x - y, z - y) / step - close


@given(seed=seeds)
def test_projections_reach_all_of_their_set(seed):
    """The test above draws its rivals from the map itself, so the map must not shrink the set."""
    inside = np.random.default_rng(seed).dirichlet(np.ones(4), 3)
    cases = [(prox.Simplex(), inside), (prox.CappedSimplex(), inside), (prox.L2Ball(), inside)]
    cases += [(prox.CappedSimplex(), inside / 3), (prox.Box(0, 1), inside)]
    cases += [(prox.L2Ball(2), 2 * inside / np.linalg.norm(inside, axis=1, keepdims=True))]
    for operator, x in cases:
        np.testing.assert_allclose(operator(x, 1.0), x, atol=1e-12)


@given(seed=seeds, step=steps)
def test_l0_matches_brute_force(seed, step):
    x = np.random.default_rng(seed).standard_normal(5)
    candidates = [x * np.array(keep) for keep in product([0, 1], repeat=5)]
    best = min(candidates, key=lambda y: step * 0.3 * np.count_nonzero(y) + (x - y) @ (x - y) / 2)
    np.testing.assert_array_equal(prox.L0(0.3)(x, step), best)
    assert prox.L0(0.3).value(best) == 0.3 * np.count_nonzero(best)


@given(seed=seeds, s=st.integers(1, 7), nonnegative=st.booleans())
def test_top_s_matches_brute_force(seed, s, nonnegative):
    x = np.random.default_rng(seed).standard_normal((2, 6))
    for row, found in zip(x, prox.TopS(s, nonnegative)(x, 1.0), strict=True):
        allowed = np.maximum(row, 0) if nonnegative else row
        supports = (np.isin(range(6), kept) for kept in combinations(range(6), min(s, 6)))
        best = min((allowed * kept for kept in supports), key=lambda y: np.sum((row - y) ** 2))
        np.testing.assert_array_equal(found, best)


@given(seed=seeds, most=st.integers(1, 6), total=st.floats(0, 3))
def test_the_sparse_simplex_matches_brute_force(seed, most, total):
    def on(support, row):
        y = np.zeros(5)
        y[list(support)] = prox.Simplex(total)(row[list(support)], 1.0)
        return y

    x = np.random.default_rng(seed).standard_normal((2, 5)) / 2
    found = prox.Simplex(total, max_nonzeros=most)(x, 1.0)
    for row, own in zip(x, found, strict=True):
        candidates = (on(support, row) for support in combinations(range(5), min(most, 5)))
        best = min(candidates, key=lambda y: np.sum((row - y) ** 2))
        np.testing.assert_allclose(own, best, atol=1e-7)
    by_columns = prox.Simplex(total, max_nonzeros=most, axis=0)(x.T, 1.0)
    np.testing.assert_array_equal(by_columns, found.T)


@given(seed=seeds, step=steps, delta=st.sampled_from([1e-4, 0.01, 1]))
def test_min_volume_matches_brute_force(seed, step, delta):
    """Each singular value has up to two local minima, and the map must take the lower."""
    rng, penalty = np.random.default_rng(seed), prox.MinVolume(0.1, delta)
    x = rng.standard_normal((3, 5))

    def volume(y):
        return 0.05 * np.linalg.slogdet(np.eye(3) + y @ y.T / delta)[1]

    def cost(y):
        return step * volume(y) + np.sum((y - x) ** 2) / 2

    y, values = penalty(x, step), np.linalg.svd(x, compute_uv=False)
    grid = np.linspace(0, 1, 5000)[:, None] ** 3 * values
    costs = step * 0.05 * np.log1p(grid**2 / delta) + (grid - values) ** 2 / 2
    assert penalty.value(y) == pytest.approx(volume(y))
    assert cost(y) <= costs.min(axis=0).sum() + close
    assert all(cost(y) <= cost(y + move) for move in 1e-3 * rng.standard_normal((10, 3, 5)))
    np.testing.assert_array_equal(penalty(x, 0.0), x)


NONCONVEX = [prox.L0(np.float64(1)), prox.TopS(2), prox.Simplex(max_nonzeros=2)]
NONCONVEX += [prox.MinVolume(np.float64(1), np.float64(1))]


@pytest.mark.parametrize("operator", [c[0] for c in CONVEX] + NONCONVEX)
def test_maps_keep_the_dtype_and_leave_the_input(operator):
    x = np.random.default_rng(0).standard_normal((3, 4)).astype(np.float32)
    x[1] = 0
    before = x.copy()
    y = operator(x, 0.5)
    assert y.dtype == np.float32
    assert np.isfinite(y).all()
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: prox.L1(-1), "weight"),
        (lambda: prox.ElasticNet(1, np.nan), "l2"),
        (lambda: prox.Box(2, 1), "lower"),
        (lambda: prox.TopS(0), "s must"),
        (lambda: prox.L2Ball("1"), "radius"),
        (lambda: prox.Simplex(-1, max_nonzeros=2), "total"),
        (lambda: prox.Simplex(max_nonzeros=0), "max_nonzeros"),
        (lambda: prox.Simplex(max_nonzeros=1.5), "max_nonzeros"),
        (lambda: prox.MinVolume(-1), "weight"),
        (lambda: prox.MinVolume(1, delta=0), "delta"),
    ],
)
def test_bad_parameters_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
