"""Running a factorization on placed data: the part that all the estimators share."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._datafits import Statistics
from .._io.source import Source
from .._problems.codes import attach
from .._problems.factorization import CODES, COMPONENTS, Factorization
from .._problems.matrix_shard import MatrixShard
from .._solver import safeguard
from .._solver.checkpoint import Checkpoints
from .._solver.fast import FastObjective, exact_ending
from .._solver.loop import solve
from .._solver.monitor import Monitor
from .._solver.objective import Objective
from .._solver.paper import PaperObjective
from .._solver.phases import Phase
from .._solver.schedules import Workload, phases_for
from .._solver.settings import Settings
from .._solver.state import Clock, PhaseReport, Progress, State, Status
from .._solver.timer import Timer
from .._subproblems.penalties import Pinned, Weighted
from .._types import Array
from ..prox import NonNegative
from .batches import keep_own_components
from .identity import checksum, plain
from .names import aligned_start
from .placement import Placed

_SHARE_FOR_THE_START = 0.5  # Of `max_time`.


@dataclass
class Fit:
    x: Array
    objective: float
    loss: float
    gradient_map: float
    status: Status
    history: list[Progress]
    phases: list[PhaseReport]
    n_rounds: int
    statistics: Statistics | None = None
    """Those of the exact codes, while the shards hold them."""


class Launch(NamedTuple):
    """What a start may use."""

    seed: int
    timer: Timer
    reports: list[PhaseReport]
    """It adds any phases that it runs."""


class Start(NamedTuple):
    rank: int
    components: Callable[[Placed, Launch], Array]
    """It gives the first X, and may be sent to a worker."""
    codes: Array | None = None
    label: str | None = None
    """What tells a user's own start from another."""
    is_near: bool = False
    """Whether it is a fit to a sketch, which lacks only what more rows can tell."""
    is_fitted: bool = False
    """Whether it is a fit to all the rows, which may lack nothing."""


def given_start(W: Any, H: Any, rank: Any, data: Source, is_signed: bool = False) -> Start:
    (W, H), shape = aligned_start(W, H, data), data.shape
    rank = len(np.atleast_1d(H)) if rank in (None, "auto") else rank
    for name, array, needed in (("H", H, (rank, shape[1])), ("W", W, (shape[0], rank))):
        # scikit-learn's words lead, since its users' code may look for them.
        if array is not None and array.shape != needed:
            which = "first" if array.shape[:1] != needed[:1] else "second"
            raise ValueError(
                f"Array with wrong {which} dimension passed: "
                f"the start {name} has shape {array.shape}, and must have {needed}"
            )
        if array is not None and not np.isfinite(array).all():
            raise ValueError(f"the start {name} must be finite")
        if array is not None and not is_signed and (array < 0).any():
            raise ValueError(
                f"Negative values in data passed to NMF (input {name}): "
                f"the start {name} must be finite and non-negative"
            )
    return Start(rank, lambda placed, _: placed.inward(H), W, f"{plain(W)}, {plain(H)}")


def factorize(
    placed: Placed,
    problem: Factorization,
    start: Start,
    settings: Settings,
    seed: int,
    began: float,
    identity: dict[str, Any] | None = None,
) -> Fit:
    """One fit. Its codes are left on the shards, and may be rough until `with_exact_codes`."""
    timer = Timer(began, settings.max_time)
    objective, phases = _planned(placed, problem, start, settings, timer)
    identity = {**(identity or {}), "the start": start.label}
    checkpoints = Checkpoints(settings.checkpoint, placed.shards, identity)
    state = checkpoints.resume(phases, _form(problem))
    if state is None:
        seconds = settings.max_time and _SHARE_FOR_THE_START * settings.max_time
        launch = Launch(seed, Timer(began, seconds), [])
        x = start.components(placed, launch)
        x = x.astype(placed.dtype, order="C", copy=not start.is_fitted)
        if isinstance(problem.component_prox, Pinned):
            x = problem.feasible(x)
        state = State({COMPONENTS: x}, Clock(seed), reports=launch.reports)
        if start.codes is not None:
            placed.shards.map(_set_codes, own=placed.split(start.codes))
    solve(phases, state, Monitor(objective, settings, timer, checkpoints))
    value, gradient_map, loss, statistics = safeguard.finish(objective, state)
    assert state.status is not None
    course = state.status, state.history, state.reports, state.clock.round
    return Fit(state.point[COMPONENTS], value, loss, gradient_map, *course, statistics)


