"""Many fits to data that is placed once: the starts of `n_init`, ranks, and consensus."""

import itertools
import math
import os
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..._backends.child import can_start_processes
from ..._backends.cpus import allowed_cpus
from ..._io.source import Source, float_dtype
from ..._problems.matrix_shard import MatrixShard
from ..._solver.monitor import announce
from ..._solver.progress_bar import current_bar
from ..._solver.settings import Settings
from ..factorize import Fit, identify
from ..placement import Placed
from .copies import copied, fit_on_copies, seats_of
from .ledger import Ledger
from .trial import Trial

__all__ = ["Trial", "backend_for", "fit_many"]

# Copies pay once there are enough fits to keep the CPUs busy. How many CPUs there are plays no
# part in the choice, and so none in the result.
_COPY_BYTES_PER_FIT, _LARGEST_COPY = 1 << 23, 1 << 28
# A wave is the work that a lost worker or a stopped job may cost. At its end the CPUs wait for the
# slowest, so each should have several fits.
_SHORTEST_WAVE, _LONGEST_WAVE, _FITS_PER_CPU = 4.0, 30.0, 16
_SECONDS_PER_FIT, _SECONDS_PER_BYTE_AND_COMPONENT = 0.02, 5e-10
# The bytes, fits and seconds with which processes are worth starting.
_LARGEST_SENT, _FEWEST_SENT, _START_SECONDS = 1 << 26, 50, 10.0


def fit_many(
    placed: Placed,
    trials: Sequence[Trial],
    settings: Settings,
    began: float | None,
    identity: dict[str, Any],
) -> dict[str, Fit]:
    """Each trial's fit, by name and in order, but for spare ones after `max_time`.

    Without `began`, each has that time for itself. Where there are several, `adopted` ends one.
    """
    if settings.checkpoint is not None:
        identity = identity | identify(placed)
    _show(trials, trials[0])
    if len(trials) == 1:
        return {trials[0].name: _run(trials[0], settings, began, identity, placed)}
    ledger, cluster = Ledger(settings), placed.cluster
    with ExitStack() as stack:
        stack.enter_context(ledger.opened(identity | {"the start": trials[0].start.label}))
        left = [trial for trial in trials if trial.name not in ledger.fits]
        most_copied = min(_COPY_BYTES_PER_FIT * len(trials), _LARGEST_COPY, *cluster.map(_room))
        is_small = _n_bytes(placed.source, placed.dtype) <= most_copied
        is_free = settings.n_shards is None and not (left and ledger.has_begun(left[0].name))
        has_seats = placed.device is None or len(seats_of(placed)) > 1
        if has_copies := bool(left) and is_small and is_free and has_seats:
            stack.enter_context(copied(placed))
        pace = None
        while left := [trial for trial in left if not trial.is_left_out(began, settings)]:
            _show(trials, left[0], "a fit on each CPU" if has_copies else "starting")
            if has_copies:
                n_cpus, called = len(seats_of(placed)), time.perf_counter()
                group = left[: _wave(n_cpus, pace)]
                found = zip(group, fit_on_copies(placed, group, settings, began), strict=True)
                pace = (time.perf_counter() - called) / math.ceil(len(group) / n_cpus)
                ledger.add(fits := {trial.name: fit for trial, fit in found if fit})
                for progress in itertools.chain(*(fit.history for fit in fits.values())):
                    announce(progress, settings)
            else:
                group, fit = left[:1], _run(left[0], settings, began, identity, placed)
                ledger.add({left[0].name: replace(fit, statistics=None)})
            left = left[len(group) :]
            if left and (weights := cluster.better_cut()):
                cluster.cut_anew(weights)
    placed.has_had_copies = is_small and settings.n_shards is None
    return {trial.name: ledger.fits[trial.name] for trial in trials if trial.name in ledger.fits}


def _show(trials: Sequence[Trial], current: Trial, phase: str = "starting") -> None:
    if bar := current_bar.get():
        number = [trial.name for trial in trials].index(current.name)
        bar.show_fit([trial.start.rank for trial in trials], number, phase)


def _run(
    trial: Trial, settings: Settings, began: float | None, identity: dict[str, Any], placed: Placed
) -> Fit:
    if settings.checkpoint is not None:
        settings = replace(settings, checkpoint=os.path.join(settings.checkpoint, trial.name))
    return trial.run(placed, settings, began or time.perf_counter(), identity)


def backend_for(source: Source, rank: int, n_fits: int, settings: Settings) -> Any:
    """Small fits spend much of their time in Python, so on threads they wait for each other."""
    is_open = settings.backend is None and source.engine is None and settings.n_shards is None
    size = _n_bytes(source, float_dtype(source.dtype))
    seconds = _fit_seconds(size, rank)
    is_worth_it = (
        size <= _LARGEST_SENT and n_fits >= _FEWEST_SENT and n_fits * seconds > _START_SECONDS
    )
    if (
        is_open
        and is_worth_it
        and can_start_processes()
        and (settings.n_workers or allowed_cpus()) > 1
    ):
        return "processes"
    return settings.backend


def _n_bytes(source: Source, dtype: np.dtype[Any]) -> int:
    if source.n_stored is None:
        return math.prod(source.shape) * dtype.itemsize
    return source.n_stored * (dtype.itemsize + 4)


def _fit_seconds(n_bytes: int, rank: int) -> float:
    return _SECONDS_PER_FIT + n_bytes * rank * _SECONDS_PER_BYTE_AND_COMPONENT


def _room(shard: MatrixShard) -> float:
    return shard.room


def _wave(n_cpus: int, pace: float | None) -> int:
    """The fits to hand out at once, if each took `pace` seconds in the last wave."""
    if pace is None:
        return 2 * n_cpus
    seconds = min(max(_FITS_PER_CPU * pace, _SHORTEST_WAVE), _LONGEST_WAVE)
    return math.ceil(seconds / pace) * n_cpus
