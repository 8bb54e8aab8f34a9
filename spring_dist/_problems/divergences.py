"""Losses of each entry `a` against its fitted value `m`. To add one, subclass `Divergence`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._types import Array

NAMES = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}


class Divergence(ABC):
    """Its derivative in m is `push(m) − pull(a, m)`, and neither part is negative."""

    exponents: tuple[float, float]
    """p and q, for which `push·m·(s^p/p) − pull·m·(s^q/q)` bounds the loss at `s·m` from above, but
    for a constant. At q = 0 read log s."""

    skips_zeros = False
    """Whether `push` is 1, so that a zero costs m, and sparse data costs by its non-zeros."""

    @abstractmethod
    def value(self, a: Array, m: Array) -> Array: ...

    @abstractmethod
    def pull(self, a: Array, m: Array) -> Array: ...

    @abstractmethod
    def push(self, m: Array) -> Array: ...

    @abstractmethod
    def curvature(self, a: Array, m: Array) -> Array:
        """The second derivative in m, or where that may be negative, a positive stand-in."""

    def tempered(self, a: Array, m: Array, low: float, high: float) -> Array:
        """`curvature`, within these multiples of that of an entry that is fitted exactly."""
        at_rest = self.push(m) / m
        return (self.curvature(a, m) / at_rest).clip(low, high) * at_rest


@dataclass(frozen=True)
class KullbackLeibler(Divergence):
    """`a·log(a/m) − a + m`."""

    exponents = 1.0, 0.0
    skips_zeros = True

    def value(self, a: Array, m: Array) -> Array:
        logs = a / m
        np.log(logs.clip(np.finfo(logs.dtype).tiny, np.inf, out=logs), out=logs)
        logs *= a
        logs += m - a
        return logs

    def pull(self, a: Array, m: Array) -> Array:
        return a / m

    def push(self, m: Array) -> Array:
        return np.ones_like(m)

    def curvature(self, a: Array, m: Array) -> Array:
        return a / m / m

    def tempered(self, a: Array, m: Array, low: float, high: float) -> Array:
        ratio = a / m
        return np.divide(ratio.clip(low, high, out=ratio), m, out=ratio)


@dataclass(frozen=True)
class Beta(Divergence):
    """`(a^β + (β − 1)·m^β − β·a·m^(β−1)) / (β(β − 1))`. At 0, Itakura and Saito's."""

    beta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "exponents", (max(self.beta, 1.0), min(self.beta - 1, 1.0)))

    def value(self, a: Array, m: Array) -> Array:
        beta = self.beta
        if beta == 2:
            return np.square(a - m) / 2
        if beta == 0:
            # An entry that does not count comes as a zero, which its weight cannot cancel.
            ratio = np.maximum(a / m, np.finfo(m.dtype).tiny)
            return ratio - np.log(ratio) - 1
        own = np.power(a, beta, where=a > 0, out=np.zeros_like(m))
        return (own + self.push(m) * ((beta - 1) * m - beta * a)) / (beta * (beta - 1))

    def pull(self, a: Array, m: Array) -> Array:
        return a if self.beta == 2 else a / m * self.push(m)

    def push(self, m: Array) -> Array:
        return m if self.beta == 2 else m ** (self.beta - 1)

    def curvature(self, a: Array, m: Array) -> Array:
        true = self.beta - 1 + (2 - self.beta) * (a / m)
        return self.push(m) / m * (true if 1 <= self.beta <= 2 else np.maximum(true, 0.5))


def divergence_of(beta: float) -> Divergence:
    return KullbackLeibler() if beta == 1 else Beta(beta)
