"""How likely a photograph is under a kernel, with the image integrated out in closed form.

Under a Gaussian scene with a smooth spectrum S, the photograph's has the variance `|K|² S + noise`,
which is Whittle's likelihood. It sees a faint, long path that no edge shows, but not the phase. The
phase decides how sparse the restored scene's patterns are, so a term for that is added, averaged
over the Gaussian posterior. An evaluation costs four transforms, and solves for no image.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, signal

from .._types import Array
from .convolution import Fourier, power
from .penalties import COSINES, Patterns
from .pictures import shrunk
from .steps import normalised

_TAPER = 0.15  # Of each side.
_FEATHER, _SURROUNDINGS = 4, 12  # Pixels.
_LEAK, _LEAK_WIDTH = 0.07, 6  # The share of its neighbours' power that strays into a frequency.
_PIXELS_PER_DIRECTION, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 10, 4, 24
# The precisions of the logarithm of S: between neighbouring directions, of its slope, of its bend
# and of the slope's change with direction. Looser ones let S stand in for the kernel's width.
_ROUND, _STRAIGHT, _PLAIN = 120, 900, 3600
_SCORING_STEPS, _STRIDE, _LARGEST_MOVE = 4, 1.5, 5
_SHARED, _LEAST_DOUBT = 0.6, 0.02
_TINY = 1e-20
_LIFT = 0.003  # Of the strongest tap. A root of zero has no gradient.


class Path(NamedTuple):
    """A prior for a kernel of unit norm, in nats."""

    cost: float
    """Of each tap that the path covers,"""
    faint: float
    """half of it from this height on,"""
    width: float
    """once smoothed by this much."""
    smoothness: float
    evenness: float
    """On the taps' fourth powers. A spike with a faint halo explains any spectrum fairly well."""

    def at(self, kernel: Array) -> tuple[float, Array]:
        """The value and its gradient."""
        unit = kernel / (norm := np.linalg.norm(kernel))
        path = ndimage.gaussian_filter(unit, self.width, mode="nearest") + self.faint
        bends = -self.smoothness * ndimage.laplace(unit, mode="constant")
        cubes = self.evenness * unit**3
        value = self.cost * (1 - self.faint / path).sum() + np.vdot(unit, bends / 2 + cubes)
        slopes = ndimage.gaussian_filter(self.faint / path**2, self.width, mode="nearest")
        gradient = self.cost * slopes + bends + 4 * cubes
        return float(value), (gradient - unit * np.vdot(gradient, unit)) / norm


class Guess(NamedTuple):
    kernel: Array
    surprise: float
    """`−log p(photograph, kernel)` for each pixel, up to a constant."""


def descended(
    objective: Callable[[Array], tuple[float, Array]], start: Array, n_steps: int
) -> Array:
    """After that many steps of L-BFGS, on a function that gives its value and gradient."""
    options = {"maxfun": n_steps, "maxiter": n_steps, "ftol": 0, "gtol": 0}
    return optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x


