"""Non-negative matrix factorization."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from .._fitting.codes_file import destination
from .._fitting.factorize import Fit
from .._fitting.placement import Allowed, Placed
from .._fitting.starts import nndsvd_start, random_start
from .._kernels.sweeps import Separable
from .._problems.factorization import Factorization
from .._problems.masked import Masked, observe
from .._problems.nonnegative import Sparsest, nonnegative
from .._problems.quadratics import Transposed, Weighted
from .._solver.settings import check_choice, check_count, check_number, check_prox
from .._types import Array, Index, public
from ..prox import Prox, TopS
from .base import Factorizer


@public
@dataclass(eq=False, repr=False)
class NMF(Factorizer):
    """Non-negative matrix factorization: `A ≈ W @ components_`, with both factors at least 0.

    It minimises scikit-learn's objective, for n samples and d features::

        ½‖A − WH‖² + d·alpha_W·P(W) + n·alpha_H·P(H)
        P(M) = l1_ratio·‖M‖₁ + (1 − l1_ratio)·‖M‖²/2

    Parameters
    ----------
    n_components : int, "auto" or None
        The rank. Without a number, that of a given start, or else the number of features.
    max_nonzeros : int, optional
        The most non-zeros in each component: the paper's sparse NMF.
    alpha_W, alpha_H, l1_ratio
        The penalties above. `alpha_H="same"` takes `alpha_W`.
    code_prox, component_prox : prox.Prox, optional
        Another penalty or constraint for W or H, on top of non-negativity.
    init : None, "nndsvda", "nndsvd", "nndsvdar", "random" or "custom"
        The start. The default is "nndsvda", or "random" with missing values. "custom" takes
        `H`, and optionally `W`, from `fit`.
    absent : "zero" or "missing"
        What the absent entries of a sparse matrix mean. NaN always means missing.
    n_init : int
        How many starts to try. The lowest objective wins.

    The solver's keywords and the fitted attributes are in docs/reference.md.
    """

    n_components: int | str | None = "auto"
    _: KW_ONLY
    max_nonzeros: int | None = None
    alpha_W: float = 0.0
    alpha_H: float | str = "same"
    l1_ratio: float = 0.0
    code_prox: Prox | None = None
    component_prox: Prox | None = None
    init: str | None = None
    absent: str = "zero"

    _allowed = Allowed("NMF", negative=False, missing=True)
    _penalties = ("alpha_W", "alpha_H", "code_prox", "component_prox")

    def fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Self:
        """Learn the components of `X`. `W` and `H` are the start for `init="custom"`."""
        self._fit(X, None, self._given_start(W, H))
        return self

    def fit_transform(
        self, X: Any, y: Any = None, W: Any = None, H: Any = None, *, out: Any = None
    ) -> Any:
        """`fit`, and return the codes. See `transform` for `out`."""
        return self._fit(X, destination(out), self._given_start(W, H))

    def _given_start(self, W: Any, H: Any) -> tuple[Any, Any] | None:
        if self.init == "custom" and H is None:
            raise ValueError("init='custom' needs the start H, and takes W too if you have it")
        if self.init != "custom" and not (W is None and H is None):
            raise ValueError("a start W or H was given, so set init='custom'")
        return None if H is None else (W, H)

    def _check(self) -> None:
        check_choice("init", self.init, [None, "nndsvda", "nndsvd", "nndsvdar", "random", "custom"])
        check_choice("absent", self.absent, ["zero", "missing"])
        check_number("alpha_W", self.alpha_W)
        if self.alpha_H != "same":
            check_number("alpha_H", self.alpha_H)
        if self.l1_ratio != 1:
            check_number("l1_ratio", self.l1_ratio, below=1)
        if self.max_nonzeros is not None:
            check_count("max_nonzeros", self.max_nonzeros)
        check_prox("code_prox", self.code_prox, must_be_rowwise=True)
        check_prox("component_prox", self.component_prox)
        if self.code_prox is not None and self.alpha_W:
            raise ValueError("give code_prox or alpha_W, not both")
        if self.component_prox is not None and (self._alpha_H or self.max_nonzeros):
            raise ValueError("give component_prox without max_nonzeros, and with alpha_H=0")

    @property
    def _alpha_H(self) -> float:
        return self.alpha_W if isinstance(self.alpha_H, str) else self.alpha_H

    def _elastic(self, weight: float) -> Weighted:
        l1, l2 = float(weight * self.l1_ratio), float(weight * (1 - self.l1_ratio))
        return Weighted(Separable(l1, l2, lower=0.0))

    def _pose(self, placed: Placed) -> Factorization:
        is_absent_missing = self.absent == "missing" and placed.n_stored is not None
        if placed.n_missing or is_absent_missing:
            placed.n_observed = placed.cluster.install("view", observe, is_absent_missing)
        return self._problem(placed)

    def _problem(self, placed: Placed) -> Factorization:
        n_rows, n_columns = placed.source.shape
        on_codes = nonnegative(self.code_prox or self._elastic(n_columns * self.alpha_W))
        on_components = nonnegative(self.component_prox or self._elastic(n_rows * self._alpha_H))
        if self.max_nonzeros is not None and self.max_nonzeros < n_columns:
            on_components = Sparsest(on_components, TopS(self.max_nonzeros))
        kind = Factorization if placed.n_observed is None else Masked
        return kind(on_codes, Transposed(on_components), is_nonnegative=True)

    def _pose_transform(self, placed: Placed, order: Index) -> Factorization:
        return self._pose(placed)

    def _start(self, placed: Placed, rank: int, seed: int) -> Array:
        # The SVD would take missing entries for zeros, and lead the fit to wild guesses for them.
        if self.init == "random" or (self.init is None and placed.n_observed is not None):
            return random_start(placed, rank, seed, is_nonnegative=True)
        return nndsvd_start(placed, rank, seed, self.init or "nndsvda")

    def _adopt(self, placed: Placed, problem: Factorization, fit: Fit) -> bool:
        self.components_ = fit.x.T
        return True
