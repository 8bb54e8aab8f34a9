"""Any penalty together with x ≥ 0."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..prox import Prox, Simplex, TopS
from .quadratics import Weighted, separable


def nonnegative(prox: Prox) -> Prox:
    terms = separable(prox)
    if terms is None:
        return prox if isinstance(prox, Simplex) else _Clipped(prox)
    if terms.upper < 0:
        raise ValueError(f"{prox!r} allows no non-negative value")
    return Weighted(terms._replace(lower=max(terms.lower, 0.0)))


@dataclass(frozen=True)
class _Clipped(Prox):
    """`inner` with x ≥ 0. Clipping first is exact for any penalty that ignores signs."""

    inner: Prox

    @property
    def rowwise(self) -> bool:
        return self.inner.rowwise

    def value(self, x: Array) -> float:
        return self.inner.value(x)

    def __call__(self, x: Array, step: float) -> Array:
        return np.maximum(self.inner(np.maximum(x, 0), step), 0)


@dataclass(frozen=True)
class Sparsest(_Clipped):
    """An entrywise penalty with top-s. Exact, since a larger entry always gains more by staying."""

    top: TopS

    def __call__(self, x: Array, step: float) -> Array:
        return self.top(self.inner(x, step), step)
