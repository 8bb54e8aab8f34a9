"""A kernel from the streaks of saturated lights.

A light source is small, and so bright that the faintest part of the camera's path shows. Each
streak is fitted as the kernel convolved with a disc, which has its own place, radius and power.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, special

from .._types import Array
from . import kernels
from .saturation import clipped_pixels, inpainted, streak_labels
from .stages import Stages
from .steps import normalised

_FEWEST, _MOST = 2, 8  # One streak cannot tell its source's shape from the path's.
_SHORTEST = 9  # Pixels. Less may be the sources' own size.
_RISE = 0.25  # A streak is at least this far from its surroundings to white.
_MARGIN, _GLOW, _LEAST_WIDTH = 6, 2, 15  # Pixels.
_ERROR = 0.1  # Of white. A larger misfit is likely the scene's, or another source's.
_RIM = 0.35  # Pixels, over which a source fades.
_THINNING, _STEPS = 4, 200
_SMOOTHNESS = 300  # On the gradients of a kernel of unit norm.
# L-BFGS's units for a source's row, column, and the logarithms of its radius and power.
_UNITS, _LARGEST = np.reshape([20, 20, 10, 8], (4, 1)), 15
_LIFT, _FAINT = 1e-4, 0.02  # Of the strongest tap.


class Streaks(NamedTuple):
    """Square patches, one around each streak."""

    light: Array
    """What the source adds to the scene."""
    is_own: Array
    """Where no other source adds any."""
    depth: Array
    """How far each pixel lies inside the clipped part."""
    is_whole: Array
    """For each patch, whether the frame leaves its streak uncut."""

    def misfit(self, kernel: Array, sources: Array) -> tuple[float, Array, Array]:
        """The value, and its gradients in the kernel and the sources. Convolution is circular."""
        side, each = len(kernel), {"axis": (1, 2), "keepdims": True}
        row, column, log_radius, log_power = sources.astype(kernel.dtype)[..., None, None]
        places = fft.fftfreq(side, 1 / side).astype(kernel.dtype)
        down, right, radius = places[:, None] - row, places - column, np.exp(log_radius)
        distance = np.sqrt(down**2 + right**2 + _RIM**2)
        discs = special.expit((radius - distance) / _RIM)
        brightness = np.exp(log_power) / discs.sum(**each)
        blur, spectra = fft.rfft2(kernel), fft.rfft2(brightness * discs)

        fitted = fft.irfft2(blur * spectra, kernel.shape)
        errors = (fitted - self.light.astype(kernel.dtype)) / _ERROR
        errors *= self.is_own & ((self.depth == 0) | (errors < 0))
        residuals = fft.rfft2(errors / (1 + errors**2) / _ERROR)
        in_taps = fft.irfft2((residuals * spectra.conj()).sum(axis=0), kernel.shape)
        in_discs = fft.irfft2(residuals * blur.conj(), kernel.shape)
        in_power = (in_discs * brightness * discs).sum(**each)
        outwards = (in_discs * brightness - in_power / discs.sum(**each)) * discs * (1 - discs)
        moves = down / distance, right / distance, radius
        in_shape = [(outwards * move).sum(axis=(1, 2)) / _RIM for move in moves]
        value = float(np.log1p(errors**2).sum(dtype=np.float64)) / 2
        return value, in_taps, np.array([*in_shape, in_power.ravel()])

    def start(self) -> tuple[Array, Array]:
        """The streaks' mean, laid over the most typical one and thinned, and their sources."""
        # What was clipped away is guessed from the depth.
        heights = self.light.clip(0) * self.is_own * np.maximum(self.depth, 1)
        powers = heights.sum(axis=(1, 2))
        shapes = heights / powers[:, None, None]
        whole = shapes[self.is_whole]
        typical = max(whole, key=lambda shape: sum(kernels.similarity(shape, s) for s in whole))
        overlaps = fft.irfft2(fft.rfft2(shapes) * fft.rfft2(typical).conj(), typical.shape)
        side, peaks = len(typical), overlaps.reshape(len(shapes), -1).argmax(axis=1)
        shifts = (np.array(divmod(peaks, side)) + side // 2) % side - side // 2
        laid = [np.roll(s, -shift, (0, 1)) for s, shift in zip(shapes, shifts.T, strict=True)]
        radii = np.maximum((self.depth * self.is_own).max(axis=(1, 2)), 1)
        kernel = normalised(np.mean(np.array(laid)[self.is_whole], axis=0) ** _THINNING)
        return kernel, np.array([*shifts, np.log(radii), np.log(powers)])


def estimate(stages: Stages, photograph: Array, size: int) -> Array | None:
    """A kernel of that `size`, with its path a little too wide, unless streaks are few or short."""
    if (streaks := _find_streaks(photograph, size)) is None:
        return None
    kernel, sources = streaks.start()

    def taps(x: Array) -> Array:
        return np.square(x[: kernel.size], dtype=np.float32).reshape(kernel.shape)

    def objective(x: Array) -> tuple[float, Array]:
        total, moved = taps(x).sum(), sources + _UNITS * x[kernel.size :].reshape(sources.shape)
        unit = taps(x) / total
        value, in_taps, in_sources = streaks.misfit(unit, moved.clip(-size, _LARGEST))
        cost, gradient = _roughness(unit)
        in_taps = (in_taps - np.vdot(in_taps, unit) + gradient) / total
        return value + cost, np.append(2 * x[: kernel.size] * in_taps.ravel(), _UNITS * in_sources)

    start = np.append(np.sqrt(kernel + _LIFT * kernel.max()), np.zeros(sources.size))
    n_steps = stages.allows(_STEPS)
    options = {"maxfun": n_steps, "maxiter": n_steps, "ftol": 0, "gtol": 0}
    found = taps(
        optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x
    )
    path = kernels.framed(kernels.pruned(normalised(found), _FAINT, 1), size)
    return path if kernels.span(path) >= _SHORTEST else None


def _roughness(kernel: Array) -> tuple[float, Array]:
    """The value and its gradient."""
    unit = kernel / (norm := np.linalg.norm(kernel))
    curvature = -_SMOOTHNESS * ndimage.laplace(unit, mode="constant")
    twice = float(np.vdot(unit, curvature))
    return twice / 2, (curvature - twice * unit) / norm


def _find_streaks(photograph: Array, size: int) -> Streaks | None:
    """Of those that fit that `size`, the least, whose sources are the most like points."""
    if (is_clipped := clipped_pixels(photograph)) is None:
        return None
    (labels,) = streak_labels(photograph, max(_LEAST_WIDTH, size // 3), _RISE)
    side, ranked = fft.next_fast_len(size + 2 * _MARGIN, real=True), []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box and max(labels[box].shape) <= side - 2:
            starts, stops = np.transpose([(span.start, span.stop) for span in box])
            is_cut = 0 in starts or any(stops == labels.shape)
            ranked.append((is_cut, np.sum(labels[box] == label), label, *(starts + stops) // 2))
    ranked = sorted(ranked)[:_MOST]
    if len(ranked) < _FEWEST or ranked[0][0]:
        return None

    distance, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    owners = np.where(distance > _MARGIN, 0, labels[tuple(nearest)])
    light = (photograph - inpainted(photograph, distance > _GLOW, _GLOW)) * (distance <= _GLOW)

    def patches(picture: Array, outside: int = 0) -> Array:
        wide = np.pad(picture, side // 2, constant_values=outside)
        return np.array([wide[top : top + side, left : left + side] for *_, top, left in ranked])

    is_cut, _, own_labels, *_ = np.transpose(ranked)
    around, depth = patches(owners, -1), patches(ndimage.distance_transform_edt(is_clipped))
    is_own = (around == 0) | (around == own_labels[:, None, None])
    return Streaks(patches(light), is_own, depth, is_cut == 0)
