"""Single-cell counts, prepared as by Kotliar et al. (2019), on the shards and kept sparse."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._problems.codes import ensure_codes
from .._problems.factorization import CODES
from .._problems.matrix_shard import MatrixShard
from .._rows.streamed import rebuilt
from .._types import Array, Index
from .placement import Placed

_PER_MILLION = 1e6
_MOST_EXPRESSED = 20  # The genes that show the least variation that any can have.


def gene_units(placed: Placed, n_genes: int) -> tuple[Array, Array]:
    """The deviation of the most over-dispersed genes' counts, and infinity for the others. Then
    the mean and the deviation of each gene's counts per million."""
    n_rows = placed.shape[0]
    sums = placed.shards.sum(_moments) / n_rows
    means, variances = sums[:, 0], np.maximum(sums[:, 1] - sums[:, 0] ** 2, 0)
    deviations = np.sqrt(variances[0] * n_rows / max(n_rows - 1, 1))
    varying = np.flatnonzero(deviations > 1e-6 * means[0])
    if not len(varying):
        raise ValueError("n_genes chooses among the columns that vary, and none does")
    excess = _overdispersion(means[1, varying], variances[1, varying])
    chosen = varying[np.argsort(-excess, kind="stable")[:n_genes]]
    units = np.full(len(deviations), np.inf)
    units[chosen] = deviations[chosen]
    return units, np.array([means[1], np.sqrt(variances[1])])


def _overdispersion(means: Array, variances: Array) -> Array:
    """Each gene's Fano factor, over the one that its mean would lead us to expect."""
    fano = variances / means
    slope = (fano / means)[np.argsort(-means)[:_MOST_EXPRESSED]].min()
    is_usual = np.ones(len(means), bool)
    for values in (means, fano):
        low, high = np.quantile(values, [0.1, 0.9])
        is_usual &= (low < values) & (values < high)
    floor = np.median(fano[is_usual] if is_usual.any() else fano)
    return fano / np.maximum(slope * means + floor, np.finfo(float).tiny)


def keep_genes(placed: Placed, units: Array) -> None:
    """Leave the shards the columns whose units are finite, divided by them."""
    placed.units, placed.columns = units, np.flatnonzero(np.isfinite(units))
    kept = placed.columns, units[placed.columns].astype(placed.dtype)
    placed.squares, placed.n_stored = placed.shards.install("genes", _keep, *kept)


def gene_scores(placed: Placed, x: Array, spread: Array) -> Array:
    """Every gene's standardised counts per million, regressed on the codes of `x`."""
    products, sums, gram = placed.shards.sum(_regression, x)
    centred = products - np.outer(sums, spread[0])
    standard = np.divide(centred, spread[1], out=np.zeros_like(centred), where=spread[1] > 0)
    return np.linalg.lstsq(gram, standard)[0].astype(placed.result_dtype)


def _counts(shard: MatrixShard) -> Iterator[tuple[Index, Any, Array]]:
    """Tiles of all the genes, and the factors that bring each cell to a million."""
    data = (shard.raw or shard.data).original
    for index, tile in data.tiles():
        rows = data.native(tile).astype(np.float64)
        totals = rows @ np.ones(rows.shape[1])
        yield index, rows, _PER_MILLION / np.where(totals > 0, totals, np.inf)


def _moments(shard: MatrixShard) -> Array:
    sums = np.zeros((2, 2, shard.data.shape[1]))
    for _, rows, factors in _counts(shard):
        weights = np.c_[np.ones(len(factors)), factors]
        sums[:, 0] += (rows.T @ weights).T
        sums[:, 1] += ((rows**2).T @ weights**2).T
    return sums


def _keep(shard: MatrixShard, columns: Array, units: Array) -> tuple[float, int | None]:
    def chosen(rows: Any) -> Any:
        rows = rows[:, columns]
        if not scipy.sparse.issparse(rows):
            return rows / units
        rows.data = rows.data / units[rows.indices]
        return rows

    shard.raw = shard.raw or shard.data
    shard.data = rebuilt(shard.raw, chosen, len(columns))
    shard.squares, _ = shard.data.scan()
    return shard.total(shard.squares), shard.data.n_stored


def _regression(shard: MatrixShard, x: Array) -> tuple[Any, Any, Any]:
    ensure_codes(shard, x)
    products: Any = 0.0
    sums, gram = np.zeros(x.shape[1]), np.zeros((x.shape[1],) * 2)
    for index, rows, factors in _counts(shard):
        codes = shard.local[CODES][index].astype(np.float64)
        products = products + (rows.T @ (codes * factors[:, None])).T
        sums, gram = sums + codes.sum(axis=0), gram + codes.T @ codes
    return products, sums, gram
