"""Choosing NMF's rank by the error on held-out entries."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from .._fitting.factorize import warn_if_unfinished
from .._fitting.holdout import Hidden
from .._io.opening import as_source
from .._solver.settings import check_count, check_number, seed_of
from .._types import public
from .nmf import NMF

# Errors this close to the lowest are ties, which the smallest rank wins.
_TIE = 1.002


@public
@dataclass(frozen=True, kw_only=True)
class RankSelection:
    """What `select_rank` found. The errors are root mean squares, one for each of `ranks`."""

    rank: int
    ranks: list[int]
    errors: list[float]
    """On the held-out entries."""
    training_errors: list[float]
    _workers: list[dict[str, Any]] = field(repr=False, compare=False)


def select_rank(
    X: Any, ranks: Iterable[int], *, holdout: float = 0.1, **keywords: Any
) -> RankSelection:
    """Fit `NMF(rank, **keywords)` for each of `ranks`, with a share of the entries hidden.

    The best rank is the smallest whose error on those entries is within 0.2% of the lowest. The
    data is placed once. `holdout` is rounded to one over a whole number.
    """
    ranks = _checked(ranks)
    check_number("holdout", holdout, positive=True)
    if holdout > 0.5:
        raise ValueError(f"holdout must be at most 0.5, not {holdout!r}")
    if "n_components" in keywords or keywords.get("init") == "custom":
        raise ValueError("select_rank chooses n_components, and takes no custom start")
    model = NMF(**keywords)
    model._check_all()
    if model.checkpoint is not None and model.random_state is None:
        raise ValueError("with a checkpoint, set random_state, so that the holdout stays the same")
    source, seed = as_source(X), seed_of(model.random_state)
    errors, training_errors, n_groups = [], [], round(1 / holdout)
    with model._placed(source, ranks[-1], (None, None)) as placed:
        model._observe(placed)
        hidden = Hidden(placed, model.absent, seed, n_groups)
        if not (hidden.n_training and hidden.n_hidden):
            raise ValueError(f"{hidden.n_all} observed entries are too few to hold some out")
        for rank in ranks:
            began, label = time.perf_counter(), f"rank-{rank}-of-{n_groups}"
            problem, start = model._posed(
                placed, rank, model._shrinkage(placed, rank, began, hidden)
            )
            fit, is_last = model._best_fit(placed, problem, start, seed, began, label)
            warn_if_unfinished(fit.state, stacklevel=3)
            training, held_out = hidden.mean_losses(fit.x, is_last)
            errors.append((2 * held_out) ** 0.5)
            training_errors.append((2 * training) ** 0.5)
    best = next(r for r, error in zip(ranks, errors, strict=True) if error <= _TIE * min(errors))
    return RankSelection(
        rank=best,
        ranks=ranks,
        errors=errors,
        training_errors=training_errors,
        _workers=placed.summary(),
    )


def _checked(ranks: Iterable[int]) -> list[int]:
    listed = list(ranks) if isinstance(ranks, Iterable) else []
    if not listed:
        raise ValueError(f"ranks must list the ranks to try, such as range(1, 11), not {ranks!r}")
    for rank in listed:
        check_count("each rank", rank)
    return sorted(set(map(int, listed)))
