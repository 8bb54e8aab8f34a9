"""Data terms: how far `W Xᵀ` is from the rows, and a model of that as a function of X.

A `DataFit` begins a `Pass`, which solves the codes W of some rows tile by tile, and sums their
`Statistics`. Those are all that the coordinator needs for a step on X.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._kernels.arrays import combination, rows_at
from .._kernels.coordinate_descent import Accuracy
from .._kernels.entrywise import extrapolate, slope_along
from .._losses import Loss
from .._rows.rows import Rows
from .._subproblems.penalties import separable
from .._types import Array, Batch, Index
from ..prox import Prox


@dataclass
class Statistics(ABC):
    """Sums over rows, with their codes fixed, which model the loss near the components.

    They add, subtract and scale as vectors do, so any gradient estimator can work on them. A field
    that is not a sum must be keyword-only.
    """

    loss: float = field(default=0.0, kw_only=True)
    """At the components for which the codes were solved."""
    code_penalty: float = field(default=0.0, kw_only=True)

    def _combined(self, alpha: float, other: Self | None = None, beta: float = 0.0) -> Self:
        new = object.__new__(type(self))
        vars(new).update(vars(self))
        for name in (*self.__match_args__, "loss", "code_penalty"):
            setattr(
                new,
                name,
                combination(getattr(self, name), alpha, other and getattr(other, name), beta),
            )
        return new

    def __add__(self, other: Self) -> Self:
        return self._combined(1, other, 1)

    def __sub__(self, other: Self) -> Self:
        return self._combined(1, other, -1)

    def __mul__(self, factor: float) -> Self:
        return self._combined(factor)

    @property
    @abstractmethod
    def code_squares(self) -> Array:
        """The squared norm of each component's codes, or a number that is zero when that is."""

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def lipschitz(self, x: Array) -> float: ...

    def change(self, old: Array, new: Array) -> float:
        """How far the model rises between two points. This formula holds for any quadratic."""
        return slope_along(self.gradient(combination(old, 0.5, new, 0.5)), old, new)

    @abstractmethod
    def step(self, step: "ProxStep") -> Array:
        """The free components of `argmin ⟨g, X′ − X⟩ + D(X′, X)/γ + J(X′)`, where D is the
        model's distance: for a quadratic, half the squared norm in its metric."""


class ProxStep(NamedTuple):
    """A step on the components X."""

    x: Array
    gradient: Array | None
    """g, where it is not the model's own."""
    gamma: float
    n_fixed: int
    """The first components stay as they are."""
    prox: Prox
    """J, for the others."""


class CodePrior(NamedTuple):
    """A ridge towards the usual code, for each component, on rows with few observations."""

    centre: Array
    strength: Array


class CodeProblem(NamedTuple):
    """A shard's rows, and the components for which their codes are wanted."""

    data: Rows
    squares: Array
    """Each row's squared norm."""
    x: Array
    prox: Prox
    prior: CodePrior | None = None


class Weigh(NamedTuple):
    """Multiplies an array with a row for each of a tile's by the rows' weights."""

    weights: Array | None

    def __call__(self, rows: Array) -> Array:
        return rows if self.weights is None else (rows.T * self.weights.astype(rows.dtype)).T


class Pass(ABC):
    """One visit to some of a shard's rows. A tile and its codes may be any objects that its
    methods agree on."""

    def __init__(self, problem: CodeProblem) -> None:
        self.problem = problem
        self.data, self.squares, self.x, self.prox, _ = problem

    @abstractmethod
    def tiles(self, batch: Batch) -> Iterator[tuple[Index, Any]]: ...

    def stored(self, table: Array, index: Index) -> Any:
        """Those rows' codes, as `solve` takes them."""
        return rows_at(table, index).astype(self.x.dtype, copy=False)

    @abstractmethod
    def solve(self, index: Index, tile: Any, old: Any, accuracy: Accuracy) -> Any:
        """The tile's codes, from the `old` ones if there are any."""

    @abstractmethod
    def add(self, index: Index, tile: Any, codes: Any, weigh: Weigh, less: Any) -> Array:
        """Add the tile's statistics at `codes`, and return each row's unweighted loss.

        Only where the codes are the table may there be codes whose statistics to take off.
        """

    def penalty(self, prox: Prox, codes: Any, weigh: Weigh) -> float:
        """That of a tile's codes, with each row's weight."""
        if not (unweighted := prox.value(codes)) or weigh.weights is None:
            return unweighted
        if (terms := separable(prox)) is None:
            values = np.array([prox.value(row[None]) for row in codes])
        else:
            values = (terms.l1 * np.abs(codes) + terms.l2 / 2 * np.square(codes)).sum(1, np.float64)
            values += prox.value(0 * codes[:1])
        return float(weigh(values).sum())

    @abstractmethod
    def statistics(self) -> Statistics:
        """The sum so far. The caller fills in its loss."""


@dataclass(frozen=True)
class DataFit(ABC):
    loss: Loss

    estimator: ClassVar[str] = "saga"
    """What `method="auto"` means, where it samples on a fixed batch."""
    codes_are_table: ClassVar[bool] = False
    """Whether a row's statistics follow from its code alone, so that SAGA needs no other table."""
    is_majorised: ClassVar[bool] = True
    """Whether the model bounds the loss from above. If not, the loss takes a pass of its own."""

    is_compiled: ClassVar[bool] = False
    """Whether a pass's work is in our kernels, which use all the threads."""
    noisy_entries: ClassVar[float] = 0.0
    """The entries of each column in a batch whose step is all noise, where that sets the noise."""
    most_momentum: ClassVar[float] = 0.85
    """On a sample."""
    reaches_zero: ClassVar[bool] = True
    """Whether a step can make an entry of X exactly zero."""
    has_slow_steps: ClassVar[bool] = False
    """Whether a step gains only a small part of what one under the true curvature would."""

    @abstractmethod
    def begin(self, problem: CodeProblem, is_exact: bool) -> Pass: ...

    @abstractmethod
    def row_losses(self, problem: CodeProblem, codes: Array) -> Array:
        """Each row's loss, by a pass that is free of cancellation."""

    def null_loss(self, squares: float) -> float | None:
        """The loss at `W = 0` of rows with these squares, where that has a meaning."""
        return squares / 2

    def magnitudes(self, squares: Array) -> Array:
        """For rows of these squared norms, the size of the terms that cancel in their losses."""
        return squares / 2

    def entries_per_column(self, rank: int) -> int:
        """The entries of each column that a batch must hold for a step to be sound."""
        return 10

    def extrapolate(
        self, x: Array, previous: Array, momentum: float, growth: Array | None
    ) -> Array:
        """`growth` is the part of each component's move that momentum should leave out."""
        return extrapolate(x, previous, momentum, growth)

    def at_rest(self, x: Array, moments: Array) -> Statistics:
        """Statistics whose minimum is `x`, of rows whose `[1, codes]` have this Gram matrix."""
        raise NotImplementedError
