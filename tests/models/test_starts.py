"""The default start, and the sketch that many starts share."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics.pairwise import cosine_similarity

from spring_dist import NMF, ConsensusNMF
from spring_dist._fitting import sketch, starts
from spring_dist._fitting.factorize import Launch
from spring_dist._fitting.spectrum import SQUARES
from spring_dist._io.source import InMemory
from spring_dist._models.base import Beside
from spring_dist._solver import fast
from spring_dist._solver.timer import Timer


@contextmanager
def placed_for(model, A, row_weights=None):
    with model._placed(InMemory(A), model.n_components, Beside(row_weights)) as placed:
        yield placed


def start_of(A, rank, **keywords):
    with placed_for(model := NMF(rank, **keywords), A) as placed:
        return model._start(placed, rank, False)(placed, Launch(0, Timer(0, None), []))


@pytest.fixture(scope="module")
def topics():
    """Eight of equal strength, so that each singular vector mixes them all."""
    rng = np.random.default_rng(0)
    truth = rng.dirichlet([0.05] * 400, 8)
    truth /= np.linalg.norm(truth, axis=1, keepdims=True)
    return rng.poisson(60 * rng.dirichlet([0.1] * 8, 900) @ truth).astype(float), truth


@pytest.mark.parametrize("beta", [2, 1])
@pytest.mark.parametrize("layout", [np.float32, scipy.sparse.csr_array])
def test_the_default_start_already_tells_topics_apart(topics, layout, beta):
    A, truth = topics

    def worst_match(init):
        x = start_of(layout(A), 8, init=init, beta_loss=beta)
        return cosine_similarity(truth, x.T).max(axis=1).min()

    assert worst_match(None) > 0.95 > worst_match("nndsvda")


def test_the_default_start_follows_the_units_and_not_the_shards(topics):
    x = start_of(topics[0], 5, n_shards=1)
    np.testing.assert_allclose(start_of(1e6 * topics[0], 5, n_shards=3), 1e3 * x, 1e-6, 1e-12)


@given(
    st.tuples(st.integers(1, 12), st.integers(1, 12)),
    st.integers(1, 14),
    st.sampled_from([0.0, 0.1, 1.0]),
    st.sampled_from([2, 1]),
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_any_shape_has_starts_and_more_do_no_harm(shape, rank, density, beta):
    rng = np.random.default_rng(rank)
    A = rng.random(shape) * (rng.random(shape) < density)
    x = start_of(A, rank, beta_loss=beta)
    assert x.shape == (shape[1], rank) and np.isfinite(x).all() and x.min() >= 0
    one, three = (NMF(rank, beta_loss=beta, n_init=n, random_state=0).fit(A) for n in (1, 3))
    assert three.objective_ <= 1.001 * one.objective_ + 1e-6 * A.sum()


def test_a_sketch_holds_the_weighted_rows(planted):
    A, weights = planted(90, noise=0), np.arange(90.0) % 4
    with placed_for(NMF(4, n_shards=3), A, weights) as placed:
        left, found, *_ = sketch.SharedSketch.of(
            placed, 4, 0, SQUARES, sketch.FOR_A_CONSENSUS
        ).sketch
    np.testing.assert_allclose(left @ found.vectors.T, np.sqrt(weights[:, None]) * A, atol=1e-6)


def test_rows_drawn_by_leverage_stand_for_all():
    rng = np.random.default_rng(0)
    rows = rng.random((2000, 3)) * rng.pareto(1.5, (2000, 1))
    draws = [sketch.leverage_sample(rows, 200, rng)(rows) for _ in range(100)]
    assert 100 < np.mean([len(draw) for draw in draws]) < 210
    np.testing.assert_allclose(np.mean([d.T @ d for d in draws], axis=0), rows.T @ rows, rtol=5e-3)


def test_further_starts_differ_and_only_the_best_is_finished():
    A, heard = np.random.default_rng(0).random((200, 40)) ** 8, []
    single = NMF(6, random_state=0, n_shards=1).fit(A)
    with mock.patch.object(fast, "solve_codes", wraps=fast.solve_codes) as exact_passes:
        model = NMF(6, n_init=6, random_state=0, n_workers=1, callback=heard.append).fit(A)
    assert exact_passes.call_count == 1
    firsts = [progress.objective for progress in heard if progress.epoch == 1]
    assert firsts[0] == pytest.approx(single.history_[0].objective)
    assert len(np.unique(np.round(firsts, 4))) == 6
    assert model.objective_ < single.objective_
    W, H = model.transform(A), model.components_
    assert model.objective_ == pytest.approx(np.square(A - W @ H).sum() / 2)
    step = 0.5 / np.linalg.norm(W.T @ W, 2)
    move = H - np.maximum(H - step * W.T @ (W @ H - A), 0)
    assert model.gradient_map_ == pytest.approx(np.linalg.norm(move) / step, rel=1e-4)


@pytest.mark.parametrize(
    ("keywords", "n_sketches"),
    [({}, 1), ({"init": "random"}, 0), ({"resample": "rows"}, 0), ({"beta_loss": 1}, 0)],
)
def test_a_consensus_uses_a_sketch_only_of_its_own_problem(planted, keywords, n_sketches):
    with mock.patch.object(sketch, "spectrum", wraps=sketch.spectrum) as sketches:
        ConsensusNMF(2, n_init=3, random_state=0, **keywords).fit(planted(60))
    assert sketches.call_count == n_sketches


@given(st.integers(0, 10**6), st.integers(1, 9), st.sampled_from([1, 1e-2, 1e-4, 1e-7, 0]))
def test_the_nearest_rotation_is_one_however_flat_the_matrix(seed, rank, least):
    left, right = np.linalg.qr(np.random.default_rng(seed).standard_normal((2, rank, rank)))[0]
    matrix = left * np.linspace(1, least, rank) @ right
    found = starts._nearest_rotation(matrix)
    np.testing.assert_allclose(found.T @ found, np.eye(rank), atol=1e-6)
    assert np.vdot(found, matrix) == pytest.approx(scipy.linalg.svdvals(matrix).sum())
