"""The paper's methods against a plain transcription of it, on the same batches."""

import math

import numpy as np
import pytest

from spring_dist import NMF
from spring_dist._problems.factors import FactorTerms
from spring_dist._solver import estimators

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

RNG = np.random.default_rng(1)
A, W0, H0 = RNG.random((16, 12)), RNG.random((16, 3)), RNG.random((3, 12))
SEED, NONZEROS, SHARE = 5, 7, 0.25


@pytest.fixture
def drawn(monkeypatch):
    """The batch and the restart of each round and block, as the solver draws them."""
    batches, restarts = {}, {}
    draw, decide = FactorTerms.draw, estimators._restarts

    def recording_draw(terms, key, fraction):
        batch = draw(terms, key, fraction)
        if batch.chosen is not None:
            offset = terms.shard.start if terms.name == "X" else 0
            batches.setdefault(key[1:], set()).update(batch.chosen + offset)
        return batch

    def recording_decide(restart, draw, age):
        return restarts.setdefault(draw.key[1:], decide(restart, draw, age))

    monkeypatch.setattr(FactorTerms, "draw", recording_draw)
    monkeypatch.setattr(estimators, "_restarts", recording_decide)
    return batches, restarts


def term_gradients(block, factors):
    """∇Fᵢ for every i. X is the paper's dictionary, and Y its coefficients, transposed."""
    data, own, other = (A, *factors) if block == 0 else (A.T, *factors[::-1])
    return np.array([np.outer(own @ o - a, o) for a, o in zip(data, other, strict=True)])


def five_power_iterations(matrix, key):
    v = np.random.default_rng(key).standard_normal(len(matrix))
    v /= np.linalg.norm(v)
    for _ in range(5):
        v = matrix @ v / np.linalg.norm(matrix @ v)
    return np.linalg.norm(matrix @ v)


def project(block, x):
    x = np.maximum(x, 0)
    return x * (x >= np.sort(x, axis=0)[-NONZEROS]) if block == 0 else x


def transcription(method, epochs, batches, restarts, warm_up=True, theory=False, inertia=0.0):
    """Algorithm 1. Returns the objective after each epoch, and the dictionary."""
    factors, previous = [H0.T, W0], [H0.T, W0]
    tables, running, objectives, spent, k, largest = [None, None], [None, None], [], 0.0, 0, 0.0
    is_full = method in ("palm", "ipalm")
    while int(spent) < epochs:
        k, began = k + 1, spent
        now = "sgd" if began < 1 and warm_up and not is_full else method
        for block in range(2):
            momentum = (k - 1) / (k + 2) if method == "ipalm" else inertia
            x, previous[block] = (
                factors[block] + momentum * (factors[block] - previous[block]),
                factors[block],
            )
            factors[block] = x
            g, other = term_gradients(block, factors), factors[1 - block]
            n, key = len(g), (k - 1, block)
            B = list(range(n)) if is_full else sorted(batches[key])
            scale, cost = n / len(B), len(B) / n
            if now == "sgd":
                estimate = scale * g[B].sum(0)
            elif is_full or tables[block] is None or restarts.get(key):
                estimate, tables[block], cost = g.sum(0), g, 1
            elif now == "saga":
                estimate = scale * (g - tables[block])[B].sum(0) + tables[block].sum(0)
                tables[block][B] = g[B]
            elif now == "sag":
                tables[block][B] = g[B]
                estimate = tables[block].sum(0)
            elif now == "svrg":
                estimate, cost = (
                    scale * (g - tables[block])[B].sum(0) + tables[block].sum(0),
                    2 * cost,
                )
            else:
                estimate, cost = scale * (g - tables[block])[B].sum(0) + running[block], 2 * cost
                tables[block] = g
            running[block] = estimate
            L = five_power_iterations(scale * other[B].T @ other[B], (SEED, *key, 0, 2))
            share = {"palm": 1, "ipalm": 0.9, "sarah": 1 / 2, "sgd": (int(began) + 1) ** -0.5}
            gamma = share.get(now, 1 / 3) / L
            if theory:
                L = largest = max(L, largest)
                b, p = len(B), 1 / SHARE
                V = (
                    6 * L**2 / b + 134 * n * L**2 / b**2 / (b / 2 / n)
                    if now == "saga"
                    else 2 * L**2 * (1 + p)
                )
                gamma = math.sqrt(L**2 / V**2 + 16 / V) / 16 - L / (16 * V)
            factors[block] = project(block, x - gamma * estimate)
            spent += cost / 2
        if int(spent) > int(began):
            objectives.append(np.sum((A - factors[1] @ factors[0].T) ** 2) / 2)
    return objectives, factors[0]


def fit(method, **keywords):
    settings = {"step": "lipschitz", "batch_size": SHARE, "max_iter": 9, "tol": 0, "n_workers": 1}
    model = NMF(3, max_nonzeros=NONZEROS, init="custom", method=method, random_state=SEED)
    return model.set_params(**settings | keywords).fit(A, W=W0, H=H0)


def assert_same(model, expected):
    np.testing.assert_allclose([p.objective for p in model.history_], expected[0], rtol=1e-9)
    np.testing.assert_allclose(model.components_, expected[1].T, atol=1e-9)


@pytest.mark.parametrize("method", ["palm", "ipalm", "sgd", "saga", "sag", "svrg", "sarah"])
def test_iterates_match_the_paper(method, drawn):
    assert_same(fit(method), transcription(method, 9, *drawn))


@pytest.mark.parametrize("method", ["saga", "sarah"])
def test_iterates_with_inertia_and_no_warm_up(method, drawn):
    model = fit(method, inertia=0.3, warm_up=False)
    assert_same(model, transcription(method, 9, *drawn, warm_up=False, inertia=0.3))


@pytest.mark.parametrize("method", ["saga", "sarah"])
def test_theory_takes_the_first_theorems_step(method, drawn):
    model = fit(method, step="theory")
    assert_same(model, transcription(method, 9, *drawn, warm_up=False, theory=True))


def test_theory_refuses_a_method_that_it_does_not_cover():
    with pytest.raises(ValueError, match="covers the methods"):
        fit("sgd", step="theory")


@pytest.mark.parametrize("method", ["palm", "saga", "sarah"])
def test_shards_change_the_dictionarys_step_by_rounding_only(method, drawn):
    """Over two shards the first step sums to the same gradient and Lipschitz constant."""
    model = fit(method, n_shards=2, batch_size=1.0, warm_up=False, max_iter=1)
    alone = fit(method, batch_size=1.0, warm_up=False, max_iter=1)
    np.testing.assert_allclose(model.components_, alone.components_, atol=1e-12)


def test_a_table_that_cannot_fit_is_refused_with_the_remedy():
    with pytest.raises(MemoryError, match=r"tables need .* MB.*'sarah'"):
        fit("saga", worker_memory=4000)


def test_the_history_counts_oracle_calls():
    assert [p.oracle_calls for p in fit("palm", max_iter=3).history_] == [32, 64, 96]
