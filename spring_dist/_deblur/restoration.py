"""Restoring an image: under the paper's model, and under the default's with a known kernel."""

from dataclasses import replace
from functools import reduce

import numpy as np

from .._solver.blockwise import Fixed
from .._types import Array, Point
from ..prox import Box, CappedSimplex
from .convolution import Convolution
from .deconvolution import IMAGE, KERNEL, Deconvolution, Misfit
from .penalties import DCT_FILTERS, FilterPenalty, LogGradientPenalty
from .pictures import in_frame, noise_level, padded, rms_gradient, shrunk
from .saturation import clipped_pixels, lit_pixels
from .stages import Stage, Stages

_PAPER_LAMBDA, _PAPER_THETA, _PAPER_EPOCHS = 1e-5, 1000, 3000

_FREE_IMAGE = {IMAGE: Fixed(Box())}
_EPOCHS, _TRIAL_EPOCHS = 1000, 30
_WEIGHT = 0.075  # In variances of the noise.
_SCALE, _OUTLIER = 0.5, 5  # In standard deviations of the noise.
_SHARED = 0.3
# By verdict, a kernel's error counts as noise of this share of the scene's RMS gradient.
KERNEL_ERRORS = {"unjudged": 0.03, "found": 0.04, "doubtful": 0.1}
# A clipped light gathers its streak slowly, and with little gain in the objective.
_TOL_FACTOR_AT_LIGHTS = 0.05


def paper(stages: Stages, photograph: Array, kernel: Array, smoothing: float, blind: bool) -> Point:
    """The paper's model, halved as all our data terms are."""
    prior = LogGradientPenalty(smoothing * _PAPER_LAMBDA / 2, _PAPER_THETA)
    penalties = {IMAGE: Fixed(Box(0, 1))}
    if blind:
        penalties[KERNEL] = Fixed(CappedSimplex(axis=None))
    problem = Deconvolution(dict.fromkeys(penalties, Misfit()), prior)
    start = padded(photograph.clip(0, 1), kernel)
    return stages.run(photograph, Stage(problem, penalties, _PAPER_EPOCHS, is_final=True), start)


def restore(
    stages: Stages, planes: list[Array], kernel: Array, smoothing: float, kernel_error: float
) -> None:
    """Replace each plane by its sharp version.

    Channels share their edges. So the brightness is restored first, and then each channel's
    chroma, its difference from the brightness, which has fewer and fainter edges.
    """
    # A strip's halo must hold the patches that begin in the strip.
    kernel = np.pad(kernel, [(int(length == 1),) * 2 for length in kernel.shape])
    grey = planes[0] if len(planes) == 1 else np.mean(planes, axis=0)
    brightest = reduce(np.maximum, planes)
    is_lit = lit_pixels(brightest)
    tol_factor = 1 if is_lit is None else _TOL_FACTOR_AT_LIGHTS

    def solved(picture: Array, clipped: Array | None, scale: float) -> Point:
        start = padded(picture, kernel)
        if not np.ptp(picture):
            return start
        problem = _non_blind(picture, clipped, kernel_error, smoothing, scale)
        epochs = _EPOCHS * stages.epoch_factor
        stage = Stage(problem, _FREE_IMAGE, epochs, is_final=True, tol_factor=tol_factor)
        return stages.run(picture, stage, start)

    # A coloured light is brighter than it looks as soon as one channel is clipped.
    clipped = clipped_pixels(grey if is_lit is None else np.where(is_lit, brightest, grey))
    brightness = solved(grey, clipped, _SCALE)
    if len(planes) == 1:
        planes[0][...] = in_frame(brightness)
        return
    explained = Convolution(brightness[IMAGE], kernel, np.arange(len(grey))).blurred()
    for plane in filter(np.ptp, planes):
        chroma = solved(plane - explained, clipped_pixels(plane), _SCALE / 2)
        np.add(in_frame(brightness), in_frame(chroma), out=plane)


def rough(stages: Stages, picture: Array, start: Point, epochs: int, weights: Array) -> Array:
    """The whole image, unclipped, after so many epochs of its restoration."""
    problem = _non_blind(picture, clipped_pixels(picture), KERNEL_ERRORS["found"], 1, _SCALE)
    problem = replace(problem, misfits={IMAGE: replace(problem.misfits[IMAGE], weights=weights)})
    stage = Stage(problem, _FREE_IMAGE, epochs * stages.epoch_factor)
    return stages.run(picture, stage, start)[IMAGE]


def cost(stages: Stages, picture: Array, kernel: Array) -> float:
    """Of a quick, gentle restoration. It compares only kernels that weaken each frequency alike."""
    problem = _non_blind(picture, None, KERNEL_ERRORS["doubtful"], 1, 2 * _SCALE)
    stage = Stage(problem, _FREE_IMAGE, _TRIAL_EPOCHS * stages.epoch_factor)
    stages.run(picture, stage, padded(picture, kernel))
    return stages.history[-1].objective


def _non_blind(
    picture: Array, clipped: Array | None, kernel_error: float, smoothing: float, scale: float
) -> Deconvolution:
    spread = rms_gradient(shrunk(picture, 1 / 4)) or rms_gradient(picture)
    noise = float(np.hypot(noise_level(picture), kernel_error * spread))
    weight = smoothing * _WEIGHT * noise**2
    prior = FilterPenalty(DCT_FILTERS / (scale * noise), weight, _SHARED, bounded=0)
    return Deconvolution({IMAGE: Misfit(clipped=clipped, outlier=_OUTLIER * noise)}, prior)