def _planned(
    placed: Placed, problem: Factorization, start: Start, settings: Settings, timer: Timer
) -> tuple[Objective, list[Phase]]:
    sizes = *placed.shape, placed.n_stored, placed.n_observed, start.rank, placed.dtype.itemsize
    work = Workload(*sizes, start.is_near, start.is_fitted)
    if settings.step in ("auto", "metric"):
        fast = FastObjective(placed.shards, problem, settings, timer)
        return fast, phases_for(fast, settings, work)
    paper = PaperObjective(placed.shards, problem, settings, work, timer)
    return paper, paper.phases()


def with_exact_codes(placed: Placed, problem: Factorization, fit: Fit, timer: Timer) -> Fit:
    """`fit`, with its final figures. The shards must be set up for its problem."""
    if fit.statistics is None:
        phases = list(fit.phases)
        ending = exact_ending(placed.shards, problem, fit.x, timer, phases)
        if not math.isnan(fit.gradient_map):  # The paper's step rules have their own.
            ending = ending._replace(gradient_map=fit.gradient_map)
        fit = replace(fit, phases=phases, **ending._asdict())
    is_cut_short = fit.status == Status.CONVERGED and timer.seconds_for_exact_codes < 0
    return replace(fit, status=Status.MAX_TIME) if is_cut_short else fit


def adopted(placed: Placed, problem: Factorization, fit: Fit, timer: Timer) -> Fit:
    """`with_exact_codes`, for one of several fits, whose codes the shards no longer hold."""
    set_up(placed, problem, fit.x, timer)
    return with_exact_codes(placed, problem, replace(fit, statistics=None), timer)


def set_up(placed: Placed, problem: Factorization, x: Array, timer: Timer | None = None) -> None:
    """Make the shards ready to solve the codes of `x`. Batches that have no components of their
    own get them here, from a fit in which `x` is fixed."""
    batches = placed.batches
    if not (problem.is_integrative and batches and len(batches.components) < len(batches.names)):
        placed.shards.install("problem", attach, problem)
        return
    pinned, timer = Pinned(NonNegative(), x), timer or Timer(time.perf_counter(), None)
    settings = Settings(method="palm", max_time=timer.max_time)
    start = Start(x.shape[1], lambda *_: x)
    factorize(placed, replace(problem, component_prox=pinned), start, settings, 0, timer.began)


def set_up_for_good(placed: Placed, problem: Factorization, x: Array) -> None:
    """`set_up`, such that a shard which is made anew gives the same codes."""
    set_up(placed, problem, x)
    while problem.is_integrative and not keep_own_components(placed):
        set_up(placed, problem, x)


def with_own_components(placed: Placed, problem: Factorization, fit: Fit, timer: Timer) -> Fit:
    """`fit`, once the coordinator has the batches' own components, which a worker may lose."""
    while problem.is_integrative and not keep_own_components(placed):
        fit = adopted(placed, problem, fit, timer)
    return fit


def identify(placed: Placed) -> dict[str, Any]:
    """What tells this data from any other, for a checkpoint."""
    identity: dict[str, Any] = {
        "the data's shape": list(placed.shape),
        "the data's dtype": placed.dtype.name,
        "the data's checksum": f"{placed.shards.sum(_checksum) % 2**64:016x}",
    }
    if any(kind is not None for kind in placed.weights):
        identity["the weights"] = [plain(placed.weights.rows), placed.squares]
    if (batches := placed.batches) is not None:
        rows = placed.in_source_order(np.repeat(batches.numbers, batches.sizes[batches.numbers]))
        identity["the batches"] = plain(rows.astype(np.int64))
    return identity


def _form(problem: Factorization) -> str:
    """What the keywords leave open about the objective and its statistics."""
    chosen = problem.code_prox
    ridge = chosen.terms.l2 if isinstance(chosen, Weighted) else 0
    return f"{type(problem.datafit).__name__} {problem.datafit.loss.parameter} {ridge}"


def warn_if_unfinished(status: Status | None, stacklevel: int) -> None:
    if status is not None and status != Status.CONVERGED:
        from sklearn.exceptions import ConvergenceWarning  # Workers import this module too.

        warnings.warn(f"{status.message}. Raise {status} or tol.", ConvergenceWarning, stacklevel)


def _set_codes(shard: MatrixShard, codes: Array) -> None:
    shard.local[CODES] = shard.empty(codes.shape, shard.data.dtype)
    shard.local[CODES][:] = codes


def _checksum(shard: MatrixShard) -> int:
    data = shard.data.original
    total, start = 0, shard.start
    for _, tile in data.tiles():
        rows = data.native(tile)
        total, start = total + checksum(rows, start), start + rows.shape[0]
    return total
