"""What the factorization estimators have in common, scikit-learn's contract included."""

import copy
import os
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from .._backends import engine_of
from .._fitting.codes_file import CodesFile, destination
from .._fitting.factorize import Fit, Start, factorize, given_start, warn_if_unfinished
from .._fitting.identity import describe
from .._fitting.model_file import write_model
from .._fitting.names import check_columns
from .._fitting.placement import Allowed, Placed, place
from .._io.opening import as_source
from .._io.source import Source
from .._problems.factorization import Factorization
from .._solver.metric import attach
from .._solver.settings import Settings, check_count, check_settings, seed_of
from .._types import Array, Index


@dataclass(kw_only=True, eq=False, repr=False)
class Factorizer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, Settings, ABC):
    n_init: int = 1

    _allowed: ClassVar[Allowed]
    _penalties: ClassVar[tuple[str, ...]]

    if TYPE_CHECKING:
        components_: Array = field(init=False)

    @abstractmethod
    def _check(self) -> None:
        """Raise on a bad value of one of the model's own parameters."""

    @abstractmethod
    def _pose(self, placed: Placed) -> Factorization:
        """The problem to fit. It may adapt the shards, and set fitted attributes."""

    @abstractmethod
    def _start(self, placed: Placed, rank: int, seed: int) -> Array: ...

    @abstractmethod
    def _adopt(self, placed: Placed, problem: Factorization, fit: Fit) -> bool:
        """Set `components_`. Returns whether the codes on the shards are `transform`'s."""

    @abstractmethod
    def _pose_transform(self, placed: Placed, order: Index) -> Factorization:
        """The problem whose codes are `transform`'s, for data with those of the model's columns."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components of `X`: an array, a sparse matrix, a frame, a path, or Dask or Ray
        data. `y` is ignored."""
        self._fit(X, None)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, out: Any = None) -> Any:
        """`fit`, and return the codes. See `transform` for `out`."""
        return self._fit(X, destination(out))

    def transform(self, X: Any, *, out: Any = None) -> Any:
        """The codes of `X`, a Dask array if `X` is Dask data.

        With `out`, the path of a new .npy file, the workers write the codes there, and a read-only
        memory map of it is returned. `out` may also be a URL, which is then returned.
        """
        return self._transform(X, destination(out))

    def _transform(self, X: Any, deliver: Callable[[Placed, Array], Any]) -> Any:
        check_is_fitted(self)
        check_settings(self)
        source = as_source(X)
        order = check_columns(self, source)
        with place(source, self, self._allowed) as placed:
            x = self.components_[:, order].T.astype(placed.dtype, order="C")
            placed.cluster.install("problem", attach, self._pose_transform(placed, order))
            return deliver(placed, x)

    def inverse_transform(self, X: Any) -> Array:
        """The data that the codes `X` stand for."""
        check_is_fitted(self)
        X = check_array(X, accept_sparse=True, dtype=[np.float64, np.float32])
        if X.shape[1] != self.n_components_:
            raise ValueError(f"the codes have {X.shape[1]} columns, not {self.n_components_}")
        return X @ self.components_

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file, without pickle, for `load_model`."""
        check_is_fitted(self)
        write_model(self, path)

    def _fit(
        self,
        X: Any,
        deliver: Callable[[Placed, Array], Any] | None,
        first: tuple[Any, Any] | None = None,
    ) -> Any:
        began = time.perf_counter()
        self._check_all()
        source, seed = as_source(X), seed_of(self.random_state)
        given = None if first is None else given_start(*first, self.n_components, source.shape)
        rank = self._rank(source)
        before = dict(vars(self))
        try:
            with place(source, self, self._allowed) as placed:
                if isinstance(deliver, CodesFile):
                    deliver.check(placed)
                problem = self._pose(placed)
                start = given or Start(rank, partial(self._start, placed, rank))
                fit, is_last = self._best_fit(placed, problem, start, seed, began)
                self._describe(placed, fit)
                are_codes_ready = self._adopt(placed, problem, fit) and is_last
                x = self.components_.T.astype(placed.dtype, order="C")
                self.components_ = self.components_.astype(placed.result_dtype, order="C")
                if deliver is not None and not are_codes_ready:
                    transforming = self._pose_transform(placed, slice(None))
                    placed.cluster.install("problem", attach, transforming)
                result = None if deliver is None else deliver(placed, x)
                self._workers = placed.summary()
        except BaseException:
            self.__dict__ = before  # A failed fit leaves an earlier one as it was.
            raise
        if placed.squares and not problem.code_squares(fit.x, fit.statistics)[fit.x.any(0)].any():
            self._warn_of_death()
        warn_if_unfinished(fit.state, stacklevel=4)
        return result

    def _best_fit(
        self,
        placed: Placed,
        problem: Factorization,
        start: Start,
        seed: int,
        began: float,
        subfolder: str = "",
    ) -> tuple[Fit, bool]:
        """The best of `n_init` fits, and whether it was the last, whose codes the shards hold."""
        identity = describe(self.get_params()) | {"the model": type(self).__name__}
        fits = []
        for attempt in range(self.n_init):
            settings = copy.copy(self)
            if self.checkpoint is not None:
                name = f"init-{attempt}" if self.n_init > 1 else ""
                settings.checkpoint = os.path.join(self.checkpoint, subfolder, name)
            fits.append(
                factorize(placed, problem, start, settings, seed + attempt, began, identity)
            )
        best = min(fits, key=lambda fit: fit.objective)
        return best, best is fits[-1]

    def _warn_of_death(self) -> None:
        given = {name: getattr(self, name) for name in self._penalties}
        blamed = [f"{name}={value!r}" for name, value in given.items() if value and value != "same"]
        cause = f"lower the penalty ({', '.join(blamed)})" if blamed else "try another start"
        warnings.warn(f"every component died, so the fit is zero: {cause}", stacklevel=4)

    def _check_all(self) -> None:
        check_settings(self)
        check_count("n_init", self.n_init)
        if self.n_components not in (None, "auto"):
            check_count("n_components", self.n_components)
        self._check()

    def _rank(self, source: Source) -> int:
        return source.shape[1] if self.n_components in (None, "auto") else int(self.n_components)

    def _describe(self, placed: Placed, fit: Fit) -> None:
        self.n_features_in_, self.n_components_ = fit.x.shape
        self.__dict__.pop("feature_names_in_", None)
        if placed.source.column_names is not None:
            self.feature_names_in_ = np.array(placed.source.column_names, object)
        self.history_, self.status_ = fit.state.history, fit.state.status
        self.n_iter_ = self.history_[-1].epoch
        self.objective_, self.gradient_map_ = fit.objective, fit.gradient_map
        self.reconstruction_err_ = (2 * fit.loss) ** 0.5
        self._method = fit.method

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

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
