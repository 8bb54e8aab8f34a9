"""Measuring and resizing grey pictures."""

import numpy as np
from PIL import Image
from scipy import fft, ndimage, signal

from .._types import Array, Point
from .convolution import slopes
from .deconvolution import IMAGE, KERNEL

_NEARLY_WHITE = 0.98  # Noise and JPEG leave a clipped pixel a little below 1.
_RISE, _GLOW, _SURROUNDINGS = 8, 3, 41  # Pixels.
_STREAK_BREADTH, _STREAK_LENGTHS = 17, (48, 128)  # Pixels. The longest is a fifth of the picture.
_STREAK_RISES = 0.13, 0.3  # At the first, a streak may run on into the scene's texture.
_LEAST_HEADROOM = 0.1  # Of white.
_DARK = 0.7  # What is clipped in brighter surroundings is paper or sky, whose edges are of use.
_MOST_LIT = 0.2  # Of the picture. More is not lights either, and would leave too little to go by.
_LEAST_COLOURED = 0.001  # Of the picture.
_TINY = 1e-40
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_BLOCK = 8
_QUIETEST = 0.1  # The share of the frequencies that is taken for pure noise.
_MEDIAN_OF_NORMAL = 0.6745  # Of the absolute value.
_NULL_WIDTH, _NULL_SHARE, _NULL_OF_NORMAL = 7, 0.05, 0.85
_MODEL_ERROR = 0.002  # Of the range: no real blur is a convolution to better than this.


def luma(planes: list[Array]) -> Array:
    return planes[0] if len(planes) == 1 else np.tensordot(_LUMA, planes, 1)


def clearest(planes: list[Array]) -> Array:
    """Luma, or the channel in which coloured lights are clipped: luma would hide that they are."""

    def clipped(plane: Array) -> float:
        return float(np.mean(plane >= _NEARLY_WHITE))

    grey, plane = luma(planes), max(planes, key=clipped)
    is_coloured = clipped(plane) > 1.2 * clipped(grey) + _LEAST_COLOURED
    return plane if is_coloured and lit_pixels(plane) is not None else grey


def contrast(picture: Array) -> float:
    """The root mean square of the slopes' lengths."""
    return float(np.sqrt(np.square(slopes(picture)).sum(dtype=np.float64) / picture.size))


def crispness(picture: Array, noise: float) -> float:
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


def noise_in_nulls(picture: Array) -> float:
    """The same from the whole spectrum, which resolves the narrow nulls of a straight blur."""
    taper = np.outer(*(signal.windows.tukey(length + 2)[1:-1] for length in picture.shape))
    spectrum = np.abs(fft.fft2((picture - picture.mean()) * taper)) ** 2 / np.vdot(taper, taper)
    least = np.quantile(ndimage.uniform_filter(spectrum, _NULL_WIDTH, mode="wrap"), _NULL_SHARE)
    return float(np.hypot(max(least, 0) ** 0.5 / _NULL_OF_NORMAL, _MODEL_ERROR * np.ptp(picture)))


def clipped_pixels(picture: Array) -> Array | None:
    is_clipped = picture >= _NEARLY_WHITE
    return is_clipped if is_clipped.any() else None


def filled_in(picture: Array, is_known: Array, reach: float) -> Array:
    """From the known pixels within about that reach, or from farther ones where there are none."""

    def spread(values: Array) -> Array:
        near, far = (ndimage.gaussian_filter(values, width) for width in (reach, 4 * reach))
        return near + far / 100

    return spread(picture * is_known) / (spread(is_known.astype(picture.dtype)) + 1e-9)


def streak_labels(picture: Array, breadth: int, rise: float) -> Array:
    """A number for each bright mark that is narrower than `breadth`, and clipped somewhere.

    It rises by that share of the way from its surroundings to white."""
    smooth = ndimage.gaussian_filter(picture, 1)
    ground = ndimage.gaussian_filter(ndimage.grey_opening(smooth, breadth), 2)
    is_bright = picture - ground > rise * np.maximum(1 - ground, _LEAST_HEADROOM)
    labels, _ = ndimage.label(ndimage.maximum_filter(is_bright, 3), np.ones((3, 3)))
    return labels * np.isin(labels, labels[is_bright & (picture >= _NEARLY_WHITE)])


def lit_pixels(picture: Array) -> Array | None:
    """The streaks of clipped lights, with their glow and their faint tails, if there are any."""
    if (is_clipped := clipped_pixels(picture)) is None:
        return None
    surroundings = picture[ndimage.maximum_filter(is_clipped, _SURROUNDINGS) & ~is_clipped]
    if not surroundings.size or np.quantile(surroundings, 0.75) > _DARK:
        return None
    is_lit = ndimage.maximum_filter(is_clipped, 2 * _GLOW - 1)
    longest = np.clip(min(picture.shape) / 5, *_STREAK_LENGTHS)
    for rise in _STREAK_RISES:
        labels = streak_labels(picture, _STREAK_BREADTH, rise)
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            if box and max(labels[box].shape) <= longest:
                is_lit[box] |= labels[box] == label
    is_lit = ndimage.maximum_filter(is_lit, 3)
    return is_lit if is_lit.mean() < _MOST_LIT else None


def without_lights(picture: Array) -> tuple[Array, Array]:
    """With the `lit_pixels` painted over, and then 1 for each pixel that is left.

    Clipping gives a streak sharp edges, which would pass for no blur at all. So would its faint
    tail, if that were left without its head.
    """
    if (is_lit := lit_pixels(picture)) is None:
        return picture, np.ones_like(picture)
    nearest = ndimage.distance_transform_edt(is_lit, return_distances=False, return_indices=True)
    paint = ndimage.gaussian_filter(picture[tuple(nearest)], _GLOW)
    return np.where(is_lit, paint, picture), (~is_lit).astype(picture.dtype)


def padded(photograph: Array, kernel: Array) -> Point:
    """A start: the photograph itself, continued as far as the kernel reaches."""
    halo = [(length // 2,) * 2 for length in kernel.shape]
    return {IMAGE: np.pad(photograph, halo, "edge"), KERNEL: kernel}


def in_frame(point: Point) -> Array:
    """The part of the image that lies where the photograph does."""
    (height, width), (top, left) = point[IMAGE].shape, (n // 2 for n in point[KERNEL].shape)
    return point[IMAGE][top : height - top, left : width - left]


def shrunk(picture: Array, zoom: float, is_crisp: bool = False) -> Array:
    """Smaller by `zoom`, without aliasing. A crisp one keeps more fine detail, but rings."""
    height, width = (max(1, round(length * zoom)) for length in picture.shape)
    method = Image.Resampling.LANCZOS if is_crisp else Image.Resampling.BILINEAR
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
    edges = np.sqrt(np.abs(slopes(coarse))).sum(axis=0)
    sums = np.pad(edges.cumsum(0, np.float64).cumsum(1), (1, 0))
    h, w = height // stride, width // stride
    totals = sums[h:, w:] - sums[:-h, w:] - sums[h:, :-w] + sums[:-h, :-w]
    top, left = (stride * int(i) for i in np.unravel_index(totals.argmax(), totals.shape))
    return picture[top : top + height, left : left + width].copy()
