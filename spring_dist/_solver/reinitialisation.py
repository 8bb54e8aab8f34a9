"""Pointing a component that is dead, or nearly redundant, at what the worst-fitted rows lack."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from .._backends.shards import Shards
from .._datafits import Statistics
from .._problems.factorization import CODES, COMPONENTS, Factorization
from .._problems.matrix_shard import MatrixShard
from .._rows.spilled import largest_at, parts_of, stretches
from .._subproblems.inverses import ridge_inverse
from .._subproblems.penalties import separable, unpinned
from .._types import Array
from .estimators import FULL_BATCH
from .sketched import fit_product
from .state import State

_MOST_REVIVALS = 3
_TRIAL_EPOCHS = 8
_LEAST_GAIN = 0.01  # Of the objective, since the last try, to earn another.
_OUTLYING_LOSS = 15  # Times the mean.
_WORTH_LOOKING = 5.0  # Times a small gain.
_WORTH_TRYING = 1.5  # Times the least that the other rows can lose.
_FAINT = 1e-3  # Of the mean entry.
_MOST_WEIGHT = 1.5  # With no limit, the worst rows would push out a kind that has a component.
_RIDGE = 1e-6
_MOST_OUTLYING_ROWS, _ROWS_PER_COMPONENT = 64, 100
_REFIT_ROUNDS, _REFIT_TOL = 200, 3e-4


def revived(
    shards: Shards, problem: Factorization, state: State, statistics: Statistics
) -> Array | None:
    """New components, if some are dead. `statistics` are those of the last full pass."""
    x = state.point[COMPONENTS]
    is_dead = _dead_components(problem, x, problem.with_past(statistics))
    if not is_dead.any() or state.n_revivals >= _MOST_REVIVALS:
        return None
    state.n_revivals += 1
    dead, seeds = np.flatnonzero(is_dead), _worst_rows(shards, x, int(is_dead.sum()))[1]
    seeds = np.maximum(seeds, 0) if problem.is_nonnegative else seeds
    alive, x = np.linalg.norm(x, axis=0)[~is_dead], x.copy()
    for column, seed in zip(dead, seeds[seeds.any(axis=1)], strict=False):
        norm = np.linalg.norm(seed)
        x[:, column] = seed * (np.median(alive) if len(alive) else norm**0.5) / norm
    return problem.feasible(x)


def _dead_components(problem: Factorization, x: Array, statistics: Statistics) -> Array:
    # The first rows nearly always settle it, and spare a pass over a wide matrix.
    is_empty = np.asarray(~x[:256].any(axis=0))
    is_empty[is_empty] = ~x[:, is_empty].any(axis=0)
    is_dead = is_empty | (statistics.code_squares == 0)
    is_dead[: unpinned(problem.component_prox)[0]] = False
    return is_dead


def _worst_rows(shards: Shards, x: Array, count: int) -> tuple[Array, Array, Array]:
    """The fits, the residuals and the losses of the worst-fitted rows, worst first."""
    losses, *parts = map(np.concatenate, zip(*shards.map(_own_worst_rows, x, count), strict=True))
    order = np.argsort(-losses, kind="stable")[:count]
    return parts[0][order] @ x.T, parts[1][order], losses[order]


def _own_worst_rows(shard: MatrixShard, x: Array, count: int) -> tuple[Array, Array, Array]:
    """Their losses, codes and residuals. A missing entry has a residual of zero."""
    if CODES not in shard.local:
        return np.empty(0), x[:0], x.T[:0]
    worst, codes = largest_at(shard.losses, count), shard.local[CODES]
    residuals = [tile - codes[index] @ x.T for index, tile in shard.data.dense_tiles(worst)]
    return shard.losses[worst], codes[worst], np.nan_to_num(np.concatenate(residuals))


def _has_outlying_rows(shards: Shards, loss: float, small_gain: Callable[[float], float]) -> bool:
    """Whether rows that are fitted far worse than most hold a part of the loss that matters."""
    held = shards.sum(loss_above, _OUTLYING_LOSS * loss / shards.bounds[-1])
    return held > _WORTH_LOOKING * small_gain(loss)


def loss_above(shard: MatrixShard, limit: float) -> float:
    return float(
        sum(part[(part > limit) & (part < np.inf)].sum() for part in parts_of(shard.losses))
    )


def for_rare_rows(
    shards: Shards, problem: Factorization, state: State, small_gain: Callable[[float], float]
) -> Array | None:
    """Components to try, if a rare kind of row has none.

    A sample can miss such a kind, and spend that component on the noise of the others. The new
    point is worse at first, so the safeguard gives it some epochs.
    """
    x, objective = state.point[COMPONENTS], state.best.objective
    has_sampled = any(report.name not in FULL_BATCH for report in state.reports)
    is_due = objective < (1 - _LEAST_GAIN) * state.last_try and problem.past is None
    if not (has_sampled and is_due and _has_outlying_rows(shards, objective, small_gain)):
        return None
    state.last_try, codes = objective, some_codes(shards, x.shape[1])
    if (new := with_new_component(shards, problem, x, codes)) is not None:
        state.best.trial_until = state.clock.epochs + _TRIAL_EPOCHS
    return new


def with_new_component(
    shards: Shards, problem: Factorization, x: Array, codes: Array
) -> Array | None:
    """`x`, with the worst-fitted row in place of the component that the others can best stand in
    for, or `None` if that gains nothing.

    A small problem decides: the worst-fitted rows, and the fits of rows with these codes. Its loss
    is a weighted squared error, whose weights are the true loss's curvatures in a row that is
    half a usual one and half a worst-fitted one.
    """
    is_entrywise_nmf = problem.is_nonnegative and separable(problem.code_prox) is not None
    if x.shape[1] < 2 or not is_entrywise_nmf or unpinned(problem.component_prox)[0]:
        return None
    fits, residuals, losses = _worst_rows(shards, x, _MOST_OUTLYING_ROWS)
    usual, worst = x @ codes.mean(axis=0), np.maximum(fits + residuals, 0).mean(axis=0)
    usual = usual * (worst.sum() / (usual.sum() or 1)) + worst
    usual += _FAINT * usual.mean()
    if not 0 < usual.min() <= usual.max() < np.inf:
        return None
    scales = np.sqrt(problem.datafit.loss.curvature(usual, usual))[:, None]
    # A parabola understates a divergence far from the fit, so each row is weighted to its loss.
    squares = np.square(residuals * scales.T).sum(axis=1)
    weights = np.sqrt(
        np.divide(2 * abs(losses), squares, out=np.ones(len(fits)), where=squares > 0)
    )
    weights = np.nan_to_num(weights).clip(1, _MOST_WEIGHT)[:, None]
    scales, dtype = scales / scales.mean(), x.dtype
    fits, residuals = weights * fits * scales.T, weights * residuals * scales.T
    x, rows = x * scales, np.maximum(fits + residuals, 0)
    if not (rows[:1].any() and residuals[0].any()):
        return None

    gram, code_gram = x.T @ x, codes.T @ codes
    gain = np.square(np.maximum(residuals @ residuals[0], 0)).sum() / np.square(residuals[0]).sum()
    if not gain > _WORTH_TRYING * np.linalg.eigvals(gram @ code_gram).real.min():
        return None
    spare = np.argmin(np.minimum(_removal_costs(gram, code_gram), _removal_costs(code_gram, gram)))
    lengths = np.sqrt(np.diagonal(gram))
    start, loss = x.copy(), np.square(residuals).sum() / 2
    start[:, spare] = rows[0] * (lengths[spare] or lengths.max()) / np.linalg.norm(rows[0])
    left, right = block_diag(codes, np.eye(len(rows))), np.hstack([x, rows.T])
    new, _, report = fit_product(left, right, start, _REFIT_ROUNDS, _REFIT_TOL, unexplained=loss)
    is_better = report.objectives[-1] - loss < loss - gain / 10
    return problem.feasible((new / scales).astype(dtype)) if is_better else None


def _removal_costs(gram: Array, other_gram: Array) -> Array:
    """What the product loses if a factor's other columns must stand in for each of them."""
    inflation = np.diagonal(ridge_inverse(gram, _RIDGE))
    return np.diagonal(other_gram) / np.where(inflation, inflation, np.inf)


