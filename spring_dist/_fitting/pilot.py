"""A rough robust fit to a few rows, for RobustPCA's start and threshold."""

import numpy as np

from .._problems.factorization import MatrixShard
from .._types import Array
from .placement import Placed
from .starts import sample_rows, upright

_PILOT_ENTRIES = 1_000_000
_PILOT_ROWS_PER_COMPONENT = 10
_PILOT_ROUNDS = 25
_SIGMA_PER_MEDIAN = 1.4826  # For Gaussian noise.
_SMALLEST_NOISE = 5e-3  # Of the root mean square. Below it, progress would crawl.


def pilot(placed: Placed, rank: int, seed: int) -> tuple[Array, float]:
    """Components and the noise level from a few rows, by a rough fit with a falling threshold."""
    n_rows, n_columns = placed.source.shape
    rng = np.random.default_rng([seed, 1])
    size = max(_PILOT_ROWS_PER_COMPONENT * rank, _PILOT_ENTRIES // n_columns)
    rows = np.concatenate(placed.cluster.map(_dense_rows, own=sample_rows(placed, size, rng)))
    floor = _SMALLEST_NOISE * (placed.squares / n_rows / n_columns) ** 0.5 or 1.0
    basis = rng.standard_normal((n_columns, rank), np.float32).astype(placed.dtype)
    cleaned, noise = rows, 0.0
    for number in range(_PILOT_ROUNDS):
        left = np.linalg.qr(cleaned @ basis)[0]
        basis, values, turn = np.linalg.svd(cleaned.T @ left, full_matrices=False)
        if number < 2:
            continue  # The subspace is not found yet.
        # The model's own shrinkage keeps spare components from soaking up outliers.
        kept = np.maximum(values - noise * max(rows.shape) ** 0.5, 0)
        fitted = (left @ turn.T * kept) @ basis.T
        residual = rows - fitted
        if number < _PILOT_ROUNDS - 1:
            sample = residual.reshape(-1)[:: 1 + 2 * (residual.size // 100_000)]
            noise = max(_SIGMA_PER_MEDIAN * float(np.median(np.abs(sample))), floor)
            cleaned = fitted + np.clip(residual, -noise, noise)
    x = upright(basis) * np.sqrt(values * (n_rows / len(rows)) ** 0.5)
    return np.ascontiguousarray(np.pad(x, ((0, 0), (0, rank - x.shape[1]))), placed.dtype), noise


def _dense_rows(shard: MatrixShard, rows: Array | None) -> Array:
    tiles = [tile for _, tile in shard.data.dense_tiles(rows)]
    return np.concatenate(tiles) if tiles else np.empty((0, shard.data.shape[1]), shard.data.dtype)
