"""NMF's keywords for batches, and what it keeps of each batch."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from .._fitting.batches import batches_of
from .._fitting.placement import Placed
from .._io.batches import Batches, Scales
from .._io.labels import FILE
from .._io.source import Source
from .._problems.codes import ensure_codes
from .._problems.integrative import code_sums
from .._problems.matrix_shard import MatrixShard
from .._types import Array, Index

REMEMBERED = "_batch_sizes", "_batch_columns", "_batch_scales", "_own_components", "_batch_use"

_FEW_BATCHES = 10


@dataclass(kw_only=True, eq=False, repr=False)
class Batched:
    batch_key: str | None = None
    batch_penalty: float = 5.0

    if TYPE_CHECKING:
        components_: Any

    @property
    def batch_components_(self) -> Array:
        """Batches × rank × features. Only the features that `preprocess` kept are stored."""
        if not hasattr(self, "batches_"):
            raise AttributeError("batch_components_ needs a fit with batch_key or batch")
        rank, n_features = np.shape(self.components_)
        wide = np.zeros((len(self.batches_), rank, n_features), self._batch_use.dtype)
        if hasattr(self, "_own_components"):
            wide[..., self._batch_columns] = self._own_components
        return wide

    def _is_integrative(self, placed: Placed) -> bool:
        return placed.batches is not None and self.batch_penalty < math.inf

    def _check_batch_keywords(self) -> None:
        if not isinstance(self.batch_key, str | None):
            raise ValueError(
                "batch_key must be 'file' or the name of a column of obs, not "
                f"{type(self.batch_key).__name__}. Give a label for each row as fit(X, batch=)"
            )
        if not (isinstance(self.batch_penalty, Real) and self.batch_penalty > 0):
            raise ValueError(f"batch_penalty must be above 0, or inf, not {self.batch_penalty!r}")

    def _batches_to_fit(self, source: Source, labels: Any) -> Batches | None:
        for name in ("batches_", "shared_", *REMEMBERED):
            self.__dict__.pop(name, None)
        if labels is None and self.batch_key is None:
            return None
        batches = batches_of(source, self.batch_key, labels)
        if (count := len(batches.names)) > max(source.shape[0] / 2, _FEW_BATCHES):
            raise ValueError(
                f"the {source.shape[0]:,} rows have {count:,} different labels, so those are names "
                "or measurements, and not batches. Give the donors, sites or instruments"
            )
        if count == 1:
            _warn("all the rows are in one batch, so nothing is shared or removed")
        return batches

    def _batches_to_transform(self, source: Source, labels: Any) -> Batches | None:
        if not hasattr(self, "batches_"):
            if labels is not None:
                raise ValueError("the model was fitted without batches, so it cannot take any")
            return None
        if labels is None and self.batch_key is None:
            raise ValueError(
                "the model was fitted with batches, so it needs those of these rows too: call "
                "transform(X, batch=labels), or set batch_key to 'file' or a column of obs"
            )
        batches = batches_of(source, self.batch_key, labels)
        known = {name.strip().casefold(): name for name in self.batches_.tolist()}
        for name in sorted({*batches.names} - {*self.batches_.tolist()}):
            if like := known.get(name.strip().casefold()):
                _warn(f"the batch {name!r} is taken as new, though the fit had {like!r}")
                break
        if len(batches.names) == 1 < len(known) and source.shape[0] == self._batch_sizes.sum():
            _warn(
                "these rows are taken as one batch, though they are as many as those of all the "
                "fit's. If they are those, give their batches, as by a column of obs called 'file'"
            )
        return batches

    def _places_of(self, batches: Batches, is_by_key: bool) -> Iterator[int | None]:
        """Each one's place among the fitted batches, if it is one of them."""
        places = {name: place for place, name in enumerate(self.batches_.tolist())}
        # Files of one name are common, and those of a list in memory are only numbered.
        is_file = is_by_key and self.batch_key == FILE
        for place, size in zip(map(places.get, batches.names), batches.sizes, strict=True):
            yield None if place is None or (is_file and size != self._batch_sizes[place]) else place

    def _recall_batches(self, placed: Placed, order: Index, is_by_key: bool) -> None:
        """Give the batches that the fit has seen their scales and their components."""
        if (batches := placed.batches) is None:
            return
        columns = placed.narrowed(np.arange(np.shape(self.components_)[1])[order])
        kept = np.searchsorted(self._batch_columns, columns)
        for number, place in enumerate(self._places_of(batches, is_by_key)):
            if place is None:
                continue
            if hasattr(self, "_batch_scales"):
                batches.scales[number] = Scales(
                    self._batch_scales[place, kept], self._batch_sizes[place]
                )
            if hasattr(self, "_own_components"):
                own = self._own_components[place][:, kept] / self._units(placed)
                batches.components[number] = own.T.astype(placed.dtype, order="C")

    def _adopt_batches(self, placed: Placed, x: Array) -> None:
        if (batches := placed.batches) is None:
            return
        numbers, dtype = range(len(batches.names)), placed.result_dtype
        self.batches_: Array = np.array(batches.names)
        self._batch_sizes = batches.sizes
        self._batch_columns = placed.narrowed(np.arange(placed.source.shape[1]))
        if batches.scales:
            self._batch_scales = np.array([batches.scales[n].factors for n in numbers])
        added = np.zeros((len(numbers), x.shape[1]))
        if batches.components:
            self._own_components = np.array([batches.components[n].T for n in numbers], dtype)
            self._own_components *= self._units(placed)
            added = self._own_components.sum(axis=2, dtype=np.float64)
        self._batch_use = placed.shards.sum(_code_sums, x, len(numbers)).astype(dtype)
        shared = self._batch_use.sum(axis=0) * self.components_.sum(axis=1, dtype=np.float64)
        whole = shared + (self._batch_use * added).sum(axis=0)
        self.shared_ = np.divide(shared, whole, out=np.ones_like(whole), where=whole > 0)

    @staticmethod
    def _units(placed: Placed) -> Array | float:
        return 1.0 if placed.units is None else placed.narrowed(placed.units)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)


def _code_sums(shard: MatrixShard, x: Array, n_batches: int) -> Array:
    ensure_codes(shard, x)
    return code_sums(shard, n_batches)
