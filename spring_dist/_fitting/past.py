"""What `partial_fit` keeps of earlier pieces: the components, and their codes' moments."""

import numpy as np

from .._problems.codes import attach, rough_pass
from .._problems.factorization import Factorization
from .._solver.reinitialisation import loss_above, some_codes, with_new_component
from .._subproblems import exact_accuracy, solver_for
from .._types import Array
from ..prox import NonNegative
from .moments import code_moments
from .placement import Placed

_FORGETTING = 4.0  # The past weighs as a fifth of the rows so far, whose codes were made long ago.
_STAND_INS_PER_COMPONENT = 20
# A new kind of row shows in losses of this many times the usual one, which hold this share of all.
_HIGH_LOSS, _HIGH_SHARE = 3.0, 0.2


def before_piece(
    placed: Placed, problem: Factorization, x: Array, past: Array, n_seen: float, noise: float
) -> tuple[Array, Array]:
    """The components to go on from, and the moments that hold them there.

    The past holds even those that fit only its noise, so a new kind of row is given one first.
    `noise` is twice the mean loss of an entry in the last piece.
    """
    usual_loss = noise / 2 * (placed.n_observed or np.prod(placed.shape)) / placed.shape[0]
    shards, rank = placed.shards, x.shape[1]
    for n_left in reversed(range(rank)):
        shards.install("problem", attach, problem)
        loss = shards.sum(rough_pass, x)
        if not (n_left and shards.sum(loss_above, _HIGH_LOSS * usual_loss) > _HIGH_SHARE * loss):
            break
        codes = np.vstack([_codes_like(past), some_codes(shards, rank)])
        if (new := with_new_component(shards, problem, x, codes)) is None:
            break
        x, past = new, _in_terms_of(new, x, past)
    kept = (n_seen / (n_seen + placed.total_weight)) ** _FORGETTING
    return x, _faded(past, code_moments(placed, rank), kept)


def _faded(past: Array, new: Array, kept: float) -> Array:
    """A component's past fades only as far as the new rows use it, and so can take its place."""
    old, now = (np.diagonal(moments) / moments[0, 0] for moments in (past, new))
    roots = kept ** (np.divide(now, old, out=np.ones_like(old), where=old > now) / 2)
    return past * np.outer(roots, roots)


def _in_terms_of(new: Array, old: Array, moments: Array) -> Array:
    wide, turn = new.astype(np.float64), np.eye(len(moments))
    solver = solver_for(wide.T @ wide, NonNegative(), wide.dtype)
    turn[1:, 1:] = solver.solve(old.T @ wide, None, exact_accuracy(wide.dtype))
    return turn.T @ moments @ turn


def _codes_like(moments: Array) -> Array:
    """Non-negative codes whose Gram matrix is roughly the one in these moments."""
    means, count = moments / moments[0, 0], _STAND_INS_PER_COMPONENT * len(moments)
    mean, rng = means[0, 1:], np.random.default_rng(0)
    covariance = means[1:, 1:] - np.outer(mean, mean)
    codes = rng.multivariate_normal(mean, covariance, count, check_valid="ignore", method="eigh")
    return np.maximum(codes, 0) * (moments[0, 0] / count) ** 0.5
