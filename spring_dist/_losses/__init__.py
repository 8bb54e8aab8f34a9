"""Losses of one entry `a` against its fitted value `m`. A new loss is one subclass, in one file.

The methods run on NumPy arrays, and Numba also compiles them for single numbers. So they use only
arithmetic, ufuncs, `log` and `power`, and call no other method. Numba takes a
loss as a named tuple, which is why its one setting has the fixed name `parameter`.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array


def log(x: Array) -> Array:
    """Of numbers above zero. In a kernel, this and `power` are faster than NumPy's own."""
    return np.log(x)


def power(x: Array, exponent: float) -> Array:
    """Of numbers above zero, or of zero to a positive power."""
    return x**exponent


class Loss(NamedTuple):
    """Its derivative in m is `positive_part − negative_part`, and neither part is below zero."""

    parameter: float = 0.0

    @property
    def skips_zeros(self) -> bool:
        """Whether the positive part is 1. A zero then costs m, so sparse data costs by its
        non-zeros."""
        return False

    def value(self, a: Array, m: Array) -> Array:
        raise NotImplementedError

    def negative_part(self, a: Array, m: Array) -> Array:
        raise NotImplementedError

    def positive_part(self, a: Array, m: Array) -> Array:
        raise NotImplementedError

    def curvature(self, a: Array, m: Array, damping: float = 0.0) -> Array:
        """The second derivative in m, which `damping` should lift where it is not above zero.

        Newton's method lowers that from 0.03 for as long as its steps succeed.
        """
        raise NotImplementedError


class Divergence(Loss):
    """A loss for positive fits, which multiplicative updates can minimise."""

    @property
    def exponents(self) -> tuple[float, float]:
        """p and q, for which `positive·m·s^p/p − negative·m·s^q/q` bounds the loss at `s·m` from
        above, but for a constant. At q = 0, read `log s` for `s^q/q`."""
        raise NotImplementedError
