"""What a model remembers of its codes: their moments, in a matrix of (rank + 1)² numbers.

They give the prior for a row with few observations, and stand for the rows that `partial_fit` has
let go.
"""

import numpy as np

from .._datafits import CodePrior
from .._problems.factorization import CODES
from .._problems.matrix_shard import MatrixShard
from .._types import Array
from .placement import Placed

_ROWS_PER_COMPONENT, _PLENTY_OF_ROWS = 200, 10_000


def code_moments(placed: Placed, rank: int) -> Array:
    """The weighted Gram matrix of `[1, codes]`, from evenly spaced rows."""
    every = -(-placed.shape[0] // min(_ROWS_PER_COMPONENT * rank, max(_PLENTY_OF_ROWS, 20 * rank)))
    moments = placed.shards.sum(_moments, rank, every if placed.weights.rows is None else 1)
    return moments * (placed.total_weight / (moments[0, 0] or 1))


def _moments(shard: MatrixShard, rank: int, every: int) -> Array:
    rows = slice(-shard.start % every, None, every)
    codes = shard.local[CODES][rows] if CODES in shard.local else np.zeros((0, rank))
    extended = np.ones((len(codes), 1 + rank))
    extended[:, 1:] = codes
    return extended.T @ (shard.weighted(rows, extended) if len(codes) else extended)


def prior_of(moments: Array, noise: float) -> CodePrior | None:
    """By empirical Bayes: the variance of the noise against that of each component's codes."""
    if not moments[0, 0]:
        return None
    centre, squares = moments[0, 1:] / moments[0, 0], np.diagonal(moments)[1:] / moments[0, 0]
    spread = np.maximum(squares - centre**2, 1e-6 * squares)
    return CodePrior(centre, np.divide(noise, spread, out=0 * centre, where=spread > 0))
