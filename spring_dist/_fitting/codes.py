"""Handing the codes over: as an array or as a Dask array."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._problems.factorization import CODES, MatrixShard
from .._problems.on_shards import ensure_codes
from .._rows.spilled import stretches
from .._types import Array
from .placement import Placed


def gather(placed: Placed, x: Array) -> Any:
    return placed.source.assemble(placed.cluster, codes_of, x, placed.result_dtype)


def codes_of(shard: MatrixShard, x: Array, dtype: np.dtype[Any]) -> Array:
    first, *rest = codes_in_pieces(shard, x, dtype)
    return np.concatenate([first, *rest]) if rest else first


def codes_in_pieces(shard: MatrixShard, x: Array, dtype: np.dtype[Any]) -> Iterator[Array]:
    ensure_codes(shard, x)
    stored = shard.local[CODES]
    for span in stretches(stored):
        codes = stored[span].astype(dtype, copy=False)
        codes[:, ~x.any(axis=0)] = 0  # Nothing else determines the codes of an empty component.
        yield codes


def squared_error(shard: MatrixShard, x: Array, units: Array) -> float:
    """In the data's own units, for components `x` in those."""
    ensure_codes(shard, x)
    return float(shard.data.original.residuals(x * units[:, None], shard.local[CODES]).sum())
