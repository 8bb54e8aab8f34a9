"""Two moves that alternating steps make slowly or never: reviving and rescaling components."""

import numpy as np

from .._backends.cluster import Cluster
from .._problems.factorization import CODES, Factorization, MatrixShard
from .._problems.quadratics import separable
from .._rows.spilled import stretches
from .._types import Array

_SCALES = np.geomspace(1e-3, 1e3, 601)[:, None]


def dead_components(x: Array, code_squares: Array) -> Array:
    # The first rows nearly always settle it, and spare a pass over a wide matrix.
    is_empty = np.asarray(~x[:256].any(axis=0))
    is_empty[is_empty] = ~x[:, is_empty].any(axis=0)
    return is_empty | (code_squares == 0)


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
    return x


def _worst_residuals(shard: MatrixShard, x: Array, count: int) -> Array:
    if CODES not in shard.local:
        return np.empty((0, len(x)), x.dtype)
    worst = np.sort(np.argsort(-shard.losses, kind="stable")[:count])
    codes = shard.local[CODES]
    residuals = [tile - codes[index] @ x.T for index, tile in shard.data.dense_tiles(worst)]
    return np.nan_to_num(np.concatenate(residuals))


def rebalanced(cluster: Cluster, problem: Factorization, x: Array, worth: float) -> Array | None:
    """Trade scale between codes and components, if that lowers the penalties by `worth`.

    The product, and so the loss, stays as it is.
    """
    on_codes, on_components = separable(problem.code_prox), separable(problem.component_prox)
    if on_codes is None or on_components is None:
        return None
    for l1, l2, lower, upper in (on_codes, on_components):
        if not (l1 or l2) or lower not in (0, -np.inf) or upper not in (0, np.inf):
            return None
    codes, components = cluster.sum(_code_sizes, x.shape[1]), _sizes(x)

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


def _code_sizes(shard: MatrixShard, rank: int) -> Array:
    codes = shard.local.get(CODES, np.zeros((0, rank)))
    return np.sum([_sizes(codes[span]) for span in stretches(codes)], axis=0)


def _divide_codes(shard: MatrixShard, scales: Array) -> None:
    if CODES in shard.local:
        for span in stretches(shard.local[CODES]):
            shard.local[CODES][span] /= scales
