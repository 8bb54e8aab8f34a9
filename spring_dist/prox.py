"""Penalties and constraints: a value and a proximal map each.

Those that work on vectors take an `axis`: the last one by default, so each row of a matrix by
itself, or `None` for the whole array. To write your own, subclass `Prox`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from numbers import Integral, Real

import numpy as np

from ._types import Array

__all__ = [
    "L0",
    "L1",
    "Box",
    "CappedSimplex",
    "ElasticNet",
    "GroupL2",
    "L2Ball",
    "MinVolume",
    "NonNegative",
    "NuclearNorm",
    "Prox",
    "Simplex",
    "SquaredL2",
    "TopS",
]


class Prox(ABC):
    """A penalty R. Calling it gives `argmin_y step·R(y) + ½‖y − x‖²`, and leaves `x` as it is."""

    @property
    def rowwise(self) -> bool:
        """Whether R is a sum over the rows, as it must be for a block that is sharded."""
        return False

    def value(self, x: Array) -> float:
        """R(x) at a point that the map has returned. For a constraint that is zero."""
        return 0.0

    @abstractmethod
    def __call__(self, x: Array, step: float) -> Array: ...


@dataclass(frozen=True)
class _Builtin(Prox):
    def __post_init__(self) -> None:
        for name in {"weight", "l1", "l2", "radius", "total"} & {f.name for f in fields(self)}:
            number = getattr(self, name)
            if not (isinstance(number, Real) and 0 <= float(number) < np.inf):
                raise ValueError(
                    f"{type(self).__name__}: {name} must be finite and at least 0, not {number!r}"
                )
            # A NumPy float64 would turn float32 blocks into float64.
            object.__setattr__(self, name, float(number))

    @property
    def rowwise(self) -> bool:
        return True


class _Entrywise(_Builtin):
    """`l1·|x| + l2·x²/2` between two bounds: the family that the compiled sweeps apply."""

    @abstractmethod
    def _terms(self) -> tuple[float, float, float, float]:
        """l1, l2, the lower bound and the upper bound."""

    def value(self, x: Array) -> float:
        l1, l2, _, _ = self._terms()
        absolute = np.abs(x).sum(dtype=np.float64) if l1 else 0.0
        squared = np.square(x).sum(dtype=np.float64) if l2 else 0.0
        return float(l1 * absolute + l2 / 2 * squared)

    def __call__(self, x: Array, step: float) -> Array:
        l1, l2, lower, upper = self._terms()
        if l1:
            x = x - np.clip(x, -step * l1, step * l1)
        return np.clip(x / (1 + step * l2) if l2 else x, lower, upper)


@dataclass(frozen=True)
class NonNegative(_Entrywise):
    """The constraint x ≥ 0."""

    def _terms(self) -> tuple[float, float, float, float]:
        return 0.0, 0.0, 0.0, np.inf


@dataclass(frozen=True)
class Box(_Entrywise):
    """The constraint lower ≤ x ≤ upper."""

    lower: float = -np.inf
    upper: float = np.inf

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise ValueError(f"Box: lower ({self.lower}) must not be above upper ({self.upper})")

    def _terms(self) -> tuple[float, float, float, float]:
        return 0.0, 0.0, float(self.lower), float(self.upper)


@dataclass(frozen=True)
class L1(_Entrywise):
    """weight·‖x‖₁."""

    weight: float

    def _terms(self) -> tuple[float, float, float, float]:
        return self.weight, 0.0, -np.inf, np.inf


@dataclass(frozen=True)
class SquaredL2(_Entrywise):
    """weight·‖x‖²/2."""

    weight: float

    def _terms(self) -> tuple[float, float, float, float]:
        return 0.0, self.weight, -np.inf, np.inf


@dataclass(frozen=True)
class ElasticNet(_Entrywise):
    """l1·‖x‖₁ + l2·‖x‖²/2."""

    l1: float
    l2: float

    def _terms(self) -> tuple[float, float, float, float]:
        return self.l1, self.l2, -np.inf, np.inf


@dataclass(frozen=True)
class L0(_Builtin):
    """weight × the number of non-zeros. Its map is the hard threshold at √(2·step·weight)."""

    weight: float

    def value(self, x: Array) -> float:
        return self.weight * int(np.count_nonzero(x))

    def __call__(self, x: Array, step: float) -> Array:
        return x * (np.abs(x) > (2 * step * self.weight) ** 0.5)


@dataclass(frozen=True)
class _OnVectors(_Builtin):
    axis: int | None = field(default=-1, kw_only=True)

    @property
    def rowwise(self) -> bool:
        return self.axis not in (None, 0)

    def __call__(self, x: Array, step: float) -> Array:
        if self.axis is None:
            return self._map(x.reshape(-1), step).reshape(x.shape)
        return self._map(x.swapaxes(self.axis, -1), step).swapaxes(self.axis, -1)

    @abstractmethod
    def _map(self, x: Array, step: float) -> Array:
        """The map along the last axis."""


@dataclass(frozen=True)
class GroupL2(_OnVectors):
    """weight × the sum of the vectors' ℓ2 norms, which zeroes whole vectors."""

    weight: float

    def value(self, x: Array) -> float:
        return self.weight * float(np.sqrt(np.square(x).sum(self.axis, dtype=np.float64)).sum())

    def _map(self, x: Array, step: float) -> Array:
        return x - _into_ball(x, step * self.weight)


@dataclass(frozen=True)
class L2Ball(_OnVectors):
    """The constraint ‖x‖₂ ≤ radius on each vector."""

    radius: float = 1.0

    def _map(self, x: Array, step: float) -> Array:
        return _into_ball(x, self.radius)


