"""Inverses of small Gram matrices, whatever the scale of each coordinate. Flat ones get zeros."""

from typing import Any

import numpy as np

from .._kernels.active_set import invert
from .._types import Array


def inverted(gram: Array) -> tuple[Array, float]:
    """The inverse and the `variance_inflation`. If that is infinite, the inverse is of no use."""
    inverse = np.empty(gram.shape)
    return inverse, invert(np.ascontiguousarray(gram, np.float64), inverse, np.empty(gram.shape))


def variance_inflation(gram: Array) -> float:
    """The largest `Gₖₖ·(G⁻¹)ₖₖ`, or infinity where rounding has left no inverse."""
    return inverted(gram)[1]


def ridge_inverse(gram: Array, ridge: float) -> Array:
    """`(G + ridge·diag(G))⁻¹`, or zeros if the ridge does not outweigh the rounding of G."""
    ridged = gram.astype(np.float64, order="C")
    ridged.reshape(-1)[:: len(ridged) + 1] *= 1 + ridge
    inverse, inflation = inverted(ridged)
    return inverse if inflation < np.inf else np.zeros(gram.shape)


def inverse_root(gram: Array, dtype: np.dtype[Any]) -> Array:
    """R, for which `R Rᵀ` is the pseudo-inverse. Multiplied out, that would spread the rounding of
    a flat direction over all the others."""
    lengths = np.sqrt(np.maximum(np.diagonal(gram), 0))
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    is_kept = values > 8 * np.finfo(dtype).eps * values[-1]
    return (scale[:, None] * vectors / np.sqrt(np.where(is_kept, values, np.inf))).astype(dtype)
