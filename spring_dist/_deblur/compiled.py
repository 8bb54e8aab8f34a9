"""The inner loops: convolution on chosen rows, sweeps over a kernel, and the penalty on patches."""

import numpy as np

from .._kernels.jit import inner, kernel
from .._types import Array


@kernel
def convolve_rows(image: Array, blur: Array, rows: Array, out: Array) -> None:
    """Add those rows of `image ∗ blur` to `out`."""
    height, width = blur.shape
    for row in rows:
        target = out[row]
        for i in range(height):
            for j in range(width):
                tap = blur[i, j]
                if tap != 0:
                    source = image[row + height - 1 - i, width - 1 - j :]
                    for column in range(len(target)):
                        target[column] += tap * source[column]


@kernel
def adjoint_in_image(residual: Array, blur: Array, rows: Array, out: Array) -> None:
    height, width = blur.shape
    for row in rows:
        source = residual[row]
        for i in range(height):
            for j in range(width):
                tap = blur[i, j]
                if tap != 0:
                    target = out[row + height - 1 - i, width - 1 - j :]
                    for column in range(len(source)):
                        target[column] += tap * source[column]


@kernel
def adjoint_in_blur(residual: Array, image: Array, rows: Array, out: Array) -> None:
    height, width = out.shape
    for row in rows:
        weights = residual[row]
        for i in range(height):
            for j in range(width):
                source = image[row + height - 1 - i, width - 1 - j :]
                total = np.float32(0)
                for column in range(len(weights)):
                    total += weights[column] * source[column]
                out[i, j] += total


@kernel
def sweep_taps(blur: Array, gradient: Array, lags: Array, n_sweeps: int) -> None:
    """Coordinate descent, in place, on a quadratic over `blur ≥ 0`.

    Its Hessian depends only on the offset between two taps, and `lags` has offset 0 in the middle.
    """
    height, width = blur.shape
    for _ in range(n_sweeps):
        for i in range(height):
            for j in range(width):
                change = -min(gradient[i, j] / lags[height - 1, width - 1], blur[i, j])
                if change != 0:
                    blur[i, j] += change
                    for row in range(height):
                        source, target = lags[height - 1 - i + row, width - 1 - j :], gradient[row]
                        for column in range(width):
                            target[column] += change * source[column]


@inner
def _respond(image: Array, row: int, filters: Array, shared: float, z: Array, t: Array) -> None:
    """Fill in z and t of `Patterns`, for each filter and each patch whose top is at `row`."""
    count, side, _ = filters.shape
    width, own, each = z.shape[1], np.float32(1) - shared, shared / np.float32(count)
    z[:] = 0
    common = t[count - 1]
    common[:] = 1
    for f in range(count):
        response = z[f]
        for i in range(side):
            for j in range(side):
                tap = filters[f, i, j]
                if tap != 0:
                    source = image[row + i, j:]
                    for column in range(width):
                        response[column] += tap * source[column]
        for column in range(width):
            common[column] += each * response[column] * response[column]
    for f in range(count - 1):
        response, target = z[f], t[f]
        for column in range(width):
            target[column] = common[column] + own * response[column] * response[column]
    response = z[count - 1]
    for column in range(width):
        common[column] += own * response[column] * response[column]


@kernel
def pattern_cost(image: Array, filters: Array, shared: float, flat: float) -> float:
    """`Σ φ(t)` of `Patterns`."""
    count, side, _ = filters.shape
    width = max(image.shape[1] - side + 1, 0)
    z, t = np.empty((count, width), image.dtype), np.empty((count, width), image.dtype)
    products, one, total = np.empty(width), np.float32(1), 0.0
    for row in range(len(image) - side + 1):
        _respond(image, row, filters, shared, z, t)
        products[:] = 1  # So that a patch takes one logarithm.
        for f in range(count):
            values, bounded = t[f], 0.0
            for column in range(width):
                products[column] *= values[column]
                bounded += one - one / values[column]
            total += flat * bounded
        if flat < 1:
            total += (1 - flat) * np.log(products).sum()
    return total


@kernel
def add_pattern_gradient(
    image: Array, filters: Array, shared: float, flat: float, weight: float, out: Array
) -> None:
    """Add the gradient of `weight/2 · Σ φ(t)` to `out`."""
    count, side, _ = filters.shape
    width, one = max(image.shape[1] - side + 1, 0), np.float32(1)
    z, t = np.empty((count, width), image.dtype), np.empty((count, width), image.dtype)
    common, own, each = np.empty(width, image.dtype), one - shared, shared / np.float32(count)
    for row in range(len(image) - side + 1):
        _respond(image, row, filters, shared, z, t)
        common[:] = 0
        for f in range(count):
            pull = t[f]
            for column in range(width):
                inverse = one / pull[column]
                pull[column] = weight * inverse * (one - flat + flat * inverse)
                common[column] += each * pull[column]
        for f in range(count):
            pull, response = t[f], z[f]
            for column in range(width):
                response[column] *= own * pull[column] + common[column]
            for i in range(side):
                for j in range(side):
                    tap = filters[f, i, j]
                    if tap != 0:
                        target = out[row + i, j:]
                        for column in range(width):
                            target[column] += tap * response[column]
