"""The steps of `preprocess=`, for a block of dense or CSR rows.

A step sums some statistics over the rows, from which it is fitted as one number for each column.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse

from .._kernels.columns import add_moments
from .._types import Array, Index
from .columns import kept_columns
from .products import SparseTile
from .variable_columns import dispersion, overdispersion

PER_MILLION = 1e6
_USUAL_TOTAL = 1e4
_CONSTANT = 1e-7  # A deviation below this share of the mean is rounding error.


@dataclass(frozen=True)
class Step:
    number: float | None = None
    """What follows the colon in its name."""

    name: ClassVar[str]
    needs_whole_rows: ClassVar[bool] = False
    selects: ClassVar[bool] = False
    """Whether it only leaves out the columns whose fitted number is zero."""

    def sums(self, rows: Any) -> Array:
        """The statistics, in a line for each kind. Those of several blocks add up."""
        return moments(rows)

    def fitted(self, sums: Array) -> Array:
        raise NotImplementedError

    def applied(self, rows: Any, fitted: Array) -> Any:
        return kept_columns(fitted)(rows)


class Normalize(Step):
    """It is fitted as each column's share of all the data, so that data which lacks some columns is
    brought to their share of the total."""

    name, needs_whole_rows = "normalize", True

    def sums(self, rows: Any) -> Array:
        return moments(rows)[1:2]

    def fitted(self, sums: Array) -> Array:
        return sums[0] / sums.sum() if sums.any() else np.full(sums.size, 1 / sums.size)

    def applied(self, rows: Any, fitted: Array) -> Any:
        return normalized(rows, (self.number or _USUAL_TOTAL) * float(fitted.sum()))


class Log1p(Step):
    name = "log1p"

    def sums(self, rows: Any) -> Array:
        return np.zeros((0, rows.shape[1]))

    def fitted(self, sums: Array) -> Array:
        return np.ones(sums.shape[1])

    def applied(self, rows: Any, fitted: Array) -> Any:
        """NumPy's log1p takes several times as long as its log, and a term for the rounding."""
        values = _values(rows)
        shifted = 1 + values
        logs = (values - (shifted - 1)) / shifted
        return _with_values(rows, np.add(logs, np.log(shifted, out=shifted), out=logs))


class Scale(Step):
    name = "scale"

    def fitted(self, sums: Array) -> Array:
        means, variances = means_and_variances(sums)
        deviations = np.sqrt(variances)
        return 1 / np.where(deviations > _CONSTANT * np.abs(means), deviations, 1)


class TfIdf(Step):
    name, needs_whole_rows = "tfidf", True

    def sums(self, rows: Any) -> Array:
        return moments(_with_values(rows, (_values(rows) != 0).astype(rows.dtype)))

    def fitted(self, sums: Array) -> Array:
        return 1 + np.log((1 + sums[0]) / (1 + sums[1]))

    def applied(self, rows: Any, fitted: Array) -> Any:
        rows = super().applied(rows, fitted)
        squares = _row_sums(_with_values(rows, _values(rows) ** 2))
        return _with_rows_times(rows, _reciprocal(np.sqrt(squares)))


class Variable(Step):
    name, selects = "variable", True

    def merits(self, means: Array, variances: Array, n_rows: float) -> Array:
        return dispersion(means, variances)

    def best(self, merits: Array) -> Array:
        """A one for each column that it keeps."""
        best = np.argsort(-merits, kind="stable")[: int(self.number or 0)]
        is_chosen = np.zeros(len(merits))
        is_chosen[best] = merits[best] > -np.inf
        return is_chosen

    def fitted(self, sums: Array, reranked: Callable[[Array], Array] = np.asarray) -> Array:
        is_chosen = self.best(reranked(self.merits(*means_and_variances(sums), sums[0].max())))
        if not is_chosen.any():
            raise ValueError("preprocessing chooses among the columns that vary, and none does")
        return is_chosen


class Overdispersed(Variable):
    name, needs_whole_rows = "overdispersed", True

    def sums(self, rows: Any) -> Array:
        return moments(normalized(rows, PER_MILLION))

    def merits(self, means: Array, variances: Array, n_rows: float) -> Array:
        return overdispersion(means, variances * (1 - 1 / n_rows))


_KINDS = {kind.name: kind for kind in (Normalize, Log1p, Variable, Overdispersed, Scale, TfIdf)}


