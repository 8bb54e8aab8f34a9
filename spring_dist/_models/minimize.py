"""The paper's problem (1), with the user's own loss and any number of blocks."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.cluster import Cluster, Layout, Slot
from .._docstrings import documented
from .._fitting.factorize import warn_if_unfinished
from .._fitting.identity import checksum, describe, plain
from .._fitting.placement import open_cluster
from .._io.opening import as_source, check_array_like
from .._io.rereading import SameRows, checksum_of
from .._io.source import Source, canonical
from .._problems.terms import batch_size
from .._problems.user import Block, Function, Table, UserProblem, UserShard, UserTerms
from .._solver import safeguard
from .._solver.blockwise import (
    BlockPlan,
    BlockwiseObjective,
    Fixed,
    gather_local_blocks,
    sampling_for,
)
from .._solver.checkpoint import Checkpoints
from .._solver.estimators import ESTIMATORS
from .._solver.loop import solve
from .._solver.monitor import Monitor
from .._solver.settings import (
    Settings,
    check_batch_size,
    check_choice,
    check_number,
    check_prox,
    check_settings,
    seed_of,
)
from .._solver.state import Clock, PhaseReport, Progress, State, Status
from .._solver.tables import check_tables
from .._solver.timer import Timer
from .._types import Array, Point, public
from ..prox import Box

# Below this many stored numbers, a batch's time goes to Python and not to the arithmetic.
_FEWEST_ENTRIES_TO_SAMPLE = 4_000_000


@public
@dataclass(frozen=True, kw_only=True)
class Result:
    """What `minimize` found. `result[name]` is short for `result.blocks[name]`.

    Attributes
    ----------
    blocks : dict of array
        Each block's last value.
    objective : float
        The loss plus the penalties.
    gradient_map : float
        The norm of the generalized gradient map, which is zero at a critical point.
    status : Status
        Why it ended.
    n_iter : int
        The number of epochs.
    history : list of Progress
        One for each epoch.
    phases : list of PhaseReport
        The stages of the fit, in order.
    """

    blocks: dict[str, Array] = field(repr=False)
    objective: float
    gradient_map: float
    status: Status
    n_iter: int
    history: list[Progress] = field(repr=False)
    phases: Sequence[PhaseReport] = field(default=(), repr=False)

    def __getitem__(self, name: str) -> Array:
        return self.blocks[name]


@documented
def minimize(loss: Function, blocks: Mapping[str, Block], data: Any, **settings: Any) -> Result:
    """Minimise `loss(blocks, data)` plus the blocks' penalties, by SPRING.

    The blocks move in the order given, and each sees the new values of those before it. Here
    `max_iter` is 1000 and `tol` is 1e-7. `method="auto"` is SARAH on large data, and iPALM on
    small.

    Parameters
    ----------
    loss : function of (blocks, rows)
        The smooth part of the objective, summed over `rows`. It gets the blocks' values as a dict
        of read-only arrays, and some of the data's rows.
    blocks : dict of Block
        The variables, by name.
    data : array, sparse matrix, path, Dask or Ray data, or a tuple of these
        One sample in each row. An array may have any number of axes. Each worker holds its rows in
        memory.

    Other Parameters
    ----------------
    $solver_keywords

    Returns
    -------
    Result

    Notes
    -----
    SAGA and SAG store a gradient of the block for each mini-batch in an epoch. A table of over half
    the memory is refused. Use a larger `batch_size`, or SARAH or SVRG, which store none.
    """
    began = time.perf_counter()
    chosen = replace(Settings(max_iter=1000, tol=1e-7), **settings)
    check_settings(chosen)
    if chosen.step == "metric":
        raise ValueError("step='metric' is for factorizations: use another step rule")
    parts = _parts(data)
    n_rows = parts[0].shape[0]
    starts = _starts(blocks, n_rows)
    plans = _plans(blocks, parts, chosen)
    lead = next((part for part in parts if isinstance(part, Source)), _Extent(n_rows))
    # Workers need the functions, and only their own rows of the starts.
    problem = UserProblem(loss, {n: replace(block, start=0) for n, block in blocks.items()}, n_rows)

    def describe_shard(start: int, stop: int) -> tuple[Any, ...]:
        rows = tuple(_cut(part, start, stop) for part in parts)
        local = {name: starts[name][start:stop] for name in blocks if blocks[name].per_row}
        return rows, isinstance(data, tuple), local, problem, _groups(plans, stop - start)

    read = {n: p for n, p in enumerate(parts) if isinstance(p, Source) and not p.is_in_memory}
    check = SameRows([*read.values()], partial(_read_checksums, [*read])) if read else None
    with open_cluster(chosen, lead) as (cluster, n_shards):
        cluster.place(Layout(_open, describe_shard, lead.bounds, lead.location, check), n_shards)
        groups = [_groups(plans, stop - start) for start, stop in pairwise(cluster.bounds)]
        sizes = [sum(n * starts[name].nbytes for name, n in g.items()) for g in groups]
        check_tables(cluster, sizes, chosen, "or a larger batch_size, which makes it smaller")
        identity = {} if chosen.checkpoint is None else _identity(cluster, blocks, starts, chosen)
        checkpoints = Checkpoints(chosen.checkpoint, cluster, identity)
        shared = {name: starts[name] for name in blocks if not blocks[name].per_row}
        objective = BlockwiseObjective(cluster, plans, chosen)
        phases, timer = objective.phases(), Timer(began, chosen.max_time)
        state = checkpoints.resume(phases) or State(shared, Clock(seed_of(chosen.random_state)))
        if not np.isfinite(at_start := objective.measure(state, ()).objective):
            raise ValueError(f"the objective is {at_start} at the start: check the data and loss")
        if not state.clock.round:
            state.best.objective = at_start
        local: Point | None = None
        # A worker that is lost after the last epoch takes its rows of the per-row blocks with it.
        while local is None or (local and cluster.upsets > state.upsets):
            solve(phases, state, Monitor(objective, chosen, timer, checkpoints))
            ending = safeguard.finish(objective, state)
            local = gather_local_blocks(cluster)
    warn_if_unfinished(state.status, stacklevel=3)
    assert state.status is not None
    found = state.point | local
    return Result(
        blocks={name: found[name] for name in blocks},
        objective=ending.objective,
        gradient_map=ending.gradient_map,
        status=state.status,
        n_iter=state.history[-1].epoch,
        history=state.history,
        phases=state.reports,
    )


def check_gradients(
    loss: Function, blocks: Mapping[str, Block], data: Any, *, tol: float = 1e-4
) -> dict[str, float]:
    """Compare each block's gradient with finite differences of `loss`.

    It uses the first 200 rows, at a point near the start, in float64.

    Parameters
    ----------
    loss, blocks, data
        As for `minimize`.
    tol : float, default 1e-4
        The largest relative error that passes.

    Returns
    -------
    errors : dict of float
        Each block's relative error.

    Raises
    ------
    ValueError
        If an error is above `tol`, or if the loss is not a sum over the rows.
    """
    parts = _parts(data)
    starts = _starts(blocks, parts[0].shape[0])
    n_rows = min(parts[0].shape[0], 200)
    rng = np.random.default_rng(0)
    point = {}
    for name, start in starts.items():
        x = (start[:n_rows] if blocks[name].per_row else start).astype(np.float64)
        # At a start of zeros many a wrong gradient is right.
        point[name] = x + 0.1 * (np.abs(x).mean() or 1.0) * rng.random(x.shape)
    cut = tuple(_cut(part, 0, n_rows) for part in parts)
    shard = _open(
        Slot(0, 0), cut, isinstance(data, tuple), {}, UserProblem(loss, blocks, n_rows), {}
    )
    errors = {name: _gradient_error(UserTerms(shard, name, None), point, rng) for name in blocks}
    terms, halves = UserTerms(shard, next(iter(blocks)), None), np.array_split(np.arange(n_rows), 2)
    pieces = [terms.loss(point, rows) for rows in halves if len(rows)]
    if not abs(sum(pieces) - terms.loss(point, None)) <= tol * sum(map(abs, pieces)):
        raise ValueError(
            "the loss must be a sum over the rows: that of two halves does not add up. Return no "
            "mean, and multiply a penalty on a shared block by the rows' share of all the data"
        )
    if wrong := [f"{name!r} by {error:.2g}" for name, error in errors.items() if not error <= tol]:
        raise ValueError(f"a gradient differs from finite differences: block {', '.join(wrong)}")
    return errors


def _gradient_error(terms: UserTerms, point: Point, rng: np.random.Generator) -> float:
    x, gradient = point[terms.name], terms.sum(point, None)
    claimed, found = [], []
    for _ in range(5):
        nudge = 1e-6 * np.abs(x).mean() * rng.standard_normal(x.shape)
        ahead, behind = (terms.loss(point | {terms.name: x + s * nudge}, None) for s in (1, -1))
        claimed.append(np.vdot(gradient, nudge))
        found.append((ahead - behind) / 2)
    size = max(np.linalg.norm(claimed), np.linalg.norm(found)) or 1.0
    return float(np.linalg.norm(np.subtract(claimed, found)) / size)


class _Extent(Source):
    """Stands for arrays of any shape and dtype, for cutting them into shards."""

    def __init__(self, n_rows: int) -> None:
        self.shape = n_rows, 1

    def read(self, start: int, stop: int) -> Any:
        return np.empty((stop - start, 1))


def _parts(data: Any) -> tuple[Any, ...]:
    parts = tuple(_part(part) for part in (data if isinstance(data, tuple) else (data,)))
    lengths = [part.shape[0] if part.shape else 0 for part in parts]
    if len(set(lengths)) != 1 or not lengths[0]:
        raise ValueError(f"the data's arrays need equal numbers of rows, 1 or more, not {lengths}")
    return parts


def _part(part: Any) -> Any:
    engine = type(part).__module__.partition(".")[0]
    if isinstance(part, str | os.PathLike | Source) or engine in ("dask", "dask_expr", "ray"):
        return as_source(part, is_matrix=False)
    check_array_like(part)
    return canonical(part) if scipy.sparse.issparse(part) else np.asarray(part)


def _cut(part: Any, start: int, stop: int) -> Any:
    return part.part(start, stop) if isinstance(part, Source) else part[start:stop]


def _starts(blocks: Mapping[str, Block], n_rows: int) -> Point:
    if not (isinstance(blocks, Mapping) and blocks):
        raise ValueError("blocks must be a dict from names to spring_dist.Block objects")
    starts = {}
    for name, block in blocks.items():
        if not (isinstance(name, str) and isinstance(block, Block)):
            raise ValueError(f"blocks[{name!r}] must be a spring_dist.Block, under a text name")
        check_prox(f"the prox of block {name!r}", block.prox, must_be_rowwise=block.per_row)
        start = np.asarray(block.start)
        if start.dtype.kind not in "biuf" or not np.isfinite(start).all():
            raise ValueError(f"the start of block {name!r} must hold finite real numbers")
        if block.per_row and start.shape[:1] != (n_rows,):
            raise ValueError(f"block {name!r} has shape {start.shape}, but the data {n_rows} rows")
        if block.per_row and start.ndim == 1 and hasattr(block.prox, "axis"):
            raise ValueError(f"the prox of block {name!r} would tie its rows together")
        start = start.astype(np.float32 if start.dtype == np.float32 else np.float64)
        # A step of zero only projects, so that rows which no batch has reached are feasible too.
        starts[name] = np.asarray((block.prox or Box())(start, 0.0), start.dtype)
    return starts


def _plans(
    blocks: Mapping[str, Block], parts: tuple[Any, ...], settings: Settings
) -> list[BlockPlan]:
    n_rows = parts[0].shape[0]
    is_tall = sum(map(_n_entries, parts)) >= _FEWEST_ENTRIES_TO_SAMPLE and n_rows >= 4000
    plans = []
    for name, block in blocks.items():
        method = block.method or settings.method
        size = settings.batch_size if block.batch_size is None else block.batch_size
        check_choice(f"the method of block {name!r}", method, ["auto", *ESTIMATORS])
        check_batch_size(size)
        if not (block.lipschitz is None or callable(block.lipschitz)):
            check_number(f"lipschitz of block {name!r}", block.lipschitz, positive=True)
        plans.append(
            BlockPlan(
                name,
                Fixed(block.prox or Box()),
                sampling_for(settings, method, size, n_rows, is_tall),
                n_rows,
                "rows" if block.per_row else "shared",
                block.lipschitz is not None,
            )
        )
    return plans


def _n_entries(part: Any) -> int:
    if isinstance(part, Source):
        return part.n_stored or part.shape[0] * part.shape[1]
    return part.size


def _groups(plans: list[BlockPlan], n_rows: int) -> dict[str, int]:
    """For each block with a table, how many batches a shard of `n_rows` is divided into."""
    return {
        plan.name: round(n_rows / batch_size(n_rows, plan.sampling.fraction))
        for plan in plans
        if plan.where == "shared" and plan.sampling.has_table
    }


def _open(
    slot: Slot,
    parts: tuple[Any, ...],
    is_tuple: bool,
    local: Point,
    problem: UserProblem,
    groups: dict[str, int],
) -> UserShard:
    loaded = (canonical(p.read(0, p.shape[0])) if isinstance(p, Source) else p for p in parts)
    shard = UserShard(slot.number, slot.start, Table(tuple(loaded), is_tuple), problem)
    shard.local = {name: x.copy() for name, x in local.items()}
    shard.terms = {name: UserTerms(shard, name, groups.get(name)) for name in problem.blocks}
    return shard


def _read_checksums(places: list[int], shard: UserShard) -> list[int]:
    return [checksum_of(shard.data.parts[place], shard.start) for place in places]


def _identity(
    cluster: Cluster, blocks: Mapping[str, Block], starts: Point, settings: Settings
) -> dict[str, Any]:
    sums = (total % 2**64 for total in cluster.sum(_checksums))
    identity = describe(vars(settings)) | {"the data's checksum": [f"{s:016x}" for s in sums]}
    identity["the blocks"] = list(blocks)
    for name, block in blocks.items():
        for key, value in (vars(block) | {"start": starts[name]}).items():
            identity[f"the {key} of block {name}"] = plain(value)
    return identity


def _checksums(shard: UserShard) -> tuple[int, ...]:
    return tuple(checksum(part, shard.start) for part in shard.data.parts)