def some_codes(shards: Shards, rank: int) -> Array:
    """A sample that stands for all. Rows are drawn by their leverage, so rare kinds stay in it."""
    inverse_gram = ridge_inverse(shards.sum(_code_gram, rank), _RIDGE)
    every = -(-shards.bounds[-1] // (_ROWS_PER_COMPONENT * rank))
    return np.concatenate(shards.map(_own_codes, inverse_gram, every))


def _code_gram(shard: MatrixShard, rank: int) -> Array:
    gram, codes = np.zeros((rank, rank)), shard.local.get(CODES)
    for span in () if codes is None else stretches(codes):
        gram += shard.weighted(span, part := shard.local[CODES][span]).T @ part
    return gram


def _own_codes(shard: MatrixShard, inverse_gram: Array, every: int) -> Array:
    parts, codes = [inverse_gram[:0]], shard.local.get(CODES)
    for span in () if codes is None else stretches(codes):
        part = shard.local[CODES][span]
        leverages = shard.weighted(span, np.vecdot(part @ inverse_gram.astype(part.dtype), part))
        chances = np.minimum(np.maximum(_ROWS_PER_COMPONENT * leverages, 1 / every), 1)
        is_kept = np.diff(np.floor(chances.cumsum(dtype=np.float64)), prepend=0) > 0
        parts.append(part[is_kept] * np.sqrt(shard.weighted(span, 1 / chances)[is_kept, None]))
    return np.concatenate(parts)
