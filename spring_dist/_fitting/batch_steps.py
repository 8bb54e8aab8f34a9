"""Preprocessing by batch, as LIGER does it: variable columns are chosen within the batches, and
each batch's columns are divided by their own root mean squares."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.tree import added
from .._io.batches import Scales
from .._rows.columns import kept_columns
from .._rows.preprocessing import Step, Variable, means_and_variances
from .._rows.variable_columns import DIGITS
from .._types import Array

# A smaller batch has that much less say in the choice of columns, and its mean squares are filled
# up with the whole data's.
_ENOUGH_ROWS = 50


@dataclass
class Votes:
    """Sums over batches, for each step that chooses columns.

    As in scanpy, columns rank by the number of batches that would choose them, and then by their
    mean merit. A batch that is split between shards votes once its sums have met.
    """

    steps: list[Step]
    tallies: Any = 0
    split: dict[int, tuple[Array, ...]] = field(default_factory=dict)

    @classmethod
    def of_batch(cls, steps: list[Step], number: int, sums: Any, is_whole: bool) -> "Votes":
        if not any(isinstance(step, Variable) for step in steps):
            return cls(steps)
        if not is_whole:
            return cls(steps, split={number: sums})
        return cls(steps, np.array(list(map(_tally, steps, sums))))

    def __add__(self, other: "Votes") -> "Votes":
        split = self.split | other.split
        for number in self.split.keys() & other.split.keys():
            split[number] = added(self.split[number], other.split[number])
        return Votes(self.steps, self.tallies + other.tallies, split)

    def counted(self) -> Any:
        """For each step, the batches' votes, their merits, and the weight of those that vary."""
        late = (self.of_batch(self.steps, *item, True).tallies for item in self.split.items())
        return sum(late, self.tallies)


def _tally(step: Step, sums: Array) -> Array:
    tally, n_rows = np.zeros((3, sums.shape[1])), sums[:1].max(initial=0)
    if not isinstance(step, Variable) or not len(seen := np.flatnonzero(sums[2])):
        return tally
    merits = step.merits(*means_and_variances(sums[:, seen]), n_rows)
    varies = merits > -np.inf
    tally[:, seen] = step.best(merits), np.where(varies, merits, 0), varies
    return tally * min(1, n_rows / _ENOUGH_ROWS)


def merits_by_votes(tally: Array, pooled: Array) -> Array:
    """A column that varies only between the batches comes last."""
    votes, merits, weight = tally
    ranks = np.argsort(np.lexsort((pooled, merits.round(DIGITS - 3), votes.round(), weight > 0)))
    return np.where(pooled > -np.inf, ranks, -np.inf)


def inverse_root_mean_squares(sums: Array) -> Array:
    """From the columns' `moments`. A column of zeros stays as it is."""
    counts, _, squares = sums
    return np.sqrt(np.divide(counts, squares, out=np.ones(len(counts)), where=squares > 0))


def scales_from(sums: Array, n_rows: int, dtype: np.dtype[Any]) -> Scales:
    """For a batch's `moments` of columns whose mean square over all the data is one."""
    factors = inverse_root_mean_squares(sums + max(_ENOUGH_ROWS - n_rows, 0))
    return Scales(factors.astype(dtype), n_rows)


def scaling_by(scales: Scales | None) -> Callable[[Any], Any]:
    """A column that was nearly empty in the fit has a huge factor. So later entries are clipped at
    the most that a fitted one can have reached."""
    assert scales is not None
    scaled, limit = kept_columns(scales.factors), max(scales.n_rows, _ENOUGH_ROWS) ** 0.5

    def scale(rows: Any) -> Any:
        new = scaled(rows)
        values = new.data if scipy.sparse.issparse(new) else new
        np.minimum(values, limit, out=values)
        return new

    return scale
