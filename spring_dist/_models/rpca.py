"""Robust principal component analysis."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._datafits.huber import Robust
from .._docstrings import documented
from .._fitting.codes import squared_error
from .._fitting.factorize import Fit, Start
from .._fitting.names import shared_columns
from .._fitting.pilot import column_units, pilot
from .._fitting.placement import Allowed, Placed
from .._fitting.variance import divide
from .._io.opening import as_source
from .._losses.huber import Huber
from .._problems.factorization import Factorization
from .._solver.settings import check_number
from .._subproblems.penalties import Transposed
from .._types import Array, Index, public
from ..prox import SquaredL2
from .base import Factorizer

_SIGMAS = 2.0  # The automatic threshold, in units of the noise.


@documented
@public
@dataclass(eq=False, repr=False)
class RobustPCA(Factorizer):
    """A low-rank part plus sparse outliers: `A ≈ W @ components_ + S`.

    It minimises::

        ½‖A − WH − S‖² + threshold·‖S‖₁ + alpha·(‖W‖² + ‖H‖²)/2

    At its minimum, the last term is `alpha` times the nuclear norm of WH. So this is stable
    principal component pursuit, with the rank capped at `n_components`.

    Parameters
    ----------
    n_components : int, default 10
        The largest rank of the low-rank part.
    threshold : float or "auto", default "auto"
        Residuals beyond it count as outliers. "auto" is twice the noise level of some rows.
    alpha : float or "auto", default "auto"
        "auto" is `threshold·√max(n_samples, n_features)`, the usual weight.
    $model_keywords

    Other Parameters
    ----------------
    $solver_keywords

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
        The matrix H.
    threshold_, alpha_ : float
        The values that were used.
    scale_ : array of shape (n_features,)
        Ones, unless the threshold is "auto" and the columns' spreads differ by more than 100 times.
        It is then those spreads, and the objective is that of `A / scale_`.
    $fitted
    """

    n_components: int = 10
    _: KW_ONLY
    threshold: float | str = "auto"
    alpha: float | str = "auto"
    tol: float = 1e-6  # The outliers are most of the objective, and no fit can lower their part.
    max_iter: int = 500

    _allowed = Allowed("RobustPCA", negative=True, missing=False)
    _key = "rpca"
    _penalties = ("alpha", "threshold")

    def outliers(self, X: Any, codes: Any = None) -> Array:
        """The sparse part S of `X`, as a dense array in memory. Pass `codes` if you have them.

        It is zero in the columns that the model does not use.
        """
        source = as_source(X)
        fitted = self.inverse_transform(
            np.asarray(self.transform(source) if codes is None else codes)
        )
        fitted = fitted.reshape(-1, fitted.shape[-1])  # A cube's codes are maps.
        if len(fitted) != source.shape[0]:
            raise ValueError(f"there are {len(fitted)} codes for {source.shape[0]} rows")
        rows = source.read(0, source.shape[0])
        rows = rows.toarray() if scipy.sparse.issparse(rows) else np.asarray(rows)
        (taken, order), recipe = shared_columns(self, source), self._recipe()
        places = np.arange(rows.shape[1]) if taken is None else taken
        columns, known = np.arange(fitted.shape[1])[order], rows[:, places]
        if recipe is not None:
            recipe = recipe.for_columns(order)
            known = recipe(known.astype(fitted.dtype))
            places, columns = places[recipe.columns], columns[recipe.columns]
        residual = known - fitted[:, columns]
        limits = self._problem().datafit.loss.parameter * self._units[columns]
        outliers = np.zeros(rows.shape, np.result_type(residual, limits))
        outliers[:, places] = residual - np.clip(residual, -limits, limits)
        return outliers

    def _check(self) -> None:
        if self.threshold != "auto":
            check_number("threshold", self.threshold, positive=True)
        if self.alpha != "auto":
            check_number("alpha", self.alpha)

    def _pose(self, placed: Placed, rank: int, began: float) -> tuple[Factorization, Start]:
        self.scale_ = np.ones(placed.source.shape[1], placed.result_dtype)
        # A fixed seed: the objective must not depend on random_state.
        if self.threshold == "auto":
            self.scale_ = placed.widened(column_units(placed, rank), 1)
            divide(placed, self.scale_)
            self.threshold_ = _SIGMAS * pilot(placed, rank, 0)[1]
        else:
            self.threshold_ = float(self.threshold)
        automatic = self.threshold_ * max(placed.shape) ** 0.5
        self.alpha_ = automatic if self.alpha == "auto" else float(self.alpha)
        return self._problem(), Start(
            rank, lambda placed, launch: pilot(placed, rank, launch.seed)[0]
        )

    def _pose_transform(self, placed: Placed, order: Index) -> Factorization:
        divide(placed, self._units[order])
        return self._problem()

    def _effort(self, rank: int) -> int:
        return 4 * rank + 50

    def _problem(self) -> Factorization:
        weights = [getattr(self, f"{name}_", getattr(self, name)) for name in self._penalties]
        if "auto" in weights:
            raise ValueError("for components that you set, give threshold and alpha as numbers")
        ridge = SquaredL2(weights[0])
        return Factorization(Robust(Huber(float(weights[1]))), ridge, Transposed(ridge), False)

    @property
    def _units(self) -> Array:
        return getattr(self, "scale_", np.ones(self._components().shape[1], np.float32))

    def _adopt(self, placed: Placed, problem: Factorization, fit: Fit) -> bool:
        self.components_ = placed.outward(fit.x)
        units = placed.narrowed(self.scale_)
        self.reconstruction_err_ = placed.shards.sum(squared_error, fit.x, units) ** 0.5
        return True
