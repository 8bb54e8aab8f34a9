"""Non-negative matrix factorization."""

import copy
import time
import warnings
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._datafits import CodePrior
from .._device import device_name
from .._docstrings import documented
from .._fitting import shrinkage
from .._fitting.codes_file import destination
from .._fitting.factorize import Fit, Launch, Start, factorize, with_exact_codes
from .._fitting.holdout import Hidden
from .._fitting.moments import code_moments, prior_of
from .._fitting.names import check_columns, given_components, match_columns
from .._fitting.past import before_piece
from .._fitting.placement import Allowed, Placed
from .._fitting.posing import (
    clear_unseen_features,
    integrative_problem,
    observe_entries,
    problem_for,
    refuse_constant,
    refuse_zeros,
)
from .._fitting.score import held_out_score
from .._fitting.shrinkage import Shrinkage
from .._fitting.sketch import FOR_THE_BEST
from .._fitting.spectrum import COUNTS, SQUARES
from .._fitting.starts import NonnegativeStart
from .._io.opening import as_source
from .._io.source import Source
from .._kernels.coordinate_descent import Separable
from .._losses import Divergence
from .._losses.beta import NAMES, beta_divergence
from .._problems.factorization import Factorization, Past
from .._solver.settings import seed_of
from .._solver.timer import Timer
from .._subproblems.penalties import (
    Pinned,
    Shrunk,
    Sparsest,
    Transposed,
    Weighted,
    nonnegative,
    separable,
)
from .._types import Array, Index, public
from ..prox import CappedSimplex, Prox, Simplex, TopS
from . import batches
from .base import Beside, Factorizer
from .nmf_checks import check_device, check_integrative, check_keywords

_FIRST_PIECE_EPOCHS, _PIECE_EPOCHS = 30, 6


