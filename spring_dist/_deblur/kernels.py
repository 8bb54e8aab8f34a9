"""Measuring, tidying and moving blur kernels."""

import numpy as np
from scipy import fft, ndimage, signal

from .._types import Array, Point
from .deconvolution import IMAGE, KERNEL
from .steps import normalised

SPARE_TAPS = 4  # In a frame, so that a kernel can drift or grow while it is estimated.
_LIGHTEST_PIECE = 0.03  # Of the whole. A camera's path is connected, so specks are noise.
_PATH_WIDTH = 0.7
RINGING = 3  # Taps.
_NEGLIGIBLE = 0.02  # Of the whole, at each side.


def no_blur() -> Array:
    return np.pad(np.ones((1, 1), np.float32), 1)


def gaussian(side: int, width: float) -> Array:
    """A Gaussian of that standard deviation. Its `area` is 4π times the variance."""
    profile = signal.windows.gaussian(side, width).astype(np.float32)
    return normalised(np.outer(profile, profile))


def area(kernel: Array) -> float:
    """The pixels that a point is spread over: the count of equal taps that are as concentrated."""
    return 1 / float(np.vdot(kernel, kernel))


def span(kernel: Array) -> int:
    """The side of the least square that holds all of the kernel that matters."""
    return int(np.ptp(_extent(kernel), axis=1).max()) + 1


def pruned(kernel: Array, faint: float, reach: int = 0) -> Array:
    """Without taps below that share of the largest, and without light, detached pieces.

    Pieces are grown by `reach` first, so that a faint path may have gaps."""
    kernel = kernel * (kernel >= faint * kernel.max())
    pieces, _ = ndimage.label(ndimage.maximum_filter(kernel, 2 * reach + 1), np.ones((3, 3)))
    masses = np.bincount(pieces.ravel(), kernel.ravel())
    return normalised(kernel * (masses[pieces] >= min(_LIGHTEST_PIECE, masses.max())))


def recentred(point: Point) -> Point:
    """With the kernel in the middle of its frame, and the image moved the other way."""
    kernel = point[KERNEL]
    shift = len(kernel) // 2 - _centre(kernel)
    if not shift.any():
        return point
    return {
        IMAGE: ndimage.shift(point[IMAGE], -shift, order=0, mode="nearest"),
        KERNEL: normalised(ndimage.shift(kernel, shift, order=0)),
    }


def framed(kernel: Array, size: int) -> Array:
    """Cut to `size`, about its centre as far as its extent allows, so that the restored
    image lies where the photograph does."""
    half, (first, last) = size // 2, _extent(kernel).T
    # If the extent is longer than `size` the limits cross, and between them the loss is least.
    lowest, highest = np.sort([last - half, first + half], axis=0)
    top, left = np.clip(_centre(kernel), lowest, highest).astype(int)
    return normalised(np.pad(kernel, half)[top : top + size, left : left + size])


def shifted(kernel: Array, shift: Array) -> Array:
    """By less than a pixel, in a wider frame. No frequency is weakened, so it may ring."""
    spectrum = ndimage.fourier_shift(fft.fft2(np.pad(kernel, RINGING)), shift)
    return fft.ifft2(spectrum).real.astype(kernel.dtype)


def moved(kernel: Array, shift: Array) -> Array:
    """By less than a pixel. No frequency is weakened, except where it would ring below zero."""
    inner = (slice(RINGING, -RINGING),) * 2
    return normalised(shifted(kernel, shift)[inner].clip(0))


def least_frame(kernel: Array) -> int:
    """The least size at which `framed` loses nothing."""
    return 2 * int(np.abs(np.argwhere(kernel) - _centre(kernel)).max()) + 1


def similarity(kernel: Array, other: Array) -> float:
    """The cosine between the two at their best shift, once their finest detail is smoothed."""
    a, b = (ndimage.gaussian_filter(np.pad(k, 2), _PATH_WIDTH) for k in (kernel, other))
    return float(signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b))


def _centre(kernel: Array) -> Array:
    # By mass alone a faint tail would leave the frame, and by extent alone a stray one would lead.
    return np.round((_extent(kernel).mean(axis=1) + ndimage.center_of_mass(kernel)) / 2)


def _extent(kernel: Array) -> Array:
    """The first and last row that matter, and then the same of the columns."""
    shares = _NEGLIGIBLE, 1 - _NEGLIGIBLE
    return np.array([np.searchsorted(kernel.sum(axis).cumsum(), shares) for axis in (1, 0)])
