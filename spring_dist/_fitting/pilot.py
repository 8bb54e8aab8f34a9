"""A rough robust fit to a few rows, for RobustPCA's start and threshold."""

import numpy as np

from .._problems.matrix_shard import MatrixShard
from .._types import Array
from .placement import Placed
from .spectrum import sample_rows
from .starts import upright

_PILOT_ENTRIES = 1_000_000
_PILOT_ROWS_PER_COMPONENT = 10
_PILOT_ROUNDS = 25
_SIGMA_PER_MEDIAN = 1.4826  # For Gaussian noise.
_SMALLEST_NOISE = 5e-3  # Of the columns' spread. Below it, progress would crawl.
_WIDEST_UNITS = 100
_USUAL_MEDIANS = 6  # Four standard deviations, for Gaussian data.
_FAINTEST_SINGLE = 30  # An offset of more times the spread leaves float32 too few digits.


def _sample(placed: Placed, rank: int, rng: np.random.Generator) -> Array:
    size = max(_PILOT_ROWS_PER_COMPONENT * rank, _PILOT_ENTRIES // placed.shape[1])
    return np.concatenate(placed.shards.map(_dense_rows, own=sample_rows(placed, size, rng)))


def column_units(placed: Placed, rank: int) -> Array:
    """Each column's spread, if they differ so much that no one threshold can serve. Else ones."""
    rows = _sample(placed, rank, np.random.default_rng(0))
    spreads, wider = np.quantile(np.abs(rows - np.median(rows, axis=0)), [0.5, 0.9], axis=0)
    known = spreads[spreads > 0]
    if not len(known) or known.max() <= _WIDEST_UNITS * known.min():
        return np.ones(len(spreads))
    # A column that is mostly one value has no median deviation, and its outliers must not set one.
    return np.where(spreads > 0, spreads, np.where(wider > 0, wider, np.median(known)))


def pilot(placed: Placed, rank: int, seed: int) -> tuple[Array, float]:
    """Components and the noise level from a few rows, by a rough fit with a falling threshold."""
    n_rows, n_columns = placed.shape
    rng = np.random.default_rng([seed, 1])
    rows = _sample(placed, rank, rng)
    usual = _winsorised(rows).astype(np.float64)
    size, spread = np.mean(usual**2) ** 0.5, np.mean(usual.var(axis=0)) ** 0.5
    floor = (
        max(_SMALLEST_NOISE * spread, float(np.finfo(rows.dtype).eps) * size)
        if spread
        else _SMALLEST_NOISE * size or 1.0
    )
    if size > _FAINTEST_SINGLE * spread:
        rows = rows.astype(np.float64)
    basis = rng.standard_normal((n_columns, rank), np.float32).astype(placed.dtype)
    cleaned, noise = _winsorised(rows), 0.0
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


def _winsorised(rows: Array) -> Array:
    """A column whose outliers dwarf the rest of it would else take a component for itself."""
    some = rows[:: 1 + len(rows) // 200]
    centre = np.median(some, axis=0)
    reach = _USUAL_MEDIANS * np.median(np.abs(some - centre), axis=0)
    reach = np.where(reach > 0, reach, reach.max() or np.inf)
    return np.clip(rows, centre - reach, centre + reach)


def _dense_rows(shard: MatrixShard, rows: Array | None) -> Array:
    tiles = [tile for _, tile in shard.data.dense_tiles(rows)]
    return np.concatenate(tiles) if tiles else np.empty((0, shard.data.shape[1]), shard.data.dtype)
