"""Clipped lights: finding them, restoring them, and learning the kernel from them."""

import numpy as np
import pytest
from scipy import ndimage

from spring_dist import deblur
from spring_dist._deblur import kernels, light_sources, pictures, saturation

LAMPS = [(20, 25, 2, 15), (30, 75, 3, 8), (70, 30, 2.5, 20), (78, 78, 1.5, 12)]
FAINT_LAMPS = [(50, 20, 1, 4), (45, 55, 1, 4), (88, 50, 1, 4), (12, 50, 1, 4)]


def hook():
    kernel = np.zeros((13, 13))
    kernel[3, 2:10] = kernel[3:10, 9] = 1
    kernel[3, 2] = 5
    return ndimage.gaussian_filter(kernel, 0.5) / kernel.sum()


def ground():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(100, 100)), 3)
    return 0.15 + 0.2 * (field > 0)


def glow(chosen=LAMPS):
    rows, columns = np.indices((100, 100))
    return sum(
        power * np.clip(radius - np.hypot(rows - row, columns - column), 0, 1)
        for row, column, radius, power in chosen
    )


def photographed(scene):
    noise = np.random.default_rng(0).normal(0, 0.005, scene.shape)
    return (ndimage.convolve(scene, hook()) + noise).clip(0, 1).astype(np.float32)


def psnr(image, scene):
    return -10 * np.log10(np.mean(np.square(image - scene.clip(0, 1))))


def refit(picture, kernel, monkeypatch):
    """The kernel, as the last step of a search leaves it."""

    def find_kernel(stages, photograph, size, *_):
        return kernels.framed(light_sources.refitted(stages, photograph, kernel), size), "found"

    monkeypatch.setattr("spring_dist._deblur.interface.find_kernel", find_kernel)
    return deblur(picture, len(kernel)).kernel


def test_a_streak_is_lit_to_the_end_of_its_faint_tail():
    picture = photographed(0.1 + (lamp := glow([(50, 50, 1.5, 4)])))
    is_streak = ndimage.convolve(lamp, hook()) > 0.2
    assert np.any(is_streak & ~ndimage.maximum_filter(picture >= 0.98, 9))
    assert saturation.lit_pixels(picture)[is_streak].all()


def test_a_streak_does_not_run_on_into_texture():
    picture = np.full((100, 100), 0.2, np.float32)
    picture[::4] = picture[:, ::4] = 0.6
    picture[48:52, 48:52] = 1
    assert saturation.lit_pixels(picture).mean() < 0.02


def test_a_large_window_is_a_light_but_the_whitest_part_of_a_wall_is_not():
    room = ground()
    room[30:65, 30:60] = 1
    assert saturation.lit_pixels(room)[30:65, 30:60].all()
    room[:, 45:] = np.maximum(room[:, 45:], 0.9)
    assert saturation.lit_pixels(room) is None


def test_lamps_gather_their_whole_streaks():
    scene = ground() + glow()
    assert psnr(deblur(photographed(scene), kernel=hook()).image, scene) > 30


def test_so_do_lamps_that_are_clipped_in_one_channel():
    scene = np.dstack([ground() + share * glow() for share in (1, 0.05, 0)])
    picture = np.dstack([photographed(plane) for plane in scene.transpose(2, 0, 1)])
    assert psnr(deblur(picture, kernel=hook()).image, scene) > 28


def test_the_kernel_is_sought_where_coloured_lamps_are_clipped():
    plain, lit = photographed(ground()), photographed(ground() + glow())
    assert saturation.estimation_channel([plain, plain, lit]) is lit
    for planes in [plain, plain / 2, plain], [lit, lit, lit]:
        assert np.array_equal(saturation.estimation_channel(planes), pictures.luma(planes))


def test_streaks_correct_a_kernel_that_has_an_echo(monkeypatch):
    true = kernels.framed(hook(), 17)
    flawed = (0.9 * true + 0.1 * true[::-1, ::-1]).astype(np.float32)
    scene = ground() + glow()
    picture = ndimage.convolve(scene, true).clip(0, 1)
    found = refit(picture, flawed, monkeypatch)
    before, after = (psnr(deblur(picture, kernel=k).image, scene) for k in (flawed, found))
    assert after > before + 1


def test_noise_leaves_no_specks_on_a_refitted_kernel(monkeypatch):
    true = kernels.framed(hook(), 25).astype(np.float32)
    found = refit(photographed(ground() + glow()), true, monkeypatch)
    assert ndimage.label(found, np.ones((3, 3)))[1] == 1
    assert kernels.similarity(found, true) > 0.99


def test_what_is_only_just_white_leaves_the_kernel_alone(monkeypatch):
    scene, kernel = ground(), kernels.framed(hook(), 17).astype(np.float32)
    scene[40:65, 40:65] = 1
    assert saturation.lit_pixels(picture := photographed(scene)) is not None
    assert np.allclose(refit(picture, kernel, monkeypatch), kernel)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the blur that was found")
@pytest.mark.parametrize("chosen", [LAMPS, LAMPS[:2] + FAINT_LAMPS])
def test_a_scene_of_nothing_but_lamps_gives_its_kernel(chosen):
    result = deblur(photographed(0.1 + glow(chosen)), 15)
    assert kernels.similarity(result.kernel, hook()) > 0.95
