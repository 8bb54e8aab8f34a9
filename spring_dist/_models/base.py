"""What the factorization estimators have in common, scikit-learn's contract included."""

import copy
import math
import os
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin
from sklearn.utils.validation import check_array, check_is_fitted

from .._backends import engine_of
from .._docstrings import documented
from .._fitting.codes import gather, make_room
from .._fitting.codes_file import CodesFile, destination
from .._fitting.factorize import (
    Fit,
    Start,
    adopted,
    given_start,
    set_up_for_good,
    warn_if_unfinished,
    with_exact_codes,
    with_own_components,
)
from .._fitting.identity import describe
from .._fitting.many import Trial, backend_for, fit_many
from .._fitting.model_file import write_model
from .._fitting.names import given_components, shared_columns
from .._fitting.needs import check_memory, kind_of_fit
from .._fitting.placement import Allowed, Placed, place
from .._fitting.preprocessing import allowed_with, share_batches
from .._fitting.score import held_out_score
from .._fitting.weights import Weights
from .._io.batches import Batches
from .._io.opening import as_source
from .._io.some_columns import SomeColumns
from .._io.source import Source
from .._problems.codes import attach
from .._problems.factorization import Factorization
from .._rows.preprocessing import Scale, Step
from .._solver.progress_bar import progress_bar
from .._solver.settings import Settings, check_count, check_settings, seed_of
from .._solver.signals import answering_if
from .._solver.state import Status
from .._solver.timer import Timer
from .._types import Array, Index
from .preprocessing import REMEMBERED, Preprocessing
from .results import Results
from .transformer import Transformer


class Beside(NamedTuple):
    """What the caller gave beside the data, as it was given."""

    sample_weight: Any = None
    weights: Any = None
    batch: Any = None


_NOTHING = Beside()
Deliver = Callable[[Placed, Array], Any]
"""What becomes of the codes of these components."""


