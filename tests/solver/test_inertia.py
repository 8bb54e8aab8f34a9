"""The moves between and within steps, against their formulas."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import NMF, prox
from spring_dist._backends.team import Team, in_turn
from spring_dist._gradients import Estimator
from spring_dist._problems.curved import Curved
from spring_dist._problems.divergences import divergence_of
from spring_dist._problems.factorization import Factorization
from spring_dist._solver.state import Clock
from spring_dist._solver.update import BlockUpdate, Step

seeds, POSITIVE = st.integers(0, 10**6), prox.NonNegative()


@given(seeds, st.floats(0, 1))
def test_following_through_is_the_optimized_gradient_method(seed, share):
    curvatures, start = np.random.default_rng(seed).random((2, 5))
    shards = SimpleNamespace(sum=lambda _, estimator, point, name: (curvatures * point[name], 1))

    def rule(now):
        return Step(now.point["x"] - now.estimate.value, 1.0)

    update = BlockUpdate("x", 0, Estimator(), 1.0, rule, None, follow_through=share)
    point, memories, x, y = {"x": start}, {}, start, start
    for k in range(1, 9):
        update.advance(shards, point, memories, Clock(0, streak=k - 1))
        new = y - curvatures * y
        x, y = new, new + k / (k + 3) * (new - x + share * (new - y))
        np.testing.assert_allclose(point["x"], x, atol=1e-12)


@given(seeds)
def test_inertia_leaves_out_growth_only_where_the_scale_is_free(seed):
    rng = np.random.default_rng(seed)
    previous = 0.1 + rng.random((7, 3))
    x = previous * (0.5 + rng.random(3))
    free = Factorization(POSITIVE, POSITIVE, True)
    np.testing.assert_allclose(free.extrapolated(x, previous, 0.9), x)
    for other in (prox.L1(1), prox.Box(0, 5), prox.Simplex()):
        for held in (Factorization(other, POSITIVE, True), Factorization(POSITIVE, other, True)):
            np.testing.assert_allclose(
                held.extrapolated(x, previous, 0.9), 1.9 * x - 0.9 * previous
            )


@given(seeds)
def test_remixing_carries_on_a_move_within_the_span_and_no_other(seed):
    rng, problem = np.random.default_rng(seed), Factorization(POSITIVE, POSITIVE, True)
    x, ahead = 0.1 + rng.random((2, 20, 3))
    x /= x.sum(axis=0)
    within = x @ (np.eye(3) - rng.dirichlet(np.ones(3), 3).T) / 9  # It changes no column's sum.
    across = scipy.linalg.null_space(np.c_[x, np.ones(20)].T) @ rng.random((16, 3)) / 99
    previous = (x - within - across) * (0.5 + rng.random(3))
    found = problem.remixed(ahead, x, problem.remixing(x, previous, in_turn), 0.4)
    np.testing.assert_allclose(found - ahead, 0.4 * within, atol=2e-5)


def test_remixing_in_pieces_is_the_plain_formula():
    rng, problem = np.random.default_rng(0), Factorization(POSITIVE, POSITIVE, True)
    x, previous, ahead = rng.random((3, 9000, 30)) * (rng.random((9000, 30)) < 0.5)
    mixing = np.linalg.lstsq(x, x - previous * x.sum(axis=0) / previous.sum(axis=0))[0]
    found = problem.remixed(ahead, x, problem.remixing(x, previous, (team := Team(2)).map), 0.4)
    team.close()
    np.testing.assert_allclose(found, ahead + 0.4 * (x @ mixing) * (x > 0), atol=1e-4)


def test_no_component_of_tall_data_shrinks_away(data_file):
    A = np.load(data_file("fashion_mnist.npz"))["X"].astype(np.float32) / 255
    norms = np.linalg.norm(NMF(49, random_state=0, n_shards=2).fit(A).components_, axis=1)
    assert norms.min() > 0.05 * np.median(norms)


@given(seeds, st.floats(0, 2))
def test_one_step_raises_a_lone_count_to_its_best_value(seed, l1):
    count, exposure, shortfall = 1 + np.random.default_rng(seed).random((3, 6, 1))
    best = count / (exposure + l1)
    x, problem = best / shortfall, Curved(POSITIVE, POSITIVE, True, divergence_of(1))
    curvature = count / x**2
    targets = problem.targets(curvature, x, exposure - count / x, prox.L1(l1))
    assert (targets - l1) / curvature == pytest.approx(best)
