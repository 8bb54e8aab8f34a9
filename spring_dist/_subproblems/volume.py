"""Non-negative components under `MinVolume`, by majorisation.

The logarithm of the determinant is concave in XᵀX, so it lies below its tangent at the current X₀.
That leaves a problem with x ≥ 0 alone, whose Gram matrix is

    G + weight·(X₀ᵀX₀ + delta·I)⁻¹
"""

from typing import Any

import numpy as np

from .._kernels.coordinate_descent import Accuracy, Separable
from .._types import Array
from ..prox import MinVolume, NonNegative, Prox
from .entrywise import CoordinateDescent
from .penalties import Transposed, _Clipped
from .solver import Solver


def volume_penalty(prox: Prox) -> MinVolume | None:
    """The `MinVolume` that `prox` puts on non-negative components. A subclass may differ."""
    clipped = prox.inner if isinstance(prox, Transposed) else None
    inner = clipped.inner if isinstance(clipped, _Clipped) else None
    return inner if type(inner) is MinVolume else None


class MajorisedVolume(Solver):
    splits_by_rows = False

    def __init__(self, gram: Array, prox: Prox, dtype: np.dtype[Any], volume: MinVolume) -> None:
        super().__init__(gram, prox, dtype)
        self._volume = volume

    def improve(self, targets: Array, x: Array, accuracy: Accuracy) -> None:
        wide = x.astype(np.float64)
        if not np.isfinite(products := wide.T @ wide).all():  # That is for the safeguard to find.
            return
        squares, axes = np.linalg.eigh(products)
        slopes = self._volume.weight / (np.maximum(squares, 0) + self._volume.delta)
        gram = self.gram + (axes * slopes) @ axes.T
        inner = CoordinateDescent(gram, NonNegative(), self._dtype, Separable(lower=0.0))
        inner.improve(targets, x, accuracy._replace(is_exact=True))
