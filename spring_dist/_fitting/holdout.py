"""Hiding entries on the workers, and scoring a fit on them."""

import copy

import numpy as np

from .._datafits.own_grams import observed
from .._problems.codes import exact_loss
from .._problems.factorization import Factorization
from .._problems.matrix_shard import MatrixShard, observe
from .._rows.observed import Holdout
from .._rows.spilled import stretches
from .._types import Array
from .factorize import set_up
from .identity import mixed
from .placement import Placed


def holdout_of(
    seed: int, n_groups: int, rows: range, n_columns: int, row_groups: Array | None = None
) -> Holdout:
    """Groups from a hash of the seed and the row or column. Those of the columns are equal.

    `row_groups` is the array to fill, which may be on disk.
    """
    row_salt, column_salt = mixed(mixed(np.array([seed % 2**63])) + np.arange(2, dtype=np.uint64))
    row_groups = np.empty(len(rows), np.int32) if row_groups is None else row_groups
    for span in stretches(row_groups):
        numbers = np.arange(rows[span].start, rows[span].stop, dtype=np.uint64)
        row_groups[span] = mixed(numbers + row_salt) % n_groups
    column_order = np.argsort(mixed(np.arange(n_columns, dtype=np.uint64) + column_salt))
    return Holdout(row_groups, column_order % n_groups, n_groups)


class Hidden:
    """A share of the entries, which the fits on `placed` do not see until `reveal`."""

    def __init__(self, placed: Placed, absent: str, seed: int, n_groups: int) -> None:
        self._placed, self._is_absent_missing = placed, absent == "missing"
        self.n_all = int(placed.shards.sum(observe, self._is_absent_missing).sum())
        placed.column_counts = placed.shards.install(
            "view", _hide, self._is_absent_missing, seed, n_groups
        )
        self.n_training = int(placed.column_counts.sum())
        self.n_hidden = self.n_all - self.n_training

    def mean_losses(self, x: Array, problem: Factorization | None = None) -> tuple[float, float]:
        """On the training entries and on the hidden ones. With no `problem`, of the last fit."""
        if problem is not None:
            set_up(self._placed, problem, x)
        training, everything = self._placed.shards.sum(_losses, x)
        return training / self.n_training, max(everything - training, 0) / self.n_hidden

    def reveal(self) -> None:
        install = self._placed.shards.install
        self._placed.column_counts = install("view", observe, self._is_absent_missing)


def _hide(shard: MatrixShard, is_absent_missing: bool, seed: int, n_groups: int) -> Array:
    rows = range(shard.start, shard.start + shard.n_rows)
    holdout = holdout_of(seed, n_groups, rows, shard.data.shape[1], shard.data.vector(np.int32))
    return observe(shard, is_absent_missing, holdout)


def _losses(shard: MatrixShard, x: Array) -> tuple[float, float]:
    training = exact_loss(shard, x)
    whole = copy.copy(shard)
    whole.data = observed(shard.data).holding_out(None)
    whole.squares, _ = whole.data.scan()
    return training, exact_loss(whole, x)
