"""Measuring and resizing grey pictures."""

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from .._types import Array, Point
from .convolution import differences
from .deconvolution import IMAGE, KERNEL

_RISE = 8  # Pixels.
_TINY = 1e-40
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_BLOCK = 8
_QUIETEST = 0.1  # The share of the frequencies that is taken for pure noise.
_MEDIAN_OF_NORMAL = 0.6745  # Of the absolute value.
_MODEL_ERROR = 0.002  # Of the range: no real blur is a convolution to better than this.


def luma(planes: list[Array]) -> Array:
    return planes[0] if len(planes) == 1 else np.tensordot(_LUMA, planes, 1)


def rms_gradient(picture: Array) -> float:
    """The root mean square of the gradient's length."""
    return float(np.sqrt(np.square(differences(picture)).sum(dtype=np.float64) / picture.size))


def sharpness(picture: Array, noise: float) -> float:
    """How much of a strong edge's rise over a few pixels comes in one, in the softest direction."""
    inner = picture[:-_RISE, _RISE:-_RISE]
    if not inner.size:
        return 0.0

    def rise(down: int, right: int) -> float:
        """The differences' fourth moment, less the noise's part, to the power of a quarter."""
        moved = picture[down:, _RISE + right :][: len(inner), : inner.shape[1]]
        squares, variance = np.square(moved - inner, dtype=np.float64), 2 * noise**2
        moment = np.mean(squares * (squares - 6 * variance)) + 3 * variance**2
        return float(max(moment, noise**4, _TINY)) ** 0.25

    return min(
        rise(down, right) / rise(_RISE * down, _RISE * right) / (down**2 + right**2) ** 0.25
        for down, right in ((0, 1), (1, 0), (1, 1), (1, -1))
    )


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


def padded(photograph: Array, kernel: Array) -> Point:
    """A start: the photograph itself, continued as far as the kernel reaches."""
    halo = [(length // 2,) * 2 for length in kernel.shape]
    return {IMAGE: np.pad(photograph, halo, "edge"), KERNEL: kernel}


def in_frame(point: Point) -> Array:
    """The part of the image that lies where the photograph does."""
    (height, width), (top, left) = point[IMAGE].shape, (n // 2 for n in point[KERNEL].shape)
    return point[IMAGE][top : height - top, left : width - left]


def shrunk(picture: Array, zoom: float, lanczos: bool = False) -> Array:
    """Smaller by `zoom`, without aliasing. Lanczos's filter keeps more fine detail, but rings."""
    height, width = (max(1, round(length * zoom)) for length in picture.shape)
    method = Image.Resampling.LANCZOS if lanczos else Image.Resampling.BILINEAR
    return np.array(Image.fromarray(picture).resize((width, height), method))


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
    edges = np.sqrt(np.abs(differences(coarse))).sum(axis=0)
    sums = np.pad(edges.cumsum(0, np.float64).cumsum(1), (1, 0))
    h, w = height // stride, width // stride
    totals = sums[h:, w:] - sums[:-h, w:] - sums[h:, :-w] + sums[:-h, :-w]
    top, left = (stride * int(i) for i in np.unravel_index(totals.argmax(), totals.shape))
    return picture[top : top + height, left : left + width].copy()
