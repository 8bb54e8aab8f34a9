"""One of many fits to the same data."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._problems.factorization import Factorization
from ..._problems.matrix_shard import MatrixShard
from ..._rows.streamed import rebuilt
from ..._solver.settings import Settings
from ..._solver.timer import Timer
from ..._types import Array
from ..factorize import Fit, Start, factorize
from ..placement import Placed

RESAMPLINGS = [None, "rows", "counts"]


class Trial(NamedTuple):
    name: str
    """Its folder in a checkpoint."""
    problem: Factorization
    start: Start
    seed: int
    resample: str | None = None
    is_spare: bool = False
    """Whether it may be left out once the time is up."""

    def is_left_out(self, began: float | None, settings: Settings) -> bool:
        return self.is_spare and began is not None and Timer(began, settings.max_time).is_up

    def run(self, placed: Placed, settings: Settings, began: float, identity: Any = None) -> Fit:
        if self.resample is not None:
            placed.shards.install("resampling", _resample, self.resample, self.seed, _units(placed))
        fit = factorize(placed, self.problem, self.start, settings, self.seed, began, identity)
        if self.resample is not None:
            placed.shards.forget("resampling")
            placed.shards.sum(_undo_resampling)
        return fit


def check_counts(placed: Placed) -> None:
    if placed.column_counts is not None:
        raise ValueError("resample='counts' takes no missing entries or weights: resample 'rows'")
    if placed.batches is not None and placed.batches.scales:
        raise ValueError("resample='counts' cannot follow scaling by batch: resample 'rows'")
    for found in filter(None, placed.shards.map(_first_fraction)):
        raise ValueError(
            f"resample='counts' needs whole numbers, and the data has {found:g}. "
            "Use the raw counts, or resample 'rows'"
        )


def _first_fraction(shard: MatrixShard) -> float | None:
    for _, values, _ in (shard.raw or shard.data).entries():  # `n_genes` scales the counts.
        if len(fractions := values[values != values.round()]):
            return float(fractions[0])
    return None


def _units(placed: Placed) -> Array:
    return 1 / placed.inward(np.ones((1, placed.source.shape[1])))[:, 0]


def _resample(shard: MatrixShard, kind: str, seed: int, units: Array) -> None:
    shard.before_resampling = shard.data, shard.squares, shard.row_weights
    if kind == "rows":
        _resample_rows(shard, seed)
    else:
        _resample_counts(shard, seed, units)


def _undo_resampling(shard: MatrixShard) -> None:
    if shard.before_resampling is not None:
        shard.data, shard.squares, shard.row_weights = shard.before_resampling
        shard.before_resampling = None


def _resample_rows(shard: MatrixShard, seed: int) -> None:
    """The bootstrap, with a Poisson number of copies of each row, so that shards need not agree."""
    copies = np.random.default_rng([seed, shard.start, 5]).poisson(1.0, shard.n_rows)
    shard.row_weights = shard.weighted(slice(None), copies.astype(np.float64))


def _resample_counts(shard: MatrixShard, seed: int, units: Array) -> None:
    rng = np.random.default_rng([seed, shard.start, 6])

    def draw(rows: Any) -> Any:
        if not scipy.sparse.issparse(rows):
            return rng.poisson(rows * units) / units
        own = units[rows.indices]
        values = rng.poisson(rows.data * own) / own
        return scipy.sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)

    shard.data = rebuilt(shard.data, draw, len(units))
    shard.squares, _ = shard.data.scan()
