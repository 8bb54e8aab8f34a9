"""The network: its parts against SciPy, and its kernels on scenes that it was not trained on."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

from spring_dist._deblur import coarse_to_fine, kernels, network, refinement
from spring_dist._deblur.pyramid import Level

HOOK = np.zeros((15, 15), np.float32)
HOOK[3, 2:12] = HOOK[3:11, 11] = 1
HOOK[3, 2] = 4
HOOK = ndimage.gaussian_filter(HOOK, 0.4) / HOOK.sum()


def shaken(shape=(120, 137), allows=lambda n_steps: n_steps):
    rng = np.random.default_rng(0)
    islands = ndimage.gaussian_filter(rng.normal(size=(3, *shape)), (0, 4, 4)) > 0
    scene = 0.15 + np.tensordot([0.1, 0.2, 0.4], islands, 1)
    pixels = signal.fftconvolve(scene, HOOK, "valid")
    pixels = (pixels + rng.normal(0, 0.01, pixels.shape)).astype(np.float32)
    return Level.of(SimpleNamespace(allows=allows), pixels)


@settings(max_examples=15)
@given(st.sampled_from(["kernel0", "maps", "spectral0"]), st.integers(1, 40), st.integers(1, 70))
def test_a_layer_is_a_correlation(name, height, length):
    filters, biases = refinement._weights()[name], refinement._weights()[f"{name}+"]
    x = np.random.default_rng(0).normal(size=(1, height, length, filters.shape[-1])).astype("f")
    found = refinement._layer(name, x, *filters.shape[:2])
    padded = np.pad(x[0], [(filters.shape[1] // 2,) * 2] * 2 + [(0, 0)])
    for channel in 0, -1:
        expected = signal.correlate(padded, filters[channel], "valid")[..., 0] + biases[channel]
        assert np.allclose(found[0, ..., channel], expected, atol=1e-4)


def test_space_to_depth_gathers_squares_and_is_undone():
    x = np.arange(2 * 4 * 6 * 3).reshape(2, 4, 6, 3)
    assert np.array_equal(network._space_to_depth(x)[1, 1, 2], x[1, 2:, 4:].ravel())
    assert np.array_equal(network._depth_to_space(network._space_to_depth(x)), x)


def test_a_kernels_spectrum_convolves_about_its_middle():
    picture = np.random.default_rng(0).random((24, 32))
    spectrum = refinement._NETWORK.spectrum_of(HOOK[None], picture.shape)[0]
    blurred = np.fft.irfft2(spectrum * np.fft.rfft2(picture))
    assert np.allclose(blurred, ndimage.convolve(picture, HOOK, mode="wrap"), atol=1e-5)


@pytest.mark.parametrize(
    "flawed",
    [ndimage.gaussian_filter(HOOK, 1.5), HOOK * (np.arange(15) < 7)[:, None], HOOK**3],
    ids=["wide", "cut", "spiky"],
)
def test_a_flawed_kernel_is_corrected_and_then_judged_better(flawed):
    level = shaken()
    first, last = (refinement.refined(level, flawed, 21, n_steps) for n_steps in (1, 8))
    assert kernels.similarity(last.kernel, HOOK) > 0.98 > kernels.similarity(flawed, HOOK)
    assert last.error_ratio < first.error_ratio


@pytest.mark.parametrize("turns", range(4))
def test_the_networks_image_explains_the_photograph_however_it_was_rotated(turns):
    level = shaken()
    image = refinement.step(level, HOOK, turns).image
    misfits = [
        np.std(signal.fftconvolve(np.roll(image, shift, (0, 1)), HOOK, "valid") - level.pixels)
        for shift in np.argwhere(np.ones((3, 3))) - 1
    ]
    assert np.argmin(misfits) == 4
    assert misfits[4] < level.pixels.std() / 10


def test_a_path_is_found_from_nothing():
    level = shaken()
    found = refinement.refined(level, coarse_to_fine.by_network(level, 25), 25, 8).kernel
    assert kernels.similarity(found, HOOK) > 0.95 > kernels.similarity(found[::-1, ::-1], HOOK)


def test_it_takes_no_more_steps_than_are_allowed():
    hurried = refinement.refined(shaken(allows=lambda n_steps: 1), HOOK**3, 21, 8)
    assert np.array_equal(hurried.kernel, refinement.refined(shaken(), HOOK**3, 21, 1).kernel)
