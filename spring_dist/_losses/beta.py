"""The β-divergences (Févotte and Idier 2011). The two usual ones need no powers."""

import numpy as np

from .._types import Array
from . import Divergence, log, power

NAMES = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}

# In a kernel, a Python number would turn float32 into float64.
_ONE, _TWO, _LEAST_CURVATURE, LARGEST_RATIO = np.array([1, 2, 0.5, 1e6], np.float32)
_DAMPING_SCALE = np.float32(50)
_TINY = np.finfo(np.float32).tiny


class Beta(Divergence):
    """`(a^β + (β − 1)·m^β − β·a·m^(β−1)) / (β(β − 1))`, where β is the parameter."""

    @property
    def exponents(self) -> tuple[float, float]:
        return max(self.parameter, 1.0), min(self.parameter - 1, 1.0)

    def value(self, a: Array, m: Array) -> Array:
        beta = self.parameter
        own = power(a + (a == 0), beta) * (a > 0)
        return (own + power(m, beta - 1) * ((beta - 1) * m - beta * a)) / (beta * (beta - 1))

    def negative_part(self, a: Array, m: Array) -> Array:
        return a / m * power(m, self.parameter - 1)

    def positive_part(self, a: Array, m: Array) -> Array:
        return power(m, self.parameter - 1)

    def curvature(self, a: Array, m: Array, damping: float = 0.0) -> Array:
        """Below β = 1 it can be negative. As the damping fades, the true one takes over."""
        beta = self.parameter
        least = 0.0 if 1 <= beta <= 2 else float(_LEAST_CURVATURE)
        if beta < 1:
            least = min(least, (1 - beta) * (damping * float(_DAMPING_SCALE) - 1))
        return power(m, beta - 1) / m * np.maximum(beta - 1 + (2 - beta) * (a / m), least)


class Squared(Beta):
    """`(a − m)²/2`, at β = 2."""

    def value(self, a: Array, m: Array) -> Array:
        return np.square(a - m) / _TWO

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
        return a * log(np.fmax(a / m, _TINY)) + (m - a)

    def negative_part(self, a: Array, m: Array) -> Array:
        return a / m

    def positive_part(self, a: Array, m: Array) -> Array:
        return m**0

    def curvature(self, a: Array, m: Array, damping: float = 0.0) -> Array:
        return np.fmin(a / m, LARGEST_RATIO) / m


class ItakuraSaito(Beta):
    """`a/m − log(a/m) − 1`, at β = 0."""

    def value(self, a: Array, m: Array) -> Array:
        # An entry that does not count comes as a zero, and its weight cannot cancel an infinity.
        ratio = np.maximum(a / m, _TINY)
        return ratio - log(ratio) - _ONE

    def negative_part(self, a: Array, m: Array) -> Array:
        return a / m / m

    def positive_part(self, a: Array, m: Array) -> Array:
        return _ONE / m

    def curvature(self, a: Array, m: Array, damping: float = 0.0) -> Array:
        least = np.fmin(_LEAST_CURVATURE, np.float32(damping) * _DAMPING_SCALE - _ONE)
        return np.fmax(a / m + a / m - _ONE, least) / m / m


def beta_divergence(beta: float) -> Divergence:
    return {2: Squared, 1: KullbackLeibler, 0: ItakuraSaito}.get(beta, Beta)(float(beta))  # type: ignore[call-overload]
