"""Direct "valid" convolution on chosen rows, its two adjoints, and sweeps over a blur kernel."""

import numpy as np

from .._kernels.jit import kernel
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
