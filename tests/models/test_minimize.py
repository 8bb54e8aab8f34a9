import numpy as np
import pytest
import scipy.sparse

from spring_dist import Block, check_gradients, minimize, prox

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((200, 5))
Y = X @ np.arange(5.0) + RNG.standard_normal(200)
RIDGE = np.linalg.solve(X.T @ X + 3 * np.eye(5), X.T @ Y)


def ridge(start=None, data=(X, Y), **block):
    """The arguments of `minimize`. They are closures, like functions from a notebook."""

    def loss(x, rows):
        return np.sum((rows[0] @ x["w"] - rows[1]) ** 2) / 2

    def gradient(x, rows):
        return rows[0].T @ (rows[0] @ x["w"] - rows[1])

    block = {"gradient": gradient, "prox": prox.SquaredL2(3)} | block
    return loss, {"w": Block(np.zeros(5) if start is None else start, **block)}, data


def three_blocks():
    """Sparse weights, an intercept, and an outlier for each row, each with its own estimator."""
    y = Y + 7 + 40 * (np.arange(200) % 25 == 0)

    def residual(x, rows):
        return rows[0] @ x["w"] + x["b"] + x["outlier"] - rows[1]

    blocks = {
        "w": Block(np.zeros(5), lambda x, r: r[0].T @ residual(x, r), prox.L1(20), method="saga"),
        "b": Block(0.0, lambda x, r: residual(x, r).sum(), method="sarah", batch_size=50),
        "outlier": Block(np.zeros(200), residual, prox.L1(4), per_row=True, lipschitz=1),
    }
    return lambda x, rows: np.sum(residual(x, rows) ** 2) / 2, blocks, (X, y)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["saga", "svrg", "sarah", "sag", "sgd"])
def test_variance_reduction_reaches_the_optimum_at_a_constant_step(method):
    settings = {"step": 4e-4, "batch_size": 10, "max_iter": 80, "tol": 0, "n_shards": 2}
    result = minimize(*ridge(), method=method, random_state=0, n_workers=1, **settings)
    distance = np.abs(result["w"] - RIDGE).max()
    assert 0.2 > distance > 1e-2 if method == "sgd" else distance < 1e-7


@pytest.mark.parametrize("step", ["auto", "lipschitz", "backtracking", "theory"])
@pytest.mark.parametrize("method", ["palm", "sarah"])
@pytest.mark.parametrize("lipschitz", [None, 300, lambda x, rows: np.linalg.norm(rows[0], 2) ** 2])
def test_every_step_rule_converges(step, method, lipschitz):
    settings = {"step": step, "method": method, "batch_size": 50, "random_state": 0}
    result = minimize(*ridge(lipschitz=lipschitz), **settings)
    assert result.status == "converged"
    np.testing.assert_allclose(result["w"], RIDGE, atol=5e-3)


def test_three_blocks_reach_a_critical_point():
    loss, blocks, (_, y) = three_blocks()
    result = minimize(loss, blocks, (X, y), batch_size=40, tol=1e-12, random_state=0, n_shards=3)
    residual = X @ result["w"] + result["b"] + result["outlier"] - y
    np.testing.assert_array_equal(np.flatnonzero(result["outlier"]), np.arange(0, 200, 25))
    np.testing.assert_allclose(residual[::25], -4, atol=1e-3)
    np.testing.assert_allclose((X.T @ residual)[1:], -20, atol=1e-2)
    assert abs(residual.sum()) < 1e-2
    penalties = 20 * np.abs(result["w"]).sum() + 4 * np.abs(result["outlier"]).sum()
    assert result.objective == pytest.approx(residual @ residual / 2 + penalties)


def test_three_blocks_give_the_same_result_on_every_backend(backend):
    settings = {"batch_size": 40, "max_iter": 6, "random_state": 0, "n_shards": 2, "n_workers": 2}
    found = minimize(*three_blocks(), backend=backend, **settings)
    expected = minimize(*three_blocks(), **settings | {"n_workers": 1})
    for name, value in expected.blocks.items():
        np.testing.assert_allclose(found[name], value, atol=1e-9)


def test_a_users_exception_comes_back_with_its_traceback(backend):
    def faulty_gradient(x, rows):
        raise KeyError("my mistake")

    with pytest.raises(KeyError, match="my mistake") as caught:
        minimize(*ridge(gradient=faulty_gradient), backend=backend, n_workers=1)
    assert "faulty_gradient" in str(caught.getrepr(style="native"))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("method", ["palm", "auto", "saga"])
