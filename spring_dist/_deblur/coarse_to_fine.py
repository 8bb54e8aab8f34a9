"""Two initial estimates of the kernel. Each climbs an image pyramid up to its last level but one,
and enlarges its kernel to the full scale."""

import math
from dataclasses import replace

import numpy as np

from .._solver.blockwise import Fixed
from .._types import Array, Point
from ..prox import Box
from . import kernels, refinement
from .convolution import differences
from .deconvolution import IMAGE, KERNEL, Deconvolution, Misfit
from .penalties import DIFFERENCES, FilterPenalty
from .pictures import padded, rms_gradient, zoomed
from .pyramid import Level
from .stages import Stage
from .steps import KernelPrior, normalised

_LEVEL_RATIO = 2**0.5
_COARSEST_FOR_NETWORK, _COARSEST_FOR_L0 = 13, 5  # The kernel's side.
_NETWORK_STEPS = 6
# How far the kernel may grow on a level. It gets no more, so too large a size does no harm.
_GROWTH = 1.6
# The penalty's weight and scale, in units of the RMS gradient. At first only the strongest edges
# are worth their cost, and weaker ones join as the kernel improves.
_CONTINUATION = (1.0, 1.2), (0.25, 0.9), (0.06, 0.6)
_LEAST_WEIGHT = 15  # In variances of the noise, so that no noise passes for edges.
_RIDGE = 0.25  # Of the energy of the image's gradients. Without it the kernel becomes a spot.
_IMAGE_EPOCHS, _JOINT_EPOCHS = 2, 8
_FAINT = 0.035  # Of the strongest tap.


def by_network(finest: Level, size: int) -> Array:
    """From a slight Gaussian blur, by the kernel-refinement network alone."""
    kernel = kernels.gaussian(5, 1)
    for zoom in _zooms(size, _COARSEST_FOR_NETWORK):
        level = finest.shrunk(zoom, lanczos=True)
        side = (math.ceil(size * zoom) + kernels.SPARE_TAPS) | 1
        kernel = _enlarged(refinement.refined(level, kernel, side, _NETWORK_STEPS).kernel, size)
    return kernel


def by_l0_gradients(finest: Level, size: int) -> Array:
    """By alternating minimisation, under a smoothed ℓ0 penalty on the image's gradients."""
    point: Point = {}
    for zoom in _zooms(size, _COARSEST_FOR_L0):
        level, side = finest.shrunk(zoom), math.ceil(size * zoom) | 1
        if point:
            point = _on_next_level(point, level, side)
        else:  # From no blur at all, the image would have no reason to get sharper.
            point = padded(level.pixels, np.pad(np.full((3, 3), 1 / 9, np.float32), side // 2 - 1))
        for weight, scale in _CONTINUATION:
            point = _alternate(level, point, _l0_penalty(level, weight, scale))
    return _enlarged(point[KERNEL], size)


def _l0_penalty(level: Level, weight: float, scale: float) -> FilterPenalty:
    unit = rms_gradient(level.pixels)
    absolute = max(weight * unit**2, _LEAST_WEIGHT * level.noise**2)
    scale *= (unit**2 * absolute / weight) ** 0.25
    return FilterPenalty(DIFFERENCES * 2**0.5 / scale, absolute, shared=1, bounded=1)


def _alternate(level: Level, point: Point, penalty: FilterPenalty) -> Point:
    """The image moves alone, and then with the kernel, which is fitted to the gradients."""
    stages, free = level.stages, {IMAGE: Fixed(Box())}
    problem = Deconvolution({IMAGE: Misfit(values=1, gradients=0.5)}, penalty)
    stage = Stage(problem, free, _IMAGE_EPOCHS * stages.epoch_factor)
    point = stages.run(level.pixels, stage, point)

    in_kernel = Misfit(values=0, gradients=1, weights=level.mask)
    problem = replace(problem, misfits={**problem.misfits, KERNEL: in_kernel})
    energy = float(np.square(differences(point[IMAGE])).sum())
    prior = KernelPrior(_RIDGE * energy + level.pixels.size * level.noise**2)
    epochs = _JOINT_EPOCHS * stages.epoch_factor
    stage = Stage(problem, free | {KERNEL: Fixed(prior)}, epochs, image_steps=2)
    point = stages.run(level.pixels, stage, point)
    return kernels.recentred(point | {KERNEL: kernels.pruned(point[KERNEL], _FAINT)})


def _zooms(size: int, coarsest: int) -> list[float]:
    n_levels = max(1, math.ceil(math.log(size / coarsest, _LEVEL_RATIO)))
    return [_LEVEL_RATIO**-depth for depth in range(n_levels, 0, -1)]


def _on_next_level(point: Point, level: Level, most: int) -> Point:
    grown = _GROWTH * _LEVEL_RATIO * kernels.span(point[KERNEL]) + kernels.SPARE_TAPS
    side = min(most, int(grown) | 1)
    shape = len(level.pixels) + side - 1, level.pixels.shape[1] + side - 1
    image = zoomed(point[IMAGE], _LEVEL_RATIO, shape, "nearest")
    return {IMAGE: image, KERNEL: _enlarged(point[KERNEL], side)}


def _enlarged(kernel: Array, side: int) -> Array:
    return normalised(zoomed(kernel, _LEVEL_RATIO, (side, side), "grid-constant"))
