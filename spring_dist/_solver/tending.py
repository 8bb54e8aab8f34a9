"""Moves that alternating steps make slowly or never: reviving, trading and rescaling components."""

import numpy as np

from .._backends.cluster import Cluster
from .._problems.factorization import CODES, Factorization, MatrixShard
from .._problems.on_shards import code_sizes
from .._problems.penalties import separable, unpinned
from .._problems.quadratics import inverse
from .._problems.refitting import refitted
from .._rows.spilled import largest_at, parts_of, stretches
from .._types import Array

_SCALES = np.geomspace(1e-3, 1e3, 601)[:, None]
_MOST_ODD_ROWS, _ROWS_PER_COMPONENT, _REFITS = 128, 200, 60
_ODD_LOSS = 40  # Times the mean.
_WORTH_A_TRADE = 1.5  # Times the least that the others can lose.


def dead_components(problem: Factorization, x: Array, statistics: Array) -> Array:
    # The first rows nearly always settle it, and spare a pass over a wide matrix.
    is_empty = np.asarray(~x[:256].any(axis=0))
    is_empty[is_empty] = ~x[:, is_empty].any(axis=0)
    is_dead = is_empty | (problem.code_squares(x, statistics) == 0)
    is_dead[: unpinned(problem.component_prox)[0]] = False
    return is_dead


def revived(cluster: Cluster, problem: Factorization, x: Array, is_dead: Array) -> Array:
    """Point the dead components at what the worst-fitted rows still lack."""
    dead = np.flatnonzero(is_dead)
    seeds = np.concatenate(cluster.map(_worst_residuals, x, len(dead)))
    seeds = np.maximum(seeds, 0) if problem.is_nonnegative else seeds
    norms = np.linalg.norm(seeds, axis=1)
    order = [row for row in np.argsort(-norms, kind="stable")[: len(dead)] if norms[row] > 0]
    alive = np.linalg.norm(x, axis=0)[~is_dead]
    x = x.copy()
    for column, row in zip(dead, order, strict=False):
        x[:, column] = (
            seeds[row] * (np.median(alive) if len(alive) else norms[row] ** 0.5) / norms[row]
        )
    return problem.feasible(x)


def _worst_residuals(shard: MatrixShard, x: Array, count: int) -> Array:
    if CODES not in shard.local:
        return np.empty((0, len(x)), x.dtype)
    worst = largest_at(shard.losses, count)
    codes = shard.local[CODES]
    residuals = [tile - codes[index] @ x.T for index, tile in shard.data.dense_tiles(worst)]
    return np.nan_to_num(np.concatenate(residuals))


def loss_of_odd_rows(cluster: Cluster, loss: float) -> float:
    """That of the rows which are fitted far worse than most. A sample seldom has their kind."""
    return cluster.sum(_loss_above, _ODD_LOSS * loss / cluster.bounds[-1])


def _loss_above(shard: MatrixShard, limit: float) -> float:
    return float(
        sum(part[(part > limit) & (part < np.inf)].sum() for part in parts_of(shard.losses))
    )


def traded(cluster: Cluster, problem: Factorization, x: Array, statistics: Array) -> Array | None:
    """Give the worst-fitted rows a component, if they would gain more than the others would lose.

    A sample misses a rare kind of row, and spends that component on the noise of the common kinds.
    """
    if x.shape[1] < 2 or unpinned(problem.component_prox)[0]:
        return None
    gram, code_gram = (x.T @ x).astype(np.float64), statistics[len(x) :]
    least_cost = np.linalg.eigvals(gram @ code_gram).real.min()
    residuals = np.concatenate(cluster.map(_worst_residuals, x, _MOST_ODD_ROWS))
    residuals = residuals[np.argsort(-np.vecdot(residuals, residuals))[:_MOST_ODD_ROWS]]
    gains, mixtures = np.linalg.eigh(residuals @ residuals.T)
    if not gains[-1] > _WORTH_A_TRADE * least_cost:
        return None
    lack = np.maximum((mixtures[:, -1] * np.sign(mixtures[:, -1].sum())) @ residuals, 0)
    inflation = np.diagonal(inverse(gram, 1e-9))
    spare = np.argmin(np.diagonal(code_gram) / np.where(inflation, inflation, np.inf))
    every = -(-cluster.bounds[-1] // (_ROWS_PER_COMPONENT * x.shape[1]))
    codes = np.concatenate(cluster.map(_some_codes, every, x.shape[1]))
    _, others = refitted(codes, x, np.delete(x, spare, axis=1), _REFITS)
    lengths = np.sqrt(np.diagonal(gram))
    scale = (lengths[spare] or lengths.max()) / (np.linalg.norm(lack) or 1)
    return problem.feasible(np.insert(others, spare, scale * lack, axis=1))


def _some_codes(shard: MatrixShard, every: int, rank: int) -> Array:
    return shard.local.get(CODES, np.empty((0, rank), shard.data.dtype))[::every]


def rebalanced(cluster: Cluster, problem: Factorization, x: Array, worth: float) -> Array | None:
    """Trade scale between codes and components, if that lowers the penalties by `worth`.

    The product, and so the loss, stays as it is.
    """
    on_codes, on_components = separable(problem.code_prox), separable(problem.component_prox)
    if on_codes is None or on_components is None or problem.past is not None:
        return None
    for l1, l2, lower, upper in (on_codes, on_components):
        if l1 < 0 or not (l1 or l2) or lower not in (0, -np.inf) or upper not in (0, np.inf):
            return None
    codes, components = cluster.sum(code_sizes, x.shape[1]), _sizes(x)

    def penalties(scale: Array) -> Array:
        absolute = on_codes.l1 * codes[0] / scale + on_components.l1 * components[0] * scale
        squared = on_codes.l2 * codes[1] / scale**2 + on_components.l2 * components[1] * scale**2
        return absolute + squared / 2

    is_alive = (codes[0] > 0) & (components[0] > 0)
    scales = np.where(is_alive, _SCALES[penalties(_SCALES).argmin(axis=0), 0], 1).astype(x.dtype)
    if not (penalties(np.ones(1)) - penalties(scales)).sum() > worth:
        return None
    cluster.sum(_divide_codes, scales)
    return x * scales


def _sizes(factor: Array) -> Array:
    return np.array([np.abs(factor).sum(0, np.float64), np.square(factor).sum(0, np.float64)])


def _divide_codes(shard: MatrixShard, scales: Array) -> None:
    if CODES in shard.local:
        for span in stretches(shard.local[CODES]):
            shard.local[CODES][span] /= scales
