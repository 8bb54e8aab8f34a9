"""The β-divergences (Févotte and Idier 2011). The two usual ones need no powers."""

import numpy as np

from .._types import Array
from . import Divergence

NAMES = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}

# In a kernel, a Python number would turn float32 into float64.
_ONE, _LEAST_CURVATURE, LARGEST_RATIO = np.array([1, 0.5, 1e6], np.float32)


class Beta(Divergence):
    """`(a^β + (β − 1)·m^β − β·a·m^(β−1)) / (β(β − 1))`, where β is the parameter."""

    @property
    def exponents(self) -> tuple[float, float]:
        return max(self.parameter, 1.0), min(self.parameter - 1, 1.0)

    def value(self, a: Array, m: Array) -> Array:
        beta = self.parameter
        own = np.power(a, beta, where=a > 0, out=np.zeros_like(m))
        return (own + m ** (beta - 1) * ((beta - 1) * m - beta * a)) / (beta * (beta - 1))

    def negative_part(self, a: Array, m: Array) -> Array:
        return a / m * m ** (self.parameter - 1)

    def positive_part(self, a: Array, m: Array) -> Array:
        return m ** (self.parameter - 1)

    def curvature(self, a: Array, m: Array, damping: float = 0.0) -> Array:
        beta = self.parameter
        least = 0.0 if 1 <= beta <= 2 else float(_LEAST_CURVATURE)
        return m ** (beta - 1) / m * np.maximum(beta - 1 + (2 - beta) * (a / m), least)


class Squared(Beta):
    """`(a − m)²/2`, at β = 2."""

    def value(self, a: Array, m: Array) -> Array:
        return np.square(a - m) / 2

    def negative_part(self, a: Array, m: Array) -> Array:
        return a

    def positive_part(self, a: Array, m: Array) -> Array:
        return m


class KullbackLeibler(Beta):
    """`a·log(a/m) − a + m`, at β = 1."""

    @property
    def skips_zeros(self) -> bool:
        return True

    def value(self, a: Array, m: Array) -> Array:
        logs = a / m
        np.log(logs.clip(np.finfo(logs.dtype).tiny, np.inf, out=logs), out=logs)
        logs *= a
        logs += m - a
        return logs

    def negative_part(self, a: Array, m: Array) -> Array:
        return a / m

    def positive_part(self, a: Array, m: Array) -> Array:
        return m**0

    def curvature(self, a: Array, m: Array, damping: float = 0.0) -> Array:
        return np.fmin(a / m, LARGEST_RATIO) / m

    def clipped_curvature(self, a: Array, m: Array, low: float, high: float) -> Array:
        ratio = a / m
        return np.divide(ratio.clip(low, high, out=ratio), m, out=ratio)


class ItakuraSaito(Beta):
    """`a/m − log(a/m) − 1`, at β = 0."""

    def value(self, a: Array, m: Array) -> Array:
        # An entry that does not count comes as a zero, and its weight cannot cancel an infinity.
        ratio = np.maximum(a / m, np.finfo(m.dtype).tiny)
        return ratio - np.log(ratio) - 1

    def negative_part(self, a: Array, m: Array) -> Array:
        return a / m / m

    def positive_part(self, a: Array, m: Array) -> Array:
        return _ONE / m

    def curvature(self, a: Array, m: Array, damping: float = 0.0) -> Array:
        return np.fmax(a / m + a / m - _ONE, _LEAST_CURVATURE) / m / m


def beta_divergence(beta: float) -> Divergence:
    return {2: Squared, 1: KullbackLeibler, 0: ItakuraSaito}.get(beta, Beta)(float(beta))  # type: ignore[call-overload]
