"""Few observations: how hard to pull both factors towards the value that explains the mean.

A row or column with about as many observations as the rank can be fitted exactly, and then predicts
anything. The pull is chosen by the error on hidden entries, along a path from strong to none on
which each fit starts from the last.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._datafits.own_grams import enough_for, observed
from .._losses import Divergence
from .._problems.factorization import Factorization
from .._problems.matrix_shard import MatrixShard
from .._rows.observed import Observed
from .._rows.spilled import parts_of
from .._solver.settings import Settings
from .._solver.timer import Timer
from .._types import Array
from .factorize import Launch, Start, factorize, with_exact_codes
from .holdout import Hidden
from .placement import Placed

_RATIO, _STEPS = 2.5, 9
_EPOCHS = 10
_TRUSTED_HOLDOUT = 1000  # With fewer entries, a rise along the path may be chance.
_POOR_ROWS = 0.05  # Up to this share, a prior on their own codes is enough.


class Shrinkage(NamedTuple):
    strength: float = 0.0
    centre: float = 0.0
    x: Array | None = None
    """Components that were fitted with it."""

    def start(self, placed: Placed, launch: Launch) -> Array:
        """Near `x`, but apart: a strong pull makes the components alike, and they would stay so."""
        assert self.x is not None
        return self.x + 0.2 * self.centre * np.random.default_rng([launch.seed, 3]).random(
            self.x.shape
        )


def has_few_observations(placed: Placed, rank: int) -> bool:
    if placed.column_counts is None:
        return False
    n_rows = placed.shape[0]
    if placed.column_counts.min() < enough_for(rank, n_rows):
        return True
    return count_poor_rows(placed, rank) > _POOR_ROWS * n_rows


def count_poor_rows(placed: Placed, rank: int) -> int:
    """Those with too few observations. Rows with none have a zero code, and do not count."""
    return 0 if placed.column_counts is None else placed.shards.sum(_poor_rows, rank)


def _poor_rows(shard: MatrixShard, rank: int) -> int:
    counts, enough = parts_of(observed(shard.data).counts[0]), enough_for(rank, shard.data.shape[1])
    return sum(int(np.count_nonzero((part > 0) & (part < enough))) for part in counts)


def entry_moments(placed: Placed) -> tuple[float, float, float]:
    """The mean and the deviation of the entries that count, and their mean weight."""
    weight, total, squares = placed.shards.sum(_moments)
    mean, n_entries = total / (weight or 1), placed.n_observed or math.prod(placed.shape)
    return mean, max(squares / (weight or 1) - mean**2, 0) ** 0.5, weight / n_entries


def _moments(shard: MatrixShard) -> tuple[float, float, float]:
    data, ones = shard.data, np.ones((shard.data.shape[1], 1))
    weights, sums = data.vector(), data.vector()
    weights[:] = len(ones)
    products = data.products(ones)
    if isinstance(data, Observed):
        of_pattern = data.pattern_products(ones)
        for index, values, pattern in data.patterned_tiles():
            sums[index] = products.right(data.weigh(values, pattern))[:, 0]
            weights[index] = of_pattern.right(pattern)[:, 0]
    else:
        for index, tile in data.tiles():
            sums[index] = products.right(tile)[:, 0]
    return shard.total(weights), shard.total(sums), shard.total(shard.squares)


def given(placed: Placed, rank: int, strength: float) -> Shrinkage:
    return Shrinkage(strength, (entry_moments(placed)[0] / rank) ** 0.5 if strength else 0.0)


def search(
    placed: Placed,
    hidden: Hidden,
    rank: int,
    loss: Divergence,
    pose: Callable[[Shrinkage], Factorization],
    settings: Settings,
    began: float,
) -> Shrinkage:
    """The strongest pull whose error is as low as any, but for chance. No seed changes it."""
    mean, deviation, weight = entry_moments(placed)
    if not (hidden.n_hidden and hidden.n_training and mean and deviation):
        return Shrinkage()
    # Past the largest singular value of the deviations, only the rows' and columns' means are left.
    curvature = weight * float(loss.curvature(np.array(mean), np.array(mean)))
    strongest = curvature * deviation * hidden.n_training**0.5 / 4
    is_trusted, centre = hidden.n_hidden >= _TRUSTED_HOLDOUT, (mean / rank) ** 0.5
    brief = Settings(
        max_iter=_EPOCHS if is_trusted else 3 * _EPOCHS,
        tol=1e-3,
        max_time=settings.max_time and settings.max_time / 2,
    )
    last = Shrinkage(0.0, centre, np.full((placed.shape[1], rank), centre))
    path: list[tuple[float, Shrinkage]] = []
    for step in range(_STEPS + 1):
        last = last._replace(strength=strongest / _RATIO**step if step < _STEPS else 0.0)
        start = last.start if step < _STEPS / 2 else last._replace(centre=0.0).start
        fit = factorize(placed, problem := pose(last), Start(rank, start), brief, step, began)
        with_exact_codes(placed, problem, fit, Timer(began, brief.max_time))
        last = last._replace(x=fit.x)
        path.append((hidden.mean_losses(fit.x)[1], last))
        lowest = min(error for error, _ in path)
        is_late = time.perf_counter() > began + (brief.max_time or math.inf)
        if is_late or (is_trusted and path[-1][0] > 1.01 * lowest):
            break
    chance = (0.5 / hidden.n_hidden) ** 0.5
    return next((found for error, found in path if error <= (1 + chance) * lowest), Shrinkage())
