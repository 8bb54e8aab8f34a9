"""`deblur`, on drawn scenes and on real photographs."""

import os
import signal as signals

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from sklearn.datasets import load_sample_image
from sklearn.exceptions import ConvergenceWarning

from spring_dist import deblur
from spring_dist._deblur import coarse_to_fine, estimation, kernels, refinement

SHAKE = (
    np.array([[0, 0, 0, 1, 2], [0, 0, 2, 0, 0], [0, 0, 3, 0, 0], [0, 2, 1, 0, 0], [2, 0, 0, 0, 0]])
    / 13
)
pytestmark = pytest.mark.filterwarnings("ignore:no clear blur", "ignore:the blur that was found")
unfinished = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def psnr(image, sharp):
    return -10 * np.log10(np.mean(np.square(image - sharp)))


def aligned_psnr(image, sharp, reach=5):
    """At the best whole shift, since a blind result is only defined up to one."""
    shifts = np.ndindex(2 * reach + 1, 2 * reach + 1)
    inner = np.s_[3 * reach : -3 * reach, 3 * reach : -3 * reach]
    return max(
        psnr(np.roll(image, np.subtract(s, reach), (0, 1))[inner], sharp[inner]) for s in shifts
    )


def blurred(sharp, kernel=SHAKE, noise=0.003):
    result = ndimage.convolve(sharp, kernel)
    return (result + np.random.default_rng(0).normal(0, noise, result.shape)).clip(0, 1)


def discs(seed=0, shape=(64, 72)):
    rng, (rows, columns), scene = (
        np.random.default_rng(seed),
        np.indices(shape),
        np.full(shape, 0.5),
    )
    for row, column, radius, shade in rng.random((40, 4)):
        inside = np.hypot(rows - row * shape[0], columns - column * shape[1]) < 4 + 9 * radius
        scene[inside] = 0.1 + 0.8 * shade
    return scene


SHARP = discs()
BLURRED = blurred(SHARP)


def gain(image):
    return psnr(image, SHARP) - psnr(BLURRED, SHARP)


def test_the_blur_is_found_and_removed():
    given, seen = BLURRED.copy(), []
    result = deblur(given, 7, callback=seen.append)
    assert gain(result.image) > 8
    assert np.abs(result.kernel - np.pad(SHAKE, 1)).sum() < 0.35
    assert result.kernel.min() >= 0 and result.kernel.sum() == pytest.approx(1)
    assert np.array_equal(given, BLURRED)
    assert result.verdict == "found"
    assert result.status == "converged" and seen == result.history
    assert [progress.epoch for progress in seen] == list(range(1, result.n_iter + 1))


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, "auto", 31])
def test_the_size_may_be_unknown_or_far_too_large(size):
    result = deblur(BLURRED, size)
    assert gain(result.image) > 8
    assert len(result.kernel) == 31 if size == 31 else 5 <= len(result.kernel) <= 9


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_sharp_picture_comes_back_unchanged_with_a_warning(noise):
    sharp = blurred(SHARP, np.ones((1, 1)), noise)
    with pytest.warns(UserWarning, match="no clear blur"):
        result = deblur(sharp)
    assert result.verdict == "no_blur" and result.kernel.tolist() == [[1]]
    assert np.array_equal(result.image, sharp)


@pytest.mark.slow
def test_a_blur_that_the_scene_cannot_show_is_doubted():
    grain = np.random.default_rng(0).random((72, 72))
    with pytest.warns(UserWarning, match="doubtful"):
        assert deblur(blurred(grain, np.eye(15) / 15), 21).verdict == "doubtful"


@pytest.fixture
def network_goes_astray(monkeypatch):
    """Its own initial kernel is refused, so that the ℓ0 estimate has to do."""
    stray, refined = kernels.gaussian(5, 1), refinement.refined

    def refuse(level, kernel, *rest):
        is_stray = kernel is stray
        return refinement.Estimate(stray, 9.0) if is_stray else refined(level, kernel, *rest)

    monkeypatch.setattr(coarse_to_fine, "by_network", lambda *_: stray)
    monkeypatch.setattr(refinement, "refined", refuse)


def test_the_l0_estimate_takes_over_from_a_poor_one(network_goes_astray):
    result = deblur(BLURRED, 7)
    assert gain(result.image) > 8
    assert np.abs(result.kernel - np.pad(SHAKE, 1)).sum() < 0.35


