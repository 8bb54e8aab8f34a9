"""Vectors as pictures."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image

from .._types import Array

_BELOW, _ABOVE = np.array([200, 87, 27]), np.array([31, 102, 176])


def picture(
    values: Array, shape: tuple[int, ...], span: tuple[float, float] | None = None
) -> Image.Image:
    """`values` from black to white over `span`, which by default is from 0 to the largest.

    By default, negative values are shown too: they are orange, zero is white and the rest blue.
    """
    pixels = np.nan_to_num(np.asarray(values, float)).reshape(shape)
    if pixels.ndim == 3 and shape[2] != 3:
        pixels = pixels.mean(axis=2)
    if span is None and pixels.min() < 0:
        top = np.abs(pixels).max()
        if pixels.ndim == 2:
            signed = pixels[..., None] / top
            colours = 255 + np.abs(signed) * (np.where(signed < 0, _BELOW, _ABOVE) - 255)
            return Image.fromarray(colours.round().astype(np.uint8))
        span = -top, top
    low, high = span or (0, pixels.max())
    levels = np.clip((pixels - low) / (high - low or 1), 0, 1)
    return Image.fromarray((255 * levels).round().astype(np.uint8))


def mosaic(pictures: Sequence[Image.Image], zoom: int, gap: int = 6) -> Image.Image:
    """Pictures of one size in a square grid."""
    across = math.ceil(math.sqrt(len(pictures)))
    width, height = (zoom * side for side in pictures[0].size)
    size = gap + across * (width + gap), gap + math.ceil(len(pictures) / across) * (height + gap)
    sheet = Image.new("RGB", size, "white")
    for index, tile in enumerate(pictures):
        row, column = divmod(index, across)
        corner = gap + column * (width + gap), gap + row * (height + gap)
        sheet.paste(tile.resize((width, height), Image.Resampling.NEAREST), corner)
    return sheet


def beside(left: Image.Image, right: Image.Image) -> Image.Image:
    sheet = Image.new("RGB", (left.width + right.width, max(left.height, right.height)), "white")
    sheet.paste(left)
    sheet.paste(right, (left.width, 0))
    return sheet
