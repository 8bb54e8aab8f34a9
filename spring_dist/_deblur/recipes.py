"""Restoring an image: under the paper's model, and under the default's with a known blur."""

from dataclasses import replace
from functools import reduce

import numpy as np

from .._solver.blockwise import Fixed
from .._types import Array, Point
from ..prox import Box, CappedSimplex
from .convolution import Convolution
from .deconvolution import IMAGE, KERNEL, Deconvolution, Misfit
from .lights import clipped_pixels, lit_pixels
from .penalties import LogSlopes, Patterns, ripples
from .pictures import contrast, in_frame, noise_level, padded, shrunk
from .stages import Stage, Stages
from .verdicts import Verdict

_PAPER_LAMBDA, _PAPER_THETA, _PAPER_EPOCHS = 1e-5, 1000, 3000

_FREE_IMAGE = {IMAGE: Fixed(Box())}
_EPOCHS, _TRIAL_EPOCHS = 1000, 30
_WEIGHT = 0.075  # In variances of the noise.
_SCALE = 0.5  # In standard deviations of the noise, as is the next.
_OUTLIER = 5
_SHARED = 0.3
# A kernel's error counts as noise of this share of the scene's contrast.
_KERNEL_ERRORS = {"unjudged": 0.03, "found": 0.04, "doubtful": 0.1}
_ERROR_AT_LIGHTS = 0.03  # In a light's streak, one of this size is as much again as all the noise.
# A clipped light gathers its streak slowly, and with little gain in the objective.
_PRECISION_AT_LIGHTS = 0.05
_TINT_SCALE = 0.5  # Differences between channels are fainter than the scene.


def paper(stages: Stages, photograph: Array, kernel: Array, smoothing: float, blind: bool) -> Point:
    """The paper's model, halved as all our data terms are."""
    prior = LogSlopes(smoothing * _PAPER_LAMBDA / 2, _PAPER_THETA)
    penalties = {IMAGE: Fixed(Box(0, 1))}
    if blind:
        penalties[KERNEL] = Fixed(CappedSimplex(axis=None))
    problem = Deconvolution(dict.fromkeys(penalties, Misfit()), prior)
    start = padded(photograph.clip(0, 1), kernel)
    return stages.run(photograph, Stage(problem, penalties, _PAPER_EPOCHS, True), start)


def restore(
    stages: Stages, planes: list[Array], kernel: Array, smoothing: float, verdict: Verdict
) -> None:
    """Replace each plane by its sharp version.

    Channels share their edges. So the brightness is restored first, and then how each channel
    differs from it, which has few edges of its own.
    """
    # A strip's halo must hold the patches that begin in the strip.
    kernel = np.pad(kernel, [(int(length == 1),) * 2 for length in kernel.shape])
    grey = planes[0] if len(planes) == 1 else np.mean(planes, axis=0)
    error = _KERNEL_ERRORS[verdict]
    misfit = _misfit(grey, reduce(np.maximum, planes), error)
    precision = 1 if misfit.trust is None else _PRECISION_AT_LIGHTS

    def solved(picture: Array, clipped: Array | None, scale: float) -> Point:
        start = padded(picture, kernel)
        if not np.ptp(picture):
            return start
        problem = _restoration(picture, replace(misfit, clipped=clipped), error, smoothing, scale)
        stage = Stage(problem, _FREE_IMAGE, _EPOCHS * stages.patience, True, precision=precision)
        return stages.run(picture, stage, start)

    brightness = solved(grey, misfit.clipped, _SCALE)
    if len(planes) == 1:
        planes[0][...] = in_frame(brightness)
        return
    explained = Convolution(brightness[IMAGE], kernel, np.arange(len(grey))).blurred()
    for plane in filter(np.ptp, planes):
        tint = solved(plane - explained, clipped_pixels(plane), _TINT_SCALE * _SCALE)
        np.add(in_frame(brightness), in_frame(tint), out=plane)


def draft(stages: Stages, picture: Array, start: Point, epochs: int) -> Array:
    """The whole image, unclipped, after so many epochs of its restoration."""
    error = _KERNEL_ERRORS["found"]
    problem = _restoration(picture, _misfit(picture, picture, error), error, 1, _SCALE)
    stage = Stage(problem, _FREE_IMAGE, epochs * stages.patience, False)
    return stages.run(picture, stage, start)[IMAGE]


def cost(stages: Stages, picture: Array, kernel: Array) -> float:
    """Of a quick, gentle restoration. It compares only kernels that weaken each frequency alike."""
    problem = _restoration(picture, Misfit(), _KERNEL_ERRORS["doubtful"], 1, 2 * _SCALE)
    stage = Stage(problem, _FREE_IMAGE, _TRIAL_EPOCHS * stages.patience, False)
    stages.run(picture, stage, padded(picture, kernel))
    return stages.history[-1].objective


def _misfit(grey: Array, brightest: Array, error: float) -> Misfit:
    if (is_lit := lit_pixels(brightest)) is None:
        return Misfit(clipped=clipped_pixels(grey))
    trust = 1 / (1 + is_lit * np.float32(error / _ERROR_AT_LIGHTS) ** 2)
    # A coloured light is brighter than it looks as soon as one channel is clipped.
    return Misfit(trust=trust, clipped=clipped_pixels(np.where(is_lit, brightest, grey)))


def _restoration(
    picture: Array, misfit: Misfit, error: float, smoothing: float, scale: float
) -> Deconvolution:
    spread = contrast(shrunk(picture, 1 / 4)) or contrast(picture)
    noise = float(np.hypot(noise_level(picture), error * spread))
    prior = Patterns(ripples(1) / (scale * noise), smoothing * _WEIGHT * noise**2, _SHARED, 0)
    return Deconvolution({IMAGE: replace(misfit, outlier=_OUTLIER * noise)}, prior)
