"""The two parts of a divergence's gradient, in the codes and in the components, tile by tile."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .._kernels.leaps import at_or_above
from .._rows.entries import Entries, products_for
from .._rows.observed import Observed
from .._rows.products import Products
from .._rows.rows import Rows
from .._types import Array
from .divergences import Divergence

Weigh = Callable[[Array], Array]

FLOOR = 1e-9  # Of a factor's mean. A product cannot lift an exact zero.


def floored(x: Array) -> Array:
    means = np.ones(len(x), x.dtype) @ x / len(x)
    floors = FLOOR * np.maximum(means, FLOOR * (means.max() or 1.0))
    return at_or_above(x, floors)


def raised(x: Array, exponent: float) -> Array | float:
    return 1.0 if exponent == 0 else x if exponent == 1 else x**exponent


def positive_fit(entries: Entries, codes: Array) -> Array:
    m = entries.fitted(codes)
    return m.clip(np.finfo(m.dtype).tiny ** 0.5, np.inf, out=m)  # Thrice as fast as `maximum`.


class GradientParts:
    def __init__(self, data: Rows, x: Array, divergence: Divergence) -> None:
        self._x, self._divergence, self.sizes = x, divergence, np.ones(len(x), x.dtype) @ x
        self.shape = 2 * len(x), x.shape[1]
        """That of the statistics."""
        self.is_empty = self.sizes < 2 * FLOOR**2 * self.sizes.max()
        """Components that are all floor. A ridge keeps huge codes from making use of them."""
        self._pulls = products_for(data, x, divergence.skips_zeros)
        self._pushes: _Pushes = _EvenPushes(x)
        if not divergence.skips_zeros or (isinstance(data, Observed) and not data.is_sparse):
            self._pushes = _ListedPushes(products_for(data, x, False), divergence)
        elif isinstance(data, Observed):
            self._pushes = _PatternPushes(data, x)

    def lifted(self, codes: Array) -> Array:
        codes = np.maximum(codes, (codes @ self.sizes)[:, None] * (FLOOR / self.sizes))
        codes[:, self.is_empty] = 0
        return codes

    def push_on_codes(self, entries: Entries, m: Array) -> Array:
        return self._pushes.right(entries, m)

    def pull_on_codes(self, entries: Entries, m: Array) -> Array:
        return self._pulls.right(entries.tile(self._divergence.pull(entries.values, m)))

    def losses(self, entries: Entries, m: Array, codes: Array) -> Array:
        values = self._divergence.value(entries.values.astype(m.dtype, copy=False), m)
        if not entries.omits_zeros:
            return entries.row_sums(values)
        values -= m  # The push sums m over all the entries.
        return entries.row_sums(values) + np.vecdot(self.push_on_codes(entries, m), codes)

    def add(self, entries: Entries, m: Array, codes: Array, weigh: Weigh) -> None:
        weighted = weigh(codes)
        self._pulls.add(entries.tile(self._divergence.pull(entries.values, m)), weighted)
        self._pushes.add(entries, m, weighted)

    def statistics(self) -> Array:
        (p, q), x = self._divergence.exponents, self._x
        out = np.empty(self.shape, x.dtype)
        np.multiply(self._pulls.total(), raised(x, 1 - q), out=out[: len(x)])
        out[len(x) :] = self._pushes.total() * raised(x, 1 - p)
        return out


class _Pushes(Protocol):
    def right(self, entries: Entries, m: Array) -> Array: ...

    def add(self, entries: Entries, m: Array, codes: Array) -> None: ...

    def total(self) -> Array: ...


class _EvenPushes:
    """A push of 1 on every entry."""

    def __init__(self, x: Array) -> None:
        self._of_components, self._of_codes = np.ones(len(x), x.dtype) @ x, np.zeros(x.shape[1])

    def right(self, entries: Entries, m: Array) -> Array:
        return self._of_components

    def add(self, entries: Entries, m: Array, codes: Array) -> None:
        self._of_codes += np.ones(len(codes), codes.dtype) @ codes

    def total(self) -> Array:
        return self._of_codes


class _PatternPushes:
    """A push of 1 on each entry of a sparse matrix that counts."""

    def __init__(self, data: Observed, x: Array) -> None:
        self._products = data.pattern_products(x)

    def right(self, entries: Entries, m: Array) -> Array:
        assert entries.pattern is not None
        return self._products.right(entries.pattern)

    def add(self, entries: Entries, m: Array, codes: Array) -> None:
        assert entries.pattern is not None
        self._products.add(entries.pattern, codes)

    def total(self) -> Array:
        return self._products.total()


class _ListedPushes:
    def __init__(self, products: Products, divergence: Divergence) -> None:
        self._products, self._divergence = products, divergence

    def right(self, entries: Entries, m: Array) -> Array:
        return self._products.right(entries.tile(self._divergence.push(m)))

    def add(self, entries: Entries, m: Array, codes: Array) -> None:
        self._products.add(entries.tile(self._divergence.push(m)), codes)

    def total(self) -> Array:
        return self._products.total()
