"""Penalties as the models combine them, and as the kernels take them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import proxes
from .._kernels.coordinate_descent import Separable
from .._kernels.proxes import ProxCode
from .._types import Array
from ..prox import L0, CappedSimplex, GroupL2, L2Ball, Prox, Simplex, TopS, _Entrywise


@dataclass(frozen=True)
class Weighted(_Entrywise):
    """An entrywise penalty, whose weights may differ from column to column."""

    terms: Separable

    def _terms(self) -> Any:
        return self.terms

    def value(self, x: Array) -> float:
        if self._is_only_bounds:
            return 0.0
        l1, l2, _, _ = self.terms
        absolute = np.abs(x).sum(axis=0, dtype=np.float64) if np.any(l1) else 0.0
        squared = np.square(x).sum(axis=0, dtype=np.float64) if np.any(l2) else 0.0
        return float(np.sum(l1 * absolute + l2 / 2 * squared))

    @property
    def _is_only_bounds(self) -> bool:
        return all(isinstance(weight, float) and not weight for weight in self.terms[:2])

    def __call__(self, x: Array, step: float) -> Array:
        l1, l2, lower, upper = (np.asarray(term, x.dtype) for term in self.terms)
        step = 0.0 if self._is_only_bounds else step
        if l1.any():
            x = x - np.clip(x, -step * l1, step * l1)
        return np.clip(x / (1 + step * l2) if step else x, lower, upper)


@dataclass(frozen=True)
class Shrunk(Weighted):
    """`strength·‖x − centre‖²/2` on x ≥ 0, where its linear term is a negative ℓ1 weight."""

    @classmethod
    def towards(cls, centre: float, strength: float) -> "Shrunk":
        return cls(Separable(-strength * centre, strength, lower=0.0))

    def value(self, x: Array) -> float:
        l1, l2, _, _ = self.terms
        return float(l2 / 2 * np.square(x + l1 / l2).sum(dtype=np.float64))


@dataclass(frozen=True)
class Transposed(Prox):
    """A penalty that was written for `H`, applied to `X = Hᵀ`."""

    inner: Prox

    def value(self, x: Array) -> float:
        return self.inner.value(x.T)

    def __call__(self, x: Array, step: float) -> Array:
        return np.ascontiguousarray(self.inner(x.T, step).T, x.dtype)


@dataclass(frozen=True, eq=False)
class Pinned(Prox):
    """The first columns of X are `fixed`, and the others have the penalty `inner`."""

    inner: Prox
    fixed: Array

    def value(self, x: Array) -> float:
        return self.inner.value(x[:, self.fixed.shape[1] :])

    def __call__(self, x: Array, step: float) -> Array:
        free = x[:, self.fixed.shape[1] :]
        return np.hstack([self.fixed, self.inner(free, step) if free.size else free], dtype=x.dtype)


@dataclass(frozen=True, eq=False)
class WithRidge(Prox):
    """`inner`, plus `½ xᵀ ridge x` for each row. The solvers add the ridge to their Gram matrices,
    and whoever sets it adds its value."""

    inner: Prox
    ridge: Array

    def value(self, x: Array) -> float:
        return self.inner.value(x)

    def __call__(self, x: Array, step: float) -> Array:
        assert not step, "it can only project"
        return self.inner(x, 0.0)


def unpinned(prox: Prox) -> tuple[int, Prox]:
    """How many components are fixed, and the penalty of the others."""
    return (prox.fixed.shape[1], prox.inner) if isinstance(prox, Pinned) else (0, prox)


def nonnegative(prox: Prox) -> Prox:
    """Any penalty together with x ≥ 0."""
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


def separable(prox: Prox) -> Separable | None:
    if type(prox) is Weighted:  # The usual case, which each round asks about several times.
        return prox.terms
    inner = prox.inner if isinstance(prox, Transposed) else prox
    is_builtin = isinstance(inner, _Entrywise) and type(inner).__module__.startswith("spring_dist")
    return Separable(*inner._terms()) if isinstance(inner, _Entrywise) and is_builtin else None


def is_cone(prox: Prox) -> bool:
    """Whether it is x ≥ 0, with or without top-s, and so the same at every scale."""
    prox = prox.inner if isinstance(prox, Transposed) else prox
    terms = separable(prox.inner if isinstance(prox, Sparsest) else prox)
    return terms is not None and not (terms.has_l1 or np.any(terms.l2)) and terms[2:] == (0, np.inf)


# Each one's kernel, and the field that holds its size. A user's subclass may have another map.
_CODES: dict[type, tuple[int, str]] = {
    TopS: (proxes.TOP, "s"),
    L0: (proxes.HARD, "weight"),
    L2Ball: (proxes.BALL, "radius"),
    GroupL2: (proxes.GROUP, "weight"),
    Simplex: (proxes.SIMPLEX, "total"),
    CappedSimplex: (proxes.CAPPED, ""),
}


def compiled(prox: Prox) -> ProxCode | None:
    """A built-in penalty on each row of a matrix, as the kernels take it."""
    if isinstance(prox, Sparsest):
        terms = separable(prox.inner)
        assert terms is not None
        return ProxCode(proxes.TOP, float(prox.top.s), float(terms.l1), float(terms.l2), 0.0)
    if isinstance(prox, _Clipped):
        code = compiled(prox.inner)
        return code and code._replace(lower=0.0)
    if type(prox) not in _CODES or not prox.rowwise or getattr(prox, "max_nonzeros", None):
        return None
    kind, name = _CODES[type(prox)]
    lower = 0.0 if getattr(prox, "nonnegative", False) else -np.inf
    return ProxCode(kind, float(getattr(prox, name, 1.0)), lower=lower)
