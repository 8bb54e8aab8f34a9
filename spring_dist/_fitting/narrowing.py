"""Wide, sparse data: a start that is a whole fit to a sample of the columns.

Where most columns hold a few entries each, a round's time goes into their components, which have
almost no say in the codes. So columns are drawn by their squared norms, and scaled to stand for all
(Frieze, Kannan and Vempala 2004). The codes of that fit then give every column its components.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._datafits.squared import LeastSquares, SharedGram
from .._kernels.coordinate_descent import Accuracy
from .._kernels.dense import transposed_matmul
from .._problems.codes import attach, ensure_codes
from .._problems.factorization import CODES, Factorization
from .._problems.matrix_shard import MatrixShard
from .._rows.columns import kept_columns
from .._rows.streamed import rebuilt
from .._solver.settings import Settings
from .._subproblems import solver_for
from .._types import Array
from ..prox import NonNegative
from .factorize import Launch, Start, factorize
from .placement import Placed
from .sketch import chances_by_size

_PROBLEM = Factorization(LeastSquares(), NonNegative(), NonNegative(), True)
# With that many entries for each column and component, a round's time goes into the entries.
_ENTRIES_PER_WEIGHT, _FEWEST_PER_COMPONENT = 4, 300
_MOST_KEPT = 1 / 5
_ACCURACY = Accuracy(sweeps=4, slowdown=0.02)


def n_columns_to_keep(placed: Placed, rank: int) -> int | None:
    """`None` where a sample of the columns would save little."""
    if placed.n_stored is None or placed.column_counts is not None:
        return None
    count = max(placed.n_stored // (_ENTRIES_PER_WEIGHT * rank), _FEWEST_PER_COMPONENT * rank)
    return count if count < _MOST_KEPT * placed.shape[1] else None


def from_some_columns(
    placed: Placed, rank: int, first: Callable[[Placed, Launch], Array], launch: Launch
) -> Array:
    """The components of all the columns. `first` starts the fit to the sample."""
    shards, count, timer = placed.shards, n_columns_to_keep(placed, rank), launch.timer
    assert count is not None
    rng = np.random.default_rng([launch.seed, 9])
    kept, chances = chances_by_size(shards.sum(_column_squares), count, rng)
    scales = np.where(kept, 1 / np.sqrt(np.where(kept, chances, 1)), 0).astype(placed.dtype)
    shards.forget("problem")  # A shard that is made anew must first be narrowed.
    squares, n_stored = shards.install("narrowing", _narrow, scales)
    narrow = replace(placed, columns=np.flatnonzero(kept), squares=squares, n_stored=n_stored)
    settings = Settings(method="ipalm", max_time=timer.max_time)
    fit = factorize(narrow, _PROBLEM, Start(rank, first), settings, launch.seed, timer.began)
    launch.reports.extend(replace(own, name=f"{own.name}, some columns") for own in fit.phases)
    statistics = shards.sum(_of_all_columns, fit.x)
    shards.forget("narrowing")
    shards.install("problem", _widen)
    solver = solver_for(statistics.gram, NonNegative(), placed.dtype)
    return solver.solve(statistics.products, None, _ACCURACY)


def _column_squares(shard: MatrixShard) -> Array:
    data = shard.data.original
    products = data.products(np.zeros((data.shape[1], 1), data.dtype))
    for index, tile in data.tiles():
        own = tile.compact()
        ones = np.ones((len(own.rows), 1), data.dtype)
        products.add(own._replace(data=np.square(own.data)), shard.weighted(index, ones))
    return products.total()[:, 0]


def _narrow(shard: MatrixShard, scales: Array) -> tuple[float, int | None]:
    shard.before_narrowing = shard.data, shard.squares
    shard.data = rebuilt(shard.data, kept_columns(scales), int(np.count_nonzero(scales)))
    shard.squares, _ = shard.data.scan()
    return shard.total(shard.squares), shard.data.n_stored


def _of_all_columns(shard: MatrixShard, x: Array) -> SharedGram:
    """The statistics of the stored codes."""
    assert shard.before_narrowing is not None
    ensure_codes(shard, x)
    data, rank = shard.before_narrowing[0], x.shape[1]
    products = data.products(np.zeros((data.shape[1], rank), data.dtype))
    gram = np.zeros((rank, rank))
    for index, tile in data.tiles():
        codes = shard.local[CODES][index].astype(data.dtype, copy=False)
        products.add(tile, weighted := shard.weighted(index, codes))
        gram += transposed_matmul(codes, weighted)
    return SharedGram(products.total(), gram)


def _widen(shard: MatrixShard) -> None:
    if shard.before_narrowing is not None:
        (shard.data, shard.squares), shard.before_narrowing = shard.before_narrowing, None
    attach(shard, _PROBLEM)