def test_backtracking_never_rises_with_constants_of_1_and_a_million(order, method):
    scales = {"soft": 1.0, "stiff": 1e3}

    def residual(x, rows):
        return (
            sum(s * rows[:, i] * x[name] for i, (name, s) in enumerate(scales.items())) - rows[:, 2]
        )

    blocks = {
        name: Block(1.0, lambda x, rows, i=i, s=s: s * rows[:, i] @ residual(x, rows))
        for i, (name, s) in list(enumerate(scales.items()))[::order]
    }
    data = X / np.linalg.norm(X, axis=0)
    result = minimize(
        lambda x, rows: np.sum(residual(x, rows) ** 2) / 2,
        blocks,
        data,
        step="backtracking",
        method=method,
        random_state=0,
    )
    assert (np.diff([p.objective for p in result.history]) <= 0).all()
    assert result.objective == pytest.approx(
        np.linalg.lstsq(data[:, :2], data[:, 2])[1] / 2, rel=1e-3
    )


def test_the_gradient_map_is_the_papers():
    L = np.linalg.norm(X, 2) ** 2
    result = minimize(*ridge(prox=prox.L1(30), lipschitz=L), method="palm", max_iter=2, n_shards=2)
    w, gamma = result["w"], 1 / (2 * L)
    free = w - gamma * X.T @ (X @ w - Y)
    mapped = (w - np.sign(free) * np.maximum(np.abs(free) - 30 * gamma, 0)) / gamma
    assert result.gradient_map == pytest.approx(np.linalg.norm(mapped))


def test_the_gradient_map_can_be_the_stopping_rule_without_moving_the_blocks():
    settings = {"batch_size": 40, "random_state": 0, "n_shards": 2}
    result = minimize(*three_blocks(), stop="gradient_map", tol=1e-5, **settings)
    norms = [p.gradient_map for p in result.history]
    assert norms[-1] <= 1e-5 * max(norms) < norms[-2]
    unwatched = minimize(*three_blocks(), tol=0, max_iter=5, **settings)
    assert [p.objective for p in unwatched.history] == [p.objective for p in result.history[:5]]


def test_the_guard_survives_a_wrong_lipschitz_constant():
    np.testing.assert_allclose(minimize(*ridge(lipschitz=5))["w"], RIDGE, atol=1e-2)


def test_an_unguarded_divergence_is_an_error():
    with pytest.raises(FloatingPointError, match="diverged"):
        minimize(*ridge(prox=None), step=10.0)


def test_float32_and_sparse_data_are_kept_and_the_start_is_untouched():
    start = np.zeros(5, np.float32)
    result = minimize(*ridge(start, (scipy.sparse.coo_array(np.float32(X)), np.float32(Y))))
    assert result["w"].dtype == np.float32 and not start.any()
    np.testing.assert_allclose(result["w"], RIDGE, atol=1e-2)


def test_a_table_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="larger batch_size"):
        minimize(*ridge(), method="saga", batch_size=1, worker_memory="10kB", n_workers=1)


def test_the_checker_finds_a_wrong_gradient_and_a_mean():
    assert max(check_gradients(*three_blocks()).values()) < 1e-5
    with pytest.raises(ValueError, match="block 'w'"):
        check_gradients(*ridge(gradient=lambda x, rows: -rows[0].T @ rows[1]))
    _, blocks, data = ridge()
    with pytest.raises(ValueError, match="sum over the rows"):
        check_gradients(lambda x, r: np.mean((r[0] @ x["w"] - r[1]) ** 2), blocks, data)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (ridge(gradient=lambda x, rows: np.zeros(4)), r"gradient of block 'w' has shape \(4,\)"),
        (ridge(gradient=lambda x, rows: x["w"].fill(1)), "read-only"),
        (ridge(data=(X, Y[1:])), "equal numbers of rows"),
        (ridge(data=(X, Y * np.nan)), "nan at the start"),
        (ridge(per_row=True), "200 rows"),
        (ridge(np.full(5, np.inf)), "finite"),
        (ridge(prox="l1"), "prox of block 'w'"),
        (ridge(method="adam"), "method of block 'w'"),
        ((lambda x, rows: rows[1], *ridge()[1:]), "one number"),
        ((ridge()[0], {}, X), "blocks must be"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        minimize(*arguments)
