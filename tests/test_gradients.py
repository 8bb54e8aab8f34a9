"""The fast method's estimators against their formulas, with the codes solved by SciPy."""

from itertools import combinations, product

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import prox
from spring_dist._backends.tree import added
from spring_dist._gradients import ESTIMATORS, Draw
from spring_dist._kernels.dealing import scattered
from spring_dist._kernels.sweeps import Accuracy
from spring_dist._problems import factorization
from spring_dist._problems.factorization import Factorization, MatrixShard, Visit
from spring_dist._problems.on_shards import attach
from spring_dist._problems.terms import Batch
from spring_dist._rows.rows import rows_of

RNG = np.random.default_rng(0)
A = RNG.random((9, 6))
POINTS = RNG.random((5, 6, 2))
BOUNDS = [0, 4, 9]  # Unequal, so that each shard needs its own scale.
PROBLEM = Factorization(prox.NonNegative(), prox.NonNegative(), True)
EXACT = Accuracy(2000, 0.0)


@pytest.fixture(autouse=True)
def exact_inner_solves(monkeypatch):
    monkeypatch.setattr(Visit.__new__, "__defaults__", (False, True, EXACT, True, np.inf))
    monkeypatch.setattr(factorization, "_STEP_ACCURACY", EXACT)


class TwoShards:
    def __init__(self):
        self.shards = []
        for index in range(2):
            data = rows_of(A[BOUNDS[index] : BOUNDS[index + 1]], A.dtype)
            self.shards.append(MatrixShard(index, BOUNDS[index], data, data.scan()[0]))
            attach(self.shards[-1], PROBLEM)

    def sum(self, function, *common):
        return added(*(function(shard, *common) for shard in self.shards))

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
    first = estimator.estimate(shards, {"X": POINTS[0]}, draw, memory, refresh=True)
    table, anchor, last = (terms_at(POINTS[0]) for _ in range(3))
    expected = table.sum(axis=0)
    np.testing.assert_allclose(first.value, expected, atol=1e-9)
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
        found = estimator.estimate(shards, {"X": x}, draw, memory, refresh=False)
        np.testing.assert_allclose(found.value, now.sum(0) if is_restart else expected, atol=1e-9)
        assert found.calls == pytest.approx(9 if is_restart else 8 if method == "sarah" else 4)
        table, last = updated, now


@pytest.mark.parametrize(
    ("method", "is_unbiased"), [("saga", True), ("svrg", True), ("sag", False)]
)
def test_the_mean_over_every_batch_is_the_gradient(method, is_unbiased):
    estimator, draw, gradients = ESTIMATORS[method](), Draw("X", (0, 0, 0), 0.01), []
    for batch in product(combinations(range(4), 2), combinations(range(5), 1)):
        shards, memory = TwoShards(), {}
        estimator.estimate(shards, {"X": POINTS[0]}, draw, memory, refresh=True)
        shards.will_draw([1], [0, 3])  # So that the table's entries are of different ages.
        estimator.estimate(shards, {"X": POINTS[1]}, draw, memory, refresh=False)
        shards.will_draw(*batch)
        estimate = estimator.estimate(shards, {"X": POINTS[2]}, draw, memory, refresh=False)
        gradients.append(PROBLEM.gradient(POINTS[2], estimate.value))
    codes = np.array([scipy.optimize.nnls(POINTS[2], row)[0] for row in A])
    gradient = (codes @ POINTS[2].T - A).T @ codes
    assert np.allclose(np.mean(gradients, axis=0), gradient, atol=1e-9) == is_unbiased


def test_batches_reach_every_row_equally_often():
    terms = TwoShards().shards[1].terms["X"]
    batches = [terms.draw((7, number, 0), 0.4) for number in range(4000)]
    weights = np.bincount(np.concatenate([batch.chosen for batch in batches])) * batches[0].scale
    np.testing.assert_allclose(weights / 4000, 1, atol=0.06)


@given(st.integers(1, 3000), st.integers(0, 2**64), st.floats(0.01, 0.5))
def test_dealt_batches_reach_every_row_before_any_twice_and_spread_evenly(n_rows, first, share):
    size = max(1, int(share * n_rows))
    batches = [
        scattered(n_rows, first + at, min(size, n_rows - at)) for at in range(0, n_rows, size)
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
    new = PROBLEM.step(x, estimate, metric, gamma, lambda f, items: list(map(f, items)))
    slope = x @ estimate[6:] - estimate[:6] + (new - x) @ metric[6:] / gamma
    np.testing.assert_allclose(np.minimum(new, slope), 0, atol=1e-9)
