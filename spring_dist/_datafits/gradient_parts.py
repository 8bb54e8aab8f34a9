"""The negative and positive parts of a divergence's gradient, in the codes and the components."""

from typing import Protocol

import numpy as np

from .._kernels.arrays import column_sums
from .._kernels.multiplicative import NEGATIVE_PART, POSITIVE_PART, VALUE, lifted
from .._losses import Divergence
from .._rows.entries import Entries, products_for
from .._rows.observed import Observed
from .._rows.products import Products
from .._rows.rows import Rows
from .._types import Array

FLOOR = 1e-9


def floored(x: Array, of_zeros: float = FLOOR) -> Array:
    """A multiplicative update cannot lift an exact zero. An entry's floor follows the sizes of both
    its component and its feature, whose units may differ."""
    means = column_sums(x)[0] / len(x)
    of_zeros = of_zeros if means.any() else FLOOR
    means = np.maximum(means, FLOOR * (means.max() or 1.0))
    return lifted(x, 1 / len(means) / means, FLOOR * means, (FLOOR, 1.0, of_zeros))


def for_codes(x: Array) -> Array:
    """`floored`, but counts in a feature that no component has must say nothing of the codes."""
    return floored(x, of_zeros=0.0)


class GradientParts:
    """Each method takes a tile's entries, and their fit m."""

    def __init__(self, data: Rows, x: Array, loss: Divergence) -> None:
        self._loss, self.sizes = loss, column_sums(x)[0].astype(x.dtype)
        self.is_empty = self.sizes < 2 * FLOOR**2 * self.sizes.max()
        """The components that are all floor. A ridge keeps huge codes from making use of them."""
        self.code_floors = FLOOR / self.sizes * ~self.is_empty
        """As shares of the sum of a row's fit."""
        self._negative = products_for(data, x, loss.skips_zeros)
        self._positive: _PositivePart = _AllOnes(self.sizes)
        if not loss.skips_zeros or (isinstance(data, Observed) and not data.is_sparse):
            self._positive = _OfEachEntry(products_for(data, x, False), loss)
        elif isinstance(data, Observed):
            self._positive = _OnesWhereObserved(data, x)

    def floored_codes(self, codes: Array) -> Array:
        codes = lifted(codes, self.sizes, self.code_floors, (0.0, np.inf, 0.0))
        codes[:, self.is_empty] = 0
        return codes

    def positive_in_codes(self, entries: Entries, m: Array) -> Array:
        """It has one row where that stands for all."""
        return self._positive.right(entries, m)

    def negative_in_codes(self, entries: Entries, m: Array) -> Array:
        return self._negative.right(entries.tile(self._loss, NEGATIVE_PART, m))

    def losses(self, entries: Entries, m: Array, codes: Array) -> Array:
        losses = entries.row_sums(entries.each(self._loss, VALUE, m))
        if entries.omits_zeros:  # The positive part sums m over all the entries, listed or not.
            losses -= entries.row_sums(entries.weigh(m))
            losses += np.vecdot(self.positive_in_codes(entries, m), codes)
        return losses

    def add(self, entries: Entries, m: Array, weighted_codes: Array) -> None:
        self._negative.add(entries.tile(self._loss, NEGATIVE_PART, m), weighted_codes)
        self._positive.add(entries, m, weighted_codes)

    def in_components(self) -> tuple[Array, Array]:
        """The negative and the positive part, summed over the tiles that were added."""
        return self._negative.total(), self._positive.total()


class _PositivePart(Protocol):
    def right(self, entries: Entries, m: Array) -> Array: ...

    def add(self, entries: Entries, m: Array, codes: Array) -> None: ...

    def total(self) -> Array: ...


class _AllOnes:
    def __init__(self, sizes: Array) -> None:
        self._of_components, self._of_codes = sizes[None], np.zeros((1, len(sizes)))

    def right(self, entries: Entries, m: Array) -> Array:
        return self._of_components

    def add(self, entries: Entries, m: Array, codes: Array) -> None:
        self._of_codes += column_sums(codes)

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
        return self._products.right(entries.tile(self._loss, POSITIVE_PART, m))

    def add(self, entries: Entries, m: Array, codes: Array) -> None:
        self._products.add(entries.tile(self._loss, POSITIVE_PART, m), codes)

    def total(self) -> Array:
        return self._products.total()
