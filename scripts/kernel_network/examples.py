"""Blurred photographs to train on, each with its truth and a flawed first kernel."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage, signal

from scripts.kernel_network.scenes import cropped
from spring_dist._deblur import kernels
from spring_dist._deblur.pictures import noise_level, rms_gradient, zoomed
from spring_dist._deblur.saturation import without_lights

_STEPS = 400


class Example(NamedTuple):
    pixels: np.ndarray
    mask: np.ndarray
    noise: np.ndarray
    guess: np.ndarray
    kernel: np.ndarray
    scene: np.ndarray


def _wander(rng, smoothness):
    values = ndimage.gaussian_filter1d(rng.normal(size=(2, _STEPS)), smoothness * _STEPS)
    return values / np.sqrt(np.mean(values**2))


def _drawn(path, times, side, spot):
    shares = np.maximum(0, 1 - np.abs(path[..., None] + side // 2 - np.arange(side)))
    kernel = ndimage.gaussian_filter(shares[0].T * times @ shares[1], spot)
    return kernel / kernel.sum()


def blur(side, rng):
    """The kernel, and a function that draws it with errors of a given size."""
    extent = (side - 5) * rng.uniform(0.2, 1) ** 0.8
    if (kind := rng.random()) < 0.12:  # Out of focus, soft, or sharp.
        offsets = np.indices((side, side)) - side // 2
        distances = np.hypot(offsets[0], offsets[1] * np.exp(rng.normal(0, 0.1)))
        radius = extent / 3 * rng.random()
        kernel = (radius + 0.7 - distances).clip(0, 1)
        if kind < 0.06:
            kernel = np.exp(-((distances / (radius / 3 + 0.1)) ** 2) / 2)
        kernel /= kernel.sum()
        return kernel, lambda _: zoomed(kernel, rng.lognormal(0, 0.25), kernel.shape, "nearest")
    speed = _wander(rng, np.exp(rng.uniform(-3.6, -1.6))) + rng.normal(0, 0.5, (2, 1))
    path = (speed + 10 * (kind > 0.94) * rng.normal(size=(2, 1))).cumsum(axis=1)
    path -= (path.max(axis=1, keepdims=True) + path.min(axis=1, keepdims=True)) / 2
    path = path * extent / 2 / path.max() + rng.uniform(-0.5, 0.5, (2, 1))
    times = np.exp(rng.choice([0, 0.4, 0.8]) * _wander(rng, rng.uniform(0.01, 0.08))[0])
    # Slight softness is taken for the scene's, since to remove too much blur does more harm.
    spot = rng.choice([0, rng.uniform(0.3, 0.5), rng.uniform(0.5, 1.4)], p=[0.68, 0.26, 0.06])
    exponent = rng.choice([1, rng.uniform(1, 1.5)])

    def perturbed(error):
        own = times * np.exp(error * _wander(rng, rng.uniform(0.01, 0.15))[0])
        if rng.random() < error / 2:  # A lost tail.
            own[:: rng.choice([-1, 1])][: rng.integers(_STEPS // 2)] *= 0.01
        return _drawn(path + error * _wander(rng, 0.1) * extent / 25, own, side, spot)

    return kernels.normalised(_drawn(path, times, side, spot) ** exponent), perturbed


def first_guess(kernel, perturbed, rng):
    side, error = len(kernel), rng.random()
    if (kind := rng.random()) < (0.35 if kernels.span(kernel) < 10 else 0.06):
        return kernels.gaussian(side, rng.uniform(0.4, 1.5))
    if kind > 0.95:
        return kernel[::-1, ::-1] if kind > 0.98 else blur(side, rng)[0]
    guess = perturbed(error)
    if rng.random() < 0.6:  # As from a coarser level.
        guess = ndimage.gaussian_filter(guess, rng.uniform(0.4, 1.1))
    if rng.random() < 0.25:  # An echo.
        share, offset = rng.uniform(0, 0.5), rng.normal(0, side / 8, 2)
        guess = guess + share * ndimage.shift(guess, offset, order=1)
    specks = ndimage.gaussian_filter(rng.normal(size=guess.shape), rng.uniform(0.3, 1.2))
    specks *= error * 0.15 * rng.random() * guess.max() / specks.std()
    guess = (guess + specks - 2 * rng.random() * specks.std()).clip(1e-12)
    return kernels.pruned((guess / guess.max()) ** np.exp(rng.normal(0, 0.3 * error)), 0.02, 1)


def _lit(scene, rng):
    scene = scene ** rng.uniform(1, 2) * rng.uniform(0.4, 0.9)
    rows, columns = np.indices(scene.shape)
    for row, column, size, power in rng.random((rng.integers(1, 3 + scene.size // 3000), 4)):
        distances = np.hypot(rows - row * len(scene), columns - column * len(scene))
        scene += 30**power * np.clip(1 + 5 * size**1.5 - distances, 0, 1)
    return scene


def _recorded(scene, kernel, perturbed, rng):
    """With some of a real camera's faults."""
    gamma = rng.uniform(1, 2.2) if rng.random() < 0.12 else 1
    blurred = signal.fftconvolve(scene**gamma, kernel, "valid")
    if rng.random() < 0.12:  # The blur varies over the frame.
        other = signal.fftconvolve(scene**gamma, kernels.normalised(perturbed(0.25)), "valid")
        blurred += np.linspace(-0.4, 0.4, len(blurred)) * (other - blurred)
    noise = rng.choice([rng.uniform(0.001, 0.01), 0.011 * np.exp(rng.normal(0, 0.35))])
    grain = rng.normal(0, noise * min(1, len(scene) / 160), blurred.shape)
    if rng.random() < 0.1:
        grain = 1.5 * ndimage.gaussian_filter(grain, 0.5)
    levels = np.rint(255 * (blurred.clip(0) ** (1 / gamma) + grain).clip(0, 1))
    if rng.random() < 0.08:
        file, quality = io.BytesIO(), int(rng.integers(70, 97))
        Image.fromarray(levels.astype(np.uint8)).save(file, "JPEG", quality=quality)
        levels = np.asarray(Image.open(file))
    return (levels / 255).astype(np.float32)


def example(scenes, grid, side, rng):
    scene = cropped(scenes[rng.integers(len(scenes))], grid, rng).astype(np.float32)
    if (focus := rng.random()) < 0.2:
        scene = ndimage.gaussian_filter(scene, rng.uniform(0.4, 0.9))
    elif focus < 0.5:
        detail = scene - ndimage.gaussian_filter(scene, 0.7)
        scene = (scene + rng.uniform(0, 1.3) * detail).clip(0, 1)
    scene = (1 - scene if rng.random() < 0.2 else scene) ** np.exp(rng.normal(0, 0.25))
    scene = _lit(scene, rng) if rng.random() < 0.17 else scene * rng.uniform(0.6, 1)
    kernel, perturbed = blur(side, rng)
    pixels, mask = without_lights(_recorded(scene, kernel, perturbed, rng))
    noise, mean = noise_level(pixels), pixels.mean()
    unit = max(rms_gradient(pixels), 1e-3)
    mask = np.pad(mask, side // 2)
    # A light whose streak was not inpainted shows the kernel itself, so it is to be restored.
    is_shown = signal.correlate(mask, kernel, "same", "fft") > 0.5
    parts = (
        np.pad((pixels - mean) / unit, side // 2, "linear_ramp"),
        mask,
        [[noise / unit]],
        first_guess(kernel, perturbed, rng),
        kernel,
        (np.where(is_shown | (scene < 1), scene, mean) - mean) / unit,
    )
    return Example(*(np.array(part, np.float32) for part in parts))
