"""`datafit(A, W Xᵀ) + R(W) + J(X)`, where W holds the codes and `X = Hᵀ` the components."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from .._datafits import CodePrior, DataFit, ProxStep, Statistics
from .._kernels.entrywise import column_growth
from .._subproblems.penalties import is_cone, unpinned
from .._types import Array
from ..prox import Prox

CODES, COMPONENTS = "W", "X"


def own_block(batch: int) -> str:
    """The name of a batch's own components among a shard's local blocks."""
    return f"V{batch}"


class Past(NamedTuple):
    """What stands for the rows that `partial_fit` has let go, and the components that they left."""

    statistics: Statistics
    x: Array


@dataclass(frozen=True)
class Factorization:
    datafit: DataFit
    code_prox: Prox
    component_prox: Prox
    is_nonnegative: bool
    prior: CodePrior | None = field(default=None, kw_only=True, compare=False)
    past: Past | None = field(default=None, kw_only=True, compare=False)
    batch_penalty: float = field(default=math.inf, kw_only=True)
    """λ of integrative NMF. At infinity the batches have no components of their own."""

    derives_local_blocks: ClassVar[bool] = True

    @property
    def is_integrative(self) -> bool:
        return self.batch_penalty < math.inf

    def code_penalty(self, x: Array) -> Prox:
        """R, which may depend on the components."""
        return self.code_prox

    def component_penalty(self, code_squares: Array) -> Prox:
        """J, which may depend on the squared norm of each component's codes."""
        return self.component_prox

    def with_past(self, statistics: Statistics) -> Statistics:
        return statistics if self.past is None else statistics + self.past.statistics

    def step(self, x: Array, metric: Statistics, gradient: Array | None, gamma: float) -> Array:
        """The proximal step from `x` in that metric, along its own gradient or the one given."""
        n_fixed, prox = unpinned(self.component_penalty(metric.code_squares))
        if n_fixed == x.shape[1]:
            return x
        free = metric.step(ProxStep(x, gradient, gamma, n_fixed, prox))
        return np.hstack([x[:, :n_fixed], free]) if n_fixed else free

    def extrapolate(self, x: Array, previous: Array, momentum: float) -> Array:
        """Where the objective is blind to a component's scale, momentum leaves that out. Nothing
        would brake it, until the component shot through zero."""
        growth = column_growth(x, previous) if self._is_scale_free else None
        return self.datafit.extrapolate(x, previous, momentum, growth)

    @cached_property
    def _is_scale_free(self) -> bool:
        return all(map(is_cone, (self.code_prox, unpinned(self.component_prox)[1])))

    def feasible(self, x: Array) -> Array:
        """`x` within its constraint, for a point that no step gave. A fit may end there."""
        return self.component_prox(x, 0.0).astype(x.dtype, order="C")

    def normalised(self, x: Array, statistics: Statistics) -> Array:
        """Components with the same objective, on the scale that the next codes should meet."""
        return x
