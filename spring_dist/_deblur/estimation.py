"""Estimating the blur kernel, and judging whether it can be believed."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy import ndimage

from .._types import Array
from . import coarse_to_fine, kernels, light_sources, light_streaks, refinement, subpixel
from .pictures import busiest_window, sharpness
from .pyramid import Level
from .refinement import Estimate
from .stages import Stages

Verdict = Literal["found", "doubtful", "no_blur", "unjudged"]

_WINDOW = 512  # The side of the part of a large photograph in which the kernel is estimated,
_WINDOW_IN_KERNELS = 7  # unless the kernel needs more.
_NETWORK_STEPS = 8
_RESTART_WIDTH = 2  # Pixels.
# Predicted error ratios, which run low. Between the two, another estimate must confirm the kernel.
_GOOD, _PASSABLE = 1.15, 1.35
_ALIKE = 0.93  # A similarity.
# Of `sharpness`. Sharp photographs have 0.3 to 0.7, and only fine texture stays as sharp in a blur.
# The second of each pair is for a picture as fine as small print, which is sharper either way.
_SURELY_SHARP, _PERHAPS_SHARP = (0.39, 0.55), (0.28, 0.45)
_FINE = 1.8  # A feature size.
_SLIGHT_AREA, _SLIGHT_SPAN = 20, 7  # Pixels. Many a sharp picture seems to have such a blur.


def find_kernel(
    stages: Stages, photograph: Array, size: int, is_auto: bool, saved: Array | None
) -> tuple[Array, Verdict]:
    """In a square of `size`, or if `is_auto` in the least one that holds it.

    A kernel that was `saved` is the first initial estimate.
    """
    window = busiest_window(photograph, max(_WINDOW, _WINDOW_IN_KERNELS * size))
    level, kernel, side = Level.of(stages, window), kernels.no_blur(), size + kernels.SPARE_TAPS
    verdict: Verdict = "no_blur"
    if size > 1 and np.ptp(level.pixels):
        if level.has_lights:  # What looks sharp here may be the faint streaks of lights.
            kernel, verdict = _with_lights(level, window, side, saved)
        elif not _is_sharp(level, _SURELY_SHARP):
            kernel, verdict = _from_scene(level, side, saved)
    return kernels.framed(kernel, kernels.least_frame(kernel) if is_auto else size), verdict


def _from_scene(level: Level, size: int, saved: Array | None) -> tuple[Array, Verdict]:
    best, is_trusted = _best_estimate(level, size, saved)
    kernel = refinement.tidied(subpixel.aligned(level, best.kernel, size), size)
    is_shake = is_trusted and kernels.span(kernel) > _SLIGHT_SPAN
    is_slight = kernels.area(kernel) < _SLIGHT_AREA and not is_shake
    if kernel.max() == 1 or (is_slight and _is_sharp(level, _PERHAPS_SHARP)):
        return kernels.no_blur(), "no_blur"
    return kernel, "found" if is_trusted else "doubtful"


def _with_lights(
    level: Level, window: Array, size: int, saved: Array | None
) -> tuple[Array, Verdict]:
    """The scene's kernel is refitted to the lights. Their streaks give the start instead if there
    is no scene, or if they contradict it."""
    stages = level.stages
    start = light_streaks.estimate(stages, window, size) if level.is_blank else None
    if start is None:
        kernel, verdict = _from_scene(level, size, saved)
        if verdict == "no_blur":
            return kernel, verdict
        if (refitted := light_sources.refitted(stages, window, kernel)) is not None:
            return refitted, verdict
        if (start := light_streaks.estimate(stages, window, size)) is None:
            return kernel, "doubtful"
    else:
        kernel = start
    refitted = light_sources.refitted(stages, window, start)
    return kernel if refitted is None else refitted, "doubtful"


def _best_estimate(level: Level, size: int, saved: Array | None) -> tuple[Estimate, bool]:
    """Of as many as it takes to get a good one, and whether it can be trusted."""
    estimates = []
    for start in _initial_kernels(level, size, saved):
        estimates.append(refinement.refined(level, start, size, _NETWORK_STEPS))
        if estimates[-1].error_ratio < _GOOD:
            return estimates[-1], True
    best, *others = sorted(estimates, key=lambda estimate: estimate.error_ratio)
    is_confirmed = any(kernels.similarity(best.kernel, e.kernel) >= _ALIKE for e in others)
    # From a smoothed copy, the best can shed a false echo or regain a faint tail.
    smoothed = ndimage.gaussian_filter(best.kernel, _RESTART_WIDTH)
    restarted = refinement.refined(level, smoothed, size, _NETWORK_STEPS)
    best = min(best, restarted, key=lambda estimate: estimate.error_ratio)
    return best, best.error_ratio < (_PASSABLE if is_confirmed else _GOOD)


def _initial_kernels(level: Level, size: int, saved: Array | None) -> Iterator[Array]:
    if saved is not None:
        yield kernels.framed(saved, size)
    yield coarse_to_fine.by_network(level, size)
    yield coarse_to_fine.by_l0_gradients(level, size)


def _is_sharp(level: Level, thresholds: tuple[float, float]) -> bool:
    return sharpness(level.pixels, level.noise) >= thresholds[level.feature_size < _FINE]
