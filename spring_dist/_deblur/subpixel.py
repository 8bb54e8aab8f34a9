"""Aligning a kernel with the grid of pixels.

A kernel and its scene can trade any shift, but the scene keeps its finest detail at only one shift
within a pixel. Any score of a shift has a period of one pixel. So three shifts give the score's
first Fourier coefficient, whose angle is where the score is greatest, and two scores are combined
by adding their coefficients.
"""

import math
import sys
from collections.abc import Callable
from functools import cache

import numpy as np

from .._types import Array
from . import kernels, refinement, restoration
from .convolution import differences
from .pictures import busiest_window
from .pyramid import Level

_THIRDS = np.array([0, 1, -1]) / 3
_FIRST_HARMONIC = np.exp(2j * np.pi * _THIRDS)
_EDGE_WEIGHT, _RESTORATION_WEIGHT = 1.5, 10  # Against the score of ringing.
_STAY = 0.04  # A score for the present place. Weaker ones, as soft scenes give, are mere chance.
_THIN_STROKES = 2.2  # A feature size.
_TRIAL_WINDOW = 140


def aligned(level: Level, kernel: Array, size: int) -> Array:
    """After each shift, the network refits the kernel to its new place."""
    rounds = [[_by_network]]
    if level.feature_size < _THIN_STROKES:
        # Restoring is the more precise, but only from near the right place.
        rounds = [[_by_network, _by_restoring], [_by_restoring], [_by_restoring]]
    for turns, scores in enumerate(rounds[: level.stages.allows(len(rounds))], 1):
        kernel = refinement.with_margin(kernel, size)
        total = sum((score(level, kernel) for score in scores), np.full(2, _STAY))
        shift = np.angle(total) / (2 * np.pi)
        kernel = refinement.step(level, kernels.moved(kernel, shift), turns).kernel
    return kernel


def _by_network(level: Level, kernel: Array) -> Array:
    """From three places, since the network makes the best of any that it is given."""
    return _FIRST_HARMONIC @ [_scores(level, kernels.moved(kernel, np.full(2, s))) for s in _THIRDS]


def _scores(level: Level, start: Array) -> Array:
    """In the right place a kernel has no negative taps, and its image has the steepest edges."""
    kernel, image, _ = refinement.step(level, start, 0)
    margin = len(kernel) // 2 + kernels.RINGING

    def steepness(shift: Array, axis: int) -> float:
        scene = kernels.shifted(image, -shift).astype(np.float64)
        rises = differences(scene)[axis, margin:-margin, margin:-margin]
        return _log(float(np.sum(level.mask * np.square(np.square(rises)))))

    ringing = _coefficients(lambda shift, _: np.abs(kernels.shifted(kernel, shift)).sum())
    if level.feature_size < _THIN_STROKES:  # They are as steep in one place as in another.
        return -ringing
    return _EDGE_WEIGHT * _coefficients(steepness) - ringing


def _by_restoring(level: Level, kernel: Array) -> Array:
    """Thin strokes that lie on the grid, as rendered print does, cost least in the right place."""
    window = busiest_window(level.pixels, _TRIAL_WINDOW)

    @cache  # Both axes ask for no shift.
    def score(*shift: float) -> float:
        moved = kernels.shifted(kernel, np.array(shift))
        return -_log(restoration.cost(level.stages, window, moved))

    return _RESTORATION_WEIGHT * _coefficients(lambda shift, _: score(*shift))


def _log(amount: float) -> float:
    """Of 0 too, which a blank picture gives."""
    return math.log(amount + sys.float_info.min)


def _coefficients(score: Callable[[Array, int], float]) -> Array:
    """One for each axis."""
    scores = [[score(s * unit, axis) for s in _THIRDS] for axis, unit in enumerate(np.eye(2))]
    return np.array(scores) @ _FIRST_HARMONIC
