"""One of many fits to the same data."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._problems.factorization import Factorization, MatrixShard
from ..._rows.streamed import rebuilt
from ..._solver.settings import Settings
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
    is_tentative: bool = False

    def run(self, placed: Placed, settings: Settings, began: float, identity: Any = None) -> Fit:
        """To resample, `placed` must be this trial's alone."""
        if self.resample == "rows":
            placed.cluster.install("resampling", _resample_rows, self.seed)
        elif self.resample == "counts":
            placed.cluster.install("resampling", _resample_counts, self.seed, _units(placed))
        posed = placed, self.problem, self.start, settings
        return factorize(*posed, self.seed, began, identity, self.is_tentative)


def check_counts(placed: Placed) -> None:
    if placed.column_counts is not None:
        raise ValueError("resample='counts' takes no missing entries or weights: resample 'rows'")
    for found in filter(None, placed.cluster.map(_first_fraction)):
        raise ValueError(
            f"resample='counts' needs whole numbers, and the data has {found:g}. "
            "Use the raw counts, or resample 'rows'"
        )


def _first_fraction(shard: MatrixShard) -> float | None:
    for _, values, _ in (shard.raw or shard.data).entries():
        if len(fractions := values[values != values.round()]):
            return float(fractions[0])
    return None


def _units(placed: Placed) -> Array:
    return 1 / placed.inward(np.ones((1, placed.source.shape[1])))[:, 0]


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