def test_clipped_lights_neither_hide_the_blur_nor_ring():
    night = discs(shape=(96, 96)) / 2
    night[20:23, 30:33] = night[60:63, 70:73] = 20
    picture, is_far = blurred(night), ~ndimage.maximum_filter(night > 1, 9)
    result = deblur(picture, 7)
    assert np.abs(result.kernel - np.pad(SHAKE, 1)).sum() < 0.5
    assert psnr(result.image[is_far], night[is_far]) > psnr(picture[is_far], night[is_far]) + 5


@pytest.mark.slow
def test_windows_of_one_shape_are_not_taken_for_the_blur():
    night, shake = discs(shape=(112, 112)) / 2, np.kron(SHAKE, np.ones((2, 2)) / 4)
    for top, left in ((15, 20), (20, 75), (70, 25), (75, 80)):
        night[top : top + 12, left : left + 4] = 3
    assert kernels.similarity(deblur(blurred(night, shake), 21).kernel, shake) > 0.95


@pytest.mark.slow
def test_plain_softness_is_removed():
    sharp = load_sample_image("flower.jpg")[130:290, 230:390, 1] / 255
    bell = kernels.gaussian(15, 1.6)
    assert kernels.area(bell) == pytest.approx(4 * np.pi * 1.6**2, rel=0.01)
    result = deblur(picture := blurred(sharp, bell, 0.01))
    assert psnr(result.image, sharp) > psnr(picture, sharp) + 1


def test_dead_pixels_do_not_spread():
    picture = BLURRED.copy()
    picture[10::20, 10::20] = 0
    assert gain(deblur(picture, kernel=SHAKE).image) > 3


def small_print(paper=230, ink=25):
    page, rng = Image.new("L", (128, 128), paper), np.random.default_rng(0)
    for top in range(0, 128, 19):
        line = "".join(rng.choice(list("etaoinshrdlu  "), 30))
        ImageDraw.Draw(page).text((0, top), line, ink, ImageFont.load_default(14))
    return np.asarray(page) / 255


@pytest.mark.slow
def test_slightly_shaken_print_is_not_taken_for_sharp_but_sharp_print_is():
    sharp = small_print()
    assert deblur(sharp).verdict == "no_blur"
    picture = blurred(sharp, noise=0.01)
    assert aligned_psnr(deblur(picture).image, sharp) > aligned_psnr(picture, sharp) + 4


@pytest.mark.slow
@pytest.mark.parametrize(("paper", "ink"), [(230, 25), (25, 230)])
def test_small_print_is_restored(paper, ink):
    sharp = small_print(paper, ink)
    picture = blurred(sharp, np.kron(SHAKE, np.ones((2, 2)) / 4))
    assert aligned_psnr(deblur(picture, 13).image, sharp) > aligned_psnr(picture, sharp) + 4


@pytest.mark.slow
@pytest.mark.parametrize("scene", [small_print, lambda: discs(shape=(112, 112))])
@pytest.mark.parametrize("shift", [(0.4, -0.3), (-0.25, 0.5)])
def test_a_kernel_gets_back_its_place_within_a_pixel(scene, shift, monkeypatch):
    shake = np.pad(ndimage.gaussian_filter(np.pad(SHAKE, 2), 0.5), 2)
    picture, moved = blurred(scene(), shake), kernels.shifted(shake, np.array(shift))
    offered = refinement.Estimate(kernels.framed(moved.clip(0).astype(np.float32), 17), 1.0)
    monkeypatch.setattr(estimation, "_best_estimate", lambda *_: (offered, True))
    offset = np.subtract(*map(ndimage.center_of_mass, (deblur(picture, 13).kernel, shake)))
    assert np.abs(offset - offset.round()).max() < 0.15


def test_a_shifted_kernel_moves_by_that_fraction_of_a_pixel():
    moved = kernels.shifted(kernels.gaussian(15, 1.5), np.array([0.25, -0.5]))
    assert ndimage.center_of_mass(moved) == pytest.approx((10.25, 9.5), abs=1e-3)
    assert kernels.area(moved) == pytest.approx(kernels.area(kernels.gaussian(15, 1.5)), rel=1e-4)


