"""Restoring an image: under the paper's model, and under the default's with a known blur."""

import numpy as np

from .._solver.blockwise import Fixed
from .._types import Array, Point
from ..prox import Box, CappedSimplex
from .convolution import Convolution
from .deconvolution import IMAGE, KERNEL, Deconvolution, Misfit
from .penalties import LogSlopes, Patterns, ripples
from .pictures import clipped_pixels, contrast, in_frame, noise_level, padded, shrunk
from .stages import Stage, Stages
from .verdicts import Verdict

_PAPER_LAMBDA, _PAPER_THETA, _PAPER_EPOCHS = 1e-5, 1000, 3000

_EPOCHS = 400
_WEIGHT = 0.075  # In variances of the noise.
_SCALE = 0.5  # In standard deviations of the noise, as is the next.
_OUTLIER = 5
_SHARED = 0.3
# A kernel's error counts as noise of this share of the scene's contrast.
_KERNEL_ERRORS = {"unjudged": 0.03, "found": 0.05, "doubtful": 0.1}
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
    error = _KERNEL_ERRORS[verdict]

    def solved(picture: Array, clipped: Array | None, scale: float) -> Point:
        start = padded(picture, kernel)
        if not np.ptp(picture):
            return start
        spread = contrast(shrunk(picture, 1 / 4)) or contrast(picture)
        noise = float(np.hypot(noise_level(picture), error * spread))
        prior = Patterns(ripples(1) / (scale * noise), smoothing * _WEIGHT * noise**2, _SHARED, 0)
        problem = Deconvolution({IMAGE: Misfit(clipped=clipped, outlier=_OUTLIER * noise)}, prior)
        stage = Stage(problem, {IMAGE: Fixed(Box())}, _EPOCHS * stages.patience, True)
        return stages.run(picture, stage, start)

    grey = planes[0] if len(planes) == 1 else np.mean(planes, axis=0)
    brightness = solved(grey, clipped_pixels(grey), _SCALE)
    if len(planes) == 1:
        planes[0][...] = in_frame(brightness)
        return
    explained = Convolution(brightness[IMAGE], kernel, np.arange(len(grey))).blurred()
    for plane in filter(np.ptp, planes):
        tint = solved(plane - explained, clipped_pixels(plane), _TINT_SCALE * _SCALE)
        np.add(in_frame(brightness), in_frame(tint), out=plane)
