"""Hiding entries on the workers, and scoring a fit on them."""

import copy
from dataclasses import replace

import numpy as np

from .._datafits.own_grams import observed
from .._kernels.coordinate_descent import Separable
from .._problems.codes import ensure_codes, exact_loss
from .._problems.factorization import CODES, Factorization
from .._problems.matrix_shard import MatrixShard, observe
from .._rows.observed import Holdout
from .._rows.spilled import stretches
from .._subproblems.penalties import Weighted, is_cone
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

    def mean_losses(self, x: Array) -> tuple[float, float]:
        """Those of the last fit, on the training entries and on the hidden ones."""
        training, everything = self._placed.shards.sum(_losses, x)
        return training / self.n_training, max(everything - training, 0) / self.n_hidden

    def judged(self, x: Array, problem: Factorization) -> tuple[float, float]:
        """`mean_losses` of any fit, with the hidden entries predicted under a prior on the codes.

        A component may lie almost wholly in one column. In the rows in which that is hidden, a free
        code would grow without bound to fit noise, and its prediction would swamp all the others.
        """
        set_up(self._placed, problem, x)
        if not is_cone(problem.code_prox):  # Then its own penalty holds the codes.
            return self.mean_losses(x)
        training = self._placed.shards.sum(exact_loss, x) / self.n_training
        squares, counts = self._placed.shards.sum(_squares_by_group, x)
        usual = np.median(squares[counts > 0] / counts[counts > 0, None], axis=0)
        ridge = np.divide(2 * training, usual, out=np.zeros_like(usual), where=usual > 0)
        some, everything = self._placed.shards.sum(_losses_under, ridge, x)
        return training, max(everything - some, 0) / self.n_hidden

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


def _squares_by_group(shard: MatrixShard, x: Array) -> tuple[Array, Array]:
    """For each group of rows, the sums of its squared codes, and the number of its rows."""
    ensure_codes(shard, x)
    codes, holdout = shard.local[CODES], observed(shard.data).holdout
    assert holdout is not None
    n_groups = holdout.n_groups
    squares, counts = np.zeros((n_groups, x.shape[1])), np.zeros(n_groups)
    for span in stretches(codes):
        np.add.at(squares, groups := holdout.row_groups[span], np.square(codes[span], dtype=float))
        counts += np.bincount(groups, minlength=n_groups)
    return squares, counts


def _losses_under(shard: MatrixShard, ridge: Array, x: Array) -> tuple[float, float]:
    own = copy.copy(shard)
    own.problem = replace(shard.problem, code_prox=Weighted(Separable(0.0, ridge, lower=0.0)))
    own.local = {name: block for name, block in shard.local.items() if name != CODES}
    return _losses(own, x)
