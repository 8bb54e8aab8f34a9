"""Checkpoints: the coordinator's state and one part for each shard, with no pickle.

A save fills a new numbered folder, and only then points `checkpoint.json` at it, in one step. So
whatever cuts it short, the last checkpoint stays whole. docs/files.md has the layout.
"""

import json
import math
import os
import re
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._backends.shards import Shards
from .._backends.visibility import check_shared
from .._files import Empty, read_arrays, replace_file, write_arrays
from .._paths import AnyPath, Url, as_path, remove
from .._problems.terms import Shard
from .._rows.spilled import stretches
from .._types import Array, Point
from .locking import locked
from .phases import Phase, first_main_phase
from .signals import Deferred, deferring
from .state import Best, Clock, PhaseReport, Progress, State
from .working_state import packed, solver_digest, unpacked

VERSION = 3
MANIFEST = "checkpoint.json"
_LEFT_OVER = re.compile(r"save-\d{6,}|\.checkpoint\.json\..*\.partial")
_SECONDS_BETWEEN = 60.0
_LARGEST_SHARE_OF_TIME = 0.05
_WORKING = "clock", "phase", "memory", "best", "trail", "n_revivals", "last_try", "converged_by"


class Checkpoints:
    """With no folder, every method does nothing."""

    def __init__(self, folder: Any, shards: Shards, identity: dict[str, Any] | None = None) -> None:
        self._folder = None if folder is None else as_path(folder).absolute()
        self._shards = shards
        self._identity = identity or {}
        self._signal = Deferred()
        self._due = time.monotonic() + _SECONDS_BETWEEN
        self._number = 0
        self._upsets = shards.upsets
        self._is_saved, self._solver = False, ""
        self._check_lock: Callable[[], None] = lambda: None

    def resume(self, phases: Sequence[Phase], form: str = "") -> State | None:
        """The saved state, with the shards' parts back on the workers, if there is one.

        `form` names what the keywords leave open about the objective. If that, the phases or the
        solver's code have changed, the fit goes on from its factors and its history alone.
        """
        if self._folder is None:
            return None
        self._solver = " ".join([solver_digest(), *(phase.name for phase in phases), form])
        self._folder.mkdir(parents=True, exist_ok=True)
        check_shared(self._shards, self._folder, "the checkpoint folder")
        if not (self._folder / MANIFEST).exists():
            return None
        manifest = read_manifest(self._folder, self._identity)
        self._number, bounds = manifest["number"], manifest["bounds"]
        is_ours = manifest.get("solver") == self._solver
        is_whole = is_ours and bounds == self._shards.bounds
        try:
            groups = _grouped(read_arrays(self._save_folder / "coordinator.npz"))
            self._shards.map(_load_part, self._save_folder, bounds, is_whole)
        except FileNotFoundError as error:
            raise ValueError(f"the checkpoint in {self._folder} is incomplete: {error}") from error
        self._remember(bounds)
        state = _from_lasting(manifest["state"], groups.get("point", {}))
        if is_ours:
            state = replace(state, **unpacked(groups["working"]))
        elif state.history:
            state.phase = first_main_phase(phases)
        if not is_whole:
            state.clock.restart()
            state.best = Best()
        return state

    @property
    def _save_folder(self) -> AnyPath:
        assert self._folder is not None
        return self._folder / f"save-{self._number:06d}"

    def _remember(self, bounds: list[int]) -> None:
        self._shards.remember("checkpoint", _recover_part, self._save_folder, bounds)

    def save(self, state: State) -> bool:
        """Returns whether it succeeded. A failure costs a warning, not the fit."""
        if self._folder is None:
            return False
        began = time.monotonic()
        self._is_saved = False
        self._number += 1
        folder, may_have_landed = self._save_folder, False
        try:
            self._check_lock()
            remove(folder)  # What a killed run left of this save.
            folder.mkdir(exist_ok=True)
            self._shards.map(_save_part, folder)
            if self._shards.upsets > self._upsets:  # The best point's rows may be gone.
                best = replace(state.best, objective=math.inf)
                state = replace(state, best=best, trail=[], converged_by=None)
            working = packed({name: getattr(state, name) for name in _WORKING})
            write_arrays(folder / "coordinator.npz", _flat(point=state.point, working=working))
            _sync(folder)
            manifest = {"version": VERSION, "number": self._number, "identity": self._identity}
            manifest |= {"bounds": self._shards.bounds, "solver": self._solver}
            manifest["state"] = _lasting(state)
            self._check_lock()
            may_have_landed = isinstance(folder, Url)  # A store's answer can get lost.
            with replace_file(self._folder / MANIFEST) as file:
                file.write(json.dumps(manifest).encode())
        except OSError as error:
            if not may_have_landed:
                self._number -= 1
                remove(folder)
            warnings.warn(f"no new checkpoint could be saved: {error}", stacklevel=2)
            return False
        finally:
            took = time.monotonic() - began
            self._due = time.monotonic() + max(_SECONDS_BETWEEN, took / _LARGEST_SHARE_OF_TIME)
        self._is_saved, self._upsets = True, self._shards.upsets
        self._remember(self._shards.bounds)
        _sync(self._folder)
        with suppress(OSError):  # The next save deletes what this one cannot.
            for other in self._folder.iterdir():
                if _LEFT_OVER.fullmatch(other.name) and other.name != folder.name:
                    remove(other)
        return True

    def pause(self, state: State) -> None:
        """Between two rounds: save if it is time to, and stop if a signal has asked for that."""
        is_due = self._signal.number is not None or time.monotonic() >= self._due
        if self._folder is not None and is_due:
            self._signal.obey(self.save(state))

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        """Put signals off until the round has ended."""
        if self._folder is None:
            yield
            return
        with locked(self._folder) as self._check_lock, deferring() as self._signal:
            if isinstance(self._folder, Url):
                # Far from the numbers of a fit that we take over from, which may be saving now.
                self._number = max(self._number, time.time_ns() // 10**6)
            yield
        self._signal.obey(self._is_saved)  # After the last round: more fits may follow this one.


def read_manifest(
    folder: AnyPath, identity: dict[str, Any], ignored: Collection[str] = ()
) -> dict[str, Any]:
    """It must be of the same fit."""
    path, identity = folder / MANIFEST, json.loads(json.dumps(identity))
    try:
        manifest = json.loads(path.read_bytes())
        version, saved_identity = manifest["version"], manifest["identity"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a spring_dist checkpoint") from error
    if version > VERSION:
        raise ValueError(f"{path} has format version {version}: upgrade spring_dist to open it")
    # Only what the checkpoint names is compared, so that later keywords do not lock it out.
    differences = [
        f"{key} was {saved!r} and is now {identity.get(key)!r}"
        for key, saved in saved_identity.items()
        if key not in ignored and not _is_same(saved, identity.get(key))
    ]
    if differences:
        raise ValueError(
            f"the checkpoint in {folder} is of another fit: {'; '.join(differences)}. "
            "Use another folder, or delete this one to start again"
        )
    return manifest


def _sync(folder: AnyPath) -> None:
    """Put the folder's entries on disk, where the system can."""
    if isinstance(folder, Url):
        return
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _is_same(saved: Any, now: Any) -> bool:
    if isinstance(saved, float) and isinstance(now, float):
        return math.isclose(saved, now, rel_tol=1e-11)  # Sums differ with the shards' bounds.
    return bool(saved == now)


def _flat(**groups: dict[str, Array]) -> dict[str, Array]:
    return {json.dumps([group, k]): a for group, items in groups.items() for k, a in items.items()}


def _grouped(arrays: dict[str, Array]) -> dict[str, dict[str, Array]]:
    groups: dict[str, dict[str, Array]] = {}
    for name, array in arrays.items():
        group, key = json.loads(name)
        groups.setdefault(group, {})[key] = array
    return groups


def _lasting(state: State) -> dict[str, Any]:
    """What every later release reads, beside the factors."""
    return {
        "clock": {name: getattr(state.clock, name) for name in ("seed", "round", "epochs")},
        "oracle_calls": state.oracle_calls,
        "history": list(map(asdict, state.history)),
        "phases": list(map(asdict, state.reports)),
    }


def _from_lasting(saved: dict[str, Any], point: Point) -> State:
    """Versions 1 and 2 lack the phases, and have other fields that are of no use now."""
    clock = Clock(*(saved["clock"][name] for name in ("seed", "round", "epochs")))
    history = [Progress(**progress) for progress in saved["history"]]
    reports = [PhaseReport(**report) for report in saved.get("phases", ())]
    return State(point, clock, saved["oracle_calls"], history, reports)


def saved_point(folder: AnyPath, identity: dict[str, Any], ignored: Collection[str]) -> Point:
    """The shared blocks of a checkpoint of any version."""
    number = read_manifest(folder, identity, ignored)["number"]
    path = folder / f"save-{number:06d}" / "coordinator.npz"
    return _grouped(read_arrays(path))["point"]


def _save_part(shard: Shard, folder: AnyPath) -> None:
    memory, local = dict(shard.memory), dict(shard.local)
    others = {name: local.pop(name) for name in shard.blocks_without_rows() if name in local}
    arrays = _flat(local=local, local_without_rows=others)
    arrays |= _flat(by_row=memory.pop("by row", {}), working=packed(memory))
    write_arrays(folder / f"shard-{shard.index}.npz", arrays)


def _read_part(shard: Shard, path: AnyPath, prefix: str = "") -> dict[str, dict[str, Array]]:
    """The arrays whose names begin so. What the shard would keep on disk is read to there."""

    def empty_for(name: str) -> Empty | None:
        return shard.empty if json.loads(name)[0] in ("local", "by_row") else None

    return _grouped(read_arrays(path, lambda name: name.startswith(prefix), empty_for))


def _load_part(shard: Shard, folder: AnyPath, saved: list[int], is_whole: bool) -> None:
    if not is_whole:
        _load_local_blocks(shard, folder, saved)
        return
    groups = _read_part(shard, folder / f"shard-{shard.index}.npz")
    shard.local = groups.get("local", {}) | groups.get("local_without_rows", {})
    shard.memory.update(unpacked(groups["working"]) | {"by row": groups.get("by_row", {})})


def _recover_part(shard: Shard, folder: AnyPath, saved: list[int]) -> None:
    """For a lost shard. Its tables would be stale, and codes are better solved anew."""
    if not shard.problem.derives_local_blocks:
        _load_local_blocks(shard, folder, saved)


def _load_local_blocks(shard: Shard, folder: AnyPath, saved: list[int]) -> None:
    """This shard's rows of the local blocks, from whichever parts hold them."""
    start, stop, wanted = shard.start, shard.start + shard.n_rows, shard.blocks_without_rows()
    parts = []
    for index, (first, end) in enumerate(pairwise(saved)):
        if first < stop and start < end:
            groups = _read_part(shard, folder / f"shard-{index}.npz", '["local')
            parts.append((first, groups.get("local", {})))
            others = groups.get("local_without_rows", {})
            shard.local |= {name: others[name] for name in others.keys() & wanted}
    for name in set.intersection(*(set(blocks) for _, blocks in parts)):
        kept = [(first, blocks[name]) for first, blocks in parts]
        dtype = np.result_type(*(rows.dtype for _, rows in kept))
        block = shard.local[name] = shard.empty((shard.n_rows, *kept[0][1].shape[1:]), dtype)
        for first, rows in kept:
            for span in stretches(rows):
                low, high = max(first + span.start, start), min(first + span.stop, stop)
                if low < high:
                    block[low - start : high - start] = rows[low - first : high - first]
