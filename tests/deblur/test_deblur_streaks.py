from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from spring_dist._deblur import kernels
from spring_dist._deblur.light_streaks import Streaks, estimate

UNHURRIED = SimpleNamespace(allows=lambda n_steps: n_steps)
LAMPS = [(20, 25, 1.5, 30), (30, 80, 2, 12), (70, 30, 2.5, 8), (85, 85, 1, 60), (55, 117, 2, 9)]


def hook():
    kernel = np.zeros((21, 21))
    kernel[5, 3:17] = kernel[5:16, 16] = 1
    kernel[5, 3] = 12
    return ndimage.gaussian_filter(kernel, 0.5) / kernel.sum()


def night(lamps, kernel):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((110, 120))
    scene = 0.2 + ndimage.gaussian_filter(rng.normal(size=rows.shape), 3) / 3
    for row, column, width, power in lamps:
        scene += power * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / width**2)
    picture = ndimage.convolve(scene, kernel) + rng.normal(0, 0.01, scene.shape)
    return picture.clip(0, 1).astype(np.float32)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), side=st.integers(8, 15))
def test_the_misfit_has_the_stated_gradients(seed, side):
    rng = np.random.default_rng(seed)
    light, own, depth = rng.random((3, 3, side, side))
    streaks = Streaks(light / 3, own > 0.2, depth > 0.7, np.ones(3, bool))
    kernel, lamps = (
        rng.random((side, side)) / 40,
        rng.normal(size=(4, 3)) / 2 + [[0], [0], [0], [2]],
    )
    _, in_taps, in_lamps = streaks.misfit(kernel, lamps)
    for taps, moves in ((rng.normal(size=kernel.shape), 0), (0, rng.normal(size=lamps.shape))):
        high, low = (streaks.misfit(kernel + s * taps, lamps + s * moves)[0] for s in (1e-7, -1e-7))
        expected = np.sum(in_taps * taps) + np.sum(in_lamps * moves)
        assert (high - low) / 2e-7 == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_streaks_show_a_path_with_its_faint_end():
    found = estimate(UNHURRIED, night(LAMPS, hook()), 25)
    assert kernels.similarity(found, hook()) > 0.85 > kernels.similarity(found[::-1, ::-1], hook())
    assert abs(kernels.span(found) - kernels.span(hook())) <= 2


@pytest.mark.parametrize(
    "picture",
    [
        night(LAMPS[:1], hook()),
        night(LAMPS, np.ones((1, 1))),
        night([(1, 30, 2, 30), (108, 80, 2, 30)], hook()),
        np.pad(np.ones((60, 60), np.float32), 20),
    ],
    ids=["one lamp", "no blur", "all cut by the frame", "too large"],
)
def test_lights_that_cannot_show_the_path_give_none(picture):
    assert estimate(UNHURRIED, picture, 25) is None
