"""Correlation with a bank of 3 × 3 filters by Winograd's F(4 × 4, 3 × 3) (Lavin and Gray 2016).

A tile of 6 × 6 pixels gives 4 × 4 outputs for a quarter of the direct method's multiplications.
"""

import numpy as np

from .._kernels.jit import inner, kernel
from .._types import Array

# Polynomials are evaluated at 0, ±1, ±2 and infinity. These are the paper's Bᵀ, G and Aᵀ.
_INPUT = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ],
    np.float32,
)
_FILTER = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_OUTPUT = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]], np.float32
)
_TILES_AT_ONCE = 96  # So that they stay in the cache.


def transform_filters(filters: Array) -> Array:
    """From outputs × 3 × 3 × inputs to what `correlate` takes."""
    transformed = np.einsum("ai,bj,oijc->abco", _FILTER, _FILTER, filters, optimize=True)
    return np.ascontiguousarray(transformed, np.float32)


def correlate(image: Array, filters: Array, biases: Array) -> Array:
    """`image` is height × width × inputs, and is taken as 0 outside. The result is as large."""
    height, width, n_inputs = image.shape
    n_down, n_across = -(-height // 4), -(-width // 4)
    padded = np.zeros((4 * n_down + 2, 4 * n_across + 2, n_inputs), np.float32)
    padded[1 : height + 1, 1 : width + 1] = image
    out = np.empty((n_down, 4, n_across, 4, len(biases)), np.float32)
    band = max(1, _TILES_AT_ONCE // n_across)
    for top in range(0, n_down, band):
        tiles = np.empty((6, 6, min(band, n_down - top), n_across, n_inputs), np.float32)
        _transform_inputs(padded[4 * top :], _INPUT, tiles)
        products = tiles.reshape(6, 6, -1, n_inputs) @ filters
        products[1, 1] += biases  # Every output takes this entry once.
        _transform_outputs(products, _OUTPUT, out[top : top + band])
    return out.reshape(4 * n_down, 4 * n_across, -1)[:height, :width]


@inner
def _combine(w: Array, x: Array, out: Array) -> None:
    """`out = w @ x`, for six rows."""
    for i in range(len(out)):
        half = w[0] * x[0, i] + w[1] * x[1, i] + w[2] * x[2, i]
        out[i] = half + w[3] * x[3, i] + w[4] * x[4, i] + w[5] * x[5, i]


@kernel
def _transform_inputs(padded: Array, matrix: Array, tiles: Array) -> None:
    line = np.empty(padded.shape[1:], padded.dtype)
    for row in range(tiles.shape[2]):
        for a in range(6):
            _combine(matrix[a], padded[4 * row : 4 * row + 6].reshape(6, -1), line.reshape(-1))
            for b in range(6):
                for column in range(tiles.shape[3]):
                    _combine(matrix[b], line[4 * column :], tiles[a, b, row, column])


@kernel
def _transform_outputs(products: Array, matrix: Array, out: Array) -> None:
    n_down, _, n_across, _, n_outputs = out.shape
    lines = np.empty((6, n_down * n_across * n_outputs), out.dtype)
    pixels = np.empty((n_down, n_across, n_outputs), out.dtype)
    for a in range(4):
        _combine(matrix[a], products.reshape(6, -1), lines.reshape(-1))
        for b in range(4):
            _combine(matrix[b], lines, pixels.reshape(-1))
            for row in range(n_down):
                for column in range(n_across):
                    source, target = pixels[row, column], out[row, a, column, b]
                    for channel in range(n_outputs):
                        target[channel] = source[channel]
