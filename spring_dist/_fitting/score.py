"""How well components predict each entry of a row from the row's other entries.

A row's error at its own code can only fall as the rank rises. Here the code is solved without the
columns that it is judged on, so components that fit noise do harm.
"""

import numpy as np

from .._losses.beta import Beta, Squared
from .._losses.huber import Huber
from .._problems.codes import ensure_codes
from .._problems.factorization import CODES
from .._problems.matrix_shard import MatrixShard
from .._types import Array
from .placement import Placed

_N_FOLDS = 5
_LEAST_FIT = 1e-6  # Of the usual entry. At zero, a divergence would be infinite.


def held_out_score(placed: Placed, x: Array) -> float:
    """Minus the mean loss, with each fold of the columns held out in turn."""
    n_rows, n_columns = placed.shape
    folds = np.random.default_rng(0).permutation(n_columns) % _N_FOLDS
    floor = _LEAST_FIT * ((placed.squares / n_rows / n_columns) ** 0.5 or 1.0)
    sums = [placed.shards.sum(_held_out, x, folds == fold, floor) for fold in np.unique(folds)]
    loss, count = np.sum(sums, axis=0)
    return float(-loss / max(count, 1))


def _held_out(shard: MatrixShard, x: Array, is_held: Array, floor: float) -> tuple[float, int]:
    """The loss in those columns, and their entries that are not missing."""
    shard.local.pop(CODES, None)
    ensure_codes(shard, x * ~is_held[:, None])  # A column with no weights has no say in a code.
    codes, loss, total, count = shard.local.pop(CODES), shard.problem.datafit.loss, 0.0, 0
    for index, tile in shard.data.dense_tiles():
        held, fitted = tile[:, is_held], codes[index] @ x[is_held].T
        is_observed = ~np.isnan(held)
        held, fitted = held[is_observed].astype(float), fitted[is_observed].astype(float)
        if isinstance(loss, Beta) and not isinstance(loss, Squared):
            fitted = np.maximum(fitted, floor)
        # Huber's threshold is fitted too, so models would not share that loss.
        losses = np.abs(held - fitted) if isinstance(loss, Huber) else loss.value(held, fitted)
        total, count = total + float(losses.sum()), count + len(held)
    return total, count
