"""The negative and positive parts of a divergence's gradient, in the codes and the components."""

from typing import Protocol

import numpy as np

from .._kernels.entrywise import at_or_above
from .._losses import Divergence
from .._rows.entries import Entries, products_for
from .._rows.observed import Observed
from .._rows.products import Products
from .._rows.rows import Rows
from .._types import Array

FLOOR = 1e-9


def floored(x: Array) -> Array:
    """A multiplicative update cannot lift an exact zero. An entry's floor follows the sizes of both
    its component and its feature, whose units may differ."""
    means = np.ones(len(x), x.dtype) @ x / len(x)
    means = np.maximum(means, FLOOR * (means.max() or 1.0))
    levels = np.maximum(x @ (1 / len(means) / means), FLOOR)
    return at_or_above(x, np.minimum(levels, 1), FLOOR * means)


def for_codes(x: Array) -> Array:
    """`floored`, but counts in a feature that no component has must say nothing of the codes."""
    lifted, sums = floored(x), x @ np.ones(x.shape[1], x.dtype)
    lifted[(sums == 0) & sums.any()] = 0
    return lifted


def raised(x: Array, exponent: float) -> Array | float:
    return 1.0 if exponent == 0 else x if exponent == 1 else x**exponent


def positive_fit(entries: Entries, codes: Array) -> Array:
    m = entries.fitted(codes)
    return m.clip(np.finfo(m.dtype).tiny ** 0.5, np.inf, out=m)  # This is faster than `maximum`.


class GradientParts:
    """Each method takes a tile's entries, and their fit m."""

    def __init__(self, data: Rows, x: Array, loss: Divergence) -> None:
        self._loss, self.sizes = loss, np.ones(len(x), x.dtype) @ x
        self.is_empty = self.sizes < 2 * FLOOR**2 * self.sizes.max()
        """The components that are all floor. A ridge keeps huge codes from making use of them."""
        self._negative = products_for(data, x, loss.skips_zeros)
        self._positive: _PositivePart = _AllOnes(x)
        if not loss.skips_zeros or (isinstance(data, Observed) and not data.is_sparse):
            self._positive = _OfEachEntry(products_for(data, x, False), loss)
        elif isinstance(data, Observed):
            self._positive = _OnesWhereObserved(data, x)

    def floored_codes(self, codes: Array) -> Array:
        codes = np.maximum(codes, (codes @ self.sizes)[:, None] * (FLOOR / self.sizes))
        codes[:, self.is_empty] = 0
        return codes

    def positive_in_codes(self, entries: Entries, m: Array) -> Array:
        """It has one row where that stands for all."""
        return self._positive.right(entries, m)

    def negative_in_codes(self, entries: Entries, m: Array) -> Array:
        return self._negative.right(entries.tile(self._loss.negative_part(entries.values, m)))

    def losses(self, entries: Entries, m: Array, codes: Array) -> Array:
        values = self._loss.value(entries.values.astype(m.dtype, copy=False), m)
        if not entries.omits_zeros:
            return entries.row_sums(values)
        values -= m  # The positive part sums m over all the entries, listed or not.
        return entries.row_sums(values) + np.vecdot(self.positive_in_codes(entries, m), codes)

    def add(self, entries: Entries, m: Array, weighted_codes: Array) -> None:
        negative = entries.tile(self._loss.negative_part(entries.values, m))
        self._negative.add(negative, weighted_codes)
        self._positive.add(entries, m, weighted_codes)

    def in_components(self) -> tuple[Array, Array]:
        """The negative and the positive part, summed over the tiles that were added."""
        return self._negative.total(), self._positive.total()


class _PositivePart(Protocol):
    def right(self, entries: Entries, m: Array) -> Array: ...

    def add(self, entries: Entries, m: Array, codes: Array) -> None: ...

    def total(self) -> Array: ...


class _AllOnes:
    def __init__(self, x: Array) -> None:
        self._of_components = np.ones((1, len(x)), x.dtype) @ x
        self._of_codes = np.zeros(self._of_components.shape)

    def right(self, entries: Entries, m: Array) -> Array:
        return self._of_components

    def add(self, entries: Entries, m: Array, codes: Array) -> None:
        self._of_codes += np.ones(len(codes), codes.dtype) @ codes

    def total(self) -> Array:
        return self._of_codes.astype(self._of_components.dtype)


class _OnesWhereObserved:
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


class _OfEachEntry:
    def __init__(self, products: Products, loss: Divergence) -> None:
        self._products, self._loss = products, loss

    def right(self, entries: Entries, m: Array) -> Array:
        return self._products.right(entries.tile(self._loss.positive_part(entries.values, m)))

    def add(self, entries: Entries, m: Array, codes: Array) -> None:
        self._products.add(entries.tile(self._loss.positive_part(entries.values, m)), codes)

    def total(self) -> Array:
        return self._products.total()
