import numpy as np
import pytest
import scipy.sparse

from spring_dist import RobustPCA

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

RNG = np.random.default_rng(0)
LOW = RNG.standard_normal((300, 3)) @ RNG.standard_normal((3, 80))
SPIKES = (
    (RNG.random(LOW.shape) < 0.08) * RNG.choice([-1, 1], LOW.shape) * RNG.uniform(5, 20, LOW.shape)
)
A = LOW + SPIKES + 0.02 * RNG.standard_normal(LOW.shape)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n_components": 8},
        {"method": "saga", "batch_size": 60, "n_shards": 2},
        {"method": "svrg", "batch_size": 60},
        {"method": "sarah", "batch_size": 60},
        {"method": "ipalm", "step": "lipschitz"},
    ],
    ids=str,
)
def test_it_separates_planted_outliers(settings):
    model = RobustPCA(3, random_state=0).set_params(**settings)
    W = model.fit_transform(A)
    assert np.linalg.norm(model.inverse_transform(W) - LOW) < 0.02 * np.linalg.norm(LOW)
    np.testing.assert_array_equal(np.abs(model.outliers(A, W)) > 1, SPIKES != 0)


def test_it_reaches_the_convex_problems_optimum():
    """Stable principal component pursuit, by singular value thresholding."""
    B, low = A[:60, :40], np.zeros((60, 40))
    for _ in range(1500):
        left, values, right = np.linalg.svd(low + np.clip(B - low, -0.5, 0.5), full_matrices=False)
        low = left * np.maximum(values - 4, 0) @ right
    model = RobustPCA(10, threshold=0.5, alpha=4, tol=1e-10, random_state=0)
    W = model.fit_transform(scipy.sparse.csr_array(B))
    np.testing.assert_allclose(W @ model.components_, low, atol=5e-3)
    S = model.outliers(B)
    expected = (
        ((B - low - S) ** 2).sum() / 2 + 0.5 * np.abs(S).sum() + 4 * np.linalg.norm(low, "nuc")
    )
    assert model.objective_ == pytest.approx(expected, rel=1e-4)
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(B - W @ model.components_))


def test_a_figure_added_to_real_video_goes_to_the_outliers(data_file):
    video = np.load(data_file("escalator_video.npz"))["X"].reshape(-1, 130, 160)[::2, ::2, ::2]
    walked, is_figure = video.astype(np.float32), np.zeros(video.shape, bool)
    for frame in range(len(video)):
        is_figure[frame, 40:55, frame * 3 // 4 : frame * 3 // 4 + 5] = True
    walked[is_figure] += 100
    model, rows = RobustPCA(random_state=0), walked.reshape(len(video), -1)
    outliers = model.outliers(rows, model.fit_transform(rows)).reshape(video.shape)
    assert np.median(outliers[is_figure]) > 80
    assert np.median(np.abs(outliers[~is_figure])) == 0


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-3), (np.float64, 1e-5)])
@pytest.mark.parametrize("alpha", [0.0, 0.5])
def test_rows_far_larger_than_the_threshold_get_their_best_codes(dtype, tolerance, alpha):
    rng = np.random.default_rng(0)
    H = rng.standard_normal((4, 40))
    A = rng.standard_normal((30, 4)) @ H + 0.3 * rng.standard_normal((30, 40))
    A *= np.geomspace(1, 1e3, 30)[:, None]
    best = np.zeros((30, 4))
    for _ in range(3000):  # Reweighted least squares.
        weights = 0.05 / np.maximum(np.abs(A - best @ H), 0.05)
        grams = weights[:, None] * H @ H.T + alpha * np.eye(4)
        best = np.linalg.solve(grams, (weights * A @ H.T)[..., None])[..., 0]
    model = RobustPCA(4, threshold=0.05, alpha=alpha)
    model.components_ = H.astype(dtype)
    errors = np.linalg.norm(model.transform(A.astype(dtype)) - best, axis=1)
    assert (errors < tolerance * np.linalg.norm(best, axis=1)).all()
