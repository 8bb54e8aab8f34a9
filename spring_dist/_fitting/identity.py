"""What makes one fit the same as another, for a checkpoint to be resumed by."""

import zlib
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse

from .._paths import hide_secrets
from .._types import Array
from ..prox import Prox

# A fit may be resumed with other values for these: they say where and how long it runs.
_FREE = {
    *("max_iter", "tol", "stop", "max_time", "callback", "verbose", "checkpoint"),
    *("backend", "n_workers", "n_shards", "worker_memory", "worker_timeout", "device"),
}
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BLOCK = 1 << 20


def describe(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain(value) for name, value in parameters.items() if name not in _FREE}


def plain(value: Any) -> Any:
    """`value` for JSON, in a form that is the same in another process."""
    if value is None or isinstance(value, str | bool):
        return hide_secrets(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, np.ndarray):
        return f"array {value.shape} {zlib.crc32(np.ascontiguousarray(value).tobytes()):08x}"
    if isinstance(value, list | tuple | range) and all(
        isinstance(v, Integral | str) for v in value
    ):
        return [plain(item) for item in value]
    if isinstance(value, Prox):
        settings = ", ".join(f"{k}={plain(v)}" for k, v in getattr(value, "__dict__", {}).items())
        return f"{type(value).__name__}({settings})"
    return getattr(value, "__name__", type(value).__name__)


def mixed(numbers: Array) -> Array:
    """SplitMix64's finaliser: a hash of each 64-bit number."""
    z = numbers.astype(np.uint64) + _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def checksum(rows: Any, start: int) -> int:
    """Of rows that begin at `start`. Those of the pieces add up, modulo 2⁶⁴, to the whole's."""
    total = 0
    width = rows.nnz // rows.shape[0] if scipy.sparse.issparse(rows) else rows[:1].size
    height = max(1, _BLOCK // max(width, 1))
    for first in range(0, rows.shape[0], height):
        block = rows[first : first + height]
        if scipy.sparse.issparse(block):
            block = block.tocoo()
            values, row, column = block.data, block.row, block.col
        else:
            values = block.reshape(len(block), -1)
            row, column = np.arange(len(values))[:, None], np.arange(values.shape[1])
        if values.dtype.kind not in "biuf":
            values = np.vectorize(lambda item: zlib.crc32(str(item).encode()))(values)
        bits = values.astype(np.float64).view(np.uint64)
        weights = mixed(row.astype(np.int64) + start + first) * mixed(~column.astype(np.int64))
        total += int(((bits ^ (bits >> np.uint64(32))) * (weights | np.uint64(1))).sum())
    return total % 2**64
