"""The inner loops: convolution on chosen rows, the robust misfit, the kernel's step, the prior."""

import numpy as np

from .._kernels.jit import inner, kernel
from .._types import Array


@kernel
def convolve_rows(image: Array, blur: Array, rows: Array, out: Array) -> None:
    """Add those rows of `image ∗ blur` to `out`."""
    height, width = blur.shape
    # The taps that are not 0 are taken four at a time, so that `out` is read and written less.
    taps, count = np.zeros(blur.size + 3, blur.dtype), 0
    down, right = np.zeros(len(taps), np.intp), np.zeros(len(taps), np.intp)
    for i in range(height):
        for j in range(width):
            if blur[i, j] != 0:
                taps[count], down[count], right[count] = blur[i, j], height - 1 - i, width - 1 - j
                count += 1
    for row in rows:
        target = out[row]
        for n in range(0, count, 4):
            a, b = image[row + down[n], right[n] :], image[row + down[n + 1], right[n + 1] :]
            c = image[row + down[n + 2], right[n + 2] :]
            d = image[row + down[n + 3], right[n + 3] :]
            p, q, r, s = taps[n], taps[n + 1], taps[n + 2], taps[n + 3]
            for column in range(len(target)):
                target[column] += p * a[column] + q * b[column] + r * c[column] + s * d[column]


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
def soften(residual: Array, outlier: float, derivative: Array) -> None:
    """Replace r by `r / (1 + r²/outlier²)^¼`, and fill in that map's derivative."""
    one, half = np.float32(1), np.float32(0.5)
    scale = one / outlier
    for row in range(len(residual)):
        values, derivatives = residual[row], derivative[row]
        for column in range(len(values)):
            relative = values[column] * scale
            shrinking = one / (one + relative * relative)
            factor = np.sqrt(np.sqrt(shrinking))
            values[column] *= factor
            derivatives[column] = factor * (one + shrinking) * half


@kernel
def coordinate_descent(blur: Array, gradient: Array, lags: Array, n_passes: int) -> None:
    """Minimise, in place, a quadratic over `blur ≥ 0`.

    Its Hessian depends only on the offset between two taps, and `lags` has offset 0 in the middle.
    """
    height, width = blur.shape
    for _ in range(n_passes):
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
    """Fill in z and t of `FilterPenalty`, for each filter and each patch whose top is at `row`."""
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
def filter_cost(image: Array, filters: Array, shared: float, bounded: float) -> float:
    """`Σ φ(t)` of `FilterPenalty`."""
    count, side, _ = filters.shape
    width = max(image.shape[1] - side + 1, 0)
    z, t = np.empty((count, width), image.dtype), np.empty((count, width), image.dtype)
    products, one, total = np.empty(width), np.float32(1), 0.0
    for row in range(len(image) - side + 1):
        _respond(image, row, filters, shared, z, t)
        products[:] = 1  # So that a patch takes one logarithm.
        for f in range(count):
            values, reciprocals = t[f], 0.0
            for column in range(width):
                products[column] *= values[column]
                reciprocals += one - one / values[column]
            total += bounded * reciprocals
        if bounded < 1:
            total += (1 - bounded) * np.log(products).sum()
    return total


@kernel
def add_filter_gradient(
    image: Array, filters: Array, shared: float, bounded: float, weight: float, out: Array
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
            factors = t[f]
            for column in range(width):
                inverse = one / factors[column]
                factors[column] = weight * inverse * (one - bounded + bounded * inverse)
                common[column] += each * factors[column]
        for f in range(count):
            factors, response = t[f], z[f]
            for column in range(width):
                response[column] *= own * factors[column] + common[column]
            for i in range(side):
                for j in range(side):
                    tap = filters[f, i, j]
                    if tap != 0:
                        target = out[row + i, j:]
                        for column in range(width):
                            target[column] += tap * response[column]