@dataclass(frozen=True)
class TopS(_OnVectors):
    """The constraint of at most `s` non-zeros in each vector, and x ≥ 0 if `nonnegative`."""

    s: int
    nonnegative: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.s, Integral) or self.s < 1:
            raise ValueError(f"TopS: s must be a whole number of at least 1, not {self.s!r}")

    def _map(self, x: Array, step: float) -> Array:
        # Clip first: a large negative entry must not take a place and then be zeroed.
        kept = np.maximum(x, 0) if self.nonnegative else x.copy()
        surplus = x.shape[-1] - self.s
        if surplus > 0:
            smallest = np.argpartition(np.abs(kept), surplus - 1)[..., :surplus]
            np.put_along_axis(kept, smallest, 0, axis=-1)
        return kept


@dataclass(frozen=True)
class Simplex(_OnVectors):
    """The constraint x ≥ 0, Σx = total on each vector."""

    total: float = 1.0

    def _map(self, x: Array, step: float) -> Array:
        return _onto_simplex(x, self.total)


@dataclass(frozen=True)
class CappedSimplex(_OnVectors):
    """The constraint 0 ≤ x ≤ 1, Σx ≤ 1 on each vector: the paper's set of blur kernels."""

    def _map(self, x: Array, step: float) -> Array:
        clipped = np.maximum(x, 0)
        return np.where(clipped.sum(axis=-1, keepdims=True) > 1, _onto_simplex(x, 1.0), clipped)


@dataclass(frozen=True)
class NuclearNorm(_Builtin):
    """weight × the sum of a matrix's singular values."""

    weight: float

    @property
    def rowwise(self) -> bool:
        return False

    def value(self, x: Array) -> float:
        return self.weight * float(np.linalg.svd(x, compute_uv=False).sum())

    def __call__(self, x: Array, step: float) -> Array:
        left, values, right = np.linalg.svd(x, full_matrices=False)
        return (left * np.maximum(values - step * self.weight, 0)) @ right


@dataclass(frozen=True)
class MinVolume(_Builtin):
    """The minimum-volume penalty, weight/2 · log det(I + x xᵀ/delta).

    The determinant grows with the volume that the rows of x span. As the `component_prox` of an
    `NMF` whose `code_prox` is `Simplex()`, it draws the components in until they just enclose the
    samples. That is how a hyperspectral cube is unmixed: see docs/guides/unmixing.md.

    Parameters
    ----------
    weight : float
        The strength, at least 0. The loss is a sum over the samples, so this should grow with their
        number.
    delta : float, default=0.01
        A positive number, in the units of a row's squared length. Directions in which the rows
        extend by much less than its root count as flat. The default suits rows of length about 1.

    Notes
    -----
    The penalty is not convex, and is not a sum over rows, so it cannot be a `code_prox`. It needs
    codes of a bounded size, since free ones would grow while the components shrink towards zero.
    `NMF`'s `fixed_components` are no part of the volume.

    The map shrinks the singular values, and runs in NumPy. Under squared error with no weights for
    the entries and no missing values, `NMF` does not need it: each step minimises a quadratic upper
    bound on the penalty, under x ≥ 0.
    """

    weight: float
    delta: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.delta, Real) and 0 < float(self.delta) < np.inf):
            raise ValueError(f"MinVolume: delta must be finite and above 0, not {self.delta!r}")
        object.__setattr__(self, "delta", float(self.delta))

    @property
    def rowwise(self) -> bool:
        return False

    def value(self, x: Array) -> float:
        values = np.linalg.svd(x.astype(np.float64), compute_uv=False)
        return self.weight / 2 * float(np.log1p(values**2 / self.delta).sum())

    def __call__(self, x: Array, step: float) -> Array:
        left, values, right = np.linalg.svd(x, full_matrices=False)
        unit = self.delta**0.5
        if strength := step * self.weight / self.delta:
            shrunk = unit * _log_shrunk(values.astype(np.float64) / unit, strength)
            return (left * shrunk.astype(values.dtype)) @ right
        return x.copy()


def _log_shrunk(values: Array, strength: float) -> Array:
    """argmin_y strength·log(1 + y²) + (y − v)², for each value v ≥ 0.

    It is the best root of y³ − v·y² + (1 + strength)·y − v, so an eigenvalue of that cubic's
    companion matrix.
    """
    companions = np.tile(np.eye(3, k=-1), (len(values), 1, 1))
    companions[:, 0] = np.column_stack([values, np.full_like(values, -1 - strength), values])
    roots = np.linalg.eigvals(companions).real
    costs = strength * np.log1p(roots**2) + (roots - values[:, None]) ** 2
    return roots[np.arange(len(values)), costs.argmin(axis=1)]


def _into_ball(x: Array, radius: float) -> Array:
    norms = np.linalg.norm(x, axis=-1, keepdims=True)
    return x * np.divide(radius, norms, out=np.ones_like(norms), where=norms > radius)


def _onto_simplex(x: Array, total: float) -> Array:
    """max(x − τ, 0), where τ is the largest of the shifts that give each support that total."""
    x = x - x.max(axis=-1, keepdims=True)  # Beside huge entries, the total would be lost.
    sums = np.cumsum(-np.sort(-x), axis=-1)
    sizes = np.arange(1, x.shape[-1] + 1, dtype=sums.dtype)
    return np.maximum(x - ((sums - total) / sizes).max(axis=-1, keepdims=True), 0)
