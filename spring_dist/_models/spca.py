"""Sparse principal component analysis."""

from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .._datafits.squared import LeastSquares, SharedGram
from .._docstrings import documented
from .._fitting.factorize import Fit, Start, given_start
from .._fitting.placement import Allowed, Placed
from .._fitting.spectrum import PRINCIPAL, SIGNED
from .._fitting.starts import SignedStart, upright
from .._fitting.variance import centre, column_means, explained_squares, principal_axes
from .._io.source import Source
from .._problems.factorization import Factorization
from .._problems.unit_codes import UnitCodes
from .._solver.settings import Settings, check_choice, check_number, check_prox
from .._subproblems.penalties import Transposed
from .._types import Array, Index, public
from ..prox import L1, Box, Prox, SquaredL2
from .base import Factorizer


@documented
@public
@dataclass(eq=False, repr=False)
class SparsePCA(Factorizer):
    """Sparse principal components: `A ≈ mean_ + W @ components_`, for data of either sign.

    By default it minimises scikit-learn's objective, and `components_` have unit norm::

        ½‖A − mean − WH‖² + alpha·‖H‖₁,  with each column of W of norm at most 1

    With `code_alpha` it minimises the paper's, whose λ's are twice these weights::

        ½‖A − WH‖² + alpha·‖H‖₁ + code_alpha·‖W‖₁

    Parameters
    ----------
    n_components : int, optional
        By default, the number of features.
    alpha : float, default 1
        The weight of the components' penalty. A higher one makes them sparser.
    code_alpha : float, optional
        The weight of the codes' penalty.
    ridge_alpha : float, default 0.01
        The ridge with which `transform` finds the codes, as in scikit-learn. With `code_alpha` or
        either prox, `transform` minimises the objective instead.
    code_prox, component_prox : prox.Prox, optional
        A penalty or constraint in place of the ℓ1 term of W or of H, in the second objective.
    center : bool or "auto", default "auto"
        Whether to subtract the columns' means. "auto" does, unless `code_alpha` is set.
    U_init, V_init : array, optional
        A start for W and H. The components then keep its order.
    $model_keywords
    n_jobs
        It has no effect here, and neither has scikit-learn's `method="lars"` or `"cd"`.

    Other Parameters
    ----------------
    $solver_keywords

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
        H, with the largest first.
    mean_ : array of shape (n_features,)
        What was subtracted from each row.
    explained_variance_, explained_variance_ratio_ : array of shape (n_components,)
        What each component adds to the span of those before it. So the variance that correlated
        components share is not counted twice.
    error_ : list of float
        The objective after each epoch, as in scikit-learn.
    $fitted
    """

    n_components: int | None = None
    _: KW_ONLY
    alpha: float = 1.0
    code_alpha: float | None = None
    ridge_alpha: float = 0.01
    code_prox: Prox | None = None
    component_prox: Prox | None = None
    center: bool | str = "auto"
    U_init: Any = None
    V_init: Any = None
    n_jobs: int | None = None
    tol: float = 1e-5
    max_iter: int = 1000

    _allowed = Allowed("SparsePCA", negative=True, missing=False)
    _key = "spca"
    _fewest_epochs = 0
    _penalties = ("alpha", "code_alpha", "code_prox", "component_prox")

    def inverse_transform(self, X: Any) -> Array:
        """The data that the codes `X` stand for."""
        return super().inverse_transform(X) + self._mean.astype(self._components().dtype)

    def _check(self) -> None:
        check_number("alpha", self.alpha)
        check_number("ridge_alpha", self.ridge_alpha)
        if self.code_alpha is not None:
            check_number("code_alpha", self.code_alpha)
        check_choice("center", self.center, ["auto", True, False])
        if not (self.n_jobs is None or isinstance(self.n_jobs, Integral)):
            raise ValueError(f"n_jobs must be a whole number or None, not {self.n_jobs!r}")
        check_prox("code_prox", self.code_prox, must_be_rowwise=True)
        check_prox("component_prox", self.component_prox)
        if self.code_prox is not None and self.code_alpha is not None:
            raise ValueError("give code_prox or code_alpha, not both")

    @property
    def _has_unit_codes(self) -> bool:
        return self.code_alpha is None and self.code_prox is None and self.component_prox is None

    @property
    def _is_principal(self) -> bool:
        """Whether no penalty tells one rotation of the components from another."""
        return not (self.alpha or self.code_alpha or self.code_prox or self.component_prox)

    @property
    def _is_centred(self) -> bool:
        return self.code_alpha is None if self.center == "auto" else bool(self.center)

    @property
    def _mean(self) -> Array:
        """Components that the user has set come with none, unless that is set too."""
        return np.asarray(getattr(self, "mean_", np.zeros(self._components().shape[1])))

    @property
    def error_(self) -> list[float]:
        """The objective after each epoch, as in scikit-learn."""
        return [*(progress.objective for progress in self.history_[:-1]), self.objective_]

    def _settings(self) -> Settings:
        is_theirs = isinstance(self.method, str) and self.method in ("lars", "cd")
        return replace(super()._settings(), method="auto" if is_theirs else self.method)

    def _given_start(self, first: tuple[Any, Any] | None, source: Source) -> Start | None:
        """As in scikit-learn, it takes both factors."""
        if self.U_init is None or self.V_init is None:
            return super()._given_start(first, source)
        start = given_start(self.U_init, self.V_init, self.n_components, source, True)
        return start._replace(codes=None)

    def _pose(self, placed: Placed, rank: int, began: float) -> tuple[Factorization, Start]:
        mean = column_means(placed) if self._is_centred else np.zeros(placed.shape[1])
        self.mean_ = placed.widened(mean, 0)
        effort = PRINCIPAL if self._is_principal else SIGNED
        is_varimax = self._has_unit_codes and bool(self.alpha)
        start = Start(rank, SignedStart(rank, effort, self._has_unit_codes, is_varimax))
        return self._centred_problem(placed, self.mean_, is_fit=True), start

    def _pose_transform(self, placed: Placed, order: Index) -> Factorization:
        return self._centred_problem(placed, self._mean[order], is_fit=False)

    def _centred_problem(self, placed: Placed, mean: Array, is_fit: bool) -> Factorization:
        if mean.any():
            centre(placed, placed.narrowed(mean))
        if not self._has_unit_codes:
            on_components = Transposed(self.component_prox or L1(self.alpha))
            return Factorization(
                LeastSquares(), self.code_prox or L1(self.code_alpha or 0), on_components, False
            )
        if is_fit:
            return UnitCodes(LeastSquares(), Box(), Box(), False, float(self.alpha))
        return Factorization(LeastSquares(), SquaredL2(self.ridge_alpha), Box(), False)

    def _adopt(self, placed: Placed, problem: Factorization, fit: Fit) -> bool:
        assert isinstance(fit.statistics, SharedGram)
        norms = np.linalg.norm(fit.x, axis=0)
        weights = norms**2 * fit.statistics.code_squares
        x = fit.x / np.where(norms > 0, norms, 1) if self._has_unit_codes else fit.x
        if self._is_principal:
            x = principal_axes(fit.x, fit.statistics.gram)
        elif self.V_init is None or self.U_init is None:
            x = x[:, np.argsort(-weights, kind="stable")]
        x = upright(x) if self._has_unit_codes else x
        self.components_ = placed.outward(x)
        squares = explained_squares(placed, x)
        self.explained_variance_ = squares / max(placed.shape[0] - 1, 1)
        self.explained_variance_ratio_ = squares / (placed.squares or 1.0)
        return False