class Spectrum:
    """Of a photograph's slopes. A *scene* is the coefficients of log S."""

    def __init__(self, pixels: Array, seen: Array, noise: float, side: int, zoom: float) -> None:
        """For kernels of up to that `side`, on a picture that is smaller by `zoom`."""
        slopes, weights = _weighted_slopes(pixels, seen, zoom)
        self._fourier = fourier = Fourier(tuple(max(side, length) for length in slopes.shape))
        shape, laplacian = (fourier.height, fourier.width), fourier.laplacian()
        # Where weights take noise away it is put back, or a kernel would gain by passing it.
        grain = np.random.default_rng(0).normal(0, noise, shape).astype(np.float32)
        whole = fourier.back(fourier.forward(grain) * np.sqrt(laplacian), slice(None))
        inside = whole[: len(slopes), : slopes.shape[1]]
        inside[...] = weights * slopes + np.sqrt(1 - weights**2) * inside
        self._values, self._n_pixels = fourier.forward(whole) / whole.size**0.5, whole.size
        laplacian[0, 0] = laplacian[1, 0]
        self._periodogram = power(self._values)
        leaked = ndimage.gaussian_filter(self._periodogram, _LEAK_WIDTH, mode=("wrap", "mirror"))
        self._noise, self._shares = noise**2 * laplacian + _LEAK * leaked, fourier.shares()
        self._shares[0, 0] = 0
        count = min(max(min(shape) // _PIXELS_PER_DIRECTION, _FEWEST_DIRECTIONS), _MOST_DIRECTIONS)
        self._basis, precision = _smooth_spectra(fourier, laplacian, count)
        self._precision = precision / self._n_pixels
        bands = [power(fourier.forward(cosine.astype(np.float32))) for cosine in COSINES]
        self._bands = np.reshape(bands, (len(bands), -1))

    def improved(self, kernel: Array, path: Path, n_steps: int) -> Guess:
        """By L-BFGS on the taps' square roots, and on a scene scaled by its own information."""
        scene, information = self._scene_under(kernel)
        scaling = _STRIDE * np.linalg.inv(np.linalg.cholesky(information)).T
        doubts = self._doubts(kernel, scene)

        def unpacked(x: Array) -> tuple[Array, Array]:
            move = (scaling @ x[kernel.size :]).clip(-_LARGEST_MOVE, _LARGEST_MOVE)
            return np.square(x[: kernel.size]).reshape(kernel.shape), scene + move

        def objective(x: Array) -> tuple[float, Array]:
            value, in_taps, in_scene = self.surprise(*unpacked(x), doubts, path)
            return value, np.append(2 * x[: kernel.size] * in_taps.ravel(), in_scene @ scaling)

        start = np.append(np.sqrt(kernel + _LIFT * kernel.max()), np.zeros(len(scene)))
        point = unpacked(descended(objective, start, n_steps))
        surprise = self.surprise(*point, self._doubts(*point), path)[0]
        return Guess(normalised(point[0].astype(np.float32)), surprise)

    def surprise_at(self, kernel: Array, path: Path) -> float:
        scene, _ = self._scene_under(kernel)
        return self.surprise(kernel, scene, self._doubts(kernel, scene), path)[0]

    def surprise(
        self, kernel: Array, scene: Array, doubts: Array, path: Path
    ) -> tuple[float, Array, Array]:
        """The value, and its gradients in the kernel and in the scene."""
        blur, root = self._parts(kernel, scene)
        passed = power(blur) * root**2
        inverse = 1 / (passed + self._noise)
        misfits, matched = self._periodogram * inverse, self._values * (root * inverse)
        restored = matched * blur.conj()  # The scene's expected slopes, whitened.
        sparsity, pull = self._sparsity(restored, doubts)
        on_size = pull.real * restored.real + pull.imag * restored.imag
        on_variance = ((1 - misfits) / 2 - on_size) * inverse
        on_blur = 2 * on_variance * root**2 * blur + pull.conj() * matched
        in_taps = self._fourier.back(on_blur, slice(len(kernel)))[:, : kernel.shape[1]]
        in_scene = (self._shares * (on_variance * passed + on_size / 2)).ravel() @ self._basis
        whittle = float((self._shares * (misfits - np.log(inverse))).sum(dtype=np.float64)) / 2
        (cost, slope), held = path.at(kernel), self._precision @ scene
        value = whittle + sparsity + cost / self._n_pixels + float(scene @ held) / 2
        return value, in_taps + slope / self._n_pixels, in_scene + held

    def _sparsity(self, restored: Array, doubts: Array) -> tuple[float, Array]:
        """The patterns' mean logarithm less their mean's, and its gradient, as a spectrum."""
        size = math.sqrt(self._n_pixels)
        picture = np.pad(self._fourier.back(restored * size, slice(None)), 1)
        filters = COSINES / np.sqrt(doubts)[:, None, None]
        patterns, pull = Patterns(filters, 1 / len(doubts), _SHARED, 0), np.zeros_like(picture)
        patterns.add_gradient(picture, None, 1 / size, pull)
        energies = self._bands @ (self._shares * power(restored)).ravel() / doubts
        means = 1 + patterns.mixed(energies)
        value = patterns.value(picture, None) / self._n_pixels - np.log(means).mean() / 2
        weights = (patterns.mixed(1 / means) / doubts / len(doubts)).astype(np.float32)
        even = (weights @ self._bands).reshape(restored.shape) * restored
        return float(value), self._fourier.forward(pull[1:-1, 1:-1]) - even

    def _parts(self, kernel: Array, scene: Array) -> tuple[Array, Array]:
        """K, and the root of S."""
        root = np.exp(self._basis @ scene.astype(np.float32) / 2).reshape(self._noise.shape)
        return self._fourier.forward(kernel.astype(np.float32)), root

    def _doubts(self, kernel: Array, scene: Array) -> Array:
        """For each pattern, the share of its variance that the photograph leaves open."""
        blur, root = self._parts(kernel, scene)
        variance = power(blur) * root**2 + self._noise
        doubts = self._bands @ (self._shares * self._noise / variance).ravel()
        return (1 - _SHARED) * doubts + _SHARED * doubts.mean() + _LEAST_DOUBT

    def _scene_under(self, kernel: Array) -> tuple[Array, Array]:
        """By Fisher's scoring of Whittle's likelihood. Then its information."""
        scene, periodogram = np.zeros(len(self._precision)), self._periodogram
        passed = np.vdot(self._shares, power(self._parts(kernel, scene)[0]))
        scene[:-4] = np.log(np.vdot(self._shares, periodogram + self._noise) / passed)
        for _ in range(_SCORING_STEPS):
            blur, root = self._parts(kernel, scene)
            variance = power(blur) * root**2 + self._noise
            design = (1 - self._noise / variance).reshape(-1, 1) * self._basis
            weighted = design.T * (self._shares.ravel() / 2)
            information = weighted @ design + self._precision
            gradient = weighted @ (1 - periodogram / variance).ravel() + self._precision @ scene
            scene = scene - np.linalg.solve(information, gradient).clip(-1, 1)
        return scene, information


def _weighted_slopes(pixels: Array, seen: Array, zoom: float) -> tuple[Array, Array]:
    """The slopes' sizes as one signed picture, and weights that fade them out towards the frame and
    what is not seen, and keep a few busy parts from speaking for the whole."""
    height, width = (max(1, round(length * zoom)) for length in pixels.shape)
    # Cutting cosines off leaves the noise white, as resampling would not.
    waves = fft.dctn(pixels, norm="ortho")[:height, :width]
    down, right = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in (height, width))
    slopes = fft.idctn(waves * np.sqrt(down[:, None] + right), norm="ortho")
    weights = np.outer(*(signal.windows.tukey(n + 2, _TAPER)[1:-1] for n in (height, width)))
    inner = ndimage.minimum_filter(seen, 2 * _FEATHER + 1)
    weights *= shrunk(ndimage.gaussian_filter(inner, _FEATHER), zoom).clip(0, 1)
    sums, counts = (
        ndimage.gaussian_filter(np.square(part), _SURROUNDINGS * zoom) + _TINY
        for part in (slopes * weights, weights)
    )
    return slopes, weights / np.sqrt(1 + sums / counts / np.median(sums / counts))


def _smooth_spectra(fourier: Fourier, laplacian: Array, count: int) -> tuple[Array, Array]:
    """A basis for log S, with a level in each of `count` directions, and a scene's precision."""
    angles = np.arctan2.outer(fft.fftfreq(fourier.height), fft.rfftfreq(fourier.width)).ravel()
    places = (angles / np.pi * count).astype(np.float32)
    hats = [(1 - np.abs((places - n + 1) % count - 1)).clip(0) for n in range(count)]
    octaves = np.log(laplacian).ravel() / 2 + 0.7
    radial = octaves * [np.ones_like(octaves), octaves / 2, np.cos(2 * angles), np.sin(2 * angles)]
    basis = np.array([*hats, *radial], np.float32).T
    precision = np.diag([0.0] * count + [_STRAIGHT, _PLAIN, _PLAIN, _PLAIN])
    steps = np.eye(count) - np.roll(np.eye(count), 1, axis=0)
    precision[:count, :count] = _ROUND * steps.T @ steps + 1e-6 * np.eye(count)
    return basis, precision
