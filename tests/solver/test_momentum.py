"""The moves between and within steps, against their formulas."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import NMF, prox
from spring_dist._datafits.newton import NewtonModel
from spring_dist._datafits.squared import LeastSquares
from spring_dist._problems.factorization import Factorization
from spring_dist._solver.estimators import Estimator
from spring_dist._solver.loop import BlockUpdate
from spring_dist._solver.momentum import Nesterov
from spring_dist._solver.phases import FixedBatch
from spring_dist._solver.state import Clock
from spring_dist._solver.steps import Step

seeds, POSITIVE = st.integers(0, 10**6), prox.NonNegative()


@given(seeds, st.floats(0, 1))
def test_over_relaxation_is_the_optimized_gradient_method(seed, share):
    curvatures, start = np.random.default_rng(seed).random((2, 5, 1))
    shards = SimpleNamespace(sum=lambda _, estimator, point, name: (curvatures * point[name], 1))

    def rule(now):
        return Step(now.point["x"] - now.estimate.value)

    update = BlockUpdate("x", 0, Estimator(), FixedBatch(), Nesterov(over_relaxation=share), rule)
    point, memories, x, y = {"x": start}, {}, start, start
    for k in range(1, 9):
        update.advance(shards, point, memories, Clock(0, since_restart=k - 1))
        new = y - curvatures * y
        x, y = new, new + k / (k + 3) * (new - x + share * (new - y))
        np.testing.assert_allclose(point["x"], x, atol=1e-12)


@given(seeds)
def test_momentum_leaves_out_growth_only_where_the_scale_is_free(seed):
    rng = np.random.default_rng(seed)
    previous = 0.1 + rng.random((7, 3))
    x = previous * (0.5 + rng.random(3))
    free = Factorization(LeastSquares(), POSITIVE, POSITIVE, True)
    np.testing.assert_allclose(free.extrapolate(x, previous, 0.9), x)
    for other in (prox.L1(1), prox.Box(0, 5), prox.Simplex()):
        for held in (
            Factorization(LeastSquares(), other, POSITIVE, True),
            Factorization(LeastSquares(), POSITIVE, other, True),
        ):
            np.testing.assert_allclose(held.extrapolate(x, previous, 0.9), 1.9 * x - 0.9 * previous)


def test_no_component_of_tall_data_shrinks_away(data_file):
    A = np.load(data_file("fashion_mnist.npz"))["X"].astype(np.float32) / 255
    norms = np.linalg.norm(NMF(49, random_state=0, n_shards=2).fit(A).components_, axis=1)
    assert norms.min() > 0.05 * np.median(norms)


@given(seeds, st.floats(0, 2))
def test_one_step_raises_a_lone_count_to_its_best_value(seed, l1):
    count, exposure, shortfall = 1 + np.random.default_rng(seed).random((3, 6, 1))
    best = count / (exposure + l1)
    x, model = best / shortfall, NewtonModel(None, None, exponents=(1.0, 0.0))
    curvature = count / x**2
    targets = model.targets(curvature, x, exposure - count / x, prox.L1(l1))
    assert (targets - l1) / curvature == pytest.approx(best)
