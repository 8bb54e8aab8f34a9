"""The problems that a photograph is put through: the paper's, and those of the default."""

import math
from typing import NamedTuple

import numpy as np

from .._solver.blockwise import Fixed
from .._types import Array, Point
from ..prox import Box, CappedSimplex
from . import kernels
from .deconvolution import IMAGE, KERNEL, Deconvolution, Edges, Misfit
from .pictures import busiest_window, contrast, noise_level, shrunk, softness, zoomed
from .stages import Stage, Stages
from .steps import RelativeRidge, normalised

_PAPER_LAMBDA, _PAPER_THETA, _PAPER_EPOCHS = 1e-5, 1000, 3000

_LEVEL_RATIO = 1.3
_COARSEST_KERNEL = 5
_WINDOW = 700  # The side of the part of a large photograph in which the kernel is sought,
_WINDOW_IN_KERNELS = 16  # unless the kernel needs more.
_SPARE_TAPS = 4  # Room for the kernel to drift while it is sought.
_BLIND_EPOCHS, _FINAL_EPOCHS = 12, 200
_FINAL_WEIGHT = 0.27  # In variances of the noise.
_SLIGHT_BLUR = 10  # Pixels. The search finds a blur of up to about half this in any sharp picture.
_CLEARLY_SHARPER = 0.92  # A ratio of softnesses. Removing real shake gives 0.87 or less.


class _Step(NamedTuple):
    """The constants of one stage in the search for the kernel."""

    weight: float
    scale: float
    """With `weight`, the edge penalty, for a level whose slopes have a root mean square of 1."""
    least_weight: float
    """In variances of the noise, so that no noise passes for edges."""
    slopes: float
    """The weight of the slopes in the image's misfit."""
    ridge: float


# At first only the strongest edges are worth their cost. Weaker ones join as the kernel improves.
_FINEST = [
    _Step(1.0, 1.2, 15, 0.5, 0.05),
    _Step(0.25, 0.9, 15, 0.5, 0.05),
    _Step(0.06, 0.6, 15, 0.5, 0.05),
    _Step(0.025, 0.45, 6, 1.0, 0.01),
    _Step(0.01, 0.3, 6, 1.0, 0.01),
]
# Coarse levels show little blur, and without a strong ridge their kernel gathers in one spot.
_COARSER = [step._replace(ridge=0.25) for step in _FINEST[:3]]


def paper(stages: Stages, photograph: Array, kernel: Array, smoothing: float, blind: bool) -> Point:
    """The paper's model, halved as all our data terms are."""
    edges = Edges(smoothing * _PAPER_LAMBDA / 2, _PAPER_THETA**-0.5, 0, is_isotropic=False)
    penalties = {IMAGE: Fixed(Box(0, 1))}
    if blind:
        penalties[KERNEL] = Fixed(CappedSimplex(axis=None))
    problem = Deconvolution(dict.fromkeys(penalties, Misfit()), edges)
    start = _start(photograph.clip(0, 1), kernel)
    return stages.run(photograph, Stage(problem, penalties, _PAPER_EPOCHS, True), start)


def restore(stages: Stages, photograph: Array, kernel: Array, smoothing: float) -> Point:
    """The image under a known blur, with a penalty like |v|^0.8 that is weighed by the noise."""
    spread = contrast(shrunk(photograph, 1 / 4)) or contrast(photograph)
    scale = spread / 4
    weight = smoothing * _FINAL_WEIGHT * noise_level(photograph) ** 2
    problem = Deconvolution({IMAGE: Misfit()}, Edges(weight, scale, 0.4))
    stage = Stage(problem, {IMAGE: Fixed(Box())}, _FINAL_EPOCHS * _patience(stages), True)
    return stages.run(photograph, stage, _start(photograph, kernel))


def find_kernel(stages: Stages, photograph: Array, size: int) -> Array:
    """Coarse to fine: each level's image and kernel, enlarged, are the start of the next."""
    photograph = busiest_window(photograph, max(_WINDOW, _WINDOW_IN_KERNELS * size))
    noise, roomy = noise_level(photograph), size + _SPARE_TAPS
    n_coarser = max(0, math.ceil(math.log(roomy / _COARSEST_KERNEL, _LEVEL_RATIO)))
    epochs = _BLIND_EPOCHS * _patience(stages)
    point: Point = {}
    for depth in range(n_coarser, -1, -1):
        zoom = _LEVEL_RATIO**-depth
        level, side = shrunk(photograph, zoom), math.ceil(roomy * zoom) | 1
        point = _enlarged(point, level, side) if point else _start(level, kernels.seed(side))
        for step in (_COARSER if depth else _FINEST) if np.ptp(level) else []:
            problem, ridge = _problem(step, level, noise * zoom, side)
            stage = Stage(problem, {IMAGE: Fixed(Box()), KERNEL: ridge}, epochs, is_final=False)
            point = stages.run(level, stage, point)
            point = kernels.recentred(point | {KERNEL: kernels.pruned(point[KERNEL])})
    kernel, no_blur = kernels.framed(point[KERNEL], size), normalised(np.zeros((size, size), "f"))
    if kernels.area(kernel) >= _SLIGHT_BLUR:
        return kernel
    # A slight blur may be only the scene's own shapes, so it must prove itself.
    with_it, without = (
        softness(restore(stages, photograph, k, 1.0)[IMAGE][size:-size, size:-size])
        for k in (kernel, no_blur)
    )
    return kernel if with_it < _CLEARLY_SHARPER * without else no_blur


def _problem(
    step: _Step, level: Array, noise: float, side: int
) -> tuple[Deconvolution, RelativeRidge]:
    unit = contrast(level)
    weight = max(step.weight * unit**2, step.least_weight * noise**2)
    scale = step.scale * unit * (weight / step.weight / unit**2) ** 0.25
    # The kernel is fitted on slopes, and away from the frame, where the image is a guess.
    margin = min(side // 2, min(level.shape) // 8)
    misfits = {IMAGE: Misfit(1, step.slopes), KERNEL: Misfit(0, 1, margin)}
    ridge = RelativeRidge(step.ridge, level.size * noise**2)
    return Deconvolution(misfits, Edges(weight, scale, power=-1)), ridge


def _patience(stages: Stages) -> int:
    """How many times the default's epochs a stage gets, for a slower method or step."""
    by_method = 1 if stages.choice.method == "ipalm" else 4
    return by_method * (1 if stages.settings.step == "metric" else 4)


def _start(photograph: Array, kernel: Array) -> Point:
    halo = [(length // 2,) * 2 for length in kernel.shape]
    return {IMAGE: np.pad(photograph, halo, "edge"), KERNEL: kernel}


def _enlarged(point: Point, level: Array, side: int) -> Point:
    shape = len(level) + side - 1, level.shape[1] + side - 1
    return {
        IMAGE: zoomed(point[IMAGE], _LEVEL_RATIO, shape, "nearest"),
        KERNEL: normalised(zoomed(point[KERNEL], _LEVEL_RATIO, (side, side), "grid-constant")),
    }
