"""Hiding entries on the workers, and scoring a fit on them."""

import numpy as np

from .._problems.factorization import MatrixShard
from .._problems.masked import observe, observed
from .._rows.observed import Holdout
from .._solver.metric import code_terms, ensure_codes
from .._types import Array
from .identity import mixed


def holdout_of(seed: int, n_groups: int, rows: range, n_columns: int) -> Holdout:
    """Groups from a hash of the seed and the row or column. Those of the columns are equal."""
    row_salt, column_salt = mixed(mixed(np.array([seed % 2**63])) + np.arange(2, dtype=np.uint64))
    row_hashes = mixed(np.arange(rows.start, rows.stop, dtype=np.uint64) + row_salt)
    column_order = np.argsort(mixed(np.arange(n_columns, dtype=np.uint64) + column_salt))
    return Holdout((row_hashes % n_groups).astype(np.int32), column_order % n_groups, n_groups)


def hide(shard: MatrixShard, is_absent_missing: bool, seed: int, n_groups: int) -> int:
    rows = range(shard.start, shard.start + shard.n_rows)
    return observe(shard, is_absent_missing, holdout_of(seed, n_groups, rows, shard.data.shape[1]))


def losses(shard: MatrixShard, x: Array, has_codes: bool) -> tuple[float, float]:
    """The loss on the training entries, and on all that are observed."""
    if not has_codes:
        shard.local.clear()
    ensure_codes(shard, x)
    whole = MatrixShard(
        shard.index, shard.start, observed(shard).holding_out(None), local=shard.local
    )
    whole.squares, _ = whole.data.scan()
    training, everything = (
        t.losses(x).sum() for t in (code_terms(shard), shard.problem.terms(whole))
    )
    return float(training), float(everything)
