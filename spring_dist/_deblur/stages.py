"""Running one deconvolution after another on the common loop, with the same workers."""

import math
import os
import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from .._backends.cluster import Cluster, Layout
from .._backends.shards import Shards
from .._io.source import cut_rows
from .._solver import safeguard
from .._solver.blockwise import BlockPlan, BlockwiseObjective, Sampling
from .._solver.checkpoint import Checkpoints
from .._solver.loop import BlockUpdate, solve
from .._solver.monitor import Monitor
from .._solver.objective import Ending
from .._solver.phases import Update
from .._solver.settings import Settings
from .._solver.state import Clock, Progress, State, Status
from .._solver.tables import check_tables
from .._solver.timer import Timer
from .._types import Array, Point
from ..prox import Prox
from .deconvolution import IMAGE, KERNEL, Deconvolution, Strip, open_strip
from .penalties import FilterPenalty
from .steps import ImageMetric, KernelMetric

_FINEST_SHARE = 16  # A batch of more than 1/16 is rounded to a fraction with no larger denominator.


class Stage(NamedTuple):
    problem: Deconvolution
    penalties: Mapping[str, Callable[[Shards, Point], Prox]]
    epochs: int
    """How many it takes, unless `max_iter` is given."""
    is_final: bool = False
    """Whether it minimises one objective, and so can be guarded and stopped by `tol`. The others
    only lead the kernel on."""
    image_steps: int = 1
    """For each step of the kernel."""
    tol_factor: float = 1


class _StageObjective(BlockwiseObjective):
    def __init__(
        self, cluster: Cluster, n_rows: int, stage: Stage, sampling: Sampling, settings: Settings
    ) -> None:
        names = [IMAGE] * (stage.image_steps - 1) + list(stage.penalties)
        plans = [BlockPlan(name, stage.penalties[name], sampling, n_rows) for name in names]
        super().__init__(cluster, plans, settings)
        self._stage = stage
        self.is_guarded = stage.is_final and settings.step in ("auto", "metric", "backtracking")

    def placed(self, plan: BlockPlan, update: BlockUpdate) -> Update:
        problem = self._stage.problem
        if self.settings.step != "metric" or not isinstance(problem.prior, FilterPenalty):
            return update
        if plan.name == IMAGE:
            return replace(update, step=ImageMetric(plan.penalty, problem))
        return replace(update, step=KernelMetric(plan.penalty))

    def finish(self, state: State) -> Ending:
        # No caller reads the gradient map, which would cost each stage another pass.
        return Ending(state.history[-1].objective)


@dataclass
class Stages:
    """Each stage starts with fresh estimators and no inertia. Epochs are counted over them all."""

    cluster: Cluster
    n_shards: int
    settings: Settings
    sampling: Sampling
    max_iter: int | None
    seed: int
    began: float
    identity: dict[str, Any]
    is_start_fixed: bool
    """Whether the arguments alone give the first stage's kernel."""
    history: list[Progress] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    """Of the final stages, and of any other that ran out of time."""
    _count: int = 0

    @property
    def epoch_factor(self) -> int:
        """How many times the default's epochs a stage needs, for a slower method or step."""
        by_method = 1 if self.sampling.method == "ipalm" else 4
        return by_method * (1 if self.settings.step == "metric" else 4)

    def allows(self, n_steps: int) -> int:
        """How many of those steps an iteration that is not on the common loop may take."""
        is_late = time.perf_counter() - self.began >= (self.settings.max_time or math.inf)
        return 1 if is_late else min(n_steps, self.max_iter or n_steps)

    def run(self, photograph: Array, stage: Stage, point: Point) -> Point:
        self._count += 1
        self._place(photograph, stage.problem, point)
        before = self.history[-1] if self.history else Progress(0, 0.0, 0.0, 0)

        def continued(progress: Progress) -> Progress:
            calls = before.oracle_calls + progress.oracle_calls
            return replace(progress, epoch=before.epoch + progress.epoch, oracle_calls=calls)

        tell = self.settings.callback
        settings = replace(
            self.settings,
            max_iter=self.max_iter or stage.epochs,
            tol=self.settings.tol * stage.tol_factor if stage.is_final else 0.0,
            callback=tell and (lambda progress: tell(continued(progress))),
        )
        if settings.verbose:
            height, width = photograph.shape
            print(f"stage {self._count}: {' and '.join(stage.penalties)}, {height} x {width}")
        checkpoints = Checkpoints(self._folder(point), self.cluster, self.identity)
        objective = _StageObjective(self.cluster, len(photograph), stage, self.sampling, settings)
        phases, timer = objective.phases(), Timer(self.began, settings.max_time)
        state = checkpoints.resume(phases) or State(dict(point), Clock(self.seed + self._count))
        solve(phases, state, Monitor(objective, settings, timer, checkpoints))
        safeguard.finish(objective, state)
        self.history += map(continued, state.history)
        if state.status and (stage.is_final or state.status == Status.MAX_TIME):
            self.statuses.append(state.status)
        return state.point

    def _place(self, photograph: Array, problem: Deconvolution, point: Point) -> None:
        height, size = len(photograph), len(point[KERNEL])
        # A strip thinner than its halo would mostly repeat its neighbours' work.
        n_shards = max(1, min(self.n_shards, height // size))
        n_groups = (
            Fraction(self.sampling.fraction)
            .limit_denominator(max(_FINEST_SHARE, round(1 / self.sampling.fraction)))
            .denominator
        )
        layout = Layout(
            open_strip,
            lambda *span: (Strip(photograph, *span), problem.for_strip(*span), n_groups),
            partial(cut_rows, height),
        )
        self.cluster.place(layout, n_shards)
        if self.sampling.has_table:
            row_bytes = n_groups * point[IMAGE][0].nbytes
            sizes = [
                (stop - start + size) * row_bytes for start, stop in pairwise(self.cluster.bounds)
            ]
            check_tables(self.cluster, sizes, self.settings, "or a larger batch_size")

    def _folder(self, point: Point) -> str | None:
        """Named by the stage's start, so that it is not resumed if an earlier one has moved on."""
        if self.settings.checkpoint is None:
            return None
        is_fixed = self.is_start_fixed and self._count == 1
        start = "" if is_fixed else f"-{zlib.crc32(point[KERNEL].tobytes()):08x}"
        return os.path.join(self.settings.checkpoint, f"stage-{self._count:02d}{start}")
