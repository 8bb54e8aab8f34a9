"""Which data term fits a non-negative matrix soonest, given its loss and the entries that count."""

import math

import numpy as np

from .._datafits import CodePrior, DataFit
from .._datafits.imputed import Imputed
from .._datafits.multiplicative import Multiplicative
from .._datafits.newton import ProjectedNewton
from .._datafits.own_grams import observed
from .._datafits.squared import LeastSquares
from .._datafits.weighted import WeightedSquares
from .._losses import Divergence
from .._losses.beta import Squared
from .._problems.factorization import Factorization
from .._problems.matrix_shard import MatrixShard, observe
from .._rows.rows import listed
from .._subproblems.penalties import separable, unpinned
from .._types import Array
from ..prox import Prox
from .placement import Placed
from .projection import column_totals

_LARGEST_GRAMS = 1 << 26  # Bytes of one for each column, if the data and the factors are smaller.
_MOST_NEWTON_RANK, _MOST_NEWTON_ENTRIES = 32, 10_000_000  # Beyond that, sampling gains more.
_TALLEST_TILE = 4096
# Imputation is the faster way with up to these shares missing.
_FEW_FOR_EACH_COMPONENT, _FEW_IN_A_COLUMN = 0.008, 0.4
_LEAST_RANK_TO_IMPUTE = 8  # Below it a Gram matrix for each column costs little.
_MOST_GAPS_PER_ENTRY = 9


def observe_entries(placed: Placed, absent: str, absent_weight: float) -> None:
    """Leave out what is missing, if anything is."""
    if absent_weight:
        placed.shards.install("absent weight", _set_absent_weight, absent_weight)
    is_absent_missing = absent == "missing" and placed.n_stored is not None
    if placed.n_missing or is_absent_missing or placed.weights.entries is not None:
        placed.column_counts = placed.shards.install("view", observe, is_absent_missing)
        placed.squares = placed.shards.sum(_squares)


def _set_absent_weight(shard: MatrixShard, weight: float) -> None:
    shard.absent_weight = weight


def refuse_constant(placed: Placed) -> None:
    """Clicks are all ones. Unless the absent entries count, they leave nothing to learn."""
    entries = placed.weights.entries
    is_sparse = (placed.n_stored if entries is None else entries.n_stored) is not None
    if not is_sparse or placed.n_observed in (None, 0, 1, math.prod(placed.shape)):
        return
    lows, highs = zip(*placed.shards.map(_range), strict=True)
    if min(lows) == max(highs) > 0:
        remedy = "absent='zero'" if entries is None else "absent_weight=1"
        raise ValueError(
            f"every entry that counts is {max(highs):g}, so a constant would fit them all. If the "
            f"absent entries are zeros, as with clicks, set {remedy}"
        )


def _range(shard: MatrixShard) -> tuple[float, float]:
    """Of the entries that count. It stops once two differ."""
    data, low, high = observed(shard.data), math.inf, -math.inf
    for _, values, pattern in data.patterned_tiles():
        if not data.lists_all or low < high:
            return -math.inf, math.inf
        own = values.data[pattern.listed.data > 0]
        low, high = min(low, own.min(initial=low)), max(high, own.max(initial=high))
    return low, high


def _squares(shard: MatrixShard) -> float:
    return shard.total(shard.squares)


def problem_for(
    placed: Placed,
    rank: int,
    loss: Divergence,
    on_codes: Prox,
    on_components: Prox,
    prior: CodePrior | None = None,
) -> Factorization:
    is_entrywise = None not in (separable(on_codes), separable(unpinned(on_components)[1]))
    datafit = _datafit_for(placed, rank, loss, is_entrywise)
    return Factorization(datafit, on_codes, on_components, True, prior=prior)


def integrative_problem(
    placed: Placed, on_codes: Prox, on_components: Prox, penalty: float
) -> Factorization:
    """Gaps are imputed however many there are, since all the columns must share a Gram matrix."""
    datafit = LeastSquares() if placed.column_counts is None else Imputed()
    return Factorization(datafit, on_codes, on_components, True, batch_penalty=penalty)


def _datafit_for(placed: Placed, rank: int, loss: Divergence, is_entrywise: bool) -> DataFit:
    if not isinstance(loss, Squared):
        return (ProjectedNewton if _suits_newton(placed, rank) else Multiplicative)(loss)
    if (counts := placed.column_counts) is None:
        return LeastSquares()
    n_rows, n_columns = placed.shape
    n_held = n_rows * n_columns if placed.n_stored is None else placed.n_stored
    n_missing = n_rows * n_columns - int(counts.sum())
    grams = max(n_columns, min(n_rows, _TALLEST_TILE)) * rank**2 / 2
    is_heavy = grams > max(
        _LARGEST_GRAMS / placed.dtype.itemsize, n_held + (n_rows + n_columns) * rank
    )
    has_few_gaps = (
        n_missing <= min(_FEW_FOR_EACH_COMPONENT * rank * n_rows * n_columns, n_held)
        and counts.min() >= (1 - _FEW_IN_A_COLUMN) * n_rows
        and rank >= _LEAST_RANK_TO_IMPUTE
    )
    can_impute = n_missing <= _MOST_GAPS_PER_ENTRY * min(n_held, counts.sum())
    if placed.weights.entries is None and (has_few_gaps or (is_heavy and can_impute)):
        return Imputed()
    # Multiplicative updates would visit every absent entry that has a weight.
    lists_all = (
        n_missing > 0 or placed.weights.entries is None or placed.weights.entries.n_stored is None
    )
    return Multiplicative(loss) if is_heavy and is_entrywise and lists_all else WeightedSquares()


def _suits_newton(placed: Placed, rank: int) -> bool:
    size = placed.shape[1] * rank**2 / 2 * placed.dtype.itemsize
    # Dense data is mostly smooth, on which multiplicative updates stall.
    is_few = placed.n_stored is None or placed.n_stored <= _MOST_NEWTON_ENTRIES
    return size <= _LARGEST_GRAMS / 4 and rank <= _MOST_NEWTON_RANK and is_few


def clear_unseen_features(placed: Placed, problem: Factorization, x: Array) -> None:
    """A divergence's steps keep `x` above a floor. In a feature that has only ever been zero, that
    floor would later draw new counts into the codes."""
    is_unseen = placed.shards.sum(column_totals)[:, 0] == 0
    if problem.past is not None:
        is_unseen &= ~problem.past.x.any(axis=1)
    x[:] = problem.feasible(x * ~is_unseen[:, None])


def refuse_zeros(placed: Placed) -> None:
    for found in filter(None, placed.shards.map(_first_zero)):
        raise ValueError(
            "When beta_loss <= 0 and X contains zeros, the solver may diverge. Such a loss is "
            f"infinite at a zero, and there is one at row {found[0]}, column {found[1]} (counting "
            "from 0). Add a small number to the data, or mark its zeros as missing"
        )


def _first_zero(shard: MatrixShard) -> tuple[int, int] | None:
    for index, tile in shard.data.dense_tiles():
        if len(zeros := np.argwhere(tile == 0)):
            return int(shard.in_source(listed(index)[zeros[0, 0]])), int(zeros[0, 1])
    return None
