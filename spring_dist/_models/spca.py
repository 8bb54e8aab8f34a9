"""Sparse principal component analysis."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._fitting.factorize import Fit
from .._fitting.placement import Allowed, Placed
from .._fitting.starts import signed_start, varimax
from .._fitting.variance import centre, column_means, explained_squares
from .._problems.factorization import Factorization
from .._problems.quadratics import Transposed
from .._problems.unit_codes import UnitCodes
from .._solver.settings import check_choice, check_number, check_prox
from .._types import Array, Index, public
from ..prox import L1, Box, Prox, SquaredL2
from .base import Factorizer


@public
@dataclass(eq=False, repr=False)
class SparsePCA(Factorizer):
    """Sparse components: `A ≈ mean_ + W @ components_`.

    By default it minimises scikit-learn's objective, and `components_` have unit norm::

        ½‖A − mean − WH‖² + alpha·‖H‖₁,  each column of W of norm at most 1

    With `code_alpha` it minimises the paper's, whose λ's are twice these weights::

        ½‖A − WH‖² + alpha·‖H‖₁ + code_alpha·‖W‖₁

    Parameters
    ----------
    n_components : int, optional
        By default, the number of features.
    alpha, code_alpha : float
        The weights above.
    ridge_alpha : float
        The ridge with which `transform` finds the codes, as in scikit-learn. With `code_alpha` or
        either prox, `transform` minimises the objective instead.
    code_prox, component_prox : prox.Prox, optional
        A penalty or constraint in place of the ℓ1 term of W or H, in the second objective.
    center : bool or "auto"
        Whether to subtract the column means. "auto" does, unless `code_alpha` is set.

    Attributes
    ----------
    mean_ : array
    explained_variance_, explained_variance_ratio_ : array
        What each component adds to the span of those before it, so correlated components are
        not counted twice.

    The solver's keywords and the other fitted attributes are in docs/reference.md.
    """

    n_components: int | None = None
    _: KW_ONLY
    alpha: float = 1.0
    code_alpha: float | None = None
    ridge_alpha: float = 0.01
    code_prox: Prox | None = None
    component_prox: Prox | None = None
    center: bool | str = "auto"
    tol: float = 1e-5
    max_iter: int = 1000

    _allowed = Allowed("SparsePCA", negative=True, missing=False)
    _penalties = ("alpha", "code_alpha", "code_prox", "component_prox")

    def inverse_transform(self, X: Any) -> Array:
        """The data that the codes `X` stand for."""
        return super().inverse_transform(X) + self.mean_

    def _check(self) -> None:
        check_number("alpha", self.alpha)
        check_number("ridge_alpha", self.ridge_alpha)
        if self.code_alpha is not None:
            check_number("code_alpha", self.code_alpha)
        check_choice("center", self.center, ["auto", True, False])
        check_prox("code_prox", self.code_prox, must_be_rowwise=True)
        check_prox("component_prox", self.component_prox)
        if self.code_prox is not None and self.code_alpha is not None:
            raise ValueError("give code_prox or code_alpha, not both")

    @property
    def _has_unit_codes(self) -> bool:
        return self.code_alpha is None and self.code_prox is None and self.component_prox is None

    def _pose(self, placed: Placed) -> Factorization:
        mean = np.zeros(placed.source.shape[1])
        if self.code_alpha is None if self.center == "auto" else self.center:
            mean = column_means(placed)
        self.mean_ = mean.astype(placed.result_dtype)
        return self._centred_problem(placed, slice(None), is_fit=True)

    def _pose_transform(self, placed: Placed, order: Index) -> Factorization:
        return self._centred_problem(placed, order, is_fit=False)

    def _centred_problem(self, placed: Placed, order: Index, is_fit: bool) -> Factorization:
        if self.mean_.any():
            centre(placed, self.mean_[order])
        if not self._has_unit_codes:
            on_components = Transposed(self.component_prox or L1(self.alpha))
            return Factorization(self.code_prox or L1(self.code_alpha or 0), on_components, False)
        if is_fit:
            return UnitCodes(Box(), Box(), False, float(self.alpha))
        return Factorization(SquaredL2(self.ridge_alpha), Box(), False)

    def _start(self, placed: Placed, rank: int, seed: int) -> Array:
        vectors, values = signed_start(placed, rank, seed)
        x = vectors * (values if self._has_unit_codes else np.sqrt(values)).astype(placed.dtype)
        return varimax(x) if self._has_unit_codes and self.alpha else x

    def _adopt(self, placed: Placed, problem: Factorization, fit: Fit) -> bool:
        norms = np.linalg.norm(fit.x, axis=0)
        weights = norms**2 * problem.code_squares(fit.x, fit.statistics)
        x = fit.x / np.where(norms > 0, norms, 1) if self._has_unit_codes else fit.x
        x = x[:, np.argsort(-weights, kind="stable")]
        self.components_ = x.T
        squares = explained_squares(placed, x)
        self.explained_variance_ = squares / max(placed.source.shape[0] - 1, 1)
        self.explained_variance_ratio_ = squares / (placed.squares or 1.0)
        return False
