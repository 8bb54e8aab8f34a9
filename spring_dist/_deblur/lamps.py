"""Refitting a kernel to the streaks of clipped lights.

A lamp multiplies the kernel's errors by its brightness, and a restoration hides them in a dark
halo. With the halos painted over, and only the lamps left free, the kernel has to mend them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from .._solver.blockwise import Fixed
from .._types import Array
from ..prox import Box, Prox, Simplex
from . import kernels, recipes
from .deconvolution import IMAGE, KERNEL, Deconvolution, Misfit
from .lights import clipped_pixels, filled_in, lit_pixels
from .penalties import NoPrior
from .pictures import padded
from .stages import Stage, Stages

_HALO, _RIM = 3, 1  # Pixels around a lamp: painted over, and free to be part of it.
_SPARE_TAPS = 4
# A stray tap would copy every lamp, so the kernel keeps to within so many taps of its path.
_LEEWAY, _ON_THE_PATH, _FAINT = 3, 0.02, 0.01  # The last two are shares of the strongest tap.
_BRIGHT, _OUTLIER = 2, 0.1  # Of white.
_ALIKE = 0.9  # An agreement.
_DRAFT_EPOCHS, _EPOCHS = (200, 60, 60), 140


@dataclass(frozen=True)
class _OnlyAt(Prox):
    """That constraint on these entries, and x = 0 at the others."""

    is_free: Array
    constraint: Prox

    def __call__(self, x: Array, step: float) -> Array:
        result = np.zeros_like(x)
        result[self.is_free] = self.constraint(x[self.is_free][None], step)[0]
        return result


def refitted(stages: Stages, picture: Array, kernel: Array) -> Array | None:
    """Or `None`, if the lights call for quite another kernel. Dim ones leave it as it is."""
    misfit = Misfit(trust=lit_pixels(picture), clipped=clipped_pixels(picture), outlier=_OUTLIER)
    problem = Deconvolution({IMAGE: misfit, KERNEL: misfit}, NoPrior())
    size = min(len(kernel), kernels.least_frame(kernel) + _SPARE_TAPS)
    point = padded(picture, kernels.framed(kernel, size))
    for epochs in _DRAFT_EPOCHS:
        scene = recipes.draft(stages, picture, point, epochs)
        if (is_lamp := clipped_pixels(scene)) is None or scene[is_lamp].mean() < _BRIGHT:
            return kernel
        is_halo = ndimage.maximum_filter(is_lamp, 2 * _HALO + 1)
        ground = np.where(is_halo, filled_in(scene, ~is_halo, _HALO - _RIM), scene)
        streaks = picture - signal.fftconvolve(ground, point[KERNEL], "valid")
        is_path = point[KERNEL] > _ON_THE_PATH * point[KERNEL].max()
        lamps = _OnlyAt(ndimage.binary_dilation(is_lamp, iterations=_RIM), Box(0))
        path = _OnlyAt(ndimage.binary_dilation(is_path, iterations=_LEEWAY), Simplex(axis=None))
        penalties = {IMAGE: Fixed(lamps), KERNEL: Fixed(path)}
        stage = Stage(problem, penalties, _EPOCHS * stages.patience, False)
        point = stages.run(streaks, stage, point | {IMAGE: is_lamp * (scene - ground)})
        point = {IMAGE: point[IMAGE] + ground, KERNEL: kernels.pruned(point[KERNEL], _FAINT)}
    return point[KERNEL] if kernels.agreement(point[KERNEL], kernel) >= _ALIKE else None
