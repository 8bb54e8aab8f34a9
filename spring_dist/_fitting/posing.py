"""Which problem fits a non-negative matrix soonest, given its loss and the entries that count."""

import numpy as np

from .._problems.curved import Curved
from .._problems.divergences import Beta, divergence_of
from .._problems.entrywise import Entrywise
from .._problems.factorization import Factorization, MatrixShard
from .._problems.imputed import Imputed
from .._problems.incomplete import CodePrior, observe
from .._problems.masked import Masked
from .._problems.penalties import separable, unpinned
from .._rows.rows import listed
from ..prox import Prox
from .placement import Placed

_LARGEST_GRAMS = 1 << 26  # Bytes of one for each column, if the data and the factors are smaller.
_MOST_CURVED, _MOST_CURVED_ENTRIES = 32, 10_000_000  # Beyond that, sampling gains more.
_TALLEST_TILE = 4096
# Filling in is the faster way with up to these shares missing.
_FEW_FOR_EACH_COMPONENT, _FEW_IN_A_COLUMN = 0.008, 0.4
_LEAST_RANK_TO_FILL_IN = 8  # Below it a Gram matrix for each column costs little.
_MOST_GAPS_PER_ENTRY = 9


def observe_entries(placed: Placed, absent: str) -> None:
    """Leave out what is missing, if anything is."""
    is_absent_missing = absent == "missing" and placed.n_stored is not None
    if placed.n_missing or is_absent_missing or placed.weights.entries is not None:
        placed.column_counts = placed.cluster.install("view", observe, is_absent_missing)
        placed.squares = placed.cluster.sum(_squares)


def _squares(shard: MatrixShard) -> float:
    return shard.total(shard.squares)


def problem_for(
    placed: Placed,
    rank: int,
    beta: float,
    on_codes: Prox,
    on_components: Prox,
    prior: CodePrior | None = None,
) -> Factorization:
    parts, counts = (on_codes, on_components, True), placed.column_counts
    is_entrywise = None not in (separable(on_codes), separable(unpinned(on_components)[1]))
    if beta != 2:
        kind = Curved if _is_worth_curvature(placed, rank) else Entrywise
        return kind(*parts, divergence_of(beta), prior=prior)
    if counts is None:
        return Factorization(*parts)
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
        and rank >= _LEAST_RANK_TO_FILL_IN
    )
    can_fill_in = n_missing <= _MOST_GAPS_PER_ENTRY * min(n_held, counts.sum())
    if placed.weights.entries is None and (has_few_gaps or (is_heavy and can_fill_in)):
        return Imputed(*parts, prior=prior)
    if is_heavy and is_entrywise:
        return Entrywise(*parts, Beta(2.0), prior=prior)
    return Masked(*parts, prior=prior)


def _is_worth_curvature(placed: Placed, rank: int) -> bool:
    size = placed.shape[1] * rank**2 / 2 * placed.dtype.itemsize
    n_entries = placed.n_stored or placed.shape[0] * placed.shape[1]
    return size <= _LARGEST_GRAMS / 4 and rank <= _MOST_CURVED and n_entries <= _MOST_CURVED_ENTRIES


def refuse_zeros(placed: Placed) -> None:
    for found in filter(None, placed.cluster.map(_first_zero)):
        raise ValueError(
            "When beta_loss <= 0 and X contains zeros, the solver may diverge. Such a loss is "
            f"infinite at a zero, and there is one at row {found[0]}, column {found[1]} (counting "
            "from 0). Add a small number to the data, or mark its zeros as missing"
        )


def _first_zero(shard: MatrixShard) -> tuple[int, int] | None:
    for index, tile in shard.data.dense_tiles():
        if len(zeros := np.argwhere(tile == 0)):
            return shard.start + int(listed(index)[zeros[0, 0]]), int(zeros[0, 1])
    return None
