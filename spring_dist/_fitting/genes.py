"""The gene scores of Kotliar et al. (2019), on the shards."""

from typing import Any

import numpy as np

from .._backends.tree import added
from .._problems.codes import ensure_codes
from .._problems.factorization import CODES
from .._problems.matrix_shard import MatrixShard
from .._rows.preprocessing import PER_MILLION, means_and_variances, moments, normalized
from .._types import Array
from .placement import Placed


def gene_scores(placed: Placed, x: Array) -> Array:
    """Every gene's standardised counts per million, regressed on the codes of `x`."""
    products, code_sums, gram, sums = placed.shards.sum(_regression, x)
    means, variances = means_and_variances(sums)
    centred = products - np.outer(code_sums, means)
    deviations = np.sqrt(variances * (1 - 1 / placed.shape[0]))
    standard = np.divide(centred, deviations, out=np.zeros_like(centred), where=deviations > 0)
    return np.linalg.lstsq(gram, standard)[0].astype(placed.result_dtype)


def _regression(shard: MatrixShard, x: Array) -> Any:
    ensure_codes(shard, x)
    assert shard.raw is not None
    raw, total = shard.raw, None
    for index, tile in raw.tiles():
        rows = normalized(raw.native(tile).astype(np.float64), PER_MILLION)
        codes = shard.local[CODES][index].astype(np.float64)
        own = (rows.T @ codes).T, codes.sum(axis=0), codes.T @ codes, moments(rows)
        total = own if total is None else added(total, own)
    return total
