"""Penalties and constraints: a value and a proximal map each.

Give one to `NMF` or `SparsePCA` as `code_prox` or `component_prox`, or to a `Block` as its `prox`.
To write your own, subclass `Prox`.

Those that work on vectors take an `axis`. By default the vectors are the rows: each component of H,
or each sample's code. Pass `axis=0` for the columns, or `axis=None` for the whole array.

In `NMF` and `SparsePCA` they run compiled, but for `NuclearNorm`, `MinVolume`, a `Simplex` with
`max_nonzeros`, other axes and your own, which run in NumPy and are slower. `NMF` clips negative
entries before and after the map. That is exact for every penalty here but `NuclearNorm` and
`MinVolume`. With a `beta_loss` other than "frobenius", it takes only `NonNegative`, `Box`, `L1`,
`SquaredL2` and `ElasticNet`.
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
    """A penalty R, with its proximal map `argmin_y step·R(y) + ½‖y − x‖²`.

    A constraint is the penalty that is zero on a set and infinite elsewhere, and its map is the
    projection onto that set.

    To write your own, define `__call__(x, step)`. A penalty also needs `value(x)`, and one that
    goes on codes or on a per-row block needs `rowwise = True`. `save` cannot store such a class: it
    refuses a `code_prox`, and warns of a `component_prox`.

    Examples
    --------
    >>> L1(0.5)(np.array([-2.0, 0.25, 1.0]), 1.0)
    array([-1.5,  0. ,  0.5])
    """

    @property
    def rowwise(self) -> bool:
        """Whether R is a sum over the rows, as it must be for a block that is sharded."""
        return False

    def value(self, x: Array) -> float:
        """R(x) at a point that the map has returned. For a constraint that is zero."""
        return 0.0

    @abstractmethod
    def __call__(self, x: Array, step: float) -> Array:
        """The proximal map, which leaves `x` as it is.

        Parameters
        ----------
        x : ndarray
            The point to map.
        step : float
            The factor on R, at least 0. With 0, the map only makes `x` feasible.

        Returns
        -------
        ndarray
            The minimiser, with the shape and the dtype of `x`.
        """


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
    """The constraint x ≥ 0 on each entry.

    Its map sets the negative entries to zero. `NMF` has this constraint on both factors already.
    """

    def _terms(self) -> tuple[float, float, float, float]:
        return 0.0, 0.0, 0.0, np.inf


@dataclass(frozen=True)
class Box(_Entrywise):
    """The constraint lower ≤ x ≤ upper on each entry.

    Its map clips the entries to the bounds.

    Parameters
    ----------
    lower : float, default=-inf
        The least value. `NMF` raises a negative one to 0.
    upper : float, default=inf
        The greatest value, at least `lower`.
    """

    lower: float = -np.inf
    upper: float = np.inf

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise ValueError(f"Box: lower ({self.lower}) must not be above upper ({self.upper})")

    def _terms(self) -> tuple[float, float, float, float]:
        return 0.0, 0.0, float(self.lower), float(self.upper)


@dataclass(frozen=True)
class L1(_Entrywise):
    """The ℓ1 penalty of the lasso, weight·‖x‖₁ = weight·Σ|xᵢ|.

    Its map is the soft threshold: each entry moves towards zero by step·weight, and stops there.
    So it makes entries exactly zero.

    Parameters
    ----------
    weight : float
        The strength, at least 0.
    """

    weight: float

    def _terms(self) -> tuple[float, float, float, float]:
        return self.weight, 0.0, -np.inf, np.inf


@dataclass(frozen=True)
class SquaredL2(_Entrywise):
    """The ridge penalty, weight·‖x‖²/2 = weight·Σxᵢ²/2.

    Its map divides each entry by 1 + step·weight.

    Parameters
    ----------
    weight : float
        The strength, at least 0.
    """

    weight: float

    def _terms(self) -> tuple[float, float, float, float]:
        return 0.0, self.weight, -np.inf, np.inf


@dataclass(frozen=True)
class ElasticNet(_Entrywise):
    """The elastic net, l1·‖x‖₁ + l2·‖x‖²/2.

    Its map is that of `L1(l1)`, followed by that of `SquaredL2(l2)`.

    Parameters
    ----------
    l1 : float
        The weight of the sum of the absolute values, at least 0.
    l2 : float
        The weight of half the sum of the squares, at least 0.
    """

    l1: float
    l2: float

    def _terms(self) -> tuple[float, float, float, float]:
        return self.l1, self.l2, -np.inf, np.inf


@dataclass(frozen=True)
class L0(_Builtin):
    """The ℓ0 penalty, weight × the number of non-zeros.

    Its map is the hard threshold: entries no larger in size than √(2·step·weight) become zero, and
    the others stay as they are. It is not convex.

    Parameters
    ----------
    weight : float
        The price of each non-zero, at least 0.
    """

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
    """The group lasso, weight·Σ‖v‖₂ over the vectors v.

    Its map shortens each vector by step·weight, and stops at zero. So it zeroes whole vectors.

    Parameters
    ----------
    weight : float
        The strength, at least 0.
    axis : int or None, default=-1
        The axis along which the vectors lie, by keyword. They are the rows by default, the columns
        with 0, and the whole array with `None`. A `code_prox` must be on the rows.
    """

    weight: float

    def value(self, x: Array) -> float:
        return self.weight * float(np.sqrt(np.square(x).sum(self.axis, dtype=np.float64)).sum())

    def _map(self, x: Array, step: float) -> Array:
        return x - _into_ball(x, step * self.weight)


@dataclass(frozen=True)
class L2Ball(_OnVectors):
    """The constraint ‖v‖₂ ≤ radius on each vector v.

    Its map scales the longer vectors down to that length.

    Parameters
    ----------
    radius : float, default=1.0
        The greatest length, at least 0.
    axis : int or None, default=-1
        The axis along which the vectors lie, by keyword. They are the rows by default, the columns
        with 0, and the whole array with `None`. A `code_prox` must be on the rows.
    """

    radius: float = 1.0

    def _map(self, x: Array, step: float) -> Array:
        return _into_ball(x, self.radius)


@dataclass(frozen=True)
class TopS(_OnVectors):
    """The constraint of at most `s` non-zeros in each vector.

    Its map keeps the `s` entries that are largest in size, and zeroes the others. It is not convex.

    Parameters
    ----------
    s : int
        The most non-zeros, at least 1.
    nonnegative : bool, default=False
        Whether the entries must also be at least 0. In `NMF` they always must.
    axis : int or None, default=-1
        The axis along which the vectors lie, by keyword. They are the rows by default, the columns
        with 0, and the whole array with `None`. A `code_prox` must be on the rows.
    """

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
    """The constraint v ≥ 0, Σvᵢ = total on each vector v.

    Its map is max(v − τ, 0), with the one shift τ that gives that sum. As a `code_prox`, it makes
    each sample's code a set of shares. That alone does not determine the components, since any
    that enclose the samples fit equally well. `max_nonzeros` and `MinVolume` choose among them.

    Parameters
    ----------
    total : float, default=1.0
        The sum of each vector, at least 0.
    max_nonzeros : int, optional
        The most non-zeros in each vector, by keyword. The map then projects that many of the
        largest entries, and zeroes the others. That is exact, though the set is not convex.
    axis : int or None, default=-1
        The axis along which the vectors lie, by keyword. They are the rows by default, the columns
        with 0, and the whole array with `None`. A `code_prox` must be on the rows.

    Notes
    -----
    With `max_nonzeros`, a model finds each sample's best code by trying every set of that many
    components or fewer. With over 1,000 such sets, with missing values or with weights for the
    entries, it takes projected gradient steps instead, which may end at a poorer set.
    """

    total: float = 1.0
    max_nonzeros: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (most := self.max_nonzeros) is None:
            # The class's default serves. Checkpoints know a penalty by its own attributes, and
            # those of earlier releases lack this one.
            object.__delattr__(self, "max_nonzeros")
        elif not isinstance(most, Integral) or most < 1:
            raise ValueError(
                f"Simplex: max_nonzeros must be a whole number of at least 1, not {most!r}"
            )

    def _map(self, x: Array, step: float) -> Array:
        if self.max_nonzeros is None or (surplus := x.shape[-1] - self.max_nonzeros) <= 0:
            return _onto_simplex(x, self.total)
        largest = np.argpartition(x, surplus)[..., surplus:]
        kept = _onto_simplex(np.take_along_axis(x, largest, -1), self.total)
        np.put_along_axis(projected := np.zeros(x.shape, kept.dtype), largest, kept, -1)
        return projected


@dataclass(frozen=True)
class CappedSimplex(_OnVectors):
    """The constraint 0 ≤ v ≤ 1, Σvᵢ ≤ 1 on each vector v.

    Its map zeroes the negative entries, or is that of `Simplex()` if the others sum to more than 1.
    The SPRING paper keeps its blur kernels in this set.

    Parameters
    ----------
    axis : int or None, default=-1
        The axis along which the vectors lie, by keyword. They are the rows by default, the columns
        with 0, and the whole array with `None`. A `code_prox` must be on the rows.
    """

    def _map(self, x: Array, step: float) -> Array:
        clipped = np.maximum(x, 0)
        return np.where(clipped.sum(axis=-1, keepdims=True) > 1, _onto_simplex(x, 1.0), clipped)


@dataclass(frozen=True)
class NuclearNorm(_Builtin):
    """The nuclear norm: weight × the sum of a matrix's singular values.

    Its map lowers each singular value by step·weight, and stops at zero. So it lowers the rank.

    Parameters
    ----------
    weight : float
        The strength, at least 0.

    Notes
    -----
    It is not a sum over rows, so it cannot be a `code_prox`. In `NMF`, its map together with x ≥ 0
    is only approximate.
    """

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
    samples. That is how a hyperspectral cube is unmixed, as a guide in the manual shows.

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
