"""Choosing NMF's rank, by the error on held-out entries or by the stability of the components."""

import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._docstrings import documented
from .._fitting.clustering import cluster, most_stable
from .._fitting.factorize import warn_if_unfinished
from .._fitting.holdout import Hidden
from .._fitting.many import fit_many
from .._io.opening import as_source
from .._solver.settings import check_choice, check_count, check_number, seed_of
from .._types import public
from .base import Beside
from .nmf import NMF

# Errors this close to the lowest are ties, which the smallest rank wins.
_TIE = 1.002
_EXACT = 1e-5  # Of the usual entry. Smaller errors differ only by where each fit stopped.
_STARTS_FOR_STABILITY = 20


@public
@dataclass(frozen=True, kw_only=True)
class RankSelection:
    """What `select_rank` found.

    An error is the root of twice the mean loss, which by default is the root mean square.

    Attributes
    ----------
    rank : int
        The best.
    ranks : list of int
        Those that were tried, in rising order.
    errors, training_errors : list of float
        At each rank, on the entries that were held out and on the others.
    stabilities : list of float or None
        With several random starts, the mean of `ConsensusNMF.stability_` at each rank.
    """

    rank: int
    ranks: list[int]
    errors: list[float]
    training_errors: list[float]
    stabilities: list[float] | None = None
    _workers: list[dict[str, Any]] = field(repr=False, compare=False)
    _has_had_copies: bool = field(default=False, repr=False, compare=False)


@documented
def select_rank(
    X: Any,
    ranks: Iterable[int],
    *,
    holdout: float = 0.1,
    by: str = "error",
    batch: Any = None,
    **keywords: Any,
) -> RankSelection:
    """Fit `NMF` at each rank with some entries held out, and choose the best rank.

    It warns if that is the largest one tried.

    Parameters
    ----------
    $X
    ranks : iterable of int
        Those to try.
    holdout : float, default 0.1
        The share of the entries to hold out. It is rounded to one over a whole number.
    by : "error" or "stability", default "error"
        "error" takes the smallest rank whose held-out error is within 0.2% of the lowest, or is
        below 10⁻⁵ of a usual entry. "stability" takes the largest on which the starts agree, by the
        rule of `ConsensusNMF`. Its `n_init` is 20 unless you set it.
    $batch
    **keywords
        Those of `NMF`.

    Returns
    -------
    RankSelection
    """
    ranks, model = checked_ranks(ranks, "ranks"), model_for(keywords, holdout, by)
    source, seed, n_groups = as_source(X), seed_of(model.random_state), round(1 / holdout)
    errors, training_errors, clusters, trials = [], [], {}, {}
    with model._placed(source, ranks[-1], Beside(batch=batch), len(ranks)) as placed:
        model._observe(placed)
        hidden = Hidden(placed, model.absent, seed, n_groups)
        if not (hidden.n_training and hidden.n_hidden):
            raise ValueError(f"{hidden.n_all} observed entries are too few to hold some out")
        for rank in ranks:
            found = model._shrinkage(placed, rank, time.perf_counter(), hidden)
            posed = model._posed(placed, rank, found, is_varied=model.n_init > 1)
            trials[rank] = model._trials(*posed, seed, f"rank-{rank}-of-{n_groups}")
        every = [trial for own in trials.values() for trial in own]
        fits = fit_many(placed, every, model._settings(), None, model._identity())
        for rank, own in trials.items():
            starts = [fits[trial.name] for trial in own]
            best = min(starts, key=lambda fit: fit.objective)
            warn_if_unfinished(best.status, stacklevel=3)
            training, held_out = hidden.judged(best.x, own[0].problem)
            errors.append((2 * held_out) ** 0.5)
            training_errors.append((2 * training) ** 0.5)
            if _has_varied_starts(model):
                clusters[rank] = cluster(starts)._replace(members=best.x[:0])
        size = np.sqrt([placed.squares / hidden.n_all])
    tie = max(_TIE * min(errors), _EXACT * (size * model._loss.curvature(size, size) ** 0.5)[0])
    lowest = next(rank for rank, error in zip(ranks, errors, strict=True) if error <= tie)
    rank = lowest if by == "error" else most_stable(clusters)
    warn_of_choice(ranks, rank, by == "error" or clusters[rank].is_stable, stacklevel=3)
    return RankSelection(
        rank=rank,
        ranks=ranks,
        errors=errors,
        training_errors=training_errors,
        stabilities=[float(found.stability.mean()) for found in clusters.values()] or None,
        _workers=placed.summary(),
        _has_had_copies=placed.has_had_copies,
    )


def model_for(keywords: dict[str, Any], holdout: float = 0.1, by: str = "error") -> NMF:
    """With all the arguments checked."""
    check_choice("by", by, ["error", "stability"])
    check_number("holdout", holdout, positive=True)
    if holdout > 0.5:
        raise ValueError(f"holdout must be at most 0.5, not {holdout!r}")
    if "n_components" in keywords or keywords.get("init") == "custom":
        raise ValueError("select_rank chooses n_components, and takes no custom start")
    defaults: dict[str, Any] = {"n_init": _STARTS_FOR_STABILITY} if by == "stability" else {}
    model = NMF(**defaults | keywords)
    model._check_all()
    if model._device() is not None:
        raise ValueError(f"device={model.device!r} cannot hide entries, as select_rank must")
    if by == "stability" and not _has_varied_starts(model):
        raise ValueError("stability needs an n_init of at least 2, and init='random' or None")
    if model.checkpoint is not None and model.random_state is None:
        raise ValueError("with a checkpoint, set random_state, so that the holdout stays the same")
    return model


def _has_varied_starts(model: NMF) -> bool:
    return model.n_init > 1 and model.init in (None, "random")


def warn_of_choice(ranks: list[int], rank: int, is_sound: bool, stacklevel: int) -> None:
    if len(ranks) > 1 and not is_sound:
        message = f"none of the ranks is stable, and {rank} only comes closest. Try smaller ones"
        warnings.warn(message, stacklevel=stacklevel)
    elif len(ranks) > 1 and rank == ranks[-1]:
        message = f"rank {rank} is the largest one tried, so a larger one may be better still"
        warnings.warn(message, stacklevel=stacklevel)


def checked_ranks(ranks: Iterable[int], name: str) -> list[int]:
    listed = list(ranks) if isinstance(ranks, Iterable) else []
    if not listed:
        raise ValueError(f"{name} must list the ranks to try, such as range(1, 11), not {ranks!r}")
    for rank in listed:
        check_count("each rank", rank)
    return sorted(set(map(int, listed)))