@documented
@public
@dataclass(eq=False, repr=False)
class NMF(batches.Batched, Factorizer):
    """Non-negative matrix factorization: `A ≈ W @ components_`, with both factors at least 0.

    Each row of A is a sample. The rows of H, which is `components_`, are the parts that samples are
    made of. A row of W, a sample's *code*, says how much of each part it has. For n samples and d
    features, the fit minimises scikit-learn's objective::

        loss(A, WH) + d·alpha_W·P(W) + n·alpha_H·P(H)
        P(M) = l1_ratio·‖M‖₁ + (1 − l1_ratio)·‖M‖²/2

    Parameters
    ----------
    n_components : int, "auto" or None, default "auto"
        The rank. Without a number, it is that of a given start, or else the number of features.
    beta_loss : "frobenius", "kullback-leibler", "itakura-saito" or float, default "frobenius"
        The loss: ½‖A − WH‖², or the β-divergence for β = 1, 0 or that number. Kullback-Leibler
        suits counts, and Itakura-Saito suits power spectra. At β ≤ 0 the data may have no zeros. A
        divergence takes only penalties that treat each entry alone.
    alpha_W : float, default 0
        The weight of the penalty on the codes.
    alpha_H : float or "same", default "same"
        The weight of the penalty on the components. "same" takes `alpha_W`.
    l1_ratio : float, default 0
        The share of ℓ1 in both penalties.
    max_nonzeros : int, optional
        The most non-zeros in each component.
    code_prox, component_prox : prox.Prox, optional
        Another penalty or constraint for W or for H. They stay non-negative too.
    fixed_components : matrix, optional
        The first components, which stay as they are. They count towards `n_components`.
    init : None, "nndsvda", "nndsvd", "nndsvdar", "random" or "custom"
        The start. The default rotates the leading singular vectors until they are nearly
        non-negative. With `n_init`, the later starts are random. "custom" takes H from `fit`.
    warm_start : bool, default False
        Whether `fit` starts from the fitted components.
    absent : "zero" or "missing", default "zero"
        What the entries that a sparse matrix does not store mean. NaN always means missing.
    absent_weight : float, default 0
        The weight of the entries that sparse `weights` do not store. With `absent_weight=1` and
        `fit(clicks, weights=10 * clicks)`, a click counts ten times as much as no click.
    shrinkage : float or "auto", default "auto"
        The weight of a penalty that pulls the fit towards the data's mean, for data with many
        missing entries. "auto" is 0 unless some rows or columns have few observed entries and there
        is no other penalty. It is then chosen by the error on held-out entries.
    batch_key : str, optional
        Where to find each row's batch: "file", or a column of AnnData's `obs`. With batches,
        `preprocess` chooses and scales the columns by batch, and the fit is integrative NMF, in
        which batch b adds components V_b of its own to the shared ones::

            ½ Σ_b ‖A_b − W_b (H + V_b)‖² + ½ batch_penalty Σ_b ‖W_b V_b‖²

    batch_penalty : float, default 5
        A higher one leaves less to each batch. Infinity leaves only H.
    $model_keywords
    device : str, default "cpu"
        Where the rows are held and their codes are solved: "cpu", or a GPU such as "cuda".
    solver, shuffle
        They choose scikit-learn's algorithm, and have no effect here.

    Other Parameters
    ----------------
    $solver_keywords

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
        The matrix H. You may also set it on a new model, and call `transform`.
    shrinkage_ : float
        The shrinkage that was used.
    batches_ : array of str
        With batches, their names. Labels are sorted, and files keep their order.
    batch_components_ : array of shape (n_batches, n_components, n_features)
        With batches, each one's V. It is built anew each time that you ask for it.
    shared_ : array of shape (n_components,)
        With batches, how much of each component they share, from 0 to 1. It is the sum of what
        that component of H adds to the fit, over the sum for H and the V's together.
    n_samples_seen_ : float
        The rows so far, each counted by its weight.
    n_steps_ : int
        The rounds of the fit. Each call of `partial_fit` adds one.
    $fitted

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> model = NMF(16, random_state=0)
    >>> codes = model.fit_transform(load_digits().data)
    >>> codes.shape, model.components_.shape
    ((1797, 16), (16, 64))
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
    absent_weight: float = 0.0
    beta_loss: str | float = "frobenius"
    shrinkage: float | str = "auto"
    fixed_components: Any = None
    warm_start: bool = False
    device: Any = "cpu"
    solver: str = "auto"
    shuffle: bool = False

    _allowed = Allowed("NMF", negative=False, missing=True)
    _penalties = ("alpha_W", "alpha_H", "code_prox", "component_prox")
    _remembered = (*Factorizer._remembered, "_centre", "_moments", "_noise", *batches.REMEMBERED)
    _restarts = FOR_THE_BEST

    @documented
    def fit(
        self,
        X: Any,
        y: Any = None,
        W: Any = None,
        H: Any = None,
        *,
        sample_weight: Any = None,
        weights: Any = None,
        batch: Any = None,
    ) -> Self:
        """Learn the components of `X`, and return the model.

        Parameters
        ----------
        $X
        $start_and_sample_weight
        $weights
        $batch
        """
        check_device(self, weights, batch)
        self._fit(X, None, self._custom(W, H), Beside(sample_weight, weights, batch))
        return self

    @documented
    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        W: Any = None,
        H: Any = None,
        *,
        sample_weight: Any = None,
        weights: Any = None,
        batch: Any = None,
        out: Any = None,
    ) -> Any:
        """`fit`, and return the codes. It takes the arguments of `fit`, and one more.

        Parameters
        ----------
        $out

        Returns
        -------
        $codes
        """
        check_device(self, weights, batch)
        beside = Beside(sample_weight, weights, batch)
        return self._fit(X, destination(out), self._custom(W, H), beside)

    @documented
    def transform(
        self, X: Any, *, weights: Any = None, batch: Any = None, out: Any = None, device: Any = None
    ) -> Any:
        """The codes of `X` under the fitted components. Columns with names are matched by name.

        Parameters
        ----------
        $X
        $weights
        $batch
            A batch that the fit has not seen gets components of its own, for this call alone.
        $out
        device : str, optional
            It takes the place of the model's own.

        Returns
        -------
        $codes
        """
        model = self if device is None else copy.copy(self).set_params(device=device)
        model._check()
        check_device(model, weights, batch)
        return model._transform(X, destination(out), Beside(None, weights, batch))

    def score(self, X: Any, y: Any = None, *, batch: Any = None) -> float:
        """How well the components predict the entries of `X` from the other entries of their rows.

        It is minus the mean loss, so higher is better, and too high a rank lowers it. It costs five
        calls of `transform`, and a visit to every entry, stored or not. `y` is ignored. A model
        with batches takes `batch` as `transform` does, and is scored by its shared components
        alone.
        """
        self._check_all()
        return self._transform(X, held_out_score, Beside(batch=batch))

    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        W: Any = None,
        H: Any = None,
        *,
        sample_weight: Any = None,
        weights: Any = None,
    ) -> Self:
        """Learn from one more piece of the data, and return the model.

        It takes the arguments of `fit`, but for `batch`. Of the earlier pieces it keeps only
        (rank + 1)² numbers, which `save` keeps too. Shuffled pieces give a better fit than sorted
        ones.
        """
        self._check_all()
        check_device(self, weights)
        if self.batch_key is not None or hasattr(self, "batches_"):
            raise ValueError("partial_fit takes no batches: give fit the list of the files")
        began, source = time.perf_counter(), as_source(X)
        is_first = not hasattr(self, "components_")
        order = None if is_first else check_columns(self, source)
        given = self._given_start(self._custom(W, H), source) if is_first else self._warm(source)
        rank, before = given.rank if given else self._rank(source), dict(vars(self))
        epochs = min(self.max_iter, _FIRST_PIECE_EPOCHS if is_first else _PIECE_EPOCHS)
        settings = replace(self._settings(), max_iter=epochs, checkpoint=None)
        timer = Timer(began, self.max_time)
        with self._placed(source, rank, Beside(sample_weight, weights), order=order) as placed:
            if is_first:
                problem, start = self._pose(placed, rank, began)
            else:
                problem = self._pinned(placed, rank, self._pose_again(placed, rank))
            seen = before.get("n_samples_seen_", 0.0)
            past, seed = before.get("_moments", 0.0), seed_of(self.random_state)
            if given is not None and np.any(past):
                x = given.components(placed, Launch(seed, timer, [])).astype(placed.dtype)
                x, past = before_piece(placed, problem, x, past, seen, self._noise)
                problem = replace(problem, past=Past(problem.datafit.at_rest(x, past), x))
                given = Start(rank, lambda *_: x)
            fit = factorize(placed, problem, given or start, settings, seed, began)
            fit = with_exact_codes(placed, problem, fit, timer)
            self._describe(placed, fit)
            self._adopt(placed, problem, fit)
        components = np.empty(self.components_.shape, placed.result_dtype)
        components[:, slice(None) if order is None else order] = self.components_
        self.components_ = components
        self._moments: Array = self._moments + past
        self.n_samples_seen_ = seen + placed.total_weight
        self.n_steps_ = before.get("n_steps_", 0) + 1
        if "feature_names_in_" in before:
            self.feature_names_in_ = before["feature_names_in_"]
        return self

    def _custom(self, W: Any, H: Any) -> tuple[Any, Any] | None:
        if self.init == "custom" and H is None and not self._is_warm:
            raise ValueError("init='custom' needs the start H, and takes W too if you have it")
        if self.init != "custom" and not (W is None and H is None):
            message = "When init!='custom', provided W or H are ignored. Set init='custom'"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return (W, H) if self.init == "custom" and H is not None else None

    @property
    def _is_warm(self) -> bool:
        return self.warm_start and hasattr(self, "components_")

    def _given_start(self, first: tuple[Any, Any] | None, source: Source) -> Start | None:
        if first is None and self._is_warm:
            return self._warm(source)
        return super()._given_start(first, source)

    def _warm(self, source: Source) -> Start:
        x = self._components()[:, check_columns(self, source)].T
        if self.n_components not in (None, "auto", x.shape[1]):
            raise ValueError(
                f"n_components is {self.n_components}, and the components to go on from are "
                f"{x.shape[1]}. Use a new model, or fit without warm_start"
            )
        return Start(x.shape[1], lambda placed, _: placed.inward(x.T))

    def _rank(self, source: Source) -> int:
        if self.fixed_components is None or self.n_components not in (None, "auto"):
            return super()._rank(source)
        return len(given_components(self.fixed_components, "fixed_components")[0])

    def _fixed(self, placed: Placed) -> Array | None:
        if self.fixed_components is None:
            return None
        fixed, names = given_components(self.fixed_components, "fixed_components")
        if fixed.min() < 0:
            raise ValueError("fixed_components must not be negative")
        order = match_columns(placed.source, fixed.shape[1], names, "fixed_components")
        return placed.inward(fixed[:, order])

    def _check(self) -> None:
        check_keywords(self)

    def _device(self) -> str | None:
        return device_name(self.device)

    @property
    def _beta(self) -> float:
        return NAMES[self.beta_loss] if isinstance(self.beta_loss, str) else float(self.beta_loss)

    @property
    def _loss(self) -> Divergence:
        return beta_divergence(self._beta)

    @property
    def _alpha_H(self) -> float:
        return self.alpha_W if isinstance(self.alpha_H, str) else self.alpha_H

    @property
    def _has_penalty(self) -> bool:
        return bool(self.alpha_W or self._alpha_H or self.code_prox or self.component_prox)

    def _effort(self, rank: int) -> int:
        return rank if self._beta == 2 else 4 * rank + 50

    def _elastic(self, weight: float) -> Weighted:
        l1, l2 = float(weight * self.l1_ratio), float(weight * (1 - self.l1_ratio))
        return Weighted(Separable(l1, l2, lower=0.0))

    def _observe(self, placed: Placed) -> None:
        observe_entries(placed, self.absent, self.absent_weight)
        if self._beta <= 0:
            refuse_zeros(placed)

    def _pose(self, placed: Placed, rank: int, began: float) -> tuple[Factorization, Start]:
        self._observe(placed)
        entries = placed.weights.entries
        if self.absent_weight and (entries is None or entries.n_stored is None):
            raise ValueError("absent_weight is for the entries that sparse weights do not store")
        refuse_constant(placed)
        return self._posed(placed, rank, self._shrinkage(placed, rank, began))

    def _posed(
        self, placed: Placed, rank: int, found: Shrinkage, is_varied: bool = False
    ) -> tuple[Factorization, Start]:
        is_plain = self._beta == 2 and all(kind is None for kind in placed.weights)
        if not is_plain and self.step not in ("auto", "metric"):
            raise ValueError(f"step={self.step!r} takes no weights and no other beta_loss")
        self.shrinkage_, self._centre = found.strength, found.centre
        is_led = found.x is not None and self.init is None and not is_varied
        own = self._start(placed, rank, is_varied)
        is_near = own.effort.sketch is not None and not self._has_penalty
        start = (
            Start(rank, found.start)
            if is_led
            else Start(rank, own, is_near=is_near, is_fitted=own.is_narrowed)
        )
        return self._problem(placed, rank, found), start

    def _shrinkage(
        self, placed: Placed, rank: int, began: float, hidden: Hidden | None = None
    ) -> Shrinkage:
        """`hidden` is a hold-out that is in place already, and stays."""
        if not isinstance(self.shrinkage, str):
            return shrinkage.given(placed, rank, float(self.shrinkage))
        is_free = not self._has_penalty and self.fixed_components is None
        is_free &= not self._is_integrative(placed)
        if not (is_free and shrinkage.has_few_observations(placed, rank)):
            return Shrinkage()
        # A fixed seed: the objective must not depend on random_state.
        held = hidden or Hidden(placed, self.absent, 0, 10)
        pose = partial(self._problem, placed, rank)
        found = shrinkage.search(placed, held, rank, self._loss, pose, self._settings(), began)
        if hidden is None:
            held.reveal()
        return found

    def _problem(self, placed: Placed, rank: int, found: Shrinkage) -> Factorization:
        return self._pinned(placed, rank, self._free_problem(placed, rank, found, placed.shape[1]))

    def _free_problem(
        self,
        placed: Placed,
        rank: int,
        found: Shrinkage,
        n_columns: int,
        prior: CodePrior | None = None,
    ) -> Factorization:
        """The penalty on the codes goes by the model's `n_columns`, of which data may lack some."""
        n_rows = placed.total_weight
        on_codes = nonnegative(self.code_prox or self._elastic(n_columns * self.alpha_W))
        on_components = nonnegative(self.component_prox or self._elastic(n_rows * self._alpha_H))
        if found.strength:
            on_codes = on_components = Shrunk.towards(found.centre, found.strength)
        if self.max_nonzeros is not None and self.max_nonzeros < n_columns:
            on_components = Sparsest(on_components, TopS(self.max_nonzeros))
        if separable(on_components) is None:
            on_components = Transposed(on_components)
        if not self._is_integrative(placed):
            return problem_for(placed, rank, self._loss, on_codes, on_components, prior)
        check_integrative(self, placed)
        return integrative_problem(placed, on_codes, on_components, float(self.batch_penalty))

    def _pinned(self, placed: Placed, rank: int, problem: Factorization) -> Factorization:
        if (fixed := self._fixed(placed)) is None:
            return problem
        if fixed.shape[1] > rank:
            raise ValueError(f"n_components is {rank}, below the {fixed.shape[1]} fixed_components")
        return replace(problem, component_prox=Pinned(problem.component_prox, fixed))

    def _pose_again(self, placed: Placed, rank: int) -> Factorization:
        """The fitted model's problem, on other data."""
        self._observe(placed)
        found = Shrinkage(getattr(self, "shrinkage_", 0.0), getattr(self, "_centre", 0.0))
        recipe = self._recipe()
        n_columns = len(recipe.columns) if recipe else np.shape(self.components_)[1]
        return self._free_problem(placed, rank, found, n_columns, self._prior(rank))

    def _prior(self, rank: int) -> CodePrior | None:
        """For rows with few observations, if nothing else holds their codes."""
        is_shrunk = self.shrinkage != "auto" or vars(self).get("shrinkage_")
        is_free = not (self._has_penalty or is_shrunk)
        is_known = len(getattr(self, "_moments", ())) == rank + 1
        return prior_of(self._moments, self._noise) if is_free and is_known else None

    def _pose_transform(self, placed: Placed, order: Index) -> Factorization:
        return self._pose_again(placed, len(self.components_))

    def _start(self, placed: Placed, rank: int, is_varied: bool) -> NonnegativeStart:
        has_sum = isinstance(self.code_prox, Simplex | CappedSimplex)
        code_sum = (getattr(self.code_prox, "total", 1) or 1) if has_sum else None
        effort = SQUARES if self._beta == 2 else COUNTS._replace(is_equilibrated=self._beta < 2)
        start = NonnegativeStart(rank, self.init, is_varied, code_sum, self._fixed(placed), effort)
        is_plain = not (self._has_penalty or vars(self).get("shrinkage_") or self.max_nonzeros)
        is_fast = self.step in ("auto", "metric")
        return start.compressed(placed, is_plain and is_fast and start.fixed is None)

    def _shared(self, placed: Placed, start: Start, seed: int) -> Start:
        if not isinstance(start.components, NonnegativeStart):
            return start
        varied = start.components.for_restarts(placed, seed, self._restarts)
        return start._replace(components=varied, is_fitted=varied.is_narrowed)

    def _adopt(self, placed: Placed, problem: Factorization, fit: Fit) -> bool:
        rank, (n_rows, n_columns) = fit.x.shape[1], placed.shape
        if self._beta < 2:
            clear_unseen_features(placed, problem, fit.x)
        self.components_, self._moments = placed.outward(fit.x), code_moments(placed, rank)
        entries_per_row = (placed.n_observed or n_rows * n_columns) / n_rows
        self._noise = 2 * fit.loss / placed.total_weight / entries_per_row
        self.n_samples_seen_, self.n_steps_ = placed.total_weight, fit.n_rounds
        self._adopt_batches(placed, fit.x)
        return self._prior(rank) is None or not shrinkage.count_poor_rows(placed, rank)