@pytest.mark.parametrize("kernel", [SHAKE, np.ones((1, 6)), np.arange(8.0).reshape(4, 2)])
def test_a_known_kernel_of_any_shape_is_undone_up_to_the_border(kernel):
    wide = ndimage.convolve(SHARP, kernel / kernel.sum())
    result = deblur(wide[4:-4, 4:-4], kernel=kernel)
    assert psnr(result.image, SHARP[4:-4, 4:-4]) > 36
    assert np.all(np.diff([progress.objective for progress in result.history]) <= 0)


@pytest.mark.parametrize("shape", [(4, 4), (2, 2), (3, 4), (4, 3), (1, 2), (6, 1), (3, 5)])
def test_a_kernels_centre_is_that_of_ndimage(shape):
    kernel = np.random.default_rng(0).random(shape)
    picture = ndimage.convolve(SHARP, kernel / kernel.sum())
    result = deblur(picture, kernel=kernel)
    assert psnr(result.image, SHARP) > 35
    assert np.allclose(ndimage.convolve(SHARP, result.kernel), picture, atol=1e-6)


def test_smoothing_trades_detail_for_noise():
    results = (deblur(BLURRED, kernel=SHAKE, smoothing=s).image for s in (0.1, 1, 30))
    assert np.all(np.diff([np.abs(np.diff(image)).sum() for image in results]) < 0)


@pytest.mark.slow
@unfinished
@pytest.mark.lengthy
@pytest.mark.parametrize("method", ["palm", "sgd", "saga", "sag", "svrg", "sarah"])
def test_every_method_finds_the_blur(method, network_goes_astray):
    result = deblur(BLURRED, 5, method=method, batch_size=0.25, max_iter=25, random_state=0)
    assert gain(result.image) > 5


@pytest.mark.slow
@unfinished
@pytest.mark.parametrize("method", ["palm", "ipalm", "saga", "sarah"])
@pytest.mark.parametrize("step", ["lipschitz", "backtracking"])
def test_the_papers_model_descends_inside_its_constraints(method, step):
    result = deblur(
        BLURRED, 5, single_scale=True, method=method, step=step, max_iter=30, random_state=0
    )
    objectives = [progress.objective for progress in result.history]
    assert objectives[-1] < 0.7 * objectives[0]
    assert result.kernel.min() >= 0 and result.kernel.sum() <= 1 + 1e-6


@pytest.mark.lengthy
@unfinished
@pytest.mark.parametrize("settings", [{}, {"method": "sarah", "single_scale": True}])
def test_every_backend_gives_the_same_result(backend, settings, network_goes_astray):
    settings = settings | {"n_shards": 2, "max_iter": 2, "random_state": 0}
    found, expected = (
        deblur(BLURRED, 5, backend=b, n_workers=2, **settings) for b in (backend, None)
    )
    assert np.array_equal(found.image, expected.image)
    assert np.array_equal(found.kernel, expected.kernel)


def test_strips_leave_no_seams():
    one, five = (deblur(BLURRED, kernel=SHAKE, n_shards=n).image for n in (1, 5))
    assert np.abs(one - five).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("f4", 1), ("f8", 255)])
def test_colour_shares_one_kernel_and_alpha_is_kept(dtype, white):
    sharp = np.dstack([SHARP, SHARP**2, np.full_like(SHARP, 0.2)])
    colours = [blurred(sharp[..., 0]), blurred(sharp[..., 1]), sharp[..., 2]]
    given = (white * np.dstack([*colours, discs(1)])).astype(dtype)
    result = deblur(given, 5)
    assert (result.image.shape, result.image.dtype) == (given.shape, given.dtype)
    assert np.array_equal(result.image[..., 3], given[..., 3])
    assert psnr(result.image[..., :3] / white, sharp) > psnr(given[..., :3] / white, sharp) + 8


@pytest.mark.slow
def test_a_dim_photograph_gives_the_same_kernel():
    assert np.allclose(deblur(BLURRED / 64, 5).kernel, deblur(BLURRED, 5).kernel, atol=1e-3)


@pytest.mark.parametrize("value", [0, 0.4, 1, 300])
def test_a_flat_picture_comes_back_as_it_is(value):
    flat = np.full((32, 32), value)
    result = deblur(flat, 4)
    assert np.array_equal(result.image, flat)
    assert result.kernel.shape == (5, 5) and result.kernel[2, 2] == 1
    assert np.allclose(deblur(flat, kernel=SHAKE).image, flat)


