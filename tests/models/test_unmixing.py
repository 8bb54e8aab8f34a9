"""The recipe of docs/guides/unmixing.md, and its two parts."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from spring_dist import NMF, load_model, prox
from spring_dist._fitting.identity import plain
from spring_dist._subproblems import exact_accuracy, solver_for

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def unmixed(pixels, rank, **keywords):
    n_pixels, n_bands = pixels.shape
    recipe = {
        "preprocess": [f"normalize:{n_bands**0.5}"],
        "code_prox": prox.Simplex(max_nonzeros=3),
        "component_prox": prox.MinVolume(4e-4 * n_pixels),
        "random_state": 0,
    }
    model, brightness = NMF(rank, **recipe | keywords), pixels.sum(axis=1)
    return model, model.fit_transform(pixels, sample_weight=brightness / brightness.mean())


def mean_angle(truth, found):
    truth, found = (m / np.linalg.norm(m, axis=1, keepdims=True) for m in (truth, found))
    angles = np.arccos(np.clip(truth @ found.T, -1, 1))
    return angles[linear_sum_assignment(angles)].mean()


def assert_are_sparse_shares(codes, most):
    assert codes.min() >= 0 and np.count_nonzero(codes, axis=1).max() <= most
    np.testing.assert_allclose(codes.sum(axis=1), 1, atol=1e-5)


@pytest.fixture(scope="module")
def scene():
    """Overlapping spectra with no zeros, one of them dark, under uneven light."""
    rng = np.random.default_rng(0)
    spectra = 0.5 + np.exp(-((np.linspace(0, 3, 30) - np.arange(4)[:, None]) ** 2))
    spectra[0] /= 4
    pixels = rng.dirichlet(np.full(4, 0.2), 600) @ spectra * rng.uniform(0.7, 1.3, (600, 1))
    return np.abs(pixels + 0.003 * rng.standard_normal(pixels.shape)), spectra


def test_a_simulated_cube_is_unmixed_where_a_simplex_alone_fails(scene):
    pixels, spectra = scene
    for dtype in np.float32, np.float64:
        model, codes = unmixed(pixels.astype(dtype), 4)
        assert mean_angle(spectra, model.components_) < 0.04
        assert model.status_ == "converged" and codes.dtype == dtype
        assert_are_sparse_shares(codes, 3)
    alone, _ = unmixed(pixels, 4, code_prox=prox.Simplex(), component_prox=None)
    assert mean_angle(spectra, alone.components_) > 0.12


def test_jasper_ridge_is_unmixed(data_file):
    arrays = np.load(data_file("jasper_ridge.npz"))
    for seed in range(3):
        model, _ = unmixed(arrays["X"].astype(np.float32), 4, random_state=seed)
        assert mean_angle(arrays["endmembers"], model.components_) <= 0.12


def test_two_shards_unmix_too(scene):
    pixels, spectra = scene
    model, codes = unmixed(pixels, 4, n_shards=2)
    assert mean_angle(spectra, model.components_) < 0.04
    np.testing.assert_allclose(model.transform(pixels), codes, atol=1e-6)


def test_a_saved_model_transforms_alike(scene, tmp_path):
    model, codes = unmixed(scene[0], 4)
    model.save(tmp_path / "model.npz")
    for copy in load_model(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert (copy.code_prox, copy.component_prox) == (model.code_prox, model.component_prox)
        np.testing.assert_allclose(copy.transform(scene[0]), codes, atol=1e-6)


def test_a_simplex_with_no_limit_is_stored_as_earlier_releases_stored_it():
    assert plain(prox.Simplex()) == "Simplex(axis=-1, total=1.0)"
    assert pickle.loads(pickle.dumps(prox.Simplex())).max_nonzeros is None


def test_the_fit_is_stationary_in_the_penalised_objective(scene):
    pixels = scene[0] / np.linalg.norm(scene[0], axis=1, keepdims=True)
    pixels[:, 0] = 0  # So that x ≥ 0 binds.
    volume = prox.MinVolume(0.2)
    model = NMF(4, code_prox=prox.Simplex(), component_prox=volume, tol=1e-9, max_iter=1000)
    W, H = model.set_params(random_state=0).fit_transform(pixels), model.components_
    assert model.objective_ == pytest.approx(np.sum((pixels - W @ H) ** 2) / 2 + volume.value(H))
    pull = 0.2 * np.linalg.solve(H @ H.T + 0.01 * np.eye(4), H)
    assert np.abs(np.minimum(W.T @ (W @ H - pixels) + pull, H)).max() < 0.01 * np.abs(pull).max()


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), rank=st.integers(1, 5), most=st.integers(1, 4))
def test_sparse_codes_are_the_best_of_all_supports(seed, rank, most):
    rng, accuracy = np.random.default_rng(seed), exact_accuracy(np.dtype(float))
    H, A = 1 + rng.random((rank, 6)), 2 + 2 * rng.random((20, 6))
    H[-1] = H[seed % rank]  # Two components may be the same.

    def solved(H, constraint):
        codes = solver_for(H @ H.T, constraint, A.dtype).solve(A @ H.T, None, accuracy)
        return codes, np.sum((A - codes @ H) ** 2, axis=1)

    codes, losses = solved(H, prox.Simplex(2, max_nonzeros=most))
    supports = combinations(range(rank), min(most, rank))
    best = np.min([solved(H[list(support)], prox.Simplex(2))[1] for support in supports], axis=0)
    np.testing.assert_allclose(losses, best, rtol=1e-6)
    assert_are_sparse_shares(codes / 2, most)


@pytest.mark.parametrize("case", ["gaps", "many supports", "fixed", "paper"])
def test_the_constraints_hold_on_the_other_paths(scene, case):
    pixels, rank = scene[0][:40] / 5, 19 if case == "many supports" else 4
    if case == "gaps":
        pixels[::3, ::4] = np.nan
    own = {"fixed": {"fixed_components": scene[1][1:2] / 5}, "paper": {"step": "lipschitz"}}
    model = NMF(rank, code_prox=prox.Simplex(max_nonzeros=3), component_prox=prox.MinVolume(0.02))
    codes = model.set_params(max_iter=3, random_state=0, **own.get(case, {})).fit_transform(pixels)
    assert model.components_.min() >= 0 and np.isfinite(model.objective_)
    assert_are_sparse_shares(codes, 3)
