"""scikit-learn's sparse PCA: `½‖A − W Xᵀ‖² + α‖X‖₁`, with each column of W of norm at most 1.

That constraint ties the shards together. Moving each column's norm over to X gives the same minimum
with no constraint: `½‖A − W Xᵀ‖² + α Σₖ ‖Wₖ‖·‖Xₖ‖₁`. The norms are the diagonal of `WᵀW`, which the
coordinator has. The workers use the bound `‖Wₖ‖ ≤ (‖Wₖ‖² + 1)/2`, a ridge that is tight at norm 1.
"""

from dataclasses import dataclass

import numpy as np

from .._datafits import Statistics
from .._kernels.coordinate_descent import Separable
from .._subproblems.penalties import Weighted
from .._types import Array
from ..prox import Prox
from .factorization import Factorization


@dataclass(frozen=True)
class UnitCodes(Factorization):
    alpha: float

    def code_penalty(self, x: Array) -> Prox:
        return Weighted(Separable(l2=self.alpha * np.abs(x).sum(axis=0, dtype=np.float64)))

    def component_penalty(self, code_squares: Array) -> Prox:
        return Weighted(Separable(l1=self.alpha * np.sqrt(np.maximum(code_squares, 0))))

    def normalised(self, x: Array, statistics: Statistics) -> Array:
        return x * np.sqrt(np.maximum(statistics.code_squares, 0))
