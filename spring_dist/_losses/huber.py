"""Huber's loss: `r²/2` for a residual r up to a threshold τ, and `τ·|r| − τ²/2` beyond it."""

import numpy as np

from .._types import Array
from . import Loss


class Huber(Loss):
    """Its parameter is τ."""

    def value(self, a: Array, m: Array) -> Array:
        residual = m - a
        slope = residual.clip(-self.parameter, self.parameter)
        return slope * (residual - slope / 2)

    def negative_part(self, a: Array, m: Array) -> Array:
        return np.minimum(np.maximum(a - m, 0), self.parameter)

    def positive_part(self, a: Array, m: Array) -> Array:
        return np.minimum(np.maximum(m - a, 0), self.parameter)

    def curvature(self, a: Array, m: Array, damping: float = 0.0) -> Array:
        size = np.maximum(np.abs(m - a), self.parameter)
        return np.maximum(size == self.parameter, damping * self.parameter / size)