@dataclass(kw_only=True, eq=False, repr=False)
class Factorizer(
    Results,
    ClassNamePrefixFeaturesOutMixin,
    Transformer,
    BaseEstimator,
    Preprocessing,
    Settings,
    ABC,
):
    n_init: int = 1

    _allowed: ClassVar[Allowed]
    _penalties: ClassVar[tuple[str, ...]]
    _fewest_epochs: ClassVar[int] = 1
    _remembered: ClassVar[tuple[str, ...]] = REMEMBERED
    """Private fitted attributes that a model file keeps."""

    if TYPE_CHECKING:
        components_: Array = field(init=False)

    @abstractmethod
    def _check(self) -> None:
        """Raise on a bad value of one of the model's own parameters."""

    @abstractmethod
    def _pose(self, placed: Placed, rank: int, began: float) -> tuple[Factorization, Start]:
        """The problem to fit, and its start. It may adapt the shards, and set fitted attributes."""

    @abstractmethod
    def _adopt(self, placed: Placed, problem: Factorization, fit: Fit) -> bool:
        """Set `components_`. Returns whether the codes on the shards are `transform`'s."""

    @abstractmethod
    def _pose_transform(self, placed: Placed, order: Index) -> Factorization:
        """The problem whose codes are `transform`'s, for data with those of the model's columns."""

    @documented
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components of `X`, and return the model. `y` is ignored.

        Parameters
        ----------
        $X
        """
        self._fit(X, None)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, out: Any = None) -> Any:
        """`fit`, and return the codes. It takes `out` as `transform` does."""
        return self._fit(X, destination(out))

    @documented
    def transform(self, X: Any, *, out: Any = None) -> Any:
        """The codes of `X` under the fitted components. Columns with names are matched by name.

        Parameters
        ----------
        $X
        $out

        Returns
        -------
        $codes
        """
        return self._transform(X, destination(out))

    def _transform(self, X: Any, deliver: Deliver, beside: Beside = _NOTHING) -> Any:
        components, source = self._components(), as_source(X)
        check_settings(self._settings(), self._fewest_epochs)
        (taken, order), recipe = shared_columns(self, source), self._recipe()
        checked, known = Weights.checked(None, beside.weights, source), source
        if taken is not None:
            known = SomeColumns(source, taken)
            checked = checked._replace(
                entries=checked.entries and SomeColumns(checked.entries, taken)
            )
        steps = recipe.steps if recipe else []
        batches, rank = self._batches_to_transform(source, beside.batch), len(components)
        with self._place(known, rank, checked, batches, steps, 1, "transform") as placed:
            self._repeat_steps(placed, order)
            self._recall_batches(placed, order, beside.batch is None)
            share_batches(placed, Scale() in steps)
            if deliver is gather:
                make_room(placed, rank)
            problem = self._pose_transform(placed, order)  # It may set the columns' units.
            x = placed.inward(components[:, order]).astype(placed.dtype, order="C")
            if deliver is held_out_score:  # The batches' own would have seen what is held out.
                problem = replace(problem, batch_penalty=math.inf)
            set_up_for_good(placed, problem, x)
            return self._labelled(deliver(placed, x), source, X)

    def _batches_to_fit(self, source: Source, labels: Any) -> Batches | None:
        return None

    def _batches_to_transform(self, source: Source, labels: Any) -> Batches | None:
        return None

    def _recall_batches(self, placed: Placed, order: Index, is_by_key: bool) -> None:
        """For a model that takes batches: tell `placed` what the fit has found of them."""

    def _components(self) -> Array:
        """`components_`, which the user may have set."""
        check_is_fitted(self)
        return given_components(self.components_, "components_")[0]

    def inverse_transform(self, X: Any) -> Array:
        """The data that the codes `X` stand for, in the units that `preprocess` left."""
        components = self._components()
        X = check_array(X, accept_sparse=True, dtype=[np.float64, np.float32], allow_nd=True)
        if X.shape[-1] != len(components):
            raise ValueError(f"the codes have {X.shape[-1]} columns, not {len(components)}")
        return X @ components

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file or a URL, for `load_model`. The file holds no pickle.

        The keywords that say where a fit runs are not saved. Nor is a prox class of your own: as
        `code_prox` it is refused, since `transform` needs it, and as `component_prox` it gets a
        warning.
        """
        model = copy.copy(self)
        model.components_, names = self._components(), given_components(self.components_, "")[1]
        model.n_components_, model.n_features_in_ = model.components_.shape
        if names is not None:
            model.feature_names_in_ = np.array(names, object)
        write_model(model, path)

    def _settings(self) -> Settings:
        """The solver's keywords, in its own words."""
        return Settings(**{f.name: getattr(self, f.name) for f in fields(Settings)})

    def _fit(
        self,
        X: Any,
        deliver: Deliver | None,
        first: tuple[Any, Any] | None = None,
        beside: Beside = _NOTHING,
    ) -> Any:
        """`first` is the user's W and H."""
        began = time.perf_counter()
        self._check_all()
        with answering_if(self.checkpoint):  # A text file is read here.
            source, seed = as_source(X), seed_of(self.random_state)
        given = self._given_start(first, source)
        rank = self._rank(source) if given is None else given.rank
        with self._placed(source, rank, beside, np.size(self.n_components)) as placed:
            if isinstance(deliver, CodesFile):
                deliver.check(placed, rank)
            elif deliver is gather:
                make_room(placed, rank)
            problem, fit = self._solve(placed, rank, given, seed, began)
            fit = with_own_components(placed, problem, fit, Timer(began, self.max_time))
            self._describe(placed, fit)
            are_codes_ready = self._adopt(placed, problem, fit)
            x = fit.x
            if not are_codes_ready:
                x = placed.inward(self.components_).astype(x.dtype, order="C")
            self.components_ = np.ascontiguousarray(self.components_, placed.result_dtype)
            if (deliver is not None or source.parts) and not are_codes_ready:
                placed.shards.install("problem", attach, self._pose_transform(placed, slice(None)))
            self._note_data(placed, x)
            try:
                result = None if deliver is None else self._labelled(deliver(placed, x), source, X)
            except Exception as error:  # Raised below, where it no longer undoes the fit.
                error.add_note("The model is fitted: save it, or call transform for the codes.")
                result = error
        if isinstance(result, Exception):
            raise result
        assert fit.statistics is not None
        if placed.squares and not fit.statistics.code_squares[fit.x.any(0)].any():
            self._warn_of_death()
        warn_if_unfinished(fit.status, stacklevel=4)
        return result

    def _given_start(self, first: tuple[Any, Any] | None, source: Source) -> Start | None:
        if first is None:
            return None
        return given_start(*first, self.n_components, source, self._allowed.negative)

    @contextmanager
    def _placed(
        self,
        source: Source,
        rank: int,
        beside: Beside = _NOTHING,
        n_ranks: int = 1,
        order: Index | None = None,
    ) -> Iterator[Placed]:
        """The preprocessed data on its workers. A fit that fails leaves an earlier one as it was.

        With the `order` of its columns in the model, the data takes the steps that are fitted.
        """
        before = dict(vars(self))
        try:
            model, n_fits = self._allowed.model, n_ranks * self.n_init
            is_absent_missing = (
                vars(self).get("absent") == "missing" and source.n_stored is not None
            )
            kind = kind_of_fit(model, vars(self), is_absent_missing or beside.weights is not None)
            checked = Weights.checked(beside.sample_weight, beside.weights, source)
            batches = self._batches_to_fit(source, beside.batch)
            with (
                progress_bar(self.verbose),
                self._place(source, rank, checked, batches, self._steps(), n_fits, kind) as placed,
            ):
                if order is None:
                    self._fit_steps(placed)
                else:
                    self._repeat_steps(placed, order)
                if placed.n_missing:
                    effort = n_fits * self._effort(rank)
                    check_memory(source, rank, self._settings(), "gaps", effort, is_loaded=True)
                yield placed
                self._workers = placed.summary()
        except BaseException:
            self.__dict__ = before
            raise

    def _place(
        self,
        source: Source,
        rank: int,
        weights: Weights,
        batches: Batches | None,
        steps: list[Step],
        n_fits: int,
        kind: str,
    ) -> AbstractContextManager[Placed]:
        effort = n_fits * self._effort(rank)
        width = min([source.shape[1], *(own.number for own in steps if own.selects and own.number)])
        has_own = batches is not None and vars(self).get("batch_penalty", 0) < math.inf
        by_batch = int(width) * len(batches.names) if batches and has_own else 0
        check_memory(source, rank, settings := self._settings(), kind, effort, False, by_batch)
        if steps and (weights.entries is not None or vars(self).get("absent") == "missing"):
            raise ValueError(
                "preprocess and n_genes need whole rows, with no weights for the entries, and "
                "absent='zero'"
            )
        allowed = allowed_with(steps, self._allowed)
        if (device := self._device()) is None:
            settings.backend = backend_for(source, rank, n_fits, settings)
        else:
            allowed = allowed._replace(model=f"{allowed.model} on device={device!r}", missing=False)
        return place(source, settings, allowed, weights, effort, device, batches)

    def _device(self) -> str | None:
        """PyTorch's name for where the shards go, unless our own kernels work on them."""
        return None

    def _effort(self, rank: int) -> int:
        """About the multiply-adds on each entry in a pass."""
        return rank

    def _solve(
        self, placed: Placed, rank: int, given: Start | None, seed: int, began: float
    ) -> tuple[Factorization, Fit]:
        """The best of `n_init` fits, with its codes on the shards."""
        problem, start = self._pose(placed, rank, began)
        start = given or (start if self.n_init == 1 else self._shared(placed, start, seed))
        trials = self._trials(problem, start, seed)
        fits = fit_many(placed, trials, self._settings(), began, self._identity()).values()
        best = min(fits, key=lambda fit: np.nan_to_num(fit.objective, nan=np.inf))
        if len(fits) < len(trials) or any(fit.status == Status.MAX_TIME for fit in fits):
            best = replace(best, status=Status.MAX_TIME)
        finish = with_exact_codes if len(trials) == 1 else adopted
        return problem, finish(placed, problem, best, Timer(began, self.max_time))

    def _shared(self, placed: Placed, start: Start, seed: int) -> Start:
        """`start`, with the work done that many starts have in common."""
        return start

    def _trials(
        self, problem: Factorization, start: Start, seed: int, folder: str = ""
    ) -> list[Trial]:
        names = [f"init-{n}" for n in range(self.n_init)] if self.n_init > 1 else [""]
        return [
            Trial(f"{folder}/{name}".strip("/"), problem, start, seed + n, is_spare=n > 0)
            for n, name in enumerate(names)
        ]

    def _identity(self) -> dict[str, Any]:
        return describe(self.get_params()) | {"the model": type(self).__name__}

    def _warn_of_death(self) -> None:
        given = {name: getattr(self, name) for name in self._penalties}
        blamed = [f"{name}={value!r}" for name, value in given.items() if value and value != "same"]
        cause = f"lower the penalty ({', '.join(blamed)})" if blamed else "try another start"
        warnings.warn(f"every component died, so the fit is zero: {cause}", stacklevel=4)

    def _check_all(self) -> None:
        check_settings(self._settings(), self._fewest_epochs)
        check_count("n_init", self.n_init)
        self._steps()
        self._check_rank()
        self._check()

    def _check_rank(self) -> None:
        if self.n_components not in (None, "auto"):
            check_count("n_components", self.n_components)

    def _rank(self, source: Source) -> int:
        return source.shape[1] if self.n_components in (None, "auto") else int(self.n_components)

    def _describe(self, placed: Placed, fit: Fit) -> None:
        self.n_features_in_, self.n_components_ = placed.source.shape[1], fit.x.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if placed.source.column_names is not None:
            self.feature_names_in_ = np.array(placed.source.column_names, object)
        self.history_, self.phases_, self.status_ = fit.history, fit.phases, fit.status
        self.n_iter_ = self.history_[-1].epoch if self.history_ else 0
        self.objective_, self.gradient_map_ = fit.objective, fit.gradient_map
        self.reconstruction_err_ = (2 * max(fit.loss, 0.0)) ** 0.5

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    _n_components = _n_features_out  # scikit-learn's name, which its users' code reads.

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.positive_only = not self._allowed.negative
        tags.input_tags.allow_nan = self._allowed.missing
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_clone__(self) -> Self:
        """A clone shares the client, which cannot be copied."""
        bare = copy.copy(self)
        bare.backend = None
        clone = super(Factorizer, bare).__sklearn_clone__()
        clone.backend = self.backend
        return clone

    def __getstate__(self) -> dict[str, Any]:
        """A client cannot be pickled, and its cluster may be gone when the model is next used."""
        state = dict(super().__getstate__())
        if not isinstance(self.backend, str | None) and engine_of(self.backend) == "dask":
            state["backend"] = None
        return state
