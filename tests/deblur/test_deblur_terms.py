"""The mathematics of deconvolution, against SciPy, finite differences and dense matrices."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

from spring_dist._backends.cluster import Slot
from spring_dist._deblur import convolution, kernels, pictures, saturation
from spring_dist._deblur.compiled import coordinate_descent
from spring_dist._deblur.convolution import Convolution, Fourier
from spring_dist._deblur.deconvolution import (
    IMAGE,
    KERNEL,
    Deconvolution,
    Misfit,
    Strip,
    open_strip,
)
from spring_dist._deblur.penalties import (
    DCT_FILTERS,
    DIFFERENCES,
    FilterPenalty,
    LogGradientPenalty,
)

HEIGHT, WIDTH = 13, 9
WEIGHTS = np.random.default_rng(2).random((HEIGHT, WIDTH))
PAPER = Misfit(), LogGradientPenalty(0.01, 1000)
MODELS = [
    PAPER,
    (Misfit(1, 0.5, WEIGHTS), FilterPenalty(3 * DIFFERENCES, 0.1, shared=1, bounded=1)),
    (Misfit(0, 1, WEIGHTS), FilterPenalty(5 * DCT_FILTERS, 0.1, shared=0.3, bounded=0.4)),
    (
        Misfit(clipped=WEIGHTS > 0.5, outlier=0.2),
        FilterPenalty(DCT_FILTERS, 0.1, shared=0.3, bounded=0),
    ),
]


def scene(seed=0):
    rng = np.random.default_rng(seed)
    point = {IMAGE: rng.random((HEIGHT + 2, WIDTH + 4)), KERNEL: rng.random((3, 5)) / 7}
    return rng.random((HEIGHT, WIDTH)), point


def strips(photograph, model, name, bounds=(0, HEIGHT)):
    problem = Deconvolution({name: model[0]}, model[1])
    shards = (
        open_strip(Slot(index, span[0]), Strip(photograph, *span), problem.for_strip(*span), 4)
        for index, span in enumerate(pairwise(bounds))
    )
    return [shard.terms[name] for shard in shards]


@pytest.mark.parametrize("taps_per_fft", [0, 1000], ids=["fft", "direct"])
@given(st.tuples(*[st.integers(1, 6)] * 4))
def test_convolution_and_its_adjoints_match_scipy(taps_per_fft, sizes):
    rng, (height, width, *side) = np.random.default_rng(sizes), sizes
    image, kernel = rng.random((height + side[0] - 1, width + side[1] - 1)), rng.random(side)
    residual = rng.random((height, width))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(convolution, "_TAPS_PER_FFT", taps_per_fft)
        maps = Convolution(image, kernel, np.arange(height))
        assert np.allclose(maps.blurred(), signal.convolve2d(image, kernel, "valid"))
        assert np.allclose(maps.adjoint_in_image(residual), signal.correlate(residual, kernel))
        expected = signal.correlate(image, residual, "valid")[::-1, ::-1]
        assert np.allclose(maps.adjoint_in_kernel(residual), expected)


def test_a_batch_convolves_only_its_own_rows():
    maps = Convolution(np.ones((74, 40)), np.ones((11, 11)), rows := np.arange(3, 64, 16))
    assert np.array_equal(np.flatnonzero(maps.blurred().any(axis=1)), rows)


def test_the_loss_is_half_of_the_papers():
    photograph, point = scene()
    x = point[IMAGE]
    misfit = np.square(photograph - signal.convolve2d(x, point[KERNEL], "valid")).sum()
    edges = sum(np.log1p(1000 * np.diff(x, axis=axis) ** 2).sum() for axis in (0, 1))
    [terms] = strips(photograph, PAPER, IMAGE)
    assert terms.loss(point, None) == pytest.approx((misfit + 0.02 * edges) / 2)


@given(st.floats(0, 1), st.floats(0, 1), st.integers(0, 99))
def test_the_penalty_on_patches_is_its_formula(shared, bounded, seed):
    image, filters = np.random.default_rng(seed).random((7, 8)), 4 * DCT_FILTERS
    squares = np.square([signal.correlate2d(image, f, "valid") for f in filters])
    t = 1 + (1 - shared) * squares + shared * squares.mean(axis=0)
    expected = 0.3 / 2 * np.sum((1 - bounded) * np.log(t) + bounded * (1 - 1 / t))
    assert FilterPenalty(filters, 0.3, shared, bounded).value(image, None) == pytest.approx(
        expected
    )


@given(st.sampled_from(MODELS[1:]), st.integers(0, 99), st.floats(1e-3, 10))
def test_the_penalty_lies_below_the_quadratic_of_its_spectrum(model, seed, size):
    prior, (image, change) = model[1], np.random.default_rng(seed).normal(0, size, (2, 8, 8))
    gradient = np.zeros_like(image)
    prior.add_gradient(image, None, 1.0, gradient)
    curved = np.fft.irfft2(prior.spectrum(Fourier((8, 8))) * np.fft.rfft2(change))
    bound = prior.value(image, None) + np.vdot(gradient + curved / 2, change)
    assert prior.value(image + change, None) <= bound * (1 + 1e-6)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", [IMAGE, KERNEL])
@pytest.mark.parametrize("rows", [None, np.array([0, 1, 4, 5])])
def test_gradients_match_finite_differences(model, name, rows):
    photograph, point = scene()
    nudge = 1e-6 * np.random.default_rng(1).standard_normal(point[name].shape)
    for terms in strips(photograph, model, name, (0, 6, HEIGHT)):
        ahead, behind = (terms.loss(point | {name: point[name] + s * nudge}, rows) for s in (1, -1))
        assert np.vdot(terms.sum(point, rows), nudge) == pytest.approx((ahead - behind) / 2, 1e-5)


@given(st.sampled_from(MODELS), st.sampled_from([IMAGE, KERNEL]), st.sets(st.integers(1, 12)))
def test_strips_add_up_to_the_whole(model, name, cuts):
    photograph, point = scene()
    [whole] = strips(photograph, model, name)
    parts = strips(photograph, model, name, (0, *sorted(cuts), HEIGHT))
    assert sum(p.loss(point, None) for p in parts) == pytest.approx(whole.loss(point, None))
    assert np.allclose(sum(p.sum(point, None) for p in parts), whole.sum(point, None))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", [IMAGE, KERNEL])
def test_batches_are_unbiased_and_the_table_holds_their_gradients(model, name):
    (photograph, point), (_, later) = scene(), scene(1)
    terms = strips(photograph, model, name, (0, 4, HEIGHT))[1]
    draws = {tuple(b.chosen): b for b in (terms.draw((seed,), 0.25) for seed in range(40))}
    mean = np.mean([scale * terms.sum(point, rows) for rows, scale in draws.values()], axis=0)
    assert np.allclose(mean, terms.sum(point, None))
    assert np.allclose(mean, terms.tabulate(point))
    rows = terms.draw((0,), 0.5).chosen
    assert np.allclose(terms.exchange(later, rows), terms.sum(later, rows) - terms.sum(point, rows))
    assert not terms.exchange(later, rows).any()


@pytest.mark.parametrize("name", [IMAGE, KERNEL])
@pytest.mark.parametrize("rows", [None, np.arange(1, HEIGHT, 4)])
def test_the_lipschitz_constant_is_close_above_the_true_one(name, rows):
    photograph, point = scene()
    [terms] = strips(0 * photograph, (Misfit(), LogGradientPenalty(0, 1)), name)
    units = np.eye(point[name].size).reshape(-1, *point[name].shape)
    true = np.linalg.norm([terms.sum(point | {name: unit}, rows).ravel() for unit in units], 2)
    assert 0.999 * true <= terms.curvature(point, rows, (0,)).item() <= 1.6 * true


def test_coordinate_descent_solves_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    image, target = rng.standard_normal((8, 8)), rng.standard_normal((10, 10))
    units = np.eye(9).reshape(9, 3, 3)
    matrix = np.transpose([signal.convolve2d(image, unit).ravel() for unit in units])
    taps, lags = np.zeros((3, 3)), signal.correlate(image, image)[5:10, 5:10].copy()
    coordinate_descent(taps, -(target.ravel() @ matrix).reshape(3, 3), lags, 100)
    assert np.allclose(taps.ravel(), optimize.nnls(matrix, target.ravel())[0])
    assert 0 < np.count_nonzero(taps) < 9


def test_tidying_drops_specks_and_keeps_the_blurred_picture():
    kernel = np.zeros((9, 9))
    kernel[1, 1:4], kernel[8, 8] = 0.327, 0.019
    kernel = kernels.pruned(kernel, 0.04)
    assert np.count_nonzero(kernel) == 3
    before = {IMAGE: np.random.default_rng(0).random((30, 30)), KERNEL: kernel}
    after = kernels.recentred(before)
    assert after[KERNEL][4, 3:6].sum() == pytest.approx(1)
    assert np.allclose(*(signal.convolve2d(p[IMAGE], p[KERNEL], "valid") for p in (before, after)))
    assert kernels.framed(kernel, 5)[2, 1:4].sum() == pytest.approx(1)


@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_noise_is_measured_under_a_blur_that_leaves_fine_detail(noise):
    rng = np.random.default_rng(0)
    sharp = np.kron(rng.random((20, 20)), np.ones((9, 9)))
    picture = signal.convolve2d(sharp, np.eye(9) / 9, "valid")
    picture += rng.normal(0, noise, picture.shape)
    assert pictures.noise_level(picture) == pytest.approx(noise, rel=0.2)


def test_the_window_goes_where_the_edges_are():
    picture = np.zeros((600, 900), np.float32)
    picture[380:580, 100:300] = np.random.default_rng(0).random((200, 200))
    window = pictures.busiest_window(picture, 250)
    assert window.shape == (250, 250)
    assert window.sum() == pytest.approx(picture.sum())


def test_lights_are_inpainted_but_white_paper_is_not():
    picture = np.full((60, 60), 0.3, np.float32)
    picture[20:24, 20:30] = 1
    painted, mask = saturation.without_lights(picture)
    assert np.allclose(painted, 0.3) and not mask[18:26, 18:32].any() and mask[40:].all()
    painted, mask = saturation.without_lights(paper := 1.3 - picture)
    assert np.array_equal(painted, paper) and mask.all()


def test_similarity_ignores_a_shift_but_not_a_turn():
    line = np.pad(np.eye(9), 3)
    assert kernels.similarity(line, np.roll(line, 2, 0)) == pytest.approx(1)
    assert kernels.similarity(line, line[::-1]) < 0.4
