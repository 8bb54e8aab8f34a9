from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

from spring_dist._deblur import kernels
from spring_dist._deblur.guesses import Guesser
from spring_dist._deblur.levels import Level
from spring_dist._deblur.spectra import Path, Spectrum

PATH = Path(cost=6, faint=0.02, width=0.7, smoothness=300, evenness=400)


def shaken_specks(side):
    """Grain with sparse specks, which has no edge to go by, under a spot with a faint hook."""
    rng, kernel = np.random.default_rng(0), np.zeros((15, 15))
    kernel[3, 2:12] = kernel[3:11, 11] = 1
    kernel[3, 2] = 5
    kernel = ndimage.gaussian_filter(kernel, 0.5) / kernel.sum()
    scene = ndimage.gaussian_filter(rng.standard_t(3, (side + 14, side + 14)), 0.8) / 6 + 0.5
    return signal.fftconvolve(scene, kernel, "valid") + rng.normal(0, 0.01, (side, side)), kernel


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), height=st.integers(5, 40), zoom=st.sampled_from([1, 0.5]))
def test_the_surprise_has_the_stated_gradients(seed, height, zoom):
    rng = np.random.default_rng(seed)
    pixels = shaken_specks(45)[0][:height].astype(np.float32)
    spectrum, kernel = (
        Spectrum(pixels, np.ones_like(pixels), 0.01, 7, zoom),
        rng.random((7, 7)) / 25,
    )
    scene = spectrum._scene_under(kernel)[0] + 0.3
    doubts = spectrum._doubts(kernel, scene)
    _, in_taps, in_scene = spectrum.surprise(kernel, scene, doubts, PATH)
    for taps, logs in (
        (1e-4 * np.sign(in_taps), 0 * scene),
        (0 * kernel, 0.01 * np.sign(in_scene)),
    ):
        high, low = (
            spectrum.surprise(kernel + s * taps, scene + s * logs, doubts, PATH)[0] for s in (1, -1)
        )
        expected = np.vdot(in_taps, taps) + in_scene @ logs
        assert (high - low) / 2 == pytest.approx(expected, rel=0.03)


def test_a_kernel_is_likelier_than_its_mirror_image_or_its_spot_alone():
    pixels, kernel = shaken_specks(160)
    pixels = pixels.astype(np.float32)
    spectrum = Spectrum(pixels, np.ones_like(pixels), 0.01, 15, 1)
    true, *wrong = (
        spectrum.improved(start, PATH, 1).surprise
        for start in (kernel, kernel[::-1, ::-1], kernels.pruned(kernel, 0.5))
    )
    assert true < min(wrong)


@pytest.mark.slow
def test_a_path_is_found_from_nothing_in_a_scene_without_edges():
    pixels, kernel = shaken_specks(200)
    level = Level.of(SimpleNamespace(allows=lambda n_steps: n_steps), pixels.astype(np.float32))
    found = Guesser(level, 25).from_nothing()
    assert kernels.agreement(found, kernel) > 0.9 > kernels.agreement(found[::-1, ::-1], kernel)