def parsed(words: Any) -> list[Step]:
    """From names like "variable:2000", in a list, or in one string with commas between them."""
    if isinstance(words, str):
        words = words.replace(",", " ").split()
    if not isinstance(words, list | tuple):
        raise ValueError(f"preprocess must be a list like ['normalize', 'log1p'], not {words!r}")
    steps = list(map(_parsed, words))
    for at in range(1, len(steps)):
        # Dispersion is that of the values before their logarithm, which fewer columns then need.
        if type(steps[at]) is Variable and type(steps[at - 1]) is Log1p:
            steps[at - 1], steps[at] = steps[at], steps[at - 1]
    return steps


def _parsed(word: Any) -> Step:
    name, colon, text = str(word).partition(":")
    if (kind := _KINDS.get(name)) is None:
        raise ValueError(f"preprocess has no step {word!r}: choose from {', '.join(_KINDS)}")
    if not (kind.selects or (colon and kind is Normalize)):
        if colon:
            raise ValueError(f"preprocess: {name} takes no number, so write {name!r}")
        return kind()
    try:
        number = int(text) if kind.selects else float(text)
    except ValueError:
        number = 0
    if not 0 < number < math.inf:
        example = "2000" if kind.selects else "1e6"
        raise ValueError(f"preprocess: {word!r} needs a number above 0, as in '{name}:{example}'")
    return kind(number)


class Recipe(NamedTuple):
    """Fitted steps."""

    steps: list[Step]
    fitted: Array
    """Steps × columns."""

    @property
    def columns(self) -> Array:
        """Those that it keeps."""
        selects = np.array([step.selects for step in self.steps], bool)
        return np.flatnonzero(self.fitted[selects].all(axis=0))

    def for_columns(self, order: Index) -> "Recipe":
        return Recipe(self.steps, self.fitted[:, order])

    def __call__(self, rows: Any) -> Any:
        fitted = self.fitted
        for at, step in enumerate(self.steps):
            rows = step.applied(rows, fitted[at])
            if step.selects:
                fitted = fitted[:, fitted[at] != 0]
        return rows


def sharing_a_pass(steps: Iterable[Step]) -> list[Step]:
    """The first steps, as far as their statistics do not depend on one another's."""
    shared: list[Step] = []
    for step in steps:
        if isinstance(step, Normalize | Overdispersed) and any(own.selects for own in shared):
            break
        shared.append(step)
        if isinstance(step, Scale | TfIdf):
            break
    return shared


def sums_of(steps: list[Step], rows: Any) -> tuple[Array, ...]:
    """The statistics of steps that share a pass."""
    sums, equal_shares = [], np.full(rows.shape[1], 1 / rows.shape[1])
    for step in steps[:-1]:
        sums.append(step.sums(rows))
        rows = rows if step.selects else step.applied(rows, equal_shares)
    return *sums, steps[-1].sums(rows)


def moments(rows: Any) -> Array:
    """For each column: its entries that are not NaN, their sum, and that of their squares."""
    sums = np.zeros((rows.shape[1], 3))
    is_sparse = scipy.sparse.issparse(rows)
    indices = rows.indices if is_sparse else np.arange(len(sums), dtype=np.int32)
    add_moments(indices, _values(rows).ravel(), sums)
    sums[:, 0] = rows.shape[0] - sums[:, 0]
    return sums.T


def means_and_variances(moments: Array) -> tuple[Array, Array]:
    counts, sums, squares = moments
    means = sums / np.maximum(counts, 1)
    return means, np.maximum(squares - sums * means, 0) / np.maximum(counts - 1, 1)


def normalized(rows: Any, total: float) -> Any:
    return _with_rows_times(rows, total * _reciprocal(_row_sums(rows)))


def _row_sums(rows: Any) -> Array:
    return rows @ np.ones(rows.shape[1], rows.dtype)


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, np.inf)


def _with_rows_times(rows: Any, factors: Array) -> Any:
    if not scipy.sparse.issparse(rows):
        return rows * factors[:, None]
    return _with_values(rows, rows.data * np.repeat(factors, np.diff(rows.indptr)))


def _values(rows: Any) -> Array:
    return rows.data if scipy.sparse.issparse(rows) else rows


def _with_values(rows: Any, values: Array) -> Any:
    if not scipy.sparse.issparse(rows):
        return values
    return SparseTile(rows.indptr, rows.indices, values, rows.indptr[:0], rows.shape[1]).whole()
