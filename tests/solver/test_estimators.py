"""The fast method's estimators against their formulas, with the codes solved by SciPy."""

from itertools import combinations, product

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import prox
from spring_dist._backends.shards import Shards
from spring_dist._backends.tree import added
from spring_dist._datafits.squared import LeastSquares, SharedGram
from spring_dist._kernels.golden_ratio import golden_ratio_rows
from spring_dist._problems.codes import attach
from spring_dist._problems.factorization import Factorization
from spring_dist._problems.matrix_shard import MatrixShard
from spring_dist._problems.terms import Batch, random_rows
from spring_dist._rows.rows import rows_of
from spring_dist._solver.estimators import ESTIMATORS, Draw
from spring_dist._solver.state import Clock

RNG = np.random.default_rng(0)
A = RNG.random((9, 6))
# The two components share no column, so that one sweep solves a code exactly.
POINTS = RNG.random((5, 6, 2)) * np.repeat(np.eye(2), 3, axis=0)
BOUNDS = [0, 4, 9]  # Unequal, so that each shard needs its own scale.
PROBLEM = Factorization(LeastSquares(), prox.NonNegative(), prox.NonNegative(), True)


def stacked(statistics):
    return np.vstack([statistics.products, statistics.gram])


class TwoShards(Shards):
    def __init__(self):
        self.shards = []
        for index in range(2):
            data = rows_of(A[BOUNDS[index] : BOUNDS[index + 1]], A.dtype)
            self.shards.append(MatrixShard(index, BOUNDS[index], data, data.scan()[0]))
            attach(self.shards[-1], PROBLEM)
        self.bounds = BOUNDS

    def map(self, function, *common):
        return [function(shard, *common) for shard in self.shards]

    def sum(self, function, *common):
        return added(*self.map(function, *common))

    def will_draw(self, *batches):
        """Fix the next batches. Returns each row's weight in them."""
        weights = np.zeros(len(A))
        for shard, rows in zip(self.shards, batches, strict=True):
            batch = Batch(np.array(rows), shard.n_rows / len(rows))
            shard.terms["X"].draw = lambda key, fraction, batch=batch: batch
            weights[shard.start + batch.chosen] = batch.scale
        return weights


def terms_at(x):
    """Each row's [a wᵀ; w wᵀ]."""
    codes = [scipy.optimize.nnls(x, row)[0] for row in A]
    return np.array([np.outer(np.r_[row, w], w) for row, w in zip(A, codes, strict=True)])


def weighted(weights, terms):
    return np.tensordot(weights, terms, 1)


@pytest.mark.parametrize("method", ["palm", "sgd", "saga", "sag", "svrg", "sarah"])
def test_each_estimator_equals_its_formula(method):
    shards, estimator, memory = TwoShards(), ESTIMATORS[method](restart=4), {}
    draw = Draw("X", (0, 0, 0), 0.4)
    first = estimator.estimate(
        shards, {"X": POINTS[0]}, draw, memory, Clock(0, needs_full_pass=True)
    )
    table, anchor, last = (terms_at(POINTS[0]) for _ in range(3))
    expected = table.sum(axis=0)
    np.testing.assert_allclose(stacked(first.value), expected, atol=1e-9)
    batches = [([0, 2], [1, 4]), ([2, 3], [0, 1]), ([1, 2], [2, 3]), ([0, 1], [3, 4])]
    for number, (x, batch) in enumerate(zip(POINTS[1:], batches, strict=True), start=1):
        weights, now = shards.will_draw(*batch), terms_at(x)
        updated = np.where(weights[:, None, None] > 0, now, table)
        expected = {
            "palm": now.sum(axis=0),
            "sgd": weighted(weights, now),
            "saga": weighted(weights, now - table) + table.sum(axis=0),
            "sag": updated.sum(axis=0),
            "svrg": weighted(weights, now - anchor) + anchor.sum(axis=0),
            "sarah": weighted(weights, now - last) + expected,
        }[method]
        is_restart = method == "palm" or (number == 4 and method != "sgd")
        found = estimator.estimate(shards, {"X": x}, draw, memory, Clock(0))
        np.testing.assert_allclose(
            stacked(found.value), now.sum(0) if is_restart else expected, atol=1e-9
        )
        assert found.rows == pytest.approx(9 if is_restart else 8 if method == "sarah" else 4)
        table, last = updated, now


