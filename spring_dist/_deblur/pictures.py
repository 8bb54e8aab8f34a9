"""Measuring and resizing grey pictures."""

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from .._types import Array
from .convolution import slopes

_BLOCK = 8
_QUIETEST = 0.1  # The share of the frequencies that is taken for pure noise.
_MEDIAN_OF_NORMAL = 0.6745  # Of the absolute value.
_MODEL_ERROR = 0.002  # Of the range: no real blur is a convolution to better than this.


def contrast(picture: Array) -> float:
    """The root mean square of the slopes' lengths."""
    return float(np.sqrt(np.square(slopes(picture)).sum(dtype=np.float64) / picture.size))


def softness(picture: Array) -> float:
    """The slopes' mean length over their root mean square, which blur raises."""
    return float(np.hypot(*slopes(picture)).mean(dtype=np.float64)) / (contrast(picture) or 1.0)


def noise_level(picture: Array) -> float:
    """The noise's standard deviation, from the frequencies at which the blur has left least."""
    # Off JPEG's grid of blocks, on which its rounding would look like no noise at all.
    inner = picture[_BLOCK // 2 :, _BLOCK // 2 :]
    rows, columns = (length // _BLOCK for length in inner.shape)
    noise = 0.0
    if rows and columns:
        blocks = inner[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
        sizes = np.median(np.abs(fft.dctn(blocks, axes=(1, 3), norm="ortho")), axis=(0, 2))
        noise = np.quantile(sizes, _QUIETEST) / _MEDIAN_OF_NORMAL
    return float(np.hypot(noise, _MODEL_ERROR * np.ptp(picture)))


def shrunk(picture: Array, zoom: float) -> Array:
    """Smaller by `zoom`, without aliasing."""
    height, width = (max(1, round(length * zoom)) for length in picture.shape)
    return np.array(Image.fromarray(picture).resize((width, height), Image.Resampling.BILINEAR))


def zoomed(picture: Array, zoom: float, shape: tuple[int, int], outside: str) -> Array:
    """Larger by `zoom` about its middle, in a frame of `shape`."""
    offset = (np.array(picture.shape) - 1) / 2 - (np.array(shape) - 1) / 2 / zoom
    return ndimage.affine_transform(picture, [1 / zoom] * 2, offset, shape, order=1, mode=outside)


def busiest_window(picture: Array, side: int) -> Array:
    """The part of about `side²` pixels that has the most edges."""
    if picture.size <= side**2:
        return picture
    height = min(len(picture), max(side, side**2 // picture.shape[1]))
    width = min(picture.shape[1], side**2 // height)
    stride = max(1, min(height, width) // 100)
    coarse = np.array(Image.fromarray(picture).reduce(stride))
    # The root keeps a few bright lights, which are clipped and so mislead, from winning.
    edges = np.sqrt(np.abs(slopes(coarse))).sum(axis=0)
    sums = np.pad(edges.cumsum(0, np.float64).cumsum(1), (1, 0))
    h, w = height // stride, width // stride
    totals = sums[h:, w:] - sums[:-h, w:] - sums[h:, :-w] + sums[:-h, :-w]
    top, left = (stride * int(i) for i in np.unravel_index(totals.argmax(), totals.shape))
    return picture[top : top + height, left : left + width].copy()