@unfinished
@pytest.mark.parametrize("size", [1, 3, 9])
@pytest.mark.parametrize(
    "picture",
    [
        np.eye(20),
        np.indices((20, 20)).sum(0) % 2,
        np.pad([[1.0]], (0, 19)),
        np.indices((20, 90))[1],
    ],
    ids=["line", "checks", "corner", "ramp"],
)
def test_pictures_with_nothing_to_go_by_stay_finite(picture, size):
    result = deblur(picture, size, max_iter=4)
    assert np.isfinite(result.image).all() and result.kernel.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("image", "arguments", "message"),
    [
        (BLURRED, {"kernel_size": 33}, "too large for a 64 × 72 image: use at most 31"),
        (BLURRED, {"kernel_size": 2.5}, "whole number"),
        (BLURRED, {"kernel_size": "large"}, "'auto' or a whole number"),
        (BLURRED, {"kernel_size": "auto", "single_scale": True}, "needs a kernel_size"),
        (BLURRED, {"kernel_size": 5, "kernel": SHAKE}, "not both"),
        (BLURRED, {"kernel": np.zeros((3, 3))}, "positive sum"),
        (BLURRED, {"kernel": [1, 2]}, "2-D"),
        (BLURRED, {"kernel": np.ones((65, 1))}, "too large"),
        (BLURRED, {"smoothing": 0}, "above 0"),
        (BLURRED, {"single_scale": True, "step": "metric"}, "paper's form"),
        (np.ones((3, 64, 64)), {}, "1 to 4 channels"),
        (np.ones((0, 64)), {}, "not empty"),
        (np.ones((2, 2)), {}, "too small"),
        (np.diag([0, np.nan]), {}, "row 1, column 1"),
        (BLURRED + 1j, {}, "real numbers"),
    ],
)
def test_bad_input_is_named(image, arguments, message):
    with pytest.raises(ValueError, match=message):
        deblur(image, **arguments)


def test_out_of_time_it_still_gives_a_picture():
    with pytest.warns(ConvergenceWarning, match="max_time"):
        result = deblur(BLURRED, 5, max_time=1e-9)
    assert result.status == "max_time" and gain(result.image) > -3


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, network_goes_astray):
    def interrupt(progress):
        if progress.epoch == 50:
            os.kill(os.getpid(), signals.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        deblur(BLURRED, 5, checkpoint=tmp_path, callback=interrupt)
    seen = []
    resumed = deblur(BLURRED, 5, checkpoint=tmp_path, callback=seen.append)
    assert seen[0].epoch == 51
    assert np.array_equal(resumed.image, deblur(BLURRED, 5).image)
    with pytest.raises(ValueError, match="another fit"):
        deblur(BLURRED[::-1], 5, checkpoint=tmp_path)


@unfinished
def test_a_checkpoint_is_resumed_only_with_the_kernel_that_it_began_with(tmp_path):
    deblur(BLURRED, 7, checkpoint=tmp_path, max_iter=1)
    assert np.array_equal(deblur(BLURRED, 7, checkpoint=tmp_path).image, deblur(BLURRED, 7).image)
    with pytest.raises(ValueError, match="another fit"):
        deblur(BLURRED[::-1], 7, checkpoint=tmp_path)


@pytest.mark.parametrize(("scene", "shake"), [(0, 2), (1, 7)])
def test_real_camera_shake(data_file, scene, shake):
    with np.load(data_file("levin09_im1_im2.npz")) as data:
        result = deblur(data["blurred"][scene, shake] / 255, len(data[f"kernel{shake + 1}"]))
        assert aligned_psnr(result.image, data["sharp"][scene] / 255) > 29


@pytest.mark.parametrize("name", ["kodim08_256.png", "kodim15_256.png"])
def test_kodak_gains_when_blurred_and_is_left_alone_when_sharp(data_file, name):
    sharp = np.asarray(Image.open(data_file(name))) / 255
    moved = blurred(sharp, np.eye(11) / 11)
    assert psnr(deblur(moved, 11).image, sharp) > psnr(moved, sharp) + 3
    assert np.array_equal(deblur(sharp).image, sharp)
