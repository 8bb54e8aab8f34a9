"""Tidying an estimated blur kernel."""

import numpy as np
from scipy import ndimage

from .._types import Array, Point
from .deconvolution import IMAGE, KERNEL
from .steps import normalised

_FAINTEST_TAP = 0.035  # Of the largest.
_TAIL = 0.1  # Of the largest. Long straight lines in a scene leave such tails on the kernel.
_LIGHTEST_PIECE = 0.03  # Of the whole. A camera's path is connected, so specks are noise.
_NEGLIGIBLE = 0.02  # Of the whole, at each side.


def seed(side: int) -> Array:
    """A slight blur. From none at all, the image would have no reason to get sharper."""
    return np.pad(np.full((3, 3), 1 / 9, np.float32), side // 2 - 1)


def area(kernel: Array) -> float:
    """The pixels that a point is spread over: the count of equal taps that are as concentrated."""
    return 1 / float(np.vdot(kernel, kernel))


def pruned(kernel: Array) -> Array:
    """Without faint taps, and without light, detached pieces."""
    kernel = kernel * (kernel >= _FAINTEST_TAP * kernel.max())
    pieces, _ = ndimage.label(kernel, np.ones((3, 3)))
    masses = np.bincount(pieces.ravel(), kernel.ravel())
    return normalised(kernel * (masses[pieces] >= min(_LIGHTEST_PIECE, masses.max())))


def recentred(point: Point) -> Point:
    """With the kernel in the middle of its frame, and the image moved the other way."""
    kernel = point[KERNEL]
    # By mass alone a faint tail would leave the frame, and by extent alone a stray one would lead.
    middle = (_extent(kernel).mean(axis=1) + ndimage.center_of_mass(kernel)) / 2
    shift = np.round(len(kernel) // 2 - middle)
    if not shift.any():
        return point
    return {
        IMAGE: ndimage.shift(point[IMAGE], -shift, order=0, mode="nearest"),
        KERNEL: normalised(ndimage.shift(kernel, shift, order=0)),
    }


def framed(kernel: Array, size: int) -> Array:
    """Cut to `size`, about its centre of mass as far as its extent allows, so that the restored
    image lies where the photograph does."""
    half, (first, last) = size // 2, _extent(kernel).T
    # If the extent is longer than `size` the limits cross, and between them the loss is least.
    lowest, highest = np.sort([last - half, first + half], axis=0)
    centre = ndimage.center_of_mass(kernel * (kernel >= _TAIL * kernel.max()))
    top, left = np.clip(np.round(centre), lowest, highest).astype(int)
    return normalised(np.pad(kernel, half)[top : top + size, left : left + size])


def _extent(kernel: Array) -> Array:
    """The first and last row that matter, and then the same of the columns."""
    shares = _NEGLIGIBLE, 1 - _NEGLIGIBLE
    return np.array([np.searchsorted(kernel.sum(axis).cumsum(), shares) for axis in (1, 0)])