@pytest.mark.parametrize(
    ("method", "is_unbiased"), [("saga", True), ("svrg", True), ("sag", False)]
)
def test_the_mean_over_every_batch_is_the_gradient(method, is_unbiased):
    estimator, draw, gradients = ESTIMATORS[method](), Draw("X", (0, 0, 0), 0.01), []
    for batch in product(combinations(range(4), 2), combinations(range(5), 1)):
        shards, memory = TwoShards(), {}
        estimator.estimate(shards, {"X": POINTS[0]}, draw, memory, Clock(0, needs_full_pass=True))
        shards.will_draw([1], [0, 3])  # So that the table's entries are of different ages.
        estimator.estimate(shards, {"X": POINTS[1]}, draw, memory, Clock(0))
        shards.will_draw(*batch)
        estimate = estimator.estimate(shards, {"X": POINTS[2]}, draw, memory, Clock(0))
        gradients.append(estimate.value.gradient(POINTS[2]))
    codes = np.array([scipy.optimize.nnls(POINTS[2], row)[0] for row in A])
    gradient = (codes @ POINTS[2].T - A).T @ codes
    assert np.allclose(np.mean(gradients, axis=0), gradient, atol=1e-9) == is_unbiased


def test_batches_reach_every_row_equally_often():
    shard = TwoShards().shards[1]
    terms = shard.terms["X"]
    batches = [terms.draw((7, number, 0), 0.4) for number in range(4000)]
    weights = np.bincount(np.concatenate([batch.chosen for batch in batches])) * batches[0].scale
    np.testing.assert_allclose(weights / 4000, 1, atol=0.06)


def test_large_batches_of_runs_reach_every_row_equally_often():
    rng = np.random.default_rng(0)
    batches = [random_rows(rng, 20_001, 7000) for _ in range(400)]
    assert all(len(np.unique(batch)) == 7000 for batch in batches)
    assert np.count_nonzero(np.diff(batches[0]) > 1) <= 2048
    shares = np.bincount(np.concatenate(batches)) / 400
    np.testing.assert_allclose(shares, 7000 / 20_001, atol=0.12)


@given(st.integers(1, 3000), st.integers(0, 2**64), st.floats(0.01, 0.5))
def test_batches_in_order_reach_every_row_before_any_twice_and_spread_evenly(n_rows, first, share):
    size = max(1, int(share * n_rows))
    batches = [
        golden_ratio_rows(n_rows, first + at, min(size, n_rows - at))
        for at in range(0, n_rows, size)
    ]
    assert sorted(np.concatenate(batches)) == list(range(n_rows))
    assert size < 100 or abs(np.mean(batches[0] < n_rows / 2) - 0.5) < 0.1


def test_sarah_restarts_with_the_given_probability():
    sarah = ESTIMATORS["sarah"](restart=0.1)
    restarts = [sarah.is_due(Draw("X", (3, number, 0), 0.5), 1) for number in range(5000)]
    assert np.mean(restarts) == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize("gamma", [1.0, 0.3])
def test_the_metric_step_solves_its_subproblem(gamma):
    x, metric, estimate = POINTS[0], terms_at(POINTS[1]).sum(0), terms_at(POINTS[2]).sum(0)
    metric[6:] *= np.eye(2)
    gradient = x @ estimate[6:] - estimate[:6]
    new = PROBLEM.step(x, SharedGram(metric[:6], metric[6:]), gradient, gamma)
    slope = gradient + (new - x) @ metric[6:] / gamma
    np.testing.assert_allclose(np.minimum(new, slope), 0, atol=1e-9)
