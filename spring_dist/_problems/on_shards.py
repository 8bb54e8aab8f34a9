"""What every factorization asks of a shard, whichever scheme moves its components."""

import math
import time

import numpy as np

from .._rows.spilled import parts_of, stretches
from .._types import Array
from .factorization import (
    CODES,
    COMPONENTS,
    CodeTerms,
    Factorization,
    MatrixShard,
    Visit,
    final_accuracy,
)
from .memory import Memory
from .penalties import separable

_CODE_TERMS = "codes"


def code_terms(shard: MatrixShard) -> CodeTerms:
    terms = shard.terms[_CODE_TERMS]
    assert isinstance(terms, CodeTerms)
    return terms


def attach(shard: MatrixShard, problem: Factorization) -> float:
    """Set a shard up for a new fit. Returns its loss at zero."""
    shard.problem, shard.local, shard.memory, shard.updates = problem, {}, Memory(), {}
    shard.terms = dict.fromkeys((COMPONENTS, _CODE_TERMS), problem.terms(shard))
    return code_terms(shard).ceiling()


def solve_codes(shard: MatrixShard, x: Array, stores: bool, seconds: float = math.inf) -> Array:
    """The statistics at the exact codes, or at those that there is time for."""
    how = Visit(False, stores, final_accuracy(x.dtype), True, time.monotonic() + seconds)
    return code_terms(shard).visit(x, None, how)


def ensure_codes(shard: MatrixShard, x: Array) -> None:
    """A shard has none before a transform, or if it was made anew."""
    if CODES not in shard.local:
        code_terms(shard).visit(x, None, Visit(False, True, final_accuracy(x.dtype), False))


def totals(shard: MatrixShard, is_fresh: bool) -> tuple[float, float, float]:
    """At the stored codes: the offset and their penalty. Then the loss as of the last visits."""
    terms, recent = code_terms(shard), 0.0
    if not (is_fresh and terms.has_codes):
        seen = (part[part != np.inf] for part in parts_of(shard.losses))
        total, count = np.sum([(part.sum(), len(part)) for part in seen], axis=0)
        recent = float(total / count) * shard.n_rows if count else np.nan_to_num(terms.ceiling())
    if not terms.has_codes:
        return math.nan, 0.0, recent
    return terms.offset(), _code_penalty(shard), recent


def _code_penalty(shard: MatrixShard) -> float:
    codes, prox = shard.local[CODES], shard.problem.code_prox
    unweighted = sum(prox.value(codes[span]) for span in stretches(codes))
    if shard.row_weights is None or not unweighted:
        return unweighted
    if (terms := separable(prox)) is None:
        return shard.total(np.array([prox.value(row[None]) for row in codes]))
    absolute, squares = code_sizes(shard, codes.shape[1])
    at_zero = prox.value(np.zeros_like(codes[:1])) * shard.row_weights.sum()
    return float(np.sum(terms.l1 * absolute + terms.l2 / 2 * squares) + at_zero)


def code_sizes(shard: MatrixShard, rank: int) -> Array:
    """For each component, the weighted sums of its codes' sizes and of their squares."""
    sizes, codes = np.zeros((2, rank)), shard.local.get(CODES)
    for span in () if codes is None else stretches(codes):
        absolute = np.abs(shard.local[CODES][span])
        weighted = shard.weighted(span, absolute)
        sizes += weighted.sum(0, np.float64), (weighted * absolute).sum(0, np.float64)
    return sizes


def exact_loss(shard: MatrixShard, x: Array) -> float:
    ensure_codes(shard, x)
    return shard.total(code_terms(shard).losses(x))
