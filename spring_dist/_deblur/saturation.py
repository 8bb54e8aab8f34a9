"""Finding the saturated lights in a photograph, and inpainting them."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from .._types import Array
from .pictures import luma

_NEARLY_WHITE = 0.98  # Noise and JPEG leave a clipped pixel a little below 1.
_GLOW, _SURROUNDINGS, _STREAK_WIDTH = 3, 41, 17  # Pixels.
_STREAK_LENGTHS = 48, 128  # Between these, the longest streak is a fifth of the picture.
_STREAK_RISES = 0.13, 0.3  # At the first, a streak may run on into the scene's texture.
_LEAST_HEADROOM = 0.1  # Of white.
_DARK = 0.7  # What is clipped in brighter surroundings is paper or sky, whose edges are of use.
_MOST_LIT = 0.2  # Of the picture. More is not lights either, and would leave too little to go by.
_LEAST_COLOURED = 0.001  # Of the picture.


def clipped_pixels(picture: Array) -> Array | None:
    is_clipped = picture >= _NEARLY_WHITE
    return is_clipped if is_clipped.any() else None


def inpainted(picture: Array, is_known: Array, reach: float) -> Array:
    """From the known pixels within about that reach, or from farther ones where there are none."""

    def spread(values: Array) -> Array:
        near, far = (ndimage.gaussian_filter(values, width) for width in (reach, 4 * reach))
        return near + far / 100

    return spread(picture * is_known) / (spread(is_known.astype(picture.dtype)) + 1e-9)


def streak_labels(picture: Array, width: int, *rises: float) -> Iterator[Array]:
    """A number for each bright mark that is narrower than `width`, and clipped somewhere.

    Once for each share of the way from its surroundings to white by which a mark must rise."""
    smooth = ndimage.gaussian_filter(picture, 1)
    background = ndimage.gaussian_filter(ndimage.grey_opening(smooth, width), 2)
    for rise in rises:
        is_bright = picture - background > rise * np.maximum(1 - background, _LEAST_HEADROOM)
        labels, _ = ndimage.label(ndimage.maximum_filter(is_bright, 3), np.ones((3, 3)))
        yield labels * np.isin(labels, labels[is_bright & (picture >= _NEARLY_WHITE)])


def lit_pixels(picture: Array) -> Array | None:
    """The streaks of clipped lights, with their glow and their faint tails, if there are any."""
    if (is_clipped := clipped_pixels(picture)) is None:
        return None
    surroundings = picture[ndimage.maximum_filter(is_clipped, _SURROUNDINGS) & ~is_clipped]
    if not surroundings.size or np.quantile(surroundings, 0.75) > _DARK:
        return None
    is_lit = ndimage.maximum_filter(is_clipped, 2 * _GLOW - 1)
    longest = np.clip(min(picture.shape) / 5, *_STREAK_LENGTHS)
    for labels in streak_labels(picture, _STREAK_WIDTH, *_STREAK_RISES):
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            if box and max(labels[box].shape) <= longest:
                is_lit[box] |= labels[box] == label
    is_lit = ndimage.maximum_filter(is_lit, 3)
    return is_lit if is_lit.mean() < _MOST_LIT else None


def without_lights(picture: Array) -> tuple[Array, Array]:
    """With the `lit_pixels` inpainted, and then 1 for each pixel that is left.

    Clipping gives a streak sharp edges, which would pass for no blur at all. So would its faint
    tail, if that were left without its head.
    """
    if (is_lit := lit_pixels(picture)) is None:
        return picture, np.ones_like(picture)
    nearest = ndimage.distance_transform_edt(is_lit, return_distances=False, return_indices=True)
    filling = ndimage.gaussian_filter(picture[tuple(nearest)], _GLOW)
    return np.where(is_lit, filling, picture), (~is_lit).astype(picture.dtype)


def estimation_channel(planes: list[Array]) -> Array:
    """Luma, or the channel in which coloured lights are clipped: luma would hide that they are."""

    def clipped(plane: Array) -> float:
        return float(np.mean(plane >= _NEARLY_WHITE))

    grey, plane = luma(planes), max(planes, key=clipped)
    is_coloured = clipped(plane) > 1.2 * clipped(grey) + _LEAST_COLOURED
    return plane if is_coloured and lit_pixels(plane) is not None else grey
