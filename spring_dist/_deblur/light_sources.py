"""Refitting a kernel to the saturated light sources of a photograph.

A light multiplies the kernel's errors by its brightness, and a restoration hides them in a dark
halo. With the halos inpainted, and only the lights left free, the kernel has to correct them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from .._solver.blockwise import Fixed
from .._types import Array
from ..prox import Box, Prox, Simplex
from . import kernels, restoration
from .deconvolution import IMAGE, KERNEL, Deconvolution, Misfit
from .penalties import NoPenalty
from .pictures import padded
from .saturation import clipped_pixels, inpainted, lit_pixels
from .stages import Stage, Stages

_HALO, _RIM = 3, 1  # Pixels around a light: inpainted, and free to be part of it.
# A stray tap would copy every light, so the kernel keeps to within so many taps of its support.
_LEEWAY, _IN_SUPPORT, _FAINT = 3, 0.02, 0.01  # The last two are shares of the strongest tap.
_BRIGHT, _OUTLIER = 2, 0.1  # Of white.
_STREAK_WEIGHT = 0.36  # In a restoration, since the kernel's errors are largest there.
_ALIKE = 0.9  # A similarity.
_RESTORATION_EPOCHS, _EPOCHS = (200, 60, 60), 70


@dataclass(frozen=True)
class _OnSupport(Prox):
    """That constraint on these entries, and x = 0 at the others."""

    support: Array
    constraint: Prox

    def __call__(self, x: Array, step: float) -> Array:
        result = np.zeros_like(x)
        result[self.support] = self.constraint(x[self.support][None], step)[0]
        return result


def refitted(stages: Stages, picture: Array, kernel: Array) -> Array | None:
    """Or `None`, if the lights call for quite another kernel. Dim ones leave it as it is."""
    if (is_lit := lit_pixels(picture)) is None:
        return kernel
    weights = np.where(is_lit, _STREAK_WEIGHT, 1).astype(picture.dtype)
    misfit = Misfit(weights=is_lit, clipped=clipped_pixels(picture), outlier=_OUTLIER)
    problem = Deconvolution({IMAGE: misfit, KERNEL: misfit}, NoPenalty())
    size = min(len(kernel), kernels.least_frame(kernel) + kernels.SPARE_TAPS)
    point = padded(picture, kernels.framed(kernel, size))
    for epochs in _RESTORATION_EPOCHS:
        scene = restoration.rough(stages, picture, point, epochs, weights)
        if (is_light := clipped_pixels(scene)) is None or scene[is_light].mean() < _BRIGHT:
            return kernel
        is_halo = ndimage.maximum_filter(is_light, 2 * _HALO + 1)
        background = np.where(is_halo, inpainted(scene, ~is_halo, _HALO - _RIM), scene)
        streaks = picture - signal.fftconvolve(background, point[KERNEL], "valid")
        support = point[KERNEL] > _IN_SUPPORT * point[KERNEL].max()
        lights = _OnSupport(ndimage.binary_dilation(is_light, iterations=_RIM), Box(0))
        taps = _OnSupport(ndimage.binary_dilation(support, iterations=_LEEWAY), Simplex(axis=None))
        penalties = {IMAGE: Fixed(lights), KERNEL: Fixed(taps)}
        stage = Stage(problem, penalties, _EPOCHS * stages.epoch_factor)
        point = stages.run(streaks, stage, point | {IMAGE: is_light * (scene - background)})
        point = {IMAGE: point[IMAGE] + background, KERNEL: kernels.pruned(point[KERNEL], _FAINT)}
    return point[KERNEL] if kernels.similarity(point[KERNEL], kernel) >= _ALIKE else None
