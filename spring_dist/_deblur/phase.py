"""Placing a kernel within a pixel.

A kernel and its scene can trade any shift, but the scene's finest detail is whole at only one.
Whatever is measured of a shift has a period of a pixel, so three shifts give its first harmonic,
whose angle is where the measure is greatest. Measures vote by adding their harmonics.
"""

import math
import sys
from collections.abc import Callable
from functools import cache

import numpy as np

from .._types import Array
from . import adviser, kernels, recipes
from .convolution import slopes
from .levels import Level
from .pictures import busiest_window

_THIRDS = np.array([0, 1, -1]) / 3
_TURNS = np.exp(2j * np.pi * _THIRDS)
# The adviser's own kernel never rings, so that says less than on which side it rings more.
_LOPSIDED, _STEEPNESS, _COST = 3, 1.5, 10  # Weights, against ringing.
_STAY = 0.04  # A vote for the present place. Weaker ones, as soft scenes give, are mere chance.
_THIN_STROKES = 2.2  # A `breadth`.
_TRIAL_WINDOW = 140


def in_phase(level: Level, kernel: Array, size: int) -> Array:
    """After each move, the adviser mends what was fitted to the old place."""
    ballots = [[_by_advice]]
    if level.breadth < _THIN_STROKES:
        # Restoring is the more precise, but only from near the right place.
        ballots = [[_by_advice, _by_restoring], [_by_restoring], [_by_restoring]]
    for turns, voters in enumerate(ballots[: level.stages.allows(len(ballots))], 1):
        shown = adviser.with_room(kernel, size)
        votes = sum((voter(level, shown) for voter in voters), np.full(2, _STAY))
        shift = np.angle(votes) / (2 * np.pi)
        kernel = adviser.advice(level, kernels.moved(shown, shift), turns).kernel
    return kernel


def _by_advice(level: Level, kernel: Array) -> Array:
    """From three places, since the adviser makes the best of any that it is shown."""
    return _TURNS @ [_seen_from(level, kernels.moved(kernel, np.full(2, s))) for s in _THIRDS]


def _seen_from(level: Level, shown: Array) -> Array:
    """In phase, a kernel has no taps below zero, and its image has the steepest edges."""
    kernel, image, _ = adviser.advice(level, shown, 0)
    margin = len(kernel) // 2 + kernels.RINGING

    def steepness(shift: Array, axis: int) -> float:
        scene = kernels.shifted(image, -shift).astype(np.float64)
        rises = slopes(scene)[axis, margin:-margin, margin:-margin]
        return _log(float(np.sum(level.seen * np.square(np.square(rises)))))

    ringing = _harmonics(lambda shift, _: np.abs(kernels.shifted(kernel, shift)).sum())
    votes = -ringing.real - 1j * _LOPSIDED * ringing.imag
    # Thin strokes are no steeper in phase than out of it.
    return votes if level.breadth < _THIN_STROKES else votes + _STEEPNESS * _harmonics(steepness)


def _by_restoring(level: Level, kernel: Array) -> Array:
    """Thin strokes that lie on the grid of pixels, as rendered print does, cost least in phase."""
    window = busiest_window(level.pixels, _TRIAL_WINDOW)

    @cache  # Both axes ask for no shift.
    def cost(*shift: float) -> float:
        return _log(recipes.cost(level.stages, window, kernels.shifted(kernel, np.array(shift))))

    return -_COST * _harmonics(lambda shift, _: cost(*shift))


def _log(amount: float) -> float:
    """Of 0 too, which a blank picture gives."""
    return math.log(amount + sys.float_info.min)


def _harmonics(measure: Callable[[Array, int], float]) -> Array:
    """One for each axis."""
    unit = np.eye(2)
    return np.array([[measure(s * unit[axis], axis) for s in _THIRDS] for axis in (0, 1)]) @ _TURNS
