"""Running a factorization on placed data: the part that all the estimators share."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._io.source import Source
from .._problems.factorization import CODES, COMPONENTS, Factorization, MatrixShard
from .._problems.incomplete import Incomplete
from .._problems.on_shards import attach
from .._problems.penalties import Pinned, Weighted
from .._problems.robust import Robust
from .._solver.checkpoint import Checkpoints
from .._solver.choices import Workload
from .._solver.loop import solve
from .._solver.metric import MetricScheme, gradient_map_at, settle
from .._solver.paper import PaperScheme
from .._solver.settings import Settings
from .._solver.state import Clock, Progress, State, Status
from .._types import Array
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
    method: str
    status: Status
    history: list[Progress]
    n_rounds: int
    statistics: Array = field(default_factory=lambda: np.empty(0))
    """Those of the final codes, while the shards hold them."""

    def without_statistics(self) -> "Fit":
        return replace(self, statistics=np.empty(0))


class Start(NamedTuple):
    rank: int
    components: Callable[[Placed, int, float], Array]
    """From the data, a seed and a deadline to the first X. It may be sent to a worker."""
    codes: Array | None = None
    label: str | None = None
    """What tells a user's own start from another."""
    is_near: bool = False
    """Whether it has made the slow moves already, and lacks only what more rows can tell."""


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
    return Start(rank, lambda *_: H.T, W, f"{plain(W)}, {plain(H)}")


def factorize(
    placed: Placed,
    problem: Factorization,
    start: Start,
    settings: Settings,
    seed: int,
    began: float,
    identity: dict[str, Any] | None = None,
    is_tentative: bool = False,
) -> Fit:
    """One fit. Its final codes are left on the shards, unless it is to be `settled` later."""
    cluster, n_columns = placed.cluster, placed.shape[1]
    sizes = n_columns, placed.n_stored, placed.n_observed, start.rank, placed.dtype.itemsize
    kind = MetricScheme if settings.step in ("auto", "metric") else PaperScheme
    work = Workload(placed.bounds, *sizes, cluster.round_trip, start.is_near)
    scheme = kind(cluster, problem, settings, work)
    scheme.is_tentative = is_tentative
    identity = {**(identity or {}), "the start": start.label}
    checkpoints = Checkpoints(settings.checkpoint, cluster, identity)
    state = checkpoints.resume(_form(problem))
    if state is None:
        deadline = began + _SHARE_FOR_THE_START * (settings.max_time or math.inf)
        x = start.components(placed, seed, deadline).astype(placed.dtype, order="C")
        if isinstance(problem.component_prox, Pinned):
            x = problem.feasible(x)
        state = State({COMPONENTS: x}, Clock(seed))
        if start.codes is not None:
            cluster.map(_set_codes, own=placed.split(start.codes))
    ending = solve(scheme, state, settings, began, checkpoints)
    assert state.status is not None
    return Fit(
        state.point[COMPONENTS],
        ending.objective,
        scheme.loss,
        ending.gradient_map,
        scheme.method,
        state.status,
        state.history,
        state.clock.round,
        scheme.statistics,
    )


def settled(placed: Placed, problem: Factorization, fit: Fit) -> Fit:
    """`fit`, with the exact codes of its components on the shards, and their figures."""
    placed.cluster.install("problem", attach, problem)
    objective, loss, statistics = settle(placed.cluster, problem, fit.x, math.inf)
    if math.isnan(fit.gradient_map):
        fit = replace(fit, gradient_map=gradient_map_at(problem, fit.x, statistics))
    return replace(fit, objective=objective, loss=loss, statistics=statistics)


def identify(placed: Placed) -> dict[str, Any]:
    """What tells this data from any other, for a checkpoint."""
    identity: dict[str, Any] = {
        "the data's shape": list(placed.shape),
        "the data's dtype": placed.dtype.name,
        "the data's checksum": f"{placed.cluster.sum(_checksum) % 2**64:016x}",
    }
    if any(kind is not None for kind in placed.weights):
        identity["the weights"] = [plain(placed.weights.rows), placed.squares]
    return identity


def _form(problem: Factorization) -> str:
    """What the keywords leave open about the objective and the layout of its statistics."""
    if not isinstance(problem, Incomplete | Robust):
        return ""
    chosen = problem.code_prox
    return f"{type(problem).__name__} {chosen.terms.l2 if isinstance(chosen, Weighted) else chosen}"


def warn_if_unfinished(ended: Fit | State, stacklevel: int) -> None:
    if (status := ended.status) is not None and status != Status.CONVERGED:
        from sklearn.exceptions import ConvergenceWarning  # Workers import this module too.

        warnings.warn(f"{status.message}. Raise {status} or tol.", ConvergenceWarning, stacklevel)


def _set_codes(shard: MatrixShard, codes: Array) -> None:
    shard.local[CODES] = np.array(codes, shard.data.dtype, order="C")


def _checksum(shard: MatrixShard) -> int:
    data = shard.data.original
    total, start = 0, shard.start
    for _, tile in data.tiles():
        rows = data.native(tile)
        total, start = total + checksum(rows, start), start + rows.shape[0]
    return total
